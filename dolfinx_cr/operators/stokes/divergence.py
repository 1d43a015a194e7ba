"""B and Bᵀ on straight cells, for the iterations that apply them many times."""

import numpy as np

from dolfinx_cr.common.native import address, call, require_indices
from dolfinx_cr.elements.reference import ReferenceCell


class CompiledDivergence:
    """C maps a velocity to the reference cell, where one table gives its divergence.

    Velocities are whole arrays of coefficients; pressures are indexed (polynomial, cell).

    Args:
        reference: The element.
        nodes: Those of each cell.
        num_nodes: A bound on their numbers.
        maps: The weight of each derivative, indexed (reference axis, component, cell).
    """

    def __init__(
        self, reference: ReferenceCell, nodes: np.ndarray, num_nodes: int, maps: np.ndarray
    ):
        require_indices(nodes, 0, num_nodes, "nodes")
        dim = self._dim = reference.dim
        if nodes.shape[1:] != (reference.num_dofs,) or maps.shape != (dim, dim, len(nodes)):
            raise ValueError("Each cell needs one row of nodes and one square matrix.")
        self._nodes, self._size = np.ascontiguousarray(nodes, np.int32), num_nodes * dim
        self._maps = np.ascontiguousarray(maps.transpose(2, 0, 1))
        count = reference.num_pressures
        self._table = reference.derivatives[:, :count].transpose(1, 2, 0).reshape(count, -1)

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
