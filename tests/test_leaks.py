"""Long runs lose neither communicators nor factors, whatever path they take."""

import gc
import weakref
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_cr as cr
from support.flows import LU, velocity_space
from support.forms import mixed_space, stokes_form
from support.leaks import assert_no_leak, resident_megabytes
from support.meshes import WORLD, side, unit_mesh


def swirl(x):
    return np.array([x[1] ** 2, -x[0]])


def failing_solve(comm):
    V = velocity_space(unit_mesh(2, 4, comm), 2)
    with suppress(cr.ConvergenceError):
        cr.StokesProblem(V, swirl, solver="iterative", petsc_options={"ksp_max_it": 2}).solve()
        pytest.fail("The solve was meant to fail.")


def refused_option(name):
    def run(comm):
        with pytest.raises(ValueError, match="too inexact"):
            inf_sup(name, 2, 9, petsc_options={"velocity_pc_type": "jacobi"})(comm)

    return run


def solve_with_forces(comm):
    domain = unit_mesh(2, 4, comm)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    problem = cr.StokesProblem(V, x, bcs=[cr.dirichletbc(V, (x[1], 0))], viscosity=1 + x[0])
    problem.solve()
    problem.boundary_force(side(domain, 0, 0))


def own_form(newton=False, **options):
    def solve(comm):
        W = mixed_space(unit_mesh(2, 3, comm), 2)
        a, L, w = stokes_form(W), ufl.TestFunction(W)[0] * ufl.dx, fem.Function(W)
        arguments = (ufl.action(a, w) - L, w) if newton else (a, L)
        kind = cr.NonlinearProblem if newton else cr.LinearProblem
        kind(*arguments, bcs=[cr.dirichletbc(W.sub(0))], **options).solve()

    return solve


def stokes(dim, n, **options):
    def solve(comm):
        V = velocity_space(unit_mesh(dim, n, comm), 2)
        cr.StokesProblem(V, swirl if dim == 2 else (0, 0, 1), **options).solve()

    return solve


def inf_sup(name, degree, n, **options):
    return lambda comm: cr.inf_sup(*cr.stokes_pair(unit_mesh(2, n, comm), name, degree), **options)


def steps_in_time(comm):
    V = velocity_space(unit_mesh(2, 3, comm), 2)
    list(cr.NavierStokesProblem(V, swirl, solver="iterative").evolve(0, 0.2, step=0.1))


PATHS = {
    "augmented Lagrangian": stokes(2, 4),
    "MUMPS": stokes(2, 4, petsc_options={"velocity_pc_type": "cholesky"}),
    "pressure CG": stokes(3, 4),
    "multigrid": stokes(2, 4, solver="iterative"),
    "multigrid and Darcy": stokes(2, 4, solver="iterative", reaction=10.0),
    "steps with multigrid": steps_in_time,
    "pressure-robust": stokes(2, 4, pressure_robust=True),
    "forces": solve_with_forces,
    "failure": failing_solve,
    "minimal": lambda comm: cr.StokesProblem(
        cr.minimal_space(unit_mesh(2, 3, comm), 3), swirl
    ).solve(),
    "right inverse": lambda comm: cr.divergence_right_inverse(
        velocity_space(unit_mesh(2, 3, comm), 2), lambda x: x[0] - 0.5
    ),
    "own form": own_form(),
    "own form and options": own_form(petsc_options=LU),
    "Newton": own_form(newton=True),
    "Newton and options": own_form(newton=True, petsc_options=LU),
    "project": lambda comm: cr.project(swirl, velocity_space(unit_mesh(2, 3, comm), 2)),
    "near null space": lambda comm: cr.near_nullspace(velocity_space(unit_mesh(2, 3, comm), 2)),
    "inf-sup short cut": inf_sup("basic", 2, 5),
    "inf-sup short cut refused": refused_option("basic"),
    "inf-sup refused": refused_option("taylor-hood"),
    "inf-sup dense": inf_sup("basic", 1, 2),
    "inf-sup stable": inf_sup("taylor-hood", 2, 9, num_modes=2),
    "inf-sup spurious": inf_sup("equal-order", 1, 9, num_modes=2),
    "inf-sup subspace": inf_sup("maximal", 2, 4),
}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.sweep(8)
def test_new_meshes_leave_no_communicator(path):
    assert_no_leak(lambda: PATHS[path](WORLD))


@pytest.mark.ranks3
@pytest.mark.parametrize("path", ["augmented Lagrangian", "multigrid", "inf-sup spurious"])
@pytest.mark.sweep(3)
def test_nor_on_a_communicator_of_the_user(path):
    def run():
        backwards = WORLD.Split(0, -WORLD.rank)
        PATHS[path](backwards)
        backwards.Free()

    assert_no_leak(run)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_changing_viscosity_leaves_no_communicator(solver):
    domain = unit_mesh(2, 4)
    nu = fem.Constant(domain, 1.0)
    problem = cr.StokesProblem(velocity_space(domain, 3), swirl, viscosity=nu, solver=solver)

    def step():
        nu.value += 1
        problem.solve()

    assert_no_leak(step)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_problem_frees_its_mesh_without_the_cycle_collector(solver):
    domain = unit_mesh(2, 3)
    gc.disable()
    try:
        problem = cr.StokesProblem(velocity_space(domain, 2), swirl, solver=solver)
        problem.solve()
        witness = weakref.ref(domain)
        del problem, domain
        assert witness() is None
    finally:
        if MPI.COMM_WORLD.size == 1:
            gc.enable()


@pytest.mark.slow
def test_many_solves_on_new_meshes_run_in_flat_memory():
    """In serial they are more than MPI has communicators."""
    gc.enable()
    used = []
    for count in (500, 2500) if WORLD.size == 1 else (200, 300):
        for _ in range(count):
            stokes(2, 3)(WORLD)
        used.append(resident_megabytes())
    assert used[1] - used[0] < 5
