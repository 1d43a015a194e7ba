"""Cell matrices that are combinations of a few fixed ones, and so need not be stored."""

from dataclasses import dataclass

import numpy as np

from dolfinx_cr.common.rows import slices
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.operators.stored import LocalMatrices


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
        return np.tensordot(self.factors[cells], self.terms, 1)


class CombinedMatrices(LocalMatrices):
    """The sum of some blocks, none of which overlap."""

    def __init__(self, dofs: np.ndarray, blocks: list[Block]):
        self.dofs, self.blocks = np.ascontiguousarray(dofs, np.int32), blocks
        self._batches = slices(len(dofs), max(16, 2**15 // dofs.shape[1]))
        self._places = [self.dofs[cells].T.astype(np.intp, order="C") for cells in self._batches]

    def add_block_product(self, block: Block, x: np.ndarray, y: np.ndarray) -> None:
        """y += the product with one block."""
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
            self.add_block_product(block, x, y)
            if sizes is not None:
                self.add_block_product(block.magnitudes(), magnitudes, sizes)

    def _block(self, rows: slice, columns: slice) -> Block | None:
        return next((b for b in self.blocks if (b.rows, b.columns) == (rows, columns)), None)

    def _add(self, total: np.ndarray, rows: slice, values: np.ndarray) -> None:
        total += np.bincount(self.dofs[:, rows].ravel(), values.ravel(), len(total))

    def add_block_sizes(self, blocks: list[slice], diagonal: np.ndarray, sizes: np.ndarray) -> None:
        for block in filter(None, map(self._block, blocks, blocks)):
            rows, f, terms = block.rows, block.factors, block.terms
            self._add(diagonal, rows, f @ np.einsum("tii->ti", terms))
            gram = np.einsum("sij,tij->sti", terms, terms).reshape(len(terms) ** 2, -1)
            squares = (f[:, :, None] * f[:, None]).reshape(len(f), len(gram)) @ gram
            self._add(sizes, rows, np.sqrt(np.abs(squares)))

    def add_couplings(
        self, rows: slice, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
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

    def whole(self) -> CellMatrices:
        size, factors = self.dofs.shape[1], np.hstack([block.factors for block in self.blocks])
        terms, start = np.zeros((factors.shape[1], size, size)), 0
        for block in self.blocks:
            terms[start : (start := start + len(block.terms)), block.rows, block.columns] = (
                block.terms
            )
        flat = terms.reshape(len(terms), -1)
        return lambda cells: (factors[cells] @ flat).reshape(-1, size, size)
