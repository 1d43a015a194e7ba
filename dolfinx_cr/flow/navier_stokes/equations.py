"""The forms of the Navier-Stokes equations, and the present values of their data."""

import hashlib
from collections.abc import Sequence

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl import div, grad, inner

from dolfinx_cr.common.dofs import component_dofs, num_owned_dofs, sum_at_dofs
from dolfinx_cr.common.facets import normal_degree
from dolfinx_cr.common.fields import Field, Snapshot
from dolfinx_cr.common.geometry import (
    Orientation,
    affine_jacobians,
    cell_entities,
    cell_vertices,
    diameter,
    invert,
    num_owned_cells,
)
from dolfinx_cr.common.parallel import any_rank, gather_arrays, global_max, global_sum
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.conditions.flow import NAMES, FlowConditions
from dolfinx_cr.elements.definition import quadrature, sound_degree
from dolfinx_cr.elements.family import require_velocity_space
from dolfinx_cr.flow.forces import ForceTests
from dolfinx_cr.flow.load import Load
from dolfinx_cr.flow.navier_stokes.boundary import Boundary
from dolfinx_cr.flow.stress import stress
from dolfinx_cr.operators.compiler import Compiler, reordering_options
from dolfinx_cr.operators.convection import Expr, integrands
from dolfinx_cr.operators.facet_projection import FacetProjection
from dolfinx_cr.operators.stokes.cells import VelocityCells
from dolfinx_cr.operators.stokes.material import Material

#: Sets of facets whose forces stay compiled.
KEPT_FORCES = 32


class Equations:
    """rate (u - past) + inertia (wind · ∇) u - friction div(ν ∇u) + ∇p = load, and div u = 0.

    Attributes:
        load: The owned entries of the force and the tractions, after ``update``.
        values: Those of the boundary values, likewise.
        weights: Those under which the norm of a velocity is like its L2 norm.
        state: A snapshot of the viscosity and the mesh.
        mesh_version: Counts the motions of the mesh that ``update`` has seen.
        cell_viscosity: Its mean on each owned cell, roughly.
        projection: What the divergence needs on curved facets beyond its form.
    """

    projection: FacetProjection | None

    def __init__(
        self,
        V: fem.FunctionSpace,
        material: Material,
        loads: Load,
        bcs: Sequence[fem.DirichletBC],
        outlets: npt.ArrayLike | None,
        flux_tolerance: float,
    ):
        self.V, self.material, self.loads, self.bcs, mesh = V, material, loads, bcs, V.mesh
        info, self._flux_tolerance = require_velocity_space(V), flux_tolerance
        self.Q = fem.functionspace(mesh, ("DG", info.degree - 1))
        self.unknowns = Unknowns([V, self.Q], NAMES)
        self.u, self.p = fem.Function(V, name="velocity"), fem.Function(self.Q, name="pressure")
        self._pressure = Field(mesh, self.p, (), "pressure")
        self.past = fem.Function(V)
        self.rate, self.inertia, self.friction = (fem.Constant(mesh, 1.0) for _ in range(3))
        self._orientation = Orientation(mesh)
        self.mesh_version = 0
        self._follow_mesh()
        self.boundary = Boundary(self.conditions.walls, loads.loaded_facets(), outlets)

        # Exact for a solution of degree p. The convective term is stable whatever the rule.
        p, top, field = info.degree, info.polynomial_degree, material.viscosity
        bend = normal_degree(mesh)
        needs = 2 * p + top - 1, 2 * top, p + top - 2 + bend, 2 * top - 2 + min(field.degree, 6)
        self._cell_degree = sound_degree(info.dim, max(needs))
        self._facet_degree = max(3 * p, p + bend)
        self._on_facets = self._in_cells = field.as_ufl(p)
        if field.is_callable:
            element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=self._cell_degree)
            self._in_cells = fem.Function(fem.functionspace(mesh, element))
        self._follow_viscosity()

    def _follow_mesh(self) -> None:
        V, mesh = self.V, self.V.mesh
        self._orientation.require_unchanged()
        self.conditions = FlowConditions(self.unknowns, self.bcs)
        self._cells = VelocityCells(V)
        self.projection = FacetProjection(self.unknowns) if self._cells.is_projected else None
        self._forces: dict[bytes, tuple[ForceTests, list[list[fem.Form]]]] = {}
        sizes = np.abs(invert(affine_jacobians(cell_vertices(mesh)))[1])
        masses = sizes[:, None, None] * self._cells.reference.mass.diagonal()[:, None]
        dofs = component_dofs(V, slice(len(sizes)))
        self.weights = np.sqrt(sum_at_dofs(V, dofs, masses)[: num_owned_dofs(V)])
        self._length, self._coordinates = diameter(mesh), mesh.geometry.x.copy()

    def _follow_viscosity(self) -> None:
        field, mesh = self.material.viscosity, self.V.mesh
        values = self.material.checked_viscosity(
            quadrature(mesh.topology.dim, self._cell_degree)[0]
        )
        self._viscosity = global_max(mesh.comm, values)
        self.cell_viscosity = values.mean(axis=1)
        if field.is_callable:
            self._in_cells.x.array[self._in_cells.function_space.dofmap.list[: len(values)]] = (
                values
            )
            self._on_facets.interpolate(field.at_coordinates)
        self.state = Snapshot(field)

    def update(self) -> None:
        """Read the mesh and all data again."""
        mesh = self.V.mesh
        if self.state.is_outdated():
            if any_rank(mesh.comm, np.any(mesh.geometry.x != self._coordinates)):
                self._follow_mesh()
                self.mesh_version += 1
            self._follow_viscosity()
        self.load = self.loads.assemble(self._cells)
        values = self.conditions.values()[0]
        self.removed_flux = self.conditions.flux.remove(values, self._flux_tolerance)
        self.boundary.set_inflow(self.conditions.walls, values)
        self.values = values[: len(self.load)]

    def viscous_rate(self) -> float:
        """The rate at which viscosity acts across the whole domain."""
        return float(self.friction.value) * self._viscosity / self._length**2

    def _stress(self, viscosity: Expr) -> Expr:
        return stress(self.u, self.p, self.friction * viscosity, self.material.symmetric)

    def _momentum(self, wind: Expr, v: Expr, cells: np.ndarray | None = None) -> ufl.Form:
        """The residual without the load; with ``cells``, for a test function that lives there."""
        mesh, u, wind = self.V.mesh, self.u, self.inertia * wind
        dx, dS = ufl.dx(mesh, degree=self._cell_degree), ufl.dS(mesh, degree=self._facet_degree)
        if cells is not None:
            facets = np.unique(cell_entities(mesh, mesh.topology.dim - 1)[cells])
            pairs = fem.compute_integration_domains(
                fem.IntegralType.interior_facet, mesh.topology, facets
            )
            dx = dx(0, subdomain_data=[(0, cells[cells < num_owned_cells(mesh)])])
            dS = dS(0, subdomain_data=[(0, pairs)])
        inside, across, out = integrands(wind, u, v, mesh, skew=True)
        inside += self.rate * inner(u - self.past, v) + inner(self._stress(self._in_cells), grad(v))
        return (
            inside * dx
            + across * dS
            + self.boundary.terms(out, wind, u, v, self._facet_degree, cells)
        )

    def residuals(self, wind: Expr) -> list[ufl.Form]:
        """Those of momentum and mass."""
        mesh, info = self.V.mesh, self._cells.reference
        dx = ufl.dx(mesh, degree=max(1, info.degree + info.top_degree - 2 + normal_degree(mesh)))
        mass = -ufl.TestFunction(self.Q) * div(self.u) * dx
        return [self._momentum(wind, ufl.TestFunction(self.V)), mass]

    def force(self, facets: npt.ArrayLike, wind: Expr) -> np.ndarray:
        """The force of ``u`` and ``p`` on facets."""
        mesh, listed = self.V.mesh, np.asarray(facets)
        key = repr((id(wind), listed.dtype, listed.shape)).encode() + listed.tobytes()
        # The key holds those of all ranks, since two sets can agree on one of them.
        digest = np.frombuffer(hashlib.sha256(key).digest(), dtype=np.uint8)
        key = gather_arrays(mesh.comm, digest)[0].tobytes()
        if key not in self._forces:
            tests, compiler = (
                ForceTests(self.V, facets, self.conditions.walls.facets),
                Compiler(mesh, jit_options=reordering_options()),
            )
            parts = [
                [self._momentum(wind, v, tests.cells), correction]
                for v, correction in zip(
                    tests.functions,
                    tests.corrections(self._stress(self._on_facets), self._facet_degree),
                    strict=True,
                )
            ]
            if len(self._forces) == KEPT_FORCES:
                del self._forces[next(iter(self._forces))]
            self._forces[key] = tests, [[compiler(form) for form in forms] for forms in parts]
        tests, forms = self._forces[key]
        residuals = tests.facet_terms(self._pressure)
        residuals += [sum(map(fem.assemble_scalar, own)) for own in forms]
        return global_sum(mesh.comm, tests.apply(self.loads.body) - residuals)
