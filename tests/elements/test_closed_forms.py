"""Formulas of the papers against computed integrals, on random patches.

CS1: Carstensen, Sauter, Critical functions and inf-sup stability of Crouzeix-Raviart elements.
CS2: Carstensen, Sauter, Crouzeix-Raviart triangular elements are inf-sup stable.
ST: Sauter, Torres, On the inf-sup stability of Crouzeix-Raviart Stokes elements in 3D.
"""

from math import comb, factorial, prod

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.polynomial.legendre import Legendre
from scipy.special import eval_gegenbauer, eval_jacobi

import dolfinx_cr as cr
from support.explicit import (
    angle,
    around_edge,
    cell_function,
    crossing,
    divergence_pairing,
    facet_function,
    fan,
    left_normal,
    piecewise,
    star,
)
from support.meshes import build

pytestmark = pytest.mark.serial


def cot(x):
    return 1 / np.tan(x)


def pressures_at(domain, degree, vertices):
    found = cr.critical_vertices(domain) if len(vertices[0]) == 1 else cr.critical_edges(domain)
    indices = [found.vertices.tolist().index(entity) for entity in vertices]
    return cr.critical_pressures(domain, degree, found, indices=indices)


@pytest.mark.parametrize("degree", [3, 5, 7])
@pytest.mark.parametrize("seed", range(3))
def test_cs1_3_30(degree, seed):
    points, cells = crossing(np.random.default_rng(seed))
    domain = build(points, cells)
    (pressure,) = pressures_at(domain, degree, [[0]])
    # K = (0, 1, 2) has the sign +; the normal of E = (0, 2) points into K' = (0, 2, 3).
    bubble = facet_function(domain, degree, (0, 2))
    expected = (
        2 * (cot(angle(points, 2, 0, 1)) + cot(angle(points, 2, 0, 3))) / np.hypot(*points[2])
    )
    assert divergence_pairing(pressure, bubble, left_normal(points, 0, 2)) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("degree", [3, 5])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_cs1_3_37(degree, count):
    points, cells = fan(np.random.default_rng(count), count)
    domain, outer = build(points, cells), range(2, count + 2)
    pressures = pressures_at(domain, degree, [[j] for j in outer])
    matrix = np.array(
        [
            [
                divergence_pairing(
                    q, facet_function(domain, degree, (0, j)), left_normal(points, 0, j)
                )
                for q in pressures
            ]
            for j in outer
        ]
    )
    # Each pressure is + on its first cell, so its column differs from the paper's by (-1)^j.
    signs = (-1) ** np.arange(count)
    tridiagonal = signs[:, None] * matrix * signs * np.hypot(*points[outer].T) / 2
    angles = np.array([angle(points, 0, j, j + 1) for j in range(1, count + 2)])
    np.testing.assert_allclose(np.diag(tridiagonal, 1), 1 / np.sin(angles[1:-1]))
    assert np.linalg.det(tridiagonal) == pytest.approx(np.sin(angles.sum()) / np.sin(angles).prod())


@pytest.mark.parametrize("degree", [3, 5, 7])
@pytest.mark.parametrize("seed", range(3))
def test_cs2_lemma_5_1(degree, seed):
    """Beyond degree 3, with the edge function (8.3)."""
    rng = np.random.default_rng(seed)
    points, cells = star(
        rng.uniform(0.6, 1.4, 5), 2 * np.pi * (np.arange(5) + rng.uniform(-0.2, 0.2, 5)) / 5
    )
    domain, length = build(points, cells), np.hypot(*points[2])
    normal, tangent = left_normal(points, 0, 2), -points[2] / length

    def monomial(a, b):
        return piecewise(domain, degree, lambda hats: hats.get(2, 0) ** a * hats[0] ** b)

    slope = comb(degree + 1, 2)
    psi = 6 / slope * (facet_function(domain, degree, (0, 2)) + (5 * slope - 30) * monomial(2, 2))
    functions = [
        (monomial(1, 2), normal),
        (monomial(1, 2), tangent),
        (monomial(2, 1), normal),
        (monomial(2, 1), tangent),
        (psi, normal),
    ]
    quadrature, weights = basix.make_quadrature(basix.CellType.triangle, degree)
    where = np.vstack([basix.geometry(basix.CellType.triangle), quadrature])
    two_cells = np.argsort(domain.topology.original_cell_index)[:2].astype(np.int32)
    rows = []
    for scalar, direction in functions:
        divergence = ufl.dot(ufl.grad(scalar), fem.Constant(domain, direction))
        values = fem.Expression(divergence, where).eval(domain, two_cells)
        rows.append(np.column_stack([values[:, :3], 6 * 2 * values[:, 3:] @ weights]).ravel())
    scaled = length * np.array([1, -1, 1, 1, 1 / 12])[:, None] * rows

    before, beta = cot(angle(points, 0, 1, 2)), cot(angle(points, 2, 0, 1))
    after, alpha = cot(angle(points, 0, 2, 3)), cot(angle(points, 2, 0, 3))
    minus, plus = before + beta, after + alpha
    expected = [
        [before, 0, 0, minus, -after, 0, 0, -plus],
        [1, 0, 0, 0, 1, 0, 0, 0],
        [0, 0, beta, minus, 0, -alpha, 0, -plus],
        [0, 0, 1, 0, 0, 1, 0, 0],
        [minus] * 4 + [-plus] * 4,
    ]
    np.testing.assert_allclose(scaled, expected, atol=1e-11)


@pytest.mark.parametrize("degree", range(1, 8))
def test_st_lemma_b_1(degree):
    """I_y, from the integral of a critical pressure against the derivative of Q(1 - 2λ_y)."""
    points = np.random.default_rng(degree).uniform(-0.2, 0.2, (4, 3)) + np.eye(4)[:, 1:]
    domain = build(points, [[0, 1, 2, 3]])
    pressure, _ = pressures_at(domain, degree, [[0, 1]])
    for y, expected in enumerate([(degree + 1) / 4] + [(-1) ** (degree - 1) / 2] * 3):
        function = facet_function(domain, degree, np.delete(np.arange(4), y))
        integral = divergence_pairing(pressure, function, points[y] - points[y - 1])
        assert -integral * (degree + 1) / 12 == pytest.approx(expected)


@pytest.mark.parametrize("dim", range(2, 7))
@pytest.mark.parametrize("k", range(1, 7))
def test_st_appendix_a(dim, k):
    m, t = dim - 2, np.linspace(-1, 1, 9)
    system = [[Legendre.basis(k + j).deriv(n)(1) for j in range(m + 1)] for n in range(m + 1)]
    beta = np.linalg.solve(system, np.eye(m + 1)[m])
    explicit = [
        (-1) ** (m - j)
        * 2**m
        * comb(m, j)
        * (2 * k + 2 * j + 1)
        / prod(2 * k + r for r in range(j + 1, m + j + 2))
        for j in range(m + 1)
    ]
    np.testing.assert_allclose(explicit, beta, rtol=1e-8)
    q = cr.jacobi_q(k, dim, t)
    np.testing.assert_allclose(Legendre([0] * k + explicit).deriv(m)(t), q, atol=1e-10)
    terms = [
        b * eval_gegenbauer(k + j - m, m + 0.5, t) for j, b in enumerate(explicit) if k + j >= m
    ]
    np.testing.assert_allclose(factorial(2 * m) / 2**m / factorial(m) * sum(terms), q, atol=1e-10)
    # (A.5): on a facet, the other coordinates integrate to a multiple of (1 - x)^m.
    x, weights = basix.make_quadrature(basix.CellType.interval, 2 * k + m)
    x = x[:, 0]
    moments = x ** np.arange(k)[:, None] @ (weights * (1 - x) ** m * cr.jacobi_q(k, dim, 1 - 2 * x))
    np.testing.assert_allclose(moments, 0, atol=1e-13)


@pytest.mark.parametrize("degree", [3, 4, 5, 6])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_st_theorems_6_1_and_6_2(degree, count):
    points, cells = around_edge(np.random.default_rng(count), count)
    domain = build(points, cells)
    pressures = pressures_at(domain, degree, [[0, 1]])
    if degree % 2:
        functions = [facet_function(domain, degree, face) for face in ((0, 1, 3), (1, 2, 3))]
    else:
        functions = [cell_function(domain, degree, cells[0])]
    matrix = [
        [divergence_pairing(q, f, e) for f in functions for e in np.eye(3)] for q in pressures
    ]
    assert np.linalg.svd(matrix, compute_uv=False)[1] > 0.05


def test_critical_pressure_has_the_values_of_its_definition():
    domain = build([[0, 0], [2, 0], [0, 3]], [[0, 1, 2]])
    (pressure,) = pressures_at(domain, 4, [[1]])
    assert pressure.eval([0.5, 1, 0], [0])[0] == pytest.approx(eval_jacobi(3, 0, 2, 0.5) / 3)
