"""The factorisations that precondition a user's form, both on the scaled operator."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import (
    MUMPS_CHOLESKY,
    LinearSolver,
    free_dropped_objects,
    spare_workspace,
)
from dolfinx_cr.multifrontal.fronts import PivotError
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.solver import TreeSolver
from dolfinx_cr.operators.operator import KernelOperator
from dolfinx_cr.operators.sparse import SparseOperator
from dolfinx_cr.solvers.matrices import AssembledMatrix
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.scaling import Scaling


class Factor(ABC):
    """An approximate inverse on the free dofs. ``springs`` marks dofs that get a unit diagonal."""

    name: str
    method: str
    #: What a factor that iterates by itself is to gain in the next solve.
    reduction: float
    _scaling: Scaling

    @abstractmethod
    def factorise(
        self, scaling: Scaling, springs: np.ndarray, is_symmetric: bool, report: Report
    ) -> None:
        """Factorise the operator's present values."""

    @abstractmethod
    def _solve_scaled(self, b: np.ndarray) -> np.ndarray: ...

    def solve(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        """The correction for a residual that is zero at the fixed dofs."""
        self.reduction = reduction
        return self._scaling.columns * self._solve_scaled(self._scaling.rows * residual)


class TreeFactor(Factor):
    """The cell matrices on a tree: Cholesky's method with signs where it holds, and else LU."""

    name = TreeSolver.name

    def __init__(self, operator: KernelOperator, fixed: np.ndarray, prefix: str):
        self._operator, self._prefix, unknowns = operator, prefix, operator.unknowns
        dofs = operator.dofs
        counts = np.bincount(dofs.ravel(), minlength=unknowns.num_local).astype(np.float64)
        self._cells_at = np.maximum(unknowns.collect(counts), 1)
        inner = sum(f.V.ufl_element().num_entity_dofs[-1][0] for f in unknowns.fields)
        self._layout = Layout(
            unknowns.mesh, unknowns.index_map, dofs, fixed[:, None], dofs.shape[1] - inner
        )
        self._solver: TreeSolver | None = None
        self._negative: np.ndarray | None = None
        self._has_signs = True

    def factorise(
        self, scaling: Scaling, springs: np.ndarray, is_symmetric: bool, report: Report
    ) -> None:
        self._scaling, spread = scaling, self._operator.unknowns.spread
        diagonal = (scaling.shift + springs * (1 - 2 * scaling.negative)) / self._cells_at
        weights = [spread(w) for w in (scaling.rows, scaling.columns, diagonal)]
        negative = spread(scaling.negative) > 0 if is_symmetric and self._has_signs else None
        is_same = self._solver is not None and np.array_equal(
            np.asarray(negative), np.asarray(self._negative)
        )
        if any_rank(self._layout.comm, not is_same):
            self._solver, self._negative = None, negative
            with report.phase("analysis"):
                self._solver = TreeSolver(
                    self._layout,
                    self._prefix + "interface_",
                    symmetric=negative is not None,
                    negative=negative,
                )
        assert self._solver is not None
        self.method = "LU" if negative is None else "Cholesky"
        try:
            with report.phase("factorisation"):
                self._solver.factorise(self._operator.matrices.whole(), weights)
            return
        except PivotError:
            if negative is None:
                raise
        self._has_signs = False
        self.factorise(scaling, springs, is_symmetric, report)

    def _solve_scaled(self, b: np.ndarray) -> np.ndarray:
        assert self._solver is not None
        return self._solver.solve(b[:, None])[:, 0]


class MumpsFactor(Factor):
    """LU of the assembled matrix, with a search for pivots."""

    name, method = "MUMPS", "LU"

    def __init__(self, operator: SparseOperator, fixed: np.ndarray, prefix: str):
        self._operator, self._fixed, self._prefix = operator, fixed, prefix
        self._matrix = AssembledMatrix(operator.unknowns, operator.local.tocoo())
        self._solver: LinearSolver | None = None

    def factorise(
        self, scaling: Scaling, springs: np.ndarray, is_symmetric: bool, report: Report
    ) -> None:
        self._scaling, self._solver, unknowns = scaling, None, self._operator.unknowns
        free_dropped_objects(unknowns.comm)
        rows, columns = (unknowns.spread(w) * ~self._fixed for w in (scaling.rows, scaling.columns))
        diagonal = springs * (1 - 2.0 * scaling.negative) + self._fixed[: unknowns.num_owned]
        with report.phase("factorisation"):
            self._matrix.fill(self._operator.local.data, rows, columns, diagonal)
            options = {"pc_type": "lu", "mat_mumps_icntl_14": spare_workspace(self._matrix.matrix)}
            self._solver = LinearSolver(
                self._matrix.matrix, self._prefix + "assembled_", MUMPS_CHOLESKY | options
            )

    def _solve_scaled(self, b: np.ndarray) -> np.ndarray:
        assert self._solver is not None
        return self._solver.solve(b)
