"""In SI units, gravity and an ambient pressure change the pressure alone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_cr as cr
from support.flows import norm, velocity_space
from support.forms import mixed_space, stokes_form
from support.meshes import all_but_right, build, kuhn, moved, shuffle, side, strip, unit_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WATER = 1e-6


def cavity(kind, speed, n=6, **options):
    domain = unit_mesh(2, n)
    V, gravity = velocity_space(domain, 3), fem.Constant(domain, (0.0, 0.0))
    x = ufl.SpatialCoordinate(domain)
    lid = ufl.as_vector([fem.Constant(domain, speed) * 4 * x[0] * (1 - x[0]) * x[1] ** 3, 0])
    problem = kind(V, gravity, viscosity=WATER, bcs=[cr.dirichletbc(V, lid)], **options)
    return problem, gravity


def distance(u, expected):
    domain = u.function_space.mesh
    return norm(domain, u - expected) / norm(domain, expected)


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cr.NavierStokesProblem, {}),
        (cr.StokesProblem, {"solver": "direct"}),
        (cr.StokesProblem, {"solver": "iterative"}),
    ],
)
def test_gravity_does_not_change_a_steady_flow(kind, options):
    problem, gravity = cavity(kind, 4e-4, **options)
    expected, _ = problem.solve()
    assert 0 < problem.info.error < 1e-8
    gravity.value = (0, -9.81)
    assert distance(problem.solve()[0], expected) < 10 * problem.info.error < 1e-4


@pytest.mark.parametrize("options", [{"step": 200.0}, {"tolerance": 1e-3}])
def test_gravity_does_not_change_a_flow_in_time(options):
    problem, gravity = cavity(cr.NavierStokesProblem, 4e-4, n=4)
    *_, (_, expected, _) = problem.evolve(0, 4000, **options)
    steps, gravity.value = problem.info.time_steps, (0, -9.81)
    *_, (_, found, _) = problem.evolve(0, 4000, **options)
    assert distance(found, expected) < 1e-4 and problem.info.time_steps <= 1.1 * steps
    assert 0 < problem.info.error < 1e-2


@pytest.mark.parametrize("solver", ["direct", "iterative", "steady", "in time"])
def test_water_at_rest_is_no_failure(solver):
    if solver in ("direct", "iterative"):
        problem, gravity = cavity(cr.StokesProblem, 0.0, solver=solver)
    else:
        problem, gravity = cavity(cr.NavierStokesProblem, 0.0)
    gravity.value = (0, -9.81)
    u, p = list(problem.evolve(0, 100))[-1][1:] if solver == "in time" else problem.solve()
    domain = u.function_space.mesh
    assert norm(domain, u) < 1e-9 and problem.info.time_steps < 40
    assert norm(domain, p + 9.81 * (ufl.SpatialCoordinate(domain)[1] - 0.5)) < 1e-12
    assert problem.info.error < 1e-9 and problem.info.zero == ["the velocity"]


@pytest.mark.parametrize("kind", [cr.StokesProblem, cr.NavierStokesProblem])
def test_a_flow_near_the_rounding_of_its_pressure_is_warned_of_or_refused(kind):
    problem, gravity = cavity(kind, 3e-8)
    gravity.value = (0, -9.81)
    with pytest.warns(UserWarning, match="Rounding limits the velocity"):
        problem.solve()
    problem, gravity = cavity(kind, 1e-13)
    gravity.value = (0, -9.81)
    with pytest.raises(cr.ConvergenceError, match="Rounding decides the velocity"):
        problem.solve()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_tolerance_bounds_the_error_under_an_ambient_pressure(solver):
    domain = unit_mesh(2, 6)
    V, (x, y) = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
    exact, errors = ufl.as_vector([y * (1 - y), 0]), []
    bcs = [cr.dirichletbc(V, exact, np.concatenate([side(domain, 0, 0), side(domain, 1, 0, 1)]))]
    for tolerance in (1e-2, 1e-5, 1e-8):
        problem = cr.StokesProblem(
            V,
            0,
            bcs=bcs,
            tractions=[(side(domain, 0, 1), (-1e5, 0))],
            solver=solver,
            tolerance=tolerance,
        )
        u, p = problem.solve()
        errors.append(problem.info.error)
        assert distance(u, exact) < tolerance and errors[-1] <= tolerance
        assert distance(p, 1e5 + 2 * (1 - x)) < tolerance
    assert errors[-1] < errors[0] or solver == "direct"


def test_a_narrow_gradient_force_moves_nothing_wherever_it_is():
    domain = unit_mesh(2, 24)
    V, centre = velocity_space(domain, 2), fem.Constant(domain, (0.0, 0.0))
    offset = (ufl.SpatialCoordinate(domain) - centre) / 0.015
    force = ufl.grad(ufl.exp(-ufl.dot(offset, offset)))
    problem = cr.StokesProblem(V, force, pressure_robust=True)
    for centre.value in np.random.default_rng(0).uniform(0.2, 0.8, (6, 2)):
        assert norm(domain, problem.solve()[0]) < 1e-13


@pytest.mark.ranks3
@pytest.mark.parametrize("is_own_form", [False, True])
def test_a_loose_tolerance_holds_in_a_very_long_channel(is_own_form):
    """A factor's correction is a tiny share of the error there."""
    along, across, cells = strip(200, 2)
    domain = build(*shuffle(np.c_[3e5 * along, across], cells))
    y = ufl.SpatialCoordinate(domain)[1]
    exact, W = ufl.as_vector([y * (1 - y), 0]), mixed_space(domain, 2)
    if is_own_form:
        L = fem.Constant(domain, 0.0) * ufl.TestFunctions(W)[1] * ufl.dx
        bcs = [cr.dirichletbc(W.sub(0), exact)]
        u = cr.LinearProblem(stokes_form(W), L, bcs=bcs, tolerance=1e-2).solve().sub(0).collapse()
    else:
        V = velocity_space(domain, 2)
        u, _ = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, exact)], tolerance=1e-2).solve()
    assert distance(u, exact) < 1e-2


@pytest.mark.ranks3
def test_a_stiff_block_is_carried_along():
    domain = build(*shuffle(*kuhn(2, 8)))
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    is_inside = ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25)
    exact = ufl.as_vector([1 - x[1], x[0]])
    u, _ = cr.StokesProblem(
        V,
        (0, -1e3),
        bcs=[cr.dirichletbc(V, exact)],
        viscosity=ufl.conditional(is_inside, 1e9, 1),
        symmetric_gradient=True,
    ).solve()
    assert distance(u, exact) < 1e-6


def thin_channel(kind, speed, ambient):
    """Water between plates that are 1 cm long and 5 µm apart; gives the problem and its flow."""
    along, across, cells = strip(16, 8)
    across = 0.5 + 0.5 * np.tanh(3 * (2 * across - 1)) / np.tanh(3)
    domain = build(*shuffle(np.c_[along, across], cells))
    outlet, others = side(domain, 0, 1), all_but_right(domain)
    domain.geometry.x[:, :2] *= (1e-2, 5e-6)
    V, y = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)[1] / 5e-6
    exact = ufl.as_vector([4 * speed * y * (1 - y), 0])
    bcs, tractions = [cr.dirichletbc(V, exact, others)], [(outlet, (-ambient, 0))]
    return kind(V, 0, viscosity=WATER, bcs=bcs, tractions=tractions), exact


@pytest.mark.parametrize("kind", [cr.StokesProblem, cr.NavierStokesProblem])
def test_the_error_in_a_thin_channel_includes_the_cross_flow(kind):
    problem, exact = thin_channel(kind, 1e-6, 101.0)
    with pytest.warns(UserWarning, match="Rounding limits the velocity"):
        u, _ = problem.solve()
    assert distance(u, exact) < 10 * problem.info.error


def test_a_slow_flow_between_two_pressures_is_not_taken_for_rest():
    domain = unit_mesh(2, 8)
    V, y, drop = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)[1], 2.0**-26
    ends = [(side(domain, 0, 0), (1e5 + drop, 0)), (side(domain, 0, 1), (-1e5, 0))]
    problem = cr.StokesProblem(
        V, 0, bcs=[cr.dirichletbc(V, 0, side(domain, 1, 0, 1))], tractions=ends
    )
    with pytest.warns(UserWarning, match="Rounding limits the velocity"):
        u, _ = problem.solve()
    exact = ufl.as_vector([drop * y * (1 - y) / 2, 0])
    assert distance(u, exact) < 10 * problem.info.error and not problem.info.zero


def test_a_run_warns_of_rounding_once():
    problem, gravity = cavity(cr.NavierStokesProblem, 1e-9, n=4)
    gravity.value = (0, -9.81)
    with pytest.warns(UserWarning, match="Rounding limits the velocity") as caught:
        list(problem.evolve(0, 1e6, step=1e5))
    assert len(caught) == 1


def test_rest_is_recognised_at_a_high_degree():
    V = velocity_space(cr.read_mesh("square:3").mesh, 18)
    problem = cr.StokesProblem(V, (0, -9.81), viscosity=WATER)
    problem.solve()
    assert problem.info.zero == ["the velocity"]


@pytest.mark.parametrize("is_own_form", [False, True])
@pytest.mark.parametrize(("length", "depth"), [(100, 10), (1e4, 1e3)])
@pytest.mark.sweep(4)
def test_a_lake_stays_at_rest_although_its_rounding_has_a_reynolds_number(
    length, depth, is_own_form
):
    points, cells = shuffle(*moved(2, 12))
    domain = build(points * (length, depth), cells)
    shore = np.r_[side(domain, 0, 0, length), side(domain, 1, 0)]
    if is_own_form:
        w = fem.Function(W := mixed_space(domain, 2))
        (u, p), v = ufl.split(w), ufl.TestFunctions(W)[0]
        F = ufl.action(stokes_form(W, WATER), w) + cr.convection(u, u, v) + 9.81 * v[1] * ufl.dx
        problem = cr.NonlinearProblem(F, w, bcs=[cr.dirichletbc(W.sub(0), 0, shore)])
        problem.solve()
    else:
        V = velocity_space(domain, 2)
        bcs = [cr.dirichletbc(V, 0, shore)]
        problem = cr.NavierStokesProblem(V, (0, -9.81), bcs=bcs, viscosity=WATER)
        u, p = problem.solve()
    hydrostatic = 9.81 * (depth - ufl.SpatialCoordinate(domain)[1])
    assert norm(domain, p - hydrostatic) < 1e-10 * norm(domain, hydrostatic)
    assert len(problem.info.zero) == 1 + is_own_form and problem.info.error < 1e-10


def test_still_air_counts_as_zero_in_every_step():
    points, cells = shuffle(*moved(2, 12))
    V = velocity_space(build(points * (3, 1), cells), 4)
    problem = cr.NavierStokesProblem(V, (0, -9.81), viscosity=1.5e-5)
    for _ in problem.evolve(0, 3600):
        assert problem.info.zero == ["the velocity"] and problem.info.error < 1e-9
