"""Values at points."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_cr as cr
from support.flows import interpolant, velocity_space
from support.meshes import WORLD, curved_mesh


def test_cells_that_share_a_point_give_their_mean():
    step = fem.Function(fem.functionspace(cr.read_mesh("square:2", WORLD).mesh, ("DG", 0)))
    step.interpolate(lambda x: 1.0 * (x[0] > 0.5))
    np.testing.assert_allclose(cr.point_values(step, [(0.5, 0.2), (1, 1), (0.1, 0)]), [0.5, 1, 0])
    with pytest.raises(ValueError, match=r"\[1.01, 0.5\] lies outside"):
        cr.point_values(step, [(0.5, 0.5), (1.01, 0.5)])


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells(dim):
    domain = curved_mesh(dim, 2)
    u = interpolant(velocity_space(domain, 2), ufl.SpatialCoordinate(domain))
    points = np.random.default_rng(0).uniform(0.2, 0.9, (20, dim))
    np.testing.assert_allclose(cr.point_values(u, points), points, atol=1e-7)
