"""Connected pieces of a distributed mesh."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_cr.common.geometry import cell_entities, facet_mask, is_solid, num_owned_cells
from dolfinx_cr.common.parallel import any_rank, from_owners, global_sum, lasting_comm, num_local


@dataclass(frozen=True)
class Pieces:
    """The piece of each owned cell, numbered alike on all ranks."""

    comm: MPI.Intracomm
    count: int
    of_cell: np.ndarray

    def sum(self, values: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Add up values that belong to owned cells, piece by piece, over all ranks."""
        return global_sum(self.comm, np.bincount(self.of_cell[cells], values, self.count))

    def containing(self, cells: np.ndarray) -> np.ndarray:
        """Mark the pieces in which some rank lists a cell."""
        return self.sum(np.ones(len(cells)), cells) > 0

    def touching(self, marks: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """Mark the pieces with a marked dof; the first axis of ``dofs`` is the owned cells."""
        return self.containing(
            np.flatnonzero(marks.take(dofs)) // max(1, math.prod(dofs.shape[1:]))
        )

    def first_cells(self, order: np.ndarray | None = None) -> np.ndarray:
        """The cell of each piece that comes first in an order, if this rank owns it."""
        comm = lasting_comm(self.comm)
        if order is None:
            order = (comm.exscan(len(self.of_cell)) or 0) + np.arange(len(self.of_cell))
        first = np.full(self.count, np.iinfo(np.int64).max)
        np.minimum.at(first, self.of_cell, order)
        first = np.min(comm.allgather(first), axis=0)
        return np.flatnonzero(order == first[self.of_cell])


#: A topology never changes.
_known = WeakKeyDictionary[Mesh, dict[int, Pieces]]()


def _components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)


def connected_pieces(mesh: Mesh, dim: int, walls: np.ndarray | None = None) -> Pieces:
    """Group cells that are linked by entities of dimension ``dim``, other than marked walls."""
    facet_dim = mesh.topology.dim - 1
    if walls is not None and (
        dim != facet_dim or any_rank(mesh.comm, np.any(walls & ~facet_mask(mesh, None)))
    ):
        return _find_pieces(mesh, dim, walls)
    known = _known.setdefault(mesh, {})
    if dim not in known:
        by_facets = (
            connected_pieces(mesh, facet_dim) if dim < facet_dim and is_solid(mesh) else None
        )
        known[dim] = (
            by_facets if by_facets and by_facets.count == 1 else _find_pieces(mesh, dim, None)
        )
    return known[dim]


def _find_pieces(mesh: Mesh, dim: int, walls: np.ndarray | None) -> Pieces:
    comm = lasting_comm(mesh.comm)
    entities = cell_entities(mesh, dim)[: num_owned_cells(mesh)]
    index_map = mesh.topology.index_map(dim)
    num_cells = len(entities)
    links = np.ones(num_local(index_map), dtype=bool) if walls is None else ~walls
    cells, local = np.nonzero(links[entities])
    count, labels = _components(num_cells + len(links), cells, num_cells + entities[cells, local])

    # Only one pair of labels per contact between local pieces is exchanged.
    labels = labels.astype(np.int64) + (comm.exscan(count) or 0)
    mine = labels[num_cells:]
    contacts = np.column_stack([mine, from_owners(index_map, mine)])[index_map.size_local :]
    contacts = np.unique(contacts[links[index_map.size_local :]], axis=0)
    contacts = np.concatenate(comm.allgather(contacts))
    with_cells = np.concatenate(comm.allgather(np.unique(labels[:num_cells])))
    known = np.union1d(with_cells, contacts)
    count, merged = _components(len(known), *np.searchsorted(known, contacts).T)
    used, merged = np.unique(merged[np.searchsorted(known, with_cells)], return_inverse=True)
    return Pieces(comm, len(used), merged[np.searchsorted(with_cells, labels[:num_cells])])
