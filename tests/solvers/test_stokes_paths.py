"""The solution paths: accuracy at extremes, reuse, options and reports."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad

import dolfinx_cr as cr
from support.flows import (
    force,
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
    open_on_the_right,
    shuffle,
    side,
    unit_mesh,
)

SOLVERS = ["direct", "iterative"]


def relative_errors(domain, degree, length=1.0, viscosity=1.0, **options):
    """Errors of a polynomial flow whose pressure scales with the viscous stress."""
    V, nu = velocity_space(domain, degree), fem.Constant(domain, viscosity)
    length = fem.Constant(domain, length)
    u, p = polynomial_flow(ufl.SpatialCoordinate(domain) / length, degree)
    p *= nu / length
    problem = cr.StokesProblem(
        V, force(u, p, nu), bcs=[cr.dirichletbc(V, u)], viscosity=viscosity, **options
    )
    uh, ph = problem.solve()
    ph.x.array[:] += mean(domain, p)
    size = norm(domain, grad(u))
    return max(
        norm(domain, grad(uh - u)) / size, norm(domain, ph - p) / size / viscosity
    ), problem.info


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 4, 6), (3, 2, 4)])
@pytest.mark.parametrize(
    ("length", "viscosity"), [(1e-6, 1.0), (1e5, 1e-8), (1.0, 1e-8), (1e-6, 1e8)]
)
@pytest.mark.sweep(5)
def test_units_and_viscosity_do_not_matter(solver, dim, degree, n, length, viscosity):
    error, info = relative_errors(
        unit_mesh(dim, n, scale=length), degree, length, viscosity, solver=solver
    )
    assert error < 1e-11
    assert info.iterations < 200


def graded_towards_a_corner(levels):
    """L-shaped rings that halve in size, so that the cells keep their shape."""
    ring = np.array([[1, 0], [1, 1], [0, 1]])
    points = np.vstack([ring / 2**level for level in range(levels + 1)] + [[0, 0]])
    band = np.array([[0, 1, 3], [1, 4, 3], [1, 2, 5], [1, 5, 4]])
    cells = [band + 3 * level for level in range(levels)] + [
        3 * levels + np.array([[0, 1, 3], [1, 2, 3]])
    ]
    return build(*shuffle(points, np.vstack(cells)))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.sweep(4)
def test_grading_does_not_matter(solver, degree):
    assert relative_errors(graded_towards_a_corner(14), degree, solver=solver)[0] < 1e-11


@pytest.mark.parametrize("degree", [1, 4])
@pytest.mark.filterwarnings("ignore:Rounding limits the pressure")
def test_direct_path_on_cells_stretched_by_grading(degree):
    """Aspect ratios of 1e4 make β tiny; rounding then grows by 1 / β² for any solver."""
    points, cells = kuhn(2, 12)
    domain = build(*shuffle((1e4 ** (12 / 11 * points) - 1) / (1e4 ** (12 / 11) - 1), cells))
    beta = cr.inf_sup(velocity_space(domain, degree)).constant
    assert relative_errors(domain, degree)[0] < 1e-12 / beta**2


def test_a_long_channel_with_a_small_inf_sup_constant():
    points, cells = kuhn(2, 40)
    keep = np.all(points[cells][..., 1] < 0.06, axis=1)
    used, cells = np.unique(cells[keep], return_inverse=True)
    domain = build(*shuffle(points[used] * [2000, 20], cells.reshape(-1, 3)))
    V, (x, y) = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    u = ufl.as_vector([y * (1 - y), 0])
    uh, ph = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, u)]).solve()
    assert norm(domain, ph - 2 * (1000 - x)) < 1e-9 * norm(domain, ph)
    assert norm(domain, uh - u) < 1e-9 * norm(domain, u)


@pytest.mark.ranks3
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 3, 4), (3, 2, 2)])
@pytest.mark.parametrize("case", ["variable", "symmetric", "curved"])
@pytest.mark.sweep(12)
def test_general_coefficients_agree_with_plain_ufl(solver, dim, degree, n, case):
    domain = curved_mesh(dim, n) if case == "curved" else unit_mesh(dim, n)
    # Below degree 3, quadratic tetrahedra take another divergence than the plain one.
    degree = 3 if case == "curved" else degree
    V, x = velocity_space(domain, degree), ufl.SpatialCoordinate(domain)
    u, f = polynomial_flow(x, 2)[0], x[0] * x
    facets = open_on_the_right(domain) if case == "curved" else all_but_right(domain)
    nu, sigma = (0.7, 3.0) if case == "symmetric" else (1 + 5 * x[0] * x[1], 2 * x[0] ** 2)
    symmetric = case != "variable"
    uh, ph = cr.StokesProblem(
        V,
        f,
        bcs=[cr.dirichletbc(V, interpolant(V, u), facets)],
        viscosity=nu,
        reaction=sigma,
        symmetric_gradient=symmetric,
        solver=solver,
    ).solve()
    u_plain, p_plain = plain_stokes(V, f, u, facets, nu, sigma, symmetric)
    # On curved cells the two quadrature rules differ, and neither is exact.
    tolerance = 1e-6 if case == "curved" else 1e-10
    assert norm(domain, grad(uh - u_plain)) + norm(domain, ph - p_plain) < tolerance * norm(
        domain, p_plain
    )


@pytest.mark.ranks3
def test_pressure_cg_agrees_with_the_iterative_path_under_component_conditions():
    domain = unit_mesh(3, 4)
    V, (u, p) = velocity_space(domain, 2), smooth_flow(ufl.SpatialCoordinate(domain))
    bcs = [
        cr.dirichletbc(V, u, side(domain, 0, 0)),
        cr.dirichletbc(V.sub(1), u[1], side(domain, 1, 0, 1)),
    ]
    direct, iterative = (cr.StokesProblem(V, force(u, p), bcs=bcs, solver=s) for s in SOLVERS)
    for a, b in zip(direct.solve(), iterative.solve(), strict=True):
        assert norm(domain, a - b) < 1e-10
    assert (direct.info.method, iterative.info.solver) == ("pressure CG", "iterative")


@pytest.mark.parametrize("solver", SOLVERS)
def test_viscosity_that_jumps_by_orders_of_magnitude(solver):
    """Shear flow through two layers has a constant stress."""
    domain = build(*shuffle(*kuhn(2, 8)))
    V, y = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)[1]
    nu = fem.Function(fem.functionspace(domain, ("DG", 0)))
    nu.interpolate(lambda x: np.where(x[1] < 0.5, 1, 1e6))
    u = ufl.as_vector([ufl.min_value(y, 0.5 + (y - 0.5) / 1e6), 0])
    uh, _ = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, u)], viscosity=nu, solver=solver).solve()
    assert norm(domain, grad(uh - u)) < 1e-9


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.sweep(4)
def test_iterations_hardly_grow_with_the_mesh(degree):
    counts = []
    for n in (16, 64):
        domain = unit_mesh(2, n)
        problem = cr.StokesProblem(
            velocity_space(domain, degree),
            lambda x: np.array([x[1] ** 2, -x[0]]),
            solver="iterative",
        )
        problem.solve()
        counts.append(problem.info.iterations)
    assert counts[1] <= 1.25 * counts[0]


@pytest.mark.parametrize("solver", SOLVERS)
def test_new_data_reuse_the_factorisation_and_a_new_viscosity_does_not(solver):
    domain = unit_mesh(2, 4)
    V, (u, p) = velocity_space(domain, 3), polynomial_flow(ufl.SpatialCoordinate(domain), 3)
    size, nu = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
    bcs = [cr.dirichletbc(V, size * u)]
    problem = cr.StokesProblem(V, size * force(u, p, nu), bcs=bcs, viscosity=nu, solver=solver)
    first, _ = problem.solve()
    set_up = {"factorisation", "preconditioner"}
    for size.value, nu.value, rebuilt in [(-3.0, 1.0, False), (0.0, 1.0, False), (2.0, 0.1, True)]:
        assert norm(domain, problem.solve()[0] - size * u) < 1e-11
        assert bool(set_up & problem.info.timings.keys()) == rebuilt
    assert norm(domain, first - u) < 1e-11
    assert problem.info.residual < 1e-12 and problem.info.iterations > 0


def test_options_reach_the_inner_solvers_and_leave_no_trace():
    V = velocity_space(unit_mesh(2, 8), 2)

    def iterations(**options):
        problem = cr.StokesProblem(
            V, lambda x: x[1::-1] ** 2, solver="iterative", petsc_options=options
        )
        problem.solve()
        return problem.info.iterations

    before = PETSc.Options().getAll()
    assert iterations(velocity_pc_type="jacobi") > 2 * iterations()
    assert iterations(velocity_mg_levels_ksp_max_it=5) < iterations()
    with pytest.raises(cr.ConvergenceError, match="DIVERGED_"):
        iterations(ksp_max_it=3)
    with pytest.warns(UserWarning, match="did not use.*ksp_typo"):
        iterations(ksp_typo=1)
    assert PETSc.Options().getAll() == before


def test_progress_goes_to_standard_error_of_rank_zero(monkeypatch, capsys):
    monkeypatch.setenv("DOLFINX_CR_PROGRESS", "1")
    cr.StokesProblem(velocity_space(unit_mesh(2, 3), 2), (0, 1)).solve()
    captured = capsys.readouterr()
    assert captured.out == ""
    assert ("Stokes: factorisation" in captured.err) == (WORLD.rank == 0)


@pytest.mark.parametrize("power", range(5))
@pytest.mark.sweep(5)
def test_variable_viscosity_with_each_tetrahedral_quadrature_rule(power):
    domain = unit_mesh(3, 2)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    (u, p), nu = polynomial_flow(x, 2), 1 + x[0] ** (power + 3)
    uh, _ = cr.StokesProblem(V, force(u, p, nu), bcs=[cr.dirichletbc(V, u)], viscosity=nu).solve()
    # Consistency holds only up to the part of the stress beyond degree one.
    assert norm(domain, grad(uh - u)) < 0.02 * norm(domain, grad(u))


@pytest.mark.ranks3
@pytest.mark.parametrize("closed", [True, False])
def test_iterative_path_copes_with_short_time_steps(closed):
    domain = unit_mesh(2, 24, empty_rank=True)
    V = velocity_space(domain, 2)
    options = {
        "reaction": 1e6,
        "bcs": None if closed else [cr.dirichletbc(V, 0, all_but_right(domain))],
    }
    direct, iterative = (
        cr.StokesProblem(V, lambda x: x[1::-1] ** 2, solver=s, **options) for s in SOLVERS
    )
    for a, b in zip(direct.solve(), iterative.solve(), strict=True):
        assert norm(domain, a - b) < 1e-9 * norm(domain, a)
    assert iterative.info.iterations < 150


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 4, 5), (3, 2, 2), (3, 2, 4)])
def test_the_tree_agrees_with_mumps_on_the_whole_skeleton(dim, degree, n):
    domain = unit_mesh(dim, n, empty_rank=dim == 2)
    V = velocity_space(domain, degree)
    tree, mumps = (
        cr.StokesProblem(V, lambda x: np.roll(x[:dim], 1, axis=0) ** 2, petsc_options=options)
        for options in ({}, {"velocity_mat_mumps_icntl_7": 2})
    )
    for a, b in zip(tree.solve(), mumps.solve(), strict=True):
        assert norm(domain, a - b) < 1e-11 * norm(domain, a)
    assert (tree.info.factorisation, mumps.info.factorisation) == ("cell tree", "MUMPS")


def test_a_new_viscosity_reuses_the_tree():
    domain = unit_mesh(2, 3)
    nu = fem.Constant(domain, 1.0)
    problem = cr.StokesProblem(velocity_space(domain, 3), (0, 1), viscosity=nu)
    for nu.value, phases in [(1.0, {"analysis", "factorisation"}), (2.0, {"factorisation"})]:
        problem.solve()
        assert problem.info.timings.keys() & {"analysis", "factorisation"} == phases
