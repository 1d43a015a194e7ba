"""What enters through an ``Inflow`` or a ``Windkessel``: the momentum of the developed flow.

With a pressure alone, inertia would choose the profile, and the least slant could feed a jet.
"""

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.conditions.flow import FlowConditions
from dolfinx_cr.flow.navier_stokes.developed import DevelopedFlow
from dolfinx_cr.flow.navier_stokes.sections import Sections
from dolfinx_cr.flow.viscosity_law import Rheology
from dolfinx_cr.operators.navier_stokes.kernel import State
from dolfinx_cr.operators.term import Term


class _FollowingProfile(Term):
    """The Jacobian's part from the profile, which follows the flow rate."""

    is_local = False

    def __init__(self, flows: "FlowRates", pulls: np.ndarray):
        self._flows, self._pulls = flows, pulls
        self._dofs, self._pieces = flows.dofs, flows.pieces

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        assert not transposed
        image = self._pulls * self._flows(x)[self._pieces, None, None]
        np.add.at(y, self._dofs, image)
        if sizes is not None:
            np.add.at(sizes, self._dofs, np.abs(image))


class FlowRates:
    """Those through the pieces of some facets, for owned and ghost entries."""

    def __init__(self, unknowns: Unknowns, sections: Sections):
        V, rule = unknowns.spaces[0], sections.rule
        element, self._comm, self._count = V.ufl_element(), unknowns.comm, sections.num_pieces
        self.dofs = unknowns.places[0][component_dofs(V, rule.cells)]
        self.pieces = sections.pieces[sections.nodes[sections.own, 0]]
        self._weights = rule.flux_weights(element.basix_element, element.embedded_subdegree - 1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        own = (self._weights * x[self.dofs]).sum(axis=(1, 2))
        return global_sum(self._comm, np.bincount(self.pieces, own, self._count).astype(float))


class Entering:
    """Vectors hold owned and ghost entries. Collective, but for ``term``.

    Args:
        unknowns: A velocity and a pressure.
        conditions: Those of the flow.
        masks: Those of the openings.
        rows: Marks their facets among the kernel's boundary facets.
        degree: That of its rule.

    Attributes:
        size: The number of nodes of the profiles.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        conditions: FlowConditions,
        masks: list[np.ndarray],
        rows: np.ndarray,
        degree: int,
    ):
        V, walls, weak = unknowns.spaces[0], conditions.walls, conditions.boundary.weak
        W = fem.functionspace(V.mesh, ("Lagrange", V.ufl_element().embedded_subdegree))
        self._element, self._rows = V.ufl_element().basix_element, rows
        self._lagrange, self._comm = W.ufl_element().basix_element, unknowns.comm
        self._sections = own = Sections(W, masks, degree)
        self.flows, self.size = FlowRates(unknowns, own), own.count

        numbers = own.numbers_on(walls.rule(0))
        places, self._normals = own.places_of(numbers.ravel())
        places, held = places.tocoo(), walls.held.repeat(numbers.shape[1], axis=0)
        # A wall gives the speed where its held components make up most of the normal.
        places.data *= (self._normals[places.row] ** 2 * held[places.col]).sum(axis=1) > 0.5
        counts = global_sum(self._comm, places.sum(axis=1))
        self._from_walls = places.multiply(1 / np.maximum(counts, 1)[:, None]).tocsr()
        factors = np.zeros(len(masks[0])) if weak is None else weak.friction
        friction, lengths = own.rim_weights(factors), own.sums(own.rim_weights(1.0 * (factors > 0)))
        inverse_lengths = own.sums(friction) / np.where(lengths > 0, lengths, 1)
        self.flow = DevelopedFlow(own, counts > 0, friction, inverse_lengths)

    def follow_walls(self, rule: FacetRule, data: np.ndarray) -> None:
        """Take the Dirichlet data at the points of a rule on their facets."""
        values = rule.at_nodes(self._lagrange, data)[1].reshape(-1, data.shape[2])
        self.flow.walls = global_sum(
            self._comm, (self._from_walls @ values * self._normals).sum(axis=1)
        )

    def follow_viscosity(self, viscosity: Field, rheology: Rheology | None) -> None:
        """Take its present values, or those of a law."""
        own = self._sections
        if rheology is None:
            field = Field(viscosity.mesh, viscosity.value, (), viscosity.name)
            self.flow.viscosity = own.of_all_ranks(own.rule.evaluate(field))
        else:
            self.flow.viscosity = rheology.tabulated(own.rule.cells, own.of_all_ranks)

    def _normal_speeds(self, x: np.ndarray) -> np.ndarray:
        rule = self._sections.rule
        return (rule.traces(self._element, x[self.flows.dofs]) * rule.unit_normals).sum(axis=2)

    def first_profiles(self, x: np.ndarray) -> np.ndarray:
        """Those nearest to a velocity."""
        return self.flow.nearest(self._sections.of_all_ranks(self._normal_speeds(x)), self.flows(x))

    def profiles(self, x: np.ndarray) -> np.ndarray:
        """Those at the end of the step that is posed, for the flow rates of a velocity."""
        return self.flow.solve(self.flows(x))

    def inflow(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The kernel's ``inflow``, with those profiles on the openings."""
        own, whole = self._sections, others.copy()
        speeds = own.values(self.profiles(x))[own.own, :, None]
        whole[self._rows, :, : speeds.shape[1]] = (speeds * own.rule.unit_normals).swapaxes(1, 2)
        return whole

    def term(self, state: State) -> Term:
        """That for the last profiles."""
        own, entering = self._sections, np.maximum(-self._normal_speeds(state.wind), 0)
        pulls = -state.inertia * entering * own.values(self.flow.response)[own.own]
        return _FollowingProfile(
            self.flows, own.rule.moments(self._element, pulls[..., None] * own.rule.normals)
        )
