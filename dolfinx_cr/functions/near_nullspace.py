"""The functions of low energy that algebraic multigrid must be told about."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs, num_owned_dofs
from dolfinx_cr.common.geometry import bounding_box, diameter, physical_points
from dolfinx_cr.common.parallel import global_sum, lasting_comm
from dolfinx_cr.common.petsc import free_dropped_objects
from dolfinx_cr.conditions.gauge import redundant_direction
from dolfinx_cr.elements.family import element_info


def _modes(V: fem.FunctionSpace) -> list[np.ndarray]:
    """Coefficients on each cell, indexed (cell, node, component) or broadcast to that."""
    element, mesh = V.ufl_element(), V.mesh
    interpolate, unit = element.basix_element.interpolation_matrix, np.eye(element.block_size)
    modes = [np.outer(interpolate.sum(axis=1), direction) for direction in unit]
    if (info := element_info(V)) and info.is_redundant:
        modes += [np.outer(redundant_direction(element), direction) for direction in unit]
    if tuple(V.value_shape) == (mesh.geometry.dim,):
        x = physical_points(mesh, slice(None), element.basix_element.points)
        x = interpolate @ ((x - np.mean(bounding_box(mesh), axis=0)) / diameter(mesh))
        modes += [
            x[..., a, None] * unit[b] - x[..., b, None] * unit[a]
            for a, b in zip(*np.triu_indices(len(unit), 1), strict=True)
        ]
    return modes


def near_nullspace(V: fem.FunctionSpace) -> PETSc.NullSpace:
    """Create the near null space of a Laplace or elasticity matrix, for ``setNearNullSpace``.

    It holds the constants, the rotations of a vector field, and at even degree the coefficients
    of the zero function. Without the last, the iterations of GAMG grow as the mesh is refined.

    Args:
        V: A scalar, vector or tensor space of Crouzeix-Raviart or Lagrange elements.

    Returns:
        Orthonormal vectors of coefficients. The caller owns the object.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a function space, got {type(V).__name__}.")
    element = V.ufl_element()
    if element.is_mixed or len(V.component()):
        raise ValueError(
            "The space is mixed, or part of another; pass the space of one block of the matrix, "
            "such as W.sub(0).collapse()[0]."
        )
    if element.is_quadrature or element.basix_element.value_size > 1:
        raise ValueError("near_nullspace needs Crouzeix-Raviart or Lagrange elements.")
    comm, dofs, modes = lasting_comm(V.mesh.comm), component_dofs(V), _modes(V)
    rows = np.zeros((len(modes), dofs.max(initial=-1) + 1))
    for row, mode in zip(rows, modes, strict=True):
        row[dofs] = mode
    rows = rows[:, : num_owned_dofs(V)]
    for _ in range(2):  # The second pass removes the rounding of the first.
        rows = np.linalg.solve(np.linalg.cholesky(global_sum(comm, rows @ rows.T)), rows)
    free_dropped_objects(comm)
    vectors = []
    for row in rows:
        vectors.append(PETSc.Vec().createMPI((len(row), None), V.dofmap.index_map_bs, comm))
        vectors[-1].array_w[:] = row
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)
