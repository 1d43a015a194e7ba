"""Leads a linear solve through the user's method and ours, and explains a failure."""

from collections.abc import Sequence
from contextlib import suppress

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import any_rank, global_max
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.solvers.equations import LinearEquations
from dolfinx_cr.solvers.refinement import refine
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import EPSILON, MEASURING, RoundingError
from dolfinx_cr.solvers.system import NOT_UNIQUE, SINGULAR


class LinearSolver:
    """The user's Krylov method makes the first pass, if there is one; corrections follow.

    Attributes:
        last_right: The last right-hand side, with the boundary values.
    """

    def __init__(self, equations: LinearEquations, flux_tolerance: float, tolerance: float | None):
        self._equations = equations
        self._system = equations.system
        self._users = equations.users
        self._flux_tolerance = flux_tolerance
        self._tolerance = tolerance

    def solve(
        self, forms: Sequence[fem.Form | None], is_watched: bool, report: Report
    ) -> np.ndarray:
        """The solution for a linear form; if watched, the user's method runs with our factor."""
        system, equations = self._system, self._equations
        equations.report, self._is_watched = report, is_watched
        with report.phase("right-hand side"):
            residual = self._read_data(forms)
        # Norms square their entries, and PETSc's tolerances are not zero.
        size = global_max(system.comm, np.abs(self.last_right))
        unit = 1.0 if size == 0 or 1e-30 < size < 1e30 else 2.0 ** np.floor(np.log2(size))
        equations.load, equations.values = equations.load / unit, equations.values / unit
        x = self._solve_or_explain(residual / unit, report)
        return self._users.normalised(system.constants.shift_to_zero_mean(unit * x))

    def _read_data(self, forms: Sequence[fem.Form | None]) -> np.ndarray:
        """Set the load and the boundary values, and return the residual of those values."""
        system, equations = self._system, self._equations
        load = system.unknowns.collect(system.unknowns.assemble(forms))
        if any_rank(system.comm, not np.isfinite(load).all()):
            raise ValueError("The right-hand side has NaN or infinite values; check the data in L.")
        equations.load = load
        equations.set_boundary_values(load, self._flux_tolerance)
        residual, terms = self._matrix_residual(equations.values)
        left = self._users.compatible(residual)
        system.constants.require_balance(left, terms, self._flux_tolerance)
        self.last_right = np.where(system.free, residual, equations.values)
        return residual

    def _matrix_residual(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual by the matrix, and the size of its terms."""
        load = np.asarray(self._equations.load)
        if not any_rank(self._system.comm, x.any()):
            return load.copy(), np.abs(load)
        image, terms = self._system.operator.product(x)
        return load - image, terms + np.abs(load)

    def _backward_error(self, x: np.ndarray) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            return self._equations.backward_error(x, *self._matrix_residual(x))

    def _solve_or_explain(self, residual: np.ndarray, report: Report) -> np.ndarray:
        users = self._users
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

    def _refine(self, x: np.ndarray, report: Report) -> np.ndarray:
        tolerance = self._users.tolerance if self._tolerance is None else self._tolerance
        with report.phase("iteration"):
            rule = refine(self._equations, x, tolerance, report)
            rule.conclude(x, report)
            report.info.residual = self._equations.relative_residual(x, rule.residual)
        return x

    def _solve_with_users_preconditioner(self, residual: np.ndarray, report: Report) -> np.ndarray:
        users, ksp = self._users, self._users.ksp
        x = self._first_pass(residual, report)
        reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
        self._equations.use(users)
        try:
            users.require_convergence(report)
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

    def _solve_with_own_factor(self, residual: np.ndarray, report: Report) -> np.ndarray:
        system, equations, users = self._system, self._equations, self._users
        some_solution = None
        while True:
            x = equations.values.copy()
            try:
                system.factorise(report)
                equations.use(equations.own, is_plain=system.has_whole_factor)
                if self._is_watched and users.has_own_preconditioner:
                    first = self._first_pass(residual, report)
                    # Not every method can work with our factor, as MINRES cannot.
                    x = first if users.ksp.getConvergedReason() > 0 else x
                else:
                    equations.start_with(residual)
                return self._refine(x, report)
            except ConvergenceError as error:
                kind, cause = type(error), str(error)
            if some_solution is None and kind is not RoundingError:
                some_solution = self._some_solution(residual)
            if not system.fall_back("the iteration did not converge with the cell tree", report):
                break
        if some_solution is not None:
            warn(NOT_UNIQUE)
            report.info.error = 1.0
            return some_solution
        if users.ksp.must_converge is False:
            report.info.error = np.inf
            return x
        if kind is RoundingError or cause.endswith(SINGULAR):
            raise kind(cause)
        raise ConvergenceError(f"{cause} {SINGULAR}")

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
