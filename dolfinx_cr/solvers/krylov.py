"""PETSc's Krylov methods on functions of arrays."""

import itertools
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
#: GMRES restarts after so many iterations as long as each few of them gain this much. Only a run
#: that has met a slow error has something to forget, and a long basis costs time and memory.
EARLY_RESTART, FEW, BRISK = 15, 5, 3

#: Sees the method, its count and its residual's norm in each iteration; true ends the run.
type Watcher = Callable[[PETSc.KSP, int, float], bool | None]
#: From an iterate and the factor by which its residual has shrunk to the next mark; 0 ends the run.
type Look = Callable[[np.ndarray, float], float]


def require_convergence(ksp: PETSc.KSP, report: Report) -> None:
    """Raise if the last run failed. After a breakdown, the true residual judges its result."""
    reason, reasons = ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
    if reason < 0 and reason not in (reasons.DIVERGED_BREAKDOWN, reasons.DIVERGED_NULL):
        raise ConvergenceError(
            f"The iteration did not converge: {reason_name(ksp)} after "
            f"{report.info.iterations} iterations."
        )


class Krylov:
    """A Krylov method that computes corrections for an outer iteration.

    Attributes:
        ksp: PETSc's solver.
        matrix: The operator that was last given to ``use``.
        restarts_early: Whether it may, while it converges briskly.
    """

    restarts_early = False

    def __init__(self, ksp: PETSc.KSP):
        self.ksp = ksp
        self._vectors: tuple[PETSc.Vec, PETSc.Vec] | None = None
        # These must not refer to self: PETSc would hide that cycle from the collector.
        self._watchers = watchers = list[Watcher]()
        ksp.addConvergenceTest(lambda *state: any([watch(*state) for watch in watchers]))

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

    def solve_and_look(self, b: np.ndarray, mark: float, look: Look, report: Report) -> np.ndarray:
        """Solve, and look at the iterate when the residual has shrunk by the factor ``mark``."""
        norms = list[float]()

        def watch(ksp: PETSc.KSP, _: int, norm: float) -> bool:
            nonlocal mark
            norms.append(norm)
            if not 0 < norm <= mark * norms[0]:
                return False
            ksp.buildSolution(iterate := self.matrix.createVecRight())
            mark = look(iterate.array_r, norm / norms[0])
            return not mark

        self._watchers.append(watch)
        return self.solve(b, 0.0, report)

    def solve(self, b: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        """Shrink the residual by this factor. The next call overwrites the result."""
        if self._vectors is None:
            self._vectors = self.matrix.createVecs()
        x, right = self._vectors
        self._watchers.append(lambda _, count, norm: report.show_iteration(count, norm))
        right.array_w[:] = b
        x.array_w[:] = 0
        own, reduction = self.ksp.getTolerances(), max(reduction, LEAST_REDUCTION)
        had_guess = self.ksp.getInitialGuessNonzero()
        watchers, norms, restarts = self._watchers.copy(), list[float](), list[int]()

        def watch(ksp: PETSc.KSP, count: int, norm: float) -> bool:
            if count or not norms:
                norms.append(norm)
            if any([other(ksp, count, norm) for other in watchers]):
                return True
            if self.restarts_early and count == EARLY_RESTART and norm > reduction * norms[0]:
                restarts.extend([count] * all(BRISK * np.array(norms[FEW:]) < norms[:-FEW]))
                return sum(restarts) == len(norms) - 1
            return False

        self._watchers[:] = [watch]
        try:
            for runs in itertools.count():
                self.ksp.setInitialGuessNonzero(runs > 0)
                self.ksp.setTolerances(reduction, 0, 1e300, max(own[3] - sum(restarts), 1))
                self.ksp.solve(right, x)
                report.info.iterations += self.ksp.getIterationNumber()
                if len(restarts) == runs:
                    break
        finally:
            self.ksp.setTolerances(*own)
            self.ksp.setInitialGuessNonzero(had_guess)
            self._watchers.clear()
        require_convergence(self.ksp, report)
        return x.array_r
