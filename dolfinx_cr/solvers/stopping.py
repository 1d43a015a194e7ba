"""When to stop: the one rule of every solve, which judges the correction of each component.

A residual tells how well the equations hold; the correction tells how wrong the solution is, in
any units and under any offset. This is the error-oriented view of Deuflhard's Newton methods, and
of iterative refinement with a forward error.
"""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.solvers.report import Report

EPSILON = float(np.finfo(np.float64).eps)
#: A prediction from the rate of convergence is believed for this many times the last correction.
FORESIGHT = 3e-5
#: Above these errors, fewer than four digits hold, and none.
FEW_DIGITS, NO_DIGIT = 1e-4, 0.2
#: Rounding is random, so a sample of it stands for anything up to this many times its size.
SPREAD = 4
#: Below this size, doubles begin to lose digits of their own.
UNDERFLOW = float(np.finfo(np.float64).tiny) / EPSILON
#: A correction that is to measure an error must shrink its residual by this factor.
MEASURING = 1e-2
#: The most that one run of a Krylov method is asked to gain.
LONGEST_RUN = 1e-11
#: A correction bounds the error after it only if it leaves at most this share of the error.
TELLING = 0.5
REMEDY = (
    "Take any large offset out of the data, such as a hydrostatic or ambient pressure, or look for "
    "extreme contrasts of coefficients or lengths."
)


class RoundingError(ConvergenceError):
    """The iteration has gone as far as rounding lets it, and no digit holds."""


def ratios(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Values over their bounds, either of which may be zero."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(values == 0, 0.0, values / bounds)


def random_signs(size: int, seed: int = 0) -> np.ndarray:
    """The same ones in every run."""
    return 1.0 - 2.0 * np.random.default_rng([seed, size]).integers(2, size=size, dtype=np.int8)


class Iteration(ABC):
    """Equations and a way to correct a solution of them. Vectors hold owned entries.

    A component is a part of the solution that may have a unit of its own.

    Attributes:
        names: What to call each component.
        size: The number of unknowns on all ranks.
        is_plain: Whether a correction comes from a factor, with no check of what it leaves.
        strictness: The least that any other correction is to gain.
        took_short_cut: Whether the last residual came from a stand-in for the equations. No solve
            ends on such a one.
    """

    names: list[str]
    size: int
    is_plain = False
    strictness = 1.0
    took_short_cut = False

    @abstractmethod
    def residual(self, x: np.ndarray) -> np.ndarray:
        """That of the equations themselves, unless it sets ``took_short_cut``."""

    @abstractmethod
    def correction(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        """A step that shrinks a residual by about this factor, if the method has a choice."""

    @abstractmethod
    def norms(self, x: np.ndarray) -> np.ndarray:
        """The size of each component of a vector, over all ranks."""

    @abstractmethod
    def without(self, x: np.ndarray, components: np.ndarray) -> np.ndarray:
        """A copy in which the marked components are zero, but for their boundary values."""

    @abstractmethod
    def rounding(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The largest residual that rounding can leave at x, with signs that push this way."""

    @abstractmethod
    def may_vanish(self, doubtful: np.ndarray) -> np.ndarray:
        """Those of the marked components that the boundary values allow to be zero."""

    def shared_sizes(self, sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Raise the sizes of components that are known to have the unit of a larger one."""
        return sizes

    def sibling_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """For each component, the largest of these sizes in its field, in its own unit."""
        return sizes

    def hidden_errors(self, x: np.ndarray) -> np.ndarray | float:
        """What rounding does to each component although it is the same in every residual."""
        return 0.0

    @property
    def is_costly(self) -> bool:
        """Whether each digit of a correction takes several iterations."""
        return False

    def calibrate(self) -> bool:
        """Measure the lag and follow it; returns whether the last correction was too rough."""
        return False

    @property
    def leaves(self) -> np.ndarray | float:
        """The share of the last correction that is left as the error of each component."""
        return 1.0

    def announce(self, reduction: float, aim: float = np.inf) -> None:
        """Note that a correction for this gain will follow the next one; for 0, that none will.

        The two together may leave the share ``aim`` of the first.
        """
        return

    def drop_blind_method(self) -> bool:
        """Change a method that leaves some error almost whole; returns whether it did.

        A correction shows a small share of such an error, which rounding would hide.
        """
        return False

    def strengthen(self) -> bool:
        """Change to a more exact way to correct; returns whether there was one."""
        if self.is_plain:
            self.is_plain = False
            return True
        self.strictness *= 1e-4
        return self.strictness > 1e-13


class StoppingRule:
    """Follows the corrections of one solve.

    Args:
        iteration: The equations.
        tolerance: The relative error to reach; ``None`` is as near to rounding as is cheap.

    Attributes:
        goal: Without a tolerance, the error to reach: the least that rounding leaves in a sum of as
            many terms as there are unknowns.
        believed: The largest correction after which that error is believed.
        errors: The last correction of each component, relative to its size.
        residual: The one that it was made for.
        noise: What rounding alone has been seen to do to each component.
        is_open: Marks the components that can still gain, and need to.
        rate: The last correction over the one before, for the worst of them.
        idle: Corrections in a row by which none of the worst has halved.
        solves: How many solves, as of earlier steps in time, have left rounding in the solution.
        is_frugal: Whether the error is only what the last correction leaves, and not all of it.
        leaves: That share.
        patience: How many idle corrections may pass before rounding is suspected.
    """

    solves = 1
    patience = 0
    is_frugal = False
    leaves: np.ndarray | float = 1.0

    def __init__(self, iteration: Iteration, tolerance: float | None):
        self.iteration, self.tolerance = iteration, tolerance
        self.goal = SPREAD * EPSILON * np.sqrt(np.clip(iteration.size, 100, 1e5))
        self.believed = self.goal / FORESIGHT
        count = len(iteration.names)
        self.noise, self.steps = np.zeros(count), np.zeros(count)
        self.errors = np.full(count, np.inf)
        self.is_open = np.ones(count, dtype=bool)
        self._samples = 0
        self._least = np.full(count, np.inf)
        self.rate, self.idle = np.inf, 0

    @property
    def worst(self) -> float:
        """The largest error of the open components."""
        return float(self.errors[self.is_open].max(initial=0.0))

    @property
    def aim(self) -> float:
        """The size of a correction that can be the last one."""
        return self.believed if self.tolerance is None else self.tolerance

    def is_met(
        self,
        x: np.ndarray,
        residual: np.ndarray,
        step: np.ndarray,
        allowed: np.ndarray | float = 0.0,
        *,
        floor: float = SPREAD * EPSILON,
    ) -> bool:
        """Whether x + step is final, where the step is the correction for the residual of x.

        Args:
            x: The present solution.
            residual: Its residual.
            step: Its correction.
            allowed: For each component, a correction that is small enough whatever its size.
            floor: The same, relative to that size.
        """
        iteration, self._before = self.iteration, self.steps
        # What rounding did at a distant point says nothing about this one.
        if np.any(self.is_open & (self.errors > FEW_DIGITS)):
            self.noise = np.zeros_like(self.noise)
        self.steps, self.residual = iteration.norms(step), residual
        if not np.isfinite(self.steps).all():
            raise ConvergenceError("The correction has NaN or infinite values.")
        self.leaves = iteration.leaves if self.is_frugal else 1.0
        self.own_sizes = iteration.norms(x + step)
        self.sizes = iteration.shared_sizes(self.own_sizes, ratios(self.steps, self.own_sizes))
        self.errors = ratios(self.steps, self.sizes)
        self._allowed = np.maximum(allowed, floor * self.sizes + UNDERFLOW)
        if self._is_small() and not iteration.took_short_cut:
            return True
        has_halved = (self.steps > 0) & (self.steps < self._least / 2)
        has_gained = has_halved[self.is_open & (self.errors >= self.worst / 100)].any()
        self._least = np.where(has_halved, self.steps, self._least)
        has_gained |= iteration.took_short_cut
        self.idle = 0 if has_gained else self.idle + 1
        if not has_gained and iteration.drop_blind_method():
            self.idle, self._least[:] = 0, np.inf
            return False
        return self.idle > self.patience and self.is_met_but_for(self.sample_noise(x, residual))

    def is_met_but_for(self, noise: np.ndarray) -> bool:
        """Judge the last correction again, knowing that rounding does this to each component."""
        self.noise = np.maximum(self.noise * (self.idle > 1), noise)
        return self._is_small()

    def _is_small(self) -> bool:
        self.is_open = self.steps > np.maximum(SPREAD * self.noise, self._allowed)
        before = ratios(self._before, self.sizes)[self.is_open].max(initial=0.0)
        worst = self.worst
        self.rate = worst / before if 0 < before < np.inf else np.inf
        if worst == 0:
            return True
        # What is left if all further corrections shrink at this rate.
        left = worst * self.rate / (1 - self.rate) if self.rate < 1 else np.inf
        is_near_rounding = worst <= self.believed and left <= self.goal
        if self.tolerance is None:
            return is_near_rounding
        # An unchecked correction may be any small share of the error, and is cheap to repeat.
        is_checked = is_near_rounding or not self.iteration.is_plain
        after = (self.leaves * self.errors)[self.is_open].max()
        return is_checked and max(after, left) <= self.tolerance

    def sample_noise(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Change the last bits of x, which rounds the residual anew, and correct the difference."""
        self._samples += 1
        other = x * (1 + 4 * EPSILON * random_signs(len(x), self._samples))
        change = self.iteration.residual(other) - residual
        noise = self.iteration.norms(self.iteration.correction(change, MEASURING))
        return np.where(np.isfinite(noise), noise, 0.0)

    def left_of(
        self, x: np.ndarray, residual: np.ndarray, step: np.ndarray, length: float
    ) -> np.ndarray:
        """What a correction leaves of an error along the step, found at this multiple of it."""
        with np.errstate(invalid="ignore", over="ignore"):
            change = (residual - self.iteration.residual(x + length * step)) / length
        try:
            return step - self.iteration.correction(change, MEASURING)
        except ConvergenceError:
            return np.full_like(step, np.inf)

    def mismatch(
        self, x: np.ndarray, residual: np.ndarray, step: np.ndarray, length: float
    ) -> np.ndarray:
        """The same, relative to the last correction of each component."""
        return ratios(self.iteration.norms(self.left_of(x, residual, step, length)), self.steps)

    def _rounding_of_others(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The most that the rounding of the data and of the other components does to some."""
        iteration = self.iteration
        rest = iteration.without(x, chosen)
        push = iteration.correction(iteration.rounding(rest, x - rest), MEASURING)
        return chosen * iteration.norms(push)

    def _zero_components(self, x: np.ndarray, errors: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Those that are no larger than that rounding can make them, or has been seen to."""
        candidates = self.iteration.may_vanish(errors > FEW_DIGITS)
        while candidates.any():
            if not candidates.all():
                bound = self._rounding_of_others(x, candidates)
                # What was seen counts only if it can come from the others.
                level = np.maximum(1.5 * bound, np.minimum(2 * seen, bound / FEW_DIGITS))
                if np.all((self.own_sizes <= SPREAD * self.solves * level)[candidates]):
                    break
            candidates[np.argmin(np.where(candidates, errors, np.inf))] = False
        return candidates

    def _known_errors(self, x: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Add the rounding that is the same in every residual, and so escapes the corrections."""
        known = np.maximum(seen, self.iteration.hidden_errors(x))
        errors = ratios(self.noise, self.sizes)
        limited = errors > max(self.believed, errors[errors < FEW_DIGITS].max(initial=0) / 1e3)
        if limited.any() and not limited.all():
            # Such rounding adds up over a regular mesh, but hardly ever to the worst case.
            known = np.maximum(known, self._rounding_of_others(x, limited) / SPREAD**2)
        return known

    def conclude(
        self,
        x: np.ndarray,
        report: Report,
        *,
        zero: np.ndarray | bool = False,
        sizes: np.ndarray | None = None,
    ) -> np.ndarray:
        """Report the error of the final solution; warn if few digits hold, and raise if none does.

        Args:
            x: That solution.
            report: Takes the error, and the components that are zero.
            zero: Marks those that are known to be zero but for rounding.
            sizes: What errors are relative to, if not the components themselves.

        Returns:
            The absolute error of each component that is not zero.
        """
        seen, names = np.maximum(self.leaves * self.steps, self.noise), self.iteration.names
        known = self._known_errors(x, seen)
        errors = ratios(known, self.sizes if sizes is None else sizes)
        is_zero = zero | (self.sizes < UNDERFLOW / EPSILON)
        # What is left on purpose is no doubt.
        is_doubtful = (known > self._allowed) & (errors > max(FEW_DIGITS, self.tolerance or 0))
        # What was zero a step ago may be so still, however little the last correction was.
        was_zero = np.isin(names, report.info.zero) & (errors > FEW_DIGITS)
        if (suspects := (is_doubtful | was_zero) & ~is_zero).any():
            is_zero |= self._zero_components(x, errors * suspects, seen)
        # A component that counts as zero is still uncertain by its own size.
        beside = (
            self.iteration.sibling_sizes(self.sizes * ~is_zero) if is_zero.any() else self.sizes
        )
        blurs = np.minimum(self.own_sizes * is_zero / np.where(beside > 0, beside, np.inf), 1)
        blurs *= blurs > max(FEW_DIGITS, self.tolerance or 0)
        errors[is_zero] = 0
        report.info.error = max(float(errors.max()), float(blurs.max()), EPSILON)
        report.info.zero = sorted({names[i] for i in np.flatnonzero(is_zero)})
        if np.any(errors * is_doubtful):
            worst = np.argmax(errors * is_doubtful)
            _tell_of_rounding(names[worst], errors[worst], report)
        if blurs.any():
            _warn_once(
                f"Rounding hides {names[np.argmax(blurs)]}: it cannot be told from zero, but may "
                f"be {blurs.max():.0e} of the field's other components.",
                report,
            )
        return known * ~is_zero


def _warn_once(message: str, report: Report) -> None:
    if not report.has_warned:
        report.has_warned = True
        warn(f"{message} {REMEDY}")


def _tell_of_rounding(name: str, error: float, report: Report) -> None:
    if error > NO_DIGIT:
        raise RoundingError(
            f"Rounding decides {name}: no digit of it holds in double precision. {REMEDY}"
        )
    _warn_once(f"Rounding limits {name} to a relative error of about {error:.0e}.", report)
