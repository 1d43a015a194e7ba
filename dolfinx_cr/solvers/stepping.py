"""Backward differences in time: of order 2 with given steps, and up to 5 with chosen ones."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.solvers.history import MAX_ORDER, History
from dolfinx_cr.solvers.report import Report

#: What the iteration may leave of the error of its guess: at the start, with given steps, and
#: with chosen ones.
EXACT, FINE, COARSE = 1e-9, 1e-3, 4e-2
#: The most that extrapolation may change the wind. Beyond that it only amplifies what the steps do
#: not resolve, and a wind draws energy from boundary values that are not zero.
WIND_CHANGE = 0.5
#: The share of the tolerance that one step may use, as the errors of many add up.
STEP_SHARE = 0.1
#: The shortest step, relative to the time so far, which counts as at least a share of the run.
SHORTEST, EARLY = 1e-10, 1e-4
#: The least number of steps in a run, and the first one's share of the longest. Neither is round,
#: or data whose period divides the run would look the same at every step.
LEAST_STEPS, FIRST_SHARE = 23 + np.e, (5**0.5 - 1) / 2


class Evolution(ABC):
    """Equations in time, and ways to solve them for the end of a step. Vectors hold owned entries.

    Attributes:
        evolving: The first entries, which have a derivative in time.
    """

    evolving: slice

    @abstractmethod
    def read_data(self, report: Report) -> None:
        """Take their present values."""

    @abstractmethod
    def fit(self, first: np.ndarray, report: Report) -> np.ndarray:
        """The nearest state to some evolving entries that meets the conditions and constraints."""

    @abstractmethod
    def pose(self, rate: float, past: np.ndarray) -> None:
        """Take rate (x - past) for the derivative in time."""

    @abstractmethod
    def iterate(
        self, guess: np.ndarray, reduction: float, attempts: int, report: Report
    ) -> np.ndarray | None:
        """Solve with the factorisation of an earlier step; see ``LaggedSolver.iterate``."""

    @abstractmethod
    def newton(
        self, guess: np.ndarray, report: Report, wind: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve to rounding; with a ``wind``, the equations are linear and always solvable."""

    @abstractmethod
    def norms(self, *vectors: np.ndarray) -> np.ndarray:
        """The L2 norms of their evolving parts, up to a modest factor."""

    @abstractmethod
    def rounding(self, x: np.ndarray) -> float:
        """A bound on that norm of the rounding errors, which extrapolation amplifies."""


class Stepper:
    """Advances a flow. Its generators yield after each step, whose result is in ``history``.

    Args:
        solvers: Those of the problem.
        time: The constant that its data use.
        start: The first time.
        velocity: The first state, which is made to fit the conditions and lose its divergence.
        report: Takes the figures; it is replaced when a run goes on.

    Attributes:
        frozen_solves: Counts those that fell back to a wind from the earlier steps.
    """

    def __init__(
        self,
        solvers: Evolution,
        time: fem.Constant | None,
        start: float,
        velocity: np.ndarray,
        report: Report,
    ):
        self._solvers, self.time, self.report, self._origin = solvers, time, report, start
        self._step, self._order, self._equal_steps = np.inf, 2, 0
        self._peak, self._outlook, self._outlook_end = 0.0, 0.0, start
        self._failures = self._pause = self.frozen_solves = 0
        self.move_to(start)
        self.history = History(start, solvers.fit(velocity, report))

    def copy(self) -> Self:
        """A stepper that goes on from here without disturbing this one."""
        other = copy.copy(self)
        other.history = copy.copy(self.history)
        return other

    def move_to(self, t: float) -> None:
        """Read the data at this time."""
        if self.time is not None:
            self.time.value = t
        try:
            self._solvers.read_data(self.report)
        except ValueError as error:
            # The user cannot guess the time of a trial step. Their own exceptions keep their type.
            if type(error) is not ValueError:
                raise
            raise ValueError(f"At t = {t:.9g}: {error}") from error

    def _solve(
        self, history: History, t: float, order: int, reduction: float, must_succeed: bool
    ) -> np.ndarray | None:
        """One step: implicit or, failing that, with a wind from the earlier steps."""
        solvers, report = self._solvers, self.report
        self.move_to(t)
        solvers.pose(*history.backward_difference(t, order))
        if self._pause and must_succeed:
            self._pause -= 1
        else:
            x = solvers.iterate(history.extrapolate(t, order), reduction, 1 + must_succeed, report)
            if x is not None or not must_succeed:
                self._failures = 0
                return x
            self._pause, self._failures = 2**self._failures - 1, min(self._failures + 1, 5)
        self.frozen_solves += 1
        last, wind = history.states[0], history.extrapolate(t, order - 1)
        change, size = solvers.norms(wind - last, last)
        try:
            return solvers.newton(last, report, wind if change <= WIND_CHANGE * size else last)
        except ConvergenceError as error:
            raise ConvergenceError(f"The step to t = {t:.9g} failed. {error}") from None

    def _first_step(self, t: float, must_succeed: bool) -> tuple[History, np.ndarray] | None:
        """Extrapolate Euler's method to the middle, and go on by order 2; also gives the error."""
        start, x = self.history.times[0], self.history.states[0]
        middle, reduction = (start + t) / 2, EXACT if must_succeed else FINE
        halves, whole = History(start, x), History(start, x)
        for history, goal in [(halves, (start + middle) / 2), (halves, middle), (whole, middle)]:
            last = History(history.times[0], history.states[0])
            if (found := self._solve(last, goal, 1, reduction, must_succeed)) is None:
                return None
            history.add(goal, found)
        error, history = halves.states[0] - whole.states[0], History(start, x)
        history.add(middle, halves.states[0] + error)
        # The first state has no pressure, and needs one only as a guess.
        pressure = slice(self._solvers.evolving.stop, None)
        x[pressure] = history.states[0][pressure]
        if (found := self._solve(history, t, 2, reduction, must_succeed)) is None:
            return None
        # The second half is judged too, as the data may change only there.
        errors = [error, history.local_error(t, found, 1) / 2]
        history.add(t, found)
        return history, errors[int(np.argmax(self._solvers.norms(*errors)))]

    def with_given_step(self, end: float, step: float) -> Iterator[None]:
        """Steps of one size, but for a shorter last one."""
        start = self.history.times[0]
        for count in itertools.count(1):
            t = start + count * step
            t, times = end if t > end - 1e-6 * step else t, self.history.times
            # Order 2 is stable only while the steps grow slowly.
            if len(times) == 1 or t - times[0] > 2.01 * (times[0] - times[1]):
                first = self._first_step(t, must_succeed=True)
                assert first is not None
                self.history = first[0]
            else:
                x = self._solve(self.history, t, 2, FINE, must_succeed=True)
                assert x is not None
                self.history.add(t, x)
            self._step, self._order, self._equal_steps = step, 2, 0
            yield
            if t == end:
                return

    def _allowed_error(self, t: float, x: np.ndarray, tolerance: float) -> tuple[float, float]:
        """The size of the flow, and the error that a step may make.

        A flow that starts from rest is measured against what a longer, rejected step saw of it.
        """
        (size,) = self._solvers.norms(x)
        scale = max(size, 1e-3 * self._peak, self._outlook * (t <= self._outlook_end))
        allowed = STEP_SHARE * tolerance * scale + self._solvers.rounding(x)
        return size, max(allowed, np.finfo(float).tiny)

    def _attempt(self, t: float, tolerance: float) -> dict[int, float] | None:
        """Make the step if it is accurate enough; returns each order's error over that allowed."""
        history, order = self.history, self._order
        if len(history.times) == 1:
            if (first := self._first_step(t, must_succeed=False)) is None:
                return None
            history, error = first
            x, errors = history.states[0], {order: error}
        else:
            if (found := self._solve(history, t, order, COARSE, must_succeed=False)) is None:
                return None
            orders = range(max(order - 1, 2), min(order + 1, MAX_ORDER, len(history.times) - 1) + 1)
            x, errors = found, {q: history.local_error(t, found, q) for q in orders}
        size, allowed = self._allowed_error(t, x, tolerance)
        ratios = dict(zip(errors, self._solvers.norms(*errors.values()) / allowed, strict=True))
        if ratios[order] > 1:
            if t > self._outlook_end or size > self._outlook:
                self._outlook, self._outlook_end = size, t
            return ratios
        if history is self.history:
            history.add(t, x)
        self.history, self._peak = history, max(self._peak, size)
        return ratios

    def _choose_next(self, ratios: dict[int, float], taken: float) -> None:
        """Keep step and order for a while, so that the factorisation lasts."""
        order, self._equal_steps = self._order, self._equal_steps + 1
        factors = {q: (0.4 / max(ratio, 1e-12)) ** (1 / (q + 1)) for q, ratio in ratios.items()}
        if self._equal_steps <= order and ratios[order] < 0.8:
            return
        # Where the errors hardly fall with the order, they belong to waves that the steps do not
        # resolve, and that the highest orders amplify.
        if ratios.get(order + 1, 0) > ratios[order] / 2:
            del factors[order + 1]
        if order == MAX_ORDER and ratios[order] > 0.7 * ratios[order - 1]:
            del factors[order]
        # A change of order has to gain something.
        best = max(factors, key=lambda q: factors[q] * (1.1 if q == order else 1))
        best = best if self._equal_steps > order or best < order else order
        if best != order or factors[best] > 1.2 or ratios[order] >= 0.8:
            self._order, self._step, self._equal_steps = best, taken * min(factors[best], 3), 0

    def _pass_jump(self, t: float) -> None:
        """Take the shortest step whatever its error, and start afresh."""
        x = self._solve(History(self.history.times[0], self.history.states[0]), t, 1, EXACT, True)
        assert x is not None
        self.history, self._step, self._order = History(t, x), np.inf, 2

    def with_chosen_steps(
        self, end: float, tolerance: float, longest: float | None
    ) -> Iterator[None]:
        """Steps and orders that keep each step's error below a share of the tolerance."""
        span, jumps = end - self._origin, 0

        def shortest_at(t: float) -> float:
            rounding = float(np.spacing(max(abs(t), abs(self._origin))))
            return max(SHORTEST * max(t - self._origin, EARLY * span), 1e3 * rounding)

        longest = max(longest or span / LEAST_STEPS, 2 * shortest_at(end))
        while (now := self.history.times[0]) < end:
            is_first, shortest = len(self.history.times) == 1, shortest_at(now)
            step, left = min(self._step, longest * (FIRST_SHARE if is_first else 1)), end - now
            step = left if left <= step * (1 + 1e-6) else min(step, left / 2)
            t = end if step == left else now + step
            ratios = self._attempt(t, tolerance)
            if ratios is not None and ratios[self._order] <= 1:
                self._step, jumps = min(self._step, longest, step if is_first else np.inf), 0
                self._choose_next(ratios, step)
                yield
                continue
            self.report.info.rejected_steps += 1
            if step > 2 * shortest:
                power = -1 / (2 if is_first else self._order + 1)
                factor = 0.3 if ratios is None else (ratios[self._order] / 0.4) ** power
                self._step = max(shortest, step * max(factor, 0.02 if is_first else 0.2))
                # Failing twice in a row is the sign of a kink, which high orders handle worst.
                self._order -= self._order > 2 and self._equal_steps == 0
                self._equal_steps = 0
                continue
            if (jumps := jumps + 1) > 3:
                raise ConvergenceError(
                    f"The steps have shrunk to {step:.2g} at t = {now:.9g} without meeting the "
                    "tolerance. "
                    "The data or the flow may grow without bound there; else raise tolerance, or "
                    "give a step."
                )
            self._pass_jump(t)
            if t == end:
                yield
