"""The list ``bcs`` of a flow problem, sorted by what each condition holds and how."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import basix
import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs, sum_at_dofs
from dolfinx_cr.common.facets import FacetRule, are_bent, flux_rule, normal_axes
from dolfinx_cr.common.geometry import (
    cell_entities,
    cell_facet_pairs,
    centroid,
    count_facets,
    facet_mask,
    physical_points,
)
from dolfinx_cr.common.internals import constrains
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import any_rank, gather_arrays, num_local, sum_over_sharers
from dolfinx_cr.common.subspace import EnrichedLagrange
from dolfinx_cr.conditions.boundary_values import DirichletFacets
from dolfinx_cr.conditions.dirichlet import dirichletbc
from dolfinx_cr.conditions.facet_condition import FacetCondition
from dolfinx_cr.operators.nitsche import WeakFacets

type FlowBC = fem.DirichletBC | FacetCondition

#: Straight facets that meet at angles in this range, in degrees, probably stand for a curved wall.
KINKS = 1e-3, 25
FACETED = (
    "A Slip wall has straight facets with slight kinks. The flow is that in this polygon or "
    "polyhedron, which brakes at each kink and does not approach the flow along a smooth wall; "
    "mesh a curved wall with curved cells, as with Mesh.ElementOrder = 2 in Gmsh."
)
LOOSE_ROTATION = (
    "No facet holds the whole velocity, and with the plain gradient the error of a curved Slip "
    "wall can speed a swirl up or slow it down. Pass symmetric_gradient=True, at degree 2 or more."
)


@dataclass(frozen=True)
class Placed:
    """A condition, the marks of its facets, and what to call it."""

    condition: FacetCondition
    mask: np.ndarray
    name: str


class FlowBoundary:
    """A facet that is normal to an axis gets Dirichlet conditions, and any other Nitsche's terms.

    Args:
        V: The velocity's space.
        bcs: The conditions; ``None`` is no-slip on the whole boundary.
        tractions: The marks of the facets of each traction.

    Attributes:
        dirichlet: The user's own such conditions, and then those for the components.
        placed: The others.
        walls: Marks the facets that slip.
        openings: Those without a tangential velocity.
        weak: What Nitsche's terms hold, if anything.
    """

    weak: WeakFacets | None = None

    def __init__(
        self,
        V: fem.FunctionSpace | EnrichedLagrange,
        bcs: Sequence[FlowBC] | None,
        tractions: Sequence[np.ndarray] = (),
    ):
        space = V.lagrange if isinstance(V, EnrichedLagrange) else V
        self._V, mesh = space, space.mesh
        if bcs is None:
            bcs = [dirichletbc(V)] if count_facets(mesh, facet_mask(mesh, None)) else []
        bcs = [bcs] if isinstance(bcs, fem.DirichletBC | FacetCondition) else list(bcs)
        self.dirichlet = [bc for bc in bcs if not isinstance(bc, FacetCondition)]
        self.placed = [
            Placed(bc, facet_mask(mesh, bc.facets), f"bcs[{place}] ({type(bc).__name__})")
            for place, bc in enumerate(bcs)
            if isinstance(bc, FacetCondition)
        ]
        self.walls = self.openings = facet_mask(mesh, [])
        if not self.placed:
            return
        if space is not V:
            raise ValueError(
                f"The minimal method takes only Dirichlet conditions, not {self.placed[0].name}."
            )
        self._require_apart(bcs, tractions)
        self._hold()

    def _others(
        self, bcs: Sequence[FlowBC], tractions: Sequence[np.ndarray]
    ) -> Iterator[tuple[str, np.ndarray]]:
        for place, bc in enumerate(bcs):
            if isinstance(bc, fem.DirichletBC) and constrains(bc, self._V):
                facets = DirichletFacets(self._V, [bc]).facets
                yield f"bcs[{place}] (a given velocity)", facet_mask(self._V.mesh, facets)
        for place, mask in enumerate(tractions):
            yield f"tractions[{place}]", mask

    def _require_apart(self, bcs: Sequence[FlowBC], tractions: Sequence[np.ndarray]) -> None:
        mesh, own = self._V.mesh, [(placed.name, placed.mask) for placed in self.placed]
        for name, mask in own:
            if not count_facets(mesh, mask) or count_facets(mesh, mask & ~facet_mask(mesh, None)):
                raise ValueError(
                    f"{name} needs one or more facets, all on the boundary; check the tag or "
                    "marker that selects them. A periodic side is no boundary."
                )
        others = list(self._others(bcs, tractions))
        for first, second in [*combinations(own, 2), *((a, b) for a in own for b in others)]:
            if count := count_facets(mesh, common := first[1] & second[1]):
                cells = cell_facet_pairs(mesh, common)[0][:1]
                (places,) = gather_arrays(
                    mesh.comm, physical_points(mesh, cells, centroid(mesh.topology.dim))
                )
                where = ", ".join(f"{x:.3g}" for x in places[0, 0])
                raise ValueError(
                    f"{first[0]} and {second[0]} contradict each other on {count} facets, near "
                    f"({where}); give each its own facets."
                )

    def _hold(self) -> None:
        V, mesh = self._V, self._V.mesh
        friction, stuck = np.zeros(len(self.walls)), self.walls
        for placed in self.placed:
            if not placed.condition.is_wall:
                self.openings = self.openings | placed.mask
            elif placed.condition.slip_length > 0:
                self.walls = self.walls | placed.mask
                friction[placed.mask] = 1 / placed.condition.slip_length
            else:
                stuck = stuck | placed.mask
        self._axes = axes = normal_axes(mesh, self.walls | self.openings)
        aligned = axes.any(axis=0)
        held = [(V.sub(i), np.where(self.walls, own, aligned & ~own)) for i, own in enumerate(axes)]
        for space, mask in [*held, (V, stuck)]:
            if count_facets(mesh, mask):
                self.dirichlet.append(dirichletbc(space, 0, np.flatnonzero(mask)))
        weak = WeakFacets(self.walls & ~aligned, self.openings & ~aligned, friction)
        if count_facets(mesh, weak.walls | weak.openings | (friction > 0)):
            self.weak = weak
        if count_facets(mesh, weak.walls):
            if not V.ufl_element().basix_element.entity_dofs[-2][0]:
                raise ValueError(
                    'Slip on such a wall needs dofs inside the facets; use variant="stable".'
                )
            self._warn_of_kinks()

    def _warn_of_kinks(self) -> None:
        mesh, dim = self._V.mesh, self._V.mesh.topology.dim
        rule = FacetRule(mesh, *cell_facet_pairs(mesh, self.walls), 4)
        is_flat = ~are_bent(rule.unit_normals)
        normals = rule.unit_normals[is_flat, 0]
        links = basix.cell.sub_entity_connectivity(mesh.basix_cell())[dim - 1]
        local = np.array([own[dim - 2] for own in links])[rule.local[is_flat]]
        ridges = cell_entities(mesh, dim - 2)[rule.cells[is_flat, None], local]
        index_map = mesh.topology.index_map(dim - 2)
        sums = np.zeros((num_local(index_map), dim + 1))
        np.add.at(sums, ridges, np.pad(normals, [(0, 0), (0, 1)], constant_values=1)[:, None])
        sums = sum_over_sharers(index_map, sums)[ridges]
        halves = np.linalg.norm(sums[..., :dim] / 2 - normals[:, None], axis=2)[sums[..., dim] == 2]
        angles = np.degrees(2 * np.arcsin(np.minimum(halves, 1)))
        if any_rank(mesh.comm, np.any((KINKS[0] < angles) & (angles < KINKS[1]))):
            warn(FACETED)

    def needs_symmetric_gradient(self, is_viscosity_constant: bool) -> bool:
        """Whether to take that in place of the plain one, where both mean the same equations.

        Only with it does a rigid rotation along a bent wall cost no energy, whatever the cells.
        """
        V, mesh = self._V, self._V.mesh
        if self.weak is None:
            return False
        rule = FacetRule(mesh, *cell_facet_pairs(mesh, self.weak.walls), 4)
        if not any_rank(mesh.comm, are_bent(rule.unit_normals).any()):
            return False
        given = DirichletFacets(V, self.dirichlet)
        held = facet_mask(mesh, given.facets[given.held.all(axis=1)])
        has_others = count_facets(mesh, facet_mask(mesh, None) & ~held & ~self.walls)
        if V.ufl_element().embedded_subdegree > 1 and is_viscosity_constant and not has_others:
            return True
        if not count_facets(mesh, held):
            warn(LOOSE_ROTATION)
        return False

    def require_unturned(self) -> None:
        """Refuse a mesh that has moved so that components are no longer the directions to hold."""
        mesh = self._V.mesh
        if self.placed and any_rank(
            mesh.comm, np.any(self._axes & ~normal_axes(mesh, self.walls | self.openings))
        ):
            raise ValueError(
                "The mesh has moved, and facets of a Slip, Pressure, Inflow or Windkessel are no "
                "longer normal to their axis; make the problem anew."
            )


class Leaks:
    """What Nitsche's method leaves of the flux through each facet of a wall.

    No cell's balance of mass counts it, so the dofs inside the facet can take it away.
    """

    def __init__(self, V: fem.FunctionSpace, walls: np.ndarray):
        self._V, element = V, V.ufl_element().basix_element
        rule, self._weights = flux_rule(V, walls)
        self._dofs = component_dofs(V, rule.cells)
        is_inside = np.zeros((V.mesh.topology.dim + 1, element.dim, 1))
        np.put_along_axis(
            is_inside, np.array(element.entity_dofs[-2], dtype=int)[..., None], 1, axis=1
        )
        inside = self._weights * is_inside[rule.local]
        self._plugs = inside / np.square(inside).sum(axis=(1, 2), keepdims=True)

    def remove(self, values: np.ndarray) -> None:
        """Correct owned and ghost coefficients in place."""
        fluxes = (self._weights * values[self._dofs]).sum(axis=(1, 2), keepdims=True)
        values -= sum_at_dofs(self._V, self._dofs, fluxes * self._plugs)
