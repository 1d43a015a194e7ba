"""Sums over the cells that share a node."""

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from scipy.sparse import csr_array

from dolfinx_cr.common.parallel import num_local


class SharedNodes:
    """Values by cell are indexed (owned cell, node, column), and the others (owned node, column).

    Args:
        index_map: The distribution of the nodes.
        nodes: Those of each owned cell.
    """

    def __init__(self, index_map: IndexMap, nodes: np.ndarray):
        self.index_map, self.nodes = index_map, nodes
        entries = np.ones(nodes.size), nodes.ravel(), np.arange(nodes.size + 1)
        self._sums = csr_array(entries, shape=(nodes.size, num_local(index_map))).T
        self._vectors: dict[int, la.Vector] = {}

    def _vector(self, width: int) -> tuple[la.Vector, np.ndarray]:
        if width not in self._vectors:
            self._vectors[width] = la.vector(self.index_map, width, dtype=np.float64)
        return self._vectors[width], self._vectors[width].array.reshape(-1, width)

    def collect(self, values: np.ndarray) -> np.ndarray:
        """Add up the values of all cells."""
        vector, rows = self._vector(values.shape[2])
        rows[:] = self._sums @ values.reshape(-1, values.shape[2])
        vector.scatter_reverse(la.InsertMode.add)
        return rows[: self.index_map.size_local].copy()

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """Give each cell those of its nodes."""
        vector, rows = self._vector(owned.shape[1])
        rows[: len(owned)] = owned
        vector.scatter_forward()
        return rows.take(self.nodes, axis=0)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Both steps."""
        return self.spread(self.collect(values))
