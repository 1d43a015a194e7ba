"""``NonlinearProblem``: DOLFINx's class of that name, with our solver and checks."""

import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_cr.algebra.report import Report
from dolfinx_cr.algebra.stopping import EPSILON, MEASURING, SPREAD, StoppingRule
from dolfinx_cr.common.parallel import any_rank, global_sum
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.forms.bounds import solve_within_bounds
from dolfinx_cr.forms.compiler import Blocks, Compiler, as_blocks, as_vector, spaces_of
from dolfinx_cr.forms.equations import NonlinearEquations
from dolfinx_cr.forms.newton import Limits, Newton, NewtonError
from dolfinx_cr.forms.problem import DEFAULT_PREFIX, Problem, as_functions
from dolfinx_cr.forms.snes import REASONS, SteeredNewton
from dolfinx_cr.forms.system import System


def _jacobian(residuals: Sequence[ufl.Form | None], functions: Sequence[fem.Function]) -> Blocks:
    def derivative(form: ufl.Form | None, u: fem.Function) -> ufl.Form | None:
        if isinstance(form, fem.Form):
            raise TypeError("A compiled F cannot be differentiated; pass J too, or F in UFL.")
        if form is None or u not in form.coefficients():
            return None
        (test,) = form.arguments()
        form = ufl.replace(form, {test: ufl.TestFunction(test.ufl_function_space())})
        result = ufl.derivative(form, u, ufl.TrialFunction(u.function_space))
        # Expanded, so that a block or an integral that does not depend on u drops out.
        return None if (result := ufl.algorithms.expand_derivatives(result)).empty() else result

    blocks = [[derivative(form, u) for u in functions] for form in residuals]
    if any(all(row[j] is None for row in blocks) for j in range(len(functions))):
        raise ValueError("F does not depend on u; pass the Function that appears in the form.")
    return blocks


class NonlinearProblem(Problem):
    """The problem F(u; v) = 0, with the arguments and results of DOLFINx's ``NonlinearProblem``.

    Newton's method with a line search runs until the error of each component is near rounding,
    unless ``tolerance``, ``snes_rtol`` or ``snes_stol`` say otherwise. All else, and the other
    arguments, are as in ``LinearProblem``.

    Args:
        F: A linear form, a list of them, or one form on a ``MixedFunctionSpace``.
        u: The function or functions in F: the first guess, and then the solution.
        J: The Jacobian; by default the derivative of F.
    """

    _limits = Limits()
    #: Whether PETSc's line search gets a turn when ours fails.
    _tries_both = True

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options_prefix: str = DEFAULT_PREFIX,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        flux_tolerance: float = 1e-6,
        tolerance: float | None = None,
    ):
        functions = list(u) if isinstance(u, Sequence) else [u]
        if not all(isinstance(function, fem.Function) for function in functions):
            raise TypeError("u must be the Function in F, or a list of them.")
        residuals = as_vector(F, len(functions), "F")
        blocks = _jacobian(residuals, functions) if J is None else as_blocks(J, "J")
        if len(blocks) != len(functions):
            raise ValueError(f"J has {len(blocks)} rows of blocks, but u has {len(functions)}.")
        spaces = spaces_of(blocks, residuals, u)
        compiler = Compiler(spaces[0].mesh, form_compiler_options, jit_options, entity_maps)
        system = System(blocks, spaces, compiler, petsc_options_prefix)
        self._residuals = [compiler(form) for form in residuals]
        super().__init__(
            system,
            as_functions(u, spaces),
            isinstance(u, Sequence),
            bcs,
            P,
            kind,
            petsc_options,
            flux_tolerance,
            tolerance,
        )
        self._equations = NonlinearEquations(system, self._users, self._residuals, functions)
        self._steered = SteeredNewton(self._equations, weakref.WeakMethod(self._set_up_for_script))
        self._steered.snes.on_matrices = self._users.ksp.on_matrices
        self._read_options(self._steered.snes)

    def _attach(self) -> None:
        if self._users.matrices is None:
            super()._attach()
            self._steered.follow_matrices()

    @property
    def solver(self) -> PETSc.SNES:
        """PETSc's Newton method; once it is asked for or set, it runs before ours."""
        self._is_handed_out = True
        return self._steered.snes

    @property
    def F(self) -> Any:
        """The compiled residual."""
        return self._residuals if self._is_blocked else self._residuals[0]

    @cached_property
    def J(self) -> Any:
        """The compiled Jacobian."""
        return self._compiled(self._system.blocks)

    def solve(self) -> Any:
        """Solve from the present value of ``u``, and return it. After an error it is as it was.

        Raises:
            ValueError: If the data are not finite, or contradict each other.
            ConvergenceError: If Newton's method does not converge.
        """
        unknowns = self._system.unknowns
        guesses = [function.x.array.copy() for function in self._functions]
        try:
            with self._solving("Newton") as report:
                self._solve_from(unknowns.join(guesses)[: unknowns.num_owned], report)
        except BaseException:
            for function, guess in zip(self._functions, guesses, strict=True):
                function.x.array[:] = guess
            raise
        return self.u

    def _set_up(self, x: np.ndarray, report: Report) -> np.ndarray:
        equations, users = self._equations, self._users
        equations.report, equations.bcs = report, self.bcs
        equations.use(equations.own if users.has_own_preconditioner else users)
        return equations.set_up(x, self._flux_tolerance)

    def _set_up_for_script(self, x: np.ndarray) -> None:
        with Progress(self._system.comm, "Newton") as progress:
            self._set_up(x, Report(progress))

    def _solve_from(self, start: np.ndarray, report: Report) -> np.ndarray:
        """Leave the solution in the functions, and return it."""
        is_steered = self._is_handed_out or self._has_options("snes_", "ksp_", "pc_", "mat_")
        snes, users = self._steered.snes, self._users
        if is_steered and snes.getType() not in (None, "newtonls"):
            self._attach()
            # PETSc solves with parts of the matrix then, which our factor does not fit.
            if self._steered.has_bounds and users.has_own_preconditioner:
                users.ksp.getPC().setType("lu")
                users.ksp.getPC().setFactorSolverType("mumps")
        residual = self._set_up(start, report)
        try:
            x = self._run_snes(start) if is_steered else self._run_newton(start, residual)
        except NewtonError as error:
            steps = report.info.newton_steps
            raise ConvergenceError(
                f"Newton's method did not converge in {steps} steps. {error}"
            ) from None
        finally:
            self._equations.forget_estimate()
        self._system.unknowns.assign(x, self._functions)
        self._last_x = x
        return x

    def _new_newton(self, limits: Limits | None = None) -> Newton:
        tolerance = self._steered.tolerance if self._tolerance is None else self._tolerance
        return Newton(self._equations, tolerance, limits or self._limits)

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
        self._check(shifted)
        equations.report.info.error = newton.conclude(shifted)
        return shifted

    def _check(self, x: np.ndarray) -> None:
        """What the corrections have spread as a source must be no more than the data allow."""
        system, equations = self._system, self._equations
        residual = equations.residual(x)
        image, terms = system.operator.product(x)
        self._last_b = -residual
        left = self._users.compatible(residual)
        tolerance = self._flux_tolerance
        constants = system.constants
        constants.require_balance(left, equations.first_terms + terms, tolerance, constraints=True)
        try:
            data = np.abs(image + left) + terms * 1e-12 / max(tolerance, 1e-12)
            constants.require_balance(left, data, tolerance, constraints=False)
        except ValueError as error:
            raise NewtonError(f"The Jacobian is singular at the last point. {error}") from None
        equations.report.info.residual = equations.backward_error(x, residual, terms)

    def _run_newton(self, start: np.ndarray, residual: np.ndarray) -> np.ndarray:
        snes, ksp, info = self._steered.snes, self._users.ksp, self._equations.report.info
        try:
            x = self._converge(self._new_newton(), start, residual)
        except NewtonError:
            if not self._tries_both:
                raise
            self._set_up(start, self._equations.report)
            x = self._steered.run(start)
            if snes.getConvergedReason() < 0:
                raise
            x = self._converge(self._new_newton(), x)
        snes.setIterationNumber(info.newton_steps)
        snes.setFunctionNorm(np.sqrt(global_sum(self._system.comm, self._last_b @ self._last_b)))
        snes.setConvergedReason(REASONS.CONVERGED_SNORM_RELATIVE)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        return x

    def _run_snes(self, start: np.ndarray) -> np.ndarray:
        """The user's method first, and then ours, which judges the error and removes it."""
        steered, ksp = self._steered, self._users.ksp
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
            self._last_b = -equations.residual(x)
        if self._steered.snes.getConvergedReason() > 0 and ksp.getConvergedReason() > 0:
            linear = ksp.getConvergedReason(), ksp.getIterationNumber()
            with suppress(ConvergenceError):
                rule = StoppingRule(equations, None)
                rule.is_met(x, -self._last_b, equations.correction(-self._last_b, MEASURING))
                equations.report.info.error = float(rule.errors.max())
            ksp.setConvergedReason(linear[0])
            ksp.setIterationNumber(linear[1])
            self._system.constants.shift_to_zero_mean(x, constraints_only=True)
        return x

    def _finish(self, x: np.ndarray, newton: Newton | None = None) -> np.ndarray:
        steered = self._steered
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
        steered, equations = self._steered, self._equations
        if steered.is_stock:
            residual = self._set_up(start, equations.report)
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
