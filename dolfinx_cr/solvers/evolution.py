"""Equations in time, as the stepper sees them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.lagged import Accuracy, LaggedSolver, Linearisation, Step
from dolfinx_cr.solvers.report import Report

#: That of the first state, whose error a short step turns into a large one of the pressure.
FITTING = Accuracy(1e-12, 1e-10)


def sums_of(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """The sum of each, and that of its magnitudes."""
    return np.array([[a.sum(), np.abs(a).sum()] for a in arrays], dtype=float)


class Evolution(ABC):
    """They are solved for the end of a step. Vectors hold owned entries.

    The stepper's vectors go on with ``num_scalars`` further numbers, which are the same on all
    ranks and which the equations of a step have eliminated. The step control judges the first few.

    Attributes:
        is_evolving: Marks the components that have a derivative in time.
        masses: The weights under which the norm of a function is like its L2 norm.
        fits_exactly: Whether no time passes in ``fit``.
    """

    fits_exactly = False
    num_scalars = num_judged_scalars = 0
    is_evolving: np.ndarray
    masses: np.ndarray

    def __init__(self, equations: NonlinearEquations):
        self.equations = equations
        self.unknowns = equations.system.unknowns
        self.lagged = LaggedSolver(equations)

    @property
    def num_norms(self) -> int:
        """How many ``norms`` there are: one for each evolving component, and each judged scalar."""
        return int(self.is_evolving.sum()) + self.num_judged_scalars

    def with_scalars(self, x: np.ndarray) -> np.ndarray:
        """A solution of the step that is posed, as the stepper's vector."""
        return x

    @abstractmethod
    def read_data(self, t: float, report: Report) -> None:
        """Take their present values, which are those of this time."""

    @abstractmethod
    def fingerprint(self) -> np.ndarray:
        """Sums over this rank's share of those values, whose totals change whenever they do."""

    @abstractmethod
    def pose(self, step: Step) -> None:
        """Make the equations those of this step."""

    @abstractmethod
    def pose_fitting(self, t: float, first: np.ndarray, span: float) -> Step:
        """Make them those of the nearest state that meets the conditions and the constraints."""

    @abstractmethod
    def boundary_values(self, guess: np.ndarray) -> np.ndarray:
        """The function that has only those."""

    @abstractmethod
    def newton(
        self, guess: np.ndarray, report: Report, wind: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve to rounding. Equations that have a wind may freeze it at this one."""

    @abstractmethod
    def norms(self, x: np.ndarray) -> np.ndarray:
        """The L2 norm of each evolving component, up to a modest factor."""

    def levels(self, x: np.ndarray) -> np.ndarray:
        """What ``sizes`` needs to know of a run's first state."""
        return np.zeros(0)

    def sizes(self, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """What the error of each evolving component is measured against."""
        return self.norms(x)

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """A bound on the ``norms`` of the rounding errors, which extrapolation amplifies."""
        return 100 * self.lagged.rounding(x[: self.unknowns.num_owned])[self.is_evolving]

    def with_rest_of(self, x: np.ndarray, other: np.ndarray | float) -> np.ndarray:
        """The evolving components of x, and the others of another vector."""
        is_own = np.append(self.unknowns.per_dof(self.is_evolving), [True] * self.num_scalars)
        return np.where(is_own, x, other)

    def conserve_mass(self, x: np.ndarray, report: Report) -> np.ndarray:
        """See ``LaggedSolver.conserve_mass``."""
        own, scalars = np.split(x, [self.unknowns.num_owned])
        balanced = self.lagged.conserve_mass(own, report)
        return x if balanced is own else np.append(balanced, scalars)

    def as_yielded(self, x: np.ndarray) -> np.ndarray:
        """The coefficients that the user gets of a state."""
        return x

    def _with_values(self, guess: np.ndarray, report: Report) -> np.ndarray:
        equations, guess = self.equations, guess[: self.unknowns.num_owned].copy()
        equations.report = report
        equations.values = self.boundary_values(guess)
        equations.impose(guess)
        return guess

    def iterate(
        self, step: Step, guess: np.ndarray, accuracy: Accuracy, attempts: int, report: Report
    ) -> np.ndarray | None:
        """Solve the step that is posed; see ``LaggedSolver.iterate``."""
        guess = self._with_values(guess, report)
        x = self.lagged.iterate(step, guess, self.masses, accuracy, attempts, report)
        return None if x is None else self.with_scalars(x)

    def fit(self, t: float, first: np.ndarray, span: float, report: Report) -> np.ndarray:
        """The nearest state that meets the conditions and constraints, for a run of this length."""
        own, scalars = np.split(first, [self.unknowns.num_owned])
        return np.append(self._fitted(t, own, span, report), scalars)

    def _fitted(self, t: float, first: np.ndarray, span: float, report: Report) -> np.ndarray:
        system = self.equations.system
        system.follow_conditions(self.equations.bcs)
        first = system.conditions.gauged(first)
        step = self.pose_fitting(t, first, span)
        self.lagged.expire()
        x = self._with_values(first, report)
        if not self.equations.norms(self.equations.residual(x)).any():
            return x
        fitted = self.lagged.iterate(step, x, self.masses, FITTING, 1, report, is_reported=False)
        self.lagged.expire()
        fitted = self.newton(x, report)[: len(x)] if fitted is None else fitted
        # A constraint's field now holds the impulse that made the state fit.
        for field in system.scaling.constraints:
            is_own = self.unknowns.field_of[: len(x)] == self.unknowns.fields.index(field)
            fitted[is_own] = first[is_own]
        return fitted

    def resume(self, kept: Linearisation, report: Report) -> None:
        """Make the preconditioner that a stored run had; the data are those of its time."""
        self.pose(kept.step)
        self._with_values(kept.x, report)
        self.equations.use(self.equations.own)
        self.lagged.linearise(kept.step, kept.x, self.masses)
        self.lagged.kept = kept
