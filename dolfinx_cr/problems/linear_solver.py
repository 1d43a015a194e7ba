"""Leads a linear solve through the user's method and ours, and explains a failure."""

from contextlib import suppress

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.problems.users_solver import UsersSolver
from dolfinx_cr.solvers.equations import LinearEquations
from dolfinx_cr.solvers.krylov import require_convergence
from dolfinx_cr.solvers.linear import LinearSolve
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import EPSILON, MEASURING, RoundingError
from dolfinx_cr.solvers.system import NOT_UNIQUE, SINGULAR, System


class SteeredSolve(LinearSolve):
    """The user's Krylov method makes the first pass, if there is one; corrections follow.

    Attributes:
        is_watched: Whether that method runs even with our preconditioner.
    """

    is_watched = False
    _other: np.ndarray | None = None

    def __init__(
        self, system: System, users: UsersSolver, flux_tolerance: float, tolerance: float | None
    ):
        super().__init__(LinearEquations(system, users), flux_tolerance, tolerance)
        self._users = users
        self._given_tolerance = tolerance

    def _backward_error(self, x: np.ndarray) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            return self._equations.backward_error(x, *self._matrix_residual(x))

    def _solve(self, residual: np.ndarray, report: Report) -> np.ndarray:
        users, given = self._users, self._given_tolerance
        self._tolerance = users.tolerance if given is None else given
        if not users.has_own_preconditioner:
            try:
                return self._solve_with_users_preconditioner(residual, report)
            except ConvergenceError as error:
                if not users.is_default:
                    raise type(error)(f"{error} Try it without petsc_options.") from None
        x, reasons = self._solve_with_own_factor(residual, report), PETSc.KSP.ConvergedReason
        users.ksp.setIterationNumber(report.info.iterations)
        if np.isinf(report.info.error):
            users.ksp.setConvergedReason(reasons.DIVERGED_BREAKDOWN)
        elif users.ksp.getConvergedReason() <= 0:
            users.ksp.setConvergedReason(reasons.CONVERGED_ATOL)
        return x

    def _first_pass(self, residual: np.ndarray, report: Report) -> np.ndarray:
        """The solution as the user's Krylov method gives it."""
        system, users = self._system, self._users
        users.prepare(report)
        right = system.balanced(users.compatible(residual))
        with report.phase("iteration"):
            step = users.run(right, report)
        step = np.where(system.free, step, 0)
        return self._equations.values + system.constants.shift_steps(step)

    def _solve_with_users_preconditioner(self, residual: np.ndarray, report: Report) -> np.ndarray:
        users, ksp = self._users, self._users.ksp
        x = self._first_pass(residual, report)
        reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
        self._equations.use(users)
        try:
            require_convergence(ksp, report)
            x = self._refine(x.copy(), report)
            reason = reason if reason > 0 else ksp.ConvergedReason.CONVERGED_ATOL
        except ConvergenceError:
            if ksp.must_converge is not False:
                raise
            reason = reason if reason < 0 else ksp.ConvergedReason.DIVERGED_BREAKDOWN
            report.info.error = np.inf
        # What a script reads is the outcome of its own solve, and not of the check.
        ksp.setConvergedReason(reason)
        ksp.setIterationNumber(count)
        return x

    def _attempt(self, residual: np.ndarray, report: Report) -> np.ndarray:
        users, equations = self._users, self._equations
        self._last = equations.values.copy()
        try:
            if self.is_watched and users.has_own_preconditioner:
                first = self._first_pass(residual, report)
                if users.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
                    users.require_limit(report)
                # Not every method can work with our factor, as MINRES cannot.
                self._last = first if users.ksp.getConvergedReason() > 0 else self._last
            else:
                equations.start_with(residual)
            return self._refine(self._last, report)
        except ConvergenceError as error:
            is_direct = report.info.solver == "direct"
            if self._other is None and is_direct and not isinstance(error, RoundingError):
                self._other = self._some_solution(residual)
            raise

    def _solve_with_own_factor(self, residual: np.ndarray, report: Report) -> np.ndarray:
        self._last = self._equations.values.copy()
        self._other = None
        try:
            return super()._solve(residual, report)
        except ConvergenceError as error:
            kind, cause = type(error), str(error)
        if self._other is not None:
            warn(NOT_UNIQUE)
            report.info.error = 1.0
            return self._other
        if self._users.ksp.must_converge is False:
            report.info.error = np.inf
            return self._last
        if kind is RoundingError or cause.endswith(SINGULAR):
            raise kind(cause)
        raise ConvergenceError(f"{cause} {self._system.advice(report)}")

    def _some_solution(self, residual: np.ndarray) -> np.ndarray | None:
        """One that meets the equations although they do not determine it, if there is any."""
        system, equations = self._system, self._equations
        x, scale = equations.values.copy(), system.scaling.columns
        load, lifted = (
            equations.norms(scale * system.free * v) for v in (equations.load, residual)
        )
        data = load.max() or lifted.max()
        equations.use(equations.own)
        with suppress(ConvergenceError), np.errstate(invalid="ignore", over="ignore"):
            for _ in range(4):
                x += equations.correction(equations.residual(x), MEASURING**3)
                left = system.balanced(equations.residual(x))
                # A solution that has blown up would excuse any residual as rounding.
                is_small = equations.norms(scale * left).max() <= EPSILON**0.5 * data
                if is_small and self._backward_error(x) <= 100 * EPSILON:
                    return x
        return None
