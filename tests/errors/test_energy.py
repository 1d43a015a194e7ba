"""The energy without cell matrices, against the Schur complements of dense Gram matrices."""

import tracemalloc

import numpy as np
import pytest
from scipy.linalg import block_diag

import dolfinx_cr as cr
from dolfinx_cr.errors import energy
from support.flows import velocity_space
from support.meshes import unit_mesh

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("most_products", [0, 2**23])
@pytest.mark.parametrize(("bubbles", "width"), [(0, 1), (5, 1), (5, 3)])
def test_it_is_that_of_the_condensed_matrices(monkeypatch, most_products, bubbles, width):
    monkeypatch.setattr(energy, "MOST_PRODUCTS", most_products)
    rng, count, outer = np.random.default_rng(0), 3, 12
    table, maps = rng.normal(size=(outer + bubbles, 7, 4)), rng.normal(size=(count, 4, 4))
    pull_backs, offset = rng.normal(size=(count, 2, 2)), rng.normal(size=(count, 7, 4))
    own = energy.Energy(energy.Fields(table, (2, 6), width), maps, pull_backs)
    x, (product, residual) = rng.normal(size=(count, outer)), np.empty((2, count, outer))
    own.multiply(x, product)
    energies = own.relax(x, np.zeros((count, bubbles)), offset.__getitem__, residual)
    matrices, blocks = own.matrices(np.arange(count)), own.blocks(slice(count))
    for k in range(count):
        pull_back = block_diag(np.kron(pull_backs[k], np.eye(6)), np.eye(bubbles))
        images = (table @ maps[k]).reshape(len(table), -1).T @ pull_back
        beyond = np.eye(len(images)) - images[:, outer:] @ np.linalg.pinv(images[:, outer:])
        images, fixed = beyond @ images[:, :outer], beyond @ (offset[k] @ maps[k]).ravel()
        schur, rest = images.T @ images, images @ x[k] + fixed
        np.testing.assert_allclose(matrices[k], schur, atol=1e-10)
        np.testing.assert_allclose(product[k], schur @ x[k], atol=1e-10)
        np.testing.assert_allclose(residual[k], -images.T @ rest, atol=1e-10)
        assert energies[k] == pytest.approx(rest @ rest)
        for group, block in enumerate(blocks[k]):
            rows = [6 * c + width * group + node for c in range(2) for node in range(width)]
            np.testing.assert_allclose(block, schur[np.ix_(rows, rows)], atol=1e-10)


def test_a_bound_needs_less_memory_than_cell_matrices():
    """Those of σ alone have 3 rows, 4 facets and 6 polynomials on each side."""
    V = velocity_space(unit_mesh(3, 6), 2)
    problem = cr.StokesProblem(V, lambda x: (x[1], -x[0], x[0] * x[1]))
    problem.solve()
    tracemalloc.start()
    try:
        cr.error_bound(problem)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6**4 * (3 * 4 * 6) ** 2 * 8
