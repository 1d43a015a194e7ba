"""What each field of a form is to the iterative path, or why that path cannot serve the form."""

from dataclasses import dataclass

import numpy as np

from dolfinx_cr.common.geometry import bounding_box, is_simplicial, physical_points
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.pieces import connected_pieces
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


def _motions(matrix: Matrix, field: Unknown) -> list[np.ndarray]:
    """The field's constants and rigid rotations, unless its conditions hold them all."""
    unknowns, mesh = matrix.operator.unknowns, field.V.mesh
    if facets := matrix.conditions.facets.get(field):
        pieces = connected_pieces(mesh, mesh.topology.dim - 1)
        if pieces.containing(facets.cells[facets.held.all(axis=1)]).all():
            return []
    element, count = field.V.ufl_element().basix_element, field.dofs.shape[2]
    x = physical_points(mesh, slice(len(field.dofs)), element.points)
    x -= bounding_box(mesh)[0]
    unit = np.eye(count)
    values = [np.broadcast_to(row, (*x.shape[:2], count)) for row in unit]
    if count == mesh.topology.dim:
        pairs = zip(*np.triu_indices(count, 1), strict=True)
        values += [x[..., [a]] * unit[b] - x[..., [b]] * unit[a] for a, b in pairs]
    motions = []
    for value in [np.ones(1), *values]:
        local = np.zeros(unknowns.num_local)
        local[field.dofs] = element.interpolation_matrix @ value if value.ndim > 1 else value
        motions.append(unknowns.collect(local))
    return [motion / np.maximum(motions[0], 1) for motion in motions[1:]]


def _has_unknown_kernel(matrix: Matrix, fields: list[Unknown]) -> bool:
    """Whether a sum of such motions is free, beyond the constants that get zero mean.

    A Krylov method would return one of the solutions without noticing.
    """
    operator, unknowns = matrix.operator, matrix.operator.unknowns
    motions = [motion for field in fields for motion in _motions(matrix, field)]
    if len(motions) < 2:
        return False
    pieces = connected_pieces(unknowns.mesh, unknowns.mesh.topology.dim - 1)
    rows = matrix.scaling.columns * ~matrix.conditions.given[: unknowns.num_owned]
    dofs, images = operator.cells.dofs, []
    for motion in motions:
        image, sizes = (
            unknowns.spread(rows * v)[dofs] for v in operator.product(motion * (rows > 0))
        )
        norms = np.sqrt(pieces.sum(np.square(sizes).sum(axis=1)))
        images.append(image / np.where(norms > 0, norms, 1)[pieces.of_cell, None])
    gram = np.array([[pieces.sum(np.einsum("ki,ki->k", a, b)) for a in images] for b in images])
    values = np.linalg.eigvalsh(gram.transpose(2, 0, 1))
    count = np.sum(values < 1e-20 + 1e-14 * values[:, -1:])
    known = sum((c.unseen & c.unpinned).sum() for c in matrix.constants.found if c.field in fields)
    return bool(count > known)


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
    if _has_unknown_kernel(matrix, others):
        raise UnservedError("the form leaves a rigid rotation or a sum of constants free")
    return Roles(flow, [field for field in others if flow is None or field is not flow[0]])
