"""Leads a nonlinear solve through PETSc's Newton method and ours, and checks the result."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import any_rank, global_sum
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.conditions.constant import ROUNDING
from dolfinx_cr.problems.snes import REASONS, STOCK_STEPS, SteeredNewton
from dolfinx_cr.problems.users_solver import UsersSolver
from dolfinx_cr.solvers.bounds import solve_within_bounds
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.newton import Limits, Newton, NewtonError
from dolfinx_cr.solvers.stopping import EPSILON, MEASURING, SPREAD, StoppingRule
from dolfinx_cr.solvers.system import NOT_UNIQUE


class NonlinearSolver:
    """Ours has the last word, as only it judges the error.

    Args:
        equations: Those of the problem.
        users: The user's Krylov method.
        flux_tolerance: The relative imbalance that is removed.
        limits: When our method gives up; by default others then get a turn.
        set_up: As in ``SteeredNewton``.

    Attributes:
        steered: PETSc's method.
        last_residual: The value of F at the last solution.
    """

    def __init__(
        self,
        equations: NonlinearEquations,
        users: UsersSolver,
        flux_tolerance: float,
        limits: Limits | None,
        set_up: Callable[[], Callable[[np.ndarray], object] | None] = lambda: None,
    ):
        self._equations = equations
        self._system = equations.system
        self._users = users
        self._flux_tolerance = flux_tolerance
        self._tries_others = limits is None
        self.limits = limits or Limits()
        self.steered = SteeredNewton(equations, users, set_up)

    def set_up(self, x: np.ndarray) -> np.ndarray:
        """Prepare to solve from x, and return its residual."""
        equations, users = self._equations, self._users
        self._system.choice.purpose = "Newton"
        equations.use(equations.own if users.has_own_preconditioner else users)
        return equations.set_up(x, self._flux_tolerance)

    def solve(self, start: np.ndarray, is_steered: bool, tolerance: float | None) -> np.ndarray:
        """The solution, to the stopping rule's tolerance; a steered method of PETSc runs first."""
        self._tolerance = tolerance
        steered, users = self.steered, self._users
        if is_steered and steered.snes.getType() not in (None, "newtonls"):
            users.attach()
            steered.follow_matrices()
            # PETSc solves with parts of the matrix then, which our factor does not fit.
            if steered.has_bounds and users.has_own_preconditioner:
                users.ksp.getPC().setType("lu")
                users.ksp.getPC().setFactorSolverType("mumps")
        residual = self.set_up(start)
        try:
            # A step that overflows is judged by its norm.
            with np.errstate(invalid="ignore", over="ignore"):
                return self._run_snes(start) if is_steered else self._run_newton(start, residual)
        except NewtonError as error:
            steps = self._equations.report.info.newton_steps
            raise ConvergenceError(
                f"Newton's method did not converge in {steps} steps. {error}"
            ) from None
        finally:
            self._equations.forget_estimate()

    def _new_newton(self, limits: Limits | None = None) -> Newton:
        tolerance = self.steered.tolerance if self._tolerance is None else self._tolerance
        steps = self.steered.snes.getTolerances()[3]
        own = self.limits if steps <= STOCK_STEPS else replace(self.limits, steps=steps)
        return Newton(self._equations, tolerance, limits or own)

    def _converge(
        self,
        newton: Newton,
        start: np.ndarray,
        residual: np.ndarray | None = None,
        *,
        is_linearised: bool = False,
    ) -> np.ndarray:
        """Run Newton's method, give free constants their level, and check the result."""
        equations, constants = self._equations, self._system.constants
        x = newton.solve(start, residual, is_linearised=is_linearised)
        # A guess that solves the problem keeps its level.
        has_moved = bool(newton.steps or is_linearised)
        shifted = constants.shift_to_zero_mean(x.copy(), constraints_only=not has_moved)
        shifted = self._users.normalised(shifted)
        if np.any(equations.norms(shifted - x) > newton.rule.aim * newton.rule.sizes):
            # F may see a constant that J does not.
            newton = self._new_newton()
            shifted = newton.solve(shifted, is_linearised=has_moved)
        terms = self.check(shifted)
        newton.conclude(shifted)
        if (
            self._tries_others
            and has_moved
            and newton.finds_kernel(shifted, -self.last_residual, terms)
        ):
            warn(NOT_UNIQUE)
            equations.report.info.error = 1.0
        return shifted

    def check(self, x: np.ndarray) -> np.ndarray:
        """What the corrections have spread as a source must be no more than the data allow.

        Returns the size of the terms in each equation.
        """
        system, equations = self._system, self._equations
        residual = equations.residual(x)
        image, terms = system.operator.product(x)
        self.last_residual = -residual
        left = self._users.compatible(residual)
        tolerance = self._flux_tolerance
        constants = system.constants
        constants.require_balance(left, equations.first_terms + terms, tolerance, constraints=True)
        try:
            data = np.abs(image + left) + terms * ROUNDING / max(tolerance, ROUNDING)
            constants.require_balance(left, data, tolerance, constraints=False)
        except ValueError as error:
            raise NewtonError(f"The Jacobian is singular at the last point. {error}") from None
        equations.report.info.residual = equations.relative_residual(x, residual)
        return terms

    def _run_newton(self, start: np.ndarray, residual: np.ndarray) -> np.ndarray:
        snes, ksp, info = self.steered.snes, self._users.ksp, self._equations.report.info
        try:
            x = self._converge(self._new_newton(), start, residual)
        except NewtonError:
            if not self._tries_others or (found := self._try_others(start)) is None:
                raise
            x = found
        snes.setIterationNumber(info.newton_steps)
        snes.setFunctionNorm(
            np.sqrt(global_sum(self._system.comm, self.last_residual @ self.last_residual))
        )
        snes.setConvergedReason(REASONS.CONVERGED_SNORM_RELATIVE)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        return x

    def _try_others(self, start: np.ndarray) -> np.ndarray | None:
        """PETSc's line search, and then full steps, which some problems need to get anywhere."""
        with suppress(NewtonError):
            self.set_up(start)
            x = self.steered.run(start)
            if self.steered.snes.getConvergedReason() > 0:
                return self._converge(self._new_newton(), x)
        with suppress(NewtonError):
            return self._converge(self._new_newton(Limits(damping=1)), start, self.set_up(start))
        return None

    def _run_snes(self, start: np.ndarray) -> np.ndarray:
        """The user's method first, and then ours, which judges the error and removes it."""
        steered, ksp = self.steered, self._users.ksp
        snes = steered.snes
        x = steered.run(start)
        reason, cause = snes.getConvergedReason(), steered.cause()
        may_fail = snes.must_converge is False or (
            reason == REASONS.DIVERGED_LINEAR_SOLVE
            and ksp.must_converge is False
            and not snes.must_converge
        )
        if reason == REASONS.CONVERGED_ITS or (reason < 0 and may_fail):
            return self._as_it_is(x)
        linear = ksp.getConvergedReason(), ksp.getIterationNumber()
        try:
            x = self._finish(x) if reason > 0 else self._rescue(start, x, cause)
        except ConvergenceError:
            if not may_fail:
                raise
            snes.setConvergedReason(REASONS.DIVERGED_LOCAL_MIN)
            return self._as_it_is(x)
        snes.setConvergedReason(reason if reason > 0 else REASONS.CONVERGED_SNORM_RELATIVE)
        ksp.setConvergedReason(max(linear[0], PETSc.KSP.ConvergedReason.CONVERGED_RTOL))
        ksp.setIterationNumber(linear[1])
        return x

    def _as_it_is(self, x: np.ndarray) -> np.ndarray:
        """Report on a point that the user wants whatever its error."""
        equations, ksp = self._equations, self._users.ksp
        equations.report.info.error = np.inf
        with np.errstate(invalid="ignore", over="ignore"):
            self.last_residual = -equations.residual(x)
        if self.steered.snes.getConvergedReason() > 0 and ksp.getConvergedReason() > 0:
            linear = ksp.getConvergedReason(), ksp.getIterationNumber()
            with suppress(ConvergenceError):
                rule = StoppingRule(equations, None)
                rule.is_met(
                    x, -self.last_residual, equations.correction(-self.last_residual, MEASURING)
                )
                equations.report.info.error = float(rule.errors.max())
            ksp.setConvergedReason(linear[0])
            ksp.setIterationNumber(linear[1])
            self._system.constants.shift_to_zero_mean(x, constraints_only=True)
        return x

    def _finish(self, x: np.ndarray, newton: Newton | None = None) -> np.ndarray:
        steered = self.steered
        if not steered.has_bounds:
            has_factor = steered.snes.getType() == "newtonls" and steered.snes.getIterationNumber()
            is_linearised = bool(has_factor) and steered.snes.getConvergedReason() > 0
            return self._converge(newton or self._new_newton(), x, is_linearised=is_linearised)
        lower, upper = (bound.array_r.copy() for bound in steered.snes.getVariableBounds())
        self._users.ksp.reset()
        self._users.ksp.setOperators(*self._users.operators)
        return solve_within_bounds(
            self._equations, x, lower, upper, lambda x: self._converge(self._new_newton(), x)
        )

    def _rescue(self, start: np.ndarray, x: np.ndarray, cause: str) -> np.ndarray:
        """A test on the residual can fail at the solution, and where units differ, before it."""
        steered, equations = self.steered, self._equations
        if steered.is_stock:
            residual = self.set_up(start)
            return self._converge(self._new_newton(), start, residual)
        if any_rank(self._system.comm, not np.isfinite(x).all()):
            raise NewtonError(cause)
        if steered.snes.getConvergedReason() == REASONS.DIVERGED_LINE_SEARCH:
            return self._finish(x)
        # The user's limit holds, unless it only kept PETSc from seeing that it had arrived.
        newton = self._new_newton(Limits(steps=2))
        try:
            found = self._finish(x, newton)
        except NewtonError:
            raise NewtonError(cause) from None
        allowed = max(EPSILON**0.5, newton.rule.tolerance or 0) * equations.norms(found)
        if np.any(equations.norms(found - x) > np.maximum(allowed, SPREAD**2 * newton.rule.noise)):
            raise NewtonError(cause)
        return found
