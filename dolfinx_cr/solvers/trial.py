"""A trial of the iterative path on an error that is known.

A Krylov method sees only residuals. An error that the preconditioner hardly corrects has almost
none, as the pressure in a pocket of a tight rock or the level of a well-conducting island. The
corrections then look final although it remains. The trial finds how far a residual must fall before
such errors show, and so how accurately each correction has to be solved.
"""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_cr.common.geometry import bounding_box, cell_vertices
from dolfinx_cr.common.parallel import global_max
from dolfinx_cr.common.petsc import ArrayMap, ConvergenceError
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.solvers.preconditioners.block import BlockTriangular
from dolfinx_cr.solvers.system import System

#: What the runs of the trial gain in the residual. No correction can gain more than all of them.
GAINS = (1e-3, 3e-2, 3e-2, 1e-3, 1e-3)
#: What may be left of an error whose parts have about the size one.
LEFT = 0.1


def _known_error(system: System, field: Unknown) -> np.ndarray:
    """It has a level on every region, a shear, noise, and a step where the rows' sizes have one."""
    unknowns, mesh = system.unknowns, system.unknowns.mesh
    low, high = bounding_box(mesh)
    x = (cell_vertices(mesh).mean(axis=1) - low) / (high - low)
    count, dim = field.dofs.shape[2], x.shape[1]
    slopes = np.random.default_rng(0).uniform(-1, 1, (dim, count))
    slopes += 2 * np.roll(np.eye(dim, count), 1, axis=0) * np.where(np.arange(count), -1, 1)
    levels = np.log(unknowns.spread(system.scaling.columns)[field.dofs[:, 0]])
    least, most = -global_max(mesh.comm, -levels, -np.inf), global_max(mesh.comm, levels, -np.inf)
    heights = 2 + (x - 0.5) @ slopes + 2 * (levels - least) / max(most - least, 3)
    ones = field.V.ufl_element().basix_element.interpolation_matrix.sum(axis=1)
    local, counts = np.zeros((2, unknowns.num_local))
    local[field.dofs] = heights[:, None] * ones[:, None]
    counts[field.dofs] = 1
    counts = unknowns.collect(counts)
    noise = np.random.default_rng(mesh.comm.rank).uniform(-1, 1, len(counts)) * (counts > 0)
    return (unknowns.collect(local) / np.maximum(counts, 1) + noise) * system.free


def _size(error: np.ndarray, field: Unknown) -> float:
    """Its largest root mean square on a cell; at even degree, coefficients would overrate it."""
    mesh, shapes = field.V.mesh, field.V.ufl_element().basix_element.coefficient_matrix
    squares = np.square(shapes.T @ error[field.dofs]).sum(axis=1)
    squares = np.nan_to_num(squares, nan=np.inf) * math.factorial(mesh.topology.dim)
    return global_max(mesh.comm, squares) ** 0.5


def _is_velocity_safe(system: System, chosen: BlockTriangular) -> bool:
    """Whether Korn's inequality makes its block like the Laplacian that preconditions it."""
    assert chosen.saddle is not None
    velocity, viscosity = chosen.saddle.velocity.field, chosen.saddle.transport.viscosity
    mesh, walls = velocity.V.mesh, system.conditions.facets.get(velocity)
    pieces = connected_pieces(mesh, mesh.topology.dim - 1)
    contrast = global_max(mesh.comm, viscosity) * global_max(mesh.comm, 1 / viscosity)
    return bool(
        walls is not None
        and pieces.containing(walls.cells[walls.held.all(axis=1)]).all()
        and (walls.degree > 1 or system.operator.is_symmetric)
        and contrast < 1 / LEFT
    )


def needed_reduction(
    system: System, solve: Callable[[np.ndarray, float], np.ndarray], normalised: ArrayMap
) -> float:
    """What each correction must gain in the residual; one if it is nothing special.

    Args:
        system: Its preconditioner is that of the iterative path.
        solve: Gives a correction that shrinks a residual by a factor.
        normalised: Takes a user's null space out of a vector.
    """
    unknowns, chosen, most = system.unknowns, system.preconditioner, 1
    assert isinstance(chosen, BlockTriangular)
    for field in unknowns.fields:
        is_velocity = chosen.saddle and field is chosen.saddle.velocity.field
        if is_velocity and _is_velocity_safe(system, chosen):
            continue
        error = _known_error(system, field)
        for runs in range(len(GAINS) + 1):
            if runs:
                error -= solve(system.multiply(error), GAINS[runs - 1])
            shown = normalised(system.constants.shift_to_zero_mean(error.copy(), with_weak=True))
            if _size(unknowns.spread(shown), field) <= LEFT:
                most = max(most, runs)
                break
        else:
            raise ConvergenceError(
                f"The iteration cannot tell the error of {field.name}: the matrix is singular, or "
                "its coefficients or lengths differ too much for this path."
            )
    return math.prod(GAINS[:most]) if most > 1 else 1.0
