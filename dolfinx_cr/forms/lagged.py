"""A sequence of similar nonlinear problems, such as time steps, that share factorisations."""

from contextlib import AbstractContextManager

import numpy as np

from dolfinx_cr.algebra.anderson import accelerate
from dolfinx_cr.algebra.report import Report
from dolfinx_cr.common.options import user_options
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.forms.coupling import Coupling
from dolfinx_cr.forms.nonlinear import NonlinearProblem
from dolfinx_cr.forms.unknowns import Unknowns

#: Corrections after which an old factorisation is given up, and a new one.
OLD_LIMIT, NEW_LIMIT = 10, 30
#: The weight of the constraints' unknowns, whose scaling overrates smooth functions.
CONSTRAINT_WEIGHT = 1e-3


class LaggedProblem(NonlinearProblem):
    """F(u; v) = load, for vectors of owned entries; the caller owns the report.

    Attributes:
        weights: Those of the norm in ``iterate``, once there is a factorisation.
    """

    weights: np.ndarray
    _is_due, _spent, _solves = True, 0.0, 0

    @property
    def unknowns(self) -> Unknowns:
        """The layout of the vectors."""
        return self._system.unknowns

    def options(self) -> AbstractContextManager[object]:
        """Puts the user's options in force."""
        return user_options(self._system.comm, self._prefix, self._options, excused=self._used)

    def prepare(self, load: np.ndarray, regularisation: float, coupling: Coupling | None) -> None:
        """Set the load, the regularisation of the next factorisation, and a further term."""
        self._system.coupling = coupling
        self._newton.load, self._system.regularisation = load, regularisation

    def expire(self) -> None:
        """Have the next ``iterate`` start with a new factorisation."""
        self._is_due = True

    def newton(self, x: np.ndarray, report: Report) -> np.ndarray:
        """Solve to rounding by Newton's method, which applies the conditions itself."""
        self.unknowns.assign(x, self._functions)
        self._is_due = True
        solution, _ = self._newton.solve(self.bcs, self._krylov, None, self._flux_tolerance, report)
        self._used = set(self._options)
        return solution

    def _factorise(self, x: np.ndarray, weights: np.ndarray, report: Report) -> None:
        system, unknowns = self._system, self.unknowns
        unknowns.assign(x, self._functions)
        system.update(self.bcs, report)
        system.factorise(report)
        system.set_weights()
        natural, is_weighted = 1 / system.scaling.columns, weights > 0
        own, other = (unknowns.by_field(v**2).sum() for v in (weights, natural * is_weighted))
        self.weights = np.where(
            is_weighted, weights, CONSTRAINT_WEIGHT * np.sqrt(own / other) * natural
        )
        # In corrections; the largest front of a factorisation grows like a section of the mesh.
        section = unknowns.index_map.size_global ** (1 - 1 / unknowns.mesh.topology.dim)
        self._is_due, self._spent, self._solves = False, 10 + section / 60, 0
        self._used = set(self._options)

    def _correction(self, x: np.ndarray, report: Report) -> np.ndarray:
        system = self._system
        with report.timer("residual"):
            residual = system.constants.spread_imbalance(
                -self._newton.raw_residual(x), constraints_only=True
            )
        with report.timer("iteration"):
            return system.precondition(system.weighted(residual, np.zeros_like(residual)))

    def iterate(
        self,
        guess: np.ndarray,
        weights: np.ndarray,
        reduction: float,
        attempts: int,
        report: Report,
    ) -> np.ndarray | None:
        """Solve by corrections with an earlier Jacobian, or return ``None`` if that fails.

        A new factorisation is made once a solve costs more than the average since the last one,
        that one included. Counts decide this, not clocks, so that runs are reproducible.

        Args:
            guess: It has the boundary values.
            weights: Of the norm; zero for the unknowns of constraints.
            reduction: The error that may be left, relative to that of the guess.
            attempts: The most factorisations to try.
            report: Takes the figures.
        """
        system, x = self._system, guess
        while attempts:
            if is_new := self._is_due:
                attempts -= 1
                try:
                    self._factorise(x, weights, report)
                except ConvergenceError:
                    return None
            with np.errstate(invalid="ignore", over="ignore"):
                result = accelerate(
                    system.comm,
                    lambda x: self._correction(x, report),
                    x,
                    guess,
                    self.weights,
                    reduction,
                    NEW_LIMIT if is_new else OLD_LIMIT,
                )
            report.info.iterations += result.corrections
            self._spent, self._solves = self._spent + result.corrections, self._solves + 1
            self._is_due = (
                not result.has_converged or result.corrections > self._spent / self._solves
            )
            if result.has_converged:
                report.info.residual = result.gain
                return system.constants.shift_to_zero_mean(result.x, constraints_only=True)
            if is_new and result.gain > 0.3:
                break
            x = result.x if result.gain < 1 else guess
        return None
