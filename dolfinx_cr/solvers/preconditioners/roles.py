"""What each field of a form is to the iterative path, or why that path cannot serve the form."""

from dataclasses import dataclass

import numpy as np

from dolfinx_cr.common.geometry import is_simplicial
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.operators.coefficients import divergence_factors
from dolfinx_cr.operators.stokes.term import StokesTerm
from dolfinx_cr.solvers.preconditioners.interface import Matrix


class UnservedError(ValueError):
    """The iterative path cannot serve a form."""


@dataclass(frozen=True)
class Roles:
    """The velocity and the pressure, if there are such, and the fields that diffuse."""

    flow: tuple[Unknown, Unknown] | None
    others: list[Unknown]


def _is_velocity_of(matrix: Matrix, field: Unknown, pressure: Unknown) -> bool:
    unknowns = matrix.operator.unknowns
    if field.dofs.shape[2] != unknowns.mesh.topology.dim or pressure.dofs.shape[2] != 1:
        return False
    return all(
        any_rank(unknowns.comm, np.any(factors >= 0))
        != any_rank(unknowns.comm, np.any(factors <= 0))
        for factors in divergence_factors(matrix.operator.cells, field, pressure)
    )


def _flow(matrix: Matrix, pressure: Unknown, others: list[Unknown]) -> tuple[Unknown, Unknown]:
    # Other couplings, such as buoyancy, may look like a divergence in some cells.
    found = [field for field in others if _is_velocity_of(matrix, field, pressure)]
    if len(found) != 1:
        raise UnservedError(
            f"{pressure.name} is discontinuous or has no term of its own, but is not the pressure "
            "of one velocity on the whole mesh"
        )
    info = element_info(found[0].V)
    if info is None or pressure.V.ufl_element().embedded_superdegree >= info.degree:
        raise UnservedError("it needs a CR velocity, and a pressure of lower degree")
    if info.may_be_unstable:
        raise UnservedError('the pair may have spurious modes; use variant="stable"')
    return found[0], pressure


def find_roles(matrix: Matrix) -> Roles:
    """Raises ``UnservedError`` for a form that has no such structure."""
    operator, fields = matrix.operator, matrix.operator.unknowns.fields
    if operator.reason:
        raise UnservedError(operator.reason)
    if isinstance(operator.leading, StokesTerm):
        return Roles((fields[0], fields[1]), [])
    if not is_simplicial(operator.unknowns.mesh):
        raise UnservedError("the cells are no triangles or tetrahedra")
    for field in fields:
        if not field.is_nodal:
            raise UnservedError(f"{field.name} is no CR or Lagrange field")
    pressures = [f for f in fields if f in matrix.scaling.constraints or f.is_discontinuous]
    others = [field for field in fields if field not in pressures]
    if len(pressures) > 1:
        names = " and ".join(field.name for field in pressures)
        raise UnservedError(f"{names} are all discontinuous or without a term of their own")
    flow = _flow(matrix, pressures[0], others) if pressures else None
    return Roles(flow, [field for field in others if flow is None or field is not flow[0]])
