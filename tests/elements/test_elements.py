"""The spaces are what the papers define."""

from math import comb

import basix
import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre

import dolfinx_cr as cr
from support.flows import random_function, velocity_space
from support.meshes import CELL, REFERENCE, WORLD, build, moved, reference_mesh, shuffle, unit_mesh

SPACES = [(2, p, "basic") for p in (1, 2, 3, 4, 5, 6, 9, 19, 20)] + [
    (3, p, variant) for p in (1, 2, 3, 4, 5, 6, 9, 10) for variant in ("basic", "stable")
]


def largest_jump_moment(u, degree):
    """Moments against P_{p-1} from both sides of every facet, by ``eval`` at physical points."""
    domain = u.function_space.mesh
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    links = domain.topology.connectivity(dim - 1, dim)
    facets = np.flatnonzero(np.diff(links.offsets) == 2).astype(np.int32)
    if len(facets) == 0:
        return 0.0
    corners = domain.geometry.x[mesh.entities_to_geometry(domain, dim - 1, facets)]
    shape = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(shape, 2 * degree + 2)
    x = (np.column_stack([1 - points.sum(axis=1), points]) @ corners).reshape(-1, 3)
    sides = [
        u.eval(x, np.repeat(links.array[links.offsets[facets] + k], len(points))) for k in (0, 1)
    ]
    jump = (sides[0] - sides[1]).reshape(len(facets), len(points), -1)
    assert np.abs(jump).max() > 1e-3, "the space should not be conforming"
    tests = basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, degree - 1, points)
    return np.abs((tests * weights) @ jump).max()


def distance_from_lagrange_member(V, degree):
    """Interpolate a random continuous function into V, and compare values in every cell."""
    domain = V.mesh
    lagrange = random_function(fem.functionspace(domain, ("Lagrange", degree, V.value_shape)))
    u = fem.Function(V)
    u.interpolate(lagrange)
    u.x.scatter_forward()
    vertices = domain.geometry.x[domain.geometry.dofmaps[0]]
    weights = np.random.default_rng(1).dirichlet(np.ones(vertices.shape[1]), 8)
    x, cells = (weights @ vertices).reshape(-1, 3), np.repeat(np.arange(len(vertices)), 8)
    return np.abs(u.eval(x, cells) - lagrange.eval(x, cells)).max() if len(x) else 0.0


@pytest.mark.parametrize(("dim", "degree", "variant"), SPACES)
@pytest.mark.sweep(4)
def test_space_lies_between_lagrange_and_the_jump_conditions(dim, degree, variant):
    domain = unit_mesh(dim, 3 if dim == 2 else 2 - (degree > 6))
    V = fem.functionspace(domain, cr.CR(degree, domain, variant=variant))
    assert largest_jump_moment(random_function(V), degree) < 1e-11
    assert distance_from_lagrange_member(V, degree) < 1e-10


@given(
    dim=st.sampled_from([2, 3]),
    degree=st.integers(1, 7),
    variant=st.sampled_from(["basic", "stable"]),
    shape=st.sampled_from([(), (2,), (3,), (2, 2)]),
    stretch=st.floats(0.05, 20),
    seed=st.integers(0, 10**6),
)
def test_any_degree_cell_shape_and_numbering(dim, degree, variant, shape, stretch, seed):
    points, cells = shuffle(*moved(dim, 4 - dim, seed), seed)
    shear = np.eye(dim) + np.triu(np.random.default_rng(seed).uniform(-1, 1, (dim, dim)), 1)
    domain = build(points @ shear * [stretch, 1, 1][:dim], cells)
    V = fem.functionspace(domain, cr.CR(degree, domain, shape=shape, variant=variant))
    assert largest_jump_moment(random_function(V, seed), degree) < 1e-10
    assert distance_from_lagrange_member(V, degree) < 1e-10


@pytest.mark.parametrize("name", REFERENCE)
def test_free_dofs_equal_the_reference(name):
    domain = reference_mesh(name)
    for space, degree, expected, *_ in REFERENCE[name]["results"]:
        if space in ("basic", "stable"):
            V = velocity_space(domain, degree, space)
            fixed = WORLD.allreduce(cr.dirichletbc(V).dof_indices()[1])
            assert V.dofmap.index_map.size_global * V.dofmap.bs - fixed == expected


@pytest.mark.parametrize("dim", [2, 3])
def test_degree_one_is_basix_crouzeix_raviart(dim):
    element = cr.CR(1, CELL[dim])
    assert element == basix.ufl.element("CR", CELL[dim], 1)
    points = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 5)[:, 1:].copy()
    explicit = [cr.facet_function(1, facet, points) for facet in range(dim + 1)]
    np.testing.assert_allclose(element.tabulate(0, points)[0].T, explicit, atol=1e-14)


@pytest.mark.serial
@pytest.mark.parametrize("degree", range(1, 9))
def test_q_is_the_polynomial_of_the_papers(degree):
    t = np.linspace(-1, 1, 11)
    L, next_L = legendre.Legendre.basis(degree), legendre.Legendre.basis(degree + 1)
    np.testing.assert_allclose(cr.jacobi_q(degree, 2, t), L(t), atol=1e-13)
    np.testing.assert_allclose(
        cr.jacobi_q(degree, 3, t), (next_L - L).deriv()(t) / (degree + 1), atol=1e-12
    )


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3, 6])
def test_explicit_functions_are_orthogonal_on_facets(dim, degree):
    shape = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(shape, 2 * degree)
    tests = basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, degree - 1, points)
    on_last_facet = np.column_stack([points, np.zeros(len(points))])
    assert np.abs(tests @ (weights * cr.cell_function(degree, on_last_facet))).max() < 1e-13
    assert np.abs(tests @ (weights * cr.facet_function(degree, 0, on_last_facet))).max() < 1e-13
    np.testing.assert_allclose(cr.facet_function(degree, dim, on_last_facet), 1)
    at_vertex = ((-1) ** degree * comb(degree + dim - 2, degree) + dim - 1) / dim
    assert cr.cell_function(degree, np.zeros((1, dim)))[0] == pytest.approx(at_vertex)


def test_cell_may_be_a_name_a_type_or_a_mesh():
    domain = unit_mesh(2, 1)
    forms = ["triangle", basix.CellType.triangle, mesh.CellType.triangle, domain, domain.ufl_cell()]
    assert all(cr.CR(np.int64(4), cell) == cr.CR(4) for cell in forms)
    assert cr.CR(4, variant="stable") == cr.CR(4)
    info = cr.element_info(velocity_space(unit_mesh(3, 1), 4))
    assert (info.degree, info.variant, info.polynomial_degree) == (4, "stable", 6)
    assert cr.element_info(basix.ufl.element("P", "triangle", 2)) is None


@pytest.mark.parametrize("degree", [3, 4])
def test_single_precision(degree):
    domain = mesh.create_unit_square(WORLD, 3, 3, dtype=np.float32)
    u = fem.Function(fem.functionspace(domain, cr.CR(degree, domain)), dtype=np.float32)
    u.interpolate(lambda x: x[0] ** degree)
    dg = cr.to_dg(u)
    x = dg.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(dg.x.array, x[:, 0] ** degree, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [((degree,), {}, "positive integer") for degree in (0, -1, 2.0, 2.5, "3", True, None)]
    + [
        ((21,), {}, "limit of 20"),
        ((11, "tetrahedron"), {}, "limit of 10"),
        ((10**9,), {}, "limit of 20"),
        ((2, "quadrilateral"), {}, "quadrilateral"),
        ((2, basix.CellType.hexahedron), {}, "hexahedron"),
        ((2,), {"variant": "best"}, "variant 'best'"),
        ((2,), {"shape": 2}, "tuple"),
        ((2,), {"dtype": int}, "dtype"),
    ],
)
def test_bad_arguments_are_named(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        cr.CR(*arguments, **options)


def test_quadrilateral_mesh_is_refused():
    with pytest.raises(ValueError, match="quadrilateral"):
        cr.CR(2, mesh.create_unit_square(WORLD, 2, 2, mesh.CellType.quadrilateral))


def test_no_shape_is_a_scalar_as_in_basix():
    assert cr.CR(2, shape=None) == cr.CR(2)
