"""Users' own forms in time, against exact solutions."""

from collections import deque

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp
from ufl import cos, div, dx, exp, grad, inner, sin

import dolfinx_cr as cr
from support.flows import mean, norm, polynomial_flow, velocity_space
from support.forms import mixed_space
from support.meshes import WORLD, unit_mesh


def last(run):
    return deque(run, 1)[0]


def heating(domain, offset=0.0, unit=1.0, degree=2, **options):
    """The space holds this solution exactly, so that all error comes from the steps."""
    V, t = fem.functionspace(domain, cr.CR(degree, domain)), fem.Constant(domain, 0.0)
    x, level, scale = (
        ufl.SpatialCoordinate(domain),
        *(fem.Constant(domain, c) for c in (offset, unit)),
    )
    shape = x[0] * x[1] + x[0] ** 2
    exact = level + scale * cos(3 * t) * shape
    source = -3 * scale * sin(3 * t) * shape - 0.01 * div(grad(exact))
    T, T_t, v = cr.project(exact, V), fem.Function(V), ufl.TestFunction(V)
    F = ((T_t - source) * v + 0.01 * inner(grad(T), grad(v))) * dx
    return cr.TransientProblem(F, T, T_t, bcs=[cr.dirichletbc(V, exact)], **options), t, exact, T_t


@pytest.mark.ranks3
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_given_steps_have_order_two(solver):
    domain, errors = unit_mesh(2, 4, empty_rank=True), []
    for step in (0.04, 0.02):
        problem, time, exact, T_t = heating(domain, solver=solver)
        t, T = last(problem.evolve(1.0, time=time, step=step))
        errors.append(norm(domain, T - exact))
    assert (t, problem.info.solver) == (1.0, solver) and np.log2(errors[0] / errors[1]) > 1.85
    # The mean of the shape is 7 / 12.
    assert mean(domain, T_t) == pytest.approx(-3 * np.sin(3) * 7 / 12, rel=0.03)


@pytest.mark.parametrize(
    ("offset", "unit", "solver"),
    [
        (300.0, 1.0, "direct"),
        (0.0, 1e-9, "direct"),
        (1e5, 1.0, "iterative"),
        (0.0, 1e9, "iterative"),
    ],
)
@pytest.mark.sweep(2)
def test_chosen_steps_meet_the_tolerance_in_any_units(offset, unit, solver):
    domain = unit_mesh(2, 4)
    problem, time, exact, _ = heating(domain, offset, unit, solver=solver)
    errors = [norm(domain, T - exact) for _, T in problem.evolve(2, time=time, tolerance=1e-5)]
    assert max(errors) < 2e-5 * unit and len(errors) < 200


def reacting(domain):
    """Robertson's stiff kinetics; the third equation is a constraint, and one species is scarce."""
    V = fem.functionspace(domain, ("DG", 0, (3,)))
    c, c_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    c.x.array[::3] = 1
    first = -0.04 * c[0] + 1e4 * c[1] * c[2]
    rows = [c_t[0] - first, c_t[1] + first + 3e7 * c[1] ** 2, c[0] + c[1] + c[2] - 1]
    return cr.TransientProblem(inner(ufl.as_vector(rows), v) * dx, c, c_t)


def test_each_component_of_a_stiff_system_is_controlled():
    def slopes(_, c):
        first = -0.04 * c[0] + 1e4 * c[1] * c[2]
        return [first, -first - 3e7 * c[1] ** 2, 3e7 * c[1] ** 2]

    expected = solve_ivp(
        slopes, (0, 40), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-16, dense_output=True
    )
    problem = reacting(unit_mesh(2, 2))
    for t, c in problem.evolve(40, tolerance=1e-5):
        np.testing.assert_allclose(c.x.array[1::3], expected.sol(t)[1], rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(c.x.array.reshape(-1, 3) / expected.y[:, -1], 1, rtol=1e-4)
    assert problem.info.time_steps < 400


@pytest.mark.parametrize(("dim", "solver"), [(2, "direct"), (2, "iterative"), (3, "iterative")])
@pytest.mark.sweep(3)
def test_a_constraint_holds_and_a_first_state_is_made_to_fit(dim, solver):
    domain = unit_mesh(dim, 2)
    W, t, x = mixed_space(domain, 2), fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    shape, pressure = polynomial_flow(x, 2)
    exact = cos(2 * t) * shape
    f = -2 * sin(2 * t) * shape - 0.1 * div(grad(exact)) + exp(t) * grad(pressure)
    w, w_t = fem.Function(W), fem.Function(W)
    # A gradient that the pressure space holds is projected away.
    w.sub(0).interpolate(cr.project(exact + grad(x[0] - x[1]), velocity_space(domain, 2)))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = inner(ufl.split(w_t)[0] - f, v) + 0.1 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    problem = cr.TransientProblem(
        F * dx, w, w_t, bcs=[cr.dirichletbc(W.sub(0), exact)], solver=solver
    )
    for _ in problem.evolve(1, time=t, tolerance=1e-5):
        assert norm(domain, u - exact) < 1e-5
    assert norm(domain, p - np.e * (pressure - mean(domain, pressure))) < 1e-3
    assert norm(domain, div(u)) < (1e-9 if dim == 3 or solver == "direct" else 1e-5)


def test_a_coefficient_that_falls_in_a_small_part_is_noticed():
    """Corrections with the old Jacobian would show a thousandth of the error there."""
    domain = unit_mesh(2, 6)
    V, t, x = (
        fem.functionspace(domain, ("DG", 0)),
        fem.Constant(domain, 0.0),
        ufl.SpatialCoordinate(domain),
    )
    is_inside = cr.project(ufl.conditional(x[0] < 0.2, 1, 0), V)
    is_inside.x.array[:] = is_inside.x.array > 0.5
    capacity = 1 + 1e4 * is_inside * ufl.conditional(t < 0.21, 1, 0)
    T, T_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    problem = cr.TransientProblem(capacity * (T_t - cos(5 * t)) * v * dx, T, T_t)
    last(problem.evolve(1, time=t, step=0.01))
    assert np.allclose(T.x.array, np.sin(5) / 5, rtol=0, atol=5e-4)


def test_waves_in_two_spaces_on_an_interval():
    domain = mesh.create_unit_interval(WORLD, 16)
    V = fem.functionspace(domain, basix.ufl.element("Lagrange", "interval", 4))
    spaces, x = [V, V.clone()], ufl.SpatialCoordinate(domain)[0]
    w, w_t = ([fem.Function(own) for own in spaces] for _ in range(2))
    w[0].interpolate(lambda x: np.cos(np.pi * x[0]))
    v, s = map(ufl.TestFunction, spaces)
    F = [(w_t[0] - w[1]) * v * dx, (w_t[1] * s + inner(grad(w[0]), grad(s))) * dx]
    _, (height, _) = last(cr.TransientProblem(F, w, w_t).evolve(1.25, tolerance=1e-6))
    assert norm(domain, height - np.cos(1.25 * np.pi) * cos(np.pi * x)) < 1e-5


def test_a_damped_oscillation_dies_out():
    """The high orders amplify one that the steps do not resolve, up to the tolerance."""
    V = fem.functionspace(unit_mesh(2, 1), ("DG", 0, (2,)))
    c, c_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    gap = c - ufl.as_vector([1, 1])
    problem = cr.TransientProblem(inner(c_t + gap + 7 * ufl.perp(gap), v) * dx, c, c_t)
    last(problem.evolve(60))
    assert np.allclose(c.x.array, 1, rtol=0, atol=1e-9) and problem.info.time_steps < 400


def test_a_change_of_the_state_between_steps_counts():
    domain = unit_mesh(2, 2)
    V = fem.functionspace(domain, ("DG", 0))
    c, c_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    c.x.array[:] = 1
    for t, own in cr.TransientProblem((c_t + c) * v * dx, c, c_t).evolve(1, step=0.01):
        own.x.array[:] *= 1 + np.isclose(t, 0.5)
    assert np.allclose(c.x.array, 2 / np.e, rtol=1e-4)


def test_after_a_failure_w_holds_the_last_step():
    domain = unit_mesh(2, 2)
    V = fem.functionspace(domain, ("DG", 0))
    c, c_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    c.x.array[:] = 1
    # The solution 1 / (1 - t) ends at t = 1.
    with pytest.raises(cr.ConvergenceError, match="t = "):
        for _ in cr.TransientProblem((c_t - c**2) * v * dx, c, c_t).evolve(2, step=0.1):
            seen = c.x.array.copy()
    assert np.array_equal(c.x.array, seen)


def test_bad_input():
    domain = unit_mesh(2, 2)
    V = fem.functionspace(domain, ("DG", 0))
    c, c_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    other, F = fem.Function(fem.functionspace(domain, ("DG", 1))), (c_t + c) * v * dx
    for arguments, kind, words in [
        ((F, c, c), ValueError, "must not be w"),
        ((F, c, other), ValueError, "w_t must hold"),
        ((F, c, 0), TypeError, "w_t must be a Function"),
        ((c * v * dx, c, c_t), ValueError, "does not depend on w_t"),
        (((fem.Constant(domain, 0.0) * c_t + c) * v * dx, c, c_t), ValueError, "does not change"),
        ((fem.form(F, jit_comm=WORLD), c, c_t), TypeError, "compiled"),
    ]:
        with pytest.raises(kind, match=words):
            cr.TransientProblem(*arguments)
    with pytest.raises(ValueError, match="own preconditioner"):
        cr.TransientProblem(F, c, c_t, petsc_options={"pc_type": "lu"})
    with pytest.raises(ValueError, match="does not serve"):
        last(cr.TransientProblem(F - v * dx, c, c_t, solver="iterative").evolve(1))
    c.x.array[:] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        cr.TransientProblem(F, c, c_t).evolve(1)


def test_a_run_over_many_decades_starts_right():
    """Robertson's kinetics to the usual end; at first c[0] = 1 - 0.04 t, and at last 2083 / t."""
    problem, seen = reacting(unit_mesh(2, 1)), []
    for t, c in problem.evolve(1e11):
        seen.append((t, WORLD.allreduce(c.x.array[::3].max(initial=0), op=max)))
    t, first = max(pair for pair in seen if pair[0] < 1e-2)
    assert first == pytest.approx(1 - 0.04 * t, abs=1e-6) and t > 1e-3
    t, late = max(pair for pair in seen if pair[0] < 1e7)
    assert late == pytest.approx(1e8 / 3e7 / 0.04**2 / t, rel=0.05)


def test_an_ignition_after_a_long_wait_is_followed():
    V = fem.functionspace(unit_mesh(2, 1), ("DG", 0))
    T, T_t = fem.Function(V), fem.Function(V)
    T.x.array[:] = 400
    F = (T_t - 1e10 * (1900 - T) * exp(-15000 / T)) * ufl.TestFunction(V) * dx
    last(cr.TransientProblem(F, T, T_t).evolve(1e5))
    assert np.allclose(T.x.array, 1900, rtol=1e-6)
