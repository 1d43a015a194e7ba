"""The cost of an error bound, and of a whole adaptive run, beside that of one solve."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem

import dolfinx_cr as cr
from benchmarks.flow import exact_solution

type Result = tuple[dict[str, Any], Callable[[], None]]


def _problem(data: cr.MeshData, degree: int) -> cr.StokesProblem:
    mesh, dim = data.mesh, data.mesh.topology.dim
    V = fem.functionspace(mesh, cr.CR(degree, mesh, shape=(dim,), variant="stable"))
    force = exact_solution(ufl, ufl.SpatialCoordinate(mesh) / 2, dim)[2]
    return cr.StokesProblem(V, force, quadrature_degree=2 * degree + 2)


def _costs(data: cr.MeshData, degree: int) -> dict[str, Any]:
    start, problem = time.perf_counter(), _problem(data, degree)
    problem.solve()
    solved = time.perf_counter()
    cr.error_bound(problem)
    share = (time.perf_counter() - solved) / (solved - start)
    figures = {"seconds": solved - start, "unknowns": problem.info.unknowns, "bound_share": share}
    return figures | {"bound_seconds_each": share * figures["seconds"] / figures["unknowns"]}


def estimate(dim: int, degree: int, n: int) -> Result:
    return _costs(cr.read_mesh(f"{'square' if dim == 2 else 'cube'}:{n}"), degree), lambda: None


def loop(dim: int, degree: int, n: int) -> Result:
    """On the L-shape, up to n unknowns."""
    start, make = time.perf_counter(), partial(_problem, degree=degree)
    for level in cr.adapt(make, cr.read_mesh("lshape:2"), max_unknowns=n):
        data = level.data
    seconds = time.perf_counter() - start
    del level
    last = _costs(data, degree)
    return last | {"seconds": seconds, "loop_share": seconds / last["seconds"]}, lambda: None
