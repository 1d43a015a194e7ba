"""``LinearProblem``: DOLFINx's class of that name, with our solver and checks."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_cr.algebra.refinement import refine
from dolfinx_cr.algebra.report import Report
from dolfinx_cr.algebra.stopping import EPSILON, MEASURING, RoundingError
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import any_rank, global_max
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.forms.compiler import Compiler, as_blocks, as_vector, has_parts, spaces_of
from dolfinx_cr.forms.equations import LinearEquations
from dolfinx_cr.forms.problem import DEFAULT_PREFIX, Problem, as_functions
from dolfinx_cr.forms.system import SINGULAR, System

NOT_UNIQUE = (
    "The matrix is singular, and this is one of many solutions. Look for a missing boundary "
    "condition or a pair of spaces that inf_sup finds unstable, or set a null space on problem.A."
)


class LinearProblem(Problem):
    """The problem a(u, v) = L(v), with the arguments and results of DOLFINx's ``LinearProblem``.

    It needs no options. It applies the gauge of even degrees, gives a constant that the form
    leaves free a zero mean, gives CR fields the facet means of their Dirichlet data, and corrects
    the solution until its error is known. The problem owns its PETSc objects.

    Args:
        a: A bilinear form, a list of lists of them, or one form on a ``MixedFunctionSpace``.
        L: The linear form, likewise.
        bcs: Dirichlet conditions.
        u: The function or functions that receive the solution; by default new ones.
        P: A form for a preconditioner that ``petsc_options`` choose.
        kind: The type of the matrix for such a preconditioner, such as ``"nest"``.
        petsc_options_prefix: Prefix of this problem's PETSc options.
        petsc_options: Options without that prefix. Any ``pc_*`` option replaces our solver.
        form_compiler_options: As in ``dolfinx.fem.form``, like the next two.
        jit_options: For the C compiler.
        entity_maps: For forms on several meshes.
        flux_tolerance: The relative imbalance of the data that is removed and not refused, where
            the form leaves a constant free.
        tolerance: The algebraic error to reach, relative to the size of each component; by default
            near rounding, or ``ksp_rtol`` if that is given.

    Attributes:
        bcs: The conditions, which may be changed between solves.
        info: Figures of the last solve, with the path that it took.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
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
        blocks = as_blocks(a, "a")
        linear = as_vector(L, len(blocks), "L")
        spaces = spaces_of(blocks, linear, u)
        compiler = Compiler(spaces[0].mesh, form_compiler_options, jit_options, entity_maps)
        system = System(blocks, spaces, compiler, petsc_options_prefix)
        self._load = [compiler(form) for form in linear]
        super().__init__(
            system,
            [fem.Function(V) for V in spaces] if u is None else as_functions(u, spaces),
            isinstance(a, Sequence) or has_parts(a),
            bcs,
            P,
            kind,
            petsc_options,
            flux_tolerance,
            tolerance,
        )
        self._equations = LinearEquations(system, self._users)
        self._read_options(self._users.ksp)

    @property
    def solver(self) -> PETSc.KSP:
        """The Krylov method of the first pass; it is skipped until it is asked for or set."""
        self._is_handed_out = True
        return self._users.ksp

    @cached_property
    def a(self) -> Any:
        """The compiled bilinear form."""
        return self._compiled(self._system.blocks)

    @property
    def L(self) -> Any:
        """The compiled linear form."""
        return self._load if self._is_blocked else self._load[0]

    def solve(self) -> Any:
        """Solve with the present values of all data, and return ``u``.

        The factorisation is kept unless the matrix has changed. After an error, ``u`` is as it was.

        Raises:
            ValueError: If the data are not finite, or contradict each other.
            ConvergenceError: If no digit of the solution can be found.
        """
        system, equations = self._system, self._equations
        with self._solving("linear problem") as report:
            equations.report = report
            system.update(self.bcs, report)
            with report.phase("right-hand side"):
                residual = self._read_data()
            # Norms square their entries, and PETSc's tolerances are not zero.
            size = global_max(system.comm, np.abs(self._last_b))
            unit = 1.0 if size == 0 or 1e-30 < size < 1e30 else 2.0 ** np.floor(np.log2(size))
            equations.load, equations.values = equations.load / unit, equations.values / unit
            x = self._solve_or_explain(residual / unit, report)
            report.info.residual = self._backward_error(x)
        self._last_x = self._users.normalised(system.constants.shift_to_zero_mean(unit * x))
        system.unknowns.assign(self._last_x, self._functions)
        return self.u

    def _read_data(self) -> np.ndarray:
        """Set the load and the boundary values, and return the residual of those values."""
        system, equations = self._system, self._equations
        load = system.unknowns.collect(system.unknowns.assemble(self._load))
        if any_rank(system.comm, not np.isfinite(load).all()):
            raise ValueError("The right-hand side has NaN or infinite values; check the data in L.")
        equations.load = load
        equations.set_boundary_values(load, self._flux_tolerance)
        residual, terms = self._matrix_residual(equations.values)
        left = self._users.compatible(residual)
        system.constants.require_balance(left, terms, self._flux_tolerance)
        self._last_b = np.where(system.free, residual, equations.values)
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
                if not self._has_default_pc:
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
            report.info.error = refine(self._equations, x, tolerance, report).conclude(x)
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
        is_watched = self._is_handed_out or self._has_options("ksp_")
        some_solution = None
        while True:
            x = equations.values.copy()
            try:
                system.factorise(report)
                equations.use(equations.own, is_plain=system.is_local or bool(system.reason))
                if is_watched and users.has_own_preconditioner:
                    first = self._first_pass(residual, report)
                    # Not every method can work with our factor, as MINRES cannot.
                    x = first if users.ksp.getConvergedReason() > 0 else x
                else:
                    equations.start_with(x, residual)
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
                x += equations.correction(equations.residual(x), MEASURING**2)
                left = system.balanced(equations.residual(x))
                # A solution that has blown up would excuse any residual as rounding.
                is_small = equations.norms(scale * left).max() <= EPSILON**0.5 * data
                if is_small and self._backward_error(x) <= 100 * EPSILON:
                    return x
        return None
