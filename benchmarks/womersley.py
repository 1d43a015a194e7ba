"""One period of Womersley flow in a pipe with curved cells, by us and by Taylor-Hood in DOLFINx.

The pipe is three diameters long. The Reynolds number is 300, the Womersley number 5, and the flow
rate swings by 70% of its mean. The velocity is given at the inlet, and the outlet has no traction.
"""

import time
from collections import deque
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import (
    Mesh,
    compute_incident_entities,
    exterior_facet_indices,
    locate_entities_boundary,
)
from scipy.special import jv
from ufl import dot, grad, inner

import dolfinx_cr as cr
from benchmarks.cylinder import REORDERING
from benchmarks.fenics_solvers import Outcome
from benchmarks.flow import WARM_UP
from benchmarks.meshes import ringed_pipe
from dolfinx_cr.meshes.partition import ghosted_mesh, straight_domain
from dolfinx_cr.operators.compiler import kernel_flags

RADIUS, LENGTH, NU, ALPHA = 0.5, 3.0, 1 / 300, 5.0
OMEGA = NU * (ALPHA / RADIUS) ** 2
PERIOD = 2 * np.pi / OMEGA
K = 1j**1.5 * ALPHA
AMPLITUDE = 0.7 / (1 - 2 * jv(1, K) / (K * jv(0, K)))


def profiles(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the axial velocity, and the complex amplitude of its oscillation."""
    r = np.hypot(x[0], x[1]) / RADIUS
    return 2 * (1 - r**2), AMPLITUDE * (1 - jv(0, K * r) / jv(0, K))


def speed(parts: tuple[np.ndarray, np.ndarray], t: float) -> np.ndarray:
    return parts[0] + (parts[1] * np.exp(1j * OMEGA * t)).real


def velocity(x: np.ndarray, t: float = 0.0) -> np.ndarray:
    return np.array([0 * x[0], 0 * x[0], speed(profiles(x), t)])


def _parts(mesh: Mesh) -> tuple[np.ndarray, ...]:
    """The facets of the inlet, the outlet and the wall."""
    ends = [
        locate_entities_boundary(mesh, 2, lambda x, z=z: np.isclose(x[2], z)) for z in (0, LENGTH)
    ]
    return *ends, np.setdiff1d(exterior_facet_indices(mesh.topology), np.concatenate(ends))


def curved_pipe(n: int) -> Mesh:
    """With n rings of quadratic cells."""
    comm, (points, cells) = MPI.COMM_WORLD, ringed_pipe(n, RADIUS, LENGTH)
    if comm.rank:
        points, cells = points[:0], cells[:0]
    mesh = ghosted_mesh(comm, cells, straight_domain(3), points)
    mesh = fem.interpolate_geometry(mesh, fem.coordinate_element(mesh.topology.cell_type, 2))
    V = fem.functionspace(mesh, ("P", 2))
    on_wall = np.zeros(len(fem.Function(V).x.array), dtype=bool)
    on_wall[fem.locate_dofs_topological(V, 2, _parts(mesh)[2])] = True
    x, nodes = mesh.geometry.x, np.unique(mesh.geometry.dofmaps[0][on_wall[V.dofmap.list]])
    x[nodes, :2] *= RADIUS / np.hypot(x[nodes, :1], x[nodes, 1:2])
    return mesh


def _error(u: Any, mesh: Mesh, t: float) -> float:
    """Relative, in the L2 norm."""
    exact = fem.Function(fem.functionspace(mesh, ("DG", 6, (3,))))
    exact.interpolate(lambda x: velocity(x, t))
    squares = (fem.form(inner(v, v) * ufl.dx(degree=12)) for v in (u - exact, exact))
    error, size = (mesh.comm.allreduce(fem.assemble_scalar(form)) for form in squares)
    return float(np.sqrt(error / size))


def _inflow(mesh: Mesh, clock: fem.Constant) -> Any:
    """Bessel's functions are interpolated, as UFL has none for complex arguments."""
    parts = fem.Function(fem.functionspace(mesh, ("DG", 5, (3,))))
    cells = compute_incident_entities(mesh.topology, _parts(mesh)[0], 2, 3)
    parts.interpolate(
        lambda x: np.array([(own := profiles(x))[0], own[1].real, own[1].imag]), cells
    )
    return parts[0] + parts[1] * ufl.cos(OMEGA * clock) - parts[2] * ufl.sin(OMEGA * clock)


def _run(mesh: Mesh, degree: int, end: float, solver: str, **steps: float) -> tuple[Any, Any]:
    """The problem, and its run."""
    V = fem.functionspace(mesh, cr.CR(degree, mesh, shape=(3,), variant="stable"))
    (inlet, _, wall), clock = _parts(mesh), fem.Constant(mesh, 0.0)
    bcs = [cr.dirichletbc(V, 0, wall), cr.dirichletbc(V, (0, 0, _inflow(mesh, clock)), inlet)]
    # Womersley's flow knows no resistance to backflow.
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=NU, outlets=[], solver=solver)
    return problem, problem.evolve(velocity, end, time=clock, **steps)


def _figures(problem: Any, seconds: float) -> dict[str, Any]:
    info = problem.info
    figures = {
        key: getattr(info, key) for key in ("unknowns", "iterations", "time_steps", "solver")
    }
    return figures | {"seconds": seconds, "phases": info.timings}


def ours(
    _: int, degree: int, n: int, steps: int, tolerance: float, solver: str = "auto"
) -> Outcome:
    """With n rings, and no step longer than a period over ``steps``."""
    mesh, end = curved_pipe(1 if n == WARM_UP else n), PERIOD
    start = time.perf_counter()
    problem, run = _run(mesh, degree, end, solver, tolerance=tolerance, max_step=end / steps)
    ((t, u, _),) = deque(run, maxlen=1)
    return _figures(problem, time.perf_counter() - start), lambda: _error(u, mesh, t)


def some_steps(_: int, degree: int, n: int, count: int) -> Outcome:
    """So many of 200 given steps in a period. The time is that of each after the first."""
    mesh, step = curved_pipe(1 if n == WARM_UP else n), PERIOD / 200
    start = time.perf_counter()
    problem, run = _run(mesh, degree, (1 + count) * step, "iterative", step=step)
    next(run)
    first, middle = problem.info.iterations, time.perf_counter()
    deque(run, maxlen=0)
    figures = _figures(problem, (time.perf_counter() - middle) / count)
    figures |= {"iterations": (figures["iterations"] - first) / count, "start": middle - start}
    return figures, lambda: None


def _krylov(matrix: PETSc.Mat, method: str, preconditioner: str) -> Any:
    """A solver for the change from a guess, which needs few digits."""
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType(method)
    solver.getPC().setType(preconditioner)
    solver.setTolerances(rtol=0.03)
    solver.setErrorIfNotConverged(True)
    x, b = matrix.createVecs()

    def solve(right: np.ndarray, guess: np.ndarray) -> np.ndarray:
        x.array_w[:] = guess
        matrix.mult(x, b)
        b.array_w[:] = right - b.array_r
        solver.solve(b, x)
        return guess + x.array_r

    return solve


def pressure_correction(_: int, degree: int, n: int, steps: int, order: int) -> Outcome:
    """P2-P1 with backward differences and an extrapolated wind. It starts from the exact past.

    The projected velocity is eliminated (Guermond), so that no step solves with the mass matrix.
    """
    mesh, dt = curved_pipe(n), PERIOD / steps
    steps = 2 if n == WARM_UP else steps
    start = time.perf_counter()
    V, Q = (fem.functionspace(mesh, ("P", k)) for k in (2, 1))
    (u, p), (v, q) = (map(kind, (V, Q)) for kind in (ufl.TrialFunction, ufl.TestFunction))
    flags = {"cffi_extra_compile_args": [*kernel_flags(), *REORDERING]}

    def compiled(integrand: Any) -> fem.Form:
        return fem.form(integrand * ufl.dx(degree=4), jit_options=flags)

    def sparse(integrand: Any) -> Any:
        return fem.assemble_matrix(compiled(integrand)).to_scipy().copy()

    inlet, outlet, wall = _parts(mesh)
    inlet, wall = (fem.locate_dofs_topological(V, 2, facets) for facets in (inlet, wall))
    outlet, fixed = fem.locate_dofs_topological(Q, 2, outlet), np.union1d(inlet, wall)
    rate, *past = np.array({2: [3 / 2, 2, -1 / 2], 3: [11 / 6, 3, -3 / 2, 1 / 3]}[order]) / dt
    ahead = {2: [2, -1], 3: [3, -3, 1]}[order]
    mass = sparse(u * v)
    divergence = [sparse(u.dx(i) * q) for i in range(3)]
    gradient = [sparse(p.dx(i) * v) for i in range(3)]
    wind = fem.Function(fem.functionspace(mesh, ("P", 2, (3,))))
    convection = compiled(dot(wind, grad(u)) * v)
    factors = [fem.Constant(mesh, value) for value in (rate, NU)]
    steady = petsc.assemble_matrix(
        compiled(factors[0] * u * v + factors[1] * inner(grad(u), grad(v)))
    )
    steady.assemble()
    matrix = steady.duplicate()
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    laplacian = petsc.assemble_matrix(
        compiled(inner(grad(p), grad(q))), [fem.dirichletbc(0.0, outlet, Q)]
    )
    laplacian.assemble()
    momentum = _krylov(matrix, "bcgs", "ilu")
    poisson = _krylov(laplacian, "cg", "gamg")

    parts = profiles(V.tabulate_dof_coordinates().T)
    states = [np.outer([0, 0, 1], speed(parts, -k * dt)) for k in range(order)]
    at_inlet, distance = (
        (parts[0][inlet], parts[1][inlet]),
        LENGTH - Q.tabulate_dof_coordinates()[:, 2],
    )
    pressure = distance * (8 * NU / RADIUS**2 + (1j * OMEGA * AMPLITUDE).real)
    increments = [0 * pressure] * order
    for step in range(1, steps + 1):
        guess = np.tensordot(ahead, states, 1)
        wind.x.array[:] = guess.T.ravel()
        steady.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        petsc.assemble_matrix(matrix, convection)
        matrix.assemble()
        matrix.zeroRows(fixed.astype(PETSc.IntType))
        predicted = pressure + np.dot(past, increments) / rate
        new = np.tensordot(past, states, 1)
        for i in range(3):
            right = mass @ new[i] - gradient[i] @ predicted
            right[inlet], right[wall] = (i == 2) * speed(at_inlet, step * dt), 0
            guess[i, fixed] = right[fixed]
            new[i] = momentum(right, guess[i])
        right = -rate * sum(divergence[i] @ new[i] for i in range(3))
        right[outlet] = 0
        increment = poisson(right, np.dot(ahead, increments))
        pressure += increment
        states, increments = [new, *states[:-1]], [increment, *increments[:-1]]
    seconds = time.perf_counter() - start
    wind.x.array[:] = states[0].T.ravel()
    figures = {"unknowns": wind.x.array.size + pressure.size, "time_steps": steps}
    return figures | {"seconds": seconds}, lambda: _error(wind, mesh, steps * dt)
