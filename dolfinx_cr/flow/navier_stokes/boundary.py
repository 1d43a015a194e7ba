"""What the convective term needs on the boundary: the values that enter, and the outlets."""

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.geometry import cell_entities, cell_facet_pairs, count_facets, facet_mask
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import gather_arrays, global_sum
from dolfinx_cr.conditions.boundary_values import DirichletFacets
from dolfinx_cr.elements.family import require_velocity_space
from dolfinx_cr.operators.convection import Expr, entering
from dolfinx_cr.operators.facet_projection import exact_degree

#: The share of the entering momentum that is taken away, by the kind of a component.
GIVEN, OUTLET = 1.0, 0.5


def facing_sides(rule: FacetRule) -> np.ndarray:
    """For each facet, the nearest of the directions +x, +y, ..., -x, -y, ... to its normal."""
    normals = rule.normals.sum(axis=1)
    return np.hstack([normals, -normals]).argmax(axis=1)


class Boundary:
    """Sorts the boundary facets by the condition on each component.

    Args:
        dirichlet: The conditions.
        loaded: Marks the facets with a traction.
        outlets: The facets on which free components resist backflow; by default those without a
            traction.

    Attributes:
        outlets: Marks them.
        has_undamped: Whether some facet has a free component that does not resist inflow.
        inflow: On each Dirichlet facet, its data. The trace of a Crouzeix-Raviart function would
            not do, as it depends on dofs that no condition sets.
    """

    def __init__(
        self, dirichlet: DirichletFacets, loaded: np.ndarray, outlets: npt.ArrayLike | None
    ):
        info, self._mesh = require_velocity_space(dirichlet.V), dirichlet.V.mesh
        mesh, boundary = self._mesh, facet_mask(self._mesh, None)
        self.outlets = boundary & ~loaded if outlets is None else facet_mask(mesh, outlets)
        if count_facets(mesh, self.outlets & ~boundary):
            raise ValueError("Some of the outlets are not on the boundary; pass boundary facets.")
        shares = np.repeat(OUTLET * self.outlets[:, None], info.dim, axis=1)
        shares[dirichlet.facets] = np.where(dirichlet.held, GIVEN, shares[dirichlet.facets])
        self._pairs = np.column_stack(cell_facet_pairs(mesh, boundary))
        self._facets = cell_entities(mesh, info.dim - 1)[tuple(self._pairs.T)]
        self._shares, self._is_loaded = shares[self._facets], loaded[self._facets]
        (kinds,) = gather_arrays(mesh.comm, np.unique(self._shares, axis=0))
        self._kinds = np.unique(kinds, axis=0).tolist()
        self.has_undamped = not kinds.all()
        self.inflow = fem.Function(fem.functionspace(mesh, ("DG", info.degree, (info.dim,))))
        element = self.inflow.ufl_element().basix_element
        self._with_facet_nodes = basix.create_element(
            element.family, element.cell_type, element.degree, element.lagrange_variant
        )

    def terms(
        self, flux: Expr, wind: Expr, u: Expr, v: Expr, degree: int, cells: np.ndarray | None = None
    ) -> ufl.Form:
        """The integral of ``flux``, and of the upwind terms.

        With ``cells``, only at those, and without the resistance of outlets, which is a traction.
        """
        chosen = (
            np.ones(len(self._pairs), bool) if cells is None else np.isin(self._pairs[:, 0], cells)
        )
        parts = [
            (number, self._pairs[chosen & (self._shares == kind).all(axis=1)].ravel())
            for number, kind in enumerate(self._kinds)
        ]
        ds, total = ufl.ds(domain=self._mesh, subdomain_data=parts, degree=degree), ufl.Form([])
        for number, kind in enumerate(self._kinds):
            defect = [
                u[axis] - self.inflow[axis] if share == GIVEN else share * (cells is None) * u[axis]
                for axis, share in enumerate(kind)
            ]
            total += (flux + entering(wind, self._mesh) * ufl.inner(ufl.as_vector(defect), v)) * ds(
                number
            )
        return total

    def set_inflow(self, dirichlet: DirichletFacets, values: np.ndarray) -> None:
        """Take the present data of the conditions, whose coefficients are ``values``."""
        rule, data = dirichlet.prescribed(values)
        space = self.inflow.function_space
        nodes, at_nodes = rule.at_nodes(self._with_facet_nodes, data)
        dofs = np.take_along_axis(component_dofs(space, rule.cells), nodes[..., None], axis=1)
        # Where two facets of a cell share a node, the one through which more enters has it.
        order = np.argsort(-(data * rule.normals).sum(axis=(1, 2)))
        self.inflow.x.array[dofs[order]] = at_nodes[order]

    def undamped(self) -> tuple[FacetRule, np.ndarray, np.ndarray]:
        """A rule on the facets with such components, their numbers, and marks for those."""
        rows = ~self._shares.all(axis=1)
        return self._rule(rows), self._facets[rows], self._shares[rows] == 0

    def _rule(self, rows: np.ndarray) -> FacetRule:
        cells, local = self._pairs[rows].T
        return FacetRule(
            self._mesh, cells, local, exact_degree(self._mesh, self._with_facet_nodes.degree)
        )

    def warn_of_inlets(self, u: fem.Function) -> None:
        """Warn if the flow comes in through outlets that face one way, and does not just eddy."""
        V = u.function_space
        rule = self._rule((self._shares == OUTLET).all(axis=1) & ~self._is_loaded)
        values = rule.traces(
            V.ufl_element().basix_element, u.x.array[component_dofs(V, rule.cells)]
        )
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
