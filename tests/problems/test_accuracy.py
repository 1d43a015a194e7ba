"""Offsets, small terms and ill conditioning: the answer is right, or says how far it is."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner, sym, tr

import dolfinx_cr as cr
from dolfinx_cr.common.petsc import EXACT_TABLES
from support.flows import integrate, mean, norm, solve, velocity_space
from support.forms import mixed_space, stokes_form
from support.meshes import (
    WORLD,
    build,
    curved_mesh,
    kuhn,
    shuffle,
    side,
    strip,
    two_pieces,
    unit_mesh,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.ranks3
@pytest.mark.parametrize("options", [None, {"snes_rtol": 1e-8}])
def test_a_copper_plate_radiates_what_it_receives(options):
    domain = unit_mesh(2, 16, scale=1e-3)
    V = fem.functionspace(domain, cr.CR(3, domain))
    T, v = cr.project(300, V), ufl.TestFunction(V)
    F = 400 * inner(grad(T), grad(v)) * dx + 5.67e-8 * T**4 * v * ds - 4e5 * v * dx
    cr.NonlinearProblem(F, T, petsc_options=options).solve()
    assert integrate(domain, 5.67e-8 * T**4 * ds) == pytest.approx(0.4, rel=1e-11)


@pytest.mark.parametrize("offset", [273.15, 1e6])
def test_an_offset_of_the_temperature_changes_nothing_else(offset):
    domain = unit_mesh(2, 6)
    V, level = fem.functionspace(domain, cr.CR(3, domain)), fem.Constant(domain, offset)
    T, v, x = cr.project(offset, V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    rise = (T - level) / 1e-2
    exact = x[0] * x[1]
    source = -div((1 + exact**2) * grad(exact))
    F = ((1 + rise**2) * inner(grad(rise), grad(v)) - source * v) * dx(degree=10)
    bcs = [cr.dirichletbc(V, level + 1e-2 * exact)]
    T.x.array[:] = offset
    cr.NonlinearProblem(F, T, bcs=bcs).solve()
    reference = fem.Function(V)
    level.value, F = 0, ufl.replace(F, {T: reference})
    cr.NonlinearProblem(F, reference, bcs=bcs).solve()
    assert norm(domain, T - offset - reference) < 1e-14 * offset


def test_a_small_equation_keeps_all_its_terms_on_many_cells():
    domain = unit_mesh(2, 11)
    V, (x, y) = velocity_space(domain, 5), ufl.SpatialCoordinate(domain)
    u, v, share = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 1e-14)
    exact = x * y * (1 - x) * (1 - y)
    F = inner(grad(u[0]), grad(v[0])) + div(grad(exact)) * v[0]
    F += share * (inner(grad(u[1]), grad(v[1])) + (10 * (u[1] - exact) + div(grad(exact))) * v[1])
    problem = cr.LinearProblem(*ufl.system(F * dx), bcs=[cr.dirichletbc(V)])
    assert norm(domain, problem.solve()[1] - exact) < 1e-14
    assert problem.info.iterations <= 3


@pytest.mark.ranks3
@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize("n", [3, 11])
@pytest.mark.sweep(2)
def test_a_term_fixes_the_constant_however_weak_it_is(is_linear, n):
    """A very long time step keeps the mean temperature of each insulated body."""
    domain = two_pieces(2, n)
    V, x = fem.functionspace(domain, cr.CR(6, domain)), ufl.SpatialCoordinate(domain)
    w, v, rate = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 1.0)
    u = ufl.TrialFunction(V) if is_linear else w
    F = (inner(grad(u), grad(v)) + rate * (u - 100 * x[0]) * v) * dx
    problem = cr.LinearProblem(*ufl.system(F), u=w) if is_linear else cr.NonlinearProblem(F, w)
    exact = ufl.conditional(x[0] < 1.5, 50, 250)
    for rate.value in (1e-12, 1e-14, 1e-18):
        w.x.array[:] = 0
        problem.solve()
        error, claimed = norm(domain, w - exact) / 250, max(problem.info.error, 1e-13)
        assert error < min(3 * claimed, 1e-7)
        # The term competes with the square of a constant's gradient, a few roundings of p² / h.
        assert claimed < (10 * np.finfo(float).eps * 6**2 * 11) ** 2 / rate.value
    rate.value = 1e-40
    with pytest.raises(cr.ConvergenceError, match="double precision"):
        problem.solve()


@pytest.mark.ranks3
def test_a_loose_tolerance_holds_far_below_the_guess():
    """Copper that radiates into deep space has one temperature, which a weak term fixes."""
    domain = unit_mesh(2, 12, scale=0.01)
    V = fem.functionspace(domain, cr.CR(2, domain))
    T, v = fem.Function(V), ufl.TestFunction(V)
    # At even degree, such a guess also has a part that stands for the zero function.
    T.interpolate(lambda x: 3000 + 0 * x[0])
    F = 400 * inner(grad(T), grad(v)) * dx + 5e-8 * (T**4 - 3**4) * v * ds
    problem = cr.NonlinearProblem(F, T, tolerance=1e-2)
    problem.solve()
    assert norm(domain, T - 3) / 0.03 < problem.info.error < 1e-2


def beam(length, lame):
    """Pure bending, whose displacement is quadratic; gives the problem and that solution."""
    along, across, cells = strip(2 * length, 2)
    domain = build(*shuffle(np.c_[length * along, across - 0.5], cells))
    V, (x, y) = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
    u, v, lame = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, lame)
    ratio = lame / (lame + 2)
    exact = ufl.as_vector([x * y, -(x**2 + ratio * y**2) / 2])
    a = (2 * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)) * dx
    L = 2 * (1 + ratio) * y * ufl.FacetNormal(domain)[0] * v[0] * ds
    return a, L, [cr.dirichletbc(V, exact, side(domain, 0, 0))], exact


@pytest.mark.parametrize(("length", "lame"), [(20, 1e5), (300, 1.0), (1, 1e9)])
def test_a_slender_or_stiff_beam_is_solved_better_than_by_mumps(length, lame):
    a, L, bcs, exact = beam(length, lame)
    problem = cr.LinearProblem(a, L, bcs=bcs)
    found = problem.solve()
    domain = found.function_space.mesh
    error = norm(domain, found - exact) / norm(domain, exact)
    assert error < norm(domain, solve(a, L, bcs) - exact) / norm(domain, exact)
    assert error < 1e-6 and error < 100 * max(problem.info.error, 1e-10)


@pytest.mark.parametrize(("length", "lame"), [(20, 1e3), (100, 1.0)])
def test_a_compiled_form_reports_the_rounding_of_its_matrix(length, lame):
    a, L, bcs, exact = beam(length, lame)
    problem = cr.LinearProblem(fem.form(a, form_compiler_options=dict(EXACT_TABLES)), L, bcs=bcs)
    found = problem.solve()
    error = norm(found.function_space.mesh, found - exact) / norm(found.function_space.mesh, exact)
    assert error / 3 < problem.info.error < 1e-4


def test_a_beam_beyond_double_precision_raises():
    a, L, bcs, _ = beam(300, 1e12)
    with pytest.raises(cr.ConvergenceError, match="double precision"):
        cr.LinearProblem(a, L, bcs=bcs).solve()


def sheared_under_gravity(speed, is_linear):
    """Couette flow, and a weight that only the pressure takes."""
    domain = unit_mesh(2, 6, empty_rank=True)
    W, y = mixed_space(domain, 2), ufl.SpatialCoordinate(domain)[1]
    exact, w = ufl.as_vector([fem.Constant(domain, speed) * y, 0]), fem.Function(W)
    a, L = stokes_form(W), -9.81 * ufl.TestFunctions(W)[0][1] * dx
    bcs = [cr.dirichletbc(W.sub(0), exact)]
    if is_linear:
        problem = cr.LinearProblem(a, L, bcs=bcs, u=w)
    else:
        problem = cr.NonlinearProblem(ufl.action(a, w) - L, w, bcs=bcs)
    return problem, lambda: norm(domain, ufl.split(w)[0] - exact)


@pytest.mark.ranks3
@pytest.mark.parametrize("is_linear", [True, False])
def test_rounding_is_reported_warned_of_or_refused(is_linear):
    for speed in (1e-3, 1e-10):
        problem, error = sheared_under_gravity(speed, is_linear)
        problem.solve()
        assert error() / speed < 3 * problem.info.error < 1e-4
    problem, error = sheared_under_gravity(1e-13, is_linear)
    with pytest.warns(UserWarning, match=r"Rounding limits u.sub\(0\)"):
        problem.solve()
    assert error() / 1e-13 < 3 * problem.info.error and problem.info.error > 1e-4
    with pytest.raises(cr.ConvergenceError, match=r"Rounding decides u.sub\(0\)"):
        sheared_under_gravity(1e-19, is_linear)[0].solve()
    problem, error = sheared_under_gravity(0.0, is_linear)
    problem.solve()
    assert error() < 1e-15 and problem.info.error < 1e-12


def test_steel_is_loaded_and_unloaded():
    """Its strain is lost in the sum I + ∇u, and at rest the rounding is all that is left."""
    domain = unit_mesh(2, 4)
    V, load = velocity_space(domain, 3), fem.Constant(domain, 0.0)
    u, v, one = fem.Function(V), ufl.TestFunction(V), ufl.Identity(2)
    deformation = one + grad(u)
    strain = (deformation.T * deformation - one) / 2
    F = inner(2e11 * deformation * strain, grad(v)) * dx
    F -= load * ufl.FacetNormal(domain)[0] * v[0] * ds
    problem = cr.NonlinearProblem(F, u, bcs=[cr.dirichletbc(V, 0, side(domain, 0, 0))])
    x = ufl.SpatialCoordinate(domain)
    for load.value in (0.0, 1e8, 1e3, 0.0, 0.0):
        problem.solve()
        share = float(load.value) / 2e11
        stretch = share - 1.5 * share**2 + 4 * share**3 - 13.125 * share**4
        assert norm(domain, u - ufl.as_vector([fem.Constant(domain, stretch) * x[0], 0])) < 1e-14
        assert norm(domain, tr(strain)) < 1e-3 and problem.info.error < 1e-6


def test_a_jump_in_the_form_is_not_taken_for_rounding():
    """Dry friction holds the membrane, and Newton's method only chatters."""
    V = fem.functionspace(unit_mesh(2, 8), ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) + (ufl.sign(u) - 0.5) * v) * dx(degree=4)
    with pytest.raises(cr.ConvergenceError, match="Newton's method did not converge"):
        cr.NonlinearProblem(F, u, bcs=[cr.dirichletbc(V)]).solve()


def test_a_multiple_root_at_zero_is_found():
    V = fem.functionspace(domain := unit_mesh(2, 2), ("DG", 0))
    u = fem.Function(V)
    u.x.array[:] = 1
    assert norm(domain, cr.NonlinearProblem(u**3 * ufl.TestFunction(V) * dx, u).solve()) == 0


def test_a_regular_constraint_on_curved_cells_keeps_its_level():
    domain = curved_mesh(2, 8)
    W, x = mixed_space(domain, 3), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    swirl = ufl.as_vector([-x[1], x[0]])
    a = stokes_form(W) - (p * dot(swirl, v) + q * dot(swirl, u)) * dx(degree=8)
    L, bcs = x[0] * v[1] * dx, [cr.dirichletbc(W.sub(0))]
    found, expected = cr.LinearProblem(a, L, bcs=bcs).solve(), solve(a, L, bcs)
    assert norm(domain, found[2] - expected[2]) < 1e-8 * norm(domain, expected[2])


def test_a_low_degree_on_curved_cells_is_warned_of_once():
    W = mixed_space(domain := curved_mesh(2, 3), 1)
    problem = cr.LinearProblem(
        stokes_form(W), ufl.TestFunctions(W)[0][0] * dx, bcs=[cr.dirichletbc(W.sub(0))]
    )
    before = domain.geometry.x.copy()
    with pytest.warns(UserWarning, match="constant pressure.*degree 2 or higher"):
        problem.solve()
    assert abs(mean(domain, problem.solve()[2])) < 1e-13
    assert np.array_equal(domain.geometry.x, before)


@pytest.mark.ranks3
def test_a_well_is_an_ordinary_condition_on_the_pressure():
    domain = unit_mesh(2, 4)
    parts = [
        basix.ufl.element("DG", "triangle", 1, shape=(2,)),
        basix.ufl.element("P", "triangle", 2),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = (inner(u + grad(p), v) - inner(u, grad(q))) * dx, q * dx
    domain.topology.create_connectivity(0, 2)
    corner = mesh.locate_entities(domain, 0, lambda x: x[0] + x[1] < 1e-9)
    bcs = [fem.dirichletbc(1e5, fem.locate_dofs_topological(W.sub(1), 0, corner), W.sub(1))]
    found, expected = cr.LinearProblem(a, L, bcs=bcs).solve(), solve(a, L, bcs)
    assert norm(domain, found - expected) < 1e-7


def test_a_free_body_in_balance_gets_one_of_its_solutions_and_a_warning():
    domain = unit_mesh(2, 4)
    V, x = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = dot(ufl.FacetNormal(domain), v) * ds
    with pytest.warns(UserWarning, match="one of many solutions"):
        found = cr.LinearProblem(inner(sym(grad(u)), grad(v)) * dx, L).solve()
    assert norm(domain, sym(grad(found - x))) < 1e-10
    assert WORLD.allreduce(np.abs(found.x.array).max(initial=0)) < 1e4


def test_an_approximate_jacobian_does_not_hide_a_slow_error():
    """Its film coefficient is far too large, so each step hardly changes the mean temperature."""
    domain = unit_mesh(2, 6)
    V, x = fem.functionspace(domain, ("P", 2)), ufl.SpatialCoordinate(domain)
    T, v, u = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    T.interpolate(lambda x: 300 + x[0])
    F = 400 * inner(grad(T), grad(v)) * dx + 5.67e-8 * T**4 * v * ds - (1900 + x[0]) * v * dx
    J = 400 * inner(grad(u), grad(v)) * dx + 1e7 * u * v * ds
    with pytest.raises(cr.ConvergenceError, match="Newton's method did not converge"):
        cr.NonlinearProblem(F, T, J=J, tolerance=1e-3).solve()


def test_a_solution_may_decay_to_the_end_of_the_doubles():
    V = fem.functionspace(domain := unit_mesh(2, 3), ("P", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = ((u - old) * v + 1e8 * (1 + u**2) * inner(grad(u), grad(v))) * dx
    problem = cr.NonlinearProblem(F, u, bcs=[cr.dirichletbc(V)])
    u.x.array[:] = 1
    for _ in range(40):
        old.x.array[:] = u.x.array
        problem.solve()
    assert norm(domain, u) == 0


def test_a_stiff_penalty_is_met_by_full_steps():
    domain = unit_mesh(2, 24)
    V = fem.functionspace(domain, ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) + (1e8 * ufl.max_value(u - 0.01, 0) - 1) * v) * dx(degree=2)
    cr.NonlinearProblem(F, u, bcs=[cr.dirichletbc(V)]).solve()
    assert cr.point_values(u, [(0.5, 0.5)])[0] == pytest.approx(0.01 + 1e-8, abs=1e-9)


def test_a_nonlinear_problem_with_many_solutions_is_warned_of():
    domain = unit_mesh(2, 4)
    V, x = fem.functionspace(domain, ("P", 2)), ufl.SpatialCoordinate(domain)
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: 1 + x[0] / 10)
    F = inner((1 + u**2) * grad(u - x[0] / 8), grad(v)) * dx - 0.01 * (x[0] - 0.5) * v * dx
    with pytest.warns(UserWarning, match="one of many solutions"):
        cr.NonlinearProblem(F, u).solve()


def test_a_krylov_method_of_the_user_is_right_under_a_high_contrast():
    domain = build(*shuffle(*kuhn(2, 24)))
    V, x = fem.functionspace(domain, ("P", 1)), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.conditional(abs(x[0] - 0.5) < 0.25, 1e8, 1) * inner(grad(u), grad(v)) * dx
    exact = ufl.min_value(x[0], 0.25) + ufl.max_value(x[0] - 0.75, 0)
    exact += 1e-8 * ufl.max_value(0, ufl.min_value(x[0] - 0.25, 0.5))
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
    bcs = [cr.dirichletbc(V, exact, side(domain, 0, 0, 1))]
    L = fem.Constant(domain, 0.0) * v * dx
    assert (
        norm(domain, cr.LinearProblem(a, L, bcs=bcs, petsc_options=options).solve() - exact) < 1e-11
    )


def test_a_component_that_rounding_hides_beside_its_siblings_warns():
    """Heated steel on very soft springs: its thickness grows by less than rounding can do."""
    domain = mesh.create_rectangle(WORLD, [(0, 0), (2, 0.02)], (100, 4))
    V, x = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), 1e-3 * (x - ufl.as_vector([0, 0.01]))
    a = (16e10 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + 1e11 * div(u) * div(v)) * dx
    L = 36e7 * div(v) * dx + 3 * inner(exact, v) * ufl.ds
    problem = cr.LinearProblem(a + 3 * inner(u, v) * ufl.ds, L)
    with pytest.warns(UserWarning, match=r"Rounding \w+ u.sub\(1\)"):
        found = problem.solve()
    assert norm(domain, found - exact) < problem.info.error * norm(domain, exact)
