"""The energy of a reconstruction on each cell, as a function of its values on the cell's boundary.

Cell matrices would need many times the memory of the solve. So the energy is evaluated from the
reference cell's tables, in batches, and only the inverse of the bubbles' matrix is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_cr.common.rows import slices

#: A tensor on some cells, indexed (cell, polynomial, entry).
type Tensor = Callable[[slice], np.ndarray]

#: The entries of the arrays of one batch, and the most of the products of reference tables.
BATCH, MOST_PRODUCTS = 2**16, 2**23


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix with its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def _transposes(matrices: np.ndarray) -> np.ndarray:
    """A copy, with which NumPy multiplies small matrices many times faster than with a view."""
    return np.ascontiguousarray(matrices.swapaxes(1, 2))


class Gram:
    """The inner products of two sets of fields, each indexed (block, field, polynomial, entry)."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray):
        self._shape = len(rows), rows.shape[1], columns.shape[1]
        # A metric is symmetric, so each pair of entries counts once.
        self._pairs = np.triu_indices(rows.shape[3])
        self._tables, self._products = (rows, columns), None
        if len(self._pairs[0]) * np.prod(self._shape) <= MOST_PRODUCTS:
            self._products = np.empty((len(self._pairs[0]), *self._shape))
            for own, a, b in zip(self._products, *self._pairs, strict=True):
                own[:] = rows[..., a] @ columns[..., b].swapaxes(1, 2)
                if a < b:
                    own += rows[..., b] @ columns[..., a].swapaxes(1, 2)

    @property
    def batch(self) -> int:
        """The cells to take at once: enough to repay a pass over the products."""
        least = 1 if self._products is None else len(self._products) // 2
        return max(least, 2 * BATCH // max(1, int(np.prod(self._shape))))

    def __call__(self, metrics: np.ndarray) -> np.ndarray:
        """Indexed (cell, block, row, column)."""
        if self._products is not None:
            return np.tensordot(metrics[:, *self._pairs], self._products, 1)
        rows, columns = self._tables
        images = (rows @ metrics[:, None, None]).reshape(len(metrics), *self._shape[:2], -1)
        return images @ columns.reshape(*columns.shape[:2], -1).swapaxes(1, 2)


@dataclass(frozen=True)
class Fields:
    """Fields on the reference cell: first those of its boundary, by component, and then bubbles.

    Attributes:
        table: The coefficients of the tensor that is measured: (field, polynomial, entry).
        shape: The numbers of the components and of the nodes on the boundary.
        width: So many consecutive nodes form a group, which cells share as a whole.
    """

    table: np.ndarray
    shape: tuple[int, int]
    width: int

    @property
    def num_outer(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def groups(self) -> np.ndarray:
        """The fields of each, by component and then by node."""
        numbers = np.arange(self.num_outer).reshape(self.shape[0], -1, self.width)
        return numbers.swapaxes(0, 1).reshape(-1, self.shape[0] * self.width)

    @cached_property
    def inner(self) -> Gram:
        return Gram(*(self.table[None, self.num_outer :],) * 2)

    @cached_property
    def outer(self) -> Gram:
        return Gram(*(self.table[None, : self.num_outer],) * 2)

    @cached_property
    def diagonal(self) -> Gram:
        return Gram(*(self.table[self.groups],) * 2)

    @cached_property
    def coupling(self) -> Gram:
        return Gram(self.table[None, self.num_outer :], self.table[None, self.groups.ravel()])


class Energy:
    """That of values (cell, component and node), at the bubbles that make it least.

    Args:
        fields: What the reconstruction is made of.
        maps: From the entries of a reference tensor to those whose squares are the energy.
        pull_backs: From the components of a value to the reference's, if these differ.
    """

    def __init__(self, fields: Fields, maps: np.ndarray, pull_backs: np.ndarray | None = None):
        self.fields, self._maps, self._pull_backs = fields, maps, pull_backs
        table = fields.table.reshape(len(fields.table), -1)
        self._outer, self._inner = np.split(table, [fields.num_outer])
        self._batches = slices(len(maps), max(16, BATCH // table.shape[1]))
        self.num_bubbles = len(self._inner)
        self._inverses = np.empty((len(maps), self.num_bubbles, self.num_bubbles))
        for part in slices(len(maps), fields.inner.batch):
            self._inverses[part] = np.linalg.inv(fields.inner(self._metrics(part))[:, 0])

    def _metrics(self, cells: slice | np.ndarray) -> np.ndarray:
        return self._maps[cells] @ _transposes(self._maps[cells])

    def pulled(
        self, x: np.ndarray, cells: slice | np.ndarray, *, transposed: bool = False
    ) -> np.ndarray:
        """The coefficients of the reference's fields, where the components come first."""
        if self._pull_backs is None:
            return x
        maps = _transposes(self._pull_backs[cells]) if transposed else self._pull_backs[cells]
        return (maps @ x.reshape(*maps.shape[:2], -1)).reshape(x.shape)

    def _pushed(self, matrices: np.ndarray, cells: slice | np.ndarray) -> np.ndarray:
        """Matrices (cell, row, block, column) of the reference's fields, as those of the values."""
        for _ in range(2 * (self._pull_backs is not None)):
            matrices = self.pulled(matrices, cells, transposed=True).swapaxes(1, 3)
        return matrices

    def blocks(self, cells: slice) -> np.ndarray:
        """The matrices' diagonal blocks, indexed (cell, group, row, column)."""
        metrics, (count, size) = self._metrics(cells), self.fields.groups.shape
        blocks = self.fields.diagonal(metrics)
        if self.num_bubbles:
            coupling = self.fields.coupling(metrics)[:, 0]
            left, right = (
                own.reshape(len(own), -1, count, size).swapaxes(1, 2)
                for own in (coupling, self._inverses[cells] @ coupling)
            )
            blocks -= left.swapaxes(2, 3) @ right
        return self._pushed(blocks.swapaxes(1, 2), cells).swapaxes(1, 2)

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """The whole of them."""
        metrics = self._metrics(cells)
        coupling = self.fields.coupling(metrics)[:, 0][..., np.argsort(self.fields.groups.ravel())]
        whole = self.fields.outer(metrics)[:, 0]
        whole -= coupling.swapaxes(1, 2) @ (self._inverses[cells] @ coupling)
        return self._pushed(whole[:, :, None], cells)[:, :, 0]

    def _tensors(self, coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
        return (coefficients @ table).reshape(len(coefficients), *self.fields.table.shape[1:])

    def _slopes(self, weighted: np.ndarray, table: np.ndarray) -> np.ndarray:
        return weighted.reshape(len(weighted), -1) @ table.T

    def _relaxing(self, weighted: np.ndarray, cells: slice) -> np.ndarray:
        return -times(self._inverses[cells], self._slopes(weighted, self._inner))

    def multiply(self, x: np.ndarray, product: np.ndarray) -> None:
        """With the cells' matrices."""
        for part in self._batches:
            metrics = self._metrics(part)
            tensors = self._tensors(self.pulled(x[part], part), self._outer)
            if self.num_bubbles:
                tensors += self._tensors(self._relaxing(tensors @ metrics, part), self._inner)
            slopes = self._slopes(tensors @ metrics, self._outer)
            product[part] = self.pulled(slopes, part, transposed=True)

    def relax(
        self, x: np.ndarray, bubbles: np.ndarray, offset: Tensor, residual: np.ndarray
    ) -> np.ndarray:
        """Improve the ``bubbles`` beside a fixed tensor, and set the ``residual`` of the values.

        Returns:
            The energy of each cell. It is a sum of squares, as a metric would lose half the digits.
        """
        energies = np.empty(len(x))
        for part in self._batches:
            maps, back = self._maps[part], _transposes(self._maps[part])
            tensors = offset(part) + self._tensors(self.pulled(x[part], part), self._outer)
            if self.num_bubbles:
                tensors += self._tensors(bubbles[part], self._inner)
                change = self._relaxing(tensors @ maps @ back, part)
                bubbles[part] += change
                tensors += self._tensors(change, self._inner)
            images = tensors @ maps
            energies[part] = np.einsum("kqa,kqa->k", images, images)
            slopes = self._slopes(images @ back, self._outer)
            residual[part] = -self.pulled(slopes, part, transposed=True)
        return energies
