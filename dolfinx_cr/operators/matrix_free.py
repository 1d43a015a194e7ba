"""Cell matrices that are too large to keep: the equations themselves give their products."""

import itertools
from collections.abc import Callable, Collection, Sequence
from functools import reduce

import numpy as np

from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.multifrontal.fronts import CHUNK_ENTRIES, CellMatrices
from dolfinx_cr.operators.stored import PLAIN, TRANSPOSED, add_rectangles, tested_blocks
from dolfinx_cr.operators.term import CellTerm


class MatrixFreeTerm(CellTerm):
    """It keeps what the iterative path reads often, and computes anything else again.

    That is the blocks between different fields, and for each field the mean block of a component.

    Args:
        unknowns: The fields.
        by_component: Those whose rows are sorted by component.
        matrices: Computes them.
        product: Adds that with its first argument to the second.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        by_component: Collection[Unknown],
        matrices: CellMatrices,
        product: Callable[[np.ndarray, np.ndarray], None],
    ):
        super().__init__(unknowns, by_component)
        self._matrices = matrices
        self._product = product
        count, size = self.dofs.shape
        self._parts = slices(count, max(16, CHUNK_ENTRIES // size**2))
        self._means = {f: np.empty((count, *(f.dofs.shape[1],) * 2)) for f in unknowns.fields}
        self._blocks: dict[tuple[Unknown, Unknown], np.ndarray] = {}
        for row, column in itertools.combinations(unknowns.fields, 2):
            # The two share their memory until they are seen to differ.
            self._blocks[column, row] = np.empty((count, column.height, row.height))
            self._blocks[row, column] = self._blocks[column, row].swapaxes(1, 2)
        self._dofs = {f: np.ascontiguousarray(self.dofs[:, f.rows]) for f in unknowns.fields}
        self._diagonal, self._norms = np.zeros((2, unknowns.num_local))
        for part in self._parts:
            self._read(part, matrices(np.arange(part.start, part.stop)))

    def _read(self, part: slice, matrices: np.ndarray) -> None:
        dofs = self.dofs[part]
        np.add.at(self._diagonal, dofs.ravel(), np.einsum("kii->ki", matrices).ravel())
        for field, mean in self._means.items():
            own = matrices[:, field.rows, field.rows]
            norms = np.sqrt(np.einsum("kij,kij->ki", own, own))
            np.add.at(self._norms, dofs[:, field.rows].ravel(), norms.ravel())
            mean[part] = self._mean(matrices, field, range(field.dofs.shape[2]))
        for (row, column), block in self._blocks.items():
            own = matrices[:, row.rows, column.rows]
            if block.base is not None and not np.array_equal(block[part], own):
                self._blocks[row, column] = block = block.copy()
            if block.base is None:
                block[part] = own

    def _mean(self, matrices: np.ndarray, field: Unknown, components: Sequence[int]) -> np.ndarray:
        rows = (self.component_rows(field, component) for component in components)
        return reduce(np.add, (matrices[:, own, own] for own in rows)) / len(components)

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        return self._matrices(cells)

    def scalar_matrices(
        self, field: Unknown, components: Sequence[int], sign: float
    ) -> CellMatrices:
        if len(components) == field.dofs.shape[2]:
            return lambda cells: sign * self._means[field][cells]
        return lambda cells: sign * self._mean(self.matrices(cells), field, components)

    def tested(
        self, row: Unknown, column: Unknown, tests: np.ndarray, trials: np.ndarray
    ) -> np.ndarray:
        return tested_blocks(self._blocks[row, column], tests, trials)

    def _add(self, total: np.ndarray, dofs: np.ndarray, values: np.ndarray) -> None:
        total += np.bincount(dofs.ravel(), values.ravel(), len(total))

    def _add_computed(self, rows: slice, x: np.ndarray, y: np.ndarray, product: str) -> None:
        """A rare product with a diagonal block, from matrices that are computed for it."""
        for part in self._parts:
            own = self.matrices(np.arange(part.start, part.stop))[:, rows, rows]
            dofs = self.dofs[part, rows]
            np.add.at(y, dofs.ravel(), np.einsum(product, own, x[dofs]).ravel())

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        if transposed:
            self._add_computed(slice(None), x, y, "kji,kj->ki")
        else:
            self._product(x, y)
        if sizes is None:
            return
        terms = np.empty(self.dofs.shape)
        for part in self._parts:
            local, own = np.abs(x[self.dofs[part]]), terms[part]
            for field, mean in self._means.items():
                rows = self.rows(field)
                own[:, rows] = np.abs(mean[part]) @ local[:, rows]
            for (row, column), block in self._blocks.items():
                if transposed:
                    row, column, block = column, row, block.swapaxes(1, 2)
                own[:, row.rows] += np.einsum(
                    "kij,kj->ki", np.abs(block[part]), local[:, column.rows]
                )
        self._add(sizes, self.dofs, terms)

    def add_block_product(
        self, row: Unknown, column: Unknown, x: np.ndarray, y: np.ndarray
    ) -> None:
        if row is column:
            self._add_computed(row.rows, x, y, "kij,kj->ki")
        elif (block := self._blocks[row, column]).base is None:
            add_rectangles(block, self._dofs[row], self._dofs[column], PLAIN, x, y)
        else:
            add_rectangles(
                self._blocks[column, row], self._dofs[column], self._dofs[row], TRANSPOSED, x, y
            )

    def add_block_sizes(self, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        diagonal += self._diagonal
        sizes += self._norms

    def add_couplings(
        self, field: Unknown, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        totals = np.zeros((2, len(self.dofs), field.height))
        for part, (row, other) in itertools.product(self._parts, self._blocks):
            if row is field:
                back = self._blocks[other, row][part].swapaxes(1, 2)
                terms = self._blocks[row, other][part] * back
                terms *= weights[self.dofs[part, other.rows]][:, None]
                totals[:, part] += terms.sum(axis=2), np.abs(terms).sum(axis=2)
        self._add(sums, self.dofs[:, field.rows], totals[0])
        self._add(sizes, self.dofs[:, field.rows], totals[1])
