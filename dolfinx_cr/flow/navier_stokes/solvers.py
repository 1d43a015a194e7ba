"""Solves the equations once: for a steady flow, or for the end of a time step."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.options import given_options, user_options
from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.flow.navier_stokes.equations import Equations
from dolfinx_cr.problems.nonlinear_solver import NonlinearSolver
from dolfinx_cr.problems.problem import form_prefixes
from dolfinx_cr.problems.users_solver import UsersSolver
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.lagged import LaggedSolver
from dolfinx_cr.solvers.newton import Limits
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.scaling import REGULARISATION
from dolfinx_cr.solvers.stepping import Evolution
from dolfinx_cr.solvers.system import System

#: A Newton iteration that needs more steps, or shorter ones, does better from another start.
LIMITS = Limits(steps=20, damping=0.02)


class Solvers(Evolution):
    """Vectors hold the owned entries of the velocity, and then those of the pressure."""

    def __init__(
        self,
        equations: Equations,
        prefix: str,
        options: Mapping[str, Any],
        flux_tolerance: float,
        solver: str,
    ):
        self._flow = equations
        self._options = options
        self._unknowns = unknowns = equations.unknowns
        self.size = unknowns.num_owned
        self.evolving = unknowns.owned[0]
        self._system = system = System(
            equations.operator, lambda *_: equations.conditions, form_prefixes(prefix), solver
        )
        users = UsersSolver(system)
        self._equations = NonlinearEquations(system, users, equations.operator)
        self._equations.bcs = equations.bcs
        self._newton = NonlinearSolver(self._equations, users, flux_tolerance, None, LIMITS)
        self._lagged = LaggedSolver(self._equations)
        with user_options(system.comm, prefix, options, excused=options) as self._used:
            self._is_steered = any(n.startswith(("snes_", "ksp_")) for n in given_options(prefix))
            users.read_options(self._newton.steered.snes)

    @contextmanager
    def with_options(self) -> Iterator[None]:
        """Put the user's options in force."""
        system = self._system
        with user_options(system.comm, system.prefixes.own, self._options, excused=self._used):
            yield
        self._used = set(self._options)

    def padded(self, velocity: np.ndarray) -> np.ndarray:
        """A vector with these owned entries of the velocity, and no pressure."""
        x = np.zeros(self.size)
        x[self.evolving] = velocity[self.evolving]
        return x

    def norms(self, *vectors: np.ndarray) -> np.ndarray:
        weighted = (self._flow.weights * x[self.evolving] for x in vectors)
        return np.sqrt(global_sum(self._system.comm, [x @ x for x in weighted]))

    def rounding(self, x: np.ndarray) -> float:
        return 100 * self._lagged.rounding(x)[0]

    def read_data(self, report: Report) -> None:
        with report.timer("data"):
            self._flow.update()
        report.info.removed_flux = max(report.info.removed_flux, self._flow.removed_flux)

    def pose(
        self, rate: float, past: np.ndarray, *, inertia: float = 1.0, friction: float = 1.0
    ) -> None:
        past = self._unknowns.spread(past).copy()
        self._flow.pose(rate=rate, past=past, inertia=inertia, friction=friction, is_newton=True)
        self._equations.load = friction * self.padded(self._flow.load)
        # A short step makes the velocity block well conditioned, and the Schur complement not.
        viscous = self._flow.viscous_rate()
        share = max(5e-5, np.sqrt(viscous / (viscous + rate)))
        self._system.regularisation = share * REGULARISATION

    def fit(self, first: np.ndarray, report: Report) -> np.ndarray:
        x = self.padded(first)
        self.pose(1.0, x, inertia=0.0, friction=0.0)
        self._lagged.expire()
        fitted = self.iterate(x, 1e-12, 1, report)
        self._lagged.expire()
        return self.padded(self.newton(x, report) if fitted is None else fitted)

    def newton(
        self,
        guess: np.ndarray,
        report: Report,
        wind: np.ndarray | None = None,
        tolerance: float | None = None,
    ) -> np.ndarray:
        if wind is not None:
            self._flow.pose(wind=self._unknowns.spread(wind).copy(), is_newton=False)
        self._lagged.expire()
        self._equations.report = report
        self._newton.tolerance = tolerance
        solution = self._newton.solve(guess, self._is_steered)
        if report.info.solver == "direct" and not report.info.method.startswith("FGMRES"):
            report.info.method = f"FGMRES with {report.info.method}"
        return solution

    def iterate(
        self, guess: np.ndarray, reduction: float, attempts: int, report: Report
    ) -> np.ndarray | None:
        flow, guess = self._flow, guess.copy()
        given = flow.conditions.walls.fixed[self.evolving]
        np.copyto(guess[self.evolving], flow.values, where=given)
        values, weights = self.padded(flow.values), self.padded(flow.weights)
        rate = flow.operator.state.rate
        return self._lagged.iterate(guess, values, weights, rate, reduction, attempts, report)

    def functions(self, x: np.ndarray) -> tuple[fem.Function, fem.Function]:
        """Put a solution into the equations, and return copies."""
        u, p = self._flow.u, self._flow.p
        self._unknowns.assign(x, [u, p])
        return u.copy(), p.copy()
