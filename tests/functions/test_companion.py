"""The conforming companion, and the loads that it makes possible."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dS, ds, dx, grad, inner

import dolfinx_cr as cr
from support.flows import integrate, norm, random_function, smooth_flow, velocity_space
from support.meshes import WORLD, all_but_right, side, unit_mesh

SPACES = [(2, 4, "basic"), (2, 1, "basic"), (3, 3, "stable"), (2, 2, "basic"), (2, 7, "basic")]
SPACES += [(3, 2, "stable"), (3, 1, "basic"), (3, 2, "basic"), (3, 3, "basic"), (3, 4, "stable")]


def broken(domain, degree, *shape):
    return random_function(fem.functionspace(domain, ("DG", degree, shape)), seed=degree + 1)


@pytest.mark.sweep(5)
@pytest.mark.parametrize(("dim", "degree", "variant"), SPACES)
def test_moments_and_orthogonality(dim, degree, variant):
    domain = unit_mesh(dim, 2, empty_rank=degree == 4)
    u = random_function(velocity_space(domain, degree, variant))
    companion = cr.to_continuous(u)
    assert companion.ufl_element().sobolev_space == ufl.H1
    gap, size = u - companion, norm(domain, grad(u))
    assert 0.01 * size < norm(domain, grad(gap)) < 30 * size
    w, q = broken(domain, degree, dim), broken(domain, degree - 1)
    forms = [inner(grad(w), grad(gap)) * dx, q * div(gap) * dx, q * gap[0] * ds]
    forms += [inner(broken(domain, degree - 2, dim), gap) * dx] if degree > 1 else []
    assert np.abs([integrate(domain, form) for form in forms]).max() < 1e-11 * size


@pytest.mark.parametrize(("dim", "degree"), [(2, 4), (3, 2), (2, 3)])
def test_it_is_the_identity_on_continuous_functions(dim, degree):
    domain = unit_mesh(dim, 2)
    continuous = random_function(fem.functionspace(domain, ("Lagrange", degree)))
    u = fem.Function(fem.functionspace(domain, cr.CR(degree, domain)))
    u.interpolate(continuous)
    assert norm(domain, cr.to_continuous(u) - continuous) < 1e-12
    with pytest.raises(ValueError, match="Crouzeix-Raviart"):
        cr.to_continuous(continuous)


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (2, 2), (3, 2)])
@pytest.mark.sweep(3)
def test_with_conditions_the_walls_are_tight(dim, degree):
    domain = unit_mesh(dim, 2)
    V, walls = velocity_space(domain, degree), np.sort(all_but_right(domain))
    bcs = [cr.dirichletbc(V, 0, walls)]
    u, _ = cr.StokesProblem(V, smooth_flow(ufl.SpatialCoordinate(domain))[0], bcs=bcs).solve()
    on_walls = ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, dim - 1, walls, 1))
    assert integrate(domain, cr.to_continuous(u, bcs=bcs) ** 2 * on_walls) < 1e-28
    assert integrate(domain, u**2 * on_walls) > 1e-10


def test_a_part_of_a_function_refuses_what_is_no_condition():
    u = fem.Function(velocity_space(unit_mesh(2, 2), 2))
    with pytest.raises(TypeError, match="DirichletBC objects, not int"):
        cr.to_continuous(u.sub(0), bcs=[0])


def middle_plane(domain):
    dim = domain.topology.dim
    facets = mesh.locate_entities(domain, dim - 1, lambda x: np.isclose(x[0], 0.5))
    domain.topology.create_connectivity(dim - 1, dim)
    return dS(1, domain=domain, subdomain_data=mesh.meshtags(domain, dim - 1, np.sort(facets), 1))


@pytest.mark.ranks3
@pytest.mark.parametrize(("name", "degree"), [("square:4", 1), ("square:4", 4), ("cube:2", 2)])
@pytest.mark.sweep(3)
def test_a_sheet_of_force_drives_the_exact_flow_with_a_kink(name, degree):
    """u = (0, 1/2 - |x - 1/2|) and p = 3 [x > 1/2] answer a force of (3, 2) on the plane."""
    domain = cr.read_mesh(name, WORLD).mesh
    dim, x = domain.topology.dim, ufl.SpatialCoordinate(domain)
    exact = ufl.as_vector([0, 0.5 - abs(x[0] - 0.5), 0][:dim])
    V, strength = velocity_space(domain, degree), fem.Constant(domain, [0.0] * dim)
    problem = cr.StokesProblem(
        V,
        0,
        bcs=[cr.dirichletbc(V, exact)],
        rough_load=lambda v: inner(strength, avg(v)) * middle_plane(domain),
    )
    strength.value[:2] = 3, 2
    u, p = problem.solve()
    assert norm(domain, grad(u - exact), 9) < 1e-10
    assert norm(domain, p - ufl.conditional(x[0] > 0.5, 1.5, -1.5), 9) < 1e-10
    everywhere = np.concatenate([side(domain, axis, 0, 1) for axis in range(dim)])
    np.testing.assert_allclose(problem.boundary_force(everywhere), strength.value, atol=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.sweep(3)
def test_a_load_in_divergence_form_gives_the_optimal_order(degree):
    errors = []
    for n in (6, 12):
        domain = unit_mesh(2, n)
        V, (exact, p) = velocity_space(domain, degree), smooth_flow(ufl.SpatialCoordinate(domain))
        u, _ = cr.StokesProblem(
            V,
            0,
            bcs=[cr.dirichletbc(V, exact)],
            rough_load=lambda v, u=exact, p=p: (inner(grad(u), grad(v)) - p * div(v)) * dx,
        ).solve()
        errors.append(norm(domain, grad(u - exact), 2 * degree + 4))
    assert np.log2(errors[0] / errors[1]) > degree - 0.2


def test_a_bad_rough_load_is_refused():
    V = velocity_space(unit_mesh(2, 2), 2)
    form = ufl.TestFunction(V)[0] * dx
    with pytest.raises(TypeError, match="function of the test function"):
        cr.StokesProblem(V, 0, rough_load=form)
    with pytest.raises(ValueError, match="that it gets"):
        cr.StokesProblem(V, 0, rough_load=lambda v: form)
    with pytest.raises(ValueError, match="subdomain_data"):
        cr.StokesProblem(V, 0, rough_load=lambda v: avg(v[0]) * dS(1))
    with pytest.raises(ValueError, match="no error estimate"):
        cr.estimate_error(cr.StokesProblem(V, 0, rough_load=lambda v: v[0] * dx))
