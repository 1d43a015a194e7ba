"""Reconstruction, pressure robustness, tractions, symmetry planes, reaction and forces."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from support.flows import (
    force,
    integrate,
    norm,
    polynomial_flow,
    random_function,
    smooth_flow,
    velocity_space,
)
from support.meshes import all_but_right, build, curved_mesh, kuhn, shuffle, side, unit_mesh

SPACES = [(2, p, "basic") for p in (1, 2, 3, 6)] + [
    (3, 1, "basic"),
    (3, 2, "basic"),
    (3, 3, "basic"),
]
SPACES += [(3, p, "stable") for p in (2, 3, 4)]


@pytest.mark.parametrize(("dim", "degree", "variant"), SPACES)
@pytest.mark.sweep(7)
def test_reconstruction_keeps_the_moments_and_commutes_with_the_divergence(dim, degree, variant):
    domain = unit_mesh(dim, 5 - dim)
    u = random_function(velocity_space(domain, degree, variant))
    reconstructed, n = cr.reconstruct(u), ufl.FacetNormal(domain)
    assert reconstructed.ufl_element().family_name == "RT"
    q = random_function(fem.functionspace(domain, ("DG", degree - 1)))
    for moment in (q * div(u - reconstructed) * dx, q * inner(u - reconstructed, n) * ufl.ds):
        assert abs(integrate(domain, moment)) < 1e-11
    if degree > 1:
        w = random_function(fem.functionspace(domain, ("DG", degree - 2, (dim,))))
        assert abs(integrate(domain, inner(u - reconstructed, w) * dx)) < 1e-13


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree"), [(2, 20), (3, 8)])
def test_reconstruction_at_high_degree(dim, degree):
    u = fem.Function(velocity_space(unit_mesh(dim, 1), degree))
    u.interpolate(lambda x: x[:dim] ** (degree - 1))
    dg = cr.to_dg(cr.reconstruct(u))
    x = dg.function_space.tabulate_dof_coordinates()[:, :dim]
    np.testing.assert_allclose(dg.x.array, x.ravel() ** (degree - 1), atol=1e-9)


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 5), (3, 1), (3, 2), (3, 3)])
@pytest.mark.sweep(6)
def test_a_gradient_force_moves_nothing(dim, degree):
    domain = unit_mesh(dim, 5 - dim, empty_rank=True)
    V, x = velocity_space(domain, degree), ufl.SpatialCoordinate(domain)
    f = grad(ufl.sin(3 * x[0] + x[1]) * ufl.exp(x[dim - 1]) / 5)
    plain, robust = (
        cr.StokesProblem(V, f, viscosity=1e-4, pressure_robust=r).solve()[0] for r in (False, True)
    )
    assert norm(domain, grad(robust)) < 1e-8 < 1e-4 < norm(domain, grad(plain))
    assert norm(domain, div(cr.reconstruct(plain))) < 1e-11 * norm(domain, grad(plain))


@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 1, 16), (2, 2, 8), (2, 3, 8), (3, 2, 3)])
@pytest.mark.sweep(4)
def test_robust_error_is_independent_of_viscosity_and_optimal(dim, degree, n):
    def errors(n, viscosity):
        domain = unit_mesh(dim, n)
        V, (u, p) = velocity_space(domain, degree), smooth_flow(ufl.SpatialCoordinate(domain))
        f = force(u, p, fem.Constant(domain, viscosity))
        bcs = [cr.dirichletbc(V, u)]
        uh, _ = cr.StokesProblem(V, f, bcs=bcs, viscosity=viscosity, pressure_robust=True).solve()
        return np.array([norm(domain, e, 2 * degree + 4) for e in (grad(uh - u), uh - u)])

    coarse = errors(n, 1.0)
    np.testing.assert_allclose(errors(n, 1e-6), coarse, rtol=1e-4)
    assert np.all(np.log2(coarse / errors(2 * n, 1e-6)) > np.array([degree, degree + 1]) - 0.25)


def test_hydrostatic_traction_stays_at_rest():
    domain = unit_mesh(2, 4)
    V, p = velocity_space(domain, 1), ufl.exp(ufl.SpatialCoordinate(domain)[1])
    tractions = [(side(domain, 0, 1), -p * ufl.FacetNormal(domain))]
    bcs = [cr.dirichletbc(V, 0, all_but_right(domain))]
    u, _ = cr.StokesProblem(
        V, grad(p), bcs=bcs, tractions=tractions, viscosity=1e-4, pressure_robust=True
    ).solve()
    assert norm(domain, u) < 1e-8


def test_curved_cells_and_degree_one_strain_are_refused():
    V = velocity_space(curved_mesh(2, 2), 2)
    with pytest.raises(ValueError, match="curved cells"):
        cr.StokesProblem(V, 0, pressure_robust=True)
    with pytest.raises(ValueError, match="curved cells"):
        cr.reconstruct(fem.Function(V))
    with pytest.raises(ValueError, match="Korn"):
        cr.StokesProblem(velocity_space(unit_mesh(2, 2), 1), 0, symmetric_gradient=True)


def test_a_free_rotation_is_refused():
    domain = unit_mesh(2, 2)
    V = velocity_space(domain, 2)
    bcs = [cr.dirichletbc(V.sub(axis), 0, side(domain, 1 - axis, 0)) for axis in range(2)]
    with pytest.raises(ValueError, match="rigid rotation"):
        cr.StokesProblem(V, 0, bcs=bcs, symmetric_gradient=True)


@pytest.mark.ranks3
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 2)])
@pytest.mark.sweep(6)
def test_tractions_reaction_and_forces_are_exact_for_polynomials(dim, degree, symmetric):
    domain = unit_mesh(dim, 5 - dim, empty_rank=True)
    V, (u, p) = (
        velocity_space(domain, degree),
        polynomial_flow(ufl.SpatialCoordinate(domain), degree),
    )
    stress = 0.5 * (grad(u) + grad(u).T if symmetric else grad(u)) - p * ufl.Identity(dim)
    problem = cr.StokesProblem(
        V,
        4 * u - div(stress),
        bcs=[cr.dirichletbc(V, u, all_but_right(domain))],
        tractions=[(side(domain, 0, 1), stress * ufl.FacetNormal(domain))],
        viscosity=0.5,
        reaction=4,
        symmetric_gradient=symmetric,
    )
    uh, ph = problem.solve()
    assert norm(domain, grad(uh - u)) + norm(domain, ph - p) < 1e-11
    on_bottom = ufl.conditional(ufl.SpatialCoordinate(domain)[1] < 1e-12, 1, 0)
    expected = [integrate(domain, on_bottom * stress[axis, 1] * ufl.ds) for axis in range(dim)]
    np.testing.assert_allclose(problem.boundary_force(side(domain, 1, 0)), expected, atol=1e-11)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("degree", [3, 4])
def test_slip_on_all_walls_encloses_the_flow(solver, degree):
    """The cellular flow has no normal velocity and no tangential stress on the square."""
    domain = unit_mesh(2, 8)
    V, (x, y) = velocity_space(domain, degree), np.pi * ufl.SpatialCoordinate(domain)
    u, p = ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y)]), ufl.cos(x)
    bcs = [cr.dirichletbc(V.sub(axis), 0, side(domain, axis, 0, 1)) for axis in range(2)]
    uh, ph = cr.StokesProblem(
        V, force(u, p), bcs=bcs, symmetric_gradient=True, solver=solver
    ).solve()
    assert norm(domain, grad(uh - u)) + norm(domain, ph - p) < (np.pi / 16) ** degree


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_reaction_alone_makes_the_velocity_unique(solver):
    domain = unit_mesh(2, 3)
    u, _ = cr.StokesProblem(
        velocity_space(domain, 2), (2, 4), bcs=[], reaction=2, solver=solver
    ).solve()
    assert norm(domain, u - ufl.as_vector([1, 2])) < 1e-11


@pytest.mark.parametrize(
    ("solver", "rate"), [("direct", 10.0), ("direct", 1e9), ("iterative", 1e3)]
)
def test_time_steps_reuse_the_factorisation(solver, rate):
    """Implicit Euler is exact for a flow that grows linearly in time."""
    domain = unit_mesh(2, 4)
    V, (u, p) = velocity_space(domain, 3), polynomial_flow(ufl.SpatialCoordinate(domain), 3)
    t, previous = fem.Constant(domain, 0.0), fem.Function(V)
    f = fem.Constant(domain, rate) * (u + previous) + t * force(u, p)
    problem = cr.StokesProblem(V, f, bcs=[cr.dirichletbc(V, t * u)], reaction=rate, solver=solver)
    for t.value in (1.0, 2.0, 3.0):
        previous.x.array[:] = problem.solve()[0].x.array
    assert norm(domain, previous - 3 * u) < 1e-11
    assert not {"factorisation", "preconditioner"} & problem.info.timings.keys()


@pytest.mark.parametrize("degree", [2, 3])
def test_forces_next_to_an_interior_wall(degree):
    """A unit pressure rests against a baffle that closes the channel."""
    domain = build(*shuffle(*kuhn(2, 4)))
    V = velocity_space(domain, degree)
    baffle = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    bcs = [cr.dirichletbc(V, 0, np.concatenate([side(domain, 1, 0, 1), baffle]))]
    problem = cr.StokesProblem(V, 0, bcs=bcs, tractions=[(side(domain, 0, 0), (1, 0))])
    problem.solve()
    np.testing.assert_allclose(problem.boundary_force(baffle), [1, 0], atol=1e-12)
    np.testing.assert_allclose(problem.boundary_force(side(domain, 1, 0)), [0, -0.5], atol=1e-12)


def test_changed_data_reach_the_next_solve_and_never_an_old_force():
    domain, viscosity = unit_mesh(2, 3), [1.0]
    V = velocity_space(domain, 2)
    bcs = [cr.dirichletbc(V, 0, side(domain, 1, 0, 1))]
    problem = cr.StokesProblem(V, (12, 0), bcs=bcs, viscosity=lambda x: viscosity[0] + 0 * x[0])
    assert cr.boundary_flux(problem.solve()[0], side(domain, 0, 1)) == pytest.approx(1)
    viscosity[0] = 10.0
    with pytest.raises(RuntimeError, match="changed since the last solve"):
        problem.boundary_force(side(domain, 1, 0))
    assert cr.boundary_flux(problem.solve()[0], side(domain, 0, 1)) == pytest.approx(0.1)
    assert problem.boundary_force(side(domain, 1, 0))[0] == pytest.approx(6)


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 3)])
@pytest.mark.sweep(2)
def test_inflow_along_the_normal(dim, degree):
    domain = unit_mesh(dim, 2, empty_rank=True)
    V, inlet = velocity_space(domain, degree), side(domain, 1, 0)
    for value in (-2 * ufl.FacetNormal(domain), lambda x: (0, 2 + 0 * x[0], 0)[:dim]):
        u, _ = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, value, inlet)]).solve()
        assert norm(domain, u - ufl.as_vector(2 * np.eye(dim)[1])) < 1e-11


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 2)])
@pytest.mark.sweep(3)
def test_uniform_flow_through_curved_cells(dim, degree):
    domain = curved_mesh(dim, 2)
    V, direction = velocity_space(domain, degree), np.eye(dim)[0]
    u, p = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, direction)]).solve()
    assert norm(domain, u - ufl.as_vector(direction)) + norm(domain, p) < 1e-11
    with pytest.raises(ValueError, match="net flux"):
        cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, ufl.SpatialCoordinate(domain))]).solve()


def test_data_that_jump_at_facets_are_not_sampled_on_them():
    """Shear flow through two layers; Basix's tetrahedral rules of degree 4 have points on edges."""
    domain = cr.read_mesh("cube:2").mesh
    V, z = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)[2]
    exact = ufl.as_vector([ufl.min_value(3 * z, 1 + z), 0, 0])
    options = {"viscosity": ufl.conditional(z > 0.5, 3, 1), "reaction": 1.0}
    u, _ = cr.StokesProblem(V, exact, bcs=[cr.dirichletbc(V, exact)], **options).solve()
    assert norm(domain, u - exact, 6) < 1e-11
