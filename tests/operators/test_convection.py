"""The convective form is consistent, and its energy is that of its jumps and its outflow."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

import dolfinx_cr as cr
from support.flows import integrate, norm, polynomial_flow, random_function, velocity_space
from support.meshes import WORLD, curved_mesh, unit_mesh


def at_degree(form, degree):
    return ufl.Form(
        [i.reconstruct(metadata={"quadrature_degree": degree}) for i in form.integrals()]
    )


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("make", "dim", "degree", "is_vector", "rule", "inflow"),
    [
        (unit_mesh, 2, 3, True, None, None),
        (unit_mesh, 3, 2, False, None, 0),
        (curved_mesh, 3, 2, True, 2, 0),
        (curved_mesh, 2, 4, False, None, None),
    ],
)
def test_the_energy_identity(make, dim, degree, is_vector, rule, inflow):
    domain = make(dim, 2)
    wind = random_function(fem.functionspace(domain, ("DG", 2, (dim,))), 1)
    u = random_function(fem.functionspace(domain, cr.CR(degree, domain, shape=(dim,) * is_vector)))
    n = ufl.FacetNormal(domain)
    outward = dot(wind, n) if inflow is None else abs(dot(wind, n))
    expected = abs(dot(avg(wind), n("+"))) / 2 * jump(u) ** 2 * dS + outward / 2 * u**2 * ds
    # Both sides need the same points, as an absolute value is not integrated exactly.
    forms = cr.convection(wind, u, u, inflow=inflow, degree=rule), expected
    computed, wanted = (integrate(domain, at_degree(form, rule or 13)) for form in forms)
    assert computed == pytest.approx(wanted, rel=1e-11)


def test_for_smooth_functions_it_is_the_plain_term():
    domain = unit_mesh(2, 3)
    (u, _), v = (
        polynomial_flow(ufl.SpatialCoordinate(domain), 2),
        random_function(velocity_space(domain, 2)),
    )
    plain = integrate(domain, inner(grad(u) * u, v) * dx)
    for degree in (None, 6):
        form = cr.convection(u, u, v, inflow=u, degree=degree)
        assert integrate(domain, form) == pytest.approx(plain, rel=1e-11)


@pytest.mark.sample
def test_pure_transport_carries_the_inflow_along():
    errors = []
    for n in (4, 8):
        domain = unit_mesh(2, n)
        V, x = fem.functionspace(domain, cr.CR(3, domain)), ufl.SpatialCoordinate(domain)
        exact = ufl.sin(3 * (x[1] - x[0] / 2))
        F = cr.convection((1.0, 0.5), ufl.TrialFunction(V), ufl.TestFunction(V), inflow=exact)
        errors.append(norm(domain, cr.LinearProblem(*ufl.system(F)).solve() - exact, 10))
    assert np.log2(errors[0] / errors[1]) > 3


def test_it_adds_to_a_form_with_tagged_measures():
    data = cr.read_mesh("square:2", WORLD)
    one = fem.Function(fem.functionspace(data.mesh, cr.CR(1)))
    one.x.array[:] = 1
    top = ufl.ds(4, domain=data.mesh, subdomain_data=data.facet_tags)
    entering = cr.convection((2.0, 0.0), one, one, inflow=0)
    assert [
        integrate(data.mesh, f) for f in (entering + one * top, one * top + entering)
    ] == pytest.approx([3, 3])


@pytest.mark.skipif(WORLD.size == 1, reason="One rank needs no ghosts.")
def test_a_mesh_without_ghosts_is_refused_with_the_remedy():
    V = velocity_space(unit_mesh(2, 3, ghosts=False), 2)
    with pytest.raises(ValueError, match="shared_facet"):
        cr.convection((1.0, 0.0), ufl.TrialFunction(V), ufl.TestFunction(V))
    with pytest.raises(ValueError, match="shared_facet"):
        cr.NavierStokesProblem(V, 0)
