"""Each Dirichlet facet gets the mean of its own data, and forces add up."""

import itertools

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_cr as cr
from dolfinx_cr.common.internals import cell_permutations
from support.flows import interpolant, velocity_space
from support.meshes import all_but_right, build, curved_mesh, kuhn, shuffle, side, unit_mesh

SPACES = [(2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2), (3, 3), (3, 4)]


def side_walls(domain):
    return np.concatenate([side(domain, axis, 0, 1) for axis in range(1, domain.topology.dim)])


def facet_means(domain, expression, facets):
    """The mean of a scalar expression on each of the local facets, by DOLFINx's own quadrature."""
    dim = domain.topology.dim
    points, weights = basix.make_quadrature(basix.CellType(dim - 1), 20)
    sides = fem.compute_integration_domains(
        fem.IntegralType.exterior_facet, domain.topology, np.unique(facets).astype(np.int32)
    ).reshape(-1, 2)
    cell_permutations(domain)
    values = fem.Expression(expression, points, domain.comm).eval(domain, sides)
    return np.einsum("fq...,q->f...", values, weights / weights.sum())


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), SPACES)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.sweep(5)
def test_plug_inflow_between_walls(dim, degree, order):
    domain = unit_mesh(dim, 6 - dim - (dim == 3), empty_rank=order == 1)
    V, direction = velocity_space(domain, degree), np.eye(dim)[0]
    inlet, walls = side(domain, 0, 0), side_walls(domain)
    bcs = [cr.dirichletbc(V, direction, inlet), cr.dirichletbc(V, 0, walls)][::order]
    u, _ = cr.StokesProblem(V, 0, bcs=bcs).solve()
    assert cr.boundary_flux(u, side(domain, 0, 1)) == pytest.approx(1, abs=1e-12)
    assert np.abs(facet_means(domain, u, inlet) - direction).max(initial=0) < 1e-12
    assert np.abs(facet_means(domain, u, walls)).max(initial=0) < 1e-12


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 4), (3, 2)])
@pytest.mark.parametrize("kind", ["ufl", "callable", "function", "stock", "components"])
@pytest.mark.sweep(7)
def test_every_kind_of_data_keeps_its_means_in_any_order(dim, degree, kind):
    domain = unit_mesh(dim, 2)
    V, x, inlet = velocity_space(domain, degree), ufl.SpatialCoordinate(domain), side(domain, 0, 0)
    wanted = ufl.as_vector([ufl.exp(2 * x[1]), ufl.cos(3 * x[1]), x[dim - 1]][:dim])
    if kind in ("function", "stock"):
        wanted = interpolant(V, wanted)
    if kind == "stock":
        inflow = [fem.dirichletbc(wanted, fem.locate_dofs_topological(V, dim - 1, inlet))]
    elif kind == "components":
        inflow = [cr.dirichletbc(V.sub(axis), wanted[axis], inlet) for axis in range(dim)]
    elif kind == "callable":
        formula = lambda x: np.array([np.exp(2 * x[1]), np.cos(3 * x[1]), x[dim - 1]][:dim])  # noqa: E731
        inflow = [cr.dirichletbc(V, formula, inlet)]
    else:
        inflow = [cr.dirichletbc(V, wanted, inlet)]
    walls = [cr.dirichletbc(V, 0, side_walls(domain))]
    for bcs in (inflow + walls, walls + inflow):
        u, _ = cr.StokesProblem(V, 0, bcs=bcs).solve()
        assert np.abs(facet_means(domain, u - wanted, inlet)).max(initial=0) < 1e-12
        assert np.abs(facet_means(domain, u, side_walls(domain))).max(initial=0) < 1e-12


def test_a_stock_constant_whose_marker_leaves_out_the_corners():
    domain = unit_mesh(2, 4)
    V = velocity_space(domain, 2)
    dofs = fem.locate_dofs_geometrical(V, lambda x: (x[0] < 1e-9) & (x[1] * (1 - x[1]) > 1e-9))
    bcs = [fem.dirichletbc(np.array([1.0, 0.0]), dofs, V), cr.dirichletbc(V, 0, side_walls(domain))]
    u, _ = cr.StokesProblem(V, 0, bcs=bcs).solve()
    assert cr.boundary_flux(u, side(domain, 0, 1)) == pytest.approx(1, abs=1e-12)


def test_the_minimal_space_keeps_the_flux():
    domain = unit_mesh(2, 4)
    V = cr.minimal_space(domain, 3)
    bcs = [cr.dirichletbc(V, (1, 0), side(domain, 0, 0)), cr.dirichletbc(V, 0, side_walls(domain))]
    u, _ = cr.StokesProblem(V, 0, bcs=bcs).solve()
    assert cr.boundary_flux(u, side(domain, 0, 1)) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("degree", [2, 4])
def test_curved_walls_stay_tight(degree, order):
    """The bent square's left side runs from (0, 0) to (0, 1), so a plug carries the flux one."""
    domain = curved_mesh(2, 3)
    V, bent = velocity_space(domain, degree), lambda t: 0.12 * np.sin(np.pi * t)
    inlet, outlet, bottom, top = (
        mesh.locate_entities_boundary(
            domain, 1, lambda x, a=axis, c=offset: np.isclose(x[a], c + bent(x[1 - a]))
        )
        for axis in (0, 1)
        for offset in (0, 1)
    )
    bcs = [cr.dirichletbc(V, (1, 0), inlet), cr.dirichletbc(V, 0, np.concatenate([bottom, top]))]
    u, _ = cr.StokesProblem(V, 0, bcs=bcs[::order]).solve()
    fluxes = [cr.boundary_flux(u, facets) for facets in (inlet, outlet, bottom, top)]
    assert fluxes == pytest.approx([-1, 1, 0, 0], abs=1e-12)


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 2)])
def test_removing_a_net_flux_leaves_the_walls_tight(dim, degree):
    domain = unit_mesh(dim, 2)
    V, direction = velocity_space(domain, degree), np.eye(dim)[0]
    ends = [cr.dirichletbc(V, (1 + end / 10) * direction, side(domain, 0, end)) for end in (0, 1)]
    problem = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V), *ends], flux_tolerance=0.1)
    u, _ = problem.solve()
    assert problem.info.removed_flux == pytest.approx(0.1)
    assert cr.boundary_flux(u, side(domain, 0, 1)) == pytest.approx(1.1 * (1 - 0.1 / 2.1))
    assert np.abs(facet_means(domain, u, side_walls(domain))).max(initial=0) < 1e-12


@pytest.mark.ranks3
def test_conditions_without_effect_get_a_warning():
    domain = unit_mesh(2, 3, empty_rank=True)
    V, top = velocity_space(domain, 2), side(domain, 1, 1)
    nowhere = fem.dirichletbc(fem.Function(V), np.zeros(0, dtype=np.int32))
    for options, cause in [
        ({"bcs": [cr.dirichletbc(V, (1, 0), top), cr.dirichletbc(V)]}, r"bcs\[0\].*override"),
        ({"bcs": [cr.dirichletbc(V), nowhere]}, r"bcs\[1\].*no dof"),
        ({"tractions": [(top, (1, 0))]}, r"tractions\[0\] has no effect"),
    ]:
        with pytest.warns(UserWarning, match=cause) as caught:
            cr.StokesProblem(V, 0, **options)
        assert caught[0].filename == __file__


def test_a_space_without_facet_dofs_gets_a_warning():
    domain = unit_mesh(3, 2)
    V = velocity_space(domain, 2, "basic")
    bcs = [
        cr.dirichletbc(V, (1, 0, 0), side(domain, 0, 0)),
        cr.dirichletbc(V, 0, side_walls(domain)),
    ]
    with pytest.warns(UserWarning, match="not stable"):
        problem = cr.StokesProblem(V, 0, bcs=bcs)
    with pytest.warns(UserWarning, match="no dofs inside its facets"):
        problem.solve()


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (2, 4), (3, 2), (3, 3)])
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.sweep(4)
def test_forces_on_the_sides_of_a_cavity_balance_the_weight(dim, degree, robust):
    domain = unit_mesh(dim, 5 - dim, empty_rank=robust)
    V, weight = velocity_space(domain, degree), -np.eye(dim)[1]
    bcs = [cr.dirichletbc(V), cr.dirichletbc(V, np.eye(dim)[0], side(domain, 1, 1))]
    problem = cr.StokesProblem(V, weight, bcs=bcs, pressure_robust=robust)
    problem.solve()
    sides = [side(domain, axis, value) for axis, value in itertools.product(range(dim), (0, 1))]
    forces = np.array([problem.boundary_force(facets) for facets in sides])
    np.testing.assert_allclose(forces.sum(axis=0), weight, atol=1e-11)
    corner = problem.boundary_force(np.concatenate([sides[0], sides[3]]))
    np.testing.assert_allclose(corner, forces[0] + forces[3], atol=1e-11)


def test_forces_add_up_on_curved_cells_with_variable_viscosity():
    domain = curved_mesh(2, 3)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    problem = cr.StokesProblem(V, x[1] * x, viscosity=1 + x[0] ** 2, symmetric_gradient=True)
    problem.solve()
    facets = mesh.exterior_facet_indices(domain.topology)
    parts = [problem.boundary_force(facets[start::3]) for start in range(3)]
    np.testing.assert_allclose(sum(parts), problem.boundary_force(facets), atol=1e-13)


def test_forces_add_up_where_a_baffle_meets_the_wall():
    domain = build(*shuffle(*kuhn(2, 4)))
    V = velocity_space(domain, 2)
    baffle = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.6))
    lid = cr.dirichletbc(V, (1, 0), side(domain, 1, 1))
    problem = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V), lid, cr.dirichletbc(V, 0, baffle)])
    problem.solve()
    parts = [baffle, side(domain, 1, 0), side(domain, 1, 1), side(domain, 0, 0, 1)]
    forces = np.array([problem.boundary_force(facets) for facets in parts])
    assert abs(forces[0, 0]) > 0.1
    np.testing.assert_allclose(forces.sum(axis=0), 0, atol=1e-11)


@pytest.mark.parametrize("robust", [False, True])
def test_forces_balance_in_the_minimal_space(robust):
    domain = unit_mesh(2, 4)
    V, y = cr.minimal_space(domain, 3), ufl.SpatialCoordinate(domain)[1]
    bcs = [cr.dirichletbc(V), cr.dirichletbc(V, (1, 0), side(domain, 1, 1))]
    problem = cr.StokesProblem(V, (y**2, 0), bcs=bcs, pressure_robust=robust)
    problem.solve()
    forces = [problem.boundary_force(side(domain, axis, 0, 1)) for axis in range(2)]
    np.testing.assert_allclose(sum(forces), [1 / 3, 0], atol=1e-11)


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 2)])
@pytest.mark.parametrize("kind", ["ufl", "callable"])
@pytest.mark.sweep(3)
def test_formulas_see_the_exact_coordinate_of_a_side(dim, degree, kind):
    domain = unit_mesh(dim, 3)
    V, x, direction = velocity_space(domain, degree), ufl.SpatialCoordinate(domain), np.eye(dim)[0]
    lid, root = {
        "ufl": (
            ufl.conditional(x[1] >= 1, 1, 0) * ufl.as_vector(direction),
            ufl.sqrt(x[1] * (1 - x[1])) * ufl.as_vector(direction),
        ),
        "callable": (
            lambda x: np.outer(direction, x[1] == 1),
            lambda x: np.outer(direction, np.sqrt(x[1] * (1 - x[1]))),
        ),
    }[kind]
    u, _ = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, lid)]).solve()
    assert np.abs(facet_means(domain, u, side(domain, 1, 1)) - direction).max(initial=0) < 1e-12
    assert np.abs(facet_means(domain, u, side(domain, 0, 0, 1))).max(initial=0) < 1e-12
    u, _ = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, root, all_but_right(domain))]).solve()
    assert cr.boundary_flux(u, side(domain, 0, 0)) == pytest.approx(-np.pi / 8, rel=1e-3)
