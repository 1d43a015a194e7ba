"""Static condensation: eliminate interior dofs cell by cell, and solve on the skeleton."""

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from dolfinx_cr.common.geometry import num_owned_cells
from dolfinx_cr.common.parallel import errors_on_all_ranks, from_owners, num_local, sum_over_sharers
from dolfinx_cr.common.petsc import ArrayMap
from dolfinx_cr.common.rows import slices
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
        self._places: dict[int, list[list[np.ndarray]]] = {}
        self.matrix = skeleton.create_matrix(upper)
        self._is_definite = definite
        with errors_on_all_ranks(layout.comm):
            self._factors = [self._condense(batch, cell_matrices) for batch in skeleton.batches]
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

    def _condense(self, batch: slice, cell_matrices: CellMatrices) -> list[np.ndarray]:
        """Add a batch to the matrix; return its factors, with the cell as their last axis."""
        layout, cells = self._skeleton.layout, np.arange(batch.start, batch.stop)
        nodes, block, outer = layout.nodes[batch], layout.block, self._outer
        size = nodes.shape[1] * block
        rows = self._skeleton.rows[nodes[:, : layout.num_outer]]
        constrained = layout.fixed[nodes].reshape(len(nodes), size)
        factors = []
        for part in slices(len(cells), max(1, 2**19 // size**2)):
            # Node by node, so that the outer rows come first and in PETSc's blocks.
            matrices = cell_matrices(cells[part]).reshape(
                -1, block, size // block, block, size // block
            )
            matrices = matrices.transpose(0, 2, 1, 4, 3).reshape(-1, size, size)
            _decouple(matrices, constrained[part])
            schur = matrices[:, :outer, :outer]
            if size > outer:
                factors.append(own := self._eliminate(matrices))
                schur = schur - np.ascontiguousarray(own[-1].swapaxes(1, 2)) @ own[1]
            values = schur.reshape(len(schur), -1)
            self.matrix.setValuesBlockedRCV(rows[part], rows[part], values, addv=True)
        return [np.concatenate(f).transpose(1, 2, 0).copy() for f in zip(*factors, strict=True)]

    def _entries(self, batch: slice, count: int) -> list[np.ndarray]:
        """Places in the flat right-hand sides, (dof, column, cell), outer and inner."""
        layout = self._skeleton.layout
        width, nodes = layout.block * count, layout.nodes[batch].T.astype(np.intp, order="C")
        places = nodes[:, None] * width + np.arange(width)[:, None]
        return np.split(places.reshape(-1, count, nodes.shape[1]), [self._outer])

    def solve(self, b: np.ndarray, solve_skeleton: ArrayMap) -> np.ndarray:
        """Solve for (owned dof, column). The next call overwrites the result."""
        layout, batches, count = self._skeleton.layout, self._skeleton.batches, b.shape[1]
        if count not in self._vectors:
            self._vectors[count] = la.vector(layout.index_map, layout.block * count, np.float64)
            self._places[count] = [self._entries(b, count) for b in batches if self._factors[0]]
        vector = self._vectors[count]
        x, rows = vector.array, vector.array.reshape(-1, count)
        rows[: len(b)] = b
        rows[len(b) :] = 0
        rows[self._fixed] = 0
        eliminated = []
        parts = list(zip(self._places[count], self._factors, strict=False))
        for (outer, inner), factors in parts:
            eliminated.append(np.einsum("ijk,jck->ick", factors[0], x.take(inner)))
            passed = np.einsum("ibk,ick->bck", factors[-1], -eliminated[-1])
            np.add.at(x, outer.ravel(), passed.ravel())
        vector.scatter_reverse(la.InsertMode.add)
        rows[self._dofs] = solve_skeleton(rows.take(self._dofs, axis=0))
        vector.scatter_forward()
        for ((outer, inner), (inverse, coupling, *_)), y in zip(parts, eliminated, strict=True):
            y -= np.einsum("ibk,bck->ick", coupling, x.take(outer))
            x[inner] = np.einsum("ijk,ick->jck", inverse, y) if self._is_definite else y
        return rows[: len(b)]
