"""Constants that an operator does not see, such as the pressure's in an enclosed flow."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_cr.common.geometry import facet_mask, is_solid
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.conditions.boundary_values import DirichletFacets
from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.conditions.constant import ROUNDING, Constant
from dolfinx_cr.conditions.net_flux import NetFlux, sealed_rows
from dolfinx_cr.operators.operator import Operator


class FreeConstants:
    """Finds the constants in the kernel, balances the data for them, and gives them zero mean.

    Attributes:
        found: Those of the last operator.
        is_curvature_seen: Whether it sees one of them, but only as its cells are curved.
        has_sources: Whether anything but the boundary flux can upset the balance of a constant.
    """

    is_curvature_seen = False
    has_sources = True

    def __init__(self, operator: Operator, conditions: Conditions):
        self._operator = operator
        self._unknowns = operator.unknowns
        self._conditions = conditions
        self._candidates = list(self._each_candidate())
        self._fluxes: dict[tuple[Constant, Unknown, bytes], NetFlux] = {}
        self._known_volumes: dict[Constant, np.ndarray] = {}
        self.found: list[Constant] = []

    def _each_candidate(self) -> Iterator[Constant]:
        for field in filter(lambda field: field.is_nodal, self._unknowns.fields):
            mesh, counts = field.V.mesh, field.V.ufl_element().num_entity_dofs
            linking = [dim for dim in range(mesh.topology.dim) if any(counts[dim])]
            if not is_solid(mesh):
                # Facets may be of two kinds, or join more than two cells.
                pieces = connected_pieces(mesh, 0)
            elif linking:
                pieces = connected_pieces(mesh, linking[0])
            else:
                # A wall inside the mesh parts a discontinuous pressure.
                sealed = [f.facets[sealed_rows(f)] for _, f in self._velocities(field)]
                walls = facet_mask(mesh, np.concatenate([np.zeros(0, np.int32), *sealed]))
                pieces = connected_pieces(mesh, mesh.topology.dim - 1, walls)
            for component in range(field.dofs.shape[2]):
                yield Constant(self._unknowns, field, component, pieces, self._conditions.given)

    def _velocities(self, pressure: Unknown) -> list[tuple[Unknown, DirichletFacets]]:
        """The vector fields with Dirichlet facets that could carry a flux into its pieces."""
        mesh = pressure.V.mesh
        return [
            (field, facets)
            for field, facets in self._conditions.facets.items()
            if field.V.mesh is mesh and tuple(field.V.value_shape) == (mesh.geometry.dim,)
        ]

    def find(self, constraints: list[Unknown], is_symmetric: bool) -> None:
        """Test each candidate on the operator; ``constraints`` are the fields without a block."""
        self.found = []
        self._constraints = constraints
        self.is_curvature_seen = False
        for constant in self._candidates:
            is_constraint = constant.field in constraints
            tried = constant.unpinned
            # A pressure that is pinned at one point still asks for balanced fluxes.
            if is_constraint and not tried.all() and self._velocities(constant.field):
                tried = constant.pins <= 1
            if not tried.any():
                continue
            # Unequal heights keep neighbouring pieces from cancelling each other.
            probe = constant.vector(tried * (1 + np.arange(len(tried)) * np.pi % 1))
            constant.unseen = tried & self._vanishing(constant, probe, tried, transposed=False)
            constant.untested = constant.unseen.copy()
            if constant.unseen.any() and not is_symmetric:
                constant.untested &= self._vanishing(
                    constant, probe, constant.unseen, transposed=True
                )
            if constant.unseen.any() and not is_constraint:
                weak = self._operator.stiffness(constant.field, constant.component, constant.pieces)
                constant.stiffness = weak * constant.untested
                constant.unseen &= constant.untested | (weak == 0)
            if constant.unseen.any():
                self.found.append(constant)

    def _vanishing(
        self, constant: Constant, probe: np.ndarray, wanted: np.ndarray, *, transposed: bool
    ) -> np.ndarray:
        free = ~self._conditions.fixed[: self._unknowns.num_owned]
        image, sizes = self._operator.product(probe, transposed=transposed)
        vanishes = constant.vanishing((image, sizes), free)
        if constant.field not in self._constraints or vanishes[wanted].all():
            return vanishes
        if (straight := self._operator.on_straight_cells(probe, transposed)) is not None:
            if_straight = constant.vanishing((straight, sizes), free)
            self.is_curvature_seen |= bool(np.any(wanted & if_straight & ~vanishes))
            vanishes |= if_straight
        return vanishes

    @cached_property
    def _integrals(self) -> np.ndarray:
        return self._operator.integrals()

    def _volumes(self, constant: Constant) -> np.ndarray:
        if constant not in self._known_volumes:
            self._known_volumes[constant] = constant.sums(self._integrals)
        return self._known_volumes[constant]

    def _chosen(self, constraints_only: bool) -> list[Constant]:
        return [c for c in self.found if c.field in self._constraints or not constraints_only]

    def _shift(self, constant: Constant, x: np.ndarray, pieces: np.ndarray) -> None:
        means = constant.plain_sums(self._integrals * x) / self._volumes(constant)
        constant.add(x, -means * pieces)

    def shift_to_zero_mean(
        self, x: np.ndarray, *, constraints_only: bool = False, with_weak: bool = False
    ) -> np.ndarray:
        """Subtract in place the mean of each free constant, and maybe of each weakly fixed one."""
        for constant in self._chosen(constraints_only):
            self._shift(
                constant, x, constant.unseen & constant.unpinned if with_weak else constant.is_free
            )
        return x

    def shift_steps(self, step: np.ndarray) -> np.ndarray:
        """The same for a correction, where ``spread_imbalance`` has made its equations solvable.

        Elsewhere a correction's constant is what shows that they are not.
        """
        for constant in self.found:
            self._shift(constant, step, constant.untested & constant.unpinned)
        return step

    def hide_from_operator(self, x: np.ndarray) -> np.ndarray:
        """Keep the mean of a constraint's field from an operator that sees it on curved cells."""
        # It can be so large that one pass leaves some of it.
        for _ in range(2 * self.is_curvature_seen):
            self.shift_to_zero_mean(x, constraints_only=True)
        return x

    def spread_imbalance(self, residual: np.ndarray) -> np.ndarray:
        """Take out what the matrix cannot balance, as a uniform source, in place."""
        for constant in self.found:
            source = constant.sums(residual) / self._volumes(constant)
            constant.add(
                residual, -source * (constant.untested & constant.unpinned), self._integrals
            )
        return residual

    def add_weak_constants(self, step: np.ndarray, residual: np.ndarray) -> None:
        """Add, in place, the constants by which weak terms balance the sum of a residual."""
        for constant in self.found:
            if (is_weak := constant.stiffness != 0).any():
                stiffness = np.where(is_weak, constant.stiffness, np.inf)
                constant.add(step, constant.sums(residual) / stiffness)

    def errors_of_weak_constants(self) -> Iterator[tuple[Constant, float]]:
        """For each of them, the share of its stiffness that the form's own rounding adds."""
        for constant in self.found:
            if (is_weak := constant.stiffness != 0).any():
                seen = constant.sums(self._operator.apply_form(constant.vector(1.0 * is_weak)))
                # Both at the present point, as Newton's method may have moved since ``find``.
                own = self._operator.stiffness(constant.field, constant.component, constant.pieces)
                yield (
                    constant,
                    float(np.abs((seen - own)[is_weak] / constant.stiffness[is_weak]).max()),
                )

    def anchors(self, *, with_constraints: bool) -> np.ndarray:
        """One owned dof for each free constant; a diagonal term there makes a matrix regular."""
        marks = np.zeros(self._unknowns.num_local)
        for constant in self.found:
            if with_constraints or constant.field not in self._constraints:
                marks[constant.anchors(constant.unseen & constant.unpinned)] = 1
        return self._unknowns.collect(marks) > 0

    def free_constraints(self) -> Iterator[np.ndarray]:
        """The owned coefficients of each free constant of a constraint."""
        for constant in self._chosen(constraints_only=True):
            for piece in np.flatnonzero(constant.unseen & constant.unpinned):
                yield constant.vector(np.arange(constant.pieces.count) == piece)

    def remove_net_flux(
        self, values: list[np.ndarray], load: np.ndarray, tolerance: float
    ) -> float:
        """Balance the boundary values for each constraint, in place, or refuse them.

        Args:
            values: Those of each space.
            load: The right-hand side.
            tolerance: The share of the flux that is removed even if it is in the data.
        """
        unknowns, removed = self._unknowns, 0.0
        for constant in self._chosen(constraints_only=True):
            for field, facets in self._velocities(constant.field):
                own = values[field.block]
                if not any_rank(unknowns.comm, own[facets.dofs].any()):
                    continue
                key = constant, field, constant.untested.tobytes()
                if key not in self._fluxes:
                    self._fluxes[key] = NetFlux(facets, constant.pieces, constant.untested)
                flux = self._fluxes[key]
                # The constraint is a multiple of the flux, and may have a source.
                probe = [np.zeros_like(array) for array in values]
                probe[field.block] = flux.outflow(own)
                image = self._operator.apply(unknowns.join(probe)[: unknowns.num_owned])
                tested, net = (
                    constant.sums(image),
                    flux.net(probe[field.block]),
                )
                if not tested.any():
                    continue
                wanted = np.divide(net, tested, out=np.zeros(len(net)), where=tested != 0)
                if flux.is_exact:
                    given = unknowns.join(values)[: unknowns.num_owned]
                    wanted = flux.net(own) + wanted * constant.sums(
                        load - self._operator.apply(given)
                    )
                else:
                    wanted *= constant.sums(load)
                removed += flux.remove(own, tolerance, wanted)
        return removed

    def require_balance(
        self,
        residual: np.ndarray,
        sizes: np.ndarray,
        tolerance: float,
        *,
        constraints: bool | None = None,
    ) -> None:
        """Refuse data for which the equations of a free constant contradict each other.

        ``constraints`` limits this to the constants of constraints, or to the others.
        """
        if not self.has_sources:
            return
        for constant in self.found:
            is_constraint = constant.field in self._constraints
            if constraints not in (None, is_constraint):
                continue
            net = constant.sums(residual) * (constant.untested & constant.is_free)
            total = constant.plain_sums(sizes)
            # Free dofs then carry flux too; NetFlux has checked the data themselves.
            is_inexact = any(
                key[0] is constant and not flux.is_exact for key, flux in self._fluxes.items()
            )
            if np.any(bad := np.abs(net) > max(tolerance, ROUNDING) * total) and not is_inexact:
                piece = np.argmax(bad)
                cause = (
                    "the net flux through the boundary differs from the sources inside"
                    if is_constraint
                    else "its sources and boundary fluxes do not cancel"
                )
                raise ValueError(
                    f"The problem has no solution: the form fixes {constant.name} only up to a "
                    f"constant, and {cause}, by {net[piece]:.6g}, or "
                    f"{abs(net[piece]) / total[piece]:.2g} "
                    "of their size. Balance the data, or change a boundary condition. If this is "
                    "the error of quadrature, raise its degree or flux_tolerance."
                )
