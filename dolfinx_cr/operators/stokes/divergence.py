"""B and Bᵀ on straight cells, for the iterations that apply them many times."""

import numpy as np

from dolfinx_cr.common.native import address, call, require_indices


class CompiledDivergence:
    """C maps a velocity to the reference cell, where one table gives its divergence.

    Velocities are whole vectors; pressures are indexed (dof, cell).

    Args:
        table: The reference derivatives, tested with the pressures: (axis, pressure, node).
        first: The dof of the first component at each node of each cell; the others follow it.
        size: The length of the vectors.
        maps: The weight of each derivative, indexed (reference axis, component, cell).
    """

    def __init__(self, table: np.ndarray, first: np.ndarray, size: int, maps: np.ndarray):
        dim = self._dim = len(table)
        require_indices(first, 0, size - dim + 1, "dofs")
        if first.shape[1:] != table.shape[2:] or maps.shape != (dim, dim, len(first)):
            raise ValueError("Each cell needs one row of nodes and one square matrix.")
        self._nodes = np.ascontiguousarray(first, np.int32)
        self._size = size
        self._maps = np.ascontiguousarray(maps.transpose(2, 0, 1))
        self._table = table.transpose(1, 2, 0).reshape(table.shape[1], -1)

    def _run(self, name: str, cells: slice, u: np.ndarray, local: np.ndarray) -> None:
        nodes, dim = self._nodes[cells], self._dim
        call(
            name,
            dim,
            *nodes.shape,
            address(nodes, np.int32, nodes.size),
            address(self._maps[cells], np.float64, len(nodes) * dim**2),
            address(u, np.float64, self._size),
            address(local, np.float64, nodes.size * dim),
        )

    def divergence(self, cells: slice, u: np.ndarray) -> np.ndarray:
        """B u on some cells."""
        local = np.empty((len(self._nodes[cells]), self._table.shape[1]))
        self._run("pull_back", cells, u, local)
        return self._table @ local.T

    def add_gradient(self, cells: slice, p: np.ndarray, u: np.ndarray) -> None:
        """Add Bᵀ p of some cells to u."""
        self._run("add_from_cells", cells, u, p.T @ self._table)
