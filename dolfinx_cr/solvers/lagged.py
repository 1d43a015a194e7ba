"""A sequence of similar nonlinear problems, the steps in time, that share preconditioners."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.mass_balance import MassBalance
from dolfinx_cr.solvers.preconditioners.block import BlockTriangular
from dolfinx_cr.solvers.preconditioners.roles import UnservedError
from dolfinx_cr.solvers.report import Report, SolveInfo
from dolfinx_cr.solvers.stopping import (
    EPSILON,
    MEASURING,
    TELLING,
    StoppingRule,
    random_signs,
    ratios,
)
from dolfinx_cr.solvers.system import NO_CONVERGENCE
from dolfinx_cr.solvers.time_step import CycledStep, Iterate, TimeStep, tied_components
from dolfinx_cr.solvers.trial import Trial, measure_lag

#: Corrections after which an old factorisation is given up, for each digit that is asked for and
#: one more. A new one gets the second factor more, and multigrid the third.
FOR_EACH_DIGIT, FRESH, CYCLES = 4.5, 3, 12
#: A preconditioner serves while the step's rate stays within this factor of its own.
RATE_RANGE = 2.05
#: A trial stands for steps up to this many times as long, and for this many times its own work.
TRIAL_RANGE, TRIAL_LIFE = 8, 20


class Accuracy(NamedTuple):
    """What may be left of the error of a guess: beside a factor, and where each digit is costly."""

    direct: float
    iterative: float


@dataclass(frozen=True)
class Step:
    """The derivative in time at t is rate (x - past)."""

    t: float
    rate: float
    past: np.ndarray


@dataclass(frozen=True)
class Linearisation:
    """Where the preconditioner was made, and what it has cost.

    Attributes:
        spent: Corrections with it, and as many as take the time of making it.
        solves: Those that it has served.
    """

    step: Step
    x: np.ndarray
    spent: float
    solves: int = 0


class LaggedSolver:
    """It corrects with the preconditioner of an earlier Jacobian for as long as that pays.

    Attributes:
        kept: That which the next step will use, if any.
    """

    kept: Linearisation | None = None
    _run: tuple[SolveInfo, np.ndarray, np.ndarray] | None = None
    _tested_regularisation = np.inf
    _rounding: tuple[np.ndarray, np.ndarray] | None = None
    _groups: tuple[object, np.ndarray] | None = None
    _balance: tuple[object, MassBalance] | None = None
    _lag = 1.0
    _tried_rate = np.inf
    _trial_life = 0.0

    def __init__(self, equations: NonlinearEquations):
        self._equations = equations
        self._system = equations.system

    def expire(self) -> None:
        """Have the next ``iterate`` start with a new preconditioner."""
        self.kept = None

    def linearise(self, step: Step, x: np.ndarray, masses: np.ndarray) -> None:
        """Make a preconditioner for the step that is posed."""
        system, unknowns, equations = self._system, self._system.unknowns, self._equations
        self.kept = None
        system.choice.purpose = "steps"
        equations.linearise(x)
        # The regularisation follows the length of the step.
        if not 1 / 4 < system.regularisation / self._tested_regularisation < 4:
            self._tested_regularisation = system.regularisation
            equations.drop_blind_method()
        if self._groups is None or self._groups[0] != system.scaling.constraints:
            self._groups = system.scaling.constraints, tied_components(system)
        kind = CycledStep if equations.is_costly else TimeStep
        self._step = kind(equations, masses, self._groups[1])
        self._rounding = None
        # The largest front of a factorisation grows like a section of the mesh.
        section = unknowns.index_map.size_global ** (1 - 1 / unknowns.mesh.topology.dim)
        self.kept = Linearisation(step, x, 30 if equations.is_costly else 10 + section / 60)

    def _follow_trial(self, rate: float) -> None:
        """A short step hides the slow errors of a long one, and new data may bring new ones."""
        equations, report = self._equations, self._equations.report
        if rate * TRIAL_RANGE < self._tried_rate or self._trial_life <= 0:
            before, self._trial_life = report.info.trial_iterations, 0
            self._lag = measure_lag(equations.own, lambda x: x, report, Trial.cycle_lag)
            self._tried_rate = rate
            self._trial_life = TRIAL_LIFE * (report.info.trial_iterations - before)
        assert isinstance(self._step, CycledStep)
        self._step.lag = self._lag

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """The norm of what rounding does to each component of a solution of ``iterate``."""
        step, known = self._step, self._rounding
        sizes = step.shared_sizes(step.norms(x))
        if known is None or np.any(sizes > 2 * known[0]) or sizes.max() < known[0].max() / 2:
            noise = step.norms(step.correction(step.rounding(x, np.zeros_like(x)), 1.0))
            self._rounding = known = sizes, noise / step.units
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

    def conserve_mass(self, x: np.ndarray, report: Report) -> np.ndarray:
        """On the iterative path, a copy of a solution whose cells do so; else x itself."""
        system, chosen = self._system, self._system.preconditioner
        flow = chosen.roles.flow if isinstance(chosen, BlockTriangular) else None
        if not (flow and flow[1].is_discontinuous and flow[1] in system.scaling.constraints):
            return x
        x = x.copy()
        with report.timer("mass balance"):
            if self._balance is not None and self._balance[0] is system.conditions:
                try:
                    self._balance[1].restore(x)
                    return x
                except ConvergenceError:
                    self.expire()
                    self._equations.update(x)
            self._balance = system.conditions, MassBalance(self._equations, *flow)
            self._balance[1].restore(x)
        return x

    def _is_stale(self, x: np.ndarray, guess: np.ndarray) -> bool:
        """Whether the Jacobian at x is so unlike the preconditioner's that corrections mislead.

        Where a coefficient has fallen, they show only a small share of the error.
        """
        equations, system = self._equations, self._system
        equations.function.move_to(x)
        if (change := system.operator.change()) is None:
            return False
        sizes = equations.norms(x - guess)
        error = system.unknowns.per_dof(sizes) * (1 + random_signs(len(x))) / 2 * system.free
        missed = equations.norms(equations.estimate(change(error) * system.free))
        return not np.all((missed <= TELLING * sizes)[self._step.is_judged & (sizes > 0)])

    def _newton_step(self, x: np.ndarray) -> np.ndarray | None:
        """The next point by the linear equations alone; ``None`` if even those are not solved."""
        equations = self._equations
        try:
            with equations.report.timer("iteration"), np.errstate(invalid="ignore", over="ignore"):
                residual = equations.residual(x)
                if equations.is_costly:
                    return x + equations.rough_solution(residual)
                return x + equations.correction(residual, MEASURING)
        except ConvergenceError:
            return None

    def _attempt(
        self, x: np.ndarray, guess: np.ndarray, accuracy: Accuracy, is_new: bool
    ) -> tuple[StoppingRule, Iterate]:
        kept, is_costly, rule = self.kept, self._equations.is_costly, StoppingRule(self._step, None)
        assert kept is not None
        reduction = accuracy[is_costly]
        limit = FOR_EACH_DIGIT * (1 - np.log10(reduction)) * FRESH**is_new * CYCLES**is_costly
        with np.errstate(invalid="ignore", over="ignore"):
            result = self._step.solve(rule, x, guess, reduction, round(limit))
        self._trial_life -= result.corrections
        kept = replace(kept, spent=kept.spent + result.corrections, solves=kept.solves + 1)
        pays = result.has_converged and result.corrections <= kept.spent / kept.solves
        self.kept = kept if pays else None
        return rule, result

    def iterate(
        self,
        step: Step,
        guess: np.ndarray,
        masses: np.ndarray,
        accuracy: Accuracy,
        attempts: int,
        report: Report,
        *,
        is_reported: bool = True,
    ) -> np.ndarray | None:
        """Solve by corrections with an earlier Jacobian, or return ``None`` if that fails.

        A new preconditioner is made once a solve costs more than the average since the last one,
        that one included. Counts decide this, not clocks, so that runs are reproducible.

        Args:
            step: The one that the equations are posed for; they have its boundary values.
            guess: It has those too.
            masses: As in ``TimeStep``.
            accuracy: The error that may be left.
            attempts: The most preconditioners that may fail.
            report: Takes the figures.
            is_reported: Whether the error matters to the user.
        """
        system, equations, x = self._system, self._equations, guess
        equations.report = report
        equations.use(equations.own)
        if system.preconditioner is None or not (
            self.kept and 1 / RATE_RANGE < step.rate / self.kept.step.rate < RATE_RANGE
        ):
            self.expire()
        else:
            report.info.solver = system.preconditioner.solver
        renewals, has_stepped = 3, False
        while attempts and renewals:
            try:
                if is_new := self.kept is None:
                    self.linearise(step, x, masses)
                if equations.is_costly and is_reported:
                    self._follow_trial(step.rate)
            except UnservedError:
                raise
            except (ConvergenceError, ValueError):
                self.expire()
                if equations.is_costly and system.fall_back(NO_CONVERGENCE, report):
                    continue
                return None
            rule, result = self._attempt(x, guess, accuracy, is_new)
            if result.has_converged and self._is_stale(result.x, guess):
                self.expire()
                renewals -= 1
            elif result.has_converged:
                if is_reported:
                    report.info.residual = result.gain
                    self._conclude(rule, result.x, report)
                return system.constants.shift_to_zero_mean(result.x, constraints_only=True)
            elif is_new:
                is_lost = result.gain > 0.3
                nearer = x if system.has_whole_factor else self._newton_step(x)
                if nearer is None:
                    attempts *= system.fall_back(NO_CONVERGENCE, report)
                elif equations.is_costly and is_lost and not has_stepped:
                    x, has_stepped = nearer, True
                    continue
                else:
                    attempts = 0 if is_lost else attempts - 1
            x = result.x if result.gain < 1 else guess
        return None
