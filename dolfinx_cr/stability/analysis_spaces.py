"""Two spaces for analysis on small meshes: the maximal one, and the odd 3D one as printed."""

from math import comb

from petsc4py import PETSc

import numpy as np
import scipy.linalg
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from dolfinx_cr.common.geometry import (
    barycentric,
    cell_entities,
    facet_mask,
    facet_quadrature,
    input_vertex_numbers,
    num_owned_cells,
    orthonormal,
    require_simplex_mesh,
)
from dolfinx_cr.common.parallel import gather_arrays, global_indices, on_root
from dolfinx_cr.common.petsc import from_scipy, submatrix
from dolfinx_cr.common.subspace import Subspace
from dolfinx_cr.conditions.dirichlet import dofs_on_facets
from dolfinx_cr.elements.definition import lagrange_element
from dolfinx_cr.elements.family import CR, checked_degree
from dolfinx_cr.elements.polynomials import facet_function
from dolfinx_cr.stability.embedding import embedding_rows

#: Limit on the number of cells times the dimension of P_p.
MAX_BROKEN_DOFS = 6000


def _broken_space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    require_simplex_mesh(mesh)
    dim, degree = mesh.topology.dim, checked_degree(degree, mesh.basix_cell().name)
    size = mesh.topology.index_map(dim).size_global * comb(degree + dim, dim)
    if size > MAX_BROKEN_DOFS:
        raise ValueError(
            f"The cells times the dimension of P_{degree} come to {size}, past the limit of "
            f"{MAX_BROKEN_DOFS} for this space; use a smaller mesh or degree."
        )
    return fem.functionspace(mesh, ("DG", degree))


def _null_space(constraints: csr_array) -> csr_array:
    """A basis in echelon form, which is sparser than an orthogonal one."""
    gram = (constraints.T @ constraints).toarray()
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=1e-11 * gram.max(initial=0))
    basis = np.empty((len(gram), len(gram) - rank))
    basis[pivots[:rank] - 1] = -scipy.linalg.solve_triangular(
        factor[:rank, :rank], factor[:rank, rank:]
    )
    basis[pivots[rank:] - 1] = np.eye(len(gram) - rank)
    basis[np.abs(basis) < 1e-12] = 0
    if np.abs(constraints @ basis).max(initial=0) > 1e-9:
        raise RuntimeError("Rounding hides the rank of the jump conditions; use a lower degree.")
    return csr_array(basis)


class MaximalSpace(Subspace):
    """All piecewise polynomials whose jumps are orthogonal to P_{p-1}."""

    def _jump_moments(self, dirichlet: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each side of each constrained facet: the facet, the cell's dofs, their moments."""
        mesh, dim = self.mesh, self.mesh.topology.dim
        facets = cell_entities(mesh, dim - 1)[: num_owned_cells(mesh)]
        cells, local = np.nonzero((dirichlet | ~facet_mask(mesh, None))[facets])
        # Both sides take the facet's vertices in the order of their input numbers.
        numbers = input_vertex_numbers(mesh)[cells]
        numbers[np.arange(len(cells)), local] = -1
        corners = np.eye(dim + 1)[np.argsort(numbers, axis=1)[:, 1:], 1:]
        points, _, weights = facet_quadrature(dim, 2 * self.degree)
        element = self.ambient.ufl_element().basix_element
        values = element.tabulate(0, (barycentric(points).T @ corners).reshape(-1, dim))
        tests = orthonormal(dim - 1, self.degree - 1, points) * weights
        return (
            global_indices(mesh.topology.index_map(dim - 1))[facets[cells, local]],
            dirichlet[facets[cells, local]],
            global_indices(self.ambient.dofmap.index_map)[self.ambient.dofmap.list[cells]],
            tests @ values.reshape(len(cells), len(points), element.dim),
        )

    def basis(self, dirichlet: np.ndarray) -> PETSc.Mat:
        comm, index_map = self.mesh.comm, self.ambient.dofmap.index_map
        facet, is_wall, dofs, moments = gather_arrays(comm, *self._jump_moments(dirichlet))
        # On a wall each side vanishes by itself; elsewhere the sides cancel.
        condition = np.where(is_wall, -1 - np.arange(len(facet)), facet)
        _, first, condition = np.unique(condition, return_index=True, return_inverse=True)
        moments[first] *= -1
        count = moments.shape[1]
        rows = (condition[:, None] * count + np.arange(count))[..., None]
        rows, columns = (a.ravel() for a in np.broadcast_arrays(rows, dofs[:, None]))
        shape = len(first) * count, index_map.size_global
        basis = on_root(
            comm, lambda: _null_space(csr_array((moments.ravel(), (rows, columns)), shape))
        )
        share = len(range(comm.rank, basis.shape[1], comm.size))
        return from_scipy(comm, basis[slice(*index_map.local_range)], share)


class PrintedSpace(Subspace):
    """S'_p + span B_F on tetrahedra."""

    def basis(self, dirichlet: np.ndarray) -> PETSc.Mat:
        # The basic element has the same dofs: one per face, and the non-vertex Lagrange nodes.
        layout = fem.functionspace(self.mesh, CR(self.degree, self.mesh))
        points, lagrange = (
            self.ambient.element.interpolation_points,
            lagrange_element(3, self.degree),
        )
        nodal = lagrange.tabulate(0, points)[0, :, :, 0]
        functions = [nodal[:, dofs] for dofs in lagrange.entity_dofs[1]]
        for face, dofs in enumerate(lagrange.entity_dofs[2]):
            functions += [facet_function(self.degree, face, points), nodal[:, dofs]]
        local = np.column_stack([*functions, nodal[:, lagrange.entity_dofs[3][0]]])
        index_map = layout.dofmap.index_map
        columns = global_indices(index_map)[layout.dofmap.list]
        rows = embedding_rows(self.ambient, local, columns, index_map.size_global)
        free = ~dofs_on_facets(layout, dirichlet)[: index_map.size_local]
        return submatrix(from_scipy(self.mesh.comm, rows, index_map.size_local), None, free)


def maximal_space(mesh: Mesh, degree: int) -> Subspace:
    """Create the space defined by jump moments alone, for ``inf_sup``.

    Its basis comes from dense algebra, so the number of cells times the dimension of P_p may
    not exceed 6000.

    Args:
        mesh: A triangle or tetrahedral mesh.
        degree: The degree p.
    """
    return MaximalSpace(_broken_space(mesh, degree), degree)


def printed_space(mesh: Mesh, degree: int) -> Subspace:
    """Create the odd-degree space exactly as Sauter and Torres print it, for ``inf_sup``.

    From degree 3 it does not contain the continuous functions, and Stokes solutions in it do
    not converge. It has the size limit of ``maximal_space``.

    Args:
        mesh: A tetrahedral mesh.
        degree: An odd degree.
    """
    ambient = _broken_space(mesh, degree)
    if mesh.topology.dim != 3 or degree % 2 == 0:
        raise ValueError("The printed space differs from CR only on tetrahedra at odd degree.")
    return PrintedSpace(ambient, degree)
