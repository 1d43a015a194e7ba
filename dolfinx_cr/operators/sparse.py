"""A bilinear form as a sparse matrix, for what cell matrices cannot hold."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse import bsr_array, csr_array

from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.operators.compiler import Blocks, Compiler, each_form
from dolfinx_cr.operators.coupling import Coupling
from dolfinx_cr.operators.operator import Operator, Pair


class _LocalBlock:
    """One rank's contributions to a block. DOLFINx's own matrices take square nodes only."""

    def __init__(self, form: fem.Form, rows: np.ndarray, columns: np.ndarray):
        self._form = form
        stock = fem.create_matrix(form)
        height, width = stock.block_size
        ones = np.ones((len(stock.indices), height, width), dtype=bool)
        # Further columns are only for other ranks' contributions.
        shape = len(rows), max(len(columns), width * (stock.indices.max(initial=0) + 1))
        pattern = bsr_array((ones, stock.indices, stock.indptr), shape=shape).tocsr()
        pattern = pattern[:, : len(columns)]
        pattern.sort_indices()
        csr = [np.asarray(part, PETSc.IntType) for part in (pattern.indptr, pattern.indices)]
        self._matrix = PETSc.Mat().createAIJ(
            pattern.shape, bsize=(height, width), csr=csr, comm=MPI.COMM_SELF
        )
        self._matrix.setLGMap(
            *(
                PETSc.LGMap().create(
                    np.arange(size // block, dtype=PETSc.IntType), block, comm=MPI.COMM_SELF
                )
                for size, block in zip(pattern.shape, (height, width), strict=True)
            )
        )
        self.rows = np.repeat(rows, np.diff(pattern.indptr))
        self.columns = columns[pattern.indices]

    def values(self) -> np.ndarray:
        self._matrix.zeroEntries()
        assemble_matrix(self._matrix, self._form)
        self._matrix.assemble()
        return self._matrix.getValuesCSR()[2]


class SparseOperator(Operator):
    """DOLFINx assembles each rank's contributions, which are not exchanged.

    Attributes:
        local: Those contributions on the owned and ghost dofs. Its pattern never changes.
    """

    def __init__(self, blocks: Blocks, unknowns: Unknowns, compiler: Compiler):
        self.unknowns = unknowns
        self._blocks = [
            _LocalBlock(compiler(form), unknowns.places[i], unknowns.places[j])
            for i, j, form in each_form(blocks)
        ]
        self._gather([(b.rows, b.columns, np.zeros(len(b.rows))) for b in self._blocks])

    def _gather(self, entries: list[tuple[np.ndarray, ...]]) -> None:
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        self.local = csr_array((values, (rows, columns)), shape=(self.unknowns.num_local,) * 2)
        self._magnitudes = self._like_local(np.abs(self.local.data))

    def assemble(self, coupling: Coupling | None = None) -> None:
        entries: list[tuple[np.ndarray, ...]] = [
            (block.rows, block.columns, block.values()) for block in self._blocks
        ]
        if coupling is not None:
            term = coupling.sparse(self.unknowns)
            entries.append((*term.coords, term.data))
        self._gather(entries)

    def _like_local(self, values: np.ndarray) -> csr_array:
        return csr_array((values, self.local.indices, self.local.indptr), shape=self.local.shape)

    def _product(self, x: np.ndarray, transposed: bool, with_sizes: bool) -> Pair:
        if transposed:
            return x @ self.local, np.abs(x) @ self._magnitudes
        return self.local @ x, self._magnitudes @ np.abs(x) if with_sizes else x

    def _block_sizes(self) -> Pair:
        field_of, local = self.unknowns.field_of, self.local
        is_own = np.repeat(field_of, np.diff(local.indptr)) == field_of[local.indices]
        return local.diagonal(), np.sqrt(self._like_local(is_own * local.data**2).sum(axis=1))

    def _couplings(self, field: Unknown, weights: np.ndarray) -> Pair:
        products = self.local.multiply(self.local.T)
        own = self.unknowns.field_of == self.unknowns.fields.index(field)
        return own * (products @ weights), own * (abs(products) @ np.abs(weights))
