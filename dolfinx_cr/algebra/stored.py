"""Cell matrices that are kept in memory, and applied to vectors of owned and ghost dofs."""

import numpy as np

from dolfinx_cr.algebra.fronts import CellMatrices
from dolfinx_cr.algebra.native import address, allocate, call, require_indices


class StoredMatrices:
    """One rank's part of an operator. Results are local sums, which the caller exchanges.

    Attributes:
        values: The matrices, indexed (cell, row, column), for the caller to fill.
    """

    def __init__(self, dofs: np.ndarray, num_dofs: int):
        require_indices(dofs, 0, num_dofs, "dofs")
        self._dofs, self._num_dofs = np.ascontiguousarray(dofs, np.int32), num_dofs
        count, size = dofs.shape
        self.values = allocate(count * size**2, "the cell matrices").reshape(count, size, size)
        self._work = np.empty(3 * size)

    def _vectors(self, *vectors: np.ndarray) -> list[object]:
        return [address(vector, np.float64, self._num_dofs) for vector in vectors]

    def _call(self, name: str, *arguments: object) -> None:
        count, size = self._dofs.shape
        matrices = address(self.values, np.float64, count * size**2)
        call(name, count, size, matrices, address(self._dofs, np.int32, count * size), *arguments)

    def _range(self, rows: slice) -> tuple[int, int]:
        return rows.indices(self._dofs.shape[1])[:2]

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray, transposed: bool
    ) -> None:
        """y += A x and sizes += |A| |x|, or the same with the transpose."""
        work = address(self._work, np.float64, 3 * self._dofs.shape[1])
        self._call("cell_product", *self._vectors(x, y, sizes), int(transposed), work)

    def add_block_sizes(self, rows: slice, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        """Add the diagonal of a diagonal block of each matrix, and the norms of its rows."""
        self._call("block_sizes", *self._range(rows), *self._vectors(diagonal, sizes))

    def add_couplings(
        self, rows: slice, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        """For some rows i of each matrix, add Σ A_ij A_ji weights_j and the sum of magnitudes."""
        self._call("couplings", *self._range(rows), *self._vectors(weights, sums, sizes))

    def scaled(self, rows: np.ndarray, columns: np.ndarray, diagonal: np.ndarray) -> CellMatrices:
        """The matrices scaled on both sides, and each with ``diagonal`` added at its dofs."""
        count, size = self._dofs.shape

        def matrices(cells: np.ndarray) -> np.ndarray:
            require_indices(cells, 0, count, "cells")
            cells, out = cells.astype(np.int32), np.empty((len(cells), size, size))
            call(
                "scaled_matrices",
                len(cells),
                address(cells, np.int32, len(cells)),
                size,
                address(self.values, np.float64, count * size**2),
                address(self._dofs, np.int32, count * size),
                *self._vectors(rows, columns, diagonal),
                address(out, np.float64, out.size),
                address(self._work, np.float64, size),
            )
            return out

        return matrices
