"""Solves the equations once: for a steady flow, or for the end of a time step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.flow.navier_stokes.equations import Equations
from dolfinx_cr.problems.own_newton import OwnNewton
from dolfinx_cr.problems.problem import form_prefixes
from dolfinx_cr.solvers.correctors import NullSpaces
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.evolution import Evolution, sums_of
from dolfinx_cr.solvers.lagged import Step
from dolfinx_cr.solvers.newton import Limits
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.scaling import REGULARISATION
from dolfinx_cr.solvers.stopping import EPSILON
from dolfinx_cr.solvers.system import System

#: A Newton iteration that needs more steps, or shorter ones, does better from another start.
LIMITS = Limits(steps=20, damping=0.02)


class Solvers(Evolution):
    """Vectors hold the owned entries of the velocity, and then those of the pressure.

    The scalars are the states of the Windkessels, and then the developed profiles.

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
        super().__init__(NonlinearEquations(system, NullSpaces(), flow.operator))
        self.equations.bcs = flow.conditions.boundary.dirichlet
        openings = flow.conditions.openings
        self.num_judged_scalars = len(openings.stateful) if openings else 0
        self.num_scalars = self.num_judged_scalars + (flow.entering.size if flow.entering else 0)
        self._states = slice(start := self.unknowns.num_owned, start + self.num_judged_scalars)
        self.method = OwnNewton(self.equations, options, flux_tolerance, LIMITS)

    def padded(self, velocity: np.ndarray) -> np.ndarray:
        """A vector with these owned entries of the velocity, and no pressure."""
        x, own = np.zeros(self.unknowns.num_owned), self.unknowns.owned[0]
        x[own] = velocity[own]
        return x

    def first_state(self, velocity: np.ndarray, t: float) -> np.ndarray:
        """The stepper's vector at the start of a run."""
        x = np.append(self.padded(velocity), np.zeros(self.num_scalars))
        if openings := self._flow.conditions.openings:
            x[self._states] = openings.first_states(t)
        return x

    def fit(self, t: float, first: np.ndarray, span: float, report: Report) -> np.ndarray:
        x = super().fit(t, first, span, report)
        if entering := self._flow.entering:
            velocity = self.unknowns.spread(x[: self.unknowns.num_owned])
            x[self._states.stop :] = entering.first_profiles(velocity)
        return x

    def with_scalars(self, x: np.ndarray) -> np.ndarray:
        openings, entering = self._flow.conditions.openings, self._flow.entering
        if not (openings and self.num_scalars):
            return x
        profiles = entering.profiles(self.unknowns.spread(x)) if entering else np.zeros(0)
        return np.concatenate([x, openings.states(x), profiles])

    def as_yielded(self, x: np.ndarray) -> np.ndarray:
        if self._flow.conditions.boundary.weak is None:
            return x
        own, x = self.unknowns.owned[0], x.copy()
        velocity = self.unknowns.spread(x[: self.unknowns.num_owned])[self.unknowns.places[0]]
        self._flow.conditions.seal(velocity)
        x[own] = velocity[own]
        return x

    def norms(self, x: np.ndarray) -> np.ndarray:
        weighted = self._flow.weights * x[self.unknowns.owned[0]]
        size = np.sqrt(global_sum(self._system.comm, weighted @ weighted))
        return np.append(size, np.abs(x[self._states]))

    def sizes(self, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
        sizes, openings = self.norms(x), self._flow.conditions.openings
        if openings:
            sizes[1:] = np.abs(x[self._states] - openings.resting_states(self._flow.time))
        return sizes

    def rounding(self, x: np.ndarray) -> np.ndarray:
        noise, openings = super().rounding(x), self._flow.conditions.openings
        if not (openings and self.num_judged_scalars):
            return noise
        t, bounds = self._flow.time, openings.flow_bounds(self._flow.weights)
        driven = (openings.resting_states(t, 1.0) - openings.resting_states(t)) * bounds * noise
        return np.append(noise, driven + 100 * EPSILON * self.norms(x)[1:])

    def read_data(self, t: float, report: Report) -> None:
        with report.timer("data"):
            self._flow.update(t)
            self.masses = self.padded(self._flow.weights)
        report.info.removed_flux = max(report.info.removed_flux, self._flow.removed_flux)

    def fingerprint(self) -> np.ndarray:
        flow = self._flow
        data = [flow.load, flow.values, flow.viscosity_at_hand(), flow.weights]
        if openings := flow.conditions.openings:
            for rate in (0.0, 1.0):
                relations = openings.relations(flow.time, rate) * (self._system.comm.rank == 0)
                data += list(relations.reshape(-1, 1))
        return sums_of(data)

    def pose_flow(
        self, rate: float, past: np.ndarray, *, inertia: float = 1.0, friction: float = 1.0
    ) -> None:
        """Set the factors of the terms."""
        flow, whole = (
            self._flow,
            np.pad(past, (0, self.unknowns.num_owned + self.num_scalars - len(past))),
        )
        past = self.unknowns.spread(whole[: self.unknowns.num_owned]).copy()
        flow.pose(rate=rate, past=past, inertia=inertia, friction=friction, is_newton=True)
        if openings := flow.conditions.openings:
            openings.pose(flow.time, flow.largest_viscosity(), rate, whole[self._states])
        if flow.entering:
            flow.entering.flow.pose(rate, whole[self._states.stop :])
        self._set_load(friction * flow.load)
        # A short step makes the velocity block well conditioned, and the Schur complement not.
        viscous = self._flow.viscous_rate()
        share = max(5e-5, np.sqrt(viscous / (viscous + rate)))
        self._system.regularisation = share * REGULARISATION

    def _set_load(self, moments: np.ndarray) -> None:
        load, openings = self.padded(moments), self._flow.conditions.openings
        self.equations.load = openings.term.load(load, openings.levels) if openings else load

    def pose(self, step: Step) -> None:
        self.pose_flow(step.rate, step.past)

    def pose_fitting(self, t: float, first: np.ndarray, span: float) -> Step:
        past = first if self.first_moments is None else np.zeros_like(first)
        self.pose_flow(1.0, past, inertia=0.0, friction=0.0)
        if self.first_moments is not None:
            self._set_load(self.first_moments)
        return Step(t, 1.0, past)

    def boundary_values(self, guess: np.ndarray) -> np.ndarray:
        self._system.follow_conditions(self.equations.bcs)
        return self.padded(self._flow.values)

    def newton(
        self, guess: np.ndarray, report: Report, wind: np.ndarray | None = None
    ) -> np.ndarray:
        operator, own = self._flow.operator, slice(self.unknowns.num_owned)
        if wind is not None:
            operator.state = operator.with_wind(
                self.unknowns.spread(wind[own]).copy(), is_newton=False
            )
        return self.with_scalars(self.solve(guess[own], report))

    def solve(
        self, guess: np.ndarray, report: Report, tolerance: float | None = None
    ) -> np.ndarray:
        """Newton's method on the equations that are posed, for vectors without scalars."""
        # Without convection there is no easier problem to start from.
        self.method.limits = LIMITS if self._flow.operator.state.inertia else Limits()
        self.lagged.expire()
        solution = self.method.run(guess, report, tolerance)
        if report.info.solver == "direct" and not report.info.method.startswith("FGMRES"):
            report.info.method = f"FGMRES with {report.info.method}"
        return solution

    def functions(self, x: np.ndarray) -> tuple[fem.Function, fem.Function]:
        """Put a solution into the equations, and return copies."""
        u, p = self._flow.u, self._flow.p
        self.unknowns.assign(x, [u, p])
        u = u.copy()
        self._flow.conditions.seal(u.x.array)
        return u, p.copy()
