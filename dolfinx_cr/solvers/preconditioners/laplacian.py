"""A Laplacian on discontinuous pressures, by hybridisation (Arnold and Brezzi).

Let W be the velocity's polynomials, broken, with continuous normal moments below its degree p. W
contains the Crouzeix-Raviart velocities, and the Laplacian is B M⁻¹ Bᵀ on W. With multipliers for
those moments it is a sum of positive semidefinite cell matrices, and condenses to the facets.
"""

from math import comb, factorial

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import (
    SIMPLEX,
    barycentric,
    centroid,
    diameter,
    invert,
    jacobians_at,
    reference_normals,
)
from dolfinx_cr.common.internals import new_index_map
from dolfinx_cr.common.parallel import from_owners, global_max, lasting_comm
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.elements.definition import expand
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.solvers.preconditioners.facet_polynomials import FacetPolynomials
from dolfinx_cr.solvers.preconditioners.multigrid import Multigrid


def _constraints(velocity: Unknown, traces: FacetPolynomials, count: int) -> np.ndarray:
    """Normal moments and the divergence of orthonormal velocities: (axis, row, velocity)."""
    element, dim = velocity.V.ufl_element(), velocity.V.mesh.topology.dim
    top = element.embedded_superdegree
    size = comb(top + dim, dim)
    _, sizes, directions = np.linalg.svd(element.basix_element.coefficient_matrix[:, :size])
    span = directions[: np.count_nonzero(sizes > 1e-10 * sizes[0])]
    slopes = polynomial_derivatives(dim, top)[:, :count]
    normals = reference_normals(dim) / factorial(dim - 1)
    moments = np.einsum("fa,fjm->afjm", normals, traces.moments(top)).reshape(dim, -1, size)
    return np.concatenate([-moments, slopes], axis=1) @ span.T


def polynomial_derivatives(dim: int, degree: int) -> np.ndarray:
    """∫ ψ_m ∂_a ψ_n for the reference cell's orthonormal polynomials, indexed (a, m, n)."""
    cell = SIMPLEX[dim]

    def derivatives(x: np.ndarray) -> np.ndarray:
        return basix.polynomials.tabulate_polynomial_set(
            cell, basix.PolysetType.standard, degree, 1, x
        )[1:]

    return expand(dim, degree, derivatives).swapaxes(1, 2)


class PressureLaplacian:
    """One multigrid cycle for -div(mobility ∇p), with p = 0 on the open facets.

    Args:
        velocity: Its field.
        traces: The multipliers.
        count: The number of orthonormal pressures on a cell.
        mobility: That of each owned cell.
        is_open: Marks the facets through which the flux is free.
        prefix: Prefix of the PETSc options.
    """

    def __init__(
        self,
        velocity: Unknown,
        traces: FacetPolynomials,
        count: int,
        mobility: np.ndarray,
        is_open: np.ndarray,
        prefix: str,
    ):
        mesh, cells = velocity.V.mesh, len(mobility)
        dim = mesh.topology.dim
        inverse, determinant = invert(jacobians_at(mesh, slice(cells), centroid(dim))[:, 0])
        self._roots = np.sqrt(np.abs(determinant))[:, None]
        rows = _constraints(velocity, traces, count)
        terms = np.einsum("aiy,bjy->abij", rows, rows).reshape(dim**2, *(rows.shape[1],) * 2)
        # A little mass keeps the matrix regular on an enclosed piece.
        mass = np.diag(1.0 * (np.arange(rows.shape[1]) >= rows.shape[1] - count))
        terms = np.concatenate([terms, mass[None]])
        metric = (inverse @ inverse.swapaxes(1, 2)).reshape(cells, dim**2)
        leak = np.full(cells, 0.1 / diameter(mesh) ** 2 / global_max(mesh.comm, 1 / mobility))
        factors = np.column_stack([metric * mobility[:, None], leak]) * np.abs(determinant)[:, None]
        layout, self._start = _layout(mesh, traces, cells, count, is_open)
        hats = expand(dim, 1, barycentric)
        coarse = (traces.moments(1) @ hats.T).reshape(-1, dim + 1, 1)
        self._cycle = Multigrid(
            layout, lambda cells: np.tensordot(factors[cells], terms, 1), coarse, prefix
        )
        self._right = np.zeros((layout.num_owned, 1))

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """Both the argument and the result are indexed (cell, orthonormal polynomial)."""
        self._right[self._start :, 0] = (moments * self._roots).ravel()
        return self._cycle.solve(self._right)[self._start :].reshape(moments.shape) * self._roots


def _layout(
    mesh: Mesh, traces: FacetPolynomials, cells: int, count: int, is_open: np.ndarray
) -> tuple[Layout, int]:
    """Owned multipliers, then pressures, then ghosts; also gives the place of the pressures."""
    comm, of_facets = lasting_comm(mesh.comm), mesh.topology.index_map(mesh.topology.dim - 1)
    own, width = of_facets.size_local, traces.count
    start = own * width
    size = start + cells * count
    first = from_owners(of_facets, (comm.exscan(size) or 0) + width * np.arange(own))[own:]
    ghosts = (first[:, None] + np.arange(width)).ravel()
    index_map = new_index_map(comm, size, ghosts, np.repeat(of_facets.owners, width))
    places = width * np.arange(len(is_open)) + (size - start) * (np.arange(len(is_open)) >= own)
    outer = (places[traces.facets][..., None] + traces.order).reshape(
        len(traces.facets), (mesh.topology.dim + 1) * width
    )
    inner = np.zeros((len(outer), count), dtype=np.intp)
    inner[:cells] = np.arange(start, size).reshape(cells, count)
    fixed = np.zeros((size + len(ghosts), 1), dtype=bool)
    fixed[places[is_open, None] + np.arange(width)] = True
    nodes = np.hstack([outer, inner]).astype(np.int32)
    return Layout(mesh, index_map, nodes, fixed, outer.shape[1]), start
