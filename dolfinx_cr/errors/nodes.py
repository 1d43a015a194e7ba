"""Sums over the cells that share a node."""

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from dolfinx_cr.common.rows import slices


class SharedNodes:
    """Values by cell are indexed (owned cell, node, column), and the others (owned node, column).

    Args:
        index_map: The distribution of the nodes.
        nodes: Those of each owned cell.
    """

    def __init__(self, index_map: IndexMap, nodes: np.ndarray):
        self.index_map, self.nodes = index_map, nodes
        self._batches = slices(len(nodes), max(1, 2**14 // nodes.shape[1]))
        self._vectors: dict[int, la.Vector] = {}

    def _vector(self, width: int) -> tuple[la.Vector, np.ndarray]:
        if width not in self._vectors:
            self._vectors[width] = la.vector(self.index_map, width, dtype=np.float64)
        return self._vectors[width], self._vectors[width].array.reshape(-1, width)

    def collect(self, values: np.ndarray) -> np.ndarray:
        """Add up the values of all cells."""
        vector, rows = self._vector(values.shape[2])
        rows[:] = 0
        for part in self._batches:
            nodes = self.nodes[part].astype(np.intp).ravel()
            for column, sums in enumerate(rows.T):
                np.add.at(sums, nodes, values[part, :, column].ravel())
        vector.scatter_reverse(la.InsertMode.add)
        return rows[: self.index_map.size_local].copy()

    def spread(self, owned: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Give each cell those of its nodes."""
        vector, rows = self._vector(owned.shape[1])
        rows[: len(owned)] = owned
        vector.scatter_forward()
        if out is None:
            out = np.empty((*self.nodes.shape, owned.shape[1]))
        for part in self._batches:
            out[part] = rows.take(self.nodes[part], axis=0)
        return out

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Both steps."""
        return self.spread(self.collect(values))
