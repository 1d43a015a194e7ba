"""The minimal Crouzeix-Raviart method of Carstensen and Sauter."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import (
    cell_entities,
    cell_vertices,
    facet_mask,
    input_vertex_numbers,
    require_simplex_mesh,
)
from dolfinx_cr.common.parallel import from_owners, lasting_comm
from dolfinx_cr.common.petsc import from_scipy, submatrix
from dolfinx_cr.common.subspace import EnrichedLagrange
from dolfinx_cr.conditions.dirichlet import dofs_on_facets
from dolfinx_cr.elements.family import CR
from dolfinx_cr.elements.polynomials import facet_function
from dolfinx_cr.stability.embedding import embedding_rows


class MinimalSpace(EnrichedLagrange):
    """Continuous velocities, and B_E times the normal for each interior edge E."""

    def __init__(self, mesh: Mesh, degree: int):
        super().__init__(fem.functionspace(mesh, CR(degree, mesh, shape=(2,))), degree)
        self.lagrange = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
        self._interior = ~facet_mask(mesh, None)[: mesh.topology.index_map(1).size_local]
        self._num_lagrange = 2 * self.lagrange.dofmap.index_map.size_local

    def _normals(self) -> np.ndarray:
        """Unit normals (cell, edge, axis), to the right of the way to the higher vertex number."""
        ends = np.array([[1, 2], [0, 2], [0, 1]])
        numbers = input_vertex_numbers(self.mesh, slice(None))[:, ends]
        tangents = np.diff(cell_vertices(self.mesh, slice(None))[:, ends], axis=2)[:, :, 0]
        tangents *= np.sign(np.diff(numbers, axis=2)) / np.linalg.norm(tangents, axis=2)[..., None]
        return tangents[..., ::-1] * [1, -1]

    def embedding(self) -> PETSc.Mat:
        comm = lasting_comm(self.mesh.comm)
        dofmap = self.lagrange.dofmap
        count = self._num_lagrange + int(self._interior.sum())
        start, width = comm.exscan(count) or 0, comm.allreduce(count)
        points = self.ambient.element.interpolation_points

        first = from_owners(dofmap.index_map, start + np.arange(0, self._num_lagrange, 2))
        columns = (first[dofmap.list][..., None] + np.arange(2)).reshape(
            -1, 2 * dofmap.list.shape[1]
        )
        values = self.lagrange.ufl_element().basix_element.tabulate(0, points)[0, :, :, 0]
        rows = embedding_rows(self.ambient, np.kron(values, np.eye(2)), columns, width)

        numbers = np.where(
            self._interior, start + self._num_lagrange + np.cumsum(self._interior) - 1, -1
        )
        columns = from_owners(self.mesh.topology.index_map(1), numbers)[cell_entities(self.mesh, 1)]
        values = np.array([facet_function(self.degree, edge, points) for edge in range(3)])
        local = np.einsum("ei,kex->kixe", values, self._normals()).reshape(-1, 2 * len(points), 3)
        return from_scipy(comm, rows + embedding_rows(self.ambient, local, columns, width), count)

    def free_coordinates(self, fixed: np.ndarray) -> np.ndarray:
        # An interior edge may be a wall too; its own Lagrange nodes tell.
        on_edges = [dofs[0] for dofs in self.lagrange.ufl_element().basix_element.entity_dofs[1]]
        nodes = self.lagrange.dofmap.list[:, on_edges]
        walls = cell_entities(self.mesh, 1)[fixed.reshape(-1, 2).any(axis=1)[nodes]]
        free_edges = ~np.isin(np.flatnonzero(self._interior), walls)
        return np.concatenate([~fixed[: self._num_lagrange], free_edges])

    def basis(self, dirichlet: np.ndarray) -> PETSc.Mat:
        free = self.free_coordinates(dofs_on_facets(self.lagrange, dirichlet))
        return submatrix(self.embedding(), None, free)


def minimal_space(mesh: Mesh, degree: int) -> MinimalSpace:
    """Create the smallest velocity space that Carstensen and Sauter prove stable.

    It is continuous Lagrange plus one normal edge function per interior edge. The normals
    depend on the geometry, so it is a subspace of CR(p) and no element of its own. Pass it to
    ``inf_sup``, ``dirichletbc`` and ``StokesProblem``; solutions lie in its ``ambient`` space.

    Args:
        mesh: A triangle mesh.
        degree: An odd degree of 3 or more.
    """
    require_simplex_mesh(mesh)
    CR(degree, mesh)
    if mesh.topology.dim != 2 or degree % 2 == 0 or degree < 3:
        raise ValueError("The minimal method needs triangles and an odd degree of 3 or more.")
    return MinimalSpace(mesh, degree)
