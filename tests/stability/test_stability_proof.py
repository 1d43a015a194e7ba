"""The local claims on which the proof in docs/stable-variant.md rests."""

from itertools import combinations_with_replacement
from math import comb

import basix
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import ufl
from dolfinx import fem

import dolfinx_cr as cr
from support.explicit import cell_function, facet_function, piecewise
from support.flows import norm, solve
from support.meshes import build, moved, shuffle

CORNERS = np.eye(4)[:, 1:]
DEGREES = range(2, cr.MAX_DEGREE["tetrahedron"] + 1)
GAUSS = basix.QuadratureType.gauss_jacobi


def barycentric(points):
    return np.vstack([1 - points.sum(axis=1), points.T])


def polynomials(cell, degree, points):
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)


def bubbles(degree, points):
    """The functions b of the second step, indexed (function, point)."""
    if degree == 2:
        return cr.cell_function(2, points)[None]
    cell = basix.CellType.tetrahedron
    return barycentric(points).prod(axis=0) * polynomials(cell, degree - 2, points)


def face_function(degree, points):
    """ψ_F for the face opposite vertex 0."""
    return cr.facet_function(2, 0, points) if degree == 2 else 60 * points.prod(axis=1)


def face_moments(function, degree):
    """Means of the function times 1 and the other polynomials, indexed (face, ..., polynomial)."""
    points, weights = basix.make_quadrature(basix.CellType.triangle, 2 * degree + 4, GAUSS)
    tests = polynomials(basix.CellType.triangle, degree, points)
    tests *= 2 * weights / tests[0, 0]
    faces = (barycentric(points).T @ np.delete(CORNERS, face, axis=0) for face in range(4))
    return np.array([function(x) @ tests.T for x in faces])


@pytest.mark.serial
@pytest.mark.parametrize("degree", [2, 3])
def test_the_face_function_has_mean_one_on_its_face_and_zero_on_the_others(degree):
    means = face_moments(lambda x: face_function(degree, x), 0)[:, 0]
    np.testing.assert_allclose(means, [1, 0, 0, 0], atol=1e-14)


@pytest.mark.serial
@pytest.mark.parametrize("degree", DEGREES)
def test_the_bubbles_have_no_face_moments_against_the_pressures(degree):
    assert np.abs(face_moments(lambda x: bubbles(degree, x), degree - 1)).max() < 1e-14


@pytest.mark.serial
def test_the_mean_of_the_quadratic_cell_function():
    points, weights = basix.make_quadrature(basix.CellType.tetrahedron, 2)
    assert 6 * weights @ cr.cell_function(2, points) == pytest.approx(-1 / 3)


@pytest.mark.serial
@pytest.mark.parametrize("degree", DEGREES)
@pytest.mark.sweep(5)
def test_the_divergences_of_the_bubbles_reach_every_pressure_of_zero_mean(degree):
    """The bubbles lie in the element, whose own derivatives then give their divergence."""
    cell = basix.CellType.tetrahedron
    element = cr.CR(degree, "tetrahedron", variant="stable").basix_element
    points, weights = basix.make_quadrature(cell, 2 * degree + 4, GAUSS)
    interior = element.tabulate(1, points)[..., element.entity_dofs[3][0], 0]
    wanted = bubbles(degree, points).T
    coefficients = np.linalg.lstsq(interior[0], wanted)[0]
    assert np.abs(interior[0] @ coefficients - wanted).max() < 1e-10 * np.abs(wanted).max()
    pressures = polynomials(cell, degree - 1, points) * weights
    divergence = np.hstack([*(pressures @ interior[1:] @ coefficients)])
    assert np.abs(divergence[0]).max() < 1e-10 * np.abs(divergence).max()
    singular_values = scipy.linalg.svdvals(divergence[1:])
    assert len(singular_values) == comb(degree + 2, 3) - 1
    assert singular_values[-1] > 1e-3 * singular_values[0]


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
@pytest.mark.sweep(4)
def test_the_space_with_zero_boundary_values_holds_the_functions_of_the_proof(degree):
    points, cells = shuffle(*moved(3, 2))
    domain, inner = build(points, cells), np.flatnonzero((points % 1 > 0).all(axis=1))[0]
    # A cell that reaches the boundary, and one of its faces through the interior vertex.
    cell = next(cell for cell in cells if inner in cell)
    face = [inner, *cell[cell != inner][:2]]

    def product(vertices):
        def formula(barycentric):
            return (
                np.prod([barycentric[z] for z in vertices], axis=0)
                if set(vertices) <= set(barycentric)
                else 0
            )

        return piecewise(domain, degree + 2, formula)

    members = [product([inner])]
    if degree == 2:
        members += [facet_function(domain, 2, face), cell_function(domain, 2, cell)]
    else:
        factors = combinations_with_replacement(cell, degree - 2)
        members += [product(face), *(product([*cell, *extra]) for extra in factors)]
    mixture = fem.Function(members[0].function_space)
    for weight, member in enumerate(members, start=1):
        part = fem.Function(mixture.function_space)
        part.interpolate(member)
        mixture.x.array[:] += np.sqrt(weight) * part.x.array / norm(domain, part)
    V = fem.functionspace(domain, cr.CR(degree, domain, variant="stable"))
    v = ufl.TestFunction(V)
    found = solve(ufl.TrialFunction(V) * v * ufl.dx, mixture * v * ufl.dx, [cr.dirichletbc(V)])
    assert norm(domain, found - mixture) < 1e-11


@pytest.mark.serial
@pytest.mark.parametrize("degree", [2, 3, 5, 7, 9])
def test_the_face_functions_at_a_vertex_add_up_to_a_continuous_function(degree):
    points = np.vstack([CORNERS, np.random.default_rng(0).dirichlet(np.ones(4), 50)[:, 1:]])
    faces = sum(cr.facet_function(degree, face, points) for face in (1, 2, 3))
    total = faces - 3 * cr.cell_function(degree, points)
    formula = 1 - scipy.special.eval_jacobi(degree, 0, 1, 1 - 2 * barycentric(points)[0])
    np.testing.assert_allclose(total, formula, atol=1e-12)
    np.testing.assert_allclose(total[:4], [1 - (-1) ** degree * (degree + 1), 0, 0, 0], atol=1e-12)
