"""``CR``: which construction serves which degree, cell and variant."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_cr.common.catalogue import MAX_DEGREE, VARIANTS
from dolfinx_cr.common.geometry import SIMPLEX, require_simplex_mesh
from dolfinx_cr.common.parallel import one_blas_thread
from dolfinx_cr.elements._workarounds import repair_collapse
from dolfinx_cr.elements.bubbles import with_bubbles
from dolfinx_cr.elements.definition import Definition, lagrange
from dolfinx_cr.elements.even_degree import with_cell_function
from dolfinx_cr.elements.facet_functions import facet_function_element
from dolfinx_cr.elements.gauss_points import gauss_point_element
from dolfinx_cr.elements.polynomials import require_integer

#: A ``basix.ufl`` element; Basix has no public name for their base class.
type Element = Any


@dataclass(frozen=True)
class ElementInfo:
    """What identifies a Crouzeix-Raviart space.

    Attributes:
        degree: The nominal degree p. UFL may report a higher one.
        dim: 2 for triangles, 3 for tetrahedra.
        variant: ``"stable"`` only where that differs from the basic space.
    """

    degree: int
    dim: int
    variant: str

    @property
    def has_bubbles(self) -> bool:
        """Whether interior bubbles of degree p + 2 are added."""
        return self.variant == "stable" and self.degree >= 3

    @property
    def polynomial_degree(self) -> int:
        """Highest degree of a shape function."""
        return self.degree + 2 * self.has_bubbles

    @property
    def is_redundant(self) -> bool:
        """Whether one combination of coefficients per piece of mesh gives the zero function."""
        return self.degree % 2 == 0

    @property
    def may_be_unstable(self) -> bool:
        """Whether this is the basic tetrahedral element beyond degree 1."""
        return self.dim == 3 and self.degree >= 2 and self.variant == "basic"


_info_by_hash: dict[int, ElementInfo] = {}


def _definition(info: ElementInfo) -> Definition:
    """The element without the cell function that even degrees add."""
    degree = info.degree
    if info.dim == 2:
        return gauss_point_element(degree) if degree % 2 else lagrange(2, degree)
    has_facet_functions = degree % 2 or (degree == 2 and info.variant == "stable")
    element = facet_function_element(degree) if has_facet_functions else lagrange(3, degree)
    return with_bubbles(element) if info.has_bubbles else element


@cache
def _scalar_element(info: ElementInfo, dtype: np.dtype) -> Element:
    if info.degree == 1:
        return basix.ufl.element("CR", SIMPLEX[info.dim], 1, dtype=dtype)
    # Compiled forms are matched by the coefficients, which threads would round differently.
    with one_blas_thread(always=True):
        base = _definition(info)
        element = with_cell_function(base, dtype) if info.is_redundant else base.create(dtype)
    if not element.dof_transformations_are_permutations:
        raise ValueError(
            f"Basix cannot orient the dofs of CR({info.degree}) in {dtype.name}; use float64 or "
            "a lower degree."
        )
    _info_by_hash[element.hash()] = info
    repair_collapse(holds_cr)
    return basix.ufl.wrap_element(element)


def checked_degree(degree: object, cell: str) -> int:
    """Return the degree if ``CR`` supports it on this cell, and raise otherwise."""
    checked = require_integer(degree, "degree", 1)
    if checked > MAX_DEGREE[cell]:
        raise ValueError(
            f"The degree {checked} is past the limit of {MAX_DEGREE[cell]} on a {cell}; use a "
            "lower degree on a finer mesh."
        )
    return checked


def CR(
    degree: int,
    cell: Any = "triangle",
    *,
    shape: tuple[int, ...] | None = (),
    variant: str = "basic",
    dtype: npt.DTypeLike | None = None,
) -> Element:
    """Create the Crouzeix-Raviart element of any degree, as a ``basix.ufl`` element.

    Args:
        degree: From 1 to 20 on triangles, and to 10 on tetrahedra.
        cell: ``"triangle"`` or ``"tetrahedron"``, as a name, a cell type or a mesh.
        shape: Value shape, such as ``(2,)`` for a velocity in the plane; ``None`` is a scalar.
        variant: ``"basic"`` is the element of the papers. ``"stable"`` enlarges it on
            tetrahedra from degree 2, where the basic Stokes pair is not stable in general.
        dtype: Floating-point type; by default that of the mesh, or of DOLFINx.
    """
    if isinstance(cell, Mesh):
        dtype = cell.geometry.x.dtype if dtype is None else dtype
        cell = cell.basix_cell()
    name = getattr(cell, "name", getattr(cell, "cellname", cell))
    if not isinstance(name, str) or name not in MAX_DEGREE:
        raise ValueError(
            f"Crouzeix-Raviart elements need triangle or tetrahedron cells, not {name!r}; "
            "use a simplex mesh."
        )
    degree = checked_degree(degree, name)
    if variant not in VARIANTS:
        raise ValueError(f"Unknown variant {variant!r}; use 'basic' or 'stable'.")
    shape = () if shape is None else shape
    if not isinstance(shape, tuple | list):
        raise ValueError(f"The shape must be a tuple such as (2,), not {shape!r}.")
    shape = tuple(require_integer(n, "length of each axis of the shape", 1) for n in shape)
    scalar = np.dtype(dolfinx.default_real_type if dtype is None else dtype)
    if scalar.name not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"The dtype must be float32 or float64, not {scalar.name}.")

    dim = 2 if name == "triangle" else 3
    info = ElementInfo(degree, dim, variant if dim == 3 and degree > 1 else "basic")
    element = _scalar_element(info, np.zeros(0, scalar).real.dtype)
    return basix.ufl.blocked_element(element, shape) if shape else element


def element_info(space: Any) -> ElementInfo | None:
    """Nominal degree, dimension and variant of a space, function or element.

    Returns:
        ``None`` for anything but a scalar, vector or tensor Crouzeix-Raviart element.
    """
    element = space.ufl_element() if hasattr(space, "ufl_element") else space
    if element.is_mixed or element.is_quadrature:
        return None
    if element.element_family == basix.ElementFamily.CR and not element.discontinuous:
        dims = [dim for dim, cell in SIMPLEX.items() if cell == element.cell_type]
        return ElementInfo(1, dims[0], "basic") if dims else None
    return _info_by_hash.get(element.basix_hash())


def holds_cr(element: Element) -> bool:
    """Whether the element, or any part of a mixed element, is a Crouzeix-Raviart element."""
    if element.is_mixed:
        return any(holds_cr(part) for part in element.sub_elements)
    return element_info(element) is not None


def polynomial_degree(element: Element) -> int:
    """Highest degree of the shape functions of any element."""
    info = element_info(element)
    return info.polynomial_degree if info else element.embedded_superdegree


def require_velocity_space(V: Any) -> ElementInfo:
    """Describe a space of Crouzeix-Raviart velocities, and refuse any other."""
    if not isinstance(V, dolfinx.fem.FunctionSpace):
        raise TypeError(f"Expected a function space, got {type(V).__name__}.")
    require_simplex_mesh(V.mesh)
    info, dim = element_info(V), V.mesh.geometry.dim
    remedy = f"Use fem.functionspace(mesh, CR(degree, mesh, shape=({dim},)))."
    if info is None:
        raise ValueError(f"The velocity space is not a Crouzeix-Raviart space. {remedy}")
    if tuple(V.value_shape) != (dim,):
        found = f"has shape {tuple(V.value_shape)}" if len(V.value_shape) else "is scalar"
        raise ValueError(f"The velocity space {found}, but must be vector-valued. {remedy}")
    return info
