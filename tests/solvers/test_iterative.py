"""The iterative path: it agrees with MUMPS on each kind of form that it serves, or refuses."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import as_vector, div, dot, ds, dx, grad, inner, sym

import dolfinx_cr as cr
from dolfinx_cr.solvers import choice
from support.flows import (
    LU,
    force,
    integrate,
    interpolant,
    norm,
    polynomial_flow,
    smooth_flow,
    velocity_space,
)
from support.forms import mixed_space, stokes_form
from support.meshes import all_but_right, build, curved_mesh, kuhn, moved, shuffle, side, unit_mesh

SIZES = [(2, 1, 9), (3, 2, 3), (2, 4, 5), (3, 3, 2), (2, 3, 6)]


def leaves(w):
    if isinstance(w, list):
        return w
    return list(ufl.split(w)) if w.ufl_element().is_mixed else [w]


def assert_as_mumps(a, L, bcs, most=250, accuracy=1e-8, **options):
    problem = cr.LinearProblem(a, L, bcs=bcs, solver="iterative", **options)
    found, expected = problem.solve(), cr.LinearProblem(a, L, bcs=bcs, petsc_options=LU).solve()
    domain = (found[0] if isinstance(found, list) else found).function_space.mesh
    for ours, theirs in zip(leaves(found), leaves(expected), strict=True):
        assert norm(domain, ours - theirs) < accuracy * norm(domain, theirs)
    assert problem.info.solver == "iterative" and problem.info.iterations < most
    return problem


def flow_form(kind, W):
    domain = W.mesh
    (u, p, *_), (v, q, *_) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(domain)
    wind = interpolant(fem.functionspace(domain, ("P", 2, (len(x),))), 20 * smooth_flow(x)[0])
    constraint, viscous = -p * div(v) - q * div(u), inner(grad(u), grad(v))
    if kind == "brinkman":
        drag = interpolant(
            fem.functionspace(domain, ("DG", 0)), ufl.conditional(x[0] > 0.5, 1e7, 0)
        )
        return (viscous + drag * inner(u, v) + constraint) * dx
    if kind == "strain":
        return (2 * ufl.exp(5 * x[1]) * inner(sym(grad(u)), grad(v)) + constraint) * dx(degree=8)
    if kind == "signs":
        return (-1e-3 * viscous + p * div(v) + 1e3 * q * div(u)) * dx
    if kind == "compressible":
        return (viscous + constraint - 1e-3 * p * q) * dx
    a = (viscous + constraint) * dx
    if kind == "oseen":
        a += cr.convection(wind, u, v)
    if kind == "newton":
        a += cr.convection(wind, u, v, degree=6) + inner(grad(wind) * u, v) / 4 * dx
    return a


@pytest.mark.parametrize(("dim", "degree", "n"), SIZES)
@pytest.mark.parametrize(
    "kind", ["stokes", "brinkman", "strain", "signs", "compressible", "oseen", "newton"]
)
@pytest.mark.sweep(12)
def test_flow_forms(kind, dim, degree, n):
    degree = max(degree, 2) if kind == "strain" else degree
    domain = unit_mesh(dim, n, empty_rank=kind in ("stokes", "brinkman", "strain"))
    W, x = mixed_space(domain, degree), ufl.SpatialCoordinate(domain)
    walls = None if kind in ("signs", "oseen") else all_but_right(domain)
    bcs = [cr.dirichletbc(W.sub(0), polynomial_flow(x, 2)[0], walls)]
    L = inner(x[1] * x, ufl.TestFunctions(W)[0]) * dx
    # Beside a tight porous part, each correction has to be solved further.
    assert_as_mumps(flow_form(kind, W), L, bcs, most=500 if kind == "brinkman" else 250)


@pytest.mark.ranks3
@pytest.mark.parametrize("kind", ["stokes", "oseen"])
@pytest.mark.sample
def test_a_few_flows_on_more_ranks(kind):
    domain = unit_mesh(3, 2, empty_rank=kind == "stokes")
    W, x = mixed_space(domain, 2), ufl.SpatialCoordinate(domain)
    L = inner(x[1] * x, ufl.TestFunctions(W)[0]) * dx
    assert_as_mumps(flow_form(kind, W), L, [cr.dirichletbc(W.sub(0), 0, all_but_right(domain))])


@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 2, 6), (3, 3, 2)])
@pytest.mark.sweep(2)
def test_curved_cells(dim, degree, n):
    domain = curved_mesh(dim, n)
    W, x = mixed_space(domain, degree), ufl.SpatialCoordinate(domain)
    L = inner(x[1] * x, ufl.TestFunctions(W)[0]) * dx
    assert_as_mumps(flow_form("oseen", W), L, [cr.dirichletbc(W.sub(0))])


@pytest.mark.parametrize("pressure", ["continuous", "low", "pinned"])
@pytest.mark.sweep(3)
def test_other_pressures_in_blocks_with_a_plane_of_symmetry(pressure):
    domain = unit_mesh(2, 8)
    V, x = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
    Q = fem.functionspace(
        domain, {"continuous": ("P", 2), "low": ("DG", 0)}.get(pressure, ("DG", 2))
    )
    (u, p), (v, q) = (map(kind, (V, Q)) for kind in (ufl.TrialFunction, ufl.TestFunction))
    viscous = inner(grad(u), grad(v)) * dx + cr.convection((30, 0), u, v)
    a = [[viscous, -p * div(v) * dx], [-q * div(u) * dx, None]]
    bcs = [cr.dirichletbc(V.sub(1), 0, side(domain, 1, 0))]
    bcs += [cr.dirichletbc(V, 0, facets) for facets in (side(domain, 0, 0, 1), side(domain, 1, 1))]
    if pressure == "pinned":
        bcs.append(fem.dirichletbc(3.0, np.arange(domain.comm.rank == 0, dtype=np.int32), Q))
    assert_as_mumps(a, [inner(x[1] * x, v) * dx, None], bcs, most=130)


@pytest.mark.parametrize(("dim", "degree", "n"), SIZES)
@pytest.mark.parametrize("kind", ["neumann", "convection", "elasticity", "species"])
@pytest.mark.sweep(11)
def test_scalar_and_vector_forms(kind, dim, degree, n):
    domain = unit_mesh(dim, n, empty_rank=kind != "convection")
    shape = {"elasticity": (dim,), "species": (4,)}.get(kind, ())
    degree = max(degree, 2) if kind == "elasticity" else degree
    V = fem.functionspace(domain, cr.CR(degree, domain, shape=shape))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    bcs = [] if kind == "neumann" else [cr.dirichletbc(V, 0, side(domain, 0, 0))]
    if kind == "elasticity":
        a = 8e10 * (2 * inner(sym(grad(u)), grad(v)) + 1.5 * div(u) * div(v)) * dx
    elif kind == "species":
        a = sum(1e-3**i * inner(grad(u[i]), grad(v[i])) for i in range(4)) * dx
    else:
        a = inner(grad(u), grad(v)) * dx
    if kind == "convection":
        a += cr.convection(100 * smooth_flow(x)[0], u, v, inflow=0, degree=2 * degree + 2)
    L = (x[1] - 0.5) * (sum(v) if shape else v) * dx
    assert_as_mumps(a, L, bcs, most=110)


@pytest.mark.parametrize(("dim", "family"), [(2, "P"), (3, "CR")])
@pytest.mark.sweep(2)
def test_natural_convection_in_si_units(dim, family):
    domain = unit_mesh(dim, 12 - 3 * dim, scale=0.02)
    heat = cr.CR(2, domain) if family == "CR" else basix.ufl.element("P", domain.basix_cell(), 2)
    W = mixed_space(domain, 2, heat)
    bcs = [cr.dirichletbc(W.sub(0))]
    bcs += [cr.dirichletbc(W.sub(2), 300 + 400 * x, side(domain, 0, x)) for x in (0, 0.02)]
    found = []
    for solver in ("direct", "iterative"):
        w = fem.Function(W)
        w.sub(2).interpolate(lambda x: np.full(x.shape[1], 300.0))
        (u, p, T), (v, q, S) = ufl.split(w), ufl.TestFunctions(W)
        F = 1.8e-5 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
        F += 0.026 * inner(grad(T), grad(S)) - 1.2 * 9.81 * (T - 304) / 300 * v[1]
        F = F * dx + cr.convection(1.2 * u, u, v, degree=5) + 1200 * dot(u, grad(T)) * S * dx
        problem = cr.NonlinearProblem(F, w, bcs=bcs, solver=solver)
        problem.solve()
        found.append((u, p, T - 300))
        assert problem.info.solver == solver and problem.info.iterations < 300
    for direct, iterative in zip(*found, strict=True):
        assert norm(domain, direct - iterative) < 1e-8 * norm(domain, direct)


@pytest.mark.parametrize(("degree", "is_curved"), [(2, True), (3, False)])
@pytest.mark.sweep(2)
def test_navier_stokes_reproduces_the_direct_flow(degree, is_curved):
    domain = curved_mesh(3, 2) if is_curved else unit_mesh(3, 2)
    V, (u, p) = velocity_space(domain, degree), smooth_flow(ufl.SpatialCoordinate(domain))
    f, bcs = force(u, p, 0.05) + grad(u) * u, [cr.dirichletbc(V, u)]
    direct, iterative = (
        cr.NavierStokesProblem(V, f, bcs=bcs, viscosity=0.05, solver=solver)
        for solver in ("direct", "iterative")
    )
    for a, b in zip(direct.solve(), iterative.solve(), strict=True):
        assert norm(domain, a - b) < 1e-8 * norm(domain, a)
    assert (direct.info.solver, iterative.info.solver) == ("direct", "iterative")


@pytest.mark.slow
def test_a_form_whose_matrices_do_not_fit_is_applied_without_them(monkeypatch):
    monkeypatch.setattr(choice, "available_memory", lambda comm: 0)
    domain = unit_mesh(3, 2)
    W, x = mixed_space(domain, 2), ufl.SpatialCoordinate(domain)
    L, bcs = inner(x[1] * x, ufl.TestFunctions(W)[0]) * dx, [cr.dirichletbc(W.sub(0))]
    problem = assert_as_mumps(flow_form("oseen", W), L, bcs)
    assert type(problem._operator.leading).__name__ == "MatrixFreeTerm"


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_the_tolerance_bounds_the_error_in_a_long_channel(tolerance):
    """Poiseuille's flow is in the space, and without Darcy's term it takes hundreds of steps."""
    points, cells = kuhn(2, 40)
    keep = np.all(points[cells][..., 1] < 0.08, axis=1)
    used, cells = np.unique(cells[keep], return_inverse=True)
    domain = build(*shuffle(points[used] * [60, 40 / 3], cells.reshape(-1, 3)))
    W, (x, y) = mixed_space(domain, 2), ufl.SpatialCoordinate(domain)
    exact = as_vector([y * (1 - y), 0]), 2 * (30 - x)
    L = inner(fem.Constant(domain, (0.0, 0.0)), ufl.TestFunctions(W)[0]) * dx
    problem = cr.LinearProblem(
        stokes_form(W),
        L,
        bcs=[cr.dirichletbc(W.sub(0), exact[0])],
        solver="iterative",
        tolerance=tolerance,
    )
    for found, expected in zip(ufl.split(problem.solve()), exact, strict=True):
        assert norm(domain, found - expected) < tolerance * norm(domain, expected)
    assert problem.info.error <= tolerance and problem.info.iterations < 100


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("kind", ["stokes", "oseen"])
def test_iterations_hardly_grow_over_eight_times_the_cells(kind):
    counts = []
    for n in (3, 6):
        W = mixed_space(unit_mesh(3, n), 2)
        L = inner(ufl.SpatialCoordinate(W.mesh)[1] ** 2, ufl.TestFunctions(W)[0][0]) * dx
        options = {"bcs": [cr.dirichletbc(W.sub(0))], "solver": "iterative", "tolerance": 1e-6}
        problem = cr.LinearProblem(flow_form(kind, W), L, **options)
        problem.solve()
        counts.append(problem.info.iterations)
    assert counts[1] <= min(100, 1.3 * counts[0])


def unserved(kind, domain):
    if kind in ("RT", "DG"):
        V = fem.functionspace(domain, (kind, 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return inner(u, v) * dx, inner(fem.Function(V), v) * ds, []
    cell = domain.basix_cell()
    velocity = basix.ufl.element("P", cell, 2, shape=(2,))
    W = fem.functionspace(
        domain, basix.ufl.mixed_element([velocity, basix.ufl.element("P", cell, 1)])
    )
    return stokes_form(W), ufl.TestFunctions(W)[0][0] * dx, [cr.dirichletbc(W.sub(0))]


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("RT", "permutations|no CR or Lagrange"),
        ("DG", "is not the pressure"),
        ("Taylor-Hood", "needs a CR velocity"),
    ],
)
def test_a_form_that_it_cannot_serve_is_refused_with_the_reason(kind, reason):
    a, L, bcs = unserved(kind, unit_mesh(2, 3))
    with pytest.raises(ValueError, match=f'({reason}).*solver="direct"'):
        cr.LinearProblem(a, L, bcs=bcs, solver="iterative").solve()


def test_bad_settings_and_a_limit_that_is_too_low_raise():
    W = mixed_space(unit_mesh(2, 4), 2)
    x, v = ufl.SpatialCoordinate(W.mesh), ufl.TestFunctions(W)[0]
    forms, bcs = (stokes_form(W), x[1] * v[0] * dx), [cr.dirichletbc(W.sub(0))]
    with pytest.raises(ValueError, match="Unknown solver 'gmres'"):
        cr.LinearProblem(*forms, bcs=bcs, solver="gmres")
    with pytest.raises(ValueError, match="leave out one"):
        cr.LinearProblem(*forms, bcs=bcs, solver="iterative", petsc_options={"pc_type": "lu"})
    for name in ("ksp_max_it", "correction_ksp_max_it"):
        problem = cr.LinearProblem(*forms, bcs=bcs, solver="iterative", petsc_options={name: 3})
        with pytest.raises(cr.ConvergenceError, match='DIVERGED_.*solver="direct"'):
            problem.solve()
        assert not problem.u.x.array.any()


def cellwise(domain, expression):
    return interpolant(fem.functionspace(domain, ("DG", 0)), expression)


@pytest.mark.parametrize(("contrast", "tolerance"), [(1e11, None), (1e8, 1e-6)])
def test_a_layer_that_conducts_far_better_has_the_right_level(contrast, tolerance):
    domain = build(*shuffle(*kuhn(2, 24)))
    V, x = fem.functionspace(domain, cr.CR(3, domain)), ufl.SpatialCoordinate(domain)[0]
    k = cellwise(domain, ufl.conditional(abs(x - 0.5) < 0.25, fem.Constant(domain, contrast), 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [cr.dirichletbc(V, value, side(domain, 0, value)) for value in (0, 1)]
    a, L = k * inner(grad(u), grad(v)) * dx, fem.Constant(domain, 0.0) * v * dx
    found = cr.LinearProblem(a, L, bcs=bcs, solver="iterative", tolerance=tolerance).solve()
    middle = ufl.min_value(ufl.max_value(x - 0.25, 0), 0.5)
    exact = 2 * (x - middle + middle / contrast) / (1 + 1 / contrast)
    assert norm(domain, found - exact) < (tolerance or 1e-8)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("kind", ["viscosity", "reaction"])
@pytest.mark.sweep(3)
def test_a_pocket_in_a_tight_surround_has_the_right_pressure(kind, tolerance):
    """By symmetry, it has the mean of the pressures at the two ends."""
    domain = build(*shuffle(*kuhn(2, 12)))
    x, y = ufl.SpatialCoordinate(domain)
    pocket = cellwise(
        domain, ufl.conditional(ufl.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.25, 1, 0)
    )
    V = velocity_space(domain, 2)
    problem = cr.StokesProblem(
        V,
        0,
        bcs=[cr.dirichletbc(V, 0, side(domain, 1, 0, 1))],
        tractions=[(side(domain, 0, 0), (1000, 0))],
        solver="iterative",
        tolerance=tolerance,
        **{kind: 1 + {"viscosity": 1e7, "reaction": 1e10}[kind] * (1 - pocket)},
    )
    level = 4 * integrate(domain, pocket * problem.solve()[1] * dx)
    assert level == pytest.approx(500, abs=2000 * tolerance)


@pytest.mark.parametrize("kind", ["rotation", "one direction"])
def test_a_singular_matrix_raises_although_the_data_fit_it(kind):
    domain = unit_mesh(2, 6) if kind == "rotation" else build(*shuffle(*kuhn(2, 6)))
    V = velocity_space(domain, 2) if kind == "rotation" else fem.functionspace(domain, ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if kind == "rotation":
        a, L = inner(sym(grad(u)), grad(v)) * dx, div(v) * dx
    else:
        a, L = u.dx(0) * v.dx(0) * dx, v.dx(0) * dx
    with pytest.raises(cr.ConvergenceError, match='solver="direct"'):
        cr.LinearProblem(a, L, solver="iterative").solve()


@pytest.mark.slow
def test_a_tight_obstacle_does_not_hide_the_error_around_it():
    """At even degree, some functions vanish inside it and yet have large coefficients there."""
    domain = build(*shuffle(*moved(3, 5)))
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    a, b, c = (abs(x[axis] - centre) for axis, centre in enumerate((0.35, 0.44, 0.34)))
    inside = ufl.max_value(a, ufl.max_value(b, c)) < 0.18
    data = {
        "viscosity": 1e-3,
        "reaction": cellwise(domain, ufl.conditional(inside, 1e9, 0)),
        "bcs": [cr.dirichletbc(V, 0, np.r_[side(domain, 1, 0, 1), side(domain, 2, 0, 1)])],
        "tractions": [(side(domain, 0, 0), (1, 0, 0))],
    }
    expected = cr.StokesProblem(V, 0, solver="direct", **data).solve()
    data["petsc_options"] = {"ksp_max_it": 3000}
    found = cr.StokesProblem(V, 0, solver="iterative", tolerance=1e-3, **data).solve()
    for own, other in zip(found, expected, strict=True):
        assert norm(domain, own - other) < 1e-3 * norm(domain, other)


@pytest.mark.parametrize("dim", [2, 3])
def test_multigrid_does_not_depend_on_the_unit_of_the_equation(dim):
    domain = unit_mesh(dim, {2: 36, 3: 4}[dim])
    V, x = fem.functionspace(domain, cr.CR(2, domain)), ufl.SpatialCoordinate(domain)[0]
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 1.0)
    bcs, counts = [cr.dirichletbc(V, 0, side(domain, 0, 0, 1))], []
    for k.value in (1.0, 2.0**-70, 2.0**70):
        a = k * inner(grad(u), grad(v)) * dx
        problem = cr.LinearProblem(a, 2 * k * v * dx, bcs=bcs, solver="iterative")
        assert norm(domain, problem.solve() - x * (1 - x)) < 1e-9
        counts.append(problem.info.iterations)
    assert max(counts) <= min(counts) + 1


def test_a_load_that_is_rounding_in_one_component_costs_no_more_than_in_the_stokes_solver():
    domain = build(*kuhn(2, 20))
    W, V = mixed_space(domain, 3), velocity_space(domain, 3)
    (x, y), n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    f, walls, v = as_vector([y**2, 1e-17 * x]), side(domain, 1, 0, 1), ufl.TestFunctions(W)[0]
    options = {"solver": "iterative", "tolerance": 1e-6}
    L = dot(f, v) * dx - x * dot(v, n) * ds
    own = cr.LinearProblem(stokes_form(W), L, bcs=[cr.dirichletbc(W.sub(0), 0, walls)], **options)
    options["tractions"] = [(side(domain, 0, 1), -n)]
    stokes = cr.StokesProblem(V, f, bcs=[cr.dirichletbc(V, 0, walls)], **options)
    own.solve(), stokes.solve()
    assert own.info.iterations < 1.5 * stokes.info.iterations


def test_a_cycle_for_rest_does_not_precondition_a_fast_flow():
    """Poiseuille's flow is found in the first step, so that all later ones are short."""
    points, cells = shuffle(*moved(2, 20))
    domain = build(points * (2, 1), cells)
    V, y = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)[1]
    inlet, walls = side(domain, 0, 0), side(domain, 1, 0, 1)
    bcs = [cr.dirichletbc(V, 0, walls), cr.dirichletbc(V.sub(1), 0, inlet)]
    tractions = [(inlet, (2400, 0))]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, tractions=tractions, solver="iterative")
    assert norm(domain, problem.solve()[0] - as_vector([600 * y * (1 - y), 0])) < 1e-7
    assert problem.info.iterations < 500
