"""The guaranteed bound: it holds, it is sharp, and its two fields are what the theorem needs."""

from functools import partial

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, grad

import dolfinx_cr as cr
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.geometry import orthonormal, physical_points
from dolfinx_cr.conditions.boundary_values import DirichletFacets
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.errors.conforming import Conforming
from dolfinx_cr.errors.equilibration import Equilibration, Tractions
from dolfinx_cr.errors.held import Held
from support.corner import corner_error, corner_problem
from support.flows import boundary_layer_problem, norm, smooth_flow, velocity_space
from support.meshes import WORLD, build, curved_mesh, moved, shuffle, side, unit_mesh


def wavy_flow(x, rng, size=1.0):
    """Two waves without divergence and a pressure, whose numbers are constants of the forms."""
    domain, dim = ufl.domain.extract_unique_domain(x), len(x)
    k, ways = rng.normal(0, 2.5, (3, dim)), rng.normal(size=(2, dim))
    ways -= k[:2] * ((ways * k[:2]).sum(axis=1) / (k[:2] ** 2).sum(axis=1))[:, None]
    k, ways = fem.Constant(domain, k / size), fem.Constant(domain, ways)
    first, second, third = (ufl.sin((k * x)[i] + i) for i in range(3))
    return ways[0, :] * first + ways[1, :] * second, third


@pytest.mark.parametrize(
    ("dim", "degree", "is_robust"),
    [
        (2, 2, False),
        (2, 1, True),
        (2, 3, True),
        (3, 2, False),
        (2, 1, False),
        (2, 4, False),
        (3, 1, False),
        (3, 3, False),
    ],
)
@pytest.mark.sweep(4)
def test_it_is_never_below_the_error(dim, degree, is_robust):
    """Over meshes, units, data, conditions, reactions and tolerances of the solver."""
    rng = np.random.default_rng([dim, degree, is_robust])
    for seed in range(8 if dim == 2 else 4):
        n = int(rng.choice([1, 2, 3, 6] if dim == 2 else [1, 2]))
        domain = build(*shuffle(*moved(dim, n, seed), seed))
        sides = [side(domain, axis, end) for axis in range(dim) for end in (0, 1)]
        size, viscosity = 10 ** rng.uniform(-5, 3, 2)
        domain.geometry.x[:, :dim] *= size * 10 ** rng.uniform(-1.5 * (seed % 2), 0, dim)
        V, (u, p) = (
            velocity_space(domain, degree),
            wavy_flow(ufl.SpatialCoordinate(domain), rng, size),
        )
        factors = [1, 10 ** rng.uniform(-1, 2) / size, rng.choice([0, 1, 1e3]) / size**2]
        nu, height, reaction = (fem.Constant(domain, viscosity * own) for own in factors)
        stress = nu * grad(u) - height * p * ufl.Identity(dim)
        kinds = rng.integers(3, size=len(sides))
        kinds[0] *= bool(reaction.value)
        kinds[-1] = min(kinds[-1], 1)
        bcs = [
            cr.dirichletbc(V, u, own) for own, kind in zip(sides, kinds, strict=False) if kind == 0
        ]
        bcs += [
            cr.dirichletbc(V.sub(1), u[1], own)
            for own, kind in zip(sides, kinds, strict=False)
            if kind == 2
        ]
        loaded = [
            (own, stress * ufl.FacetNormal(domain))
            for own, kind in zip(sides, kinds, strict=False)
            if kind
        ]
        problem = cr.StokesProblem(
            V,
            reaction * u - div(stress),
            bcs=bcs,
            tractions=loaded,
            viscosity=nu,
            reaction=reaction,
            pressure_robust=is_robust,
            flux_tolerance=1e-3,
        )
        found, _ = problem.solve()
        if seed % 4 == 3:
            # As if the solver had stopped early.
            noise = np.random.default_rng(WORLD.rank).normal(0, 1e-2, len(found.x.array))
            found = problem.solution.u
            found.x.array[:] += noise
            found.x.scatter_forward()
        assert cr.error_bound(problem).total >= norm(domain, grad(found - u), 2 * degree + 10)


def smooth_ratio(domain, degree):
    u, p = smooth_flow(ufl.SpatialCoordinate(domain))
    V = velocity_space(domain, degree)
    problem = cr.StokesProblem(V, grad(p) - div(grad(u)), bcs=[cr.dirichletbc(V, u)])
    error = norm(domain, grad(problem.solve()[0] - u), 2 * degree + 6)
    return cr.error_bound(problem).total / error, cr.estimate_error(problem).total / error


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 2), (2, 1), (2, 3), (2, 4), (3, 2), (2, 5), (2, 6), (3, 3)]
)
@pytest.mark.sweep(4)
def test_it_is_sharp(dim, degree):
    assert (
        1
        <= smooth_ratio(unit_mesh(dim, 8 if dim == 2 else 3), degree)[0]
        <= (2 if dim == 2 else 2.5)
    )


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 2)])
@pytest.mark.sweep(3)
def test_stretched_cells_inflate_neither_bound_nor_estimate(dim, degree):
    for aspect in (1, 32, 100):
        counts = (4, 4 * aspect) if dim == 2 else (2, 2, 2 * aspect)
        domain = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(WORLD, *counts)
        assert all(0.9 < ratio < 3 for ratio in smooth_ratio(domain, degree))


def test_it_is_sharp_where_s_must_move_flux_between_cells():
    """Poiseuille's flow of water, two cells across."""
    height, length, viscosity, speed = 1e-4, 5e-3, 1e-3, 1e-2
    domain = mesh.create_unit_square(WORLD, 20, 2)
    inlet, outlet, *walls = (side(domain, axis, end) for axis in (0, 1) for end in (0, 1))
    domain.geometry.x[:, :2] *= length, height
    V, y = velocity_space(domain, 1), ufl.SpatialCoordinate(domain)[1] / height
    drop = 12 * viscosity * speed * length / height**2
    bcs = [cr.Pressure(inlet, drop), cr.Pressure(outlet, 0), cr.dirichletbc(V, 0, np.hstack(walls))]
    problem = cr.StokesProblem(V, 0, bcs=bcs, viscosity=viscosity)
    error = norm(domain, grad(problem.solve()[0] - ufl.as_vector([6 * speed * y * (1 - y), 0])), 4)
    assert 1 <= cr.error_bound(problem).total / error <= 2


def layered(dim, n, first, growth):
    """The unit box, with layers along y = 0 that grow from a first thickness to 1 / n."""
    widths = first * growth ** np.arange(np.log(1 / n / first) // np.log(growth))
    heights = np.cumsum([0, *widths])
    heights = np.append(heights[:-1], np.linspace(heights[-1], 1, n))
    count, make = len(heights) - 1, mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = make(WORLD, *(n, count, n)[:dim])
    domain.geometry.x[:, 1] = heights[np.rint(count * domain.geometry.x[:, 1]).astype(int)]
    return domain


@pytest.mark.slow
def test_data_along_very_thin_cells_do_not_inflate_it():
    domain = layered(3, 4, 1e-4, 4)
    u, _ = wavy_flow(ufl.SpatialCoordinate(domain), np.random.default_rng(0))
    V = velocity_space(domain, 2)
    problem = cr.StokesProblem(V, -div(grad(u)), bcs=[cr.dirichletbc(V, u)])
    error = norm(domain, grad(problem.solve()[0] - u), 10)
    assert 1 <= cr.error_bound(problem).total / error <= 3


@pytest.mark.slow
def test_it_stays_sharp_on_the_obtuse_cells_of_a_refined_boundary_layer():
    make = partial(boundary_layer_problem, degree=1, thickness=0.01)
    domain = layered(2, 6, 1e-3, 2)
    for level in cr.adapt(make, domain, tolerance=0.7, guaranteed=True, max_unknowns=1e5):
        error = norm(level.data.mesh, grad(level.u - level.data.mesh.exact), 14)
        assert 1 <= level.estimate.total / error <= 3


@pytest.mark.parametrize("degree", [2, 1, 4, 6])
@pytest.mark.sweep(4)
def test_adapt_stops_on_it(degree):
    make, tolerance = partial(corner_problem, degree=degree), 0.5 / degree**2
    for level in cr.adapt(make, cr.read_mesh("lshape:2"), tolerance=tolerance, guaranteed=True):
        assert 1 <= level.estimate.total / corner_error(level.u) <= 2
    assert level.estimate.total <= tolerance


@pytest.mark.parametrize("reaction", [0.0, 5.0])
def test_a_torus(reaction):
    domain = cr.read_mesh("square:4", periodic=[("left", "right"), ("top", "bottom")]).mesh
    x = 2 * np.pi * ufl.SpatialCoordinate(domain)
    u = ufl.as_vector([ufl.sin(x[1]), ufl.cos(x[0])])
    f = (4 * np.pi**2 + fem.Constant(domain, reaction)) * u
    problem = cr.StokesProblem(velocity_space(domain, 2), f, reaction=reaction)
    error = norm(domain, grad(problem.solve()[0] - u), 12)
    assert error <= cr.error_bound(problem).total < 2 * error


def test_what_is_not_proved_is_refused():
    domain = unit_mesh(2, 2)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    walls = [cr.dirichletbc(V, 0, side(domain, 1, 0, 1))]
    for problem, cause in [
        (cr.StokesProblem(velocity_space(curved_mesh(2, 2), 2), 0), "curved cells"),
        (cr.StokesProblem(V, 0, viscosity=1 + x[0]), "viscosity"),
        (cr.StokesProblem(V, 0, symmetric_gradient=True), "symmetric"),
        (cr.StokesProblem(V, 0, bcs=[*walls, cr.Inflow(side(domain, 0, 0), 1)]), "Inflow"),
        (cr.NavierStokesProblem(V, 0), "Navier-Stokes"),
    ]:
        with pytest.raises(ValueError, match=f"{cause}.*estimate_error"):
            cr.error_bound(problem)
    lid = cr.StokesProblem(
        V, 0, bcs=[cr.dirichletbc(V), cr.dirichletbc(V, (1, 0), side(domain, 1, 1))]
    )
    lid.solve()
    with pytest.raises(ValueError, match="values jump"):
        cr.error_bound(lid)


def driven(data, speed):
    V = velocity_space(data.mesh, 2)
    return cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, lambda x: (speed(x), 0 * x[0]))])


def narrow_bump(x):
    return np.exp(-(((x[0] - 0.375) / 0.005) ** 2)) * x[1]


@pytest.mark.parametrize(
    "speed",
    [narrow_bump, lambda x: 1.0 * np.isclose(x[1], 1), lambda x: (x[0] - x[0] ** 2 > 0.2) * x[1]],
)
def test_data_that_the_facets_cannot_follow_have_no_bound(speed):
    problem = driven(cr.read_mesh("square:4"), speed)
    problem.solve()
    with pytest.raises(ValueError, match="values jump, or vary"):
        cr.error_bound(problem)
    assert cr.estimate_error(problem).total > 1


def test_adapt_finds_a_bump_between_the_nodes():
    """Under a Gaussian of any width, the flow in a half-plane has the seminorm √2."""
    make = partial(driven, speed=narrow_bump)
    levels = list(cr.adapt(make, cr.read_mesh("square:4"), tolerance=0.3, guaranteed=True))
    assert levels[0].estimate.total == np.inf
    assert norm(levels[-1].data.mesh, grad(levels[-1].u)) == pytest.approx(np.sqrt(2), rel=0.05)


def on_all_facets(domain, rule, values):
    """Of all ranks: the values at each place, from its first and its last cell, and the places."""
    x = np.array([physical_points(domain, rule.cells, own) for own in rule.points])
    x = x[rule.local, np.arange(len(rule.cells))].reshape(-1, domain.topology.dim)
    x, values = (np.concatenate(WORLD.allgather(a)) for a in (x, values.reshape(x.shape)))
    order = np.argsort(x @ np.sqrt([2, 3, 5])[: x.shape[1]])
    x, values = x[order], values[order]
    is_first = np.append(True, np.abs(np.diff(x, axis=0)).max(axis=1) > 1e-10)
    return values[is_first], values[np.roll(is_first, -1)], x[is_first]


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 3), (2, 1), (3, 2), (2, 5)])
@pytest.mark.sweep(3)
def test_s_is_continuous_and_has_the_data_but_no_divergence(dim, degree):
    """For any function of the space. Its values are taken from its expansions on the split."""
    domain = unit_mesh(dim, 2)
    V, cells, x = (
        velocity_space(domain, degree),
        StraightCells(domain),
        ufl.SpatialCoordinate(domain),
    )
    u, data = fem.Function(V), ufl.as_vector([x[1] ** 2, x[0] ** 2, x[0] * x[1]][:dim])
    u.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    conforming = Conforming(cells, V, Held(cells, DirichletFacets(V, [cr.dirichletbc(V, data)])))
    values, gradient = conforming.expansions(u, conforming.correct(u))
    assert np.abs(gradient[..., :: dim + 1].sum(axis=2)).max(initial=0) < 1e-10

    # The facet opposite a vertex is the same facet of the part that lacks that vertex.
    rule = FacetRule.around(domain, np.arange(cells.count), 6)
    tables = np.array(
        [orthonormal(dim, conforming.split.inner_degree, own).T for own in rule.points]
    )
    parts = values.reshape(cells.count, dim + 1, tables.shape[2], dim)
    traces = tables @ parts * np.sqrt((dim + 1) / cells.sizes)[:, None, None, None]
    first, last, x = on_all_facets(domain, rule, traces)
    np.testing.assert_allclose(first, last, atol=1e-10)
    is_outer = (np.abs(x - 0.5) > 0.5 - 1e-12).any(axis=1)
    exact = np.transpose([x[:, 1] ** 2, x[:, 0] ** 2, x[:, 0] * x[:, 1]][:dim])
    np.testing.assert_allclose(first[is_outer], exact[is_outer], atol=1e-10)


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2), (2, 1)])
@pytest.mark.sample
def test_sigma_has_the_loads_and_a_continuous_traction(dim, degree):
    """For any stress and force, with the traction (1, 2, 3) on the side x = 1."""
    domain = unit_mesh(dim, 2)
    cells, rng = StraightCells(domain), np.random.default_rng(WORLD.rank)
    is_loaded = cells.is_outer & (cells.normals[..., 0] > 0.9 * cells.areas)
    points = np.full((1, dim), 0.2) + rng.uniform(0, 0.1, (5, dim))
    cell = domain.basix_cell()
    table = basix.polynomials.tabulate_polynomial_set(
        cell, basix.PolysetType.standard, degree + 1, 1, points
    )
    low = orthonormal(dim, degree, points)
    stress = rng.normal(size=(cells.count, table.shape[1], dim, dim))
    force = rng.normal(size=(cells.count, len(low), dim))
    rule, traction = FacetRule(domain, *np.nonzero(is_loaded), 10), np.arange(1.0, dim + 1)
    given = Tractions(rule, 0 * rule.normals + traction, 0 * rule.normals[..., None] + np.eye(dim))
    held = (cells.is_outer & ~is_loaded)[..., None].repeat(dim, axis=2)
    found = Equilibration(cells, degree, held, np.ones(cells.count)).balance(stress, force, given)
    sigma = stress + found.change(slice(None)).reshape(stress.shape)
    np.testing.assert_allclose(
        np.einsum("kmia,amq->kqi", sigma, table[1:]), -low.T @ force, atol=1e-9
    )

    rule = FacetRule.around(domain, np.arange(cells.count), 6)
    tables = np.array([orthonormal(dim, degree + 1, own) for own in rule.points])
    normals = cells.normals / cells.areas[..., None]
    tractions = np.einsum(
        "kmia,fmq,kja,kfj,k->kfqi", sigma, tables, cells.jacobians, normals, 1 / cells.sizes
    )
    first, last, x = on_all_facets(domain, rule, tractions)
    is_inside = (np.abs(x - 0.5) < 0.5 - 1e-12).all(axis=1)
    np.testing.assert_allclose(first[is_inside], -last[is_inside], atol=1e-9 * np.abs(first).max())
    np.testing.assert_allclose(first[x[:, 0] > 1 - 1e-12] - traction, 0, atol=1e-9)
