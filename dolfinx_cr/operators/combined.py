"""Cell matrices that are combinations of a few fixed ones, and so need not be stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.operators.term import CellTerm


@dataclass(frozen=True)
class Block:
    """Some rows and columns of each matrix: ``factors`` (cell, term) times ``terms``."""

    rows: slice
    columns: slice
    factors: np.ndarray
    terms: np.ndarray

    def transposed(self) -> "Block":
        """The block of the transposed matrices."""
        return Block(self.columns, self.rows, self.factors, self.terms.swapaxes(1, 2))

    def magnitudes(self) -> "Block":
        """A bound on the magnitudes of the entries."""
        return Block(self.rows, self.columns, np.abs(self.factors), np.abs(self.terms))

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """The block of some cells."""
        flat = self.factors[cells] @ self.terms.reshape(len(self.terms), -1)
        return flat.reshape(-1, *self.terms.shape[1:])


class CombinedTerm(CellTerm):
    """The sum of some blocks, each between two fields."""

    def __init__(self, unknowns: Unknowns, blocks: list[Block]):
        super().__init__(unknowns)
        self.blocks = blocks
        self._batches = slices(len(self.dofs), max(16, 2**15 // self.dofs.shape[1]))
        self._places = [self.dofs[cells].T.astype(np.intp, order="C") for cells in self._batches]

    def add_block_product(
        self, row: Unknown, column: Unknown, x: np.ndarray, y: np.ndarray
    ) -> None:
        if block := self._block(row.rows, column.rows):
            self._add_product(block, x, y)

    def _add_product(self, block: Block, x: np.ndarray, y: np.ndarray) -> None:
        count, height, width = block.terms.shape
        # The factors go to the shorter side, where they cost least.
        side_by_side = block.terms.swapaxes(0, 1).reshape(height, -1) if width <= height else None
        for cells, places in zip(self._batches, self._places, strict=True):
            local, factors = x.take(places[block.columns]), block.factors[cells].T.copy()
            if not local.any():
                continue
            if side_by_side is not None:
                image = side_by_side @ (factors[:, None] * local).reshape(count * width, -1)
            else:
                parts = (block.terms.reshape(-1, width) @ local).reshape(count, height, -1)
                image = np.einsum("tik,tk->ik", parts, factors)
            np.add.at(y, places[block.rows].ravel(), image.ravel())

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        magnitudes = x if sizes is None else np.abs(x)
        for block in self.blocks:
            block = block.transposed() if transposed else block
            self._add_product(block, x, y)
            if sizes is not None:
                self._add_product(block.magnitudes(), magnitudes, sizes)

    def _block(self, rows: slice, columns: slice) -> Block | None:
        return next((b for b in self.blocks if (b.rows, b.columns) == (rows, columns)), None)

    def _add(self, total: np.ndarray, rows: slice, values: np.ndarray) -> None:
        total += np.bincount(self.dofs[:, rows].ravel(), values.ravel(), len(total))

    def add_block_sizes(self, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        blocks = [field.rows for field in self.unknowns.fields]
        for block in filter(None, map(self._block, blocks, blocks)):
            rows, f, terms = block.rows, block.factors, block.terms
            self._add(diagonal, rows, f @ np.einsum("tii->ti", terms))
            gram = np.einsum("sij,tij->sti", terms, terms).reshape(len(terms) ** 2, -1)
            squares = (f[:, :, None] * f[:, None]).reshape(len(f), len(gram)) @ gram
            self._add(sizes, rows, np.sqrt(np.abs(squares)))

    def add_couplings(
        self, field: Unknown, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        rows = field.rows
        for block in self.blocks:
            back = self._block(block.columns, rows)
            if block.rows != rows or back is None:
                continue
            products = block.terms[:, None] * back.terms.swapaxes(1, 2)
            total = np.empty((len(self.dofs), products.shape[2]))
            for cells, places in zip(self._batches, self._places, strict=True):
                parts = products.reshape(-1, products.shape[3]) @ weights.take(
                    places[block.columns]
                )
                pairs = block.factors[cells].T[:, None] * back.factors[cells].T
                total[cells] = np.einsum(
                    "stik,stk->ki", parts.reshape(*products.shape[:3], -1), pairs
                )
            self._add(sums, rows, total)
            self._add(sizes, rows, np.abs(total))

    @cached_property
    def _whole(self) -> Block:
        size = self.dofs.shape[1]
        factors = np.hstack([block.factors for block in self.blocks])
        terms, start = np.zeros((factors.shape[1], size, size)), 0
        for block in self.blocks:
            terms[start : start + len(block.terms), block.rows, block.columns] = block.terms
            start += len(block.terms)
        return Block(slice(size), slice(size), factors, terms)

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        return self._whole.matrices(cells)

    def scalar_matrices(
        self, field: Unknown, components: Sequence[int], sign: float
    ) -> CellMatrices:
        block, count = self._block(field.rows, field.rows), field.dofs.shape[2]
        assert block is not None
        terms = np.mean([block.terms[:, c::count, c::count] for c in components], axis=0)
        return replace(block, terms=sign * terms).matrices

    def tested(
        self, row: Unknown, column: Unknown, tests: np.ndarray, trials: np.ndarray
    ) -> np.ndarray:
        if (block := self._block(row.rows, column.rows)) is None:
            return np.zeros((len(self.dofs), len(tests), len(trials)))
        return np.tensordot(block.factors, tests @ block.terms @ trials.T, 1)

    def is_vector_laplacian(self, field: Unknown) -> bool:
        block, count = self._block(field.rows, field.rows), field.dofs.shape[2]
        if block is None:
            return False
        scalar = block.terms[:, ::count, ::count]
        one = field.V.ufl_element().basix_element.interpolation_matrix.sum(axis=1)
        rests = np.kron(scalar, np.eye(count)) - block.terms, scalar @ one
        return all(np.abs(rest).max() <= 1e-12 * np.abs(scalar).max() for rest in rests)
