"""Critical vertices and edges, and the pressures that belong to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.special import eval_jacobi

from dolfinx_cr.common.geometry import (
    affine_jacobians,
    barycentric,
    cell_entities,
    cell_vertices,
    dihedral_angles,
    input_cell_numbers,
    input_vertex_numbers,
    invert,
    require_simplex_mesh,
)
from dolfinx_cr.common.parallel import gather_arrays, lasting_comm, send_to_owners
from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.elements.family import checked_degree

#: Nearness below which a vertex or edge counts as exactly critical.
EXACT = 1e-10


@dataclass(frozen=True)
class CriticalSet:
    """Critical vertices or edges, sorted by vertex number and the same on every rank.

    Attributes:
        vertices: Their vertices (one or two each), numbered as in the input to the mesh.
        points: The coordinates of those vertices, indexed (entity, vertex, axis).
        nearness: The largest size of sin(θ + θ') over neighbouring cells, whose angles
            there are θ and θ'. It is zero for a critical entity and at most one.
        on_boundary: Whether the entity lies on the boundary.
        cells: Input numbers of the cells round each entity, padded with -1.
        signs: Signs that alternate from one of those cells to the next, padded with 0.
    """

    vertices: np.ndarray
    points: np.ndarray
    nearness: np.ndarray
    on_boundary: np.ndarray
    cells: np.ndarray
    signs: np.ndarray

    def __len__(self) -> int:
        return len(self.nearness)


def _wedges(mesh: Mesh) -> list[np.ndarray]:
    """For each cell at each owned entity: entity, cell, angle, other vertices, own ones, points."""
    dim = mesh.topology.dim
    own = np.array(basix.topology(mesh.basix_cell())[dim - 2])
    others = np.array([np.delete(np.arange(dim + 1), corners) for corners in own])
    numbers, x = input_vertex_numbers(mesh), cell_vertices(mesh)
    entities = cell_entities(mesh, dim - 2)[: len(x)]
    records = send_to_owners(
        mesh.comm,
        mesh.topology.index_map(dim - 2),
        entities.ravel(),
        np.repeat(input_cell_numbers(mesh)[: len(x)], len(own)),
        dihedral_angles(x, *others.T).ravel(),
        numbers[:, others].reshape(-1, 2),
        numbers[:, own].reshape(-1, dim - 1),
        x[:, own].reshape(-1, dim - 1, dim),
    )
    order = np.lexsort((records[1], records[0]))
    return [record[order] for record in records]


def _critical_set(mesh: Mesh, dim: int, tolerance: float) -> CriticalSet:
    require_simplex_mesh(mesh)
    if mesh.topology.dim != dim:
        raise ValueError("Use critical_vertices on triangles and critical_edges on tetrahedra.")
    if not 0 <= tolerance <= 1:
        raise ValueError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
    entity, cell, angle, others, vertices, points = _wedges(mesh)
    _, start, entity = np.unique(entity, return_index=True, return_inverse=True)

    # Two cells are neighbours round an entity if they share one more vertex.
    side, _ = number_rows(np.column_stack([np.repeat(entity, 2), others.ravel()]))
    order = np.argsort(side, kind="stable")
    is_pair = side[order[1:]] == side[order[:-1]]
    first, second = order[:-1][is_pair] // 2, order[1:][is_pair] // 2
    nearness = np.zeros(len(start))
    np.maximum.at(nearness, entity[first], np.abs(np.sin(angle[first] + angle[second])))
    count = np.bincount(entity, minlength=len(start))
    on_boundary = np.bincount(entity[first], minlength=len(start)) < count

    chosen = nearness <= tolerance
    width = max(lasting_comm(mesh.comm).allgather(count[chosen].max(initial=1)))
    sign = np.zeros(len(entity), dtype=int)
    sign[start] = 1
    for _ in range(width):
        for a, b in ((first, second), (second, first)):
            spreads = (sign[a] != 0) & (sign[b] == 0)
            sign[b[spreads]] = -sign[a[spreads]]
    present = np.arange(width) < count[chosen, None]
    rows = (start[chosen, None] + np.arange(width)) * present
    ends = np.argsort(vertices[start[chosen]], axis=1)
    arrays = gather_arrays(
        mesh.comm,
        vertices[start[chosen, None], ends],
        points[start[chosen, None], ends],
        nearness[chosen],
        on_boundary[chosen],
        np.where(present, cell[rows], -1),
        present * sign[rows],
    )
    order = np.lexsort(arrays[0].T[::-1])
    return CriticalSet(*(array[order] for array in arrays))


def critical_vertices(mesh: Mesh, tolerance: float = EXACT) -> CriticalSet:
    """Find the vertices, interior or not, whose edges lie on at most two lines.

    Args:
        mesh: A triangle mesh. Curved cells count as the straight ones with the same vertices.
        tolerance: Largest nearness to report; 0.1, say, finds nearly critical vertices too.
    """
    return _critical_set(mesh, 2, tolerance)


def critical_edges(mesh: Mesh, tolerance: float = EXACT) -> CriticalSet:
    """Find the edges, interior or not, whose faces lie in at most two planes.

    Args:
        mesh: A tetrahedral mesh. Curved cells count as the straight ones with the same vertices.
        tolerance: Largest nearness to report; 0.1, say, finds nearly critical edges too.
    """
    return _critical_set(mesh, 3, tolerance)


def critical_entities(mesh: Mesh, tolerance: float = EXACT) -> CriticalSet:
    """The critical vertices of triangles, or the critical edges of tetrahedra."""
    return _critical_set(mesh, mesh.topology.dim, tolerance)


def critical_pressures(
    mesh: Mesh,
    degree: int,
    critical: CriticalSet | None = None,
    *,
    indices: Sequence[int] | None = None,
) -> list[fem.Function]:
    """Build the pressures that the divergence of no continuous velocity sees.

    On each cell K round a critical vertex or edge, the pressure of its vertex z is
    ±P(1 - 2λ_z) over the measure of K, with P the Jacobi polynomial (0, d) of degree p - 1.
    The sign alternates, and is + on the cell that comes first in the input. On an odd number
    of cells the mean is not zero.

    Args:
        mesh: The mesh.
        degree: The velocity degree p.
        critical: The vertices or edges; by default all exactly critical ones.
        indices: Which of them to take; by default all. Each result is a full-size function.

    Returns:
        Discontinuous functions of degree p - 1: one per vertex, or two per edge.
    """
    require_simplex_mesh(mesh)
    dim, degree = mesh.topology.dim, checked_degree(degree, mesh.basix_cell().name)
    critical = critical_entities(mesh) if critical is None else critical
    Q = fem.functionspace(mesh, ("DG", degree - 1))
    shapes = eval_jacobi(degree - 1, 0, dim, 1 - 2 * barycentric(Q.element.interpolation_points))
    cell_numbers, inputs = input_cell_numbers(mesh), input_vertex_numbers(mesh, slice(None))
    pressures: list[fem.Function] = []
    for index in range(len(critical)) if indices is None else indices:
        cells, slot = np.nonzero(cell_numbers[:, None] == critical.cells[index])
        determinant = invert(affine_jacobians(cell_vertices(mesh, cells)))[1]
        scale = critical.signs[index, slot] * (2 if dim == 2 else 6) / np.abs(determinant)
        for vertex in critical.vertices[index]:
            corner = np.argmax(inputs[cells] == vertex, axis=1)
            pressure = fem.Function(Q, name=f"critical_pressure_{len(pressures)}")
            pressure.x.array[Q.dofmap.list[cells]] = scale[:, None] * shapes[corner]
            pressures.append(pressure)
    return pressures
