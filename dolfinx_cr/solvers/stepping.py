"""Backward differences in time: of order 2 with given steps, and up to 5 with chosen ones."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.solvers.evolution import Evolution
from dolfinx_cr.solvers.history import MAX_ORDER, History
from dolfinx_cr.solvers.lagged import Accuracy, Linearisation, Step
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import ratios

#: For a guess that is only the last state, with given steps and with chosen ones.
EXACT, START = Accuracy(1e-9, 1e-5), Accuracy(1e-3, 1e-3)
#: The same for one that is extrapolated, and so is about as wrong as the step will be.
FINE, COARSE = Accuracy(1e-3, 4e-2), Accuracy(4e-2, 4e-2)
#: For the further parts of a first given step, whose guesses are one order less accurate.
LATER = Accuracy(1e-6, 1e-2)
#: The most that extrapolation may change the wind. Beyond that it only amplifies what the steps do
#: not resolve, and a wind draws energy from boundary values that are not zero.
WIND_CHANGE = 0.5
#: The share of the tolerance that one step may use, as the errors of many add up.
STEP_SHARE = 0.1
#: Errors that fall by less than this factor with each order are those of unresolved waves.
SLOW_DECAY = 0.7
#: Steps are chosen for this share of the allowed error.
AIM = 0.4
#: The shortest step, relative to the time so far, which counts as at least a share of the run.
SHORTEST, EARLY = 1e-10, 1e-4
#: After so many jumps in a row, the shortest step falls by this factor, at most so many times.
JUMPS, FINER, RETRIES = 3, 1e-4, 3
#: A first state is made to fit again if the first step is below this share of the span it was for.
REFIT = 1e-6
#: The least number of steps in a run, and the first one's share of the longest. Neither is round,
#: or data whose period divides the run would look the same at every step.
LEAST_STEPS, FIRST_SHARE = 23 + np.e, (5**0.5 - 1) / 2


@dataclass
class Control:
    """What a stepper knows beside its states. Arrays have an entry for each evolving component.

    Attributes:
        origin: The time at which the run began.
        levels: Those of its first state.
        peak: The largest sizes so far.
        outlook: Those that a rejected step saw, which count until ``outlook_end``.
        step: The next chosen one, and ``order`` its order.
        equal_steps: How many were made with both.
        failures: Given steps in a row whose iteration has failed.
        pause: For how many more it is not even tried.
    """

    origin: float
    levels: np.ndarray
    peak: np.ndarray
    outlook: np.ndarray
    outlook_end: float
    step: float = np.inf
    order: int = 2
    equal_steps: int = 0
    failures: int = 0
    pause: int = 0


class Stepper:
    """Advances a state. Its generators yield after each step, whose result is in ``history``.

    Args:
        solvers: Those of the problem.
        time: The constant that its data use.
        report: Takes the figures.

    Attributes:
        hard_solves: Counts those that the iteration could not make.
    """

    history: History
    control: Control
    hard_solves = 0
    _unfitted: tuple[np.ndarray, float] | None = None

    def __init__(self, solvers: Evolution, time: fem.Constant | None, report: Report):
        self._solvers = solvers
        self._time = time
        self._report = report

    def start(self, t: float, first: np.ndarray, span: float) -> Self:
        """Begin from a state, which is made to fit in a time that is nothing beside ``span``."""
        self.move_to(t)
        x = self._solvers.fit(t, first, span, self._report)
        self._unfitted = None if self._solvers.fits_exactly else (first, span)
        zeros = np.zeros(self._solvers.num_norms)
        return self.take_up(History(t, x), Control(t, self._solvers.levels(x), zeros, zeros, t))

    def take_up(self, history: History, control: Control) -> Self:
        """Go on from those of a run, without disturbing them."""
        self.history = copy.copy(history)
        self.control = replace(control)
        return self

    def resume(self, kept: Linearisation | None) -> None:
        """Make the preconditioner that a stored run had."""
        if kept is not None:
            self.move_to(kept.step.t)
            self._solvers.resume(kept, self._report)

    def move_to(self, t: float) -> None:
        """Read the data at this time."""
        if self._time is not None:
            self._time.value = t
        try:
            self._solvers.read_data(t, self._report)
        except ValueError as error:
            # The user cannot guess the time of a trial step. Their own exceptions keep their type.
            if type(error) is not ValueError:
                raise
            raise ValueError(f"At t = {t:.9g}: {error}") from error

    def _solve(
        self,
        history: History,
        t: float,
        order: int,
        accuracy: Accuracy,
        must_succeed: bool,
        guess: np.ndarray | None = None,
    ) -> np.ndarray | None:
        """One step: by the iteration or else by Newton's method, with a wind from earlier steps."""
        solvers, report, control = self._solvers, self._report, self.control
        self.move_to(t)
        solvers.pose(step := Step(t, *history.backward_difference(t, order)))
        if control.pause and must_succeed:
            control.pause -= 1
        else:
            guess = history.extrapolate(t, order) if guess is None else guess
            x = solvers.iterate(step, guess, accuracy, 1 + must_succeed, report)
            if x is not None or not must_succeed:
                control.failures = 0
                return x
            control.pause = 2**control.failures - 1
            control.failures = min(control.failures + 1, 5)
        self.hard_solves += 1
        last, wind = history.states[0], history.extrapolate(t, order - 1)
        is_near = np.all(solvers.norms(wind - last) <= WIND_CHANGE * solvers.norms(last))
        try:
            return solvers.newton(last, report, wind if is_near else last)
        except ConvergenceError as error:
            raise ConvergenceError(f"The step to t = {t:.9g} failed. {error}") from None

    def _first_step(self, t: float, must_succeed: bool) -> tuple[History, np.ndarray] | None:
        """Extrapolate Euler's method to the middle, and go on by order 2; also gives the errors."""
        solvers, start, x = self._solvers, self.history.times[0], self.history.states[0]
        middle, first = (start + t) / 2, History(start, x)
        later = LATER if must_succeed else START

        def euler(last: History, goal: float, guess: np.ndarray | None) -> np.ndarray | None:
            accuracy = EXACT if guess is None and must_succeed else later
            return self._solve(last, goal, 1, accuracy, must_succeed, guess)

        if (quarter := euler(first, between := (start + middle) / 2, None)) is None:
            return None
        # What has no derivative in time needs a first state only as a guess.
        x = solvers.with_rest_of(x, quarter)
        if (halves := euler(History(between, quarter), middle, 2 * quarter - x)) is None:
            return None
        if (whole := euler(first, middle, halves)) is None:
            return None
        history = History(start, x)
        history.add(middle, 2 * halves - whole)
        if (found := self._solve(history, t, 2, later, must_succeed)) is None:
            return None
        # The second half is judged too, as the data may change only there.
        errors = map(solvers.norms, (halves - whole, history.local_error(t, found, 1) / 2))
        history.add(t, found)
        return history, np.maximum(*errors)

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
            self.control.step, self.control.order, self.control.equal_steps = step, 2, 0
            yield
            if t == end:
                return

    def _allowed_error(
        self, t: float, x: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The size of each component, and the error that a step may make.

        One that starts from rest is measured against what a longer, rejected step saw of it.
        """
        control = self.control
        sizes = self._solvers.sizes(x, control.levels)
        least = np.maximum(1e-3 * control.peak, control.outlook * (t <= control.outlook_end))
        allowed = STEP_SHARE * tolerance * np.maximum(sizes, least) + self._solvers.rounding(x)
        return sizes, np.maximum(allowed, np.finfo(float).tiny)

    def _attempt(self, t: float, tolerance: float) -> dict[int, float] | None:
        """Make the step if it is accurate enough; returns each order's error over that allowed.

        That of order 0 is the whole change.
        """
        history, control, order = self.history, self.control, self.control.order
        if len(history.times) == 1:
            if (first := self._first_step(t, must_succeed=False)) is None:
                return None
            history, error = first
            x, errors = history.states[0], {order: error}
        else:
            if (found := self._solve(history, t, order, COARSE, must_succeed=False)) is None:
                return None
            orders = range(max(order - 1, 2), min(order + 1, MAX_ORDER, len(history.times) - 1) + 1)
            x = found
            errors = {q: self._solvers.norms(history.local_error(t, x, q)) for q in (0, *orders)}
        sizes, allowed = self._allowed_error(t, x, tolerance)
        shares = {q: float(ratios(error, allowed).max()) for q, error in errors.items()}
        if shares[order] > 1:
            if t > control.outlook_end or np.any(sizes > control.outlook):
                control.outlook = np.maximum(sizes, control.outlook * (t <= control.outlook_end))
                control.outlook_end = t
            return shares
        if history is self.history:
            history.add(t, x)
        self.history = history
        control.peak = np.maximum(control.peak, sizes)
        return shares

    def _choose_next(self, shares: dict[int, float], taken: float) -> None:
        """Keep step and order for a while, so that the factorisation lasts."""
        control, order, change = self.control, self.control.order, shares.pop(0, np.inf)
        control.equal_steps += 1
        factors = {q: (AIM / max(share, 1e-12)) ** (1 / (q + 1)) for q, share in shares.items()}
        must_shrink = shares[order] >= 2 * AIM
        if control.equal_steps <= order and not must_shrink:
            return
        # Where the errors hardly fall with the order, they belong to waves that the steps do not
        # resolve, and that the orders above 2 amplify. The lower ones give way only if nothing
        # else moves, as they follow a growing flow far better.
        if shares.get(order + 1, 0) > shares[order] / 2:
            del factors[order + 1]
        if order > 2:
            is_all_wave = shares[order] * (order + 1) > SLOW_DECAY**order * change
            has_wave = shares[order] > SLOW_DECAY * shares[order - 1]
            if is_all_wave or (has_wave and order == MAX_ORDER):
                factors = {order - 1: factors[order - 1]}
        # A change of order has to gain something.
        best = max(factors, key=lambda q: factors[q] * (1.1 if q == order else 1))
        best = best if control.equal_steps > order or best < order else order
        if best != order or factors[best] > 1.2 or must_shrink:
            control.order = best
            control.step = taken * min(factors[best], 3)
            control.equal_steps = 0

    def _pass_jump(self, t: float) -> None:
        """Take the shortest step whatever its error, and start afresh."""
        x = self._solve(History(self.history.times[0], self.history.states[0]), t, 1, EXACT, True)
        assert x is not None
        self.history, self.control.step, self.control.order = History(t, x), np.inf, 2

    def _shorten(self, step: float, shares: dict[int, float] | None, shortest: float) -> None:
        """Follow a step that has failed, or was too inaccurate."""
        control, is_first = self.control, len(self.history.times) == 1
        power = -1 / (2 if is_first else control.order + 1)
        factor = 0.3 if shares is None else (shares[control.order] / AIM) ** power
        control.step = max(shortest, step * max(factor, 0.02 if is_first else 0.2))
        # Failing twice in a row is the sign of a kink, which high orders handle worst.
        control.order -= control.order > 2 and control.equal_steps == 0
        control.equal_steps = 0
        if self._unfitted and control.step < REFIT * self._unfitted[1]:
            self.start(self.history.times[0], self._unfitted[0], control.step)
            self.control = replace(control, levels=self.control.levels)

    def with_chosen_steps(
        self, end: float, tolerance: float, longest: float | None
    ) -> Iterator[None]:
        """Steps and orders that keep each step's error below a share of the tolerance.

        What the shortest step cannot follow is taken for a jump of the data. If several jumps come
        in a row it was none, and is tried again with shorter steps.
        """
        origin, jumps, retries = self.control.origin, 0, 0
        span = end - origin

        def rounding_at(t: float) -> float:
            return 1e3 * float(np.spacing(max(abs(t), abs(origin))))

        def shortest_at(t: float) -> float:
            return max(SHORTEST * max(t - origin, EARLY * span) * FINER**retries, rounding_at(t))

        longest = max(longest or span / LEAST_STEPS, 2 * shortest_at(end))
        while (now := self.history.times[0]) < end:
            control, is_first = self.control, len(self.history.times) == 1
            step, left = min(control.step, longest * (FIRST_SHARE if is_first else 1)), end - now
            step = left if left <= step * (1 + 1e-6) else min(step, left / 2)
            t, shortest = end if step == left else now + step, shortest_at(now)
            shares = self._attempt(t, tolerance)
            if shares is not None and shares[control.order] <= 1:
                control.step = min(control.step, longest, step if is_first else np.inf)
                self._choose_next(shares, step)
                self._unfitted, jumps = None, 0
                retries *= step * FINER**retries < shortest
                yield
                continue
            self._report.info.rejected_steps += 1
            if step > 2 * shortest:
                self._shorten(step, shares, shortest)
            elif jumps < JUMPS:
                if not jumps:
                    before = copy.copy(self.history), replace(control), self._unfitted
                self._unfitted, jumps = None, jumps + 1
                self._pass_jump(t)
                if t == end:
                    yield
            elif retries < RETRIES and shortest > rounding_at(now):
                self.take_up(*before[:2])
                self._unfitted, jumps, retries = before[2], 0, retries + 1
            else:
                raise ConvergenceError(
                    f"The steps have shrunk to {step:.2g} at t = {now:.9g} without meeting the "
                    "tolerance. The data or the solution may grow without bound there; else raise "
                    "tolerance, give a step, or start anew there with a time that counts from 0."
                )
