"""Which rank gets which cell."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import graph
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner

from dolfinx_cr.common.internals import compiled_graph, new_mesh
from dolfinx_cr.common.parallel import any_rank, lasting_comm


def _in_order(comm: MPI.Comm, parts: int, links: Any, ghosting: bool) -> graph.AdjacencyList:
    """Equal shares of consecutive cells: the owner of each, and then the ranks that ghost it."""
    starts = np.cumsum([0, *lasting_comm(comm).allgather(links.num_nodes)])
    cells = np.arange(links.num_nodes)
    owners = (starts[comm.rank] + cells) * parts // starts[-1]
    pairs = np.column_stack(
        [np.repeat(cells, np.diff(links.offsets)), links.array * parts // starts[-1]]
    )
    ghosts = np.unique(pairs[ghosting & (pairs[:, 1] != owners[pairs[:, 0]])], axis=0)
    cells, ranks = np.vstack([np.column_stack([cells, owners]), ghosts]).T
    offsets = np.cumsum([0, *np.bincount(cells)], dtype=np.int32)
    return graph.adjacencylist(ranks[np.argsort(cells, kind="stable")].astype(np.int32), offsets)


def cell_partitioner(comm: MPI.Comm, mode: GhostMode = GhostMode.shared_facet) -> Callable:
    """DOLFINx's partitioner, made safe for cells without neighbours.

    ParMETIS fails on a rank that has only such cells, and leaves the other ranks waiting.
    """

    def partition(own_comm: MPI.Comm, parts: int, links: Any, ghosting: bool) -> Any:
        if any_rank(comm, links.num_nodes and not links.array.size):
            return compiled_graph(_in_order(comm, parts, links, ghosting))
        return graph.partitioner()(own_comm, parts, links, ghosting)

    return create_cell_partitioner(partition, mode, 2)


def ghosted_mesh(comm: MPI.Comm, cells: np.ndarray, domain: ufl.Mesh, points: np.ndarray) -> Mesh:
    """A mesh that is spread over the ranks, with cells ghosted across facets."""
    # One rank would build the graph of the cells a second time, only to keep them all.
    return new_mesh(comm, cells, domain, points, cell_partitioner(comm) if comm.size > 1 else None)
