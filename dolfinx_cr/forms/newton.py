"""Newton's method on a system, through PETSc's SNES."""

import weakref
from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.algebra.krylov import Krylov
from dolfinx_cr.algebra.refinement import ratio
from dolfinx_cr.algebra.report import Report
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import ConvergenceError, reason_name
from dolfinx_cr.forms.system import BLOWN_UP, POINTWISE_LIMIT, SINGULAR, System, balancing_factors

#: The residual of each field over the size of its terms: what is aimed for, and what is accepted
#: once the iteration gains no more.
GOAL, ACCEPTED = 1e-14, 1e-10
_REASONS = PETSc.SNES.ConvergedReason


class Newton:
    """Drives the residual to zero on the free dofs, and the fixed ones to their values.

    As in DOLFINx, the residual is linearised in the boundary values that are not met yet. So the
    first step from rest solves the linear problem.

    Attributes:
        snes: PETSc's solver. Its tolerances are zero unless the user sets them.
        load: Owned entries of a right-hand side that the forms do not hold.
    """

    load: np.ndarray | float = 0.0
    _failure: Exception | None
    _error: float
    _norm_at_factor: float
    _step_size: float
    _first_gaps: np.ndarray
    _peak: np.ndarray
    _is_pointwise: bool

    def __init__(
        self, system: System, forms: Sequence[fem.Form | None], functions: Sequence[fem.Function]
    ):
        self._system, self._forms, self._functions = system, forms, functions
        self.snes = PETSc.SNES().create(system.comm)
        self.snes.setTolerances(rtol=0, atol=0, stol=0, max_it=50)
        self.snes.getLineSearch().setType("bt")
        self._x = PETSc.Vec().createMPI((system.unknowns.num_owned, None), comm=system.comm)
        weak_self = weakref.proxy(self)
        self.snes.setFunction(lambda _, x, f: weak_self._fill_residual(x, f), self._x.duplicate())
        self.snes.setConvergenceTest(lambda _, count, norms: weak_self._test(count, *norms))
        self._on_new_point = lambda _, x, *__: weak_self._linearise(x)

    def raw_residual(self, x: np.ndarray) -> np.ndarray:
        """The forms' value less the load, at all owned dofs."""
        unknowns = self._system.unknowns
        unknowns.assign(x, self._functions)
        local = unknowns.assemble(self._forms)
        if (coupling := self._system.coupling) is not None:
            local += coupling.sparse(unknowns) @ unknowns.spread(x)
        return unknowns.collect(local) - self.load

    def _lifted_residual(self, x: np.ndarray) -> np.ndarray:
        system, residual = self._system, self.raw_residual(x)
        gap = system.conditions.given[: len(x)] * (self._values - x)
        # A full step leaves rounding, which the next one takes away.
        if any_rank(system.comm, gap.any()):
            residual += system.operator.apply(gap)
        self._gap = gap
        return residual

    def _fill_residual(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        system = self._system
        with self._report.phase("residual"):
            residual = system.constants.spread_imbalance(
                self._lifted_residual(x.array_r), constraints_only=True
            )
            self._residual = residual * system.free
            if self._users_matrices:
                f.array_w[:] = self._residual - self._gap
            else:
                f.array_w[:] = system.weighted(self._residual, -self._gap)

    def _linearise(self, x: PETSc.Vec) -> None:
        if self._failure is not None:
            return
        system, report = self._system, self._report
        system.unknowns.assign(x.array_r, self._functions)
        try:
            if self._users_matrices:
                self._users_matrices(report)
                return
            system.update(self._bcs, report)
            # Near the solution the matrix hardly changes, and the last factor does as well.
            norm = self.snes.getFunctionNorm()
            may_lag = norm < 1e-3 * self._norm_at_factor and self._step_size < 1e-3
            system.factorise(report, may_lag=may_lag)
            self._norm_at_factor = self._norm_at_factor if may_lag else norm
        except (ValueError, ConvergenceError) as error:
            # An exception would leave SNES in the middle of a step.
            self._failure = error.with_traceback(None)
            system.drop_factor()
            self.snes.setConvergedReason(_REASONS.DIVERGED_JACOBIAN_DOMAIN)

    def _measure(self, x: np.ndarray) -> float:
        """The worst field's residual, relative to the size of its terms."""
        system = self._system
        # The first residual is no measure, as a poor guess makes it as large as one likes. The
        # largest values so far are, for a field whose terms all vanish at the solution.
        np.maximum(self._peak, np.abs(x), out=self._peak)
        sizes = system.operator.product(x + self._gap)[1] + np.abs(self._residual)
        norms, self._bounds = system.field_norms(
            self._residual, sizes, self._peak, pointwise=self._is_pointwise
        )
        gaps, values = (np.sqrt(system.unknowns.by_field(v**2)) for v in (self._gap, x + self._gap))
        return max(*map(ratio, norms, self._bounds), *map(ratio, gaps, values + self._first_gaps))

    def _test(self, count: int, x_norm: float, step_norm: float, norm: float) -> int:
        rtol, atol, stol, _ = self.snes.getTolerances()
        previous, info = self._error, self._report.info
        if count == 0:
            self._first_norm = norm
        self._step_size = ratio(step_norm, x_norm) if count else np.inf
        if not np.isfinite(norm):
            return _REASONS.DIVERGED_FUNCTION_NANORINF
        info.residual = self._error = self._measure(self._x.array_r)
        self._report.progress.show(f"step {info.newton_steps + count}, residual {self._error:.1e}")
        if self._error <= GOAL or previous / 10 < self._error <= ACCEPTED or norm < atol:
            return _REASONS.CONVERGED_FNORM_ABS
        if count and norm <= rtol * self._first_norm:
            return _REASONS.CONVERGED_FNORM_RELATIVE
        if self._step_size < stol and self._error < 1e-6:
            return _REASONS.CONVERGED_SNORM_RELATIVE
        return _REASONS.CONVERGED_ITERATING

    def _set_up(self, x: np.ndarray, flux_tolerance: float) -> None:
        """Find the boundary values, and refuse data without a solution."""
        system, unknowns = self._system, self._system.unknowns
        raw = self.raw_residual(x)
        if any_rank(system.comm, not np.isfinite(raw).all()):
            raise ValueError(
                "The residual has NaN or infinite values at the first guess; check the data in F, "
                "and start from a u at which it is defined."
            )
        system.update(self._bcs, self._report)
        values = system.conditions.values()
        load = system.operator.apply(x) - raw
        self._report.info.removed_flux = system.constants.remove_net_flux(
            values, load, flux_tolerance
        )
        self._values = unknowns.join(values)[: unknowns.num_owned]
        residual = self._lifted_residual(x)
        self._first_gaps = np.sqrt(unknowns.by_field(self._gap**2))
        self._first_sizes = sizes = np.abs(residual) + system.operator.product(x + self._gap)[1]
        system.constants.require_balance(residual, sizes, flux_tolerance, constraints_only=True)

    def _run(self, krylov: Krylov) -> bool:
        """One run of SNES from the present point; returns whether it converged."""
        self._error, self._norm_at_factor, self._failure = np.inf, 0.0, None
        own = krylov.ksp.getTolerances()
        matrices = krylov.matrix, krylov.matrix
        if self._users_matrices:
            self._users_matrices(self._report)
            matrices = krylov.ksp.getOperators()
        elif own[0] == 0:
            krylov.ksp.setTolerances(rtol=1e-6)
        self.snes.setJacobian(self._on_new_point, *matrices)
        try:
            # A step that overflows is judged by its norm.
            with np.errstate(invalid="ignore", over="ignore"):
                self.snes.solve(None, self._x)
        finally:
            krylov.ksp.setTolerances(*own)
        info = self._report.info
        info.newton_steps += self.snes.getIterationNumber()
        info.iterations += self.snes.getLinearSolveIterations()
        if self.snes.getConvergedReason() <= 0 and self._error <= ACCEPTED:
            self.snes.setConvergedReason(_REASONS.CONVERGED_FNORM_ABS)
        return self.snes.getConvergedReason() > 0

    def _has_another_way(self, is_first: bool) -> bool:
        """Prepare a further run after a failure, if one could help."""
        system, reason = self._system, self.snes.getConvergedReason()
        if self._users_matrices or self._failure is not None:
            return False
        system.unknowns.assign(self._x.array_r, self._functions)
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:
            return system.fall_back(
                "the iteration did not converge with the cell tree", self._report
            )
        # A field in small units is lost in the rounding of the others.
        factors = balancing_factors(self._bounds) if np.isfinite(self._error) else None
        if (
            reason != _REASONS.DIVERGED_LINE_SEARCH
            or not is_first
            or factors is None
            or factors.max() < 1e3
        ):
            return False
        system.set_weights(factors, pointwise=self._is_pointwise)
        return True

    def _explanation(self) -> str:
        info, reason = self._report.info, self.snes.getConvergedReason()
        advice = (
            "Start from a better guess, such as the solution for a milder parameter, and check "
            "that the problem has a solution."
        )
        is_singular = reason == _REASONS.DIVERGED_LINEAR_SOLVE and not self._users_matrices
        if isinstance(self._failure, ValueError):
            advice = f"{self._failure} {advice}"
        elif info.newton_steps and (is_singular or self._failure):
            advice = f"The Jacobian has become singular. {advice}"
        elif is_singular or self._failure:
            advice = f"{SINGULAR} Or it is so only at the first guess; then try another."
        elif reason == _REASONS.DIVERGED_LINEAR_SOLVE:
            advice = "Try it without petsc_options."
        return (
            f"Newton's method did not converge: {reason_name(self.snes)} after {info.newton_steps} "
            f"steps, with a relative residual of {info.residual:.1e}. {advice}"
        )

    def _converge(self, x: np.ndarray, krylov: Krylov) -> np.ndarray:
        """Iterate from a point, in one way after another, and return the solution."""
        self._x.array_w[:], runs = x, 0
        while not self._run(krylov):
            if not self._has_another_way(is_first=runs == 0):
                raise ConvergenceError(self._explanation())
            runs += 1
        return np.where(self._system.conditions.given[: len(x)], self._values, self._x.array_r)

    def _is_final(self, x: np.ndarray, flux_tolerance: float) -> bool:
        """Check a result on the forms themselves; if it falls short, prepare a further run."""
        system = self._system
        residual, sizes = self.raw_residual(x), system.operator.product(x)[1]
        # What was spread as a source must not have grown with the solution.
        system.constants.require_balance(
            residual, self._first_sizes + sizes, flux_tolerance, constraints_only=True
        )
        if not self._users_matrices and system.is_blown_up(x, sizes, self._first_sizes):
            raise ConvergenceError(f"{BLOWN_UP} {SINGULAR}")
        system.constants.spread_imbalance(residual, constraints_only=True)
        norms, bounds = system.field_norms(residual, sizes, self._peak, pointwise=True)
        if max(map(ratio, norms, bounds)) <= max(POINTWISE_LIMIT, 1e3 * self._error):
            return True
        self._is_pointwise = True
        system.set_weights(balancing_factors(bounds), pointwise=True)
        return False

    def solve(
        self,
        bcs: Sequence[fem.DirichletBC],
        krylov: Krylov,
        users_matrices: Callable[[Report], None] | None,
        flux_tolerance: float,
        report: Report,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve from the functions' values, and leave the solution in them.

        Args:
            bcs: The conditions.
            krylov: The linear solver of ``snes``.
            users_matrices: Gives it the present matrices, if the user chose its preconditioner.
            flux_tolerance: The relative imbalance that is removed.
            report: Takes the figures.

        Returns:
            The solution and its residual.
        """
        system, unknowns = self._system, self._system.unknowns
        self._bcs, self._users_matrices, self._report = bcs, users_matrices, report
        try:
            x = unknowns.join([u.x.array for u in self._functions])[: unknowns.num_owned]
            self._set_up(x, flux_tolerance)
            self._peak, self._is_pointwise = np.zeros_like(x), False
            system.set_weights()
            x = self._converge(x, krylov)
            system.constants.shift_to_zero_mean(x, constraints_only=not report.info.newton_steps)
            # A penalty may have hidden the other rows, or F may see a constant that J does not.
            if not self._is_final(x, flux_tolerance):
                x = self._converge(x, krylov)
                self._is_final(x, flux_tolerance)
        finally:
            self._users_matrices = self._failure = None
        return x, self._residual
