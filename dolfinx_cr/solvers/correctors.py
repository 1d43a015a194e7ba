"""Ways to solve for a correction with the matrix of a system."""

import weakref
from abc import ABC, abstractmethod

import numpy as np

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.solvers.krylov import Krylov, Look
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import EPSILON, TELLING, ratios
from dolfinx_cr.solvers.system import System


class NullSpaces:
    """Those that a user has set; by default there are none."""

    def compatible(self, residual: np.ndarray) -> np.ndarray:
        """Without its part in the null space of the transposed matrix."""
        return residual

    def normalised(self, x: np.ndarray) -> np.ndarray:
        """Without its part in the null space of the matrix."""
        return x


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
    """The system's preconditioner, in a Krylov method where it falls short.

    Attributes:
        lag: How many times further a residual may fall than its error.
        ahead: The gain that the next correction of this linear solve will ask for, if known.
        aim: The share of the present one that the two together may leave.
        leaves: The share of each component that the last one has left. It is one unless the next
            residual has shown less, as rounding may have made all of that correction.
    """

    lag = 1.0
    ahead = 0.0
    aim = np.inf
    leaves: np.ndarray | float = 1.0

    def __init__(self, system: System):
        self.system = system
        self._krylov: tuple[type, Krylov] | None = None
        self._next: np.ndarray | None = None

    def prepare(self, report: Report, *, may_lag: bool = False) -> None:
        self.system.prepare(report, may_lag=may_lag)

    def estimate(self, residual: np.ndarray, report: Report, reduction: float = 0.0) -> np.ndarray:
        return self.system.precondition(residual, report, reduction)

    def weighted_product(self, x: np.ndarray) -> np.ndarray:
        """The operator of the Krylov method, in which all components count alike."""
        image = self.system.multiply(x * self.system.scaling.columns)
        return np.multiply(image, self._weights, out=image)

    def weighted_inverse(self, residual: np.ndarray) -> np.ndarray:
        """Its preconditioner."""
        x = self.system.precondition(residual / self._weights, self._uncounted)
        return np.divide(x, self.system.scaling.columns, out=x)

    def _method(self, report: Report) -> Krylov:
        system, chosen, own = self.system, self.system.preconditioner, weakref.proxy(self)
        assert chosen is not None
        if self._krylov is None or self._krylov[0] is not type(chosen):
            self._krylov = (
                type(chosen),
                Krylov.create(
                    system.comm,
                    system.unknowns.num_owned,
                    lambda x: own.weighted_product(x),
                    lambda r: own.weighted_inverse(r),
                    system.prefixes.krylov,
                    chosen.krylov,
                ),
            )
        self._krylov[1].restarts_early = chosen.solver == "iterative"
        self._uncounted = Report(report.progress)
        return self._krylov[1]

    def _run(
        self, right: np.ndarray, reduction: float, report: Report, start: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Add to a step the correction for its weighted residual."""
        krylov, columns = self._method(report), self.system.scaling.columns
        if not self.ahead:
            return start + columns * krylov.solve(right, reduction, report)
        found: list[tuple[np.ndarray, float]] = []

        # One run gives two steps, as a restart would forget the slow errors that it has found.
        def look(x: np.ndarray, gain: float) -> float:
            if not found:
                found.append((start + columns * x, gain))
                return gain * self.ahead
            (step, first), norms = found[0], self.system.unknowns.by_component
            sizes = (self.system.unit_ratios() * norms(step)).max(axis=1)
            error = ratios(norms(start + columns * x - step), sizes).max()
            mark = 0.8 * first * ratios(np.array(self.aim), self.lag * error)
            return float(mark) if gain > mark else 0.0

        both = start + columns * krylov.solve_and_look(right, reduction, look, report)
        self._next = both - found[0][0] if found else None
        return found[0][0] if found else both

    def recover(self, x: np.ndarray, mark: float, look: Look, report: Report) -> np.ndarray:
        """Solve for a known x, with looks at the iterates."""
        system, columns = self.system, self.system.scaling.columns
        self._weights = system.row_weights(system.operator.product(x)[1], x)
        right, krylov = self._weights * system.multiply(x), self._method(report)
        return columns * krylov.solve_and_look(
            right, mark, lambda y, g: look(columns * y, g), report
        )

    def solve(
        self, residual: np.ndarray, reduction: float, report: Report, estimate: np.ndarray | None
    ) -> np.ndarray:
        system, chosen = self.system, self.system.preconditioner
        step, self._next = self._next, None
        self.leaves = 1.0
        if chosen is None:
            return self.estimate(residual, report)
        if step is not None:
            return self._checked(step, residual, reduction, report)
        if (weights := chosen.weights()) is not None:
            self._weights = weights
            return self._run(weights * residual, reduction, report)
        step = self.estimate(residual, report) if estimate is None else estimate
        with np.errstate(invalid="ignore", over="ignore"):
            image, terms = system.operator.product(step)
            terms += np.abs(residual)
            self._weights = system.row_weights(terms, step)
            left, floor = residual - system.balanced(image), self._norm(terms * system.free)
        now, first = self._norm(left), self._norm(residual)
        target = max(reduction * first, 4 * EPSILON * floor)
        # A step that is not finite is the caller's to report.
        if not now > target:
            return step
        return self._run(self._weights * left, target / now, report, step)

    def _checked(
        self, step: np.ndarray, residual: np.ndarray, reduction: float, report: Report
    ) -> np.ndarray:
        """Judge a step that was computed ahead, and so knows nothing of the true residual."""
        left, sizes = residual - self.system.multiply(step), self.system.unknowns.by_component
        gain = float(ratios(np.array(self._norm(left)), np.array(self._norm(residual))))
        # What the matrix has rounded away may have a small residual, and yet a large correction.
        rest = self.estimate(left, report)
        shown = ratios(sizes(rest), sizes(step))
        self.leaves = np.maximum(self.lag * gain, shown)
        if np.all(self.leaves <= TELLING):
            return step
        if np.all(shown <= TELLING):
            reduction = min(reduction / min(gain, 1.0), TELLING)
        return step + self.solve(left, reduction, report, rest)

    def _norm(self, residual: np.ndarray) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            weighted = self._weights * residual
            return float(np.sqrt(global_sum(self.system.comm, weighted @ weighted)))

    def forget(self) -> None:
        """Drop what was computed ahead."""
        self.ahead, self._next = 0.0, None
