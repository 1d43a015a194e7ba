"""The error estimate follows the true error, and adaptivity restores the orders."""

import gc
import weakref
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, grad

import dolfinx_cr as cr
from support.corner import corner_error, corner_flow, corner_problem
from support.flows import boundary_layer_problem, norm, polynomial_flow, smooth_flow, velocity_space
from support.meshes import WORLD, all_but_right, build, curved_mesh, kuhn, side, unit_mesh

CASES = ["plain", "traction", "reaction", "viscosity", "symmetric", "convection", "robust", "all"]


def manufactured(domain, degree, case, flow, scale=1.0):
    """The problem whose solution is the flow; ``all`` is pressure-robust with all Stokes data."""
    x, V, (u, p) = ufl.SpatialCoordinate(domain), velocity_space(domain, degree), flow
    has = {name: case in (name, "all") for name in CASES}
    scale = fem.Constant(domain, scale)
    nu = scale * (1 + x[0] + x[1]) if has["viscosity"] else scale
    strain = grad(u) + grad(u).T if has["symmetric"] else grad(u)
    stress = nu * strain - scale * p * ufl.Identity(len(x))
    options = {"viscosity": nu, "symmetric_gradient": has["symmetric"]}
    options["bcs"] = [cr.dirichletbc(V, u, all_but_right(domain) if has["traction"] else None)]
    if has["traction"]:
        options["tractions"] = [(side(domain, 0, 1), stress * ufl.FacetNormal(domain))]
    if case == "convection":
        return cr.NavierStokesProblem(V, grad(u) * u - div(stress), **options)
    sigma = 30 * scale if has["reaction"] else 0
    return cr.StokesProblem(
        V, sigma * u - div(stress), reaction=sigma, pressure_robust=has["robust"], **options
    )


def ratio(domain, degree, case, **options):
    flow = smooth_flow(ufl.SpatialCoordinate(domain))
    problem = manufactured(domain, degree, case, flow, **options)
    u, _ = problem.solve()
    return cr.estimate_error(problem).total / norm(domain, grad(u - flow[0]), 2 * degree + 6)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sweep(8)
def test_it_stays_in_step_with_the_error(case):
    coarse, fine = (ratio(unit_mesh(2, n), 3, case) for n in (4, 16))
    assert 0.9 < fine < 2.5 and 0.7 < coarse / fine < 1.4


@pytest.mark.sweep(4)
@pytest.mark.parametrize(
    ("make", "dim", "degree", "case"),
    [
        (unit_mesh, 3, 2, "traction"),
        (unit_mesh, 3, 3, "all"),
        (curved_mesh, 2, 3, "plain"),
        (unit_mesh, 2, 1, "robust"),
    ],
)
@pytest.mark.slow
def test_other_cells(make, dim, degree, case):
    coarse, fine = (ratio(make(dim, n), degree, case) for n in ((2, 4) if dim == 3 else (4, 16)))
    assert 0.9 < fine < 3 and 0.6 < coarse / fine < 1.6


@pytest.mark.slow
def test_a_strong_reaction_does_not_inflate_it():
    domain = unit_mesh(2, 8)
    V, (u, p) = velocity_space(domain, 3), smooth_flow(ufl.SpatialCoordinate(domain))
    sigma = fem.Constant(domain, 1e7)
    f = sigma * u - div(grad(u)) + grad(p)
    problem = cr.StokesProblem(V, f, bcs=[cr.dirichletbc(V, u)], reaction=sigma)
    error = norm(domain, grad(problem.solve()[0] - u), 12)
    assert 1 < cr.estimate_error(problem).total / error < 15


def test_it_follows_the_error_at_reynolds_number_100():
    domain = unit_mesh(2, 6)
    V, (u, p) = velocity_space(domain, 2), smooth_flow(ufl.SpatialCoordinate(domain))
    f = grad(u) * u - div(grad(u)) / 100 + grad(p)
    problem = cr.NavierStokesProblem(V, f, bcs=[cr.dirichletbc(V, u)], viscosity=0.01)
    error = norm(domain, grad(problem.solve()[0] - u), 12)
    assert 1 < cr.estimate_error(problem).total / error < 10


@pytest.mark.slow
def test_adapt_converges_from_a_boundary_layer_mesh():
    make = partial(boundary_layer_problem, degree=3, thickness=0.02)
    domain = mesh.create_unit_square(WORLD, 4, 12)
    domain.geometry.x[:, 1] = np.expm1(5 * domain.geometry.x[:, 1]) / np.expm1(5)
    for level in cr.adapt(make, domain, tolerance=2e-3, max_unknowns=5e4):
        error = norm(level.data.mesh, grad(level.u - level.data.mesh.exact), 14)
        assert 0.9 < level.estimate.total / error < 3
    assert error < 2.2e-3


@pytest.mark.slow
def test_the_viscosity_sets_no_scale():
    domain = unit_mesh(2, 4)
    assert ratio(domain, 3, "plain", scale=1e-6) == pytest.approx(ratio(domain, 3, "plain"), 1e-6)


@pytest.mark.sweep(4)
@pytest.mark.parametrize("case", CASES[1:-1])
def test_it_vanishes_for_an_exact_solution(case):
    domain = unit_mesh(2, 3)
    # The method is exact for a stress of degree p - 1.
    flow = polynomial_flow(ufl.SpatialCoordinate(domain), 3 - (case == "viscosity"))
    problem = manufactured(domain, 3, case, flow)
    problem.solve()
    assert cr.estimate_error(problem).total < 1e-9


@pytest.mark.ranks3
@pytest.mark.parametrize("as_callable", [False, True])
def test_layers_a_symmetry_plane_and_an_inner_wall_leave_no_residual(as_callable):
    """Shear flow through viscosities 1 and 3, which a sheet at y = 3/4 drives."""
    data = cr.read_mesh("square:4", WORLD)
    V, y = velocity_space(data.mesh, 2), ufl.SpatialCoordinate(data.mesh)[1]
    exact = ufl.as_vector([ufl.min_value(ufl.min_value(3 * y, 1 + y), 1.75), 0])
    sheet = mesh.locate_entities(data.mesh, 1, lambda x: np.isclose(x[1], 0.75))
    bcs = [
        cr.dirichletbc(V, exact, np.append(data.facets("left", "right", "bottom"), sheet)),
        cr.dirichletbc(V.sub(1), 0, data.facets("top")),
    ]
    viscosity = (
        (lambda x: 1 + 2.0 * (x[1] > 0.5)) if as_callable else ufl.conditional(y > 0.5, 3, 1)
    )
    problem = cr.StokesProblem(V, 0, bcs=bcs, viscosity=viscosity)
    assert norm(data.mesh, problem.solve()[0] - exact, 4) < 1e-12
    assert cr.estimate_error(problem).total < 1e-9


@pytest.mark.parametrize("kind", ["walls", "traction", "callable"])
@pytest.mark.sweep(3)
def test_a_gradient_force_does_not_inflate_it(kind):
    domain = unit_mesh(2, 4)
    V, x, size = velocity_space(domain, 2), ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    potential, options = size * ufl.sin(3 * x[0] + 2 * x[1]), {}
    force = grad(potential) + ufl.as_vector([x[1] ** 2, 0])
    if kind == "traction":
        options["bcs"] = [cr.dirichletbc(V, 0, all_but_right(domain))]
        options["tractions"] = [(side(domain, 0, 1), -potential * ufl.FacetNormal(domain))]
    if kind == "callable":

        def force(x):
            return np.outer([3, 2], size.value * np.cos(3 * x[0] + 2 * x[1])) + [
                x[1] ** 2,
                0 * x[1],
            ]

    problem, totals = cr.StokesProblem(V, force, pressure_robust=True, **options), []
    for size.value in (0, 1e4):
        problem.solve()
        totals.append(cr.estimate_error(problem).total)
    assert totals[1] == pytest.approx(totals[0], rel=1e-3)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_pressure_that_jumps_with_the_viscosity_leaves_no_residual(symmetric):
    """The pressure is the normal viscous stress, which varies along the layers' interface."""
    domain = cr.read_mesh("square:2", WORLD).mesh
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    exact, nu = ufl.as_vector([x[0] ** 2, x[0] * (1 - 2 * x[1])]), ufl.conditional(x[1] > 0.5, 3, 1)
    viscous = nu * (grad(exact) + symmetric * grad(exact).T)
    problem = cr.StokesProblem(
        V,
        grad(viscous[1, 1]) - div(viscous),
        bcs=[cr.dirichletbc(V, exact)],
        viscosity=nu,
        symmetric_gradient=symmetric,
        pressure_robust=True,
    )
    assert norm(domain, problem.solve()[0] - exact, 4) < 1e-12
    assert cr.estimate_error(problem).total < 1e-9


@pytest.mark.slow
def test_an_inner_wall_that_holds_the_normal_component_takes_a_jump_of_the_pressure():
    domain = cr.read_mesh("square:2", WORLD).mesh
    V, y = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)[1]
    wall = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], 0.5))
    problem = cr.StokesProblem(
        V,
        ufl.as_vector([ufl.conditional(y > 0.5, 1, 0), 0]),
        bcs=[cr.dirichletbc(V), cr.dirichletbc(V.sub(1), 0, wall)],
        pressure_robust=True,
    )
    assert norm(domain, problem.solve()[0], 4) < 1e-12
    assert cr.estimate_error(problem).total < 1e-9


@pytest.mark.slow
def test_facets_that_hold_an_oblique_component_leave_no_residual():
    """The line x = 1/2 and the side x = 1 of a square are sheared, and hold only u_y.

    The flow has a kink on the line, where a jump of 5/4 in the pressure balances the stress in x.
    """
    points, cells = kuhn(2, 2)
    domain = build(points + np.outer(points[:, 1], [0.5, 0]), cells)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    s = x[0] - x[1] / 2 - 0.5
    exact, p = ufl.as_vector([1, 2]) * ufl.max_value(s, 0), x[1] ** 3
    traction = (grad(exact) - (p + 1.25) * ufl.Identity(2)) * ufl.FacetNormal(domain)

    def at(where, value):
        return mesh.locate_entities(domain, 1, lambda x: np.isclose(where @ x[:2], value))

    across, up = np.array([1, -0.5]), np.array([0, 1])
    bcs = [
        cr.dirichletbc(V.sub(1), exact[1], np.append(at(across, 0.5), at(across, 1))),
        cr.dirichletbc(V, exact, np.concatenate([at(across, 0), at(up, 0), at(up, 1)])),
    ]
    problem = cr.StokesProblem(
        V, grad(p), bcs=bcs, tractions=[(at(across, 1), traction)], pressure_robust=True
    )
    assert norm(domain, problem.solve()[0] - exact, 4) < 1e-12
    assert cr.estimate_error(problem).total < 1e-9


def test_the_indicators_sum_up_and_stale_ones_are_refused():
    domain = unit_mesh(2, 3)
    V, speed = velocity_space(domain, 2), fem.Constant(domain, (1.0, 0.0))
    problem = cr.StokesProblem(
        V, 0, bcs=[cr.dirichletbc(V), cr.dirichletbc(V, speed, side(domain, 1, 1))]
    )
    with pytest.raises(RuntimeError, match="solve"):
        cr.estimate_error(problem)
    problem.solve()
    estimate = cr.estimate_error(problem)
    per_area = estimate.indicators / ufl.sqrt(ufl.CellVolume(domain))
    assert norm(domain, per_area) == pytest.approx(estimate.total)
    speed.value[0] = 2
    with pytest.raises(RuntimeError, match="boundary data have changed"):
        cr.estimate_error(problem)


@pytest.mark.sweep(4)
@pytest.mark.parametrize("degree", [3, 1, 2, 4])
def test_adaptivity_restores_the_order_at_a_corner(degree):
    data = cr.read_mesh("lshape:2", WORLD)
    levels = cr.adapt(partial(corner_problem, degree=degree), data, max_unknowns=6e4)
    table = np.array(
        [(each.unknowns, corner_error(each.u), each.estimate.total) for each in levels]
    )
    unknowns, errors, estimates = table.T
    late = unknowns > unknowns[-1] / 12
    assert -2 * np.polyfit(np.log(unknowns[late]), np.log(errors[late]), 1)[0] > degree - 0.2
    assert (estimates / errors).max() < 2 * (estimates / errors).min()
    assert unknowns[-1] <= 6e4 and np.all(unknowns[1:] > 1.3 * unknowns[:-1])


@pytest.mark.slow
def test_at_a_re_entrant_edge_it_beats_uniform_refinement():
    """Uniform refinement has the order 0.54; without stretched cells, the best is twice that."""

    def make(data):
        V, exact = velocity_space(data.mesh, 2), corner_flow(ufl.SpatialCoordinate(data.mesh))
        notch = mesh.locate_entities_boundary(data.mesh, 2, lambda x: x[:2].min(axis=0) == 0)
        outer = np.concatenate([side(data.mesh, axis, -1, 1) for axis in range(2)])
        ends = cr.dirichletbc(V.sub(2), 0, side(data.mesh, 2, -1, 1))
        bcs = [ends, cr.dirichletbc(V, exact, outer), cr.dirichletbc(V, 0, notch)]
        return cr.StokesProblem(V, 0, bcs=bcs)

    def order(table):
        return -3 * np.polyfit(*np.log(table[-3:]).T, 1)[0]

    points, cells = kuhn(3, 2)
    data = cr.refine(build(2 * points - 1, cells[points[cells, :2].mean(axis=1).min(axis=1) < 0.5]))
    adaptive = [
        (level.unknowns, corner_error(level.u)) for level in cr.adapt(make, data, max_unknowns=3e5)
    ]
    uniform = []
    for _ in range(3):
        problem = make(data := cr.refine(data, None if uniform else []))
        u, _ = problem.solve()
        uniform.append((problem.info.unknowns, corner_error(u)))
    assert order(adaptive) > 0.9 and order(uniform) < 0.7
    assert np.all(np.array(adaptive[-1]) < uniform[-1])


@pytest.mark.ranks3
def test_how_the_loop_ends_and_that_it_keeps_no_level(request):
    gc.disable()  # Python's own collections come at no fixed time.
    request.addfinalizer(gc.enable)

    def make(data):
        return cr.StokesProblem(velocity_space(data.mesh, 2), lambda x: (x[1], -x[0]))

    data, meshes, totals = cr.read_mesh("lshape:1", WORLD), [], []
    for level in cr.adapt(make, data, tolerance=0.03):
        assert not any(earlier() for earlier in meshes[1:])
        meshes.append(weakref.ref(level.data.mesh.topology))
        totals.append(level.estimate.total)
    assert len(totals) > 3 and totals[-1] <= 0.03 < totals[-2]
    with pytest.warns(UserWarning, match="max_unknowns = 500"):
        assert list(cr.adapt(make, data, tolerance=1e-9, max_unknowns=500))[-1].unknowns <= 500
    with pytest.raises(ValueError, match="mesh of the data"):
        list(cr.adapt(lambda _: make(data), data))
    with pytest.raises(ValueError, match="tolerance"):
        cr.adapt(make, data, tolerance=0)


@pytest.mark.slow
def test_an_infinite_error_ends_the_loop_with_its_cause():
    def cavity(data):
        V = velocity_space(data.mesh, 3)
        return cr.StokesProblem(
            V, 0, bcs=[cr.dirichletbc(V), cr.dirichletbc(V, (1, 0), data.facets("top"))]
        )

    with pytest.warns(UserWarning, match="values that jump"):
        for _ in cr.adapt(cavity, cr.read_mesh("square:2", WORLD), tolerance=1e-3):
            pass


@pytest.mark.parametrize("has_rate", [True, False])
def test_it_follows_the_error_in_a_thin_slanted_channel(has_rate):
    """Poiseuille flow, on cells that are 80 times longer than high."""
    data = cr.read_mesh("square:8")
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    data.mesh.geometry.x[:, :2] = data.mesh.geometry.x[:, :2] * [80, 1] @ turn
    V, y = (
        velocity_space(data.mesh, 1),
        ufl.dot(ufl.SpatialCoordinate(data.mesh), ufl.as_vector(turn[1])),
    )
    inlet = cr.Inflow(data.facets("left"), 1) if has_rate else cr.Pressure(data.facets("left"), 960)
    bcs = [
        cr.dirichletbc(V, 0, data.facets("top", "bottom")),
        inlet,
        cr.Pressure(data.facets("right"), 0),
    ]
    problem = cr.StokesProblem(V, 0, bcs=bcs)
    error = norm(data.mesh, grad(problem.solve()[0] - 6 * y * (1 - y) * ufl.as_vector(turn[0])))
    assert 0.8 < cr.estimate_error(problem).total / error < 2
