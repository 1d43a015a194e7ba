"""The Dirichlet conditions of a user's problem, with the gauge where it is needed."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.geometry import is_simplicial
from dolfinx_cr.common.internals import constrains
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.conditions.boundary_values import (
    DirichletFacets,
    last_conditions,
    require_conditions,
    set_values,
)
from dolfinx_cr.conditions.gauge import gauge_dofs, is_gauge
from dolfinx_cr.elements.family import element_info


def _has_facet_traces(field: Unknown) -> bool:
    is_continuous = not field.V.ufl_element().discontinuous
    return is_simplicial(field.V.mesh) and field.is_nodal and is_continuous


class Conditions:
    """What the conditions fix. A user's own ``gauge`` is dropped, and made anew where needed.

    Args:
        unknowns: The spaces.
        bcs: The conditions.
        is_projected: As in ``DirichletFacets``.
        held: Marks further owned dofs whose values the caller sets.

    Attributes:
        given: Marks the owned and ghost dofs that the conditions set.
        fixed: Those and the gauge.
        facets: The Dirichlet facets of each field that has conditions and traces.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        bcs: Sequence[fem.DirichletBC],
        is_projected: bool,
        held: np.ndarray | None,
    ):
        self._unknowns = unknowns
        require_conditions(unknowns.spaces, bcs)
        self._bcs = [
            [bc for bc in bcs if constrains(bc, V) and not is_gauge(bc)] for V in unknowns.spaces
        ]
        marks = [
            last_conditions(V, own) >= 0 for V, own in zip(unknowns.spaces, self._bcs, strict=True)
        ]
        self.given, gauge = unknowns.join(marks), np.zeros(unknowns.num_local)
        self.facets: dict[Unknown, DirichletFacets] = {}
        for field in unknowns.fields:
            own = [bc for bc in self._bcs[field.block] if constrains(bc, field.V)]
            if own and _has_facet_traces(field):
                self.facets[field] = DirichletFacets(field.V, own, is_projected)
                self._warn_of_points(field)
            gauge[unknowns.places[field.block][gauge_dofs(field.V, marks[field.block])]] = 1
        if held is not None:
            self.given |= unknowns.spread(held) > 0
        self.fixed = self.given | (unknowns.spread(unknowns.collect(gauge)) > 0)

    def _warn_of_points(self, field: Unknown) -> None:
        info, comm = element_info(field.V), self._unknowns.comm
        if not (info and info.is_redundant):
            return
        for given, held in zip(self.given[field.dofs].T, self.facets[field].held.T, strict=True):
            if any_rank(comm, given.any()) and not any_rank(comm, held.any()):
                warn(
                    f"A condition on {field.name} covers no whole facet. At even degree single "
                    "coefficients are not point values, so it does not fix the function there; "
                    "leave it out, and a free constant gets zero mean."
                )

    def values(self) -> list[np.ndarray]:
        """The present boundary values of each space; CR fields get their facet means."""
        values = [
            set_values(V, own) for V, own in zip(self._unknowns.spaces, self._bcs, strict=True)
        ]
        for field, facets in self.facets.items():
            if element_info(field.V):
                facets.restore_means(values[field.block])
        return values
