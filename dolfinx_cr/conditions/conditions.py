"""The Dirichlet conditions of a user's problem, with the gauge where it is needed."""

from collections.abc import Sequence

from petsc4py import PETSc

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
from dolfinx_cr.conditions.gauge import gauge_dofs, is_gauge, without_redundancy
from dolfinx_cr.elements.family import element_info


def _has_facet_traces(field: Unknown) -> bool:
    is_continuous = not field.V.ufl_element().discontinuous
    return is_simplicial(field.V.mesh) and field.is_nodal and is_continuous


class Conditions:
    """What the conditions fix. A user's own ``gauge`` is dropped, and made anew where needed.

    Args:
        unknowns: The spaces.
        bcs: The conditions.
        held: Marks further owned dofs whose values the caller sets.
        is_projected: As in ``DirichletFacets``.

    Attributes:
        given: Marks the owned and ghost dofs that the conditions set.
        fixed: Those and the gauge.
        facets: The Dirichlet facets of each field that has conditions and traces.
        basis: If the velocity lies in a subspace, its free functions as columns of coefficients.
    """

    basis: PETSc.Mat | None = None

    def __init__(
        self,
        unknowns: Unknowns,
        bcs: Sequence[fem.DirichletBC],
        held: np.ndarray | None = None,
        *,
        is_projected: bool = False,
    ):
        self._unknowns = unknowns
        self._held = held
        require_conditions(unknowns.spaces, bcs)
        self._bcs = [
            [bc for bc in bcs if constrains(bc, V) and not is_gauge(bc)] for V in unknowns.spaces
        ]
        marks = [
            last_conditions(V, own) >= 0 for V, own in zip(unknowns.spaces, self._bcs, strict=True)
        ]
        self.given = unknowns.join(marks)
        gauge = np.zeros(unknowns.num_local)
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

    def gauged(self, x: np.ndarray) -> np.ndarray:
        """A copy whose coefficients tell the size of its functions, unless some are ``held``."""
        pinned = self.fixed & ~self.given & (self._held is None)
        return without_redundancy(self._unknowns, pinned, x)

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

    def join(self, values: list[np.ndarray]) -> np.ndarray:
        """The owned entries of the function that has these boundary values."""
        return self._unknowns.join(values)[: self._unknowns.num_owned]

    def _keeps_means(self, field: Unknown) -> bool:
        return element_info(field.V) is not None

    def _read(self) -> list[np.ndarray]:
        return [set_values(V, own) for V, own in zip(self._unknowns.spaces, self._bcs, strict=True)]

    def values(self) -> list[np.ndarray]:
        """The present boundary values of each space; CR fields get their facet means."""
        values = self._read()
        for field, facets in self.facets.items():
            if self._keeps_means(field):
                facets.restore_means(values[field.block])
        return values
