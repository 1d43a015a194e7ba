"""Right-hand sides: the body force, tractions and a given divergence."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.dofs import Coefficients, component_dofs
from dolfinx_cr.common.facets import FacetRule, normal_degree
from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.geometry import (
    affine_jacobians,
    cell_entities,
    cell_facet_pairs,
    cell_sizes,
    cell_vertices,
    count_facets,
    facet_mask,
    invert,
    jacobians_at,
    num_owned_cells,
    orthonormal,
    straightened,
)
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import any_rank, errors_on_all_ranks, global_max, global_sum
from dolfinx_cr.conditions.flow_boundary import FlowBoundary
from dolfinx_cr.elements.definition import quadrature, sound_degree
from dolfinx_cr.flow.quadrature import MAX_QUADRATURE_DEGREE, highest_degree
from dolfinx_cr.functions.reconstruction import reconstructed_shape_functions
from dolfinx_cr.operators.stokes.cells import VelocityCells

type Tractions = Iterable[tuple[npt.ArrayLike, FieldLike]]


def _cell_moments(
    domain: VelocityCells, field: Field, degree: int, quadrature_degree: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Prepare a map from cells to ∫ field ψ dx for the reference's orthonormal polynomials ψ."""
    mesh, dim = domain.V.mesh, domain.reference.dim
    if field.constant is None:
        quadrature_degree = sound_degree(dim, quadrature_degree)
    points, weights = quadrature(dim, quadrature_degree)
    tests, evaluate = orthonormal(dim, degree, points) * weights, field.at(points)

    def moments(cells: np.ndarray) -> np.ndarray:
        values = evaluate(cells).reshape(len(cells), len(points), -1)
        field.require_finite(values)
        if domain.curved:
            _, determinant = invert(jacobians_at(mesh, cells, points))
            return np.tensordot(tests, values * np.abs(determinant)[..., None], (1, 1)).swapaxes(
                1, 2
            )
        return np.tensordot(tests, values, (1, 1)).swapaxes(1, 2) * cell_sizes(mesh, cells)

    return moments


def _default_degree(domain: VelocityCells, field: Field) -> int:
    """UFL's estimate for the field times a test function, within bounds.

    UFL counts a sine as a cubic, which would cap the accuracy of high degrees near 1e-9.
    """
    top_degree = domain.V.ufl_element().embedded_superdegree
    geometry_degree = domain.V.mesh.ufl_domain().ufl_coordinate_element().degree
    degree = (
        field.degree + top_degree + domain.curved * domain.reference.dim * (geometry_degree - 1)
    )
    if field.constant is None:
        degree = max(degree, 2 * domain.reference.degree + 2)
    return min(degree, highest_degree(domain.V))


def _converged_degree(domain: VelocityCells, force: Field, degree: int, sample: np.ndarray) -> int:
    """Raise the quadrature degree until the load on a sample of cells is exact to rounding.

    A gradient force leaves a velocity of the quadrature error divided by the viscosity.
    """
    sizes = cell_sizes(domain.V.mesh, sample)

    def sample_load(quadrature_degree: int) -> np.ndarray:
        moments = _cell_moments(domain, force, domain.reference.degree, quadrature_degree)
        with errors_on_all_ranks(domain.comm):
            return moments(sample) / sizes if len(sample) else np.zeros(0)

    current = sample_load(degree)
    while degree < MAX_QUADRATURE_DEGREE:
        finer = sample_load(degree + 3)
        change = global_max(domain.comm, np.abs(finer - current))
        if change <= 1e-13 * global_max(domain.comm, np.abs(finer)):
            break
        degree, current = degree + 3, finer
    return degree


def _test_with_reconstruction(
    domain: VelocityCells, cells: np.ndarray, moments: np.ndarray, walls: np.ndarray | None
) -> np.ndarray:
    """∫ f · R v from the moments of f. R commutes with the Piola map, and has no flux on walls."""
    jacobians = affine_jacobians(cell_vertices(domain.V.mesh, cells))
    J, K = (m.transpose(1, 2, 0).copy() for m in (jacobians, invert(jacobians)[0]))
    pulled_back = np.einsum("cbk,mck->mbk", J, moments).reshape(-1, len(cells))
    tested = reconstructed_shape_functions(domain.reference) @ pulled_back
    if walls is not None:
        is_wall = walls[cell_entities(domain.V.mesh, len(K) - 1)[cells]]
        for facet, own in enumerate(is_wall.T):
            tested[:, own] -= (
                reconstructed_shape_functions(domain.reference, facet) @ pulled_back[:, own]
            )
    return np.einsum("ack,iak->ick", K, tested.reshape(-1, len(K), len(cells)))


def traction_values(rule: FacetRule, traction: Field) -> np.ndarray:
    """Those of a traction or of a pressure, as vectors. Collective."""
    values = rule.evaluate(traction)
    return values if traction.shape else -values[..., None] * rule.unit_normals


class Load:
    """The force and the tractions of a problem.

    Attributes:
        tractions: Pairs of a mask of facets and a field: a vector, or a pressure.
        body: The owned entries of the load that was last assembled, without the tractions.
        force_degree: That of the rule with which the force was last integrated.
    """

    _is_curved = True
    _weak_walls: np.ndarray | None = None

    def __init__(
        self,
        mesh: Mesh,
        force: FieldLike,
        tractions: Tractions,
        pressure_robust: bool,
        quadrature_degree: int | None,
    ):
        shape = (mesh.geometry.dim,)
        self.pressure_robust, self._quadrature_degree = pressure_robust, quadrature_degree
        with errors_on_all_ranks(mesh.comm):
            self.force = Field(mesh, force, shape, "force")
            pairs = list(tractions)
            if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
                raise TypeError("tractions must be a list of (facets, value) pairs.")
            fields = [Field(mesh, value, shape, "traction", on_facets=True) for _, value in pairs]
        masks = [facet_mask(mesh, facets) for facets, _ in pairs]
        for mask in masks:
            if not count_facets(mesh, mask) or count_facets(mesh, mask & ~facet_mask(mesh, None)):
                raise ValueError("A traction needs one or more facets, all on the boundary.")
        self.tractions, self.force_degree = list(zip(masks, fields, strict=True)), 0
        self._last_tractions: dict[Field, tuple[FacetRule, np.ndarray]] = {}

    def follow(self, boundary: FlowBoundary) -> None:
        """Add the pressures of its conditions, and note its walls."""
        mesh = self.force.mesh
        self._weak_walls = boundary.weak.walls if boundary.weak else None
        with errors_on_all_ranks(mesh.comm):
            for placed in boundary.placed:
                if (value := placed.condition.value) is not None:
                    field = Field(mesh, value, (), f"value of {placed.name}", on_facets=True)
                    self.tractions.append((placed.mask, field))

    def loaded_facets(self) -> np.ndarray:
        """Mark the facets that have a traction."""
        return np.any(
            [facet_mask(self.force.mesh, []), *(mask for mask, _ in self.tractions)], axis=0
        )

    def _geometry(self) -> AbstractContextManager[None]:
        """That of the operator, in which cells of any degree are straight unless some is curved."""
        mesh = self.force.mesh
        has_further_nodes = self.tractions and normal_degree(mesh) > 0
        return straightened(mesh) if has_further_nodes and not self._is_curved else nullcontext()

    def have_tractions_changed(self) -> bool:
        """Whether they differ from those that were last assembled."""
        with self._geometry():
            changes = [
                np.any(traction_values(rule, field) != values)
                for field, (rule, values) in self._last_tractions.items()
            ]
        return any_rank(self.force.mesh.comm, any(changes))

    def mean_pressure(self, mask: np.ndarray) -> float:
        """That which was last assembled for the condition with this very mask."""
        rule, values = next(self._last_tractions[own] for m, own in self.tractions if m is mask)
        sums = [-np.vdot(values, rule.normals), np.linalg.norm(rule.normals, axis=2).sum()]
        return float(np.divide(*global_sum(rule.mesh.comm, sums)))

    def warn_of_idle_tractions(self, clamped: np.ndarray) -> None:
        """Warn of a traction that lies wholly on the marked facets, where the velocity is given."""
        for place, (mask, traction) in enumerate(self.tractions):
            if count_facets(traction.mesh, mask & ~clamped) == 0:
                warn(
                    f"tractions[{place}] has no effect: Dirichlet conditions fix the velocity on "
                    "all its facets. Leave them out of bcs."
                )

    def assemble(self, domain: VelocityCells) -> np.ndarray:
        """The owned entries of the load vector."""
        load = Coefficients(domain.V)
        if self.force.constant is None or self.force.constant.any():
            self._add_force(domain, load)
        self.body = load.collect().copy()
        load.array[len(self.body) :] = 0
        self._is_curved = domain.curved
        with self._geometry():
            for mask, traction in self.tractions:
                self._add_traction(domain, load, mask, traction)
        return load.collect().copy()

    def _add_force(self, domain: VelocityCells, load: Coefficients) -> None:
        degree = self._quadrature_degree
        if degree is not None or not self.pressure_robust or self.force.constant is not None:
            self._integrate(
                domain, load, _default_degree(domain, self.force) if degree is None else degree
            )
            return
        # Cells from all over the mesh give a guess, which those with the roughest force confirm.
        sizes = cell_sizes(domain.V.mesh)
        sample = np.union1d(np.argsort(sizes)[-16:], np.arange(len(sizes))[:: len(sizes) // 32 + 1])
        wanted = _converged_degree(domain, self.force, _default_degree(domain, self.force), sample)
        while wanted != degree:
            degree, load.array[:] = wanted, 0
            roughest = np.argsort(self._integrate(domain, load, degree) / sizes)[-32:]
            wanted = _converged_degree(domain, self.force, degree, np.union1d(sample, roughest))

    def _integrate(self, domain: VelocityCells, load: Coefficients, degree: int) -> np.ndarray:
        """Add the force by a rule of this degree; gives its largest top moment in each cell."""
        reference, self.force_degree = domain.reference, degree
        test_degree = reference.degree if self.pressure_robust else reference.top_degree
        moments = _cell_moments(domain, self.force, test_degree, degree)
        highest = [np.zeros(0)]
        with errors_on_all_ranks(domain.comm):
            for batch in domain.batches:
                cells = np.arange(batch.cells.start, batch.cells.stop)
                own = moments(cells)
                if self.pressure_robust:
                    tested = _test_with_reconstruction(domain, cells, own, self._weak_walls)
                    highest.append(np.abs(own[reference.num_pressures :]).max(axis=(0, 1)))
                else:
                    tested = np.tensordot(reference.values, own, 1)
                load.add(batch.dofs, tested)
        return np.concatenate(highest)

    def _add_traction(
        self, domain: VelocityCells, load: Coefficients, mask: np.ndarray, traction: Field
    ) -> None:
        mesh, reference = domain.V.mesh, domain.reference
        degree = (
            self._quadrature_degree or _default_degree(domain, traction) + 8 * self.pressure_robust
        )
        # At least exact for a constant pressure, which must cancel that inside.
        least = reference.degree + max(reference.degree, domain.curved * normal_degree(mesh))
        rule = FacetRule(mesh, *cell_facet_pairs(mesh, mask), max(degree, least))
        values, measure = (
            traction_values(rule, traction),
            np.linalg.norm(rule.normals, axis=2)[..., None],
        )
        self._last_tractions[traction] = rule, values
        if self.pressure_robust:
            # The reconstruction's normal component is the projection onto degree p - 1.
            normals = rule.normals / measure
            normal_part = (values * normals).sum(axis=2, keepdims=True)
            change = rule.project(normal_part, reference.degree - 1) - normal_part
            values = values + change * normals
        values = values * measure
        if domain.is_projected:
            values = rule.project_weighted(values, reference.degree - 1)
        load.add(component_dofs(domain.V, rule.cells), rule.moments(reference.element, values))


def divergence_source(domain: VelocityCells, Q: fem.FunctionSpace, divergence: Field) -> np.ndarray:
    """The mass equation's right-hand side for div u = ``divergence``, indexed (cell, dof)."""
    degree, shapes = _default_degree(domain, divergence), Q.ufl_element().basix_element
    moments = _cell_moments(domain, divergence, domain.reference.degree - 1, degree)
    source = np.empty((num_owned_cells(Q.mesh), shapes.dim))
    with errors_on_all_ranks(domain.comm):
        for cells, _ in domain.batches:
            own = moments(np.arange(cells.start, cells.stop))[:, 0]
            source[cells] = -(shapes.coefficient_matrix @ own).T
    return source
