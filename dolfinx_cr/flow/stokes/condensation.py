"""Static condensation: eliminate interior dofs cell by cell, and solve on the skeleton."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.dofs import Coefficients
from dolfinx_cr.common.parallel import errors_on_all_ranks, from_owners, num_local, sum_over_sharers
from dolfinx_cr.flow.stokes.batch import Batch
from dolfinx_cr.flow.stokes.system import StokesSystem

type CellMatrices = Callable[[Batch, slice], np.ndarray]


class Skeleton:
    """Numbering of the nodes on cell boundaries.

    Attributes:
        nodes: The owned ones, in the order of the matrix rows.
        rows: Global row of every local node of the skeleton.
        per_cell: How many of a cell's nodes belong to it; all of them ``with_interior``.
    """

    def __init__(self, system: StokesSystem, *, with_interior: bool = False):
        self.system, self._index_map = system, system.V.dofmap.index_map
        reference, nodes = system.reference, system.V.dofmap.list
        self.per_cell = reference.num_dofs if with_interior else reference.num_boundary
        on_skeleton = np.zeros(num_local(self._index_map), dtype=bool)
        on_skeleton[nodes[:, : self.per_cell]] = True
        self.nodes = np.flatnonzero(on_skeleton[: self._index_map.size_local])
        self._start = system.comm.exscan(len(self.nodes)) or 0
        rows = np.zeros(self._index_map.size_local, dtype=PETSc.IntType)
        rows[self.nodes] = self._start + np.arange(len(self.nodes))
        self.rows = from_owners(self._index_map, rows)

    def create_matrix(self, block: int, symmetric: bool) -> PETSc.Mat:
        """An empty matrix; if ``symmetric``, one that stores only its upper triangle."""
        system = self.system
        count = self.per_cell
        entries, shared = np.zeros((2, len(self.rows)))
        for batch in system.batches:
            nodes = system.V.dofmap.list[batch.cells, :count]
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
        total = system.comm.allreduce(len(self.nodes))
        bounds = np.minimum(bounds, [len(self.nodes), total - len(self.nodes)]).astype(
            PETSc.IntType
        )
        if not symmetric:
            bounds = np.repeat(bounds * block, block, axis=0)
        matrix = PETSc.Mat().create(system.comm)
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
    """A positive definite operator, reduced to the skeleton.

    Args:
        skeleton: The numbering.
        cell_matrices: The operator on part of a batch.
        fixed: The constrained dofs, indexed (node, component of a block).
        components: The components to solve for. Matrices with blocks of one component treat
            them as separate right-hand sides.
        symmetric: Whether to store only the upper triangle.

    Attributes:
        matrix: The Schur complement.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        cell_matrices: CellMatrices,
        fixed: np.ndarray,
        components: list[int],
        symmetric: bool,
    ):
        system = self._system = skeleton.system
        self._block = fixed.shape[1]
        self._all_components = len(components) == system.reference.dim
        self._components = slice(None) if self._all_components else components
        self._work = Coefficients(system.V)
        dofs = skeleton.nodes[:, None] * system.reference.dim + np.array(components)
        self._skeleton_dofs = dofs.reshape(len(dofs) * self._block, len(components) // self._block)
        self._free = ~fixed[skeleton.nodes].reshape(-1, 1)
        self.matrix = skeleton.create_matrix(self._block, symmetric)
        with errors_on_all_ranks(system.comm):
            self._factors = [
                self._condense(batch, cell_matrices, fixed, skeleton) for batch in system.batches
            ]
        self.matrix.assemble()
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def _condense(
        self, batch: Batch, cell_matrices: CellMatrices, fixed: np.ndarray, skeleton: Skeleton
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add a batch to the matrix; return L⁻¹ and L⁻¹ K_ib, where K_ii = L Lᵀ."""
        reference = batch.reference
        outer, size = skeleton.per_cell * self._block, reference.num_dofs * self._block
        nodes = self._system.V.dofmap.list[batch.cells]
        rows = skeleton.rows[nodes[:, : skeleton.per_cell]]
        constrained = fixed[nodes].reshape(len(nodes), size)
        inverse = np.empty((len(nodes), size - outer, size - outer))
        coupling = np.empty((len(nodes), size - outer, outer))
        for part in batch.parts(size):
            matrices = cell_matrices(batch, part)
            _decouple(matrices, constrained[part])
            schur = matrices[:, :outer, :outer]
            if size > outer:
                inverse[part] = _inverse_cholesky(matrices[:, outer:, outer:])
                np.matmul(inverse[part], matrices[:, outer:, :outer], out=coupling[part])
                schur = schur - np.ascontiguousarray(coupling[part].swapaxes(1, 2)) @ coupling[part]
            values = schur.reshape(len(schur), -1)
            self.matrix.setValuesBlockedRCV(rows[part], rows[part], values, addv=True)
        return inverse.transpose(1, 2, 0).copy(), coupling.transpose(1, 2, 0).copy()

    def _split_dofs(self, batch: Batch) -> list[np.ndarray]:
        dofs = batch.dofs[:, self._components]
        dofs = dofs.reshape(len(dofs) * self._block, -1, len(batch.cells))
        return np.split(dofs, [batch.reference.num_boundary * self._block])

    def solve(
        self, residual: np.ndarray, solve_skeleton: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Apply the inverse to owned coefficients. The next call overwrites the result."""
        work, batches = self._work, self._system.batches
        work.owned[:] = residual
        work.array[len(residual) :] = 0
        eliminated = []
        for batch, (inverse, coupling) in zip(batches, self._factors, strict=True):
            if len(inverse):
                outer, inner = self._split_dofs(batch)
                eliminated.append(np.einsum("ijk,jck->ick", inverse, residual.take(inner)))
                work.add(outer, np.einsum("ibk,ick->bck", coupling, -eliminated[-1]))
        solution = solve_skeleton(work.collect().take(self._skeleton_dofs) * self._free)
        if not self._all_components:
            work.array[:] = 0
        work.owned[self._skeleton_dofs] = solution
        u = work.spread()
        for batch, (inverse, coupling), y in zip(batches, self._factors, eliminated, strict=False):
            outer, inner = self._split_dofs(batch)
            y -= np.einsum("ibk,bck->ick", coupling, u.take(outer))
            u[inner] = np.einsum("ijk,ick->jck", inverse, y)
        return work.owned
