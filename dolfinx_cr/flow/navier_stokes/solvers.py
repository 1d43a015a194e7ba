"""Solves the equations once: for a steady flow, or for the end of a time step."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.flow.navier_stokes.equations import Equations
from dolfinx_cr.flow.navier_stokes.lagged import LaggedProblem
from dolfinx_cr.operators.compiler import reordering_options
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.scaling import REGULARISATION

#: A factorisation serves while the step's rate stays within this factor of its own.
RATE_RANGE = 1.45


class Solvers:
    """Vectors hold the owned entries of the velocity, and then those of the pressure.

    Attributes:
        implicit: The equations whose wind is the velocity itself.
        wind: That of the last solve.
    """

    def __init__(
        self,
        equations: Equations,
        prefix: str,
        options: Mapping[str, Any],
        flux_tolerance: float,
        solver: str,
    ):
        self.equations, self.wind, self._rate = equations, equations.u, np.nan
        self._prefix, self._options, self._flux_tolerance = prefix, options, flux_tolerance
        self.implicit = self._problem(equations.u, solver)
        self.size, self.velocity = self.implicit.unknowns.num_owned, self.implicit.unknowns.owned[0]

    def _problem(self, wind: fem.Function, solver: str) -> LaggedProblem:
        return LaggedProblem(
            self.equations,
            wind,
            petsc_options_prefix=self._prefix,
            petsc_options=self._options,
            jit_options=reordering_options(),
            flux_tolerance=self._flux_tolerance,
            solver=solver,
        )

    @cached_property
    def _frozen(self) -> tuple[fem.Function, LaggedProblem]:
        wind = fem.Function(self.equations.V)
        return wind, self._problem(wind, "direct")

    def _assign(self, function: fem.Function, x: np.ndarray) -> None:
        function.x.array[self.velocity] = x[self.velocity]
        function.x.scatter_forward()

    def padded(self, velocity: np.ndarray) -> np.ndarray:
        """A vector with these owned entries of the velocity, and no pressure."""
        x = np.zeros(self.size)
        x[self.velocity] = velocity[self.velocity]
        return x

    def norms(self, *vectors: np.ndarray) -> np.ndarray:
        """The L2 norms of their velocities, up to a modest factor."""
        weighted = (self.equations.weights * x[self.velocity] for x in vectors)
        return np.sqrt(global_sum(self.equations.V.mesh.comm, [x @ x for x in weighted]))

    def rounding(self, x: np.ndarray) -> float:
        """A bound on that norm of the rounding errors, which extrapolation amplifies."""
        return 100 * self.implicit.rounding(x)

    def pose(
        self, rate: float, past: np.ndarray, *, inertia: float = 1.0, friction: float = 1.0
    ) -> None:
        """Set the coefficients of the equations."""
        equations = self.equations
        equations.rate.value, equations.inertia.value, equations.friction.value = (
            rate,
            inertia,
            friction,
        )
        self._assign(equations.past, past)

    def _prepare(self, problem: LaggedProblem) -> None:
        # A short step makes the velocity block well conditioned, and the Schur complement not.
        rate, viscous = float(self.equations.rate.value), self.equations.viscous_rate()
        share = max(5e-5, np.sqrt(viscous / (viscous + rate)))
        load = float(self.equations.friction.value) * self.padded(self.equations.load)
        problem.prepare(load, share * REGULARISATION)

    def newton(
        self, guess: np.ndarray, report: Report, wind: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve to rounding; with a ``wind``, the equations are linear and always solvable."""
        self.wind, problem = (self.equations.u, self.implicit) if wind is None else self._frozen
        if wind is not None:
            self._assign(self.wind, wind)
        self._prepare(problem)
        return problem.newton(guess, report)

    def iterate(
        self, guess: np.ndarray, reduction: float, attempts: int, report: Report
    ) -> np.ndarray | None:
        """Solve with the factorisation of an earlier step; see ``LaggedProblem.iterate``."""
        equations, rate, guess = self.equations, float(self.equations.rate.value), guess.copy()
        if not 1 / RATE_RANGE < rate / self._rate < RATE_RANGE:
            self.implicit.expire()
        given = equations.conditions.walls.fixed[self.velocity]
        np.copyto(guess[self.velocity], equations.values, where=given)
        self._prepare(self.implicit)
        self.wind, before = equations.u, report.info.factorisations
        values, weights = self.padded(equations.values), self.padded(equations.weights)
        x = self.implicit.iterate(guess, values, weights, reduction, attempts, report)
        if report.info.factorisations > before or np.isnan(self._rate):
            self._rate = rate
        return x

    def functions(self, x: np.ndarray) -> tuple[fem.Function, fem.Function]:
        """Put a solution into the equations, and return copies."""
        u, p = self.equations.u, self.equations.p
        self.implicit.unknowns.assign(x, [u, p])
        return u.copy(), p.copy()
