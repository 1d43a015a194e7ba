"""``evolve`` on the iterative path keeps the promises of the direct one."""

from collections import deque

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx

import dolfinx_cr as cr
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.conditions.gauge import redundant_direction
from dolfinx_cr.operators.facet_projection import exact_degree, flux_gaps
from dolfinx_cr.solvers import choice
from support.flows import mean, norm, pulsing, velocity_space
from support.leaks import resident_megabytes
from support.meshes import WORLD, curved_mesh, side, unit_mesh


def last(run):
    return deque(run, 1)[0]


@pytest.mark.parametrize("dim", [3, 2])
@pytest.mark.sweep(2)
def test_order_and_tolerance(dim):
    # With an empty rank, the mesh has no ghost cells between the others.
    domain, errors = unit_mesh(dim, 2, empty_rank=WORLD.size == 2), []
    problem, time, u, p = pulsing(domain, solver="iterative")
    for step in (0.04, 0.02):
        _, *computed = last(problem.evolve(u, 1, time=time, step=step))
        errors.append(
            [norm(domain, computed[0] - u), norm(domain, computed[1] - p + mean(domain, p))]
        )
    assert np.all(np.log2(np.divide(*errors)) > 1.8)
    errors = [
        norm(domain, own - u) for _, own, _ in problem.evolve(u, 1, time=time, tolerance=1e-5)
    ]
    assert max(errors) < 1e-5 * norm(domain, u) and len(errors) < 100
    assert (problem.info.solver, problem.info.factorisations) == ("iterative", 0)


def net_fluxes(u, degree):
    """The largest of any cell, from the one flux that each facet has."""
    domain = u.function_space.mesh
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local)
    Q = fem.functionspace(domain, ("DG", 0))
    net = fem.assemble_vector(
        fem.form(div(u) * ufl.TestFunction(Q) * dx(degree=8), jit_comm=WORLD)
    ).array
    gaps = flux_gaps(FacetRule.around(domain, cells, exact_degree(domain, degree)), u, degree)
    gaps = gaps.sum(axis=1).reshape(len(cells), domain.topology.dim + 1).sum(axis=1)
    return WORLD.allreduce(np.abs(net[Q.dofmap.list[cells, 0]] - gaps).sum())


@pytest.mark.parametrize(
    ("dim", "degree", "is_curved", "is_open"),
    [
        (3, 2, True, True),
        (2, 3, False, False),
        (3, 3, False, False),
        (3, 1, False, True),
        (2, 4, True, True),
        (3, 4, False, True),
    ],
)
@pytest.mark.sweep(3)
def test_every_cell_conserves_mass(dim, degree, is_curved, is_open):
    domain = curved_mesh(dim, 2) if is_curved else unit_mesh(dim, 2)
    V, x = velocity_space(domain, degree), ufl.SpatialCoordinate(domain)
    facets = (
        mesh.locate_entities_boundary(domain, dim - 1, lambda x: x[0] < 0.8) if is_open else None
    )
    f = ufl.as_vector([ufl.sin(5 * x[1]), x[0] ** 2, x[1]][:dim])
    bcs = [cr.dirichletbc(V, (1.0, 0, 0)[:dim], facets)]
    problem = cr.NavierStokesProblem(V, f, bcs=bcs, viscosity=0.05, solver="iterative")
    for _, u, _ in problem.evolve(0, 0.3, step=0.1):
        assert net_fluxes(u, degree) < 1e-8
    if (dim, degree, is_curved) == (3, 3, False):
        assert norm(domain, cr.project(div(u), problem.Q)) < 1e-8


def cavity(domain, viscosity, solver):
    V, dim = velocity_space(domain, 2), domain.topology.dim
    bcs = [cr.dirichletbc(V), cr.dirichletbc(V, (1, 0, 0)[:dim], side(domain, 1, 1))]
    return cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=viscosity, solver=solver)


@pytest.mark.parametrize("options", [{"step": 5.0}, {"tolerance": 1e-3}])
@pytest.mark.sweep(2)
def test_a_run_settles_on_the_steady_flow_with_its_force(options):
    domain = unit_mesh(3, 2)
    direct, iterative = (cavity(domain, 0.05, solver) for solver in ("direct", "iterative"))
    for a, b in zip(direct.solve(), last(iterative.evolve(0, 100, **options))[1:], strict=True):
        assert norm(domain, a - b) < 1e-7 * norm(domain, a)
    forces = [own.boundary_force(side(domain, 1, 0)) for own in (direct, iterative)]
    np.testing.assert_allclose(*forces, atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*frozen wind")
def test_steps_far_past_the_cfl_limit_stay_bounded():
    problem = cavity(domain := unit_mesh(2, 8), 1e-3, "iterative")
    assert max(norm(domain, u) for _, u, _ in problem.evolve(0, 100, step=10)) < 0.5


def test_auto_takes_the_path_that_costs_less(monkeypatch):
    """The cost of a cycle is moved to either side of that of the factor."""
    monkeypatch.setattr(choice, "SMALL", 0)
    domain, paths = unit_mesh(3, 2), []
    for work in (1.0, 1e30):
        monkeypatch.setattr(choice.Choice, "_iterative_work", lambda *_, work=work: work)
        problem, time, exact, _ = pulsing(domain)
        _, u, _ = last(problem.evolve(exact, 0.1, time=time, tolerance=1e-4))
        assert norm(domain, u - exact) < 1e-4 * norm(domain, exact)
        paths.append((problem.info.solver, problem.info.factorisations > 0))
    assert paths == [("iterative", False), ("direct", True)]


@pytest.mark.slow
def test_a_long_run_has_flat_memory():
    """One vector that is kept for each step would show as 20 MB on one rank."""
    problem, time, exact, _ = pulsing(unit_mesh(3, 4), solver="iterative")
    run = problem.evolve(exact, 8, time=time, step=0.02)
    used = [resident_megabytes() for count, _ in enumerate(run, 1) if count in (50, 400)]
    assert used[1] - used[0] < 3


def test_the_first_step_takes_few_factorisations():
    problem, time, exact, _ = pulsing(unit_mesh(3, 2))
    next(problem.evolve(exact, 1, time=time, step=0.05))
    assert problem.info.factorisations <= 2


@pytest.mark.filterwarnings("ignore:Fluid enters")
def test_a_redundant_part_of_the_first_state_changes_nothing():
    """At even degree some coefficients stand for zero, and must not inflate the flow's size."""
    domain = unit_mesh(2, 3)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    problem = cr.NavierStokesProblem(
        V, 0, bcs=[], viscosity=0.1, tractions=[(side(domain, 0, 0, 1), 0)]
    )
    first, runs = cr.project(ufl.as_vector([x[1] ** 2, x[0]]), V), []
    for height in (0, 1e4):
        first.x.array[V.dofmap.list.astype(int) * 2] += height * redundant_direction(
            V.ufl_element()
        )
        runs.append([t for t, *_ in problem.evolve(first, 0.2)])
    np.testing.assert_allclose(*runs, rtol=1e-4)


def channel(solver, ambient=0.0, inflow=None):
    """Blood in SI units, driven by a pressure difference or an inflow."""
    domain = mesh.create_rectangle(
        WORLD, [(0, 0), (0.04, 0.004)], (10, 4), ghost_mode=mesh.GhostMode.shared_facet
    )
    V, n, y = velocity_space(domain, 3), ufl.FacetNormal(domain), ufl.SpatialCoordinate(domain)[1]
    inlet, outlet = side(domain, 0, 0), side(domain, 0, 0.04)
    bcs = [cr.dirichletbc(V, 0, side(domain, 1, 0, 0.004)), cr.dirichletbc(V.sub(1), 0, inlet)]
    tractions = [(outlet, -ambient * n), (inlet, -(ambient + 0.01) * n)]
    if inflow:
        bcs[1] = cr.dirichletbc(V, (inflow * y * (0.004 - y) / 4e-6, 0), inlet)
    return cr.NavierStokesProblem(
        V, 0, bcs=bcs, tractions=tractions[: 1 if inflow else 2], viscosity=3.3e-6, solver=solver
    )


def test_an_ambient_pressure_does_not_upset_the_start():
    """Until viscosity acts, the pressure difference speeds the core up by 0.25 m/s²."""
    for options in ({"tolerance": 1e-3}, {"step": 0.02}):
        problem = channel("iterative", ambient=101.3)
        t, u, _ = next(problem.evolve(0, 1, **options))
        assert cr.point_values(u, [(0.02, 0.002)])[0, 0] == pytest.approx(0.25 * t, rel=0.02)


@pytest.mark.slow
def test_the_pressure_of_a_short_first_step():
    _, _, expected = next(channel("direct", inflow=0.1).evolve(0, 1, step=1e-6))
    _, _, found = next(channel("iterative", inflow=0.1).evolve(0, 1, step=1e-6))
    gap, size = (
        WORLD.allreduce(x @ x) for x in (found.x.array - expected.x.array, expected.x.array)
    )
    assert gap < 1e-8 * size
