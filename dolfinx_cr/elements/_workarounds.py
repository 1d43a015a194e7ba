"""The two places where this package changes what Basix and DOLFINx do.

``tests/elements/test_workarounds.py`` shows the upstream behaviour that makes each one necessary.
"""

import ctypes
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_unit_cube

from dolfinx_cr.common.dofs import cell_dofs
from dolfinx_cr.common.geometry import orthonormal
from dolfinx_cr.elements.definition import quadrature

stock_space_collapse = fem.FunctionSpace.collapse
stock_function_collapse = fem.Function.collapse


def overwrite_shape_functions(
    element: basix.finite_element.FiniteElement, coefficients: np.ndarray
) -> None:
    """Replace an element's shape functions by a set that may be linearly dependent."""
    # Basix's hash truncates to five decimals, so rounding must not straddle such a number.
    nearest = coefficients.round(5)
    snapped = np.where(np.abs(coefficients - nearest) < 2e-15, nearest, coefficients)

    view = np.asarray(element.coefficient_matrix)
    values = np.ascontiguousarray(snapped, dtype=view.dtype)
    # A view of Basix's own buffer has the same address each time; a copy does not.
    same_buffer = np.asarray(element.coefficient_matrix).ctypes.data == view.ctypes.data
    if same_buffer and view.shape == values.shape and view.flags.c_contiguous:
        ctypes.memmove(view.ctypes.data, values.ctypes.data, values.nbytes)

    dim = len(basix.topology(element.cell_type)) - 1
    points, _ = quadrature(dim, 4)
    wanted = coefficients @ orthonormal(dim, element.embedded_superdegree, points)
    found = element.tabulate(0, points.astype(view.dtype))[0, :, :, 0].T
    if not np.allclose(found, wanted, rtol=0, atol=1e4 * np.finfo(view.dtype).eps):
        raise RuntimeError(
            f"Basix {basix.__version__} did not accept the shape functions of an even-degree "
            "Crouzeix-Raviart element. Use Basix 0.11, or an odd degree."
        )


def rebuild_subspace(V: fem.FunctionSpace) -> tuple[fem.FunctionSpace, np.ndarray]:
    """A space of its own for a subspace, and the place of each of its dofs in the parent."""
    space = fem.functionspace(V.mesh, V.ufl_element())
    index_map = space.dofmap.index_map
    size = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
    parent_dofs = np.zeros(size, dtype=np.int32)
    parent_dofs[cell_dofs(space)] = cell_dofs(V)
    return space, parent_dofs


def stock_collapse_drops_permutations() -> bool:
    """Probe DOLFINx with cubic Lagrange elements, on this rank alone."""
    mesh = create_unit_cube(MPI.COMM_SELF, 2, 2, 2, dtype=np.float64)
    scalar = basix.ufl.element("P", "tetrahedron", 3, dtype=np.float64)
    mixed = basix.ufl.mixed_element([basix.ufl.blocked_element(scalar, (2,)), scalar])
    subspace = fem.functionspace(mesh, mixed).sub(0)
    space, (parent_dofs,) = stock_space_collapse(subspace)
    found = np.asarray(parent_dofs)[cell_dofs(space)]
    return not np.array_equal(found, cell_dofs(subspace))


@cache
def repair_collapse(is_affected: Callable[[Any], bool]) -> None:
    """Make ``collapse`` keep the dof permutations of the elements that ``is_affected`` picks."""
    if not stock_collapse_drops_permutations():
        return

    def needs_repair(V: fem.FunctionSpace) -> bool:
        return len(V.component()) > 0 and is_affected(V.ufl_element())

    @wraps(stock_space_collapse)
    def collapse_space(self: fem.FunctionSpace) -> tuple[fem.FunctionSpace, list[np.ndarray]]:
        if not needs_repair(self):
            return stock_space_collapse(self)
        space, parent_dofs = rebuild_subspace(self)
        return space, [parent_dofs]

    @wraps(stock_function_collapse)
    def collapse_function(self: fem.Function) -> fem.Function:
        if not needs_repair(self.function_space):
            return stock_function_collapse(self)
        space, parent_dofs = rebuild_subspace(self.function_space)
        function = fem.Function(space, dtype=self.x.array.dtype)
        function.x.array[:] = self.x.array[parent_dofs]
        return function

    fem.FunctionSpace.collapse = collapse_space  # type: ignore[method-assign]
    fem.Function.collapse = collapse_function  # type: ignore[method-assign]
