"""PETSc's Krylov methods on functions of arrays."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.algebra.report import Report
from dolfinx_cr.common.options import prefixed_options
from dolfinx_cr.common.petsc import ArrayMap, ConvergenceError, Shell, reason_name


class Krylov:
    """A Krylov method that computes corrections for an outer iteration.

    Attributes:
        ksp: PETSc's solver.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        operator: ArrayMap,
        preconditioner: ArrayMap | None,
        prefix: str,
        defaults: Mapping[str, Any],
    ):
        self._operator = Shell(operator)
        matrix = self._operator.as_matrix(comm, size)
        self._x, self._b = matrix.createVecs()
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix)
        self.ksp.getPC().setType("none")
        if preconditioner is not None:
            self._preconditioner = Shell(preconditioner)
            self._preconditioner.precondition(self.ksp)
        with prefixed_options(prefix, defaults, keep=True):
            self.ksp.setFromOptions()
        # The monitor must not refer to self: PETSc would hide that cycle from the collector.
        self._reports = reports = list[Report]()
        self.ksp.setMonitor(lambda _, count, norm: reports[0].show_iteration(count, norm))

    def solve(self, b: np.ndarray, target: float, report: Report) -> np.ndarray:
        """Reduce the residual's norm to ``target``."""
        self._reports[:] = [report]
        self._b.array_w[:] = b
        # One run cannot gain more; the outer iteration restarts from the true residual.
        self.ksp.setTolerances(rtol=1e-13, atol=target)
        self.ksp.solve(self._b, self._x)
        report.info.iterations += self.ksp.getIterationNumber()
        reason, reasons = self.ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        # After a breakdown the outer iteration judges the result by its true residual.
        if reason < 0 and reason not in (reasons.DIVERGED_BREAKDOWN, reasons.DIVERGED_NULL):
            raise ConvergenceError(
                f"The iteration did not converge: {reason_name(self.ksp)} after "
                f"{report.info.iterations} iterations."
            )
        return self._x.array_r
