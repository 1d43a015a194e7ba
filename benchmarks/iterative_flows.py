"""The iterative path on unstructured tetrahedra: swirling flow in a pipe, and the driven cavity."""

import time
from typing import Any

import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.fenics_solvers import Outcome
from benchmarks.flow import WARM_UP
from benchmarks.meshes import unstructured


def _set_up(shape: str, degree: int, n: int) -> tuple[fem.FunctionSpace, list[Any], Any]:
    """The space, its conditions, and the pipe's wind, whose mean speed is one."""
    data = cr.read_mesh(unstructured(shape, n))
    V = fem.functionspace(data.mesh, cr.CR(degree, data.mesh, shape=(3,), variant="stable"))
    x, y, _ = ufl.SpatialCoordinate(data.mesh)
    wind = (1 - 4 * (x**2 + y**2)) * ufl.as_vector([-2 * y, 2 * x, 2])
    value, name = (wind, "inlet") if shape == "pipe" else ((1, 0, 0), "lid")
    bcs = [cr.dirichletbc(V, 0, data.facets("wall")), cr.dirichletbc(V, value, data.facets(name))]
    return V, bcs, wind


def _outcome(problem: Any, start: float) -> Outcome:
    info = problem.info
    figures = {"unknowns": info.unknowns, "iterations": info.iterations, "phases": info.timings}
    figures["trial_iterations"] = info.trial_iterations
    return figures | {"seconds": time.perf_counter() - start}, lambda: info.error


def linear(
    _: int, degree: int, n: int, shape: str, reynolds: float = 0, reaction: float = 0
) -> Outcome:
    """A form to 1e-6: Oseen's in the pipe, and Newton's at the steady flow in the cavity."""
    V, bcs, wind = _set_up(shape, degree, n)
    Q = fem.functionspace(V.mesh, ("DG", degree - 1))
    (u, p), (v, q) = (map(kind, (V, Q)) for kind in (ufl.TrialFunction, ufl.TestFunction))
    reynolds = min(reynolds, 1) if n == WARM_UP else reynolds
    viscosity = fem.Constant(V.mesh, 1 / (reynolds or 1))
    a = (viscosity * inner(grad(u), grad(v)) + reaction * inner(u, v)) * dx
    if reynolds and shape == "pipe":
        a += cr.convection(wind, u, v, degree=2 * degree + 2)
    elif reynolds:
        steady, _ = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=viscosity).solve()
        a += ufl.derivative(cr.convection(steady, steady, v, degree=2 * degree + 2), steady, u)
    start = time.perf_counter()
    blocks = [[a, -p * div(v) * dx], [-q * div(u) * dx, None]]
    problem = cr.LinearProblem(blocks, [None, None], bcs=bcs, solver="iterative", tolerance=1e-6)
    problem.solve()
    return _outcome(problem, start)


def stokes(_: int, degree: int, n: int, shape: str) -> Outcome:
    """The same as the Stokes form, through ``StokesProblem``."""
    V, bcs, _ = _set_up(shape, degree, n)
    start = time.perf_counter()
    problem = cr.StokesProblem(V, 0, bcs=bcs, solver="iterative", tolerance=1e-6)
    problem.solve()
    return _outcome(problem, start)


def cavity(_: int, degree: int, n: int) -> Outcome:
    """The steady flow at Reynolds number 100, from rest and to near rounding."""
    V, bcs, _ = _set_up("cavity", degree, n)
    start, viscosity = time.perf_counter(), 1.0 if n == WARM_UP else 0.01
    viscosity = fem.Constant(V.mesh, viscosity)
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=viscosity, solver="iterative")
    problem.solve()
    return _outcome(problem, start)
