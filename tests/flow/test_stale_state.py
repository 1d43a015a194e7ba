"""Solving again follows every change, and a failure leaves nothing out of date behind."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_cr as cr
from support.flows import norm, velocity_space
from support.meshes import build, curved_mesh, kuhn, shuffle, side, unit_mesh


def channel(domain, V=None, **options):
    """Poiseuille flow, whose flux is the height cubed over the viscosity."""
    V = V or velocity_space(domain, 3)
    return cr.StokesProblem(
        V, (12, 0), bcs=[cr.dirichletbc(V, 0, side(domain, 1, 0, 1))], **options
    )


@pytest.mark.ranks3
@pytest.mark.parametrize("case", ["direct", "iterative", "robust", "minimal", "variable"])
def test_the_solution_follows_the_mesh(case):
    domain = unit_mesh(2, 4, empty_rank=True)
    options = {
        "iterative": {"solver": "iterative"},
        "robust": {"pressure_robust": True},
        "minimal": {"V": cr.minimal_space(domain, 3)},
        "variable": {"viscosity": lambda x: 1 + 0 * x[0]},
    }
    problem, outlet = channel(domain, **options.get(case, {})), side(domain, 0, 1)
    walls = side(domain, 1, 0, 1)
    assert cr.boundary_flux(problem.solve()[0], outlet) == pytest.approx(1)
    domain.geometry.x[:, 1] *= 2
    with pytest.raises(RuntimeError, match="mesh has changed"):
        problem.boundary_force(walls)
    assert cr.boundary_flux(problem.solve()[0], outlet) == pytest.approx(8)
    assert problem.boundary_force(walls) == pytest.approx([24, 0])


def test_a_wall_that_tilts_stops_being_sealed():
    """A condition on one component seals a facet only while it is normal to that axis."""
    domain = unit_mesh(2, 3)
    V = velocity_space(domain, 2)
    bcs = [
        cr.dirichletbc(V, 0, side(domain, 1, 0, 1)),
        cr.dirichletbc(V.sub(0), 0, side(domain, 0, 0, 1)),
    ]
    problem = cr.StokesProblem(V, (0, 1), bcs=bcs)
    problem.solve()
    domain.geometry.x[:, 0] *= 1 + domain.geometry.x[:, 1]
    fresh = cr.StokesProblem(V, (0, 1), bcs=bcs).solve()
    for found, expected in zip(problem.solve(), fresh, strict=True):
        assert norm(domain, found - expected) < 1e-11 < 1e-4 < norm(domain, expected)


def test_a_motion_that_bends_or_tangles_cells_is_noticed():
    domain = curved_mesh(2, 2)
    bent, nodes = domain.geometry.x.copy(), domain.geometry.dofmaps[0]
    for middle, ends in enumerate([[1, 2], [0, 2], [0, 1]], start=3):
        domain.geometry.x[nodes[:, middle]] = bent[nodes[:, ends]].mean(axis=1)
    robust = cr.StokesProblem(velocity_space(domain, 2), (0, 1), pressure_robust=True)
    robust.solve()
    domain.geometry.x[:] = bent
    with pytest.raises(ValueError, match="curved cells"):
        robust.solve()

    domain = build(*shuffle(*kuhn(2, 4)))
    problem, outlet, before = channel(domain), side(domain, 0, 1), domain.geometry.x.copy()
    domain.geometry.x[np.isclose(before[:, :2], 0.5).all(axis=1), 0] = 0.9
    with pytest.raises(ValueError, match="inside out"):
        problem.solve()
    domain.geometry.x[:] = before
    assert cr.boundary_flux(problem.solve()[0], outlet) == pytest.approx(1)


def test_a_callable_that_changes_only_between_the_centroids():
    domain, size = build(*shuffle(*kuhn(2, 2))), [0.0]

    def ripple(x):
        return 1 + size[0] * np.abs(6 * x[1] - np.round(6 * x[1])).round(9)

    problem, outlet = channel(domain, viscosity=ripple), side(domain, 0, 1)
    driven = cr.StokesProblem(problem.V, lambda x: (ripple(x), 0))
    problem.solve(), driven.solve()
    size[0] = 4.0
    expected = cr.boundary_flux(channel(domain, viscosity=ripple).solve()[0], outlet)
    assert (
        cr.boundary_flux(problem.solve()[0], outlet) == pytest.approx(expected) != pytest.approx(1)
    )
    with pytest.raises(RuntimeError, match="changed since the last solve"):
        driven.boundary_force(outlet)


def test_data_that_come_back_after_a_refusal():
    domain = unit_mesh(2, 3)
    sigma = fem.Constant(domain, 2.0)
    problem = cr.StokesProblem(velocity_space(domain, 2), (2, 4), bcs=[], reaction=sigma)
    problem.solve()
    sigma.value = 0.0
    with pytest.raises(ValueError, match="no Dirichlet facet"):
        problem.solve()
    sigma.value = 2.0
    with pytest.raises(RuntimeError, match="no solution yet"):
        problem.boundary_force(side(domain, 0, 0))
    assert norm(domain, problem.solve()[0] - ufl.as_vector([1, 2])) < 1e-11


def test_the_force_is_that_of_the_solve_whatever_becomes_of_its_result():
    domain = unit_mesh(2, 3)
    problem = channel(domain)
    for function in problem.solve():
        function.x.array[:] = 7
    assert problem.boundary_force(side(domain, 1, 0)) == pytest.approx([6, 0])
