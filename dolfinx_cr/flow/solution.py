"""What a flow problem remembers of its last solve, for forces and error estimates."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.fields import Snapshot
from dolfinx_cr.conditions.flow import FlowConditions
from dolfinx_cr.flow.load import Load
from dolfinx_cr.operators.stokes.material import Material


@dataclass
class Solution:
    """A velocity and a pressure that the user cannot change, with the problem's data.

    Attributes:
        outlets: With convection, marks the facets that resist backflow.
    """

    u: fem.Function
    p: fem.Function
    material: Material
    load: Load
    conditions: FlowConditions
    outlets: np.ndarray | None = None
    is_steady: bool = True
    snapshot: Snapshot = field(init=False)

    def __post_init__(self) -> None:
        self.snapshot = Snapshot(self.load.force, self.material.viscosity, self.material.reaction)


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
