"""What the conditions of a velocity mean for an incompressible flow, known without a probe."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_cr.common.curvature import needs_projection
from dolfinx_cr.common.geometry import cell_facet_pairs, count_facets, facet_mask
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import apply, submatrix
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.common.subspace import EnrichedLagrange
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.conditions.anchors import require_anchors
from dolfinx_cr.conditions.boundary_values import DirichletFacets, set_values
from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.conditions.constant import ROUNDING, Constant
from dolfinx_cr.conditions.facet_condition import LumpedCondition
from dolfinx_cr.conditions.flow_boundary import FlowBoundary, Leaks
from dolfinx_cr.conditions.free_constants import FreeConstants
from dolfinx_cr.conditions.net_flux import NetFlux, sealed_rows
from dolfinx_cr.conditions.openings import LumpedOpenings
from dolfinx_cr.operators.lumped import LumpedTerm
from dolfinx_cr.operators.operator import basis_integrals
from dolfinx_cr.operators.stokes.material import Material

#: The fields of the flow problems.
NAMES = ["the velocity", "the pressure"]


class FlowConditions(Conditions):
    """The conditions on the velocity of a velocity and a pressure, for the mesh as it is now.

    Attributes:
        walls: The facets that the Dirichlet conditions cover.
        sealed: Marks the facets that no fluid passes but as these conditions say.
        pieces: The parts of the mesh between which no fluid can pass.
        enclosed: Marks those whose pressure is fixed only up to a constant.
        boundless: Marks those without any boundary, as on a periodic mesh.
        flux: The net flux out of the enclosed ones.
        openings: Those with a lumped condition, if any.
    """

    openings: LumpedOpenings | None = None
    _leaks: Leaks | None = None

    def __init__(self, unknowns: Unknowns, boundary: FlowBoundary):
        V, mesh = unknowns.spaces[0], unknowns.mesh
        is_projected = needs_projection(V)
        boundary.require_unturned()
        super().__init__(unknowns, boundary.dirichlet, is_projected=is_projected)
        self.boundary = boundary
        self.walls = self.facets.get(unknowns.fields[0]) or DirichletFacets(V, [], is_projected)
        self.sealed = facet_mask(mesh, self.walls.facets[sealed_rows(self.walls)]) | boundary.walls
        self.pieces = pieces = connected_pieces(mesh, mesh.topology.dim - 1, self.sealed)
        outer = facet_mask(mesh, None)
        self.enclosed = ~pieces.containing(cell_facet_pairs(mesh, outer & ~self.sealed)[0])
        self.boundless = self.enclosed & ~pieces.containing(self.walls.cells)
        if self.boundless.any():
            self.boundless &= ~pieces.containing(cell_facet_pairs(mesh, outer)[0])
        self.flux = NetFlux(self.walls, pieces, self.enclosed)
        if lumped := [own for own in boundary.placed if isinstance(own.condition, LumpedCondition)]:
            free, leaking = ~self.fixed[: unknowns.num_owned], outer & ~self.sealed
            self.openings = LumpedOpenings(unknowns, lumped, free, self.walls, pieces, leaking)
        if boundary.weak is not None and count_facets(mesh, boundary.weak.walls):
            self._leaks = Leaks(V, boundary.weak.walls)

    @property
    def lumped_term(self) -> LumpedTerm | None:
        """That of the ``openings``."""
        return self.openings.term if self.openings else None

    def seal(self, velocity: np.ndarray) -> None:
        """Take the last flux through the walls out of owned and ghost coefficients, in place."""
        if self._leaks is not None:
            self._leaks.remove(velocity)

    def require_anchors(self, material: Material) -> None:
        """Refuse conditions that leave a steady flow open; without a boundary, its mean is zero."""
        inert = ~self.pieces.containing(material.reactive_cells) & ~self.boundless
        require_anchors(self.walls, self.boundary, self.pieces, inert, material.symmetric)

    def require_no_net_force(self, material: Material, load: np.ndarray, tolerance: float) -> None:
        """Refuse the owned entries of a load that would speed a boundless piece up for ever."""
        if not self.boundless.any():
            return
        drifting = self.boundless & ~self.pieces.containing(material.reactive_cells)
        whole, constants = np.pad(load, (0, self._unknowns.num_owned - len(load))), self.drifts()
        net = np.linalg.norm([constant.sums(whole) for constant in constants], axis=0)
        gross = sum(constant.plain_sums(np.abs(whole)) for constant in constants)
        if np.any(bad := drifting & (net > max(tolerance, ROUNDING) * gross)):
            raise ValueError(
                f"The force has the integral {net[np.argmax(bad)]:.6g} on a periodic domain "
                "without walls, so there is no steady flow. Take its mean away, or add a wall. If "
                "this is the error of quadrature, raise its degree or flux_tolerance."
            )

    def drifts(self) -> list[Constant]:
        """The constant of each component of the velocity."""
        unknowns, velocity = self._unknowns, self._unknowns.fields[0]
        axes = range(unknowns.mesh.topology.dim)
        return [Constant(unknowns, velocity, axis, self.pieces, self.given) for axis in axes]

    def _data(self) -> np.ndarray:
        return set_values(self.walls.V, self.walls.bcs)[self.walls.fixed]

    def _read(self) -> list[np.ndarray]:
        values = super()._read()
        self._last_data = values[0][self.walls.fixed]
        return values

    def have_changed(self) -> bool:
        """Whether the data differ from those of the last call of ``values``."""
        return any_rank(self._unknowns.comm, np.any(self._data() != self._last_data))


class SubspaceConditions(FlowConditions):
    """They hold on the subspace's Lagrange functions, and fix no dof of the ambient space."""

    def __init__(self, unknowns: Unknowns, boundary: FlowBoundary, subspace: EnrichedLagrange):
        super().__init__(Unknowns([subspace.lagrange, unknowns.spaces[1]], NAMES), boundary)
        self.boundless[:] = False
        self._ambient = unknowns
        self._embedding = subspace.embedding()
        self.basis = submatrix(self._embedding, None, subspace.free_coordinates(self.walls.fixed))
        self.given = self.fixed = np.zeros(unknowns.num_local, dtype=bool)

    def _keeps_means(self, field: Unknown) -> bool:
        return True

    def join(self, values: list[np.ndarray]) -> np.ndarray:
        own, x = self._unknowns.owned[0], np.zeros(self._ambient.num_owned)
        coordinates = np.zeros(self._embedding.getLocalSize()[1])
        coordinates[own] = values[0][own]
        x[self._ambient.owned[0]] = apply(self._embedding, coordinates)
        return x


class FlowConstants(FreeConstants):
    """The pressure's on the enclosed pieces, and a steady velocity's on the boundless ones."""

    _conditions: FlowConditions
    has_sources = False

    def _each_candidate(self) -> Iterator[Constant]:
        unknowns, conditions = self._unknowns, self._conditions
        if conditions.enclosed.any():
            constant = Constant(
                unknowns, unknowns.fields[1], 0, conditions.pieces, conditions.given
            )
            constant.unseen = constant.untested = conditions.enclosed
            yield constant
        if conditions.boundless.any():
            yield from conditions.drifts()

    def find(self, constraints: list[Unknown], is_symmetric: bool) -> None:
        self._constraints, conditions = constraints, self._conditions
        for constant in self._candidates[1:]:
            resisting = conditions.pieces.containing(self._operator.reactive_cells())
            constant.unseen = constant.untested = conditions.boundless & ~resisting
        self.found = [constant for constant in self._candidates if constant.unseen.any()]

    @cached_property
    def _integrals(self) -> np.ndarray:
        integrals = self._operator.integrals()
        if self._conditions.boundless.any():
            integrals += basis_integrals(self._unknowns, self._unknowns.fields[0])
        return integrals

    def hide_from_operator(self, x: np.ndarray) -> np.ndarray:
        """Convection sees the velocity's mean."""
        # At even degree a constant is not zero at the gauge.
        return self._conditions.gauged(self.shift_to_zero_mean(x)) if len(self.found) > 1 else x

    def remove_net_flux(
        self, values: list[np.ndarray], load: np.ndarray, tolerance: float
    ) -> float:
        return self._conditions.flux.remove(values[0], tolerance)
