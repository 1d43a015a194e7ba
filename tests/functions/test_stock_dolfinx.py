"""Stock DOLFINx works on CR(p), and the helpers round it do what they say."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from support.flows import (
    LU,
    force,
    integrate,
    norm,
    plain_stokes,
    polynomial_flow,
    random_function,
    solve,
    velocity_space,
)
from support.meshes import WORLD, all_but_right, side, two_pieces, unit_mesh

CASES = [(2, 1), (2, 2), (2, 3), (2, 4), (3, 2), (3, 3), (3, 4)]


@pytest.mark.parametrize(("dim", "degree"), [*CASES, (2, 7), (3, 1)])
@pytest.mark.sweep(5)
def test_polynomial_flow_through_mixed_element_and_collapse(dim, degree):
    domain = unit_mesh(dim, 5 - dim)
    x = ufl.SpatialCoordinate(domain)
    # It meets the natural condition on x = 1.
    u = ufl.as_vector(
        [(x[1] + x[dim - 1] / 2) ** degree, (1 - x[0]) ** degree * (degree > 1), 0][:dim]
    )
    p = (1 - x[0]) ** (degree - 1) * (degree > 1)
    f = -div(grad(u)) + (grad(p) if degree > 1 else 0 * x) + fem.Constant(domain, np.zeros(dim))
    uh, ph = plain_stokes(velocity_space(domain, degree), f, u, all_but_right(domain))
    size = norm(domain, grad(u))
    assert norm(domain, grad(uh - u)) < 1e-11 * size
    assert norm(domain, ph - p) < 1e-11 * size


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (2, 4), (3, 3), (3, 4)])
@pytest.mark.parametrize("position", [0, 1, 2])
def test_any_position_in_a_mixed_element(dim, degree, position):
    domain = unit_mesh(dim, 5 - dim)
    parts = [basix.ufl.element("DG", domain.basix_cell(), 1), cr.CR(3, domain)]
    parts.insert(position, cr.CR(degree, domain, shape=(dim,), variant="stable"))
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))

    def exact(x):
        return np.array([(x[0] - k * x[1] + x[2]) ** degree for k in range(dim)])

    def error(function, rows=slice(None)):
        dg = cr.to_dg(function)
        x = dg.function_space.tabulate_dof_coordinates().T
        return np.abs(dg.x.array - exact(x)[rows].T.ravel()).max()

    w = fem.Function(W)
    V, (dofs,) = W.sub(position).collapse()
    u = fem.Function(V)
    u.interpolate(exact)
    w.x.array[dofs] = u.x.array
    assert error(w.sub(position)) < 1e-11
    w.x.array[:] = 0
    w.sub(position).interpolate(exact)
    assert error(w.sub(position).collapse()) < 1e-11
    assert error(w.sub(position).sub(1).collapse(), 1) < 1e-11


@pytest.mark.parametrize(("dim", "degree"), [(2, 4), (3, 3)])
@pytest.mark.sweep(2)
def test_projection_with_the_element_last_in_a_mixed_element(dim, degree):
    domain = unit_mesh(dim, 2)
    parts = [cr.CR(2, domain), cr.CR(degree, domain, shape=(dim,))]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    x = ufl.SpatialCoordinate(domain)
    exact = ufl.as_vector([x[0] * x[1], *polynomial_flow(x, degree)[0]])
    v = ufl.TestFunction(W)
    w = solve(inner(ufl.TrialFunction(W), v) * dx, inner(exact, v) * dx, cr.gauge(W))
    assert norm(domain, w - exact) < 1e-12


def test_mixed_function_space_with_block_assembly():
    domain = unit_mesh(2, 3)
    V, Q = velocity_space(domain, 4), fem.functionspace(domain, ("DG", 3))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    ue, pe = polynomial_flow(x, 4)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = inner(force(ue, pe), v) * dx + inner(grad(ue) * n - pe * n, v) * ufl.ds
    L += fem.Constant(domain, 0.0) * q * dx
    bcs = [cr.dirichletbc(V, ue, all_but_right(domain))]
    uh, ph = LinearProblem(
        ufl.extract_blocks(a),
        ufl.extract_blocks(L),
        bcs=bcs,
        kind="mpi",
        petsc_options_prefix="blocks_",
        petsc_options=LU,
    ).solve()
    assert norm(domain, uh - ue) + norm(domain, ph - pe) < 1e-11


@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.sweep(2)
def test_nonlinear_problem(degree):
    domain = unit_mesh(2, 3)
    V = fem.functionspace(domain, cr.CR(degree, domain))
    x = ufl.SpatialCoordinate(domain)
    exact = (x[0] - x[1] / 2) ** degree
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) + (u**3 - exact**3 + div(grad(exact))) * v) * dx
    options = {**LU, "snes_rtol": 1e-13, "snes_error_if_not_converged": True}
    bcs = [cr.dirichletbc(V, exact)]
    NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="newton_", petsc_options=options).solve()
    assert norm(domain, u - exact) < 1e-12


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (2, 4), (3, 2), (3, 3)])
@pytest.mark.sweep(4)
def test_broken_divergence_theorem_with_facet_integrals(dim, degree):
    domain = unit_mesh(dim, 2)
    u, n = random_function(velocity_space(domain, degree)), ufl.FacetNormal(domain)
    q = random_function(fem.functionspace(domain, ("Lagrange", degree - 1)))
    assert integrate(domain, ufl.jump(u) ** 2 * ufl.dS) > 1e-2
    assert abs(integrate(domain, ufl.jump(u, n) * q("+") * ufl.dS)) < 1e-12
    assert abs(integrate(domain, div(q * u) * dx - q * inner(u, n) * ufl.ds)) < 1e-12


@pytest.mark.parametrize(("dim", "degree"), CASES)
@pytest.mark.sweep(4)
def test_to_dg_is_exact(dim, degree):
    domain = unit_mesh(dim, 2)
    u = random_function(
        fem.functionspace(domain, cr.CR(degree, domain, shape=(2, 2), variant="stable"))
    )
    dg = cr.to_dg(u)
    assert dg.ufl_element().discontinuous
    assert norm(domain, u - dg) < 1e-13


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 4), (3, 2), (3, 4), (2, 3)])
@pytest.mark.parametrize("pieces", [1, 2])
@pytest.mark.sweep(7)
def test_projection_and_neumann_problem_with_gauge(dim, degree, pieces):
    domain = unit_mesh(dim, 2, empty_rank=True) if pieces == 1 else two_pieces(dim, 2)
    V = fem.functionspace(domain, cr.CR(degree, domain, variant="stable"))
    bcs = cr.gauge(V)
    pinned = WORLD.allreduce(sum(bc.dof_indices()[1] for bc in bcs))
    assert pinned == (0 if degree % 2 else pieces)
    assert bool(bcs) == (degree % 2 == 0)

    # The gauge must not shrink the space: any member is its own projection.
    u, v, member = ufl.TrialFunction(V), ufl.TestFunction(V), random_function(V)
    assert norm(domain, solve(u * v * dx, member * v * dx, bcs) - member) < 1e-11
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    exact = (x[0] / 3 - x[1]) ** degree
    L = (exact - div(grad(exact))) * v * dx + inner(grad(exact), n) * v * ufl.ds
    assert norm(domain, solve((inner(grad(u), grad(v)) + u * v) * dx, L, bcs) - exact) < 1e-11


def test_pure_neumann_poisson_problem_with_a_multiplier():
    domain = unit_mesh(2, 3)
    V = fem.functionspace(domain, cr.CR(4, domain))
    R = fem.functionspace(domain, basix.ufl.real_element("triangle", ()))
    W = ufl.MixedFunctionSpace(V, R)
    (u, c), (v, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    exact = x[0] ** 3 * x[1] - 1 / 8
    a = (inner(grad(u), grad(v)) + c * v + u * d) * dx
    L = -div(grad(exact)) * v * dx + inner(grad(exact), n) * v * ufl.ds + exact * d * dx
    uh, _ = solve(ufl.extract_blocks(a), ufl.extract_blocks(L), cr.gauge(V))
    assert norm(domain, uh - exact) < 1e-11


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (2, 4), (3, 2), (3, 3)])
@pytest.mark.sweep(4)
def test_dirichletbc_takes_every_kind_of_value_and_subspace(dim, degree):
    domain = unit_mesh(dim, 2)
    V = velocity_space(domain, degree)
    numbers = np.array([1.0, -2.0, 3.0][:dim])
    constant, x = fem.Constant(domain, numbers), ufl.SpatialCoordinate(domain)

    def formula(x):
        return np.outer(numbers, 1 + x[0] * x[1])

    same, other = fem.Function(V), fem.Function(fem.functionspace(domain, ("P", 2, (dim,))))
    same.interpolate(formula)
    other.interpolate(formula)
    varying, test = constant * (1 + x[0] * x[1]), x[0] + 2 * x[1]
    W = fem.functionspace(domain, basix.ufl.mixed_element([cr.CR(1, domain), V.ufl_element()]))

    def mismatch(bcs, expected, space=V):
        w = fem.Function(space)
        for bc in bcs:
            bc.set(w.x.array)
        u = w if space is V else w.sub(1).collapse()
        return abs(integrate(domain, inner(u - expected, constant) * test * ufl.ds))

    for value, expected in [
        (numbers, constant),
        (constant, constant),
        (ufl.as_vector(numbers), constant),
    ] + [(value, varying) for value in (formula, varying, same, other)]:
        assert mismatch([cr.dirichletbc(V, value)], expected) < 1e-12
        assert mismatch([cr.dirichletbc(W.sub(1), value)], expected, W) < 1e-12
    assert mismatch([cr.dirichletbc(V.sub(i), numbers[i]) for i in range(dim)], constant) < 1e-12
    assert mismatch([cr.dirichletbc(V)], constant) > 1


@pytest.mark.ranks3
def test_dirichletbc_refuses_bad_input_on_every_rank():
    V = velocity_space(unit_mesh(2, 3, empty_rank=True), 3)
    for arguments, error, cause in [
        ([lambda x: np.where(x[0] + x[1] < 0.2, np.nan, x[:2])], ValueError, "NaN"),
        ([(np.inf, 0)], ValueError, "infinite"),
        ([(1, 2, 3)], ValueError, "shape"),
        ([lambda x: x[0]], ValueError, "shape"),
        (["inlet"], TypeError, "real numbers"),
        ([0, []], ValueError, "no Dirichlet facet"),
        ([0, [10**6]], ValueError, "facet index"),
        ([0, "inlet"], TypeError, "facet indices"),
    ]:
        with pytest.raises(error, match=cause):
            cr.dirichletbc(V, *arguments)


def test_single_precision_condition_with_a_normal():
    domain = mesh.create_unit_square(WORLD, 3, 3, dtype=np.float32)
    V, top = velocity_space(domain, 3), side(domain, 1, 1)
    u = fem.Function(V, dtype=np.float32)
    bc = cr.dirichletbc(V, 2 * ufl.FacetNormal(domain), top)
    bc.set(u.x.array)
    values = u.x.array[bc.dof_indices()[0]].reshape(-1, 2)
    assert WORLD.allreduce(len(values)) >= 9
    np.testing.assert_allclose(values, np.tile([0, 2], (len(values), 1)), atol=1e-5)
