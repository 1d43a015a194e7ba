"""Meshes with fewer cells than ranks, or with cells that have no neighbour."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_cr as cr
from dolfinx_cr.common.geometry import cell_vertices
from support.meshes import WORLD, build, kuhn

pytestmark = pytest.mark.ranks3


def sizes(domain):
    """The area, and the length of the interior edges."""
    forms = (fem.form(1 * measure(domain)) for measure in (ufl.dx, ufl.dS))
    return [WORLD.allreduce(fem.assemble_scalar(form)) for form in forms]


def apart(count):
    """Halves of unit squares, in a row with gaps."""
    points = np.array([[0, 0], [1, 0], [0, 1]]) + np.arange(count)[:, None, None] * [2, 0]
    return points.reshape(-1, 2), np.arange(3 * count).reshape(-1, 3)


@pytest.mark.parametrize("count", [1, 2, 7])
@pytest.mark.sample
def test_cells_without_neighbours_are_read_and_refined(folder, count):
    import meshio

    points, cells = apart(count)
    if WORLD.rank == 0:
        flat = np.pad(points.astype(float), [(0, 0), (0, 1)])
        meshio.write_points_cells(folder / "a.vtu", flat, [("triangle", cells)])
    data = cr.read_mesh(folder / "a.vtu")
    assert sizes(data.mesh) == pytest.approx([count / 2, 0])
    assert sizes(cr.refine(data, []).mesh) == pytest.approx([count / 2, 0])
    # The children of the first cell may have to be ghosted, while other ranks have no links.
    first = np.flatnonzero(cell_vertices(data.mesh)[..., 0].max(axis=1) < 1.5)
    # Its longest edge is joined to the three other new or opposite vertices.
    assert sizes(cr.refine(data, first).mesh) == pytest.approx([count / 2, 1 + 0.5**0.5])


def test_the_smallest_built_in_square():
    assert sizes(cr.read_mesh("square:1").mesh) == pytest.approx([1, 2**0.5])


@pytest.mark.parametrize("ghosts", [True, False])
def test_the_meshes_of_the_tests(ghosts):
    for points, cells in (apart(1), apart(3), kuhn(2, 1)):
        domain = build(points, cells, ghosts=ghosts)
        assert domain.topology.index_map(2).size_global == len(cells)
