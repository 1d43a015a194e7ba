"""Newton's method, damped by the natural monotonicity test of Deuflhard.

A step is accepted if the old Jacobian's correction at the new point is shorter than at the old
one. Unlike a test on the residual, that does not depend on the scale of any equation.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.preconditioners.roles import UnservedError
from dolfinx_cr.solvers.refinement import Zeroing, is_determined
from dolfinx_cr.solvers.stopping import (
    EPSILON,
    FEW_DIGITS,
    LONGEST_RUN,
    MEASURING,
    NO_DIGIT,
    SPREAD,
    UNDERFLOW,
    StoppingRule,
    random_signs,
    ratios,
)
from dolfinx_cr.solvers.system import NO_CONVERGENCE, SINGULAR

ADVICE = (
    "Start from a better guess, such as the solution for a milder parameter, and check that the "
    "problem has a solution."
)
#: A Jacobian is kept while its corrections shrink by this factor.
FAST = 3e-3
#: After a step below the first share of the solution, a factor from within the second share
#: preconditions the next Jacobian.
SHORT, NEAR = 1e-3, 0.1
#: A change of this share of the solution is far above rounding, and yet in the linear range.
LINEAR = 1e-6
#: How many further corrections are forecast for an approximate Jacobian.
FORECASTS = 6


@dataclass(frozen=True)
class Limits:
    """When to give up: after so many Jacobians, or at so short a share of a step.

    With a share of one, every step is taken whole.
    """

    steps: int = 50
    damping: float = 1e-10


class NewtonError(ConvergenceError):
    """Newton's method has failed; the message is the cause alone."""


class Newton:
    """One run of the method.

    Args:
        equations: They have their boundary values.
        tolerance: That of the stopping rule.
        limits: When to give up.

    Attributes:
        x: The present point.
        rule: Follows the corrections.
        steps: How many Jacobians were used.
    """

    def __init__(self, equations: NonlinearEquations, tolerance: float | None, limits: Limits):
        self._equations = equations
        self._limits = limits
        self.rule = StoppingRule(equations, tolerance)
        self._absorbed = np.zeros(len(equations.names), dtype=bool)
        self.steps = self._stalls = 0

    def solve(
        self, x: np.ndarray, residual: np.ndarray | None = None, *, is_linearised: bool = False
    ) -> np.ndarray:
        """Iterate from a point, at or near which the equations may be linearised already."""
        equations, rule = self._equations, self.rule
        self.x = x = equations.system.conditions.gauged(x)
        self._first_sizes = equations.norms(x)
        residual = equations.residual(x) if residual is None else residual
        zeroing = Zeroing(rule)
        is_due, slow, expected, moved = not is_linearised, 0, 1.0, 0.0
        for count in range(4 * self._limits.steps):
            if is_due and self.steps == self._limits.steps:
                break
            if self._is_solved(residual):
                return self._exact(residual)
            if is_due:
                self._linearise(may_lag=(may_lag := rule.worst < SHORT and moved < NEAR))
                moved *= may_lag
            # No more accurate than the next error will be, or need be.
            loosest = MEASURING if equations.is_costly else MEASURING / 10
            reduction = np.clip(max(expected, rule.goal / expected), 1e-6, loosest)
            reduction = MEASURING if slow and not is_due else reduction
            # The first step takes up all offsets, whose inexact solve would swamp the rest.
            is_first = is_due and not count
            plain, step = self._corrections(residual, LONGEST_RUN if is_first else reduction)
            if self._is_final(residual, step):
                return self.x + step
            length, contraction, residual = self._damp(residual, plain, step, is_fresh=is_due)
            if residual is None:
                return self.x + step
            moved += length * min(rule.worst, 1.0)
            if zeroing.apply(self.x):
                residual = equations.residual(self.x)
            expected = max(min(rule.worst, 1.0) * min(contraction, 1.0), EPSILON)
            # Near rounding, a slow step is no sign of an outdated Jacobian.
            slow = 0 if contraction <= FAST else slow + 1
            patience = 3 if rule.worst <= rule.believed else 0
            is_due = length < 1 or slow > patience or (not slow and expected > SHORT**2)
            equations.report.progress.show(f"step {self.steps}, error {rule.worst:.1e}")
        return self._last_resort()

    def _is_solved(self, residual: np.ndarray) -> bool:
        """Whether it is zero, or it and the solution have decayed to the end of the doubles."""
        left = self._equations.norms(residual).max()
        return bool(left == 0 or (left < UNDERFLOW and self._first_sizes.max() < UNDERFLOW))

    def _exact(self, residual: np.ndarray) -> np.ndarray:
        self.rule.is_met(self.x, residual, np.zeros_like(residual))
        return self.x

    def _linearise(self, *, may_lag: bool) -> None:
        self.steps += 1
        self._equations.report.info.newton_steps += 1
        try:
            self._equations.linearise(self.x, may_lag=may_lag)
        except UnservedError:
            raise
        except ValueError as error:
            raise NewtonError(f"{error} {ADVICE}") from None
        except ConvergenceError:
            raise NewtonError(self._singular()) from None

    def _singular(self) -> str:
        if self.steps > 1:
            return f"The Jacobian has become singular. {ADVICE}"
        return f"{SINGULAR} Or it is so only at the first guess; then try a better guess."

    def _corrections(self, residual: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        """The cheapest correction, and Newton's."""
        equations = self._equations
        while True:
            try:
                with equations.report.timer("iteration"):
                    plain = equations.estimate(residual)
                    if equations.is_costly and reduction == LONGEST_RUN:
                        step = equations.rough_solution(residual)
                    else:
                        step = equations.correction(residual, reduction)
                if np.isfinite(equations.norms(step)).all():
                    return plain, step
                cause = "The correction has NaN or infinite values."
            except ConvergenceError as error:
                cause = str(error)
            if equations.corrector is not equations.own:
                raise NewtonError(f"{cause} Try it without petsc_options.")
            if not self._fall_back():
                is_iterative = equations.report.info.solver == "iterative"
                advice = equations.system.advice(equations.report)
                raise NewtonError(f"{cause} {advice}" if is_iterative else self._singular())

    def _fall_back(self) -> bool:
        equations = self._equations
        equations.update(self.x)
        if not equations.system.fall_back(NO_CONVERGENCE, equations.report):
            return False
        try:
            equations.linearise(self.x)
        except ConvergenceError:
            return False
        return True

    def _is_final(self, residual: np.ndarray, step: np.ndarray) -> bool:
        rule = self.rule
        is_met = rule.is_met(self.x, residual, step)
        if not is_met and rule.idle:
            if rule.idle > 2 and rule.worst < SHORT:
                self._equations.strengthen()
            # The test costs several corrections, so it is made ever more rarely.
            self._stalls += 1
            return self._stalls.bit_count() == 1 and self._is_absorbed(residual, step)
        if is_met and not self._absorbed.any() and not self._is_determined(residual, step):
            raise NewtonError(self._singular())
        return is_met and self._was_accurate() and self._is_confirmed(residual, step)

    def _is_determined(self, residual: np.ndarray, step: np.ndarray) -> bool:
        """Whether the equations resist a large last correction, or else their Jacobian does.

        In a lake at rest even rounding has a Reynolds number, so F has no linear range to test.
        """
        equations, rule = self._equations, self.rule
        if is_determined(rule, self.x, residual, step):
            return True
        doubtful = rule.errors > FEW_DIGITS
        if not equations.is_jacobian_exact or np.any(doubtful & ~equations.may_vanish(doubtful)):
            return False
        error = step * equations.system.free * equations.system.unknowns.per_dof(doubtful)
        with suppress(ConvergenceError):
            equations.linearise(self.x)
            for _ in range(3):
                error = error - equations.correction(equations.system.multiply(error), MEASURING)
                if np.all((equations.norms(error) < MEASURING * rule.steps)[doubtful]):
                    return True
        return False

    def _was_accurate(self) -> bool:
        """Whether the last correction was solved far enough to show every error."""
        equations = self._equations
        try:
            return not equations.calibrate()
        except ConvergenceError as error:
            cause = f"{error} {equations.system.advice(equations.report)}"
        if not self._fall_back():
            raise NewtonError(cause)
        return False

    def _is_confirmed(self, residual: np.ndarray, step: np.ndarray) -> bool:
        """Follow the corrections to come, unless the Jacobian is exact.

        With an approximate one, the last may be any small share of the error, and a slow error may
        hide behind a fast one.
        """
        rule, equations = self.rule, self._equations
        counted = rule.steps > SPREAD * rule.noise
        size = last = rule.errors[counted].max(initial=0.0)
        total = error = 0.0
        for _ in range(0 if equations.is_jacobian_exact else FORECASTS):
            if size <= SPREAD * EPSILON:
                break
            step = rule.left_of(self.x, residual, step, max(1.0, LINEAR / size))
            after = ratios(equations.norms(step), rule.sizes)[counted].max()
            # At a rate near one, still slower errors could not be told from this one.
            error = total + size / (1 - after / size) if after < 0.99 * size else np.inf
            total, size = total + size, after
        if error > max(rule.aim, rule.believed):
            return False
        rule.steps = rule.steps * (error / last if error else 1.0)
        return True

    def _is_absorbed(self, residual: np.ndarray, step: np.ndarray) -> bool:
        """Whether the step is lost in sums within the form, as in I + ∇u or exp(u) - 1.

        The residual then ignores a very short step, which the Jacobian says it should not, but
        follows a long one. No true nonlinearity does both: not a smooth one, a kink or a jump.
        """
        rule, x = self.rule, self.x
        short = np.clip(2.0**10 * EPSILON / rule.worst, 2.0**-30, 1)
        mismatch = rule.mismatch(x, residual, step, short)
        suspect = rule.is_open & (mismatch > 1 / SPREAD) & (mismatch < SPREAD)
        # A component that follows its whole step is not lost, whatever becomes of a sliver of it.
        if suspect.any():
            suspect &= rule.mismatch(x, residual, step, 1.0) > 1 / SPREAD**2
        noise = rule.noise.copy()
        for length in 16.0 ** np.arange(7):
            if not suspect.any():
                break
            found = suspect & (rule.mismatch(x, residual, step, 64 * length) < 1 / 8)
            noise[found] = length * rule.steps[found]
            self._absorbed |= found
            suspect &= ~found
        return bool(np.any(noise > rule.noise)) and rule.is_met_but_for(noise)

    def _damp(
        self, residual: np.ndarray, plain: np.ndarray, step: np.ndarray, *, is_fresh: bool
    ) -> tuple[float, float, np.ndarray | None]:
        """Move along the step; gives its share, the contraction, and the residual unless final."""
        equations, rule, system = self._equations, self.rule, self._equations.system
        # Components that have converged would drown the others in their rounding.
        counted = rule.is_open & (rule.errors > rule.believed)
        weights = (counted if counted.any() else rule.is_open) * system.scaling.typical_roots
        weights = system.unknowns.per_dof(weights)
        unit = equations.norms(weights * plain).max() or 1.0

        def level(correction: np.ndarray) -> float:
            weighted = weights * correction / unit
            return float(np.sqrt(global_sum(system.comm, weighted @ weighted)))

        length, before = 1.0, level(plain) or 1.0
        while length >= self._limits.damping:
            x = self.x + length * step
            if length == 1:
                equations.impose(x)
            with np.errstate(invalid="ignore", over="ignore"):
                new = equations.residual(x)
                is_finite = np.isfinite(equations.norms(new)).all()
                with equations.report.timer("iteration"):
                    after = equations.estimate(new) if is_finite else np.full_like(new, np.nan)
                contraction = level(after) / before
                bend = 2 * level(after - (1 - length) * plain) / (length**2 * before)
            is_untested = not counted.any() or (self._limits.damping == 1 and is_fresh)
            if contraction < 1 - 1e-4 * length or (is_untested and np.isfinite(contraction)):
                self.x = x
                return length, contraction, new
            if not is_fresh:
                return 0.0, 1.0, residual
            # The best share if the residual were quadratic.
            length = np.clip(1 / bend if 0 < bend < np.inf else 0, length / 10, length / 2)
        if rule.is_met_but_for(rule.sample_noise(self.x, residual)):
            if self._is_determined(residual, step):
                return 1.0, 1.0, None
        elif self._is_absorbed(residual, step):
            return 1.0, 1.0, None
        if equations.corrector is equations.own and equations.is_singular(self.x + step):
            raise NewtonError(self._singular())
        raise NewtonError(f"No part of the last step leads nearer to a solution. {ADVICE}")

    def _last_resort(self) -> np.ndarray:
        """The result of an iteration that converges only linearly, if it has come far enough."""
        equations, rule = self._equations, self.rule
        if rule.rate < 1 and rule.worst / (1 - rule.rate) <= EPSILON**0.5:
            rule.steps = rule.steps / (1 - rule.rate)
            return self.x
        # A multiple root at zero.
        self.x = equations.without(self.x, rule.own_sizes < FEW_DIGITS * self._first_sizes)
        residual = equations.residual(self.x)
        if self._is_solved(residual):
            return self._exact(residual)
        raise NewtonError(f"The last correction was {rule.worst:.1e} of the solution. {ADVICE}")

    def finds_kernel(self, x: np.ndarray, residual: np.ndarray, terms: np.ndarray) -> bool:
        """Whether rounding can push the solution along a function that F does not resist."""
        equations, rule = self._equations, self.rule
        noise = EPSILON * terms * random_signs(len(x)) * equations.system.free
        push = equations.estimate(noise)
        shares = ratios(equations.norms(push), rule.sizes) * (rule.errors < FEW_DIGITS)
        if not FEW_DIGITS < shares.max() < np.inf:
            return False
        worst = np.argmax(shares)
        length = np.clip(rule.errors[worst] / FEW_DIGITS, LINEAR, 1e-2) / shares[worst]
        # A Krylov method would work against the rounding of the matrix.
        equations.is_plain = equations.system.has_whole_factor
        left = rule.left_of(x, residual, push, length)
        equations.is_plain = False
        return bool(equations.norms(left)[worst] > equations.norms(push)[worst] / 2)

    def conclude(self, x: np.ndarray) -> None:
        """Report the error of the result; see the stopping rule."""
        rule, equations = self.rule, self._equations
        # Where all terms vanish at the solution, only these two signs of a zero are left.
        has_vanished = self._absorbed | (rule.sizes < EPSILON**0.5 * self._first_sizes)
        is_noise = np.maximum(rule.steps, rule.noise) > NO_DIGIT / SPREAD**2 * rule.sizes
        rule.conclude(x, equations.report, zero=equations.may_vanish(has_vanished & is_noise))
