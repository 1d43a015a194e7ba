"""A run in time warns, once, when its result is in doubt, and ordinary runs stay silent."""

import warnings
from itertools import islice

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_cr as cr
from support.flows import norm, velocity_space
from support.meshes import WORLD, all_but_right, build, kuhn, shuffle, side, unit_mesh


def messages(*runs):
    """The warnings of some runs, which every rank must get."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for run in runs:
            for _ in run:
                pass
    assert all(w.filename == __file__ for w in caught if w.category is UserWarning)
    found = [str(w.message) for w in caught if w.category is UserWarning]
    assert all(other == found for other in WORLD.allgather(found))
    return found


def reversing(dim=2, length=1.0, speed=1.0, reynolds=100, damped=False):
    """A channel whose inflow turns round half way through the run, and with an outlet pressure."""
    domain = unit_mesh(dim, 2, scale=length)
    V, time = velocity_space(domain, 2), fem.Constant(domain, 0.0)
    y, along = ufl.SpatialCoordinate(domain)[1] / length, ufl.as_vector(np.eye(dim)[0])
    inflow = 4 * speed * y * (1 - y) * ufl.cos(np.pi * time * speed / length) * along
    outlet = side(domain, 0, length)
    bcs = [
        cr.dirichletbc(V, 0, side(domain, 1, 0, length)),
        cr.dirichletbc(V, inflow, side(domain, 0, 0)),
        *(cr.dirichletbc(V.sub(2), 0, side(domain, 2, 0, length)) for _ in range(dim - 2)),
    ]
    problem = cr.NavierStokesProblem(
        V,
        0,
        bcs=bcs,
        viscosity=length * speed / reynolds,
        tractions=[(outlet, -(speed**2) * along)],
        outlets=outlet if damped else None,
    )
    return problem.evolve(0, 0.8 * length / speed, time=time, step=0.1 * length / speed)


@pytest.mark.parametrize(
    ("dim", "length", "speed"), [(2, 1.0, 1.0), (2, 1e-4, 1e-5), (3, 1e3, 1e2), (3, 1e-4, 1.0)]
)
@pytest.mark.sweep(4)
def test_backflow_without_damping(dim, length, speed):
    run = reversing(dim, length, speed)
    assert not messages(islice(run, 4))
    (message,) = messages(run)
    assert "flows back" in message and "outlets=" in message


@pytest.mark.parametrize("options", [{"damped": True}, {"reynolds": 0.1}])
def test_backflow_that_damping_or_viscosity_holds(options):
    assert not messages(reversing(**options))


def test_a_fluid_at_rest_under_pressure_is_no_backflow():
    domain = unit_mesh(2, 2)
    V = velocity_space(domain, 2)
    problem = cr.NavierStokesProblem(
        V,
        0,
        bcs=[cr.dirichletbc(V, 0, all_but_right(domain))],
        viscosity=1e-6,
        tractions=[(side(domain, 0, 1), (-100, 0))],
    )
    assert not messages(problem.evolve(0, 1, step=0.25))


def pressure_driven(is_held):
    """Blood in a channel of 6 by 60 mm, between two pressures that one traction gives."""
    points, cells = shuffle(*kuhn(2, 4))
    domain = build(points * [0.06, 0.006], cells)
    V, x = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)[0]
    bcs = [cr.dirichletbc(V.sub(1), 0, side(domain, 0, 0))] * is_held
    bcs.append(cr.dirichletbc(V, 0, side(domain, 1, 0, 0.006)))
    traction = -0.2 * (1 - x / 0.06) * ufl.FacetNormal(domain)
    return cr.NavierStokesProblem(
        V, 0, bcs=bcs, viscosity=5e-6, tractions=[(side(domain, 0, 0, 0.06), traction)]
    )


def test_given_steps_that_keep_freezing_the_wind():
    found = messages(pressure_driven(is_held=False).evolve(0, 0.3, step=0.02))
    (message,) = (text for text in found if "frozen wind" in text)
    assert "shorter step" in message and all("tangential velocity" in text for text in found)


def test_the_remedy_for_a_pressure_inlet_works_in_silence():
    problem = pressure_driven(is_held=True)
    assert not messages(problem.evolve(0, 0.3, step=0.02))
    # The start-up of plane Poiseuille flow, as a Fourier series.
    k = np.pi * np.arange(1, 199, 2)
    share = 1 - (96 / k**4 * np.exp(-5e-6 * 0.3 * (k / 0.006) ** 2)).sum()
    flux = cr.boundary_flux(problem.solution.u, side(problem.V.mesh, 0, 0.06))
    assert flux == pytest.approx(share * 0.2 * 0.006**3 / (12 * 5e-6 * 0.06), rel=1e-2)


@pytest.mark.slow
def test_chosen_steps_that_fail_at_a_pressure_inlet_name_it():
    with pytest.raises(cr.ConvergenceError, match="tangential velocity"):
        messages(pressure_driven(is_held=False).evolve(0, 0.3, tolerance=1e-2))


def couette():
    domain = unit_mesh(2, 2)
    V, exact = velocity_space(domain, 2), ufl.as_vector([ufl.SpatialCoordinate(domain)[1], 0])
    return cr.NavierStokesProblem(V, 0, bcs=[cr.dirichletbc(V, exact)], viscosity=0.01), exact


def nudge(domain):
    x = domain.geometry.x
    x[:, 1] += 0.01 * np.sin(np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])


@pytest.mark.ranks3
@pytest.mark.parametrize("options", [{"step": 0.1}, {"tolerance": 0.1, "max_step": 0.1}])
def test_a_mesh_that_moves_during_a_run(options):
    problem, exact = couette()
    for _ in range(2):
        run = problem.evolve(exact, 0.4, **options)
        (message,) = messages(nudge(problem.V.mesh) for _ in run)
        assert "mesh motion" in message


def test_a_mesh_that_moves_between_the_parts_of_a_run():
    problem, exact = couette()

    def in_parts():
        t, u = 0, exact
        for _ in range(3):
            ((t, u, _),) = problem.evolve(u, t + 0.1, start=t, step=0.1)
            yield nudge(problem.V.mesh)

    (message,) = messages(in_parts())
    assert "mesh motion" in message


def test_a_mesh_may_move_between_runs():
    problem, exact = couette()
    for _ in range(2):
        nudge(problem.V.mesh)
        assert not messages(problem.evolve(exact, 0.2, step=0.1))
        assert norm(problem.V.mesh, problem.solution.u - exact) < 1e-8
