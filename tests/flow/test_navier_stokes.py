"""Steady and unsteady Navier-Stokes flow: orders, stability, restarts and failures."""

import gc
from collections import deque

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import cos, div, exp, grad, pi, sin

import dolfinx_cr as cr
from support.flows import mean, norm, polynomial_flow, pulsing, velocity_space
from support.leaks import assert_no_leak, resident_megabytes
from support.meshes import WORLD, all_but_right, side, unit_mesh


def last(run):
    return deque(run, 1)[0]


def vortex(domain, viscosity, degree=3):
    """The decaying Taylor-Green vortex between symmetry planes."""
    V, t = velocity_space(domain, degree), fem.Constant(domain, 0.0)
    x, y = pi * ufl.SpatialCoordinate(domain)
    u = exp(-2 * pi**2 * viscosity * t) * ufl.as_vector([sin(x) * cos(y), -cos(x) * sin(y)])
    bcs = [cr.dirichletbc(V.sub(axis), 0, side(domain, axis, 0, 1)) for axis in range(2)]
    return cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=viscosity), t, u


def cavity(domain, viscosity, speed=1.0, length=1.0, **options):
    V = velocity_space(domain, 3)
    bcs = [cr.dirichletbc(V), cr.dirichletbc(V, (speed, 0), side(domain, 1, length))]
    return cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=viscosity, **options)


@pytest.mark.slow
def test_kovasznay_flow_converges_at_the_optimal_order():
    errors, rate = [], 20 - np.sqrt(400 + 4 * np.pi**2)
    for n in (4, 8):
        domain = unit_mesh(2, n)
        V, (x, y) = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
        wave = exp(rate * x)
        exact = ufl.as_vector(
            [1 - wave * cos(2 * pi * y), rate / (2 * pi) * wave * sin(2 * pi * y)]
        )
        u, p = cr.NavierStokesProblem(
            V, 0, bcs=[cr.dirichletbc(V, exact)], viscosity=1 / 40
        ).solve()
        errors.append(
            [
                norm(domain, e, 10)
                for e in (grad(u - exact), p + (wave**2 - mean(domain, wave**2)) / 2)
            ]
        )
    assert np.all(np.log2(np.divide(*errors)) > 2.7)


@pytest.mark.ranks3
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.sweep(2)
def test_all_kinds_of_data_and_the_forces(dim):
    domain = unit_mesh(dim, 2)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    (exact, _), pressure, nu = polynomial_flow(x, 1), x[0] - x[1], 0.1 * (1 + x[1])
    stress = nu * (grad(exact) + grad(exact).T) - pressure * ufl.Identity(dim)
    traction, right = stress * ufl.FacetNormal(domain), side(domain, 0, 1)
    problem = cr.NavierStokesProblem(
        V,
        grad(exact) * exact - div(stress),
        bcs=[cr.dirichletbc(V, exact, all_but_right(domain))],
        viscosity=lambda x: 0.1 * (1 + x[1]),
        tractions=[(right, traction)],
        symmetric_gradient=True,
    )
    u, p = problem.solve()
    assert norm(domain, u - exact) + norm(domain, p - pressure) < 1e-10
    on_left = ufl.conditional(x[0] < 1e-12, -traction, 0 * traction)
    expected = [WORLD.allreduce(fem.assemble_scalar(fem.form(part * ufl.ds))) for part in on_left]
    np.testing.assert_allclose(problem.boundary_force(side(domain, 0, 0)), expected, atol=1e-10)


@pytest.mark.slow
def test_units_do_not_matter():
    speeds = []
    for length, speed in [(1.0, 1.0), (1e-5, 1e3)]:
        domain = unit_mesh(2, 3, scale=length)
        problem = cavity(domain, length * speed / 50, speed, length)
        states = problem.solve()[0], last(problem.evolve(0, length / speed))[1]
        speeds.append([norm(domain, u) / (length * speed) for u in states])
    np.testing.assert_allclose(*speeds, rtol=1e-6)


def test_a_failed_continuation_says_how_far_it_got(monkeypatch):
    # With many stages, upwinding may lead to a discrete solution at any viscosity.
    monkeypatch.setattr("dolfinx_cr.flow.navier_stokes.steady.MAX_FAILURES", 3)
    problem = cavity(domain := unit_mesh(2, 3), 1e-9, petsc_options={"snes_max_it": 3})
    with pytest.raises(cr.ConvergenceError, match="% of the Reynolds number"):
        problem.solve()
    with pytest.raises(RuntimeError, match="no solution"):
        problem.boundary_force(side(domain, 1, 1))


def test_given_steps_have_order_two_and_end_exactly():
    domain, errors = unit_mesh(2, 2), []
    problem, time, u, p = pulsing(domain)
    for step in (0.03, 0.015):
        t, *computed = last(problem.evolve(u, 1.0, time=time, start=0.1, step=step))
        assert t == time.value == 1
        errors.append(
            [norm(domain, computed[0] - u), norm(domain, computed[1] - p + mean(domain, p))]
        )
    assert np.all(np.log2(np.divide(*errors)) > 1.85)
    assert problem.info.factorisations < problem.info.time_steps / 4
    assert [t for t, *_ in problem.evolve(u, 0.25, time=time, step=0.1)] == [0.1, 0.2, 0.25]


def test_chosen_steps_meet_the_tolerance():
    domain = unit_mesh(2, 2)
    problem, time, exact, _ = pulsing(domain)
    for tolerance in (1e-3, 1e-7):
        errors = [
            norm(domain, u - exact)
            for _, u, _ in problem.evolve(exact, 1, time=time, tolerance=tolerance)
        ]
        assert max(errors) < tolerance * norm(domain, exact) and len(errors) < 300


@pytest.mark.parametrize("step", [50, 0.04])
@pytest.mark.sweep(2)
@pytest.mark.filterwarnings("ignore:.*frozen wind")
def test_the_vortex_neither_blows_up_nor_gains_energy(step):
    domain = unit_mesh(2, 8)
    problem, time, exact = vortex(domain, 1e-4)
    for _, u, _ in problem.evolve(exact, 20 * max(step, 0.2), time=time, step=step):
        assert norm(domain, u) ** 2 < 0.5
    assert step > 1 or norm(domain, u - exact) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*frozen wind")
def test_long_steps_do_not_drive_a_flow_faster_than_its_lid():
    problem = cavity(domain := cr.read_mesh("square:2").mesh, 1e-3)
    assert max(norm(domain, u) for _, u, _ in problem.evolve(0, 4000, step=100)) < 1


@pytest.mark.parametrize("options", [{"step": 0.05}, {"tolerance": 1e-6}])
@pytest.mark.sweep(2)
def test_starting_again_continues_the_run(options):
    domain = unit_mesh(2, 2)
    problem, time, exact, _ = pulsing(domain)
    _, whole, _ = last(problem.evolve(exact, 1, time=time, **options))
    error = norm(domain, whole - exact)
    t, u, _ = next(
        state for state in problem.evolve(exact, 1, time=time, **options) if state[0] > 0.49
    )
    _, continued, _ = last(problem.evolve(u, 1, time=time, start=t, **options))
    assert norm(domain, continued - whole) < 0.02 * error + 1e-7
    # A new problem has no history.
    other, time, exact, _ = pulsing(domain)
    _, restarted, _ = last(other.evolve(u, 1, time=time, start=t, **options))
    assert norm(domain, restarted - exact) < 1.5 * error + 1e-6


def test_backflow_at_an_outlet_brings_no_energy():
    """Without the outlet's term, this vortex draws energy in through the open side."""
    domain = unit_mesh(2, 4)
    V, (x, y) = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
    stream = (x * sin(pi * y)) ** 2
    problem = cr.NavierStokesProblem(
        V, 0, bcs=[cr.dirichletbc(V, 0, all_but_right(domain))], viscosity=1e-4
    )
    run = problem.evolve(ufl.as_vector([stream.dx(1), -stream.dx(0)]), 1, step=0.02)
    assert np.all(np.diff([norm(domain, u) for _, u, _ in run]) < 0)


def test_a_sudden_change_of_the_data_is_passed():
    """Plug flow between symmetry planes takes its inflow's speed at once."""
    domain = unit_mesh(2, 2)
    V, t = velocity_space(domain, 2), fem.Constant(domain, 0.0)
    inflow = ufl.as_vector([ufl.conditional(t > 0.3, 2, 1), 0])
    bcs = [
        cr.dirichletbc(V, inflow, side(domain, 0, 0)),
        cr.dirichletbc(V.sub(1), 0, side(domain, 1, 0, 1)),
    ]
    _, u, p = last(cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.1).evolve(0, 1, time=t))
    assert norm(domain, u - inflow) + norm(domain, p) < 1e-6


def plug(speed):
    """Between symmetry planes, the flow is (speed(t), 0) everywhere."""
    domain = unit_mesh(2, 2)
    V, t = velocity_space(domain, 2), fem.Constant(domain, 0.0)
    bcs = [
        cr.dirichletbc(V, lambda x: np.outer([speed(t.value), 0], x[0] ** 0), side(domain, 0, 0)),
        cr.dirichletbc(V.sub(1), 0, side(domain, 1, 0, 1)),
    ]
    return cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.1), t


@pytest.mark.parametrize(("onset", "max_step"), [(0, None), (0, 4), (50, None)])
def test_a_period_that_divides_the_run_is_not_stepped_over(onset, max_step):
    problem, time = plug(lambda t: 1 + (t > onset) * np.sin(2 * np.pi * t) / 2)
    u = last(problem.evolve((1, 0), onset, time=time))[1] if onset else (1, 0)
    run = problem.evolve(u, 100, time=time, start=onset, max_step=max_step)
    t, _, p = next(state for state in run if state[0] > onset + 0.4)
    x, _ = ufl.SpatialCoordinate(domain := problem.V.mesh)
    exact = fem.Constant(domain, np.pi * np.cos(2 * np.pi * t)) * (1 - x)
    assert norm(domain, p - exact) < 0.01


@pytest.mark.slow
def test_a_long_run_may_start_with_short_steps():
    problem, time = plug(lambda t: 2 - np.exp(-1e3 * t) * np.cos(1e3 * t))
    t, u, p = last(problem.evolve((1, 0), 1e6, time=time))
    domain = problem.V.mesh
    assert t == 1e6 and norm(domain, u - ufl.as_vector([2, 0])) + norm(domain, p) < 1e-6


def test_bad_data_are_reported_with_their_time():
    problem, time = plug(lambda t: 1 if t < 0.25 else np.nan)
    with pytest.raises(ValueError, match=r"At t = 0\.3: .*NaN"):
        last(problem.evolve(0, 1, time=time, step=0.1))


def test_bad_arguments_are_refused_at_once():
    problem, time, exact, _ = pulsing(unit_mesh(2, 2))
    for options, message in [
        ({"end": -1}, "before start"),
        ({"end": np.inf}, "finite"),
        ({"step": 0}, "above 0"),
        ({"step": 1, "max_step": 1}, "not both"),
        ({"tolerance": 2}, "between"),
        ({"time": 0.5}, "Constant"),
        ({"u0": (np.nan, 0)}, "NaN"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            problem.evolve(**{"u0": exact, "end": 1, "time": time} | options)
    next(problem.evolve(exact, 1, time=time))
    with pytest.raises(RuntimeError, match="steady"):
        cr.estimate_error(problem)


@pytest.mark.slow
def test_problems_and_unfinished_runs_free_their_communicators():
    def run():
        problem, time, exact, _ = pulsing(unit_mesh(2, 2))
        problem.solve()
        cr.estimate_error(problem)
        next(problem.evolve(exact, 1, time=time))
        problem.boundary_force(side(problem.V.mesh, 0, 0))

    assert_no_leak(run)


@pytest.mark.slow
@pytest.mark.skipif(WORLD.size != 2, reason="PETSc's clean-up is deferred only under MPI.")
def test_ten_thousand_steps_run_in_flat_memory():
    # As in a user's script: DOLFINx leaves reference cycles in each assembly and interpolation.
    gc.enable()
    problem, time, exact, _ = pulsing(domain := unit_mesh(2, 2))
    left, sizes = side(domain, 0, 0), []
    for count, _ in enumerate(problem.evolve(exact, 100, time=time, step=0.01), start=1):
        if count % 1000 == 0:
            problem.boundary_force(left)
            sizes.append(resident_megabytes())
    assert len(sizes) == 10 and sizes[-1] - sizes[0] < 3
