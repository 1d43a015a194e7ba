"""A sequence of similar nonlinear problems, such as time steps, that share factorisations."""

import numpy as np

from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.solvers.anderson import accelerate
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.report import Report, SolveInfo
from dolfinx_cr.solvers.stopping import EPSILON, StoppingRule, ratios
from dolfinx_cr.solvers.time_step import TimeStep

#: Corrections after which an old factorisation is given up, and a new one.
OLD_LIMIT, NEW_LIMIT = 10, 30
#: A factorisation serves while the step's rate stays within this factor of its own.
RATE_RANGE = 1.45


class LaggedSolver:
    """It corrects with the factorisation of an earlier Jacobian for as long as that pays."""

    _is_due = True
    _rate = np.nan
    _spent = 0.0
    _solves = 0
    _run: tuple[SolveInfo, np.ndarray, np.ndarray] | None = None
    _tested_regularisation = np.inf
    _rounding: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(self, equations: NonlinearEquations):
        self._equations = equations
        self._system = equations.system

    def expire(self) -> None:
        """Have the next ``iterate`` start with a new factorisation."""
        self._is_due = True

    def _factorise(self, x: np.ndarray, weights: np.ndarray) -> None:
        system, unknowns = self._system, self._system.unknowns
        self._equations.linearise(x)
        # The regularisation follows the length of the step.
        if not 1 / 4 < system.regularisation / self._tested_regularisation < 4:
            self._tested_regularisation = system.regularisation
            self._equations.drop_blind_method()
        self._step, self._rounding = TimeStep(self._equations, weights), None
        # In corrections; the largest front of a factorisation grows like a section of the mesh.
        section = unknowns.index_map.size_global ** (1 - 1 / unknowns.mesh.topology.dim)
        self._is_due, self._spent, self._solves = False, 10 + section / 60, 0

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """The norm of what rounding does to each component of a solution of ``iterate``."""
        step = self._step
        sizes = step.norms(x)
        sizes = step.shared_sizes(sizes, sizes)
        known = self._rounding
        if known is None or np.any(sizes > 2 * known[0]) or sizes.max() < known[0].max() / 2:
            noise = step.norms(step.correction(step.rounding(x, np.zeros_like(x)), 1.0))
            self._rounding = known = sizes, noise
        return known[1]

    def _conclude(self, rule: StoppingRule, x: np.ndarray, report: Report) -> None:
        """Report the largest error of the run, relative to the largest size so far."""
        if self._run is None or self._run[0] is not report.info:
            self._run = report.info, np.zeros_like(rule.sizes), np.zeros_like(rule.sizes)
        _, peaks, errors = self._run
        rule.solves = report.info.time_steps + 3
        np.maximum(peaks, rule.sizes, out=peaks)
        np.maximum(errors, rule.conclude(x, report, sizes=peaks), out=errors)
        report.info.error = max(float(ratios(errors, peaks).max()), EPSILON)

    def iterate(
        self,
        guess: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        rate: float,
        reduction: float,
        attempts: int,
        report: Report,
    ) -> np.ndarray | None:
        """Solve by corrections with an earlier Jacobian, or return ``None`` if that fails.

        A new factorisation is made once a solve costs more than the average since the last one,
        that one included. Counts decide this, not clocks, so that runs are reproducible.

        Args:
            guess: It has the boundary values.
            values: The function that has only those.
            weights: Of the norm; zero for the pressure.
            rate: The factor of the solution in the derivative in time.
            reduction: The error that may be left, relative to that of the guess.
            attempts: The most factorisations to try.
            report: Takes the figures.
        """
        system, equations, x = self._system, self._equations, guess
        equations.report = report
        equations.values = values
        equations.use(equations.own)
        self._is_due |= not 1 / RATE_RANGE < rate / self._rate < RATE_RANGE
        if system.preconditioner is not None:
            report.info.solver = system.preconditioner.solver
        while attempts:
            if is_new := self._is_due:
                attempts -= 1
                self._rate = rate
                try:
                    self._factorise(x, weights)
                except ConvergenceError:
                    return None
            rule, limit = StoppingRule(self._step, None), NEW_LIMIT if is_new else OLD_LIMIT
            with np.errstate(invalid="ignore", over="ignore"):
                result = accelerate(
                    system.comm, rule, x, guess, self._step.weights, reduction, limit
                )
            self._spent, self._solves = self._spent + result.corrections, self._solves + 1
            self._is_due = (
                not result.has_converged or result.corrections > self._spent / self._solves
            )
            if result.has_converged:
                report.info.residual = result.gain
                self._conclude(rule, result.x, report)
                return system.constants.shift_to_zero_mean(result.x, constraints_only=True)
            if is_new and result.gain > 0.3:
                break
            x = result.x if result.gain < 1 else guess
        return None
