"""Making a distributed mesh: which rank gets which cell, and which nodes a cell has."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx.mesh import GhostMode, Mesh, create_geometry

from dolfinx_cr.common.geometry import SIMPLEX, input_cell_numbers, input_vertex_numbers
from dolfinx_cr.common.internals import new_index_map, new_mesh, with_geometry
from dolfinx_cr.common.parallel import any_rank, fetch_rows, lasting_comm


def _in_order(comm: MPI.Comm, links: Any, ghosting: bool) -> graph.AdjacencyList:
    """Equal shares of consecutive cells: the owner of each, and then the ranks that ghost it."""
    starts = np.cumsum([0, *lasting_comm(comm).allgather(links.num_nodes)])
    cells = np.arange(links.num_nodes)
    owners = (starts[comm.rank] + cells) * comm.size // starts[-1]
    pairs = np.column_stack(
        [np.repeat(cells, np.diff(links.offsets)), links.array * comm.size // starts[-1]]
    )
    ghosts = np.unique(pairs[ghosting & (pairs[:, 1] != owners[pairs[:, 0]])], axis=0)
    cells, ranks = np.vstack([np.column_stack([cells, owners]), ghosts]).T
    offsets = np.cumsum([0, *np.bincount(cells)], dtype=np.int32)
    return graph.adjacencylist(ranks[np.argsort(cells, kind="stable")].astype(np.int32), offsets)


def ghosted_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    domain: ufl.Mesh,
    points: np.ndarray,
    mode: GhostMode = GhostMode.shared_facet,
) -> Mesh:
    """A mesh that is spread over the ranks, by default with cells ghosted across facets."""

    def partition(links: Any, ghosting: bool) -> graph.AdjacencyList | None:
        # ParMETIS fails on a rank whose cells have no neighbours, and leaves the others waiting.
        if any_rank(comm, links.num_nodes and not links.array.size):
            return _in_order(comm, links, ghosting)
        return None

    return new_mesh(comm, cells, domain, points, partition, mode)


def straight_domain(dim: int) -> ufl.Mesh:
    """That of triangles or tetrahedra of degree 1."""
    return ufl.Mesh(basix.ufl.element("P", SIMPLEX[dim], 1, shape=(dim,), dtype=np.float64))


def with_own_nodes(mesh: Mesh, nodes: np.ndarray, domain: ufl.Mesh) -> Mesh:
    """The same topology, with nodes (owned or ghost cell, node, axis) that no two cells share."""
    cells, (count, width, dim) = mesh.topology.index_map(mesh.topology.dim), nodes.shape
    ghosts = (width * cells.ghosts[:, None] + np.arange(width)).ravel()
    index_map = new_index_map(
        lasting_comm(mesh.comm), width * cells.size_local, ghosts, np.repeat(cells.owners, width)
    )
    inputs = np.full((count, width), -1, dtype=np.int64)
    inputs[:, : dim + 1] = input_vertex_numbers(mesh, slice(None))
    geometry = create_geometry(
        index_map,
        np.arange(count * width, dtype=np.int32).reshape(count, width),
        fem.coordinate_element(domain.ufl_coordinate_element().basix_element),
        np.ascontiguousarray(nodes.reshape(-1, dim)),
        inputs.ravel(),
    )
    return with_geometry(mesh, geometry, domain)


def periodic_mesh(
    comm: MPI.Comm, vertices: np.ndarray, count: int, nodes: np.ndarray, domain: ufl.Mesh
) -> Mesh:
    """Like ``ghosted_mesh``, for cells that may see a common vertex at different places.

    Args:
        comm: The ranks.
        vertices: Those of this rank's share of the cells.
        count: This rank's share of the number of vertices.
        nodes: The coordinates for those cells, indexed (cell, node, axis).
        domain: Their element.
    """
    dim = nodes.shape[2]
    joined = ghosted_mesh(comm, vertices, straight_domain(dim), np.zeros((count, dim)))
    return with_own_nodes(joined, fetch_rows(comm, nodes, input_cell_numbers(joined)), domain)
