"""Cell matrices that are kept in memory, and applied to vectors of owned and ghost dofs."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_cr.common.native import address, allocate, call, require_indices
from dolfinx_cr.multifrontal.fronts import CellMatrices


class LocalMatrices(ABC):
    """One rank's part of an operator. Results are local sums, which the caller exchanges."""

    @abstractmethod
    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        """y += A x and sizes += |A| |x|, or the same with the transpose."""

    @abstractmethod
    def add_block_sizes(self, blocks: list[slice], diagonal: np.ndarray, sizes: np.ndarray) -> None:
        """Add the diagonal, and each row's norm within its block; these cover the rows in turn."""

    @abstractmethod
    def add_couplings(
        self, rows: slice, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        """For some rows i of each matrix, add Σ A_ij A_ji weights_j and the sum of magnitudes."""

    @abstractmethod
    def whole(self) -> CellMatrices | np.ndarray:
        """The matrices themselves."""


class StoredMatrices(LocalMatrices):
    """A dense matrix for each cell.

    Attributes:
        values: The matrices, indexed (cell, row, column), for the caller to fill.
    """

    def __init__(self, dofs: np.ndarray, num_dofs: int):
        require_indices(dofs, 0, num_dofs, "dofs")
        self._dofs, self._num_dofs = np.ascontiguousarray(dofs, np.int32), num_dofs
        count, size = dofs.shape
        self.values = allocate(count * size**2, "the cell matrices").reshape(count, size, size)
        self._unwanted = np.zeros(num_dofs)

    def _vectors(self, *vectors: np.ndarray) -> list[object]:
        return [address(vector, np.float64, self._num_dofs) for vector in vectors]

    def _call(self, name: str, *arguments: object) -> None:
        count, size = self._dofs.shape
        matrices = address(self.values, np.float64, count * size**2)
        call(name, count, size, matrices, address(self._dofs, np.int32, count * size), *arguments)

    def _range(self, rows: slice) -> tuple[int, int]:
        return rows.indices(self._dofs.shape[1])[:2]

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        length = 3 * self._dofs.shape[1]
        vectors = self._vectors(x, y, self._unwanted if sizes is None else sizes)
        self._call(
            "cell_product", *vectors, int(transposed), address(np.empty(length), np.float64, length)
        )

    def add_block_sizes(self, blocks: list[slice], diagonal: np.ndarray, sizes: np.ndarray) -> None:
        starts = np.array(
            [*(self._range(rows)[0] for rows in blocks), self._dofs.shape[1]], np.int32
        )
        self._call("block_sizes", address(starts, np.int32, 2), *self._vectors(diagonal, sizes))

    def add_couplings(
        self, rows: slice, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        self._call("couplings", *self._range(rows), *self._vectors(weights, sums, sizes))

    def whole(self) -> np.ndarray:
        return self.values
