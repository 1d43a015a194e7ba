"""With no option given, a user's form gets the right answer or an error."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_cr as cr
from support.flows import (
    force,
    interpolant,
    mean,
    norm,
    polynomial_flow,
    random_function,
    solve,
    velocity_space,
)
from support.forms import mixed_space, stokes_form
from support.meshes import (
    WORLD,
    build,
    curved_mesh,
    kuhn,
    shuffle,
    side,
    two_pieces,
    unit_mesh,
)


def stokes(W, f, bcs, viscosity=1.0, extra=0):
    L = inner(ufl.as_vector(f), ufl.TestFunctions(W)[0]) * dx(W.mesh) + extra
    problem = cr.LinearProblem(stokes_form(W, viscosity), L, bcs=bcs)
    return *ufl.split(problem.solve()), problem


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 2)])
def test_the_gauge_goes_to_the_pieces_and_components_that_need_it(dim, degree):
    domain = two_pieces(dim, 2, empty_rank=True)
    V = velocity_space(domain, degree)
    member, v = random_function(V), ufl.TestFunction(V)
    held = cr.dirichletbc(V.sub(0), member.sub(0).collapse(), side(domain, 0, 0))
    for bcs in ([], [held], [held, *cr.gauge(V)]):
        found = cr.LinearProblem(
            inner(ufl.TrialFunction(V), v) * dx, inner(member, v) * dx, bcs=bcs
        ).solve()
        assert norm(domain, found - member) < 1e-12


@pytest.mark.ranks3
def test_each_enclosed_piece_has_zero_mean_pressure():
    domain = two_pieces(2, 3)
    W, x = mixed_space(domain, 2), ufl.SpatialCoordinate(domain)
    closed = np.concatenate([side(domain, 0, 0, 1, 2), side(domain, 1, 0, 1)])
    for facets, second in [(None, 2.5), (closed, 3.0)]:
        _, p, _ = stokes(W, (1, 0), [cr.dirichletbc(W.sub(0), 0, facets)])
        assert norm(domain, p - x[0] + ufl.conditional(x[0] < 1.5, 0.5, second)) < 1e-12


def test_an_interior_wall_separates_the_pressures():
    domain = build(*shuffle(*kuhn(2, 4)))
    W, x = mixed_space(domain, 2), ufl.SpatialCoordinate(domain)
    wall = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    _, p, _ = stokes(W, (1, 0), [cr.dirichletbc(W.sub(0)), cr.dirichletbc(W.sub(0), 0, wall)])
    assert norm(domain, p - x[0] + ufl.conditional(x[0] < 0.5, 0.25, 0.75)) < 1e-12


def test_the_constant_is_found_from_the_operator_and_not_from_the_conditions():
    """Nitsche's walls enclose the flow without any condition; a mass term fixes the constant."""
    domain = unit_mesh(2, 3)
    W, x, n = mixed_space(domain, 2), ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    walls = (200 * inner(u, v) - inner(grad(u) * n - p * n, v) - inner(grad(v) * n - q * n, u)) * ds
    w = cr.LinearProblem(stokes_form(W) + walls, v[0] * dx).solve()
    assert norm(domain, w[2] - x[0] + 0.5) < 1e-12
    squeeze = [cr.dirichletbc(W.sub(0), -x / 2)]
    w = cr.LinearProblem(
        stokes_form(W) - 1e-6 * p * q * dx, fem.Constant(domain, 0.0) * q * dx, bcs=squeeze
    ).solve()
    assert mean(domain, w[2]) == pytest.approx(1e6, rel=1e-8)


@pytest.mark.parametrize("pin", [False, True])
@pytest.mark.sweep(2)
def test_taylor_hood_with_a_net_flux_from_interpolation(pin):
    domain = unit_mesh(2, 4)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W, (x, y) = (
        fem.functionspace(domain, basix.ufl.mixed_element(parts)),
        ufl.SpatialCoordinate(domain),
    )
    bcs = [
        cr.dirichletbc(W.sub(0), ufl.exp(2 * x) * ufl.as_vector([ufl.sin(2 * y), ufl.cos(2 * y)]))
    ]
    if pin:
        corner = mesh.locate_entities(domain, 0, lambda x: x[0] + x[1] < 1e-9)
        domain.topology.create_connectivity(0, 2)
        bcs.append(fem.dirichletbc(5.0, fem.locate_dofs_topological(W.sub(1), 0, corner), W.sub(1)))
    u, p, problem = stokes(W, (1e-30, 0), bcs)
    assert problem.info.removed_flux > 1e-6 and abs(mean(domain, div(u))) < 1e-13
    assert (abs(mean(domain, p)) < 1e-12) != pin


@pytest.mark.ranks3
def test_facet_means_and_net_flux():
    domain = unit_mesh(2, 4, empty_rank=True)
    W, (x, y) = mixed_space(domain, 2), ufl.SpatialCoordinate(domain)
    plug, walls = (
        cr.dirichletbc(W.sub(0), (1, 0), side(domain, 0, 0)),
        cr.dirichletbc(W.sub(0), 0, side(domain, 1, 0, 1)),
    )
    *_, problem = stokes(W, (1, 0), [plug, walls])
    assert cr.boundary_flux(problem.u.sub(0), side(domain, 0, 1)) == pytest.approx(1, abs=1e-12)

    g = interpolant(
        velocity_space(domain, 2), ufl.exp(2 * x) * ufl.as_vector([ufl.sin(2 * y), ufl.cos(2 * y)])
    )
    u, _, problem = stokes(W, (1, 0), [cr.dirichletbc(W.sub(0), g)])
    assert problem.info.removed_flux == pytest.approx(abs(mean(domain, div(g))), rel=1e-6)
    assert norm(domain, div(u)) < 1e-12

    leaking, source = [cr.dirichletbc(W.sub(0)), plug], ufl.TestFunctions(W)[1] * dx
    with pytest.raises(ValueError, match="net flux of -1 "):
        stokes(W, (1, 0), leaking)
    assert norm(domain, div(stokes(W, (1, 0), leaking, extra=source)[0]) + 1) < 1e-11
    with pytest.raises(ValueError, match="no solution.*sources"):
        stokes(W, (1, 0), leaking[:1], extra=source)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.sweep(2)
@pytest.mark.filterwarnings("ignore:On these curved cells")
def test_enclosed_flow_on_curved_cells(degree):
    """At degree one the velocity sees the constant faintly; it must not blow up."""
    domain = curved_mesh(2, 3)
    W = mixed_space(domain, degree)
    u, p, _ = stokes(W, (1e-30, 0), [cr.dirichletbc(W.sub(0), (1, 0))])
    assert norm(domain, u - ufl.as_vector([1, 0])) + norm(domain, p) < 1e-11


@pytest.mark.ranks3
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.sweep(2)
@pytest.mark.filterwarnings("ignore:The matrix is singular")
def test_a_neumann_problem_gets_zero_mean_or_is_refused(degree):
    domain = unit_mesh(2, 3)
    V, x = fem.functionspace(domain, cr.CR(degree, domain)), ufl.SpatialCoordinate(domain)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), x[0] ** 2 + x[1] - 5 / 6
    a, L = (
        inner(grad(u), grad(v)) * dx,
        -2 * v * dx + dot(grad(exact), ufl.FacetNormal(domain)) * v * ds,
    )
    assert norm(domain, cr.LinearProblem(a, L).solve() - exact) < 1e-12
    assert norm(domain, cr.LinearProblem(a + u.dx(1) * v * dx, L + v * dx).solve() - exact) < 1e-12
    with pytest.raises(ValueError, match="no solution: the form fixes u only up to a constant"):
        cr.LinearProblem(a, v * dx).solve()
    with pytest.raises(cr.ConvergenceError, match="no solution"):
        cr.LinearProblem(a + u.dx(1) * v * dx, v * dx).solve()
    corner = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9), V)
    with pytest.warns(UserWarning, match="not point values|holds no dof"):
        cr.LinearProblem(a, L, bcs=[corner]).solve()


def test_a_singular_problem_raises_and_leaves_the_function_alone():
    """A torque on a free elastic body has no equilibrium."""
    domain = unit_mesh(2, 3)
    V, (x, y) = velocity_space(domain, 2), ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5, 0.5])
    u, v, result = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    result.x.array[:] = 7
    with pytest.raises(cr.ConvergenceError, match="singular"):
        cr.LinearProblem(
            inner(ufl.sym(grad(u)), grad(v)) * dx, (x * v[1] - y * v[0]) * dx, u=result
        ).solve()
    assert np.all(result.x.array == 7)


@pytest.mark.ranks3
def test_nan_on_one_rank_raises_on_all():
    domain = unit_mesh(2, 3)
    V = fem.functionspace(domain, cr.CR(3, domain))
    u, v, (k, f, g) = ufl.TrialFunction(V), ufl.TestFunction(V), (fem.Function(V) for _ in range(3))
    problem = cr.LinearProblem((1 + k) * u * v * dx, f * v * dx, bcs=[cr.dirichletbc(V, g)])
    for data, cause in [
        (k, "matrix has NaN"),
        (f, "right-hand side has NaN"),
        (g, "Dirichlet.*NaN"),
    ]:
        data.x.array[: data.x.array.size * (WORLD.rank == WORLD.size - 1)] = np.nan
        with pytest.raises(ValueError, match=cause):
            problem.solve()
        data.x.array[:] = 0
    assert not problem.solve().x.array.any()


@pytest.mark.parametrize("n", [4, 11])
@pytest.mark.parametrize(
    ("length", "viscosity", "density"),
    [(0.1, 1.8e-5, 1.2), (0.1, 1.41, 1261), (1e-6, 1e-3, 1e3), (1e-6, 1e8, 0), (1e5, 1e21, 0)],
    ids=["air", "glycerine", "microchannel", "tiny", "mantle"],
)
@pytest.mark.sweep(3)
def test_units_do_not_matter(n, length, viscosity, density):
    domain = unit_mesh(2, n, scale=length)
    W, nu, rho, size = (
        mixed_space(domain, 3),
        *(fem.Constant(domain, float(c)) for c in (viscosity, density, length)),
    )
    u, p = polynomial_flow(ufl.SpatialCoordinate(domain) / size, 3)
    p *= nu / size
    trial, v, wind = ufl.TrialFunctions(W)[0], ufl.TestFunctions(W)[0], ufl.as_vector([0.01, 0.02])
    a = stokes_form(W, nu) + rho * inner(grad(trial) * wind, v) * dx
    problem = cr.LinearProblem(
        a, inner(force(u, p, nu) + rho * grad(u) * wind, v) * dx, bcs=[cr.dirichletbc(W.sub(0), u)]
    )
    uh, ph = ufl.split(problem.solve())
    assert norm(domain, grad(uh - u)) < 1e-11 * norm(domain, grad(u))
    assert norm(domain, ph - p + fem.Constant(domain, mean(domain, p))) < 1e-10 * norm(domain, p)
    assert problem.info.factorisation == "cell tree" and problem.info.iterations <= 4


def test_a_drag_that_jumps_by_a_million():
    domain = build(*shuffle(*kuhn(2, 8)))
    W, x = mixed_space(domain, 2), ufl.SpatialCoordinate(domain)
    drag = fem.Function(fem.functionspace(domain, ("DG", 0)))
    drag.interpolate(lambda x: np.where(x[0] < 0.5, 1, 1e6))
    a = stokes_form(W) + drag * inner(ufl.TrialFunctions(W)[0], v := ufl.TestFunctions(W)[0]) * dx
    problem = cr.LinearProblem(a, v[0] * dx, bcs=[cr.dirichletbc(W.sub(0), (1, 0))])
    uh, ph = ufl.split(problem.solve())
    exact = -(1e6 - 1) * (ufl.max_value(x[0] - 0.5, 0) - 1 / 8)
    assert (
        norm(domain, uh - ufl.as_vector([1, 0])) < 1e-10 and norm(domain, ph - exact) < 1e-10 * 1e6
    )
    assert problem.info.factorisation == "cell tree"


def test_a_field_in_tiny_units_is_solved_as_well_as_a_large_one():
    domain = unit_mesh(2, 4)
    W, x = (
        fem.functionspace(domain, basix.ufl.mixed_element([cr.CR(3, domain)] * 2)),
        ufl.SpatialCoordinate(domain),
    )
    (a, b), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    form = (inner(grad(a), grad(v)) + inner(grad(b), grad(w))) * dx + 30 * ufl.jump(b) * ufl.jump(
        w
    ) * ufl.dS
    exact = ufl.as_vector([1e15 * x[0] * x[1], 1e-15 * (x[0] ** 2 - x[1] ** 2)])
    bcs = [cr.dirichletbc(W.sub(i), exact[i]) for i in range(2)]
    found = cr.LinearProblem(form, fem.Constant(domain, 0.0) * v * dx, bcs=bcs).solve()
    assert all(norm(domain, found[i] - exact[i]) < 1e-12 * norm(domain, exact[i]) for i in range(2))


@pytest.mark.ranks3
@pytest.mark.parametrize(("degree", "length"), [(6, 1), (2, 30)])
def test_an_outlet_fixes_the_pressure_on_curved_cells(degree, length):
    """At high degree, and at the short end of a cell, an outlet's terms are small but not faint."""
    domain = curved_mesh(2, 3)
    outlet = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > 0.999)
    walls = np.setdiff1d(mesh.exterior_facet_indices(domain.topology), outlet)
    domain.geometry.x[:, 0] *= length
    W = mixed_space(domain, degree)
    a, L = stokes_form(W), ufl.TestFunctions(W)[0][0] * dx
    bcs = [cr.dirichletbc(W.sub(0), 0, walls)]
    found, expected = cr.LinearProblem(a, L, bcs=bcs).solve(), solve(a, L, bcs)
    assert norm(domain, found - expected) < 1e-9 * norm(domain, expected)


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_penalty_does_not_hide_the_other_equations(is_linear):
    domain = unit_mesh(2, 4)
    V, (x, y) = fem.functionspace(domain, ("P", 2)), ufl.SpatialCoordinate(domain)
    w, v, exact = fem.Function(V), ufl.TestFunction(V), 1 + x * y
    u = ufl.TrialFunction(V) if is_linear else w
    F = inner(grad(u), grad(v)) * dx + fem.Constant(domain, 1e30) * (u - exact) * v * ds
    if is_linear:
        F += 0.1 * inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * ufl.dS - 100 * v * dx
        cr.LinearProblem(*ufl.system(F), u=w).solve()
        exact = solve(*ufl.system(F), [cr.dirichletbc(V, exact)])
    else:
        cr.NonlinearProblem(F + 10 * (u**3 - exact**3) * v * dx, w).solve()
    assert norm(domain, w - exact) < 1e-9


@pytest.mark.ranks3
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_slight_imbalance_does_not_pass_as_a_huge_solution(is_linear):
    """Nothing leaves the domain, so the sources must cancel; the kernel is exp(x), no constant."""
    domain = unit_mesh(2, 4)
    V, x = fem.functionspace(domain, cr.CR(2, domain)), ufl.SpatialCoordinate(domain)
    w, v, excess = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    u = ufl.TrialFunction(V) if is_linear else w
    F = (inner(grad(u), grad(v)) - u * v.dx(0) - (x[0] - 0.5 + excess) * v) * dx
    problem = cr.LinearProblem(*ufl.system(F)) if is_linear else cr.NonlinearProblem(F, w)
    for excess.value in (1e-5, 1e-6, 1e-7):
        with pytest.raises(cr.ConvergenceError, match="singular"):
            problem.solve()


def test_a_huge_solution_that_the_form_determines_is_returned():
    V = fem.functionspace(domain := unit_mesh(2, 4), cr.CR(2, domain))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    found = cr.LinearProblem((inner(grad(u), grad(v)) + 1e-6 * u * v) * dx, v * dx).solve()
    assert mean(domain, found) == pytest.approx(1e6, rel=1e-6)


def test_data_whose_squares_leave_the_range_of_doubles():
    """A solution that decays in time gets there."""
    W, size = mixed_space(domain := unit_mesh(2, 3), 2), fem.Constant(domain, 1.0)
    L = size * ufl.TestFunctions(W)[0][0] * dx
    problem = cr.LinearProblem(stokes_form(W), L, bcs=[cr.dirichletbc(W.sub(0))])
    for size.value in (1e-100, 1e-200, 1e200):
        w = problem.solve()
        w.x.array[:] /= size.value
        assert norm(domain, w[2] - ufl.SpatialCoordinate(domain)[0] + 0.5) < 1e-12
