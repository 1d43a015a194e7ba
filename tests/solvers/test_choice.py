"""What ``solver="auto"`` chooses, how it changes paths, and what ``info`` says of a solve."""

import time

import numpy as np
import pytest
import ufl
from ufl import dx

import dolfinx_cr as cr
from dolfinx_cr.common.memory import available_memory
from dolfinx_cr.multifrontal import fronts
from dolfinx_cr.multifrontal.cost import Cost
from dolfinx_cr.solvers import choice
from support.flows import force, norm, polynomial_flow, velocity_space
from support.forms import mixed_space, stokes_form
from support.meshes import WORLD, unit_mesh


@pytest.fixture
def stokes(monkeypatch):
    """Solves for a flow that lies in the space, and returns the figures."""
    monkeypatch.setattr(choice, "SMALL", 0)
    domain = unit_mesh(3, 2)
    W, (u, p) = mixed_space(domain, 2), polynomial_flow(ufl.SpatialCoordinate(domain), 2)
    L, bcs = ufl.inner(force(u, p), ufl.TestFunctions(W)[0]) * dx, [cr.dirichletbc(W.sub(0), u)]

    def solve(times=1, **options):
        problem = cr.LinearProblem(stokes_form(W), L, bcs=bcs, **options)
        for _ in range(times):
            assert norm(domain, problem.solve().sub(0) - u) < 1e-9
        return problem.info

    return solve


def test_little_work_takes_the_direct_path(stokes):
    info = stokes()
    assert (info.solver, info.reason) == ("direct", "") and "times the work" in info.choice


def test_a_factor_that_cannot_fit_is_not_tried(stokes, monkeypatch):
    monkeypatch.setattr(choice, "available_memory", lambda comm: 1e3)
    info = stokes()
    assert (info.solver, info.factorisations) == ("iterative", 0) and "are free" in info.reason
    with pytest.raises(cr.ConvergenceError, match="are free"):
        stokes(petsc_options={"correction_ksp_max_it": 2})


@pytest.mark.ranks3
def test_a_factor_that_runs_out_of_memory_on_one_rank_gives_way(stokes, monkeypatch):
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(fronts, "_room", lambda size: fronts.allocate(2**58, "a test"))
    info = stokes()
    assert info.solver == "iterative" and "no memory" in info.choice
    with pytest.raises(MemoryError, match="no room"):
        stokes(solver="direct")


def test_an_iteration_that_fails_gives_way(stokes, monkeypatch):
    monkeypatch.setattr(choice, "ITERATION_WORK", 1e-3)
    assert stokes().solver == "iterative"
    info = stokes(petsc_options={"correction_ksp_max_it": 5})
    assert info.solver == "direct" and "did not converge with multigrid" in info.choice


def test_many_right_hand_sides_pay_for_a_factor(stokes, monkeypatch):
    monkeypatch.setattr(choice, "SOLVE_WORK", 0)
    ratio = float(stokes().choice.split("about ")[1].split()[0])
    monkeypatch.setattr(choice, "ITERATION_WORK", choice.ITERATION_WORK * ratio / 2)
    assert [stokes(times).solver for times in (1, 4)] == ["iterative", "direct"]


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 4, 24), (3, 2, 6), (3, 3, 7)])
@pytest.mark.sweep(3)
def test_the_estimate_is_near_the_factor_that_is_made(dim, degree, n):

    V = velocity_space(unit_mesh(dim, n), degree)
    problem = cr.StokesProblem(V, (1,) * dim, reaction=1.0, solver="direct")
    problem.solve()
    made = problem._system.preconditioner._solver.fronts
    dofs = np.array([counts[0] for counts in V.ufl_element().num_entity_dofs])
    operations, entries = Cost(V.mesh).of(dofs, True)
    assert 0.4 < operations / made.operations < 2.5 and 0.6 < entries / made.entries < 1.6


def test_ranks_on_one_machine_share_its_memory():
    with open("/proc/meminfo") as table:
        total = 1024 * int(table.readline().split()[1])
    assert 1e7 < available_memory(WORLD) <= total / WORLD.size


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", [cr.StokesProblem, cr.NavierStokesProblem])
def test_timings_cover_a_solve_once(kind, solver, monkeypatch):
    """The clock counts calls, so that the test does not depend on the machine."""
    V = velocity_space(unit_mesh(2, 3), 2)
    problem, ticks = kind(V, lambda x: x[1::-1] ** 2, solver=solver), []
    monkeypatch.setattr(time, "perf_counter", lambda: ticks.append(0) or float(len(ticks)))
    problem.solve()
    # Only the progress display reads the clock before the first phase, and nothing after the last.
    assert sum(problem.info.timings.values()) == len(ticks) - 2
