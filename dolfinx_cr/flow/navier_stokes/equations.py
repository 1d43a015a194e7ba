"""The Navier-Stokes equations, with the present values of their data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs, num_owned_dofs, sum_at_dofs
from dolfinx_cr.common.facets import facets_key, normal_degree
from dolfinx_cr.common.fields import Field, FieldLike, Snapshot
from dolfinx_cr.common.geometry import (
    Orientation,
    cell_nodes,
    cell_sizes,
    diameter,
)
from dolfinx_cr.common.parallel import (
    any_rank,
    errors_on_all_ranks,
    global_max,
    global_sum,
)
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.conditions.flow import NAMES, FlowConditions
from dolfinx_cr.conditions.flow_boundary import FlowBoundary
from dolfinx_cr.elements.definition import quadrature, sound_degree
from dolfinx_cr.elements.family import require_velocity_space
from dolfinx_cr.flow.forces import ForceTests
from dolfinx_cr.flow.load import Load
from dolfinx_cr.flow.navier_stokes.boundary import Boundary, opening_layer
from dolfinx_cr.flow.navier_stokes.entering import Entering
from dolfinx_cr.flow.stress import stress
from dolfinx_cr.flow.viscosity_law import Rheology
from dolfinx_cr.operators.compiler import Compiler
from dolfinx_cr.operators.facet_projection import FacetProjection
from dolfinx_cr.operators.navier_stokes.kernel import FlowKernel, State
from dolfinx_cr.operators.navier_stokes.operator import NavierStokesOperator
from dolfinx_cr.operators.nitsche import Nitsche
from dolfinx_cr.operators.stokes.cells import VelocityCells
from dolfinx_cr.operators.stokes.material import Material

#: Sets of facets whose forces stay compiled.
KEPT_FORCES = 32


def _law_at(
    rheology: Rheology, places: np.ndarray, points: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rheology.u.x.array[:] = x[places]
    return rheology.at(points)


class Equations:
    """rate (u - past) + inertia (wind · ∇) u - friction div(ν ∇u) + ∇p = load, and div u = 0.

    Attributes:
        load: The owned entries of the force and the tractions, after ``update``.
        values: Those of the boundary values, likewise.
        weights: Those under which the norm of a velocity is like its L2 norm.
        state: A snapshot of the viscosity and the mesh.
        mesh_version: Counts the motions of the mesh that ``update`` has seen.
        cell_viscosity: Its mean on each owned cell, roughly.
        operator: The left-hand side.
        entering: The developed flows at the openings, if there are such.
        time: That of the last ``update``.
    """

    time = 0.0
    entering: Entering | None = None

    def __init__(
        self,
        V: fem.FunctionSpace,
        material: Material,
        loads: Load,
        boundary: FlowBoundary,
        outlets: npt.ArrayLike | None,
        flux_tolerance: float,
        rheology: Rheology | None = None,
    ):
        self.V, self.material, self.loads, mesh = V, material, loads, V.mesh
        self._bcs, self.rheology = boundary, rheology
        info, self._flux_tolerance = require_velocity_space(V), flux_tolerance
        self.Q = fem.functionspace(mesh, ("DG", info.degree - 1))
        self.unknowns = Unknowns([V, self.Q], NAMES)
        self.u = rheology.u if rheology else fem.Function(V, name="velocity")
        self.p = fem.Function(self.Q, name="pressure")
        self._pressure = Field(mesh, self.p, (), "pressure")
        self._orientation = Orientation(mesh)
        self.mesh_version = 0

        # Exact for a solution of degree p. The convective term is stable whatever the rule.
        p, top, field = info.degree, info.polynomial_degree, material.viscosity
        bend = normal_degree(mesh)
        needs = 2 * p + top - 1, 2 * top, p + top - 2 + bend, 2 * top - 2 + min(field.degree, 6)
        self._cell_degree = sound_degree(info.dim, max(needs))
        self._facet_degree = max(3 * p, p + bend)
        self._on_facets = field.as_ufl(p)
        self.operator = NavierStokesOperator(self.unknowns)
        self._follow_mesh()
        self.boundary = Boundary(
            self.conditions, loads.loaded_facets(), outlets, self._facet_degree
        )
        rest = np.zeros(self.unknowns.num_local)
        self.operator.state = State(rest, self.boundary.kernel_shares(), rest, rest)
        self._follow_openings()
        self._points = quadrature(info.dim, self._cell_degree)[0]
        if rheology:
            self.operator.law = partial(_law_at, rheology, self.unknowns.places[0], self._points)
        self._follow_viscosity()

    def pose(self, **changes: Any) -> None:
        """Set some of the data in the operator's ``State``."""
        self.operator.state = replace(self.operator.state, **changes)

    def _follow_mesh(self) -> None:
        V, mesh = self.V, self.V.mesh
        self._orientation.require_unchanged()
        self.conditions = FlowConditions(self.unknowns, self._bcs)
        self.operator.lumped = self.conditions.lumped_term
        if (weak := self._bcs.weak) is not None:
            self.operator.nitsche = Nitsche(
                self.unknowns, weak, self.material.symmetric, self._cell_degree
            )
        self._cells = VelocityCells(V)
        self.operator.kernel = FlowKernel(
            self.unknowns, self.material.symmetric, self._cell_degree, self._facet_degree
        )
        is_projected = self._cells.is_projected
        self.operator.projection = FacetProjection(self.unknowns) if is_projected else None
        self._forces: dict[bytes, tuple[ForceTests, list[fem.Form]]] = {}
        sizes = cell_sizes(mesh)
        masses = sizes[:, None, None] * self._cells.reference.mass.diagonal()[:, None]
        dofs = component_dofs(V, slice(len(sizes)))
        self.weights = np.sqrt(sum_at_dofs(V, dofs, masses)[: num_owned_dofs(V)])
        self._length, self._coordinates = diameter(mesh), mesh.geometry.x.copy()

    def _follow_openings(self) -> None:
        own = self.boundary
        self.pose(layer=opening_layer(self.V, own.plain_openings))
        if own.developed:
            self.operator.entering = self.entering = Entering(
                self.unknowns, self.conditions, own.developed, own.is_developed, self._facet_degree
            )

    def _follow_viscosity(self) -> None:
        field, mesh = self.material.viscosity, self.V.mesh
        if self.rheology:
            # Only the mesh is watched, as each residual evaluates the law anew.
            field, velocity = Field(mesh, 0, (), "viscosity"), self.u.x.array.copy()
            self.u.x.array[:] = 0
            values = self.rheology.at(self._points)[0]
            self.u.x.array[:] = velocity
        else:
            values = self.material.checked_viscosity(self._points)
        self._viscosity = global_max(mesh.comm, values)
        self.cell_viscosity = values.mean(axis=1)
        self.pose(viscosity=self.operator.kernel.padded(values))
        if field.is_callable:
            self._on_facets.interpolate(field.at_coordinates)
        if self.entering and not self.rheology:
            self.entering.follow_viscosity(field, None)
        self.state = Snapshot(field)

    def viscosity_at_hand(self) -> np.ndarray:
        """``cell_viscosity``, which for a law follows ``u``."""
        if self.rheology:
            self.cell_viscosity = self.rheology.at(self._points)[0].mean(axis=1)
        return self.cell_viscosity

    def update(self, t: float) -> None:
        """Read the mesh and all data again; those that are functions of the time, at t."""
        mesh, self.time = self.V.mesh, t
        if self.state.is_outdated():
            if any_rank(mesh.comm, np.any(mesh.geometry.x != self._coordinates)):
                self._follow_mesh()
                self._follow_openings()
                self.mesh_version += 1
            self._follow_viscosity()
        self.load = self.loads.assemble(self._cells)
        values = self.conditions.values()[0]
        self.removed_flux = self.conditions.flux.remove(values, self._flux_tolerance)
        if self.conditions.openings:
            self.conditions.openings.require_balance(t, values, self._flux_tolerance)
        prescribed = self.conditions.walls.prescribed(values)
        self.pose(inflow=self.operator.kernel.padded(self.boundary.inflow(*prescribed)))
        if self.entering:
            self.entering.follow_walls(*prescribed)
            if self.rheology:
                self.entering.follow_viscosity(self.material.viscosity, self.rheology)
        self.values = values[: len(self.load)]

    def velocity(self, data: FieldLike, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Coefficients of any data. If they only interpolate, also the data's owned moments."""
        V, mesh = self.V, self.V.mesh
        with errors_on_all_ranks(mesh.comm):
            field = Field(mesh, data, tuple(V.value_shape), name)
            if field.uses_normal:
                raise ValueError(f"The {name} holds FacetNormal, which has no value in cells.")
            if is_member := isinstance(data, fem.Function) and data.function_space == V:
                field.require_finite(data.x.array)
        if is_member:
            return np.array(field.value.x.array), None
        result, element = fem.Function(V), V.ufl_element().basix_element
        if field.constant is not None and not field.constant.any():
            return result.x.array.copy(), None
        load = Load(mesh, 0, (), False, self._cell_degree)
        load.force = field
        moments = load.assemble(VelocityCells(V))
        evaluate, cells = field.at(element.points), np.arange(len(cell_nodes(mesh)))
        with errors_on_all_ranks(mesh.comm), np.errstate(all="ignore"):
            for part in slices(len(cells), 2**12):
                # Data may be singular at a vertex.
                values = np.nan_to_num(evaluate(cells[part]), posinf=0, neginf=0)
                result.x.array[component_dofs(V, part)] = element.interpolation_matrix @ values
        result.x.scatter_forward()
        return result.x.array.copy(), moments

    def largest_viscosity(self) -> float:
        """That in the equations that are posed; of a law, at rest."""
        return self.operator.state.friction * self._viscosity

    def viscous_rate(self) -> float:
        """The rate at which it acts across the whole domain."""
        return self.largest_viscosity() / self._length**2

    def unlumped_residual(self, x: np.ndarray) -> np.ndarray:
        """The load less all terms but that of the lumped openings."""
        return np.pad(self.load, (0, len(x) - len(self.load))) - self.operator.value_unlumped(x)

    def _force_tests(self, facets: npt.ArrayLike) -> tuple[ForceTests, list[fem.Form]]:
        """With their compiled corrections."""
        mesh, key = self.V.mesh, facets_key(self.V.mesh, facets)
        if key not in self._forces:
            tests = ForceTests(self.V, facets, self.conditions.walls.facets)
            tensor = stress(self.u, self.p, self._on_facets, self.material.symmetric)
            forms = list(map(Compiler(mesh), tests.corrections(tensor, self._facet_degree)))
            if len(self._forces) == KEPT_FORCES:
                del self._forces[next(iter(self._forces))]
            self._forces[key] = tests, forms
        return self._forces[key]

    def force(self, facets: npt.ArrayLike) -> np.ndarray:
        """The force of ``u`` and ``p`` on facets."""
        tests, corrections = self._force_tests(facets)
        x = self.unknowns.join([self.u.x.array, self.p.x.array])
        # The resistance of an outlet is a traction, and so part of the force on it.
        shares = self.boundary.kernel_shares(has_outlets=False)
        momentum = self.operator.value_near(x, tests.cells, shares)[self.unknowns.places[0]]
        residuals = tests.facet_terms(self._pressure) + tests.apply(momentum)
        residuals += list(map(fem.assemble_scalar, corrections))
        return global_sum(self.V.mesh.comm, tests.apply(self.loads.body) - residuals)
