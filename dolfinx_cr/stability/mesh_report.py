"""The mesh quantities on which the stability theorems depend."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.catalogue import VARIANTS
from dolfinx_cr.common.geometry import (
    barycentric_gradients,
    cell_diameters,
    cell_entities,
    cell_facet_pairs,
    cell_vertices,
    count_facets,
    dihedral_angles,
    facet_mask,
    invert,
    is_curved,
    jacobians_at,
    num_owned_cells,
    require_simplex_mesh,
)
from dolfinx_cr.common.parallel import (
    any_rank,
    global_max,
    lasting_comm,
    num_local,
    sum_over_sharers,
)
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.elements.polynomials import require_integer


@dataclass(frozen=True)
class MeshReport:
    """The result of ``mesh_report``, the same on every rank.

    Attributes:
        dim: 2 or 3.
        num_cells: Cells.
        num_vertices: Vertices.
        num_interior_vertices: Vertices that are not on the boundary.
        num_boundary_facets: Facets on the boundary.
        num_pieces: Parts of the mesh that are not connected through facets.
        measure: Area or volume, of the curved cells if they are curved.
        curved: Whether any cell is curved. Shape figures are those of the straight cells.
        pinched: Whether the boundary touches itself, in 2D at a vertex and in 3D along an edge.
        largest_diameter: The mesh width h.
        shape_regularity: Largest ratio of a cell's diameter to that of its inscribed ball.
        smallest_angle: In degrees; the smallest dihedral angle in 3D.
        cells_without_interior_vertex: d_T of Carstensen and Sauter.
        steps_to_interior_vertex: Their M: the most facets to cross from any cell to one with an
            interior vertex. ``None`` if a piece has no interior vertex.
        cells_in_smallest_piece: How many that has.
    """

    dim: int
    num_cells: int
    num_vertices: int
    num_interior_vertices: int
    num_boundary_facets: int
    num_pieces: int
    measure: float
    curved: bool
    pinched: bool
    largest_diameter: float
    shape_regularity: float
    smallest_angle: float
    cells_without_interior_vertex: int
    steps_to_interior_vertex: int | None
    cells_in_smallest_piece: int = 1

    def gap_in_theory(self, degree: int, variant: str = "basic") -> str | None:
        """Why no stability theorem applies to CR(degree) here, or ``None`` if one does.

        Degree 1 is stable by Crouzeix and Raviart. On triangles, every degree is by Carstensen and
        Sauter, given an interior vertex; even ones are by Sauter, given more than one cell. On
        tetrahedra, the stable variant is by the manual's theorem. All assume no-slip on the whole
        boundary of a Lipschitz domain.
        """
        require_integer(degree, "degree", 1)
        if variant not in VARIANTS:
            raise ValueError(f"Unknown variant {variant!r}; use one of {', '.join(VARIANTS)}.")
        if self.curved:
            return "the theorems assume straight cells"
        if self.pinched:
            return "the boundary touches itself, so the domain is not Lipschitz"
        if degree == 1 or (self.dim == 3 and variant == "stable"):
            return None
        if self.dim == 3:
            return "on tetrahedra the basic pair is not stable in general beyond degree 1"
        if degree % 2 == 0:
            return (
                None if self.cells_in_smallest_piece > 1 else "a connected piece is a single cell"
            )
        if self.steps_to_interior_vertex is None:
            return "a connected piece has no interior vertex"
        return None

    def covers(self, degree: int, variant: str = "basic") -> bool:
        """Whether a stability theorem applies to CR(degree) on this mesh."""
        return self.gap_in_theory(degree, variant) is None


def _boundary_facets_at(mesh: Mesh, boundary: np.ndarray, dim: int) -> np.ndarray:
    """How many meet at each vertex or edge."""
    cells, local = cell_facet_pairs(mesh, boundary)
    links = basix.cell.sub_entity_connectivity(mesh.basix_cell())[mesh.topology.dim - 1]
    entities = cell_entities(mesh, dim)[
        cells[:, None], np.array([own[dim] for own in links])[local]
    ]
    index_map = mesh.topology.index_map(dim)
    return sum_over_sharers(
        index_map, np.bincount(entities.ravel(), minlength=num_local(index_map))
    )


def _steps_to_reach_all(mesh: Mesh, reached: np.ndarray) -> int | None:
    facet_dim = mesh.topology.dim - 1
    facets = cell_entities(mesh, facet_dim)[: len(reached)]
    index_map, steps = mesh.topology.index_map(facet_dim), 0
    while any_rank(mesh.comm, not reached.all()):
        touched = np.bincount(facets[reached].ravel(), minlength=num_local(index_map))
        grown = sum_over_sharers(index_map, touched)[facets].any(axis=1)
        if not any_rank(mesh.comm, np.any(grown != reached)):
            return None
        reached, steps = grown, steps + 1
    return steps


def _measure(mesh: Mesh) -> float:
    dim, degree = mesh.topology.dim, mesh.ufl_domain().ufl_coordinate_element().degree
    points, weights = quadrature(dim, max(1, dim * (degree - 1)))
    _, determinant = invert(jacobians_at(mesh, slice(num_owned_cells(mesh)), points))
    return lasting_comm(mesh.comm).allreduce(float(np.sum(np.abs(determinant) @ weights)))


def mesh_report(mesh: Mesh) -> MeshReport:
    """Measure a triangle or tetrahedral mesh, and say which degrees the theory covers on it."""
    require_simplex_mesh(mesh)
    comm = lasting_comm(mesh.comm)
    dim, topology = mesh.topology.dim, mesh.topology
    x, boundary = cell_vertices(mesh), facet_mask(mesh, None)
    first, second = np.triu_indices(dim + 1, 1)
    diameters = cell_diameters(mesh)
    inscribed = 2 / np.linalg.norm(barycentric_gradients(x), axis=2).sum(axis=1)
    at_vertices = _boundary_facets_at(mesh, boundary, 0)
    pieces = connected_pieces(mesh, dim - 1)
    has_interior = np.any(at_vertices[cell_entities(mesh, 0)[: len(x)]] == 0, axis=1)
    interior = at_vertices[: topology.index_map(0).size_local] == 0
    return MeshReport(
        dim=dim,
        num_cells=topology.index_map(dim).size_global,
        num_vertices=topology.index_map(0).size_global,
        num_interior_vertices=comm.allreduce(int(interior.sum())),
        num_boundary_facets=count_facets(mesh, boundary),
        num_pieces=pieces.count,
        measure=_measure(mesh),
        curved=is_curved(mesh),
        pinched=global_max(comm, _boundary_facets_at(mesh, boundary, dim - 2)) > 2,
        largest_diameter=global_max(comm, diameters),
        shape_regularity=global_max(comm, diameters / inscribed),
        smallest_angle=-global_max(comm, -np.degrees(dihedral_angles(x, first, second)), -180),
        cells_without_interior_vertex=comm.allreduce(int((~has_interior).sum())),
        steps_to_interior_vertex=_steps_to_reach_all(mesh, has_interior),
        cells_in_smallest_piece=int(pieces.sum(np.ones(len(x))).min()),
    )
