"""A compiled form, assembled by DOLFINx without an exchange between ranks."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse import bsr_array


class LocalBlock:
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
        """The present entries at ``rows`` and ``columns``."""
        self._matrix.zeroEntries()
        assemble_matrix(self._matrix, self._form)
        self._matrix.assemble()
        return self._matrix.getValuesCSR()[2]
