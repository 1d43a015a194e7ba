"""Cell matrices that are too large to keep: the form itself gives their products."""

import itertools
from collections.abc import Sequence

import numpy as np

from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.multifrontal.fronts import CHUNK_ENTRIES, CellMatrices
from dolfinx_cr.operators.action import Action
from dolfinx_cr.operators.kernels import Kernels
from dolfinx_cr.operators.stored import tested_blocks
from dolfinx_cr.operators.term import CellTerm


class MatrixFreeTerm(CellTerm):
    """It keeps what the iterative path reads often, and computes anything else again.

    That is the blocks between different fields, and for each field the mean block of a component.
    """

    def __init__(self, unknowns: Unknowns, kernels: Kernels, action: Action):
        super().__init__(unknowns, kernels.by_component)
        self._kernels = kernels
        self._runs = kernels.read()
        self._action = action
        count, size = self.dofs.shape
        self._parts = slices(count, max(16, CHUNK_ENTRIES // size**2))
        self._means = {f: np.empty((count, *(f.dofs.shape[1],) * 2)) for f in unknowns.fields}
        self._blocks = {
            (row, column): np.empty((count, row.height, column.height))
            for row, column in itertools.permutations(unknowns.fields, 2)
        }
        self._diagonal, self._norms = np.empty((2, count, size))
        for part in self._parts:
            matrices = self.matrices(np.arange(part.start, part.stop))
            self._diagonal[part] = np.einsum("kii->ki", matrices)
            for field, mean in self._means.items():
                own = matrices[:, field.rows, field.rows]
                self._norms[part, field.rows] = np.sqrt(np.einsum("kij,kij->ki", own, own))
                mean[part] = self._mean(matrices, field, range(field.dofs.shape[2]))
            for (row, column), block in self._blocks.items():
                block[part] = matrices[:, row.rows, column.rows]

    def _mean(self, matrices: np.ndarray, field: Unknown, components: Sequence[int]) -> np.ndarray:
        rows = (self.component_rows(field, component) for component in components)
        return np.mean([matrices[:, own, own] for own in rows], axis=0)

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        return self._kernels.on_cells(self._runs, cells)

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

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        self._action.add_product(x, y, None, transposed)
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
        local = x[self.dofs[:, column.rows], None]
        if row is not column:
            self._add(y, self.dofs[:, row.rows], self._blocks[row, column] @ local)
            return
        for part in self._parts:
            own = self.matrices(np.arange(part.start, part.stop))[:, row.rows, row.rows]
            np.add.at(y, self.dofs[part, row.rows].ravel(), (own @ local[part]).ravel())

    def add_block_sizes(self, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        self._add(diagonal, self.dofs, self._diagonal)
        self._add(sizes, self.dofs, self._norms)

    def add_couplings(
        self, field: Unknown, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        totals = np.zeros((2, len(self.dofs), field.height))
        for part, (row, other) in itertools.product(self._parts, self._blocks):
            if row is field:
                terms = self._blocks[row, other][part] * self._blocks[other, row][part].swapaxes(
                    1, 2
                )
                terms *= weights[self.dofs[part, other.rows]][:, None]
                totals[:, part] += terms.sum(axis=2), np.abs(terms).sum(axis=2)
        self._add(sums, self.dofs[:, field.rows], totals[0])
        self._add(sizes, self.dofs[:, field.rows], totals[1])
