"""Solves the equations once: for a steady flow, or for the end of a time step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.flow.navier_stokes.equations import Equations
from dolfinx_cr.problems.nonlinear_solver import NonlinearSolver
from dolfinx_cr.problems.own_options import OwnOptions
from dolfinx_cr.problems.problem import form_prefixes
from dolfinx_cr.problems.users_solver import UsersSolver
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.evolution import Evolution, sums_of
from dolfinx_cr.solvers.lagged import Step
from dolfinx_cr.solvers.newton import Limits
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.scaling import REGULARISATION
from dolfinx_cr.solvers.system import System

#: A Newton iteration that needs more steps, or shorter ones, does better from another start.
LIMITS = Limits(steps=20, damping=0.02)


class Solvers(Evolution):
    """Vectors hold the owned entries of the velocity, and then those of the pressure.

    Attributes:
        first_moments: Those of the next run's first velocity, if that is not in the space.
    """

    fits_exactly = True
    is_evolving = np.array([True, False])
    first_moments: np.ndarray | None = None

    def __init__(
        self,
        flow: Equations,
        prefix: str,
        options: Mapping[str, Any] | None,
        flux_tolerance: float,
        solver: str,
    ):
        self._flow = flow
        self._system = system = System(
            flow.operator, lambda *_: flow.conditions, form_prefixes(prefix), solver
        )
        users = UsersSolver(system)
        super().__init__(NonlinearEquations(system, users, flow.operator))
        self.equations.bcs = flow.bcs
        self._newton = NonlinearSolver(self.equations, users, flux_tolerance, LIMITS)
        self.options = OwnOptions(system, users, self._newton, options)

    def padded(self, velocity: np.ndarray) -> np.ndarray:
        """A vector with these owned entries of the velocity, and no pressure."""
        x, own = np.zeros(self.unknowns.num_owned), self.unknowns.owned[0]
        x[own] = velocity[own]
        return x

    def norms(self, x: np.ndarray) -> np.ndarray:
        weighted = self._flow.weights * x[self.unknowns.owned[0]]
        return np.sqrt(global_sum(self._system.comm, [weighted @ weighted]))

    def read_data(self, report: Report) -> None:
        with report.timer("data"):
            self._flow.update()
            self.masses = self.padded(self._flow.weights)
        report.info.removed_flux = max(report.info.removed_flux, self._flow.removed_flux)

    def fingerprint(self) -> np.ndarray:
        flow = self._flow
        return sums_of([flow.load, flow.values, flow.cell_viscosity, flow.weights])

    def pose_flow(
        self, rate: float, past: np.ndarray, *, inertia: float = 1.0, friction: float = 1.0
    ) -> None:
        """Set the factors of the terms."""
        past = self.unknowns.spread(past).copy()
        self._flow.pose(rate=rate, past=past, inertia=inertia, friction=friction, is_newton=True)
        self.equations.load = friction * self.padded(self._flow.load)
        # A short step makes the velocity block well conditioned, and the Schur complement not.
        viscous = self._flow.viscous_rate()
        share = max(5e-5, np.sqrt(viscous / (viscous + rate)))
        self._system.regularisation = share * REGULARISATION

    def pose(self, step: Step) -> None:
        self.pose_flow(step.rate, step.past)

    def pose_fitting(self, t: float, first: np.ndarray, span: float) -> Step:
        past = first if self.first_moments is None else np.zeros_like(first)
        self.pose_flow(1.0, past, inertia=0.0, friction=0.0)
        if self.first_moments is not None:
            self.equations.load = self.padded(self.first_moments)
        return Step(t, 1.0, past)

    def boundary_values(self, guess: np.ndarray) -> np.ndarray:
        self._system.follow_conditions(self.equations.bcs)
        return self.padded(self._flow.values)

    def newton(
        self,
        guess: np.ndarray,
        report: Report,
        wind: np.ndarray | None = None,
        tolerance: float | None = None,
    ) -> np.ndarray:
        if wind is not None:
            self._flow.pose(wind=self.unknowns.spread(wind).copy(), is_newton=False)
        self.lagged.expire()
        self.equations.report = report
        solution = self._newton.solve(guess, self.options.is_steered, tolerance)
        if report.info.solver == "direct" and not report.info.method.startswith("FGMRES"):
            report.info.method = f"FGMRES with {report.info.method}"
        return solution

    def functions(self, x: np.ndarray) -> tuple[fem.Function, fem.Function]:
        """Put a solution into the equations, and return copies."""
        u, p = self._flow.u, self._flow.p
        self.unknowns.assign(x, [u, p])
        return u.copy(), p.copy()
