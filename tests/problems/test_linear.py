"""``LinearProblem`` gives the results of DOLFINx's class, on each of its paths."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import dolfinx_cr as cr
from support.flows import LU, force, interpolant, mean, norm, polynomial_flow, solve, velocity_space
from support.forms import mixed_space, stokes_form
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


def assert_same(found, expected, tolerance=1e-10):
    pairs = zip(found, expected, strict=True) if isinstance(found, list) else [(found, expected)]
    for a, b in pairs:
        domain = b.function_space.mesh
        assert norm(domain, a - b) < tolerance * norm(domain, b)


def assert_as_stock(a, L, bcs, path=("cell tree", "LU"), **options):
    problem = cr.LinearProblem(a, L, bcs=bcs, **options)
    assert_same(problem.solve(), solve(a, L, bcs, **options))
    assert (problem.info.factorisation, problem.info.method.partition("with ")[2]) == path
    assert problem.solver.getConvergedReason() > 0
    return problem


@pytest.mark.ranks3
@pytest.mark.sweep(3)
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 1), (2, 3), (2, 5), (3, 2), (3, 3)])
@pytest.mark.sweep(6)
def test_oseen_flow(dim, degree):
    domain = unit_mesh(dim, 5 - dim, empty_rank=True)
    W, x = mixed_space(domain, degree), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunctions(W)[0], ufl.TestFunctions(W)[0]
    a = stokes_form(W, 0.01) + inner(grad(u) * x, v) * dx
    inflow = interpolant(velocity_space(domain, degree), x[1] * x)
    assert_as_stock(a, inner(x, v) * dx, [cr.dirichletbc(W.sub(0), inflow, all_but_right(domain))])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_stokes_form_of_either_sign_takes_the_symmetric_factorisation(sign):
    domain = curved_mesh(2, 3)
    W, x = mixed_space(domain, 3), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) + fem.Constant(domain, float(sign)) * q * div(u)) * dx
    bcs = [cr.dirichletbc(W.sub(0), 0, open_on_the_right(domain))]
    assert_as_stock(a, x[1] * v[0] * dx, bcs, ("cell tree", "Cholesky"))


def test_an_indefinite_symmetric_form_takes_lu():
    V = fem.functionspace(domain := unit_mesh(2, 4), cr.CR(3, domain))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert_as_stock((inner(grad(u), grad(v)) - 300 * u * v) * dx, v * dx, [cr.dirichletbc(V)])


@pytest.mark.ranks3
@pytest.mark.parametrize("spelling", ["lists", "parts", "extracted"])
@pytest.mark.slow
def test_three_fields_in_blocks(spelling):
    domain = unit_mesh(2, 3)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    spaces = V, fem.functionspace(domain, ("DG", 1)), fem.functionspace(domain, ("P", 2))
    W = ufl.MixedFunctionSpace(*spaces)
    (u, p, T), (v, q, s) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (
        inner(grad(u), grad(v))
        - p * div(v)
        - q * div(u)
        - T * v[1]
        + u[0] * s
        + inner(grad(T), grad(s))
    ) * dx
    L = x[0] * s * dx + x[1] * v[0] * dx + fem.Constant(domain, 0.0) * q * dx
    bcs = [cr.dirichletbc(V, 0, all_but_right(domain)), cr.dirichletbc(spaces[2], x[0])]
    blocks = ufl.extract_blocks(a), ufl.extract_blocks(L)
    expected = solve(*blocks, bcs)
    if spelling == "lists":
        (u, p, T), (v, q, s) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
        rows = [
            [inner(grad(u), grad(v)) * dx, -p * div(v) * dx, -T * v[1] * dx],
            [-q * div(u) * dx, None, None],
            [u[0] * s * dx, None, inner(grad(T), grad(s)) * dx],
        ]
        blocks = rows, [x[1] * v[0] * dx, ufl.ZeroBaseForm((q,)), x[0] * s * dx]
    functions = [fem.Function(space) for space in spaces]
    found = cr.LinearProblem(
        *((a, L) if spelling == "parts" else blocks), bcs=bcs, u=functions
    ).solve()
    assert found == functions
    assert_same(found, expected)


@pytest.mark.ranks3
@pytest.mark.sample
def test_subdomains_and_both_kinds_of_facet_integral():
    domain = unit_mesh(2, 4)
    V, n = fem.functionspace(domain, cr.CR(3, domain)), ufl.FacetNormal(domain)
    cells = mesh.meshtags(domain, 2, mesh.locate_entities(domain, 2, lambda x: x[0] < 0.6), 7)
    facets = mesh.meshtags(domain, 1, np.sort(side(domain, 1, 0)), 3)
    u, v, wind = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_vector([1, 0.5])
    flux, in_cells = dot(wind, n("+")), dx(subdomain_data=cells)
    a = (0.01 * inner(grad(u), grad(v)) + dot(wind, grad(u)) * v) * in_cells + 5 * u * v * in_cells(
        7
    )
    a += (
        u * v * ds(3, subdomain_data=facets)
        + jump(u) * (abs(flux) / 2 * jump(v) - flux * avg(v)) * dS
    )
    problem = assert_as_stock(a, v * dx, [cr.dirichletbc(V, 1, side(domain, 0, 0))])
    assert problem.info.iterations > 3


def test_lagrange_elements_on_quadrilaterals():
    domain = mesh.create_unit_square(WORLD, 4, 4, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Q", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert_as_stock(
        inner(grad(u), grad(v)) * dx, v * dx, [cr.dirichletbc(V)], ("cell tree", "Cholesky")
    )


@pytest.mark.ranks3
def test_a_form_that_is_singular_without_its_facet_terms_goes_to_mumps():
    domain = unit_mesh(2, 8)
    V, n = fem.functionspace(domain, ("DG", 2)), ufl.FacetNormal(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (
        inner(grad(u), grad(v)) * dx
        + 400 * u * v * ds
        - (dot(grad(u), n) * v + dot(grad(v), n) * u) * ds
    )
    a += (
        400 * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))
    ) * dS
    assert assert_as_stock(a, v * dx, [], ("MUMPS", "LU")).info.reason


def test_elements_with_signs_go_to_mumps():
    domain = unit_mesh(2, 3)
    parts = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    problem = assert_as_stock(
        (inner(u, v) + p * div(v) + q * div(u)) * dx, q * dx, [], ("MUMPS", "LU")
    )
    assert "permutations" in problem.info.reason


def test_other_meshes_go_to_mumps():
    domain = build(*shuffle(*kuhn(2, 4)))
    half, cell_map, *_ = mesh.create_submesh(
        domain, 2, mesh.locate_entities(domain, 2, lambda x: x[0] > 0.49)
    )
    V, Q = velocity_space(domain, 3), fem.functionspace(half, ("DG", 1))
    u, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )
    a = [[inner(grad(u), grad(v)) * dx, -p * div(v) * dx(half)], [-q * div(u) * dx(half), None]]
    L = [v[0] * dx, ufl.ZeroBaseForm((q,))]
    problem = assert_as_stock(a, L, [cr.dirichletbc(V)], ("MUMPS", "LU"), entity_maps=[cell_map])
    assert "several meshes" in problem.info.reason


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("dim", "degree", "n", "method"), [(2, 3, 11, "Cholesky"), (3, 2, 4, "pressure CG")]
)
@pytest.mark.sweep(2)
def test_constant_coefficients_on_many_cells(dim, degree, n, method):
    """These take their cell matrices from a few model cells."""
    domain = unit_mesh(dim, n, empty_rank=True)
    W, (u, p) = mixed_space(domain, degree), polynomial_flow(ufl.SpatialCoordinate(domain), degree)
    nu, sigma = fem.Constant(domain, 0.3), fem.Constant(domain, 0.0)
    a = (
        stokes_form(W, nu)
        + sigma * inner(ufl.TrialFunctions(W)[0], v := ufl.TestFunctions(W)[0]) * dx
    )
    problem = cr.LinearProblem(
        a, inner(force(u, p, nu) + sigma * u, v) * dx, bcs=[cr.dirichletbc(W.sub(0), u)]
    )
    for nu.value, sigma.value, path in [(0.3, 0, method), (2, 0, method), (2, 50, "Cholesky")]:
        uh, ph = ufl.split(problem.solve())
        assert (
            norm(domain, grad(uh - u))
            + norm(domain, ph - p + fem.Constant(domain, mean(domain, p)))
            < 1e-10
        )
        assert problem.info.method.endswith(path)
        assert type(problem._system.operator.leading).__name__ == "CombinedTerm"


def test_constant_coefficients_of_every_order_on_graded_cells():
    points, cells = kuhn(2, 11)
    domain = build(*shuffle(points**3, cells))
    V = fem.functionspace(domain, cr.CR(6, domain))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (
        inner(ufl.as_matrix([[2, 0.3], [0.1, 1]]) * grad(u), grad(v))
        + 30 * u.dx(0) * v
        + 1e3 * u * v
    ) * dx
    assert_as_stock(a, v * dx, [cr.dirichletbc(V)])


def test_solving_again_rereads_all_data_and_keeps_the_factor_if_it_can():
    domain = unit_mesh(2, 3)
    W, outlet = mixed_space(domain, 2), side(domain, 0, 1)
    nu, push = fem.Function(fem.functionspace(domain, ("DG", 0))), fem.Constant(domain, 12.0)
    walls = side(domain, 1, 0, 1)
    problem = cr.LinearProblem(
        stokes_form(W, nu),
        push * ufl.TestFunctions(W)[0][0] * dx,
        bcs=[cr.dirichletbc(W.sub(0), 0, walls)],
    )

    def check(flux, *phases):
        assert cr.boundary_flux(problem.solve().sub(0), outlet) == pytest.approx(flux)
        assert problem.info.timings.keys() & {"analysis", "factorisation"} == set(phases)

    nu.x.array[:] = 1
    check(1, "analysis", "factorisation")
    push.value = 24
    check(2)
    nu.x.array[:] = 4
    check(0.5, "factorisation")
    domain.geometry.x[:, 1] *= 2
    check(4, "factorisation")
    problem.bcs = [cr.dirichletbc(W.sub(0), (1, 0), walls)]
    check(6, "factorisation")


def enclosed_stokes_blocks(domain):
    V, Q = velocity_space(domain, 2), fem.functionspace(domain, ("DG", 1))
    u, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )
    viscous, y = inner(grad(u), grad(v)) * dx, ufl.SpatialCoordinate(domain)[1]
    a = [[viscous, -p * div(v) * dx], [-q * div(u) * dx, None]]
    return a, [y * v[0] * dx, None], [[viscous, None], [None, p * q * dx]], [cr.dirichletbc(V)]


@pytest.mark.ranks3
@pytest.mark.filterwarnings("error")
def test_options_for_another_preconditioner_are_followed():
    a, L, P, bcs = enclosed_stokes_blocks(unit_mesh(2, 4))
    expected = cr.LinearProblem(a, L, bcs=bcs).solve()
    split = {
        "ksp_type": "minres",
        "ksp_rtol": 1e-11,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
    }
    split |= {"fieldsplit_0_pc_type": "gamg", "fieldsplit_1_pc_type": "jacobi"}
    for options, method in [
        ({"petsc_options": LU}, "preonly with lu"),
        ({"petsc_options": split, "P": P, "kind": "nest"}, "minres with fieldsplit"),
    ]:
        problem = cr.LinearProblem(a, L, bcs=bcs, **options)
        assert_same(problem.solve(), expected, 1e-7)
        assert (problem.info.method, problem.info.factorisation) == (method, "")
    with pytest.raises(cr.ConvergenceError, match="without petsc_options"):
        cr.LinearProblem(a, L, bcs=bcs, petsc_options={"pc_type": "none", "ksp_max_it": 3}).solve()
    with pytest.warns(UserWarning, match="did not use.*ksp_typo"):
        cr.LinearProblem(a, L, bcs=bcs, petsc_options={"ksp_typo": 1}).solve()


def test_the_solver_and_the_matrix_can_be_reached():
    V = fem.functionspace(domain := unit_mesh(2, 8), cr.CR(2, domain))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    arguments = inner(grad(u), grad(v)) * dx, v * dx
    problem, seen = cr.LinearProblem(*arguments, bcs=[cr.dirichletbc(V, 1)]), []
    problem.solver.setMonitor(lambda _, count, norm: seen.append(count))
    expected = problem.solve()
    assert seen and (problem.A * problem.x - problem.b).norm() < 1e-12
    other = cr.LinearProblem(*arguments, bcs=problem.bcs)
    other.solver.getPC().setType("gamg")
    other.A.setNearNullSpace(cr.near_nullspace(V))
    other.solver.setTolerances(rtol=1e-12)
    assert_same(other.solve(), expected, 1e-8)
    assert other.info.method == "fgmres with gamg" and other.solver.its > 5


def test_bad_arguments_are_named():
    V = fem.functionspace(domain := unit_mesh(2, 2), cr.CR(3, domain))
    other = fem.functionspace(domain, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = u * v * dx, v * dx
    for arguments, options, error, cause in [
        ((L, a), {}, ValueError, "trial function"),
        ((u * v, L), {}, TypeError, "UFL form"),
        (([[a, a]], [L]), {}, ValueError, "square"),
        (([[a]], [L, L]), {}, ValueError, "2 blocks"),
        ((ufl.TrialFunction(other) * v * dx, L), {}, ValueError, "different spaces"),
        ((a, L), {"u": fem.Function(other)}, ValueError, "one Function"),
        ((a, L), {"bcs": [cr.dirichletbc(other)]}, ValueError, "another function space"),
        ((a, L), {"petsc_options": {"pc_type": "nonsense"}}, ValueError, "pc_type"),
    ]:
        with pytest.raises(error, match=cause):
            cr.LinearProblem(*arguments, **options).solve()
    if WORLD.size > 1:
        V = fem.functionspace(unit_mesh(2, 4, ghosts=False), cr.CR(3))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        with pytest.raises(ValueError, match="ghost cells"):
            cr.LinearProblem(u * v * dx + jump(u) * jump(v) * dS, v * dx).solve()
