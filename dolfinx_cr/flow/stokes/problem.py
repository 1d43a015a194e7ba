"""``StokesProblem``: checks the input, and leads from assembly to the solution."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_cr.common.arguments import require_tolerances
from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import global_max, global_sum
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.common.subspace import EnrichedLagrange
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.conditions.facet_condition import FacetCondition
from dolfinx_cr.conditions.flow import NAMES, FlowConditions, SubspaceConditions
from dolfinx_cr.conditions.flow_boundary import FlowBC, FlowBoundary
from dolfinx_cr.conditions.openings import Opening
from dolfinx_cr.flow.forces import ForceTests, stokes_force
from dolfinx_cr.flow.inputs import UNSTABLE, require_flow_space, warn_of_set_up
from dolfinx_cr.flow.load import Load, Tractions
from dolfinx_cr.flow.solution import Solution, current
from dolfinx_cr.flow.stokes.rough_load import MakeForm, RoughLoad
from dolfinx_cr.flow.viscosity_law import ViscosityLaw
from dolfinx_cr.flow.wall_shear import Walls
from dolfinx_cr.functions.reconstruction import require_straight_cells
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.operators.stokes.operator import StokesOperator
from dolfinx_cr.solvers.correctors import NullSpaces
from dolfinx_cr.solvers.equations import LinearEquations
from dolfinx_cr.solvers.linear import LinearSolve
from dolfinx_cr.solvers.preconditioners.interface import Prefixes
from dolfinx_cr.solvers.report import Report, SolveInfo
from dolfinx_cr.solvers.setting import Setting
from dolfinx_cr.solvers.stopping import RoundingError
from dolfinx_cr.solvers.system import SINGULAR, TOO_HARD, System


def stokes_system(
    V: fem.FunctionSpace,
    material: Material,
    prefix: str,
    solver: str,
    boundary: FlowBoundary,
    subspace: EnrichedLagrange | None = None,
) -> tuple[StokesOperator, System]:
    """Those for a velocity space, with discontinuous pressures of one degree less."""
    Q = fem.functionspace(V.mesh, ("DG", V.ufl_element().embedded_subdegree - 1))
    unknowns = Unknowns([V, Q], NAMES)
    operator = StokesOperator(unknowns, material, boundary.weak)

    def conditions(*_: object) -> FlowConditions:
        if subspace is not None:
            return SubspaceConditions(unknowns, boundary, subspace)
        made = FlowConditions(unknowns, boundary)
        operator.lumped = made.lumped_term
        return made

    prefixes = Prefixes(prefix, prefix, prefix + "velocity_interface_")
    return operator, System(operator, conditions, prefixes, solver)


def _unlumped_residual(operator: StokesOperator, load: np.ndarray, x: np.ndarray) -> np.ndarray:
    return load - operator.apply_unlumped(x)


class StokesProblem:
    """The problem σ u - div(ν ∇u) + ∇p = f, div u = 0, with Crouzeix-Raviart velocities.

    Boundary facets without a condition get the natural one, (ν ∇u - p I) n = 0. Where the
    pressure is fixed only up to a constant, it has zero mean. The problem owns its PETSc
    objects, which go when it does.

    Args:
        V: A space of ``CR(p, mesh, shape=(dim,))``, or the result of ``minimal_space``.
        f: The force: a UFL expression, numbers, or a callable of the coordinates.
        bcs: Dirichlet conditions on ``V`` or on components ``V.sub(i)``. On a facet that
            several cover, the later one counts. Also ``Slip``, ``Pressure``, ``Inflow`` and
            ``Windkessel``, each on facets of its own. ``None`` is no-slip on the whole boundary.
        viscosity: ν, positive: a number, ``Constant``, ``Function`` or UFL expression.
        pressure_robust: Test the force with the reconstructed function, so that its gradient
            part does not reach the velocity. Needs straight cells.
        solver: ``"direct"``, ``"iterative"``, or ``"auto"`` to choose by the work and the memory.
        petsc_options_prefix: Prefix of this problem's PETSc options.
        petsc_options: Options without that prefix: ``ksp_*`` for the outer Krylov method and
            ``velocity_*`` for the solver of the velocity block.
        reaction: σ, not negative, in the same forms as the viscosity.
        symmetric_gradient: Use ν (∇u + ∇uᵀ) in place of ν ∇u. Needs p ≥ 2.
        tractions: Pairs of boundary facets and the value of (ν ∇u - p I) n on them.
        tolerance: The algebraic error to reach, relative to the size of the velocity and to that
            of the pressure; by default near rounding. The option ``ksp_rtol`` sets it too.
        flux_tolerance: Net flux of the Dirichlet data, relative to the flux through the
            boundary of an enclosed domain, that is removed and not refused.
        quadrature_degree: For the force and tractions; by default UFL's estimate, and at least
            2 p + 2.
        rough_load: A further load, as a function from a continuous test function to a linear
            form. It may act on facets, or on the test function's gradient.

    Attributes:
        Q: The pressure space, discontinuous Lagrange of degree p - 1.
        info: Figures of the last solve.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | EnrichedLagrange,
        f: FieldLike,
        *,
        bcs: Sequence[FlowBC] | None = None,
        viscosity: FieldLike = 1.0,
        pressure_robust: bool = False,
        solver: str = "auto",
        petsc_options_prefix: str = "dolfinx_cr_",
        petsc_options: Mapping[str, Any] | None = None,
        reaction: FieldLike = 0.0,
        symmetric_gradient: bool = False,
        tractions: Tractions = (),
        tolerance: float | None = None,
        flux_tolerance: float = 1e-6,
        quadrature_degree: int | None = None,
        rough_load: MakeForm | None = None,
    ):
        self._subspace = V if isinstance(V, EnrichedLagrange) else None
        V = self._subspace.ambient if self._subspace else V
        self._element = require_flow_space(V, symmetric_gradient, quadrature_degree)
        mesh = V.mesh
        self._options = dict(petsc_options or {})
        tolerance = self._options.pop("ksp_rtol", tolerance)
        tolerance = None if tolerance is None else float(tolerance)
        self._check_settings(solver, tolerance, flux_tolerance)
        if pressure_robust:
            require_straight_cells(mesh)
        if isinstance(viscosity, ViscosityLaw):
            raise TypeError("StokesProblem is linear; give a ViscosityLaw to NavierStokesProblem.")
        self.material = Material(mesh, viscosity, reaction, symmetric_gradient)
        self._load = Load(mesh, f, tractions, pressure_robust, quadrature_degree)
        self._rough_load = None if rough_load is None else RoughLoad(V, rough_load)
        boundary = FlowBoundary(
            self._subspace or V, bcs, [mask for mask, _ in self._load.tractions]
        )
        self._load.follow(boundary)
        self.boundary = boundary
        is_constant = self.material.viscosity.constant is not None
        self.material.symmetric = symmetric_gradient or boundary.needs_symmetric_gradient(
            is_constant
        )
        self._bcs, self._flux_tolerance = boundary.dirichlet, flux_tolerance
        self._operator, self._system = stokes_system(
            V, self.material, petsc_options_prefix, solver, boundary, self._subspace
        )
        self._setting = Setting(self._system, self._options)
        self._system.follow_conditions(self._bcs)
        self._conditions.require_anchors(self.material)
        warn_of_set_up(self._element, self._load, self._conditions)
        equations = LinearEquations(self._system, NullSpaces())
        self._linear = LinearSolve(equations, flux_tolerance, tolerance)
        self.V, self.Q = self._operator.unknowns.spaces
        self.info = SolveInfo()
        self.solution: Solution | None = None
        self._walls = Walls()

    @property
    def has_rough_load(self) -> bool:
        """Whether the problem was given one."""
        return self._rough_load is not None

    @property
    def _conditions(self) -> FlowConditions:
        assert isinstance(self._system.conditions, FlowConditions)
        return self._system.conditions

    def _check_settings(self, solver: str, tolerance: float | None, flux_tolerance: float) -> None:
        if self._subspace and solver == "iterative":
            raise ValueError("The minimal method has only a direct solver; pass solver='direct'.")
        require_tolerances(tolerance, flux_tolerance)
        if "ksp_atol" in self._options:
            warn("ksp_atol has no effect here; set tolerance.")
        if "pc_type" in self._options:
            raise ValueError(
                "The outer preconditioner is fixed; choose it with solver=, and set options of "
                "the velocity solver as 'velocity_pc_type' and so on."
            )

    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Solve with the present values of the data, and return a new velocity and pressure.

        The factorisation or preconditioner is reused unless the viscosity, the reaction
        coefficient or the coordinates of the mesh have changed.

        Raises:
            ConvergenceError: If the iteration does not reach its tolerance.
        """
        self.solution = None
        try:
            with (
                Progress(self.V.mesh.comm, "Stokes") as progress,
                self._setting.solving(report := Report(progress)),
            ):
                self.info = report.info
                u, p = self._solve(report)
        except RoundingError:
            raise
        except ConvergenceError as error:
            cause = str(error).removesuffix(SINGULAR).strip()
            raise ConvergenceError(f"{cause} {self._advice(self.info)}") from None
        # Copies, as the caller may change the functions that it gets.
        self.solution = Solution(u.copy(), p.copy(), self.material, self._load, self._conditions)
        if self._conditions.openings:
            self.solution.residual = partial(
                _unlumped_residual, self._operator, self._unlumped_load
            )
        self._conditions.seal(u.x.array)
        return u, p

    def boundary_force(self, facets: npt.ArrayLike) -> np.ndarray:
        """The force of the last solution on facets; see the function ``boundary_force``."""
        solution = current(self.solution, "the boundary force")
        tests = ForceTests(self.V, facets, self._conditions.walls.facets, self._subspace)
        material, load = self.material, self._load
        fields = (
            Field(self.V.mesh, solution.p, (), "pressure"),
            material.viscosity,
            material.reaction,
            load.force,
        )
        force = stokes_force(tests, solution.u, fields, material.symmetric, load.pressure_robust)
        if self._rough_load is not None:
            force += global_sum(self.V.mesh.comm, tests.apply(self._rough_load.vector))
        if (boundary := self._operator.boundary) is not None:
            unknowns = self._operator.unknowns
            x = unknowns.join([solution.u.x.array, solution.p.x.array])
            y = np.zeros_like(x)
            for term in boundary.adjoint:
                term.add_product(x, y, None, False)
            force -= global_sum(self.V.mesh.comm, tests.apply(y[unknowns.places[0]]))
        return force

    def wall_shear_stress(self, facets: npt.ArrayLike) -> fem.Function:
        """The tangential stress that the fluid exerts on facets, over its density.

        It is a new vector function on the mesh of those facets, discontinuous and of degree p.
        """
        return self._walls.shear_stress(current(self.solution, "the wall shear stress"), facets)

    def opening(self, condition: FacetCondition) -> Opening:
        """The pressure and the flow at a ``Pressure``, ``Inflow`` or ``Windkessel`` of ``bcs``."""
        return current(self.solution, "the opening").opening(condition)

    def _advice(self, info: SolveInfo) -> str:
        if self._element.may_be_unstable:
            return UNSTABLE
        if info.solver == "iterative":
            return TOO_HARD
        return (
            "Check with inf_sup that the pair is stable on this mesh. Coefficients or "
            "the sides of cells may also differ too much for double precision."
        )

    def _right_hand_side(self) -> np.ndarray:
        unknowns = self._operator.unknowns
        load = np.zeros(unknowns.num_owned)
        load[unknowns.owned[0]] = self._load.assemble(self._operator.velocity_cells)
        if self._rough_load is not None:
            load[unknowns.owned[0]] += self._rough_load.assemble(self._conditions.walls)
        conditions, material = self._conditions, self.material
        conditions.require_no_net_force(material, load, self._flux_tolerance)
        if (openings := conditions.openings) is None:
            return load
        self._unlumped_load, transport = load, self._operator.leading.transport
        openings.require_balance(0.0, conditions.values()[0], self._flux_tolerance)
        openings.pose(0.0, global_max(unknowns.comm, transport.viscosity))
        return openings.term.load(load, openings.levels)

    def _solve(self, report: Report) -> tuple[fem.Function, fem.Function]:
        self._system.update(self._bcs, report)
        with report.phase("right-hand side"):
            if self._load.pressure_robust:
                require_straight_cells(self.V.mesh)
            self._conditions.require_anchors(self.material)
            load = self._right_hand_side()
        u, p = fem.Function(self.V, name="velocity"), fem.Function(self.Q, name="pressure")
        self._operator.unknowns.assign(self._linear.solve(load, report), [u, p])
        return u, p
