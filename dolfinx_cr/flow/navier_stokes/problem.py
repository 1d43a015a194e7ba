"""``NavierStokesProblem``: checks the input, and leads to the steady flow or through time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_cr.common.arguments import require_tolerances
from dolfinx_cr.common.fields import FieldLike
from dolfinx_cr.common.geometry import centroid, require_ghost_cells
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.conditions.facet_condition import FacetCondition
from dolfinx_cr.conditions.flow_boundary import FlowBC, FlowBoundary
from dolfinx_cr.conditions.inflow import Inflow
from dolfinx_cr.conditions.openings import Opening
from dolfinx_cr.flow.inputs import require_flow_space, warn_of_set_up
from dolfinx_cr.flow.load import Load, Tractions
from dolfinx_cr.flow.navier_stokes.equations import Equations
from dolfinx_cr.flow.navier_stokes.solvers import Solvers
from dolfinx_cr.flow.navier_stokes.steady import find_steady_flow
from dolfinx_cr.flow.navier_stokes.watch import FAST_JET, Jets, Watch
from dolfinx_cr.flow.solution import Solution, current
from dolfinx_cr.flow.viscosity_law import Rheology, ViscosityLaw
from dolfinx_cr.flow.wall_shear import Walls
from dolfinx_cr.operators.shifted import ShiftedMatrix
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.problems.eigen import Eigenpairs, checked_request, solve_pencil
from dolfinx_cr.problems.evolving import ZERO, EvolvingProblem, Schedule
from dolfinx_cr.problems.problem import form_prefixes
from dolfinx_cr.solvers.report import Report, SolveInfo
from dolfinx_cr.solvers.shift_invert import EigenPencil

type State = tuple[float, fem.Function, fem.Function]


class NavierStokesProblem(EvolvingProblem[State]):
    """The problem ∂u/∂t + (u · ∇) u - div(ν ∇u) + ∇p = f, div u = 0, steady or in time.

    The convective term is that of ``convection``. Under MPI the mesh needs ghost cells. The
    arguments that are not listed here are those of ``StokesProblem``.

    Args:
        viscosity: As there, or a ``ViscosityLaw``.
        outlets: The boundary facets that resist backflow: where fluid enters there, the traction
            gains ½ (u · n) u. By default those without a condition or a traction.
        petsc_options: ``snes_*`` and ``ksp_*`` options for Newton's method, without the prefix.
        solver: The path of ``solve`` and of ``evolve``.

    Attributes:
        Q: The pressure space, discontinuous Lagrange of degree p - 1.
        info: Figures of the last solve, or of the present run so far.
    """

    _title = "Navier-Stokes"
    _solvers: Solvers

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: FieldLike,
        *,
        bcs: Sequence[FlowBC] | None = None,
        viscosity: FieldLike | ViscosityLaw = 1.0,
        tractions: Tractions = (),
        symmetric_gradient: bool = False,
        outlets: npt.ArrayLike | None = None,
        flux_tolerance: float = 1e-6,
        quadrature_degree: int | None = None,
        petsc_options_prefix: str = "dolfinx_cr_flow_",
        petsc_options: Mapping[str, Any] | None = None,
        solver: str = "auto",
    ):
        is_symmetric = symmetric_gradient or isinstance(viscosity, ViscosityLaw)
        element = require_flow_space(V, is_symmetric, quadrature_degree)
        require_ghost_cells(V.mesh)
        require_tolerances(None, flux_tolerance)
        self._flux_tolerance, rheology = flux_tolerance, None
        if isinstance(viscosity, ViscosityLaw):
            rheology = Rheology(viscosity, fem.Function(V, name="velocity"))
            rheology.require_valid_at_rest(centroid(element.dim))
            viscosity = rheology.viscosity
        material = Material(V.mesh, viscosity, 0.0, is_symmetric)
        load = Load(V.mesh, f, tractions, False, quadrature_degree)
        boundary = FlowBoundary(V, bcs, [mask for mask, _ in load.tractions])
        load.follow(boundary)
        material.symmetric = is_symmetric or boundary.needs_symmetric_gradient(
            material.viscosity.constant is not None
        )
        self._equations = Equations(V, material, load, boundary, outlets, flux_tolerance, rheology)
        warn_of_set_up(element, load, self._equations.conditions)
        self._solvers = Solvers(
            self._equations, petsc_options_prefix, petsc_options, flux_tolerance, solver
        )
        self.V, self.Q, self.info = V, self._equations.Q, SolveInfo()
        self.solution: Solution | None = None
        self._walls, self._prefix = Walls(), petsc_options_prefix

    def _kind(self) -> str:
        return "NavierStokesProblem"

    def _new_observer(self) -> Watch:
        return Watch(self._equations)

    def _solving(self, report: Report) -> AbstractContextManager[None]:
        self.solution = None
        return self._solvers.method.setting.solving(report)

    def _finish(self, x: np.ndarray, is_steady: bool) -> tuple[fem.Function, fem.Function]:
        result, own = self._solvers.functions(x), self._equations
        self.solution = Solution(
            own.u,
            own.p,
            own.material,
            own.loads,
            own.conditions,
            own.boundary.outlets,
            is_steady,
            own.unlumped_residual,
        )
        return result

    def _current(self, what: str) -> Solution:
        if self.solution is None and self._is_loaded:
            raise RuntimeError(
                f"A checkpoint does not hold {what}; ask for it once evolve has made a step."
            )
        return current(self.solution, what)

    def _show(self, t: float, x: np.ndarray, *, is_solved: bool) -> State:
        self.solution = None
        return t, *(self._finish(x, is_steady=False) if is_solved else self._solvers.functions(x))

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
            Progress(self.V.mesh.comm, self._title) as progress,
            self._solving(report := self._report(progress)),
        ):
            with report.phase("data"):
                equations.update(equations.time)
            equations.conditions.require_anchors(equations.material)
            equations.conditions.require_no_net_force(
                equations.material, equations.load, self._flux_tolerance
            )
            start = None if guess is None else solvers.padded(equations.velocity(guess, "guess")[0])
            u, p = self._finish(find_steady_flow(solvers, start, report), is_steady=True)
        equations.boundary.warn_of_inlets(u)
        equations.viscosity_at_hand()
        if Jets(equations).are_found():
            warn(FAST_JET)
        return u, p

    def evolve(
        self,
        u0: FieldLike,
        end: float,
        *,
        time: fem.Constant | None = None,
        start: float = ZERO,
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
            start: The first time; after ``load_checkpoint``, by default the stored one.
            step: A fixed step, of any size; by default the steps are chosen.
            tolerance: For chosen steps, the error to aim for, relative to the velocity's L2 norm.
            max_step: The longest chosen step; by default just under a 25th of the run. A change in
                the data that is briefer than this can be missed.

        Raises:
            ConvergenceError: If a step cannot be made.
        """
        schedule = self._start_of(Schedule(end, time, start, step, tolerance, max_step))
        if time is not None:
            time.value = schedule.start
        velocity, moments = self._equations.velocity(u0, "initial velocity")
        first = self._solvers.first_state(velocity, schedule.start)
        return self._follow(first, moments, schedule)

    def _follow(
        self, first: np.ndarray, moments: np.ndarray | None, schedule: Schedule
    ) -> Iterator[State]:
        self._solvers.first_moments = moments
        yield from self._run(first, schedule)

    def modes(self, count: int, shift: complex = 0) -> Eigenpairs:
        """Find small disturbances of the last steady flow that grow like exp(λ t).

        The flow is unstable if some λ has a positive real part. Each mode is a list of a velocity
        and a pressure.

        Args:
            count: How many.
            shift: They are those nearest this number, such as i times an angular frequency.
        """
        count, shift = checked_request(count, shift)
        solution, own = self._current("the modes"), self._equations
        if not solution.is_steady:
            raise RuntimeError("Only a steady flow has modes; call solve() first.")
        if (openings := own.conditions.openings) and openings.stateful:
            raise ValueError("The modes leave out a Windkessel's state; give it no compliance.")
        for placed in openings.placed if openings else []:
            is_given = isinstance(placed.condition, Inflow)
            if not is_given and solution.opening(placed.condition).outflow < 0:
                raise ValueError(f"The modes do not serve {placed.name} as an inlet; use Inflow.")
        x = own.unknowns.join([solution.u.x.array, solution.p.x.array])[: own.unknowns.num_owned]
        jacobian, mass = own.operator.pencil_at(x)
        shifted = partial(ShiftedMatrix, own.operator, jacobian, mass)
        bcs, prefixes = own.conditions.boundary.dirichlet, form_prefixes(self._prefix + "modes_")
        pencil = EigenPencil(own.unknowns, bcs, shifted, mass, prefixes)
        decaying = solve_pencil(pencil, count, -shift, is_blocked=True)
        return replace(decaying, values=-decaying.values)

    def boundary_force(self, facets: npt.ArrayLike) -> np.ndarray:
        """The force of the last solution or step on facets; see the function ``boundary_force``."""
        self._current("the boundary force")
        return self._equations.force(facets)

    def wall_shear_stress(self, facets: npt.ArrayLike) -> fem.Function:
        """The tangential stress that the fluid exerts on facets, over its density.

        It is a new vector function on the mesh of those facets, discontinuous and of degree p.
        """
        return self._walls.shear_stress(self._current("the wall shear stress"), facets)

    def opening(self, condition: FacetCondition) -> Opening:
        """The pressure and the flow at a ``Pressure``, ``Inflow`` or ``Windkessel`` of ``bcs``."""
        return self._current("the opening").opening(condition)
