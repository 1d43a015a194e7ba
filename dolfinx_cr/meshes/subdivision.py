"""One round of DOLFINx's refinement, for curved cells too, and what the new cells inherit."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, refine

from dolfinx_cr.common.geometry import (
    barycentric,
    barycentric_gradients,
    bounding_box,
    cell_bends,
    cell_entities,
    cell_vertices,
    from_one_cell,
    input_cell_numbers,
    num_owned_cells,
)
from dolfinx_cr.common.parallel import any_rank, fetch_rows, global_indices, sum_over_sharers
from dolfinx_cr.common.periodicity import find_periods, periods_in, vertex_shifts
from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.meshes.partition import ghosted_mesh, periodic_mesh, straight_domain, with_own_nodes


def _with_exact_copies(mesh: Mesh, periods: np.ndarray) -> Mesh:
    """Straight cells on a grid on which the translations have no rounding.

    Ranks that see different copies of a facet must agree on its longest edge.
    """
    spacing = 4 * np.spacing(np.abs([*bounding_box(mesh), *periods]).max())
    x = np.rint(from_one_cell(mesh, 0, cell_vertices(mesh, slice(None))) / spacing)
    x += periods_in(vertex_shifts(mesh), periods) @ np.rint(periods / spacing)
    return with_own_nodes(mesh, spacing * x, straight_domain(mesh.topology.dim))


def _split(mesh: Mesh, marked: np.ndarray, periods: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """Straight children without ghosts, on the ranks of their parents; and those parents."""
    edges, index_map = cell_entities(mesh, 1), mesh.topology.index_map(1)
    chosen = np.zeros(index_map.size_local + index_map.num_ghosts)
    chosen[edges[: len(marked)][marked]] = 1
    chosen = np.flatnonzero(sum_over_sharers(index_map, chosen)).astype(np.int32)
    if len(periods):
        mesh = _with_exact_copies(mesh, periods)
    elif mesh.ufl_domain().ufl_coordinate_element().degree > 1:
        # DOLFINx corrupts its memory when it refines curved cells.
        straight = fem.coordinate_element(mesh.topology.cell_type, 1, dtype=mesh.geometry.x.dtype)
        mesh = fem.interpolate_geometry(mesh, straight)
    children, parents, _ = refine(mesh, chosen, partitioner=None)
    first = children.topology.index_map(children.topology.dim).local_range[0]
    return children, np.asarray(parents)[input_cell_numbers(children) - first]


def _places_in_parents(
    mesh: Mesh, children: Mesh, parents: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Barycentric coordinates in halves, indexed (child, its vertex, the parent's vertex)."""
    corners = cell_vertices(mesh)
    offsets = cell_vertices(children) - corners[parents, :1]
    if len(periods):
        # DOLFINx has put each vertex of the seam on any of its sides.
        centres = (corners.mean(axis=1) - corners[:, 0])[parents, None]
        offsets -= periods_in(offsets - centres, periods) @ periods
    halves = 2 * offsets @ barycentric_gradients(corners)[parents].swapaxes(1, 2)
    halves[..., 0] += 2
    rounded = np.rint(halves)
    if any_rank(mesh.comm, not np.all(np.abs(halves - rounded) < 0.1)):
        raise ValueError(
            "Some cells are too small to be refined, beside the rounding of their coordinates; "
            "leave them out, or move the origin there."
        )
    return rounded.astype(np.int8)


def _nodes(mesh: Mesh, vertices: np.ndarray, parents: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Those of children with these vertices, by their parents' maps: (child, node, axis)."""
    scalar, dim = mesh.ufl_domain().ufl_coordinate_element().basix_element, mesh.topology.dim
    shares = barycentric(scalar.points).T
    # In this form, a coordinate that a facet's vertices share stays exact.
    nearest = vertices[:, shares.argmax(axis=1)]
    nodes = nearest + sum(
        share[:, None] * (vertices[:, [k]] - nearest) for k, share in enumerate(shares.T)
    )
    if scalar.degree > 1:
        bends = cell_bends(mesh)
        bent = np.flatnonzero(bends.any(axis=(1, 2))[parents])
        kinds, examples = number_rows(halves[bent].reshape(len(bent), (dim + 1) ** 2))
        for kind, example in enumerate(bent[examples]):
            points = np.ascontiguousarray(shares @ halves[example, :, 1:] / 2, scalar.dtype)
            table, own = scalar.tabulate(0, points)[0, :, :, 0], bent[kinds == kind]
            nodes[own] += np.where(np.abs(table) > 1e-14, table, 0) @ bends[parents[own]]
    return nodes


def _rebuild_periodic(mesh: Mesh, children: Mesh, parents: np.ndarray, halves: np.ndarray) -> Mesh:
    """Like ``_rebuild``; each child lies at its parent's side of the seam."""
    nodes = _nodes(mesh, halves / 2 @ cell_vertices(mesh)[parents], parents, halves)
    index_map, element = children.topology.index_map(0), mesh.ufl_domain().ufl_coordinate_element()
    vertices = global_indices(index_map)[cell_entities(children, 0)]
    return periodic_mesh(mesh.comm, vertices, index_map.size_local, nodes, ufl.Mesh(element))


def _rebuild(mesh: Mesh, children: Mesh, parents: np.ndarray, halves: np.ndarray) -> Mesh:
    """The children with their parents' maps, evenly spread over the ranks, and with ghosts."""
    element = mesh.ufl_domain().ufl_coordinate_element()
    dofmap = fem.functionspace(children, basix.ufl.wrap_element(element.basix_element)).dofmap
    numbers = global_indices(dofmap.index_map)
    x = np.empty((len(numbers), mesh.topology.dim), dtype=mesh.geometry.x.dtype)
    x[dofmap.list] = _nodes(mesh, cell_vertices(children), parents, halves)
    owned = x[: dofmap.index_map.size_local]
    return ghosted_mesh(mesh.comm, numbers[dofmap.list], ufl.Mesh(element), owned)


class Subdivision:
    """Halves all edges of the marked owned cells, and those others that keep the mesh conforming.

    Attributes:
        mesh: The new mesh.
    """

    def __init__(self, mesh: Mesh, marked: np.ndarray):
        periods = find_periods(mesh)
        self.mesh, self._parents = _split(mesh, marked, periods)
        halves = _places_in_parents(mesh, self.mesh, self._parents, periods)
        # One bit for each vertex of the parent that has a share in the child's vertex.
        self._supports = (halves > 0) @ (1 << np.arange(halves.shape[2]))
        self._origins = None
        degree = mesh.ufl_domain().ufl_coordinate_element().degree
        if len(periods) or mesh.comm.size > 1 or degree > 1:
            rebuild = _rebuild_periodic if len(periods) else _rebuild
            self.mesh = rebuild(mesh, self.mesh, self._parents, halves)
            self._origins = input_cell_numbers(self.mesh)

    def inherit(self, dim: int, values: np.ndarray, missing: int) -> np.ndarray:
        """Pass on values (old cell, its entity) to the parts of those entities, ghosts included."""
        entities = np.array(basix.topology(self.mesh.basix_cell())[dim])
        within = np.full(2 ** self._supports.shape[1], -1)
        within[(1 << entities).sum(axis=1)] = np.arange(len(entities))
        local = within[np.bitwise_or.reduce(self._supports[:, entities], axis=2)]
        passed = np.where(local >= 0, values[self._parents[:, None], local], missing)
        if self._origins is None:
            return passed
        return fetch_rows(self.mesh.comm, passed, self._origins)

    def inherit_at_vertices(self, values: np.ndarray) -> np.ndarray:
        """The same for values at the vertices of the owned cells, of which new ones get zero."""
        return self.inherit(0, values, 0)[: num_owned_cells(self.mesh)]
