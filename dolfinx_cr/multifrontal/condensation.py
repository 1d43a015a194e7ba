"""Static condensation: eliminate interior dofs cell by cell, and solve on the skeleton."""

import ctypes

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from dolfinx_cr.common import native
from dolfinx_cr.common.geometry import num_owned_cells
from dolfinx_cr.common.parallel import errors_on_all_ranks, from_owners, num_local, sum_over_sharers
from dolfinx_cr.common.petsc import ArrayMap
from dolfinx_cr.common.rows import put_rows, slices
from dolfinx_cr.multifrontal.fronts import CellMatrices, PivotError
from dolfinx_cr.multifrontal.layout import Layout


class Skeleton:
    """Numbering of the nodes on cell boundaries.

    Attributes:
        nodes: The owned ones, in the order of the matrix rows.
        rows: Global row of every local node of the skeleton.
        batches: Slices of the owned cells, short enough for their vectors to stay in the cache.
    """

    def __init__(self, layout: Layout):
        self.layout, self._index_map = layout, layout.index_map
        on_skeleton = np.zeros(num_local(self._index_map), dtype=bool)
        on_skeleton[layout.nodes[:, : layout.num_outer]] = True
        self.nodes = np.flatnonzero(on_skeleton[: self._index_map.size_local])
        self._start = layout.comm.exscan(len(self.nodes)) or 0
        rows = np.zeros(self._index_map.size_local, dtype=PETSc.IntType)
        rows[self.nodes] = self._start + np.arange(len(self.nodes))
        self.rows = from_owners(self._index_map, rows)
        self.batches = slices(num_owned_cells(layout.mesh), max(16, 2**14 // layout.nodes.shape[1]))

    def create_matrix(self, symmetric: bool) -> PETSc.Mat:
        """An empty matrix; if ``symmetric``, one that stores only its upper triangle."""
        comm, block, count = self.layout.comm, self.layout.block, self.layout.num_outer
        entries, shared = np.zeros((2, len(self.rows)))
        for batch in self.batches:
            nodes = self.layout.nodes[batch, :count]
            rows = self.rows[nodes]
            if symmetric:
                ordered = np.take_along_axis(nodes, np.argsort(rows, axis=1), axis=1)
                np.add.at(entries, ordered.ravel(), np.tile(np.arange(count, 0.0, -1), len(rows)))
            else:
                np.add.at(entries, nodes.ravel(), float(count))
            elsewhere = (rows < self._start) | (rows >= self._start + len(self.nodes))
            np.add.at(shared, nodes[elsewhere.any(axis=1)].ravel(), float(count))
        # Upper bounds: an entry is counted once for each cell that contributes to it.
        bounds = sum_over_sharers(self._index_map, np.column_stack([entries, shared]))[self.nodes]
        total = comm.allreduce(len(self.nodes))
        bounds = np.minimum(bounds, [len(self.nodes), total - len(self.nodes)]).astype(
            PETSc.IntType
        )
        if not symmetric:
            bounds = np.repeat(bounds * block, block, axis=0)
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes(((len(self.nodes) * block, total * block),) * 2, bsize=block)
        matrix.setType("sbaij" if symmetric else "aij")
        matrix.setPreallocationNNZ((bounds[:, 0].copy(), bounds[:, 1].copy()) if len(bounds) else 0)
        # Preallocation sets this only on ranks with rows, and assembly hangs if ranks differ.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        if symmetric:
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        else:
            matrix.setOption(PETSc.Mat.Option.USE_INODES, False)  # Their SOR is far slower.
        return matrix


def _decouple(matrices: np.ndarray, fixed: np.ndarray) -> None:
    """Clear the rows and columns marked (cell, row) but for their diagonal entries."""
    cells, rows = np.nonzero(fixed)
    diagonal = matrices[cells, rows, rows]
    matrices[cells, rows, :] = 0
    matrices[cells, :, rows] = 0
    matrices[cells, rows, rows] = diagonal


def _inverse_cholesky(matrices: np.ndarray) -> np.ndarray:
    """L⁻¹ for matrices L Lᵀ. Unlike the full inverse, it loses only half the digits."""
    factors = np.linalg.cholesky(matrices)
    inverse = np.zeros_like(factors)
    for row in range(matrices.shape[1]):
        inverse[:, row, :row] = -(factors[:, row, None, :row] @ inverse[:, :row, :row])[:, 0]
        inverse[:, row, row] = 1
        inverse[:, row, : row + 1] /= factors[:, row, row, None]
    return inverse


class _Cells(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("cells", "outer", "inner", "is_definite")),
        *((name, ctypes.c_void_p) for name in ("dofs", "factors")),
    ]


class Condensation:
    """An operator, reduced to the skeleton.

    Args:
        skeleton: The numbering.
        cell_matrices: The operator.
        upper: Whether to store only the upper triangle.
        definite: Whether it is symmetric and positive definite.

    Attributes:
        matrix: The Schur complement, in which the fixed dofs are decoupled.
    """

    def __init__(
        self, skeleton: Skeleton, cell_matrices: CellMatrices, *, upper: bool, definite: bool = True
    ):
        layout, self._skeleton = skeleton.layout, skeleton
        self._outer = layout.num_outer * layout.block
        self._dofs = (skeleton.nodes[:, None] * layout.block + np.arange(layout.block)).ravel()
        self._fixed = np.flatnonzero(layout.fixed)
        self._vectors: dict[int, la.Vector] = {}
        count, block = num_owned_cells(layout.mesh), np.arange(layout.block, dtype=np.int32)
        size = layout.nodes.shape[1] * layout.block
        self._cells = (layout.nodes[:count, :, None] * layout.block + block).reshape(count, size)
        self._cells = np.ascontiguousarray(self._cells, np.int32)
        native.require_indices(self._cells, 0, layout.num_local, "dofs")
        self._inner = inner = size - self._outer
        self._factors = np.empty((count, inner * (inner + (2 - definite) * self._outer)))
        self._is_compiled = not native.failure(layout.comm)
        self.matrix = skeleton.create_matrix(upper)
        self._is_definite = definite
        with errors_on_all_ranks(layout.comm):
            for batch in skeleton.batches:
                self._condense(batch, cell_matrices)
        self.matrix.assemble()
        self.matrix.setOption(PETSc.Mat.Option.SPD, definite)

    def _eliminate(self, matrices: np.ndarray) -> list[np.ndarray]:
        """L⁻¹, L⁻¹ K_ib and, without symmetry, the transpose of K_bi, where K_ii = L U.

        U is Lᵀ, or else the identity.
        """
        outer = self._outer
        inner, right = matrices[:, outer:, outer:], matrices[:, outer:, :outer]
        try:
            inverse = _inverse_cholesky(inner) if self._is_definite else np.linalg.inv(inner)
        except np.linalg.LinAlgError:
            raise PivotError from None
        if self._is_definite:
            return [inverse, inverse @ right]
        return [inverse, inverse @ right, matrices[:, :outer, outer:].swapaxes(1, 2)]

    def _condense(self, batch: slice, cell_matrices: CellMatrices) -> None:
        """Add a batch to the matrix, and keep its factors."""
        layout, cells = self._skeleton.layout, np.arange(batch.start, batch.stop)
        nodes, block, outer = layout.nodes[batch], layout.block, self._outer
        size = nodes.shape[1] * block
        rows = self._skeleton.rows[nodes[:, : layout.num_outer]]
        constrained = layout.fixed[nodes].reshape(len(nodes), size)
        for part in slices(len(cells), max(1, 2**19 // size**2)):
            # Node by node, so that the outer rows come first and in PETSc's blocks.
            matrices = cell_matrices(cells[part]).reshape(
                -1, block, size // block, block, size // block
            )
            matrices = matrices.transpose(0, 2, 1, 4, 3).reshape(-1, size, size)
            _decouple(matrices, constrained[part])
            schur = matrices[:, :outer, :outer]
            if size > outer:
                own = self._eliminate(matrices)
                self._factors[batch][part] = np.hstack([f.reshape(len(f), -1) for f in own])
                schur = schur - np.ascontiguousarray(own[-1].swapaxes(1, 2)) @ own[1]
            values = schur.reshape(len(schur), -1)
            self.matrix.setValuesBlockedRCV(rows[part], rows[part], values, addv=True)

    def _pass(self, rows: np.ndarray, *, is_back: bool) -> None:
        """Eliminate the inner dofs of (dof, column) in place, or find them from the outer ones."""
        outer, inner, count = self._outer, self._inner, len(self._cells)
        if not (inner and count):
            return
        if self._is_compiled:
            arrays = self._cells.ctypes.data, self._factors.ctypes.data
            cells = ctypes.byref(_Cells(count, outer, inner, self._is_definite, *arrays))
            vectors = (native.address(v, np.float64, 0) for v in (rows, np.empty(6 * inner)))
            native.call("condense_vector", cells, int(is_back), rows.shape[1], *vectors)
            return
        ends = inner * (inner + outer * np.arange(2 - self._is_definite))
        inverse, *couplings = (
            f.reshape(count, inner, -1) for f in np.split(self._factors, ends, 1)
        )
        on_skeleton, inside = np.split(self._cells, [outer], axis=1)
        if is_back:
            y = rows[inside] - couplings[0] @ rows[on_skeleton]
            rows[inside] = inverse.swapaxes(1, 2) @ y if self._is_definite else y
        else:
            rows[inside] = y = inverse @ rows[inside]
            np.subtract.at(rows, on_skeleton, couplings[-1].swapaxes(1, 2) @ y)

    def solve(self, b: np.ndarray, solve_skeleton: ArrayMap) -> np.ndarray:
        """Solve for (owned dof, column). The next call overwrites the result."""
        layout, count = self._skeleton.layout, b.shape[1]
        if count not in self._vectors:
            width = layout.block * count
            self._vectors[count] = la.vector(layout.index_map, width, dtype=np.float64)
        vector = self._vectors[count]
        rows = vector.array.reshape(-1, count)
        rows[: len(b)] = b
        rows[len(b) :] = 0
        rows[self._fixed] = 0
        self._pass(rows, is_back=False)
        vector.scatter_reverse(la.InsertMode.add)
        put_rows(rows, self._dofs, solve_skeleton(rows.take(self._dofs, axis=0)))
        vector.scatter_forward()
        self._pass(rows, is_back=True)
        return rows[: len(b)]
