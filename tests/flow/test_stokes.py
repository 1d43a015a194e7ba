"""``StokesProblem`` finds the right solution."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, grad

import dolfinx_cr as cr
from support.flows import (
    force,
    integrate,
    interpolant,
    mean,
    norm,
    plain_stokes,
    polynomial_flow,
    smooth_flow,
    velocity_space,
)
from support.meshes import (
    WORLD,
    all_but_right,
    build,
    curved_mesh,
    kuhn,
    shuffle,
    side,
    two_pieces,
    unit_mesh,
)


def errors(domain, degree, flow=smooth_flow, **options):
    """H1 and L2 errors of the velocity, and L2 error of the pressure."""
    V = velocity_space(domain, degree)
    u, p = flow(ufl.SpatialCoordinate(domain))
    uh, ph = cr.StokesProblem(V, force(u, p), bcs=[cr.dirichletbc(V, u)], **options).solve()
    shift = fem.Constant(domain, mean(domain, p))
    return np.array(
        [norm(domain, e, 2 * degree + 4) for e in (grad(uh - u), uh - u, ph - p + shift)]
    )


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, p) for p in range(1, 7)] + [(3, p) for p in range(1, 5)]
)
@pytest.mark.sweep(4)
def test_polynomial_flow_is_reproduced(dim, degree):
    domain = unit_mesh(dim, 5 - dim)
    V = velocity_space(domain, degree)
    u, p = polynomial_flow(ufl.SpatialCoordinate(domain), degree)
    uh, ph = cr.StokesProblem(
        V, force(u, p, 0.3), bcs=[cr.dirichletbc(V, u)], viscosity=0.3
    ).solve()
    assert norm(domain, grad(uh - u)) < 1e-11
    assert norm(domain, ph - p + fem.Constant(domain, mean(domain, p))) < 1e-11


@pytest.mark.parametrize(
    ("dim", "degree", "n"),
    [(2, 1, 16), (2, 2, 8), (2, 3, 8), (2, 4, 6), (2, 5, 4), (2, 6, 3)]
    + [(3, 1, 5), (3, 2, 3), (3, 3, 2), (3, 4, 3)],
)
@pytest.mark.sweep(7)
def test_optimal_rates(dim, degree, n):
    coarse, fine = (errors(unit_mesh(dim, size), degree) for size in (n, 2 * n))
    rates = np.log2(coarse / fine)
    assert np.all(rates > np.array([degree, degree + 1, degree]) - 0.25), rates


@pytest.mark.slow
def test_exponential_convergence_in_the_degree():
    domain = unit_mesh(2, 2)
    h1 = np.array([errors(domain, degree)[0] for degree in (2, 5, 8, 11)])
    gain_per_degree = (h1[:-1] / h1[1:]) ** (1 / 3)
    assert np.all(gain_per_degree > 2 * np.e), h1
    assert h1[-1] < 1e-10


@pytest.mark.parametrize(
    ("dim", "degree", "n"), [(2, 1, 12), (2, 2, 6), (2, 3, 6), (3, 1, 4), (3, 2, 3)]
)
@pytest.mark.sweep(5)
def test_curved_cells_keep_the_rate(dim, degree, n):
    coarse, fine = (errors(curved_mesh(dim, size), degree) for size in (n, 2 * n))
    assert np.all(np.log2(coarse / fine)[[0, 2]] > degree - 0.25)


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 4), (3, 2), (3, 3)])
@pytest.mark.sweep(4)
def test_ranks_and_solvers_agree_with_plain_ufl(dim, degree):
    def fingerprint(domain, solver):
        x = ufl.SpatialCoordinate(domain)
        V, (u, p), facets = velocity_space(domain, degree), smooth_flow(x), all_but_right(domain)
        if solver == "ufl":
            uh, ph = plain_stokes(V, force(u, p), u, facets)
        else:
            bcs = [cr.dirichletbc(V, interpolant(V, u), facets)]
            uh, ph = cr.StokesProblem(V, force(u, p), bcs=bcs, solver=solver).solve()
        return [norm(domain, e, 2 * degree + 4) for e in (grad(uh - u), ph - p)]

    n = 5 - dim
    parallel = [fingerprint(unit_mesh(dim, n), solver) for solver in ("ufl", "direct")]
    parallel += [
        fingerprint(unit_mesh(dim, n, empty_rank=True), s) for s in ("direct", "iterative")
    ]
    serial = fingerprint(unit_mesh(dim, n, MPI.COMM_SELF), "ufl")
    np.testing.assert_allclose(parallel, [serial] * 4, rtol=1e-9)


@pytest.mark.ranks3
def test_each_enclosed_piece_has_zero_mean_pressure():
    domain = two_pieces(2, 3)
    V, x = velocity_space(domain, 4), ufl.SpatialCoordinate(domain)
    _, p = cr.StokesProblem(V, (1, 0)).solve()
    assert norm(domain, p - x[0] + ufl.conditional(x[0] < 1.5, 0.5, 2.5)) < 1e-12
    closed = np.concatenate([side(domain, 0, 0, 1, 2), side(domain, 1, 0, 1)])
    _, p = cr.StokesProblem(V, (1, 0), bcs=[cr.dirichletbc(V, 0, closed)]).solve()
    assert norm(domain, p - x[0] + ufl.conditional(x[0] < 1.5, 0.5, 3.0)) < 1e-12


def test_an_interior_wall_separates_the_pressures():
    domain = build(*shuffle(*kuhn(2, 4)))
    V, x = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
    wall = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    _, p = cr.StokesProblem(V, (1, 0), bcs=[cr.dirichletbc(V), cr.dirichletbc(V, 0, wall)]).solve()
    assert norm(domain, p - x[0] + ufl.conditional(x[0] < 0.5, 0.25, 0.75)) < 1e-12


def stock_condition(V, value):
    g = fem.Function(V)
    g.interpolate(value)
    V.mesh.topology.create_connectivity(V.mesh.topology.dim - 1, V.mesh.topology.dim)
    facets = mesh.exterior_facet_indices(V.mesh.topology)
    return fem.dirichletbc(g, fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets))


@pytest.mark.parametrize("condition", [cr.dirichletbc, stock_condition])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1), (3, 2)])
@pytest.mark.sweep(3)
def test_net_flux_is_removed_if_interpolation_made_it_and_refused_if_not(condition, dim, degree):
    domain = unit_mesh(dim, 6 - dim)
    V = velocity_space(domain, degree)

    def balanced(x):
        u = [np.exp(2 * x[0]) * np.sin(2 * x[1]), np.exp(2 * x[0]) * np.cos(2 * x[1]), 0 * x[0]]
        return np.array(u[:dim])

    problem = cr.StokesProblem(V, 0, bcs=[condition(V, balanced)])
    u, _ = problem.solve()
    g = fem.Function(V)
    g.interpolate(balanced)
    left = abs(integrate(domain, ufl.inner(g, ufl.FacetNormal(domain)) * ufl.ds))
    assert left > 1e-9
    # Facet means leave a formula no net flux to remove.
    expected = 0 if condition is cr.dirichletbc else left
    assert problem.info.removed_flux == pytest.approx(expected, rel=1e-6, abs=1e-12)
    assert norm(domain, div(u)) < 1e-11
    with pytest.raises(ValueError, match=r"net flux of 0\.25 "):
        cr.StokesProblem(V, 0, bcs=[condition(V, lambda x: x[:dim] / (4 * dim))]).solve()


def test_a_slight_imbalance_in_a_formula_is_refused_even_on_a_coarse_mesh():
    V = velocity_space(unit_mesh(2, 3), 1)
    bcs = [
        cr.dirichletbc(V, lambda x: np.array([(1 + x[0] / 1000) * 6 * x[1] * (1 - x[1]), 0 * x[0]]))
    ]
    with pytest.raises(ValueError, match="net flux of 0.001 "):
        cr.StokesProblem(V, 0, bcs=bcs).solve()
    u, _ = cr.StokesProblem(V, 0, bcs=bcs, flux_tolerance=1e-2).solve()
    assert norm(V.mesh, div(u)) < 1e-12


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (2, 4), (3, 2), (3, 3)])
@pytest.mark.sweep(3)
def test_lid_driven_cavity_with_conflicting_corners(dim, degree):
    domain = unit_mesh(dim, 6 - dim)
    V, direction = velocity_space(domain, degree), np.eye(dim)[0]
    for bcs in (
        [cr.dirichletbc(V), cr.dirichletbc(V, direction, side(domain, 1, 1))],
        [stock_condition(V, lambda x: np.outer(direction, np.isclose(x[1], 1)))],
    ):
        u, _ = cr.StokesProblem(V, 0, bcs=bcs).solve()
        assert abs(integrate(domain, div(u) * ufl.dx)) < 1e-12
        assert norm(domain, u) > 0.1


def test_basic_variant_in_3d_warns_and_raises_when_it_stalls():
    domain = build(*shuffle(*kuhn(3, 2)))
    V = velocity_space(domain, 3, "basic")
    u, p = smooth_flow(ufl.SpatialCoordinate(domain))
    with pytest.warns(UserWarning, match='variant="stable"'):
        problem = cr.StokesProblem(V, force(u, p), bcs=[cr.dirichletbc(V, u)])
    with pytest.raises(cr.ConvergenceError, match='variant="stable"'):
        problem.solve()
    with pytest.warns(UserWarning, match="not stable"):
        uh, _ = cr.StokesProblem(V, ufl.SpatialCoordinate(domain)[1] * u).solve()
    assert norm(domain, div(uh)) < 1e-10 * norm(domain, grad(uh))


@pytest.mark.ranks3
def test_bad_input_is_refused_on_every_rank():
    domain = unit_mesh(2, 3, empty_rank=True)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    g = fem.Function(V)
    late_nan = cr.dirichletbc(V, g)
    g.x.array[: 20 * (WORLD.rank == WORLD.size - 1)] = np.nan
    for space, f, options, cause in [
        (fem.functionspace(domain, cr.CR(2)), 0, {}, "scalar"),
        (fem.functionspace(domain, ("P", 2, (2,))), 0, {}, "not a Crouzeix-Raviart"),
        *[(V, 0, {"viscosity": nu}, "positive and finite") for nu in (0, -1, np.nan, np.inf)],
        (V, 0, {"viscosity": x[0] - 0.2}, "positive and finite"),
        (V, 0, {"reaction": -1}, "not negative"),
        (V, (np.nan, 0), {}, "NaN"),
        (V, ufl.sqrt(x[0] - 0.2) * x, {}, "NaN"),
        (V, x[0], {}, "shape"),
        (V, 0, {"bcs": [late_nan]}, "NaN"),
        (V, 0, {"bcs": []}, "no Dirichlet facet"),
        (V, 0, {"bcs": cr.gauge(V)}, "no Dirichlet facet"),
        (V, 0, {"bcs": [cr.dirichletbc(V.sub(0))]}, "y component"),
        (V, 0, {"bcs": [cr.dirichletbc(velocity_space(domain, 3))]}, "another function space"),
        (V, 0, {"solver": "fast"}, "Unknown solver"),
    ]:
        with pytest.raises(ValueError, match=cause):
            cr.StokesProblem(space, f, **options).solve()
