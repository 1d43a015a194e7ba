"""PETSc's Krylov methods on functions of arrays."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.options import prefixed_options
from dolfinx_cr.common.parallel import lasting_comm
from dolfinx_cr.common.petsc import ArrayMap, ConvergenceError, Shell, reason_name
from dolfinx_cr.solvers.report import Report

#: One run cannot gain more; the outer iteration restarts from the true residual.
LEAST_REDUCTION = 1e-13


class Krylov:
    """A Krylov method that computes corrections for an outer iteration.

    Attributes:
        ksp: PETSc's solver.
        matrix: The operator that was last given to ``use``.
    """

    def __init__(self, ksp: PETSc.KSP):
        self.ksp = ksp
        self._vectors: tuple[PETSc.Vec, PETSc.Vec] | None = None
        # The monitor must not refer to self: PETSc would hide that cycle from the collector.
        self._watchers = watchers = list[Callable[[PETSc.KSP, int, float], None]]()
        ksp.setMonitor(lambda *state: [watch(*state) for watch in watchers])

    @classmethod
    def create(
        cls,
        comm: MPI.Comm,
        size: int,
        operator: ArrayMap,
        preconditioner: ArrayMap | None,
        prefix: str,
        defaults: Mapping[str, Any],
    ) -> Self:
        """A method of its own, with options that override ``defaults``."""
        krylov = cls(PETSc.KSP().create(lasting_comm(comm)))
        krylov.ksp.setOptionsPrefix(prefix)
        krylov.use(size, operator, preconditioner)
        with prefixed_options(prefix, defaults, keep=True):
            krylov.ksp.setFromOptions()
        return krylov

    def use(self, size: int, operator: ArrayMap, preconditioner: ArrayMap | None) -> None:
        """Work on functions of ``size`` owned entries."""
        self._operator = Shell(operator)
        self.matrix = self._operator.as_matrix(self.ksp.comm.tompi4py(), size)
        self.ksp.setOperators(self.matrix, self.matrix)
        self.ksp.getPC().setType("none")
        if preconditioner is not None:
            self._preconditioner = Shell(preconditioner)
            self._preconditioner.precondition(self.ksp)

    def solve_in_two(
        self, b: np.ndarray, first: float, second: float, report: Report
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two corrections in a row, which shrink the residual by these factors, from one run.

        A restart between them would forget the slow errors that the first has found.
        """
        norms, found = list[float](), list[np.ndarray]()

        def keep_first(ksp: PETSc.KSP, _: int, norm: float) -> None:
            norms.append(norm)
            if not found and norm <= first * norms[0]:
                found.append(ksp.buildSolution().array_r.copy())

        self._watchers.append(keep_first)
        # The first passes its mark by a little.
        whole = self.solve(b, 0.7 * first * second, report)
        return (found[0], whole - found[0]) if found else (whole, np.zeros_like(whole))

    def solve(self, b: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        """Shrink the residual by this factor. The next call overwrites the result."""
        if self._vectors is None:
            self._vectors = self.matrix.createVecs()
        x, right = self._vectors
        self._watchers.append(lambda _, count, norm: report.show_iteration(count, norm))
        right.array_w[:] = b
        x.array_w[:] = 0
        own = self.ksp.getTolerances()
        self.ksp.setTolerances(rtol=max(reduction, LEAST_REDUCTION), atol=0, divtol=1e300)
        try:
            self.ksp.solve(right, x)
        finally:
            self.ksp.setTolerances(*own)
            self._watchers.clear()
        report.info.iterations += self.ksp.getIterationNumber()
        reason, reasons = self.ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        # After a breakdown the outer iteration judges the result by its true residual.
        if reason < 0 and reason not in (reasons.DIVERGED_BREAKDOWN, reasons.DIVERGED_NULL):
            raise ConvergenceError(
                f"The iteration did not converge: {reason_name(self.ksp)} after "
                f"{report.info.iterations} iterations."
            )
        return x.array_r
