"""The force and the flux of a flow on a set of facets."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.curvature import needs_projection
from dolfinx_cr.common.dofs import component_dofs, sum_at_dofs
from dolfinx_cr.common.facets import FacetRule, flux_rule
from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.geometry import cell_entities, cell_facet_pairs, count_facets, facet_mask
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import errors_on_all_ranks, gather_arrays, global_sum, lasting_comm
from dolfinx_cr.common.periodicity import seam_facets
from dolfinx_cr.common.petsc import EXACT_TABLES, require_real_double
from dolfinx_cr.common.subspace import EnrichedLagrange
from dolfinx_cr.conditions.dirichlet import dirichletbc
from dolfinx_cr.elements.family import element_info, require_velocity_space
from dolfinx_cr.flow.quadrature import with_bounded_degree
from dolfinx_cr.flow.stress import stress
from dolfinx_cr.functions.discontinuous import standalone
from dolfinx_cr.functions.reconstruction import reconstruct
from dolfinx_cr.operators.facet_projection import exact_degree, flux_gaps


def _from_each_cell(mesh: Mesh, *masks: np.ndarray) -> ufl.Measure:
    """Integration over marked facets, from both sides of interior ones; mask i is subdomain i."""
    sides = [np.column_stack(cell_facet_pairs(mesh, mask)).ravel() for mask in masks]
    return ufl.ds(domain=mesh, subdomain_data=list(enumerate(sides)))


def _facet_sizes_at_dofs(V: fem.FunctionSpace, mask: np.ndarray) -> np.ndarray:
    """For each coefficient, the total size of the marked facets that share it."""
    cells, local = cell_facet_pairs(V.mesh, mask)
    sizes = np.linalg.norm(FacetRule(V.mesh, cells, local, 2).normals, axis=2).sum(axis=1)
    closure = np.array(V.ufl_element().basix_element.entity_closure_dofs[-2])
    dofs = np.take_along_axis(component_dofs(V, cells), closure[local, :, None], axis=1)
    return sum_at_dofs(V, dofs, sizes[:, None, None])


class ForceTests:
    """The test functions whose momentum residuals give the force on some facets.

    Each facet takes the integral of its own stress. What the residual of a dof has beyond those
    integrals goes to its facets in proportion to their sizes.

    Attributes:
        functions: One for each direction.
        cells: The owned and ghost cells on which they live.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        facets: npt.ArrayLike,
        interior_walls: npt.ArrayLike,
        space: fem.FunctionSpace | EnrichedLagrange | None = None,
    ):
        mesh, chosen = V.mesh, facet_mask(V.mesh, facets)
        if count_facets(mesh, chosen) == 0:
            raise ValueError(
                "There is no facet in the list; check the tag or marker that selects them."
            )
        walls = facet_mask(mesh, None) | facet_mask(mesh, interior_walls) | chosen
        tests = space.lagrange if isinstance(space, EnrichedLagrange) else V
        total = _facet_sizes_at_dofs(tests, walls)
        share = _facet_sizes_at_dofs(tests, chosen) / np.where(total > 0, total, 1)
        self.cells = np.flatnonzero(share[component_dofs(tests)].any(axis=(1, 2))).astype(np.int32)
        near = facet_mask(mesh, np.unique(cell_entities(mesh, mesh.topology.dim - 1)[self.cells]))
        self._ds, self._mesh = _from_each_cell(mesh, walls & near, chosen), mesh
        self.functions, self._on_walls = [], []
        for direction in np.eye(mesh.topology.dim):
            on_walls, v = fem.Function(tests), fem.Function(tests)
            dirichletbc(tests, direction, np.flatnonzero(walls)).set(on_walls.x.array)
            v.x.array[:] = share * on_walls.x.array
            if tests is not V:
                v, continuous = fem.Function(V), v
                v.interpolate(continuous)
            self.functions.append(v)
            self._on_walls.append(on_walls)
        self._gaps = self._flux_gaps(V, near & ~walls, chosen) if needs_projection(V) else None

    def _flux_gaps(
        self, V: fem.FunctionSpace, inner: np.ndarray, chosen: np.ndarray
    ) -> tuple[FacetRule, np.ndarray]:
        """A rule, and the weights of the pressure in ``facet_terms``: (direction, facet, point).

        On the walls, the term of the divergence cancels against that of the stress's integral.
        """
        mesh, degree = V.mesh, require_velocity_space(V).degree
        rule = FacetRule(mesh, *cell_facet_pairs(mesh, inner | chosen), exact_degree(mesh, degree))
        is_chosen = chosen[cell_entities(mesh, mesh.topology.dim - 1)[rule.cells, rule.local], None]
        gaps = [
            np.where(is_chosen, flux_gaps(rule, on_walls, degree), flux_gaps(rule, v, degree))
            for v, on_walls in zip(self.functions, self._on_walls, strict=True)
        ]
        return rule, np.array(gaps)

    def facet_terms(self, pressure: Field) -> np.ndarray:
        """This rank's part of what ``facet_projection`` adds to each residual. Collective."""
        if self._gaps is None:
            return np.zeros(len(self.functions))
        rule, gaps = self._gaps
        return np.einsum("afq,fq->a", gaps, rule.evaluate(pressure))

    def corrections(self, stress: ufl.core.expr.Expr, degree: int | None = None) -> list[ufl.Form]:
        """What to add to the residual of each function."""
        traction = stress * ufl.FacetNormal(self._mesh)
        own, every = (self._ds(part, degree=degree) for part in (1, 0))
        return [
            ufl.inner(traction, on_walls) * own - ufl.inner(traction, v) * every
            for v, on_walls in zip(self.functions, self._on_walls, strict=True)
        ]

    def apply(self, load: np.ndarray) -> np.ndarray:
        """Each function's value under this rank's part of a load, which may lack the ghosts."""
        return np.array([v.x.array[: len(load)] @ load for v in self.functions])


def stokes_force(
    tests: ForceTests,
    u: fem.Function,
    fields: Sequence[Field],
    symmetric: bool,
    pressure_robust: bool,
) -> np.ndarray:
    """The force, given the pressure, viscosity, reaction and body force as fields."""
    V, info = u.function_space, require_velocity_space(u.function_space)
    pressure, nu, sigma, force = (field.as_ufl(info.degree + 3) for field in fields)
    tensor, components = stress(u, pressure, nu, symmetric), []
    for v, correction in zip(tests.functions, tests.corrections(tensor), strict=True):
        load = ufl.inner(force, reconstruct(v) if pressure_robust else v)
        residual = (ufl.inner(tensor, ufl.grad(v)) + sigma * ufl.inner(u, v) - load) * ufl.dx
        form = with_bounded_degree(residual + correction, V)
        options, comm = dict(EXACT_TABLES), lasting_comm(V.mesh.comm)
        compiled = fem.form(form, form_compiler_options=options, jit_comm=comm)
        components.append(fem.assemble_scalar(compiled))
    return -global_sum(V.mesh.comm, components + tests.facet_terms(fields[0]))


def boundary_force(
    u: fem.Function,
    p: FieldLike,
    facets: npt.ArrayLike,
    *,
    viscosity: FieldLike,
    f: FieldLike = 0,
    reaction: FieldLike = 0,
    symmetric_gradient: bool = False,
    pressure_robust: bool = False,
    interior_walls: npt.ArrayLike = (),
    space: fem.FunctionSpace | EnrichedLagrange | None = None,
) -> np.ndarray:
    """Compute the force that the fluid exerts on facets, from the momentum residual.

    The residual is tested with a function that is a unit vector on the facets, which is more
    accurate than integrating the stress. The result is -∫ (ν ∇u - p I) n with the fluid's
    outward normal n; on a no-slip wall this is the physical force for either viscous form.
    Facets share the residual of their common dofs, so forces on parts add up to that on the whole.

    Args:
        u: The velocity, or that part of a mixed function.
        p: The pressure.
        facets: Local facet indices.
        viscosity: As in ``StokesProblem``, like the arguments below.
        f: The force. For Navier-Stokes flow, subtract the convection ``grad(u) * u`` from it.
        reaction: The reaction coefficient.
        symmetric_gradient: Whether the stress is ν (∇u + ∇uᵀ) - p I.
        pressure_robust: Whether the force was tested with the reconstruction.
        interior_walls: Interior facets with a Dirichlet condition, if any touch ``facets``.
        space: The result of ``minimal_space``, if the velocity was computed in that.
    """
    u = standalone(u)
    V, mesh = u.function_space, u.function_space.mesh
    info = require_velocity_space(V)
    require_real_double(mesh.geometry.x.dtype)
    with errors_on_all_ranks(mesh.comm):
        scalars = {"pressure": p, "viscosity": viscosity, "reaction coefficient": reaction}
        fields = [Field(mesh, value, (), name) for name, value in scalars.items()]
        fields.append(Field(mesh, f, (info.dim,), "force"))
    tests = ForceTests(V, facets, interior_walls, space)
    return stokes_force(tests, u, fields, symmetric_gradient, pressure_robust)


def boundary_flux(u: fem.Function, facets: npt.ArrayLike) -> float:
    """Compute the outward flux ∫ u · n through those of the facets that lie on the boundary.

    For a Crouzeix-Raviart velocity of degree p, it is the flux that the flow problems conserve:
    that of the trace's projection below degree p. The two differ only on cells that are too curved
    for that degree.

    Args:
        u: The velocity, or that part of a mixed function.
        facets: Local facet indices.
    """
    mesh = u.function_space.mesh
    listed = facet_mask(mesh, facets)
    chosen = listed & facet_mask(mesh, None)
    if count_facets(mesh, listed & ~chosen) and count_facets(mesh, listed & seam_facets(mesh)):
        warn(
            "A periodic side is no boundary, so boundary_flux leaves it out. The flux through it "
            "is the integral of the velocity along the period, over the period's length."
        )
    if element_info(u) and u.ufl_shape == (mesh.topology.dim,) == (mesh.geometry.dim,):
        dofs, weights = flux_weights(u.function_space, np.flatnonzero(chosen))
        own = u.x.array[dofs] @ weights
    else:
        flux = ufl.inner(u, ufl.FacetNormal(mesh)) * _from_each_cell(mesh, chosen)(0)
        own = fem.assemble_scalar(fem.form(flux, jit_comm=lasting_comm(mesh.comm)))
    return gather_arrays(mesh.comm, np.array([own]))[0].sum().item()


def flux_weights(V: fem.FunctionSpace, facets: npt.ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Dofs and weights whose products sum to this rank's part of the flux, for repeated use."""
    rule, weights = flux_rule(V, facet_mask(V.mesh, facets))
    return component_dofs(V, rule.cells).ravel(), weights.ravel()
