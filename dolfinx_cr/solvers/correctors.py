"""Ways to solve for a correction with the matrix of a system."""

import weakref
from abc import ABC, abstractmethod

import numpy as np

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.solvers.krylov import Krylov
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import EPSILON
from dolfinx_cr.solvers.system import System

#: A form that needs more iterations than this with the tree goes to MUMPS.
MAX_ITERATIONS = 60


class Corrector(ABC):
    """Residuals and corrections hold owned entries, and are zero at the fixed dofs."""

    @abstractmethod
    def prepare(self, report: Report, *, may_lag: bool = False) -> None:
        """Follow the system's matrix; with ``may_lag``, an older preconditioner will do."""

    @abstractmethod
    def estimate(self, residual: np.ndarray, report: Report, reduction: float = 0.0) -> np.ndarray:
        """The cheapest correction; it need not shrink the residual by more than this factor."""

    @abstractmethod
    def solve(
        self, residual: np.ndarray, reduction: float, report: Report, estimate: np.ndarray | None
    ) -> np.ndarray:
        """One that shrinks the residual by this factor; the estimate may be at hand."""


class OwnCorrector(Corrector):
    """The system's factorisation, in FGMRES where it falls short."""

    def __init__(self, system: System):
        self._system = system
        self._weights = np.ones(system.unknowns.num_owned)
        self._krylov: Krylov | None = None

    def prepare(self, report: Report, *, may_lag: bool = False) -> None:
        self._system.factorise(report, may_lag=may_lag)

    def estimate(self, residual: np.ndarray, report: Report, reduction: float = 0.0) -> np.ndarray:
        report.info.iterations += 1
        return self._system.precondition(residual, reduction)

    def weighted_product(self, x: np.ndarray) -> np.ndarray:
        """The operator of the Krylov method, in which all components count alike."""
        return self._weights * self._system.multiply(x)

    def weighted_inverse(self, residual: np.ndarray) -> np.ndarray:
        """Its preconditioner."""
        return self._system.precondition(residual / self._weights)

    def _method(self) -> Krylov:
        if self._krylov is None:
            system, own = self._system, weakref.proxy(self)
            self._krylov = Krylov.create(
                system.comm,
                system.unknowns.num_owned,
                lambda x: own.weighted_product(x),
                lambda r: own.weighted_inverse(r),
                system.prefix + "correction_",
                {
                    "ksp_type": "fgmres",
                    "ksp_max_it": MAX_ITERATIONS,
                    "ksp_gmres_restart": MAX_ITERATIONS,
                },
            )
        return self._krylov

    def solve(
        self, residual: np.ndarray, reduction: float, report: Report, estimate: np.ndarray | None
    ) -> np.ndarray:
        system = self._system
        step = self.estimate(residual, report) if estimate is None else estimate
        with np.errstate(invalid="ignore", over="ignore"):
            image, terms = system.operator.product(step)
            terms += np.abs(residual)
            self._weights = weights = system.row_weights(terms, step)
            left = weights * (residual - system.balanced(image))
            rows = left, weights * residual, weights * terms * system.free
            now, first, size = np.sqrt(global_sum(system.comm, [v @ v for v in rows]))
        target = max(reduction * first, 4 * EPSILON * size)
        # A step that is not finite is the caller's to report.
        if not now > target:
            return step
        return step + self._method().solve(left, target, report)
