"""``adapt``: solve, estimate, mark and refine."""

import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.io import gmsh
from dolfinx.mesh import Mesh

from dolfinx_cr.common.arguments import require_number
from dolfinx_cr.common.geometry import num_owned_cells
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.errors.estimate import (
    ErrorEstimate,
    FlowProblem,
    bound_or_infinity,
    estimate_error,
    require_boundable,
    require_estimable,
)
from dolfinx_cr.errors.marking import can_be_refined, num_cells, refine_where_large
from dolfinx_cr.meshes.mesh_data import MeshData
from dolfinx_cr.meshes.refinement import as_mesh_data

#: From so many unknowns on a rank, a full garbage collection costs little beside the solve.
_LARGE = 1e5
_JUMPS = (
    "Boundary values that jump, as at the corners of a driven lid, make the H1 error infinite; "
    "smooth them."
)


@dataclass(frozen=True)
class Level:
    """One mesh of an adaptive run, with its solved problem.

    Attributes:
        data: The mesh, with its names and tags.
        problem: What ``make_problem`` gave for it.
        u: The velocity.
        p: The pressure.
        estimate: That of the velocity's error.
        unknowns: The coefficients of both.
    """

    data: MeshData
    problem: FlowProblem
    u: fem.Function
    p: fem.Function
    estimate: ErrorEstimate
    unknowns: int


def _checked_size(problem: FlowProblem, data: MeshData, guaranteed: bool) -> int:
    (require_boundable if guaranteed else require_estimable)(problem)
    if problem.V.mesh is not data.mesh:
        raise ValueError(
            "make_problem must build its problem on the mesh of the data that it gets."
        )
    spaces: list[fem.FunctionSpace] = [problem.V, problem.Q]
    return sum(V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in spaces)


def _levels(
    make_problem: Callable[[MeshData], FlowProblem],
    data: MeshData,
    tolerance: float,
    limit: float,
    guaranteed: bool,
) -> Iterator[Level]:
    total, totals = np.inf, list[float]()
    while True:
        problem = make_problem(data)
        if (unknowns := _checked_size(problem, data, guaranteed)) > limit and totals:
            break
        u, p = problem.solve()
        estimate, mesh = (bound_or_infinity if guaranteed else estimate_error)(problem), data.mesh
        cells = estimate.indicators.function_space.dofmap.list[: num_owned_cells(mesh), 0]
        total, errors = estimate.total, estimate.indicators.x.array[cells]
        # Function.interpolate leaves a reference cycle, which would keep a dropped level's mesh.
        gc.collect(2 if unknowns > _LARGE * mesh.comm.size else 1)
        yield Level(data, problem, u, p, estimate, unknowns)
        del problem, u, p, estimate
        if total <= tolerance:
            return
        totals.append(total)
        if unknowns >= limit:
            break
        square = global_sum(mesh.comm, errors @ errors)
        errors *= can_be_refined(mesh)
        if global_sum(mesh.comm, errors @ errors) < square / 2:
            warn(
                f"The refinement ends at an estimate of {total:.2g}, most of it in cells that are "
                f"too small to be refined. {_JUMPS}"
            )
            return
        # A finer mesh has somewhat fewer unknowns per cell.
        finer = refine_where_large(data, errors, 1.05 * limit / unknowns * num_cells(mesh))
        if finer is None:
            break
        data = finer
        del mesh
    if tolerance:
        warn(
            f"The estimate is {total:.2g}, above the tolerance of {tolerance:.2g}, but a "
            "finer mesh "
            f"would pass max_unknowns = {limit:,.0f}. "
            + (
                _JUMPS
                if len(totals) > 4 and total >= 0.8 * totals[-4]
                else "Raise that, or the degree."
            )
        )


def adapt(
    make_problem: Callable[[MeshData], FlowProblem],
    data: gmsh.MeshData | Mesh,
    *,
    tolerance: float | None = None,
    max_unknowns: float = 1e6,
    guaranteed: bool = False,
) -> Iterator[Level]:
    """Solve on ever finer meshes, refined where the error is, and yield a ``Level`` for each.

    It warns if it has to stop before the tolerance is met. It keeps no earlier level.

    Args:
        make_problem: Gives a ``StokesProblem`` or a ``NavierStokesProblem`` for a ``MeshData``.
        data: The first mesh, as for ``refine``.
        tolerance: The estimate at which to stop, in the units of the velocity's H1 seminorm.
        max_unknowns: No mesh beyond the first is solved on with more.
        guaranteed: Use ``error_bound`` in place of ``estimate_error``.
    """
    if not callable(make_problem):
        raise TypeError("make_problem must be a function that makes a problem from a MeshData.")
    goal = 0.0 if tolerance is None else require_number(tolerance, "tolerance", above=0)
    if not (goal and max_unknowns == np.inf):
        max_unknowns = require_number(max_unknowns, "max_unknowns", above=0)
    return _levels(make_problem, as_mesh_data(data), goal, max_unknowns, guaranteed)
