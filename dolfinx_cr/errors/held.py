"""Which parts of the velocity the conditions hold on each facet, and at what."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.parallel import global_max
from dolfinx_cr.conditions.boundary_values import DirichletFacets, set_values
from dolfinx_cr.conditions.dirichlet import FacetBC
from dolfinx_cr.conditions.net_flux import sealed_rows
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.operators.nitsche import WeakFacets

FACET = {2: basix.CellType.interval, 3: basix.CellType.triangle}
#: By dimension, the intervals along a facet's edge between the points that check the data.
SAMPLES = {2: 256, 3: 16}
#: A component of a unit normal below this is zero.
ROUNDING = 1e-12


class Held:
    """Arrays are indexed (owned cell, facet).

    The field s can keep only whole components. So at a slanted wall with slip it keeps the present
    tangential velocity too, and at an opening that sets the flow rate it keeps the present profile.

    Args:
        cells: The mesh.
        walls: The Dirichlet facets.
        weak: The facets of Nitsche's terms.
        u: The present velocity, if there are such facets or the following.
        lumped: Marks the mesh's facets whose flow rate enters a condition.

    Attributes:
        components: Marks the held ones, along a last axis.
        kept: Those that s keeps.
        is_sealed: Marks the facets whose flux they fix.
        is_weak: Those of Nitsche's terms.
    """

    def __init__(
        self,
        cells: StraightCells,
        walls: DirichletFacets,
        weak: WeakFacets | None = None,
        u: fem.Function | None = None,
        lumped: np.ndarray | None = None,
    ):
        self._cells, self._walls, self._weak, self._u = cells, walls, weak, u
        self._values = set_values(walls.V, walls.bcs)
        none = np.zeros(cells.facets.shape, dtype=bool)
        slips = none if weak is None else weak.walls[cells.facets]
        self.is_weak = none if weak is None else slips | weak.openings[cells.facets]
        self.components = np.repeat(self.is_weak[..., None], cells.dim, axis=2)
        self.components[walls.cells, walls.local] = walls.held
        has_rate = none if lumped is None else lumped[cells.facets]
        is_across = np.abs(cells.normals) > ROUNDING * cells.areas[..., None]
        self.kept = slips[..., None] & is_across
        self.kept[walls.cells, walls.local] = walls.held
        self.kept[has_rate] = True
        self._is_present = slips | has_rate
        self.is_sealed = none.copy()
        self.is_sealed[walls.cells, walls.local] = sealed_rows(walls)
        self.is_sealed |= self._is_present

    def free_directions(self, rule: FacetRule) -> np.ndarray:
        """The projections onto what no condition holds, indexed (facet, point, axis, axis)."""
        n, unit = rule.unit_normals, np.eye(self._cells.dim)
        across = n[..., None] * n[:, :, None]
        free = 0 * across + unit * ~self.components[rule.cells, rule.local, None, None]
        if self._weak is not None:
            facets, weak = self._cells.facets[rule.cells, rule.local], self._weak
            free[weak.walls[facets]] = (unit - across)[weak.walls[facets]]
            free[weak.openings[facets]] = across[weak.openings[facets]]
        return free

    def at(self, points: np.ndarray) -> tuple[FacetRule, np.ndarray]:
        """The facets with a condition, and the held values at these reference points."""
        rule, values = self._walls.prescribed(self._values, points)
        if self._u is None:
            return rule, values
        cells, local = np.nonzero(self._is_present)
        own = FacetRule(rule.mesh, cells, local, points)
        kept = self.free_directions(own) @ own.traces_of(self._u)[..., None]
        kept *= self.kept[cells, local, None, :, None]
        cells, local = np.append(rule.cells, own.cells), np.append(rule.local, own.local)
        return FacetRule(rule.mesh, cells, local, points), np.vstack([values, kept[..., 0]])

    def are_constant(self) -> bool:
        """Whether the data of each condition are."""
        return all(
            isinstance(bc, FacetBC) and bc.data.constant is not None for bc in self._walls.bcs
        )

    def misses(self, degree: int) -> tuple[np.ndarray, float]:
        """By how much polynomials of that degree miss the data at many points, and the data's size.

        The first is the largest gap on each facet.
        """
        dim, gaps = self._cells.dim, np.zeros(self.is_sealed.shape)
        facet, variant = FACET[dim], basix.LagrangeVariant.gll_warped
        element = basix.create_element(basix.ElementFamily.P, facet, degree, variant)
        points = basix.create_lattice(facet, SAMPLES[dim], basix.LatticeType.equispaced, False)
        rule, nodal = self._walls.prescribed(self._values, element.points)
        data = self._walls.prescribed(self._values, np.asarray(points))[1]
        fitted = element.tabulate(0, points)[0, ..., 0] @ nodal
        gaps[rule.cells, rule.local] = np.abs(data - fitted).max(axis=(1, 2))
        comm = self._cells.mesh.comm
        return gaps, max(global_max(comm, np.abs(own)) for own in (data, nodal))

    def missing_fluxes(self, u: fem.Function) -> np.ndarray:
        """Those of the data less those of u, where the data fix them."""
        walls, missing = self._walls, np.zeros(self.is_sealed.shape)
        rule, data = walls.prescribed(self._values)
        gaps = (data - rule.project(rule.traces_of(u), walls.degree - 1)) * walls.held[:, None]
        missing[rule.cells, rule.local] = (gaps * rule.normals).sum(axis=(1, 2))
        return missing * self.is_sealed
