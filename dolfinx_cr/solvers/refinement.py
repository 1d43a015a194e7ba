"""The outer iteration of every linear solve: iterative refinement on the true residual."""

import itertools

import numpy as np

from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import (
    EPSILON,
    FEW_DIGITS,
    LONGEST_RUN,
    Iteration,
    StoppingRule,
)

MAX_PASSES = 60
#: The least that one run of a Krylov method is asked to gain.
SHORTEST_RUN = 2e-2
#: A pass that gains less than this is worth a stronger method.
SLOW = 5e-2


def refine(
    iteration: Iteration, x: np.ndarray, tolerance: float | None, report: Report
) -> StoppingRule:
    """Correct x in place until the stopping rule is met; the caller concludes with that rule."""
    rule = StoppingRule(iteration, tolerance)
    rule.is_frugal = iteration.is_costly and (tolerance or 0) > rule.believed
    iteration.calibrate()
    expected, slow = 1.0, 0
    zeroing = Zeroing(rule)
    for count in range(MAX_PASSES):
        # One long run gets near the aim, and a short one then measures what is left.
        share = rule.aim / expected
        # The rule also wants the second to be small by itself, for its rate.
        wanted = min(share, share**0.5 / 500) if rule.is_frugal else share / 100
        reduction = np.clip(1 if share >= 1 or rule.idle else wanted, LONGEST_RUN, SHORTEST_RUN)
        residual = iteration.residual(x)
        if reduction < SHORTEST_RUN:
            iteration.announce(SHORTEST_RUN, share if rule.is_frugal else np.inf)
        step = iteration.correction(residual, reduction)
        iteration.announce(0.0)
        if rule.is_met(x, residual, step):
            if not is_determined(rule, x, residual, step):
                break
            x += step
            return rule
        x += step
        zeroing.apply(x)
        report.progress.show(f"iteration {report.info.iterations}, error {rule.worst:.1e}")
        expected = np.clip(rule.worst, EPSILON, 1.0) * reduction
        # One slow pass may be the first that rounding limits.
        slow = slow + 1 if count and rule.rate > SLOW else 0
        if max(slow, rule.idle) > 1 and iteration.strengthen():
            slow = rule.idle = 0
        elif rule.idle > 2:
            break
    name = iteration.names[np.argmax(rule.errors)]
    raise ConvergenceError(
        f"The iteration stalled and did not converge: the last correction of {name} was "
        f"{rule.errors.max():.1e} of its size, after {report.info.iterations} iterations."
    )


def is_determined(
    rule: StoppingRule, x: np.ndarray, residual: np.ndarray, step: np.ndarray
) -> bool:
    """Whether the equations resist a large last correction.

    Where they are singular it is a drift along their kernel, and says nothing of the error.
    """
    doubtful = rule.leaves * rule.errors > max(FEW_DIGITS, rule.tolerance or 0)
    if not doubtful.any():
        return True
    # The step must be well above the rounding of the residual, and yet in its linear range.
    least = max(
        1.0, float((rule.noise / np.where(rule.steps > 0, rule.steps, np.inf))[doubtful].max())
    )
    # Beside a component that is zero, the steps of the others are so large that they blur its own.
    without = rule.iteration.without
    own = step - without(step, doubtful) + without(np.zeros_like(step), doubtful)
    for direction, length in itertools.product((step, own), (2.0**6, 2.0**16)):
        doubtful &= rule.mismatch(x, residual, direction, least * length) > 0.9
        if not doubtful.any():
            return True
    return False


class Zeroing:
    """Sets a component to zero, once, if one correction after another takes nearly all of it.

    Nothing else would end its way there. If it is not zero, the next correction brings it back.
    """

    def __init__(self, rule: StoppingRule):
        self._rule, self._kept = rule, np.ones(len(rule.steps))

    def apply(self, x: np.ndarray) -> bool:
        """Follow the last correction, which x includes; returns whether x has changed."""
        rule = self._rule
        is_falling = rule.own_sizes < rule.steps
        with np.errstate(divide="ignore", invalid="ignore"):
            self._kept *= np.where(is_falling, np.maximum(rule.own_sizes / rule.steps, EPSILON), 1)
        gone = rule.is_open & (self._kept < EPSILON**1.5)
        if gone.any():
            x[:] = rule.iteration.without(x, gone)
            self._kept[gone] = np.inf
        return bool(gone.any())
