"""Enclosures of eigenvalues, against spectra that are known."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_cr as cr
from dolfinx_cr.common.geometry import cell_vertices
from dolfinx_cr.errors import eigenvalues
from support.flows import velocity_space
from support.meshes import curved_mesh, unit_mesh

STOKES = np.array([52.344691168, 92.124393972, 92.124393972])


def scalar_space(domain, degree):
    return fem.functionspace(domain, cr.CR(degree, domain))


@pytest.fixture
def few_cells(monkeypatch):
    monkeypatch.setattr(eigenvalues, "MOST_CELLS", {2: 600, 3: 600})


def test_lehmanns_theorem_on_matrices():
    """Trials of all qualities for diag(λ), with their exact residuals."""
    rng, exact = np.random.default_rng(0), np.array([1, 2, 2, 2.1, 4, 5, 7, 9.0])
    for noise in np.geomspace(1e-5, 1, 200):
        s = np.eye(8, 4) + noise * rng.standard_normal((8, 4))
        values = exact[:4] * (1 + noise * rng.random(4))
        residuals = np.sqrt(exact @ (s * values / exact[:, None] - s) ** 2)
        lower = eigenvalues.lehmann_bounds(s.T * exact @ s, s.T @ s, values, residuals, 3.9)
        assert np.all(lower <= exact[:4] + 1e-13)
        assert noise > 1e-2 or np.all(lower > exact[:4] - 3e3 * noise**2)


@pytest.mark.slow
def test_the_stokes_values_of_the_square():
    lower, upper = cr.eigenvalue_bounds(velocity_space(cr.read_mesh("square:8").mesh, 7), 3)
    assert np.all((lower <= STOKES + 1e-9) & (STOKES - 1e-9 <= upper))
    assert np.all(upper - lower < 1e-6 * STOKES)


@pytest.mark.slow
def test_the_l_shape_on_a_graded_mesh():
    data = cr.read_mesh("lshape:2")
    for _ in range(14):
        data = cr.refine(data, np.flatnonzero(~cell_vertices(data.mesh).any(axis=2).all(axis=1)))
    (lower,), (upper,) = cr.eigenvalue_bounds(scalar_space(data.mesh, 4), 1)
    assert lower <= 9.6397238440 <= upper < lower * (1 + 1e-5)


@pytest.mark.parametrize(
    ("dim", "n", "degree", "size", "width"),
    [(2, 4, 4, 1e-3, 1e-4), (2, 1, 1, 1.0, np.inf), (3, 2, 4, 50.0, 1), (2, 2, 2, 1.0, 1)],
)
@pytest.mark.sweep(2)
def test_laplace_on_any_mesh(few_cells, dim, n, degree, size, width):
    domain = unit_mesh(dim, n)
    domain.geometry.x[:] *= size
    exact = np.array([2, 5, 5, 8] if dim == 2 else [3, 6, 6, 6]) * (np.pi / size) ** 2
    lower, upper = cr.eigenvalue_bounds(scalar_space(domain, degree), 4)
    assert np.all((0.3 * exact < lower) & (lower <= exact) & (exact <= upper))
    assert np.all(upper - lower <= width * exact)


@pytest.mark.parametrize(
    ("n", "degree", "width"), [(4, 4, 2e-2), (1, 1, np.inf), (3, 2, 1), (6, 1, 2)]
)
@pytest.mark.sweep(2)
def test_stokes_on_any_mesh(few_cells, n, degree, width):
    lower, upper = cr.eigenvalue_bounds(velocity_space(unit_mesh(2, n), degree), 3)
    assert np.all((0.7 * STOKES < lower) & (lower <= STOKES) & (STOKES <= upper))
    assert np.all(upper - lower <= width * STOKES)


@pytest.mark.slow
def test_stokes_in_a_periodic_layer():
    """Between two plates, the first modes are the two parallel flows sin(π z)."""
    domain = cr.read_mesh("cube:3", periodic=[("left", "right"), ("front", "back")]).mesh
    lower, upper = cr.eigenvalue_bounds(velocity_space(domain, 3), 2)
    assert np.all((lower <= np.pi**2) & (np.pi**2 <= upper) & (upper - lower < 1e-2))


def test_what_is_not_proved_is_refused():
    with pytest.raises(ValueError, match="curved cells"):
        cr.eigenvalue_bounds(scalar_space(curved_mesh(2, 2), 2), 1)
    with pytest.raises(ValueError, match="space of CR"):
        cr.eigenvalue_bounds(fem.functionspace(unit_mesh(2, 2), ("P", 2)), 1)


@pytest.mark.ranks3
def test_ranks_without_cells(few_cells):
    (lower,), (upper,) = cr.eigenvalue_bounds(velocity_space(unit_mesh(2, 1), 4), 1)
    assert 0 < lower <= STOKES[0] <= upper
    (lower,), (upper,) = cr.eigenvalue_bounds(scalar_space(unit_mesh(2, 1), 4), 1)
    assert 0 < lower <= 2 * np.pi**2 <= upper
