"""The openings of one flow problem whose pressures the solver finds."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from dolfinx_cr.common.dofs import component_dofs, num_owned_dofs, sum_at_dofs
from dolfinx_cr.common.facets import flux_rule
from dolfinx_cr.common.geometry import cell_facet_pairs
from dolfinx_cr.common.parallel import errors_on_all_ranks, global_max, global_sum
from dolfinx_cr.common.pieces import Pieces
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.conditions.boundary_values import DirichletFacets
from dolfinx_cr.conditions.facet_condition import LumpedCondition
from dolfinx_cr.conditions.flow_boundary import Placed
from dolfinx_cr.conditions.net_flux import NetFlux
from dolfinx_cr.operators.lumped import LumpedTerm


class Opening(NamedTuple):
    """The pressure at an inlet or outlet, and its flow.

    Attributes:
        pressure: The mean of the normal stress, negated.
        outflow: The volume per time that leaves the domain; at an inlet it is negative.
    """

    pressure: float
    outflow: float


class LumpedOpenings:
    """Where all ways out of a piece have given flows, the last of them gets the pressure zero.

    Args:
        unknowns: A velocity and a pressure.
        placed: The lumped conditions.
        free: Marks the owned dofs that have an equation.
        walls: The Dirichlet facets.
        pieces: Those between which no fluid passes.
        leaking: Marks the facets that it can pass.

    Attributes:
        term: Their part of the operator.
        levels: Those of the step that is posed.
        stateful: Numbers those that have a state.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        placed: list[Placed],
        free: np.ndarray,
        walls: DirichletFacets,
        pieces: Pieces,
        leaking: np.ndarray,
    ):
        V, mesh = unknowns.spaces[0], unknowns.mesh
        self.placed, self._comm = placed, unknowns.comm
        self.conditions = [p.condition for p in placed if isinstance(p.condition, LumpedCondition)]
        self.stateful = [k for k, own in enumerate(self.conditions) if own.has_state]
        rows, area = [], 0.0
        for own in placed:
            rule, weights = flux_rule(V, own.mask)
            row = sum_at_dofs(V, component_dofs(V, rule.cells), weights)[: num_owned_dofs(V)]
            rows.append(csr_array(np.pad(row, (0, unknowns.num_owned - len(row)))[None]))
            area = max(
                area, global_max(mesh.comm, np.linalg.norm(rule.normals, axis=2).sum(axis=1))
            )
        self._width = area ** (1 / (mesh.topology.dim - 1))
        self._dim = mesh.topology.dim
        self._gives_flow = is_given = np.array([own.gives_flow for own in self.conditions])
        given = np.any(
            [own.mask & flag for own, flag in zip(placed, is_given, strict=True)], axis=0
        )
        is_closed = ~pieces.containing(cell_facet_pairs(mesh, leaking & ~given)[0])
        self._members = is_closed & [
            pieces.containing(cell_facet_pairs(mesh, p.mask)[0]) for p in placed
        ]
        self._walls = NetFlux(walls, pieces, self._members.any(axis=0))
        is_last = np.any(self._members & (self._members[::-1].cumsum(axis=0)[::-1] == 1), axis=1)
        self.term = LumpedTerm(unknowns, csr_array(vstack(rows)), free, is_given & ~is_last)

    def relations(self, t: float, rate: float = 0.0, past: np.ndarray | None = None) -> np.ndarray:
        """The resistances and the levels; ``past`` has an entry for each that has a state."""
        pasts = np.zeros(len(self.conditions))
        pasts[self.stateful] = 0 if past is None else past
        with errors_on_all_ranks(self._comm):
            pairs = [
                own.relation(t, rate, p) for own, p in zip(self.conditions, pasts, strict=True)
            ]
        return np.transpose(pairs)

    def require_balance(self, t: float, values: np.ndarray, tolerance: float) -> None:
        """Refuse given flows that leave the fluid nowhere to go; ``values`` are the velocity's."""
        if not self._members.any():
            return
        flows, through_walls = (
            self.relations(t)[1][:, None] * self._members,
            self._walls.net(values),
        )
        net, gross = (
            flows.sum(axis=0) + through_walls,
            np.abs(flows).sum(axis=0) + np.abs(through_walls),
        )
        if np.any(
            bad := np.abs(net) > (tolerance + 1e-12) * gross + 1e-12 * self._walls.gross(values)
        ):
            piece = np.argmax(bad)
            names = " and ".join(
                p.name for p, own in zip(self.placed, self._members[:, piece], strict=True) if own
            )
            raise ValueError(
                f"With {names}, a net flow of {-net[piece]:.6g} enters a domain that has no "
                "outlet. Give it a Pressure, a Windkessel or a boundary without a condition, or "
                "balance the flows to within flux_tolerance."
            )

    def pose(
        self, t: float, viscosity: float, rate: float = 0.0, past: np.ndarray | None = None
    ) -> None:
        """Make the term that of a step; with no viscosity, only the given flows count."""
        resistances, levels = self.relations(t, rate, past)
        is_known = self.term.is_given | (~self._gives_flow & (viscosity > 0))
        self.term.resistances, self.levels = resistances * is_known, levels * is_known
        self.term.stiffness = (viscosity + rate * self._width**2) * self._width ** (self._dim - 2)
        self._step = t, rate, past

    def states(self, x: np.ndarray) -> np.ndarray:
        """Those at the end of that step."""
        (t, rate, past), flows = self._step, self.term.flows(x)[self.stateful]
        pasts = np.zeros(len(flows)) if past is None else past
        rows = zip(self.stateful, pasts, flows, strict=True)
        return np.array([self.conditions[k].state(t, rate, p, flow) for k, p, flow in rows])

    def resting_states(self, t: float, outflow: float = 0.0) -> np.ndarray:
        """Those of a steady flow."""
        return np.array([self.conditions[k].state(t, 0.0, 0.0, outflow) for k in self.stateful])

    def first_states(self, t: float) -> np.ndarray:
        """Those at the start of a run."""
        with errors_on_all_ranks(self._comm):
            return np.array([self.conditions[k].first_state(t) for k in self.stateful])

    def flow_bounds(self, weights: np.ndarray) -> np.ndarray:
        """For those with a state, the largest flow of a velocity whose weighted norm is one."""
        squares = self.term.loads.power(2)[:, : len(weights)] @ weights**-2.0
        return np.sqrt(global_sum(self._comm, squares))[self.stateful]

    def pressures(self, x: np.ndarray, unbalanced: np.ndarray) -> np.ndarray:
        """Those of a solution, for which the other terms leave this residual."""
        known = self.levels + self.term.resistances * self.term.flows(x)
        return np.where(self.term.is_given, self.term.multipliers(unbalanced), known)
