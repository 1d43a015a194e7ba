"""Which parts of the velocity the conditions hold on each facet, and at what."""

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.conditions.boundary_values import DirichletFacets, set_values
from dolfinx_cr.conditions.dirichlet import FacetBC
from dolfinx_cr.conditions.net_flux import sealed_rows
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.operators.nitsche import WeakFacets


class Held:
    """Arrays are indexed (owned cell, facet).

    Where Nitsche's terms hold a part of the velocity, the rest counts as held at its present value.

    Args:
        cells: The mesh.
        walls: The Dirichlet facets.
        weak: The facets of those terms, with the present velocity.

    Attributes:
        components: Marks the held ones, along a last axis.
        is_sealed: Marks the facets whose flux they fix.
        is_weak: Those of Nitsche's terms.
    """

    def __init__(
        self,
        cells: StraightCells,
        walls: DirichletFacets,
        weak: tuple[WeakFacets, fem.Function] | None = None,
    ):
        self._cells, self._walls, self._weak = cells, walls, weak
        self._values = set_values(walls.V, walls.bcs)
        self.is_weak = np.zeros(cells.facets.shape, dtype=bool)
        if weak is not None:
            self.is_weak = (weak[0].walls | weak[0].openings)[cells.facets]
        self.components = np.repeat(self.is_weak[..., None], cells.dim, axis=2)
        self.components[walls.cells, walls.local] = walls.held
        self.is_sealed = self.is_weak.copy()
        self.is_sealed[walls.cells, walls.local] = sealed_rows(walls)

    def free_directions(self, rule: FacetRule) -> np.ndarray:
        """The projections onto what no condition holds, indexed (facet, point, axis, axis)."""
        n, unit = rule.unit_normals, np.eye(self._cells.dim)
        across = n[..., None] * n[:, :, None]
        free = 0 * across + unit * ~self.components[rule.cells, rule.local, None, None]
        if self._weak is not None:
            facets, weak = self._cells.facets[rule.cells, rule.local], self._weak[0]
            free[weak.walls[facets]] = (unit - across)[weak.walls[facets]]
            free[weak.openings[facets]] = across[weak.openings[facets]]
        return free

    def at(self, points: np.ndarray) -> tuple[FacetRule, np.ndarray]:
        """The facets with a condition, and the held values at these reference points."""
        rule, values = self._walls.prescribed(self._values, points)
        if self._weak is None:
            return rule, values
        cells, local = np.nonzero(self.is_weak)
        own, u = FacetRule(rule.mesh, cells, local, points), self._weak[1]
        kept = self.free_directions(own) @ _traces(own, u)[..., None]
        cells, local = np.append(rule.cells, own.cells), np.append(rule.local, own.local)
        return FacetRule(rule.mesh, cells, local, points), np.vstack([values, kept[..., 0]])

    def are_constant(self) -> bool:
        """Whether the data of each condition are."""
        return all(
            isinstance(bc, FacetBC) and bc.data.constant is not None for bc in self._walls.bcs
        )

    def missing_fluxes(self, u: fem.Function) -> np.ndarray:
        """Those of the data less those of u, where the data fix them."""
        walls, missing = self._walls, np.zeros(self.is_sealed.shape)
        rule, data = walls.prescribed(self._values)
        gaps = (data - rule.project(_traces(rule, u), walls.degree - 1)) * walls.held[:, None]
        missing[rule.cells, rule.local] = (gaps * rule.normals).sum(axis=(1, 2))
        return missing * self.is_sealed


def _traces(rule: FacetRule, u: fem.Function) -> np.ndarray:
    coefficients = u.x.array[component_dofs(u.function_space, rule.cells)]
    return rule.traces(u.ufl_element().basix_element, coefficients)
