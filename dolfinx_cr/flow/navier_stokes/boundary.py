"""What the convective term needs on the boundary: the values that enter, and the outlets."""

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.geometry import (
    cell_entities,
    cell_facet_pairs,
    cell_vertices,
    count_facets,
    facet_mask,
)
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import any_rank, global_sum, num_local, sum_over_sharers
from dolfinx_cr.conditions.flow import FlowConditions
from dolfinx_cr.elements.family import require_velocity_space
from dolfinx_cr.operators.facet_projection import exact_degree

#: The share of the entering momentum that is taken away, by the kind of a component.
GIVEN, OUTLET = 1.0, 0.5


def facing_sides(rule: FacetRule) -> np.ndarray:
    """For each facet, the nearest of the directions +x, +y, ..., -x, -y, ... to its normal."""
    normals = rule.normals.sum(axis=1)
    return np.hstack([normals, -normals]).argmax(axis=1)


def opening_layer(V: fem.FunctionSpace, openings: np.ndarray) -> np.ndarray | None:
    """The kernel's ``layer``: the owned cells with a vertex on the marked facets."""
    mesh, dim = V.mesh, V.mesh.topology.dim
    if not count_facets(mesh, openings):
        return None
    rule, vertices = FacetRule(mesh, *cell_facet_pairs(mesh, openings), 2), cell_entities(mesh, 0)
    on_facets = vertices[rule.cells][np.arange(dim + 1) != rule.local[:, None]].reshape(-1, dim)
    index_map, x = mesh.topology.index_map(0), cell_vertices(mesh)
    sums = np.zeros((num_local(index_map), dim))
    np.add.at(sums, on_facets, rule.normals.sum(axis=1, keepdims=True))
    normals = sum_over_sharers(index_map, sums)[vertices[: len(x)]].sum(axis=1)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    heights = np.ptp((x - x[:, :1]) @ normals[..., None], axis=1)
    return np.hstack([normals, heights / V.ufl_element().embedded_subdegree ** 2])


class Boundary:
    """Sorts the boundary facets by the condition on each component.

    Args:
        conditions: Those of the flow.
        loaded: Marks the facets with a traction.
        outlets: The facets on which free components resist backflow; by default those without a
            traction.
        degree: That of the quadrature on facets.

    Attributes:
        outlets: Marks them.
        has_undamped: Whether some facet has a free component that does not resist inflow.
        developed: The marks of each opening through which a developed flow enters.
        is_developed: Marks their facets among the owned boundary facets.
        plain_openings: Marks the facets of the other openings.
        unresisting: Those of them that are no outlets.
        shares: Those of the owned boundary facets, indexed (facet, component).
    """

    def __init__(
        self,
        conditions: FlowConditions,
        loaded: np.ndarray,
        outlets: npt.ArrayLike | None,
        degree: int,
    ):
        dirichlet, own = conditions.walls, conditions.boundary
        info, self._mesh = require_velocity_space(dirichlet.V), dirichlet.V.mesh
        mesh, boundary = self._mesh, facet_mask(self._mesh, None)
        self.outlets = boundary & ~loaded if outlets is None else facet_mask(mesh, outlets)
        if count_facets(mesh, self.outlets & ~boundary):
            raise ValueError("Some of the outlets are not on the boundary; pass boundary facets.")
        damped = self.outlets & own.openings & (outlets is not None)
        self.outlets = (self.outlets | own.walls) & ~own.openings
        shares = np.repeat(OUTLET * self.outlets[:, None], info.dim, axis=1)
        shares[dirichlet.facets] = np.where(dirichlet.held, GIVEN, shares[dirichlet.facets])
        shares[own.openings] = GIVEN
        cells, local = cell_facet_pairs(mesh, boundary)
        self._facets = cell_entities(mesh, info.dim - 1)[cells, local]
        self.shares = shares[self._facets]
        self._is_opening = own.openings[self._facets, None]
        lumped = conditions.openings.placed if conditions.openings else []
        self.developed = [p.mask & ~damped for p in lumped if count_facets(mesh, p.mask & ~damped)]
        self.plain_openings = own.openings & ~np.any([0 * damped, *self.developed], axis=0)
        self.unresisting = self.plain_openings & ~damped
        self.is_developed = (own.openings & ~self.plain_openings)[self._facets]
        self._normal_shares = (OUTLET * damped - GIVEN * self.plain_openings)[self._facets, None]
        self._slips = own.walls[self._facets, None]
        self._has_no_data = (own.walls | own.openings)[self._facets]
        self._is_loaded = loaded[self._facets]
        self.has_undamped = any_rank(mesh.comm, not self.shares.all())
        self._inflow = fem.Function(fem.functionspace(mesh, ("DG", info.degree, (info.dim,))))
        self._points = FacetRule(mesh, cells, local, degree)
        element = self._inflow.ufl_element().basix_element
        self._with_facet_nodes = basix.create_element(
            element.family, element.cell_type, element.degree, element.lagrange_variant
        )

    def kernel_shares(self, *, has_outlets: bool = True) -> np.ndarray:
        """The shares as the kernel takes them; perhaps without what resists backflow."""
        if has_outlets:
            return np.hstack([self.shares, self._normal_shares, self._slips])
        given = GIVEN * (self.shares == GIVEN)
        return np.hstack([given, -GIVEN * self._is_opening, self._slips])

    def inflow(self, rule: FacetRule, data: np.ndarray) -> np.ndarray:
        """The Dirichlet data at the points of a rule, as the kernel takes them.

        The trace of a Crouzeix-Raviart function would not do, as it depends on dofs that no
        condition sets.
        """
        space = self._inflow.function_space
        nodes, at_nodes = rule.at_nodes(self._with_facet_nodes, data)
        dofs = np.take_along_axis(component_dofs(space, rule.cells), nodes[..., None], axis=1)
        # Where two facets of a cell share a node, the one through which more enters has it.
        order = np.argsort(-(data * rule.normals).sum(axis=(1, 2)))
        self._inflow.x.array[dofs[order]] = at_nodes[order]
        coefficients = self._inflow.x.array[component_dofs(space, self._points.cells)]
        coefficients[self._has_no_data] = 0
        return self._points.traces(space.ufl_element().basix_element, coefficients).swapaxes(1, 2)

    def undamped(self) -> tuple[FacetRule, np.ndarray, np.ndarray]:
        """A rule on the facets with such components, their numbers, and marks for those."""
        rows = ~self.shares.all(axis=1)
        return self._rule(rows), self._facets[rows], self.shares[rows] == 0

    def _rule(self, rows: np.ndarray) -> FacetRule:
        cells, local = self._points.cells[rows], self._points.local[rows]
        return FacetRule(
            self._mesh, cells, local, exact_degree(self._mesh, self._with_facet_nodes.degree)
        )

    def warn_of_inlets(self, u: fem.Function) -> None:
        """Warn if the flow comes in through outlets that face one way, and does not just eddy."""
        rule = self._rule((self.shares == OUTLET).all(axis=1) & ~self._is_loaded)
        values = rule.traces_of(u)
        flux, sides = (values * rule.normals).sum(axis=2), facing_sides(rule)
        speed = np.linalg.norm(values, axis=2) * np.linalg.norm(rule.normals, axis=2)
        net, gross = (
            global_sum(self._mesh.comm, np.bincount(sides, part.sum(axis=1), 2 * len(u)))
            for part in (flux, speed)
        )
        if np.any(-net > 0.5 * gross + 1e-6 * gross.sum()):
            warn(
                "Fluid enters through a boundary without a condition. That counts as an outlet, "
                "which resists inflow; for an inlet, give it a traction, even of 0."
            )
