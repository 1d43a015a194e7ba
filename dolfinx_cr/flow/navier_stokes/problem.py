"""``NavierStokesProblem``: checks the input, and leads to the steady flow or through time."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_cr.common.arguments import require_number, require_tolerances
from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.geometry import require_ghost_cells
from dolfinx_cr.common.options import given_options
from dolfinx_cr.common.parallel import any_rank, errors_on_all_ranks, one_blas_thread
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.flow.inputs import as_conditions, require_flow_space, warn_of_set_up
from dolfinx_cr.flow.load import Load, Tractions
from dolfinx_cr.flow.navier_stokes.equations import Equations
from dolfinx_cr.flow.navier_stokes.solvers import Solvers
from dolfinx_cr.flow.navier_stokes.steady import find_steady_flow
from dolfinx_cr.flow.navier_stokes.watch import Watch
from dolfinx_cr.flow.solution import Solution, current
from dolfinx_cr.functions.projection import project
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.solvers.report import Report, SolveInfo
from dolfinx_cr.solvers.stepping import Stepper

type State = tuple[float, fem.Function, fem.Function]


class NavierStokesProblem:
    """The problem ∂u/∂t + (u · ∇) u - div(ν ∇u) + ∇p = f, div u = 0, steady or in time.

    The convective term is that of ``convection``. Under MPI the mesh needs ghost cells. The
    arguments that are not listed here are those of ``StokesProblem``.

    Args:
        outlets: The boundary facets that resist backflow: where fluid enters there, the traction
            gains ½ (u · n) u. By default those without a condition or a traction.
        petsc_options: ``snes_*`` and ``ksp_*`` options for Newton's method, without the prefix.
        solver: The path of ``solve`` and of ``evolve``.

    Attributes:
        Q: The pressure space, discontinuous Lagrange of degree p - 1.
        info: Figures of the last solve, or of the present run so far.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: FieldLike,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        viscosity: FieldLike = 1.0,
        tractions: Tractions = (),
        symmetric_gradient: bool = False,
        outlets: npt.ArrayLike | None = None,
        flux_tolerance: float = 1e-6,
        quadrature_degree: int | None = None,
        petsc_options_prefix: str = "dolfinx_cr_flow_",
        petsc_options: Mapping[str, Any] | None = None,
        solver: str = "auto",
    ):
        element = require_flow_space(V, symmetric_gradient, quadrature_degree)
        require_ghost_cells(V.mesh)
        require_tolerances(None, flux_tolerance)
        options = dict(petsc_options or {})
        if any(
            name.lstrip("-").startswith(("pc_", "mat_"))
            for name in [*options, *given_options(petsc_options_prefix)]
        ):
            raise ValueError(
                "NavierStokesProblem chooses its own preconditioner. For another, write the form "
                "with convection and give it to NonlinearProblem."
            )
        material = Material(V.mesh, viscosity, 0.0, symmetric_gradient)
        load = Load(V.mesh, f, tractions, False, quadrature_degree)
        self._equations = Equations(
            V, material, load, as_conditions(V, bcs), outlets, flux_tolerance
        )
        warn_of_set_up(element, load, self._equations.conditions)
        self._solvers = Solvers(
            self._equations, petsc_options_prefix, options, flux_tolerance, solver
        )
        self.V, self.Q, self.info = V, self._equations.Q, SolveInfo()
        self.solution: Solution | None = None
        self._last_run: tuple[Stepper, Watch, list[np.ndarray], bytes] | None = None

    def _report(self, progress: Progress) -> Report:
        report = Report(progress)
        self.info = report.info
        report.info.unknowns = self._equations.unknowns.index_map.size_global
        return report

    @contextmanager
    def _solving(self, report: Report) -> Iterator[None]:
        self.solution = self._last_run = None
        with report.timer("other"), one_blas_thread(), self._solvers.with_options():
            yield

    def _velocity(self, data: FieldLike, name: str) -> np.ndarray:
        """Coefficients in V, of any data."""
        V, comm = self.V, self.V.mesh.comm
        with errors_on_all_ranks(comm):
            field = Field(V.mesh, data, tuple(V.value_shape), name)
        if field.constant is not None and not field.constant.any():
            return np.zeros_like(self._equations.u.x.array)
        if not (isinstance(data, fem.Function) and data.function_space == V):
            data = project(data, V)
        with errors_on_all_ranks(comm):
            field.require_finite(data.x.array)
        return data.x.array.copy()

    def _finish(self, x: np.ndarray, is_steady: bool) -> tuple[fem.Function, fem.Function]:
        result, own = self._solvers.functions(x), self._equations
        self.solution = Solution(
            own.u, own.p, own.material, own.loads, own.conditions, own.boundary.outlets, is_steady
        )
        return result

    def solve(self, guess: FieldLike = None) -> tuple[fem.Function, fem.Function]:
        """Find the steady flow for the present data, and return a new velocity and pressure.

        Where Newton's method fails, the Reynolds number is raised in stages from Stokes flow.

        Args:
            guess: A velocity to try first; by default rest.

        Raises:
            ConvergenceError: If no steady flow is found; it says how far the stages got.
        """
        equations, solvers = self._equations, self._solvers
        with (
            Progress(self.V.mesh.comm, "Navier-Stokes") as progress,
            self._solving(report := self._report(progress)),
        ):
            with report.phase("data"):
                equations.update()
            equations.conditions.require_anchors(equations.material)
            start = None if guess is None else solvers.padded(self._velocity(guess, "guess"))
            u, p = self._finish(find_steady_flow(solvers, start, report), is_steady=True)
        equations.boundary.warn_of_inlets(u)
        return u, p

    def evolve(
        self,
        u0: FieldLike,
        end: float,
        *,
        time: fem.Constant | None = None,
        start: float = 0.0,
        step: float | None = None,
        tolerance: float = 1e-4,
        max_step: float | None = None,
    ) -> Iterator[State]:
        """Follow the flow in time; each step yields the time, a new velocity and a new pressure.

        The last time is exactly ``end``. Starting from the last yielded velocity and time goes
        on as if the run had not stopped; any other start keeps the order too. A run warns of
        backflow that nothing resists, of a moving mesh, and of given steps that keep failing.

        Args:
            u0: The velocity at ``start``, as any data. What does not fit the conditions or has
                divergence is projected away.
            end: The last time.
            time: A scalar ``Constant`` that the data use. It is set for each step.
            start: The first time.
            step: A fixed step, of any size; by default the steps are chosen.
            tolerance: For chosen steps, the error to aim for, relative to the velocity's L2 norm.
            max_step: The longest chosen step; by default just under a 25th of the run. A change in
                the data that is briefer than this can be missed.

        Raises:
            ConvergenceError: If a step cannot be made.
        """
        start = require_number(start, "start")
        end, tolerance = require_number(end, "end"), require_number(tolerance, "tolerance", above=0)
        if end < start:
            raise ValueError(f"end must not lie before start, but {end:g} < {start:g}.")
        if not 1e-10 <= tolerance < 1:
            raise ValueError(f"tolerance must lie between 1e-10 and 1, not {tolerance:g}.")
        least = 1e3 * float(np.spacing(max(abs(start), abs(end))))
        step, max_step = (
            None if value is None else require_number(value, name, above=0)
            for value, name in [(step, "step"), (max_step, "max_step")]
        )
        if step and max_step:
            raise ValueError("max_step bounds chosen steps; give it or step, not both.")
        if min(step or np.inf, max_step or np.inf) < least:
            raise ValueError(
                f"Steps below {least:.1g} are lost in the rounding of the time; use longer ones."
            )
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise TypeError(
                "time must be the scalar fem.Constant that the data use; pass the first time "
                "as start."
            )
        if time is not None:
            time.value = start
        velocity = self._velocity(u0, "initial velocity")
        return (
            self._run(velocity, start, end, time, step, tolerance, max_step)
            if end > start
            else iter(())
        )

    def _data(self) -> tuple[list[np.ndarray], bytes]:
        return [self._equations.load, self._equations.values], self._equations.state.digest

    def _stepper(
        self, velocity: np.ndarray, start: float, time: fem.Constant | None, report: Report
    ) -> tuple[Stepper, Watch]:
        """Those of the last run if this one takes up its state; the stepper needs its data too."""
        last, own = self._last_run, self._solvers.evolving
        comm, watch = self.V.mesh.comm, None
        with self._solving(report):
            if last is not None and last[0].history.times[0] == start:
                stepper, last_watch, arrays, digest = last
                stepper.time, stepper.report = time, report
                stepper.move_to(start)
                now, present = self._data()
                if not any_rank(comm, np.any(velocity[own] != stepper.history.states[0][own])):
                    watch = copy.copy(last_watch)
                    is_same = present == digest and all(map(np.array_equal, now, arrays))
                    if not any_rank(comm, not is_same):
                        return stepper.copy(), watch
            stepper = Stepper(self._solvers, time, start, velocity, report)
            return stepper, watch or Watch(self._equations)

    def _run(
        self,
        velocity: np.ndarray,
        start: float,
        end: float,
        time: fem.Constant | None,
        step: float | None,
        tolerance: float,
        max_step: float | None,
    ) -> Iterator[State]:
        with Progress(self.V.mesh.comm, "Navier-Stokes") as progress:
            report = self._report(progress)
            stepper, watch = self._stepper(velocity, start, time, report)
            t = start
            steps = (
                stepper.with_given_step(end, step)
                if step
                else stepper.with_chosen_steps(end, tolerance, max_step)
            )
            while t < end:
                progress.topic = f"t = {t:.6g} of {end:g}, "
                progress.show(f"step {report.info.time_steps + 1}")
                frozen_before = stepper.frozen_solves
                with self._solving(report):
                    try:
                        next(steps)
                    except ConvergenceError as error:
                        raise ConvergenceError(f"{error}{watch.advice()}") from None
                    t = stepper.history.times[0]
                    u, p = self._finish(stepper.history.states[0], is_steady=False)
                self.info, self._last_run = report.info, (stepper, watch, *self._data())
                report.info.time_steps += 1
                report.info.method = "BDF with Anderson's method"
                with progress.hidden():
                    watch.check(bool(step) and stepper.frozen_solves > frozen_before)
                    if t == end:
                        self._equations.boundary.warn_of_inlets(u)
                    yield t, u, p

    def boundary_force(self, facets: npt.ArrayLike) -> np.ndarray:
        """The force of the last solution or step on facets; see the function ``boundary_force``."""
        current(self.solution, "the boundary force")
        return self._equations.force(facets)
