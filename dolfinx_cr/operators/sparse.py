"""A term as a sparse matrix, for what cell matrices cannot hold."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.operators.term import LeadingTerm

#: Rows, columns and values.
type Entries = tuple[np.ndarray, ...]


def entries_of(dofs: np.ndarray, matrices: np.ndarray) -> Entries:
    """Those of square matrices, each with its row of dofs."""
    return tuple(a.ravel() for a in np.broadcast_arrays(dofs[..., None], dofs[:, None], matrices))


class SparseTerm(LeadingTerm):
    """The sum of some entries.

    Attributes:
        local: This rank's matrix on the owned and ghost dofs.
    """

    def __init__(self, unknowns: Unknowns, entries: Iterable[Entries]):
        self._unknowns = unknowns
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        self.local = csr_array((values, (rows, columns)), shape=(unknowns.num_local,) * 2)

    def _like_local(self, values: np.ndarray) -> csr_array:
        return csr_array((values, self.local.indices, self.local.indptr), shape=self.local.shape)

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        matrix = self.local.T if transposed else self.local
        y += matrix @ x
        if sizes is not None:
            sizes += abs(matrix) @ np.abs(x)

    def add_block_sizes(self, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        field_of, local = self._unknowns.field_of, self.local
        is_own = np.repeat(field_of, np.diff(local.indptr)) == field_of[local.indices]
        diagonal += local.diagonal()
        sizes += np.sqrt(self._like_local(is_own * local.data**2).sum(axis=1))

    def add_couplings(
        self, field: Unknown, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        products = self.local.multiply(self.local.T)
        own = self._unknowns.field_of == self._unknowns.fields.index(field)
        sums += own * (products @ weights)
        sizes += own * (abs(products) @ np.abs(weights))
