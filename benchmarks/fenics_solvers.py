"""Our solver and stock Taylor-Hood, each from the mesh to the solution."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.flow import exact_solution
from benchmarks.meshes import graded_square
from dolfinx_cr.operators.compiler import kernel_flags

#: Figures of a solve, and a function that computes its H1 error afterwards.
type Outcome = tuple[dict[str, Any], Callable[[], float]]

REYNOLDS = 100
MUMPS = {
    "ksp_type": "preonly",
    "pc_factor_mat_solver_type": "mumps",
    "ksp_error_if_not_converged": True,
}
#: The peers' kernels are compiled as ours are.
FAST_KERNELS = {"cffi_extra_compile_args": kernel_flags()}
GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
}


def make_mesh(dim: int, n: int, graded: bool = False) -> mesh.Mesh:
    if graded:
        points, cells = graded_square(n)
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        return mesh.create_mesh(MPI.COMM_WORLD, cells, ufl.Mesh(element), points)
    if dim == 2:
        return mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)


def _fields(domain: mesh.Mesh) -> tuple[Any, Any]:
    velocity, _, force = exact_solution(ufl, ufl.SpatialCoordinate(domain), domain.topology.dim)
    return ufl.as_vector(velocity), ufl.as_vector(force)


def _error(problem: Any, u: fem.Function, degree: int) -> Callable[[], float]:
    """It holds on to the problem, as freeing that is no part of the time."""

    def error(problem: Any = problem) -> float:
        domain = u.function_space.mesh
        form = fem.form(grad(u - _fields(domain)[0]) ** 2 * dx(degree=2 * degree + 4))
        return float(np.sqrt(domain.comm.allreduce(fem.assemble_scalar(form))))

    return error


def crouzeix_raviart(
    dim: int, degree: int, n: int, graded: bool = False, **options: Any
) -> Outcome:
    domain = make_mesh(dim, n, graded)
    V = fem.functionspace(domain, cr.CR(degree, domain, shape=(dim,), variant="stable"))
    problem = cr.StokesProblem(
        V, _fields(domain)[1], **{"quadrature_degree": 2 * degree + 2} | options
    )
    u, _ = problem.solve()
    info = problem.info
    figures = {"unknowns": info.unknowns, "iterations": info.iterations, "method": info.method}
    return figures | {"phases": info.timings}, _error(problem, u, degree)


def _no_slip(V: fem.FunctionSpace) -> fem.DirichletBC:
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(np.zeros(topology.dim), dofs, V)


def _block_forms(V: fem.FunctionSpace, Q: fem.FunctionSpace, degree: int) -> tuple[Any, Any, Any]:
    u, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )
    stiffness, zero = inner(grad(u), grad(v)) * dx, fem.Constant(V.mesh, 0.0)
    a = [[stiffness, -p * div(v) * dx], [-q * div(u) * dx, zero * p * q * dx]]
    load = [inner(_fields(V.mesh)[1], v) * dx(degree=2 * degree + 2), ufl.ZeroBaseForm((q,))]
    return a, load, [[stiffness, None], [None, p * q * dx]]


def _figures(problem: LinearProblem) -> dict[str, Any]:
    return {"unknowns": problem.A.getSize()[0], "iterations": problem.solver.getIterationNumber()}


def monolithic(
    dim: int, degree: int, n: int, pair: str = "taylor-hood", factor: str = "lu"
) -> Outcome:
    """Stock DOLFINx with MUMPS on the saddle-point matrix; one pressure dof is pinned."""
    domain = make_mesh(dim, n)
    V, Q = cr.stokes_pair(domain, pair, degree)
    a, load, _ = _block_forms(V, Q, degree)
    pinned = fem.dirichletbc(0.0, np.arange(domain.comm.rank == 0, dtype=np.int32), Q)
    options = MUMPS | {"pc_type": factor}
    if pair != "taylor-hood":
        # This run is the yardstick for accuracy, so it refines its solution.
        options |= {"mat_mumps_icntl_14": 300, "mat_mumps_icntl_10": -3}
    bc = _no_slip(V) if pair == "taylor-hood" else cr.dirichletbc(V)
    problem = LinearProblem(
        a, load, bcs=[bc, pinned], kind="mpi", petsc_options_prefix="peer_", petsc_options=options
    )
    u, _ = problem.solve()
    return _figures(problem), _error(problem, u, degree)


def taylor_hood_minres(dim: int, degree: int, n: int, tolerance: float) -> Outcome:
    """MINRES, with GAMG for the velocity and ICC on the pressure mass matrix."""
    domain = make_mesh(dim, n)
    V, Q = cr.stokes_pair(domain, "taylor-hood", degree)
    a, load, preconditioner = _block_forms(V, Q, degree)
    a[1][1] = None
    options = {
        "ksp_type": "minres",
        "ksp_rtol": tolerance,
        "ksp_error_if_not_converged": True,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
    }
    problem = LinearProblem(
        a,
        load,
        bcs=[_no_slip(V)],
        P=preconditioner,
        kind="nest",
        petsc_options_prefix="peer_",
        petsc_options=options,
    )
    problem.P_mat.getNestSubMatrix(0, 0).setOption(PETSc.Mat.Option.SPD, True)
    velocity, pressure = problem.solver.getPC().getFieldSplitSubKSP()
    for solver, settings in ((velocity, GAMG), (pressure, {"pc_type": "icc"})):
        database = PETSc.Options(solver.getOptionsPrefix())
        for key, value in (settings | {"ksp_type": "preonly"}).items():
            database[key] = value
        solver.setFromOptions()
    u, _ = problem.solve()
    return _figures(problem), _error(problem, u, degree)


def user_form(
    dim: int, degree: int, n: int, form: str, pair: str = "stable", factor: str | None = None
) -> Outcome:
    """A Stokes or Oseen form on a mixed space: through our class, or DOLFINx's with ``factor``.

    The Oseen form is Newton's linearisation of Navier-Stokes flow at the exact velocity.
    """
    domain = make_mesh(dim, n)
    cell, is_cr = domain.basix_cell(), pair == "stable"
    velocity = (
        cr.CR(degree, domain, variant="stable") if is_cr else basix.ufl.element("P", cell, degree)
    )
    parts = (
        basix.ufl.blocked_element(velocity, (dim,)),
        basix.ufl.element("DG" if is_cr else "P", cell, degree - 1),
    )
    W = fem.functionspace(domain, basix.ufl.mixed_element(list(parts)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact, force = _fields(domain)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    if form == "oseen":
        wind = fem.Function(fem.functionspace(domain, ("P", degree, (dim,))))
        wind.interpolate(fem.Expression(exact, wind.function_space.element.interpolation_points))
        convection = REYNOLDS * inner(grad(u) * wind + grad(wind) * u, v)
        a = (a.integrals()[0].integrand() + convection) * dx(degree=3 * degree - 1)
        force += 2 * REYNOLDS * grad(exact) * exact
    L, bcs = inner(force, v) * dx(degree=2 * degree + 2), [cr.dirichletbc(W.sub(0))]
    if factor is None:
        problem = cr.LinearProblem(a, L, bcs=bcs)
        w, info = problem.solve(), problem.info
        figures = {"unknowns": info.unknowns, "iterations": info.iterations, "phases": info.timings}
        return figures | {"method": f"{info.method}, {info.factorisation}"}, _error(
            problem, w.sub(0), degree
        )
    first_pressure = W.sub(1).dofmap.list[: int(domain.comm.rank == 0), 0].copy()
    bcs.append(fem.dirichletbc(0.0, first_pressure, W.sub(1)))
    options = MUMPS | {"pc_type": factor} | ({"mat_mumps_icntl_14": 200} if is_cr else {})
    stock = LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="peer_", petsc_options=options, jit_options=FAST_KERNELS
    )
    w = stock.solve()
    return _figures(stock), _error(stock, w.sub(0), degree)
