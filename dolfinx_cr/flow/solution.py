"""What a flow problem remembers of its last solve, for forces and error estimates."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import num_owned_dofs
from dolfinx_cr.common.fields import Snapshot
from dolfinx_cr.conditions.facet_condition import FacetCondition
from dolfinx_cr.conditions.flow import FlowConditions
from dolfinx_cr.conditions.flow_boundary import Placed
from dolfinx_cr.conditions.openings import Opening
from dolfinx_cr.flow.forces import boundary_flux
from dolfinx_cr.flow.load import Load
from dolfinx_cr.operators.stokes.material import Material


@dataclass
class Solution:
    """A velocity and a pressure that the user cannot change, with the problem's data.

    Attributes:
        outlets: With convection, marks the facets that resist backflow.
        residual: Gives what all terms but the lumped one leave, if there is such.
    """

    u: fem.Function
    p: fem.Function
    material: Material
    load: Load
    conditions: FlowConditions
    outlets: np.ndarray | None = None
    is_steady: bool = True
    residual: Callable[[np.ndarray], np.ndarray] | None = None
    snapshot: Snapshot = field(init=False)

    def __post_init__(self) -> None:
        self.snapshot = Snapshot(self.load.force, self.material.viscosity, self.material.reaction)

    def lumped_pressures(self) -> list[tuple[Placed, float]]:
        """Those that the solver has found."""
        if (openings := self.conditions.openings) is None or self.residual is None:
            return []
        x = np.concatenate(
            [w.x.array[: num_owned_dofs(w.function_space)] for w in (self.u, self.p)]
        )
        return list(
            zip(openings.placed, openings.pressures(x, self.residual(x)).tolist(), strict=True)
        )

    def opening(self, condition: FacetCondition) -> Opening:
        """The pressure and the flow at one."""
        found = [own for own in self.conditions.boundary.placed if own.condition is condition]
        if not found or condition.is_wall:
            raise ValueError("Pass a Pressure, Inflow or Windkessel from this problem's bcs.")
        pressures = [value for own, value in self.lumped_pressures() if own is found[0]]
        pressure = pressures[0] if pressures else self.load.mean_pressure(found[0].mask)
        return Opening(pressure, boundary_flux(self.u, np.flatnonzero(found[0].mask)))


def current(solution: Solution | None, what: str, *, with_boundary: bool = False) -> Solution:
    """The solution, unless there is none or its data have changed."""
    if solution is None:
        raise RuntimeError("There is no solution yet; call solve() first.")
    if solution.snapshot.is_outdated():
        changed = "The force, a coefficient or the mesh has"
    elif with_boundary and (
        solution.conditions.have_changed() or solution.load.have_tractions_changed()
    ):
        changed = "The boundary data have"
    else:
        return solution
    raise RuntimeError(
        f"{changed} changed since the last solve; ask for {what} before you update the data."
    )
