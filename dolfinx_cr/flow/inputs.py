"""The checks that the flow problems share."""

from dolfinx import fem

from dolfinx_cr.common.geometry import facet_mask
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.periodicity import find_periods
from dolfinx_cr.common.petsc import require_real_double
from dolfinx_cr.conditions.flow import FlowConditions
from dolfinx_cr.elements.family import ElementInfo, require_velocity_space
from dolfinx_cr.elements.polynomials import require_integer
from dolfinx_cr.flow.load import Load

UNSTABLE = (
    "The basic Crouzeix-Raviart pair on tetrahedra is not stable in general from degree 2; "
    'create the element with variant="stable".'
)


def require_flow_space(
    V: fem.FunctionSpace, symmetric_gradient: bool, quadrature_degree: int | None
) -> ElementInfo:
    """Describe the velocity space, or refuse it or the settings."""
    element = require_velocity_space(V)
    require_real_double(V.mesh.geometry.x.dtype)
    find_periods(V.mesh)  # Refuses sides that are turned against each other.
    if len(V.component()):
        raise ValueError("The velocity space is part of a mixed space; pass V.collapse()[0].")
    if quadrature_degree is not None:
        require_integer(quadrature_degree, "quadrature degree", 1)
    if symmetric_gradient and element.degree == 1:
        raise ValueError(
            "The symmetric gradient is unstable at degree 1, where Korn's inequality fails; "
            "use degree 2 or more."
        )
    return element


def warn_of_set_up(element: ElementInfo, load: Load, conditions: FlowConditions) -> None:
    """Warn of tractions without effect, and of a pair that may be unstable."""
    held = conditions.walls
    load.warn_of_idle_tractions(facet_mask(held.V.mesh, held.facets[held.held.all(axis=1)]))
    if element.may_be_unstable:
        warn(UNSTABLE)
