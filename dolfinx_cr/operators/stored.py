"""Cell matrices that are kept in memory."""

from collections.abc import Collection, Sequence
from functools import reduce

import numpy as np

from dolfinx_cr.common.native import address, allocate, call, require_indices
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.multifrontal.fronts import CHUNK_ENTRIES, CellMatrices
from dolfinx_cr.operators.term import CellTerm

#: The bits that choose a product with a block, and with its transpose.
PLAIN, TRANSPOSED = 1, 2


def tested_blocks(blocks: np.ndarray, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """tests blocks trialsᵀ, for each cell."""
    result = np.empty((len(blocks), len(tests), len(trials)))
    for part in slices(len(blocks), max(1, CHUNK_ENTRIES // tests.shape[1] // trials.shape[1])):
        result[part] = tests @ blocks[part] @ trials.T
    return result


def add_rectangles(
    blocks: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    ways: int,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """Add to y the products with blocks whose dofs are known to fit; see ``rectangle_product``."""
    count, height, width = blocks.shape
    call(
        "rectangle_product",
        *blocks.shape,
        address(blocks, np.float64, blocks.size),
        address(rows, np.int32, count * height),
        address(columns, np.int32, count * width),
        ways,
        address(x, np.float64, len(y)),
        address(y, np.float64, len(x)),
        address(np.empty(2 * width), np.float64, 0),
    )


class StoredTerm(CellTerm):
    """A dense matrix for each cell.

    Attributes:
        values: The matrices, indexed (cell, row, column), for the caller to fill.
    """

    def __init__(self, unknowns: Unknowns, by_component: Collection[Unknown]):
        super().__init__(unknowns, by_component)
        require_indices(self.dofs, 0, unknowns.num_local, "dofs")
        count, size = self.dofs.shape
        self.values = allocate(count * size**2, "the cell matrices").reshape(count, size, size)

    def _vectors(self, *vectors: np.ndarray) -> list[object]:
        return [address(vector, np.float64, self.unknowns.num_local) for vector in vectors]

    def _call(self, name: str, *arguments: object) -> None:
        count, size = self.dofs.shape
        matrices = address(self.values, np.float64, count * size**2)
        call(name, count, size, matrices, address(self.dofs, np.int32, count * size), *arguments)

    def _work(self) -> object:
        length = 3 * self.dofs.shape[1]
        return address(np.empty(length), np.float64, length)

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        if sizes is None and not transposed:
            self._add_product(*(slice(0, self.dofs.shape[1]),) * 2, x, y)
        else:
            vectors = self._vectors(x, y, np.zeros_like(y) if sizes is None else sizes)
            self._call("cell_product", *vectors, int(transposed), self._work())

    def _add_product(self, rows: slice, columns: slice, x: np.ndarray, y: np.ndarray) -> None:
        bounds = rows.start, rows.stop, columns.start, columns.stop
        self._call("block_product", *bounds, *self._vectors(x, y), self._work())

    def add_block_product(
        self, row: Unknown, column: Unknown, x: np.ndarray, y: np.ndarray
    ) -> None:
        self._add_product(row.rows, column.rows, x, y)

    def add_block_sizes(self, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        starts = np.array([0, *(field.rows.stop for field in self.unknowns.fields)], np.int32)
        self._call("block_sizes", address(starts, np.int32, 2), *self._vectors(diagonal, sizes))

    def add_couplings(
        self, field: Unknown, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        rows = field.rows
        self._call("couplings", rows.start, rows.stop, *self._vectors(weights, sums, sizes))

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        return self.values.take(cells, axis=0)

    def all_matrices(self) -> np.ndarray:
        return self.values

    def scalar_matrices(
        self, field: Unknown, components: Sequence[int], sign: float
    ) -> CellMatrices:
        parts = [self.component_rows(field, component) for component in components]
        share = sign / len(parts)
        return lambda cells: share * reduce(np.add, (self.values[cells, p, p] for p in parts))

    def tested(
        self, row: Unknown, column: Unknown, tests: np.ndarray, trials: np.ndarray
    ) -> np.ndarray:
        return tested_blocks(self.values[:, row.rows, column.rows], tests, trials)
