"""``StokesProblem``: checks the input, and leads from assembly to the solution."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_cr.common.dofs import num_owned_dofs
from dolfinx_cr.common.fields import Field, FieldLike, Snapshot
from dolfinx_cr.common.geometry import Orientation, orthonormal
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.options import user_options
from dolfinx_cr.common.parallel import global_sum, one_blas_thread
from dolfinx_cr.common.petsc import (
    ConvergenceError,
    free_dropped_objects,
)
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.common.subspace import EnrichedLagrange
from dolfinx_cr.conditions.flow import Constraints
from dolfinx_cr.flow.forces import ForceTests, stokes_force
from dolfinx_cr.flow.inputs import (
    UNSTABLE,
    checked_conditions,
    require_flow_space,
    warn_of_set_up,
)
from dolfinx_cr.flow.load import Load, Tractions
from dolfinx_cr.flow.solution import Solution, current
from dolfinx_cr.flow.stokes.iteration import StokesIteration
from dolfinx_cr.flow.stokes.methods import Method, choose_method
from dolfinx_cr.flow.stokes.monolithic import Monolithic
from dolfinx_cr.flow.stokes.rough_load import MakeForm, RoughLoad
from dolfinx_cr.flow.stokes.system import StokesSystem
from dolfinx_cr.flow.stokes.velocity import VelocitySolvers
from dolfinx_cr.functions.reconstruction import require_straight_cells
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.solvers.report import Report, SolveInfo
from dolfinx_cr.solvers.stopping import RoundingError


class StokesProblem:
    """The problem σ u - div(ν ∇u) + ∇p = f, div u = 0, with Crouzeix-Raviart velocities.

    Boundary facets without a condition get the natural one, (ν ∇u - p I) n = 0. Where the
    pressure is fixed only up to a constant, it has zero mean. The problem owns its PETSc
    objects, which go when it does.

    Args:
        V: A space of ``CR(p, mesh, shape=(dim,))``, or the result of ``minimal_space``.
        f: The force: a UFL expression, numbers, or a callable of the coordinates.
        bcs: Dirichlet conditions on ``V`` or on components ``V.sub(i)``. On a facet that
            several cover, the later one counts. ``None`` is no-slip on the whole boundary.
        viscosity: ν, positive: a number, ``Constant``, ``Function`` or UFL expression.
        pressure_robust: Test the force with the reconstructed function, so that its gradient
            part does not reach the velocity. Needs straight cells.
        solver: ``"direct"``, ``"iterative"``, or ``"auto"`` to choose by size and dimension.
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
        bcs: Sequence[fem.DirichletBC] | None = None,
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
        self._bc_space = self._subspace.lagrange if self._subspace else V
        V = self._subspace.ambient if self._subspace else V
        self._element = require_flow_space(V, symmetric_gradient, quadrature_degree)
        mesh = V.mesh
        self._prefix, self._options = petsc_options_prefix, dict(petsc_options or {})
        self._solver, self._flux_tolerance = solver, flux_tolerance
        tolerance = self._options.pop("ksp_rtol", tolerance)
        self._tolerance = None if tolerance is None else float(tolerance)
        self._check_settings()
        if pressure_robust:
            require_straight_cells(mesh)
        self._material = Material(mesh, viscosity, reaction, symmetric_gradient)
        self._orientation = Orientation(mesh)
        self._load = Load(mesh, f, tractions, pressure_robust, quadrature_degree)
        self._rough_load = None if rough_load is None else RoughLoad(V, rough_load)
        self._bcs = checked_conditions(self._bc_space, bcs)
        self._follow_mesh()
        self._state = Snapshot(self._material.viscosity, self._material.reaction)
        warn_of_set_up(self._element, self._load, self._constraints)
        self.V, self.Q = V, fem.functionspace(mesh, ("DG", self._element.degree - 1))
        self.info = SolveInfo()
        self._velocity = VelocitySolvers(self._prefix + "velocity_")
        self._has_failed = False
        self._system: StokesSystem | None = None
        self._method: Method | None = None
        self.solution: Solution | None = None

    @property
    def has_rough_load(self) -> bool:
        """Whether the problem was given one."""
        return self._rough_load is not None

    def _follow_mesh(self) -> None:
        self._constraints = Constraints(self._bc_space, self._bcs)
        self._constraints.require_anchors(self._material)

    def _check_settings(self) -> None:
        if self._solver not in ("auto", "direct", "iterative"):
            raise ValueError(
                f"Unknown solver {self._solver!r}; use 'auto', 'direct' or 'iterative'."
            )
        if self._subspace and self._solver == "iterative":
            raise ValueError("The minimal method has only a direct solver; pass solver='direct'.")
        if not 0 <= (self._tolerance or 0) < 1 or not 0 <= self._flux_tolerance <= 1:
            raise ValueError("tolerance and flux_tolerance must lie between 0 and 1.")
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
        comm, self.solution = self.V.mesh.comm, None
        with (
            one_blas_thread(),
            user_options(
                comm, self._prefix, self._options, excused=self._options if self._method else ()
            ),
            Progress(comm, "Stokes") as progress,
        ):
            report = Report(progress)
            try:
                u, p = self._solve(report)
            except RoundingError:
                raise
            except ConvergenceError as error:
                raise ConvergenceError(f"{error} {self._advice(report.info)}") from None
            finally:
                self.info = report.info
        # Copies, as the caller may change the functions that it gets.
        self.solution = Solution(u.copy(), p.copy(), self._material, self._load, self._constraints)
        return u, p

    def boundary_force(self, facets: npt.ArrayLike) -> np.ndarray:
        """The force of the last solution on facets; see the function ``boundary_force``."""
        solution = current(self.solution, "the boundary force")
        tests = ForceTests(self.V, facets, self._constraints.facets.facets, self._subspace)
        material, load = self._material, self._load
        fields = (
            Field(self.V.mesh, solution.p, (), "pressure"),
            material.viscosity,
            material.reaction,
            load.force,
        )
        force = stokes_force(tests, solution.u, fields, material.symmetric, load.pressure_robust)
        if self._rough_load is not None:
            force += global_sum(self.V.mesh.comm, tests.apply(self._rough_load.vector))
        return force

    def _advice(self, info: SolveInfo) -> str:
        if self._element.may_be_unstable:
            return UNSTABLE
        other = (
            'Try solver="direct" or a larger ksp_max_it, and check'
            if info.solver == "iterative"
            else "Check"
        )
        return (
            f"{other} with inf_sup that the pair is stable on this mesh. Coefficients or "
            "the sides of cells may also differ too much for double precision."
        )

    def _mass_source(self, system: StokesSystem) -> np.ndarray:
        return np.zeros(system.num_pressures)

    def _current_system(self) -> StokesSystem:
        material = self._material
        if self._state.is_outdated() or self._has_failed:
            self._system = self._method = None
            self._has_failed = True
            self._orientation.require_unchanged()
            if self._load.pressure_robust:
                require_straight_cells(self.V.mesh)
            material.check_at_centroids()
            self._follow_mesh()
        if self._system is None:
            free_dropped_objects(self.V.mesh.comm)
            self._system = StokesSystem(self.V, material, self._constraints, self._subspace)
            self._state, self._has_failed = Snapshot(material.viscosity, material.reaction), False
        return self._system

    def _solve(self, report: Report) -> tuple[fem.Function, fem.Function]:
        with report.phase("assembly"):
            system = self._current_system()
        with report.phase("right-hand side"):
            values, report.info.removed_flux = self._constraints.values(self._flux_tolerance)
            load, source = self._load.assemble(system), self._mass_source(system)
            if self._rough_load is not None:
                load += self._rough_load.assemble(self._constraints.facets)
        report.info.unknowns = system.comm.allreduce(system.size)
        data = system.coordinates.lift(values[: num_owned_dofs(self._bc_space)]), load, source
        method = choose_method(system, self._solver) if self._method is None else type(self._method)
        try:
            return self._solve_with(method, system, data, report)
        except ConvergenceError:
            if method.solver != "direct" or method is Monolithic or self._subspace:
                raise
        self._method, self._velocity = None, VelocitySolvers(self._prefix + "velocity_")
        free_dropped_objects(system.comm)
        return self._solve_with(Monolithic, system, data, report)

    def _solve_with(
        self,
        method: type[Method],
        system: StokesSystem,
        data: tuple[np.ndarray, np.ndarray, np.ndarray],
        report: Report,
    ) -> tuple[fem.Function, fem.Function]:
        """Solve for the boundary values, the load and the source of mass."""
        report.info.solver, report.info.method = method.solver, method.name
        if self._method is None:
            self._method = method(system, self._velocity, self._prefix, report)
        report.info.factorisation = self._velocity.name
        with report.phase("iteration"):
            u = fem.Function(self.V, name="velocity")
            iteration = StokesIteration(system, self._method, *data, report)
            try:
                u.x.array[: len(data[0])], p = iteration.solve(self._tolerance)
            except ConvergenceError:
                # Other data may well be solved by the faster method.
                self._method = None if method is Monolithic else self._method
                raise
            u.x.scatter_forward()
            return u, self._pressure_function(system, p)

    def _pressure_function(self, system: StokesSystem, coefficients: np.ndarray) -> fem.Function:
        system.shift_to_zero_mean(coefficients)
        p = fem.Function(self.Q, name="pressure")
        nodes = self.Q.element.interpolation_points
        at_nodes = orthonormal(self._element.dim, self._element.degree - 1, nodes)
        for batch, block in system.blocks(coefficients):
            expansion = system.operator.to_reference(batch.cells, block)
            p.x.array[self.Q.dofmap.list[batch.cells]] = expansion.T @ at_nodes
        p.x.scatter_forward()
        return p
