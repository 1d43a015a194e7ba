"""Refinement keeps the domain, the names and the tags, and the ranks' shares even."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io import gmsh

import dolfinx_cr as cr
from dolfinx_cr.common.geometry import cell_diameters, cell_vertices, facet_mask
from support.flows import integrate
from support.meshes import WORLD, curved_mesh, side, unit_mesh

CURVED = Path(__file__).parents[2] / "demos" / "meshes" / "channel_curved.msh"


def count(domain):
    return domain.topology.index_map(domain.topology.dim).size_global


def some_cells(domain, seed):
    owned = domain.topology.index_map(domain.topology.dim).size_local
    return np.flatnonzero(np.random.default_rng([seed, WORLD.rank]).random(owned) < 0.3)


def moments(domain, facets):
    """Polynomial integrals over facets, by which the same surface is known."""
    dim, marked = domain.topology.dim, np.flatnonzero(facet_mask(domain, facets)).astype(np.int32)
    ds = ufl.ds(
        1, domain=domain, subdomain_data=mesh.meshtags(domain, dim - 1, marked, 1), degree=12
    )
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    return [integrate(domain, ufl.dot(x, n) * weight * ds) for weight in (1, 1 + x[0] * x[1])]


@pytest.mark.ranks3
@pytest.mark.parametrize("options", [{}, {"empty_rank": True}, {"ghosts": False}])
@pytest.mark.parametrize("dim", [2, 3])
def test_tags_of_every_dimension_stay_where_they_are(dim, options):
    def regions(domain):
        markers = [lambda x: x[0] < 1.1, lambda x: x[1] == 1, lambda x: x[0] + x[1] == 0]
        markers.append(lambda x: x.sum(axis=0) == 0)
        return [np.sort(mesh.locate_entities(domain, dim - k, markers[k])) for k in range(dim + 1)]

    domain = unit_mesh(dim, 2, **options)
    tags = [mesh.meshtags(domain, dim - k, found, -k) for k, found in enumerate(regions(domain))]
    names = {"lid": gmsh.PhysicalGroup(dim - 1, -1)}
    data = cr.refine(gmsh.MeshData(domain, *tags, *[None] * (3 - dim), names))
    assert count(data.mesh) == 2**dim * count(domain)
    for seed in range(2):
        data = cr.refine(data, some_cells(data.mesh, seed))
    for k, found in enumerate(regions(data.mesh)):
        np.testing.assert_array_equal(data[1 + k].find(-k), found)
        assert len(data[1 + k].indices) == len(found)
    np.testing.assert_array_equal(data.facets("lid"), data.facet_tags.indices)
    # A facet with a hanging node would count as boundary.
    assert integrate(data.mesh, 1 * ufl.ds(data.mesh)) == pytest.approx(2 * dim)


def test_overlapping_groups_stay_whole():
    data = cr.read_mesh("square:2", WORLD)
    data.facet_groups[9] = data.facets("left", "top")
    finer = cr.refine(cr.refine(data), [0])
    np.testing.assert_array_equal(finer.facets(9), finer.facets("left", "top"))
    assert set(side(finer.mesh, 1, 1)) <= set(finer.facets("top"))


@pytest.mark.parametrize("case", [2, 3, "cubic"])
def test_a_curved_domain_stays_the_same(case):
    data = cr.read_mesh(CURVED, WORLD) if case == "cubic" else cr.refine(curved_mesh(case, 2), [])

    def surfaces(data):
        return moments(data.mesh, data.facets("cylinder") if case == "cubic" else None)

    finer = cr.refine(data, some_cells(data.mesh, 0))
    finer = cr.refine(finer, some_cells(finer.mesh, 1))
    assert count(finer.mesh) > 2 * count(data.mesh)
    np.testing.assert_allclose(surfaces(finer), surfaces(data), rtol=1e-12)
    x = ufl.SpatialCoordinate(finer.mesh)
    assert integrate(finer.mesh, ufl.jump(x) ** 2 * ufl.dS(degree=4)) < 1e-25


@pytest.mark.ranks3
def test_the_load_stays_balanced_and_the_marked_cells_shrink():
    data = cr.read_mesh("square:6", WORLD)
    for _ in range(3):
        corner = cell_vertices(data.mesh).sum(axis=2).max(axis=1) < 0.51
        data = cr.refine(data, np.flatnonzero(corner))
    sizes = WORLD.allgather(len(cell_vertices(data.mesh)))
    assert max(sizes) < 1.15 * np.mean(sizes)
    near = cell_vertices(data.mesh).sum(axis=2).max(axis=1) < 0.3
    np.testing.assert_allclose(cell_diameters(data.mesh)[near], 2**0.5 / 48)


def test_bad_input():
    data = cr.read_mesh("square:2", WORLD)
    with pytest.raises(ValueError, match="outside 0 to"):
        cr.refine(data, [99] * (WORLD.rank == 0))
    with pytest.raises(TypeError, match="flatnonzero"):
        cr.refine(data, [True])
    with pytest.raises(TypeError, match="read_mesh"):
        cr.refine("square:2")


def test_a_quadratic_mesh_in_single_precision_stays_so():
    square = mesh.create_unit_square(WORLD, 2, 2, dtype=np.float32)
    element = fem.coordinate_element(square.topology.cell_type, 2, dtype=np.float32)
    finer = cr.refine(fem.interpolate_geometry(square, element)).mesh
    assert finer.topology.index_map(2).size_global == 32
    assert finer.geometry.x.dtype == np.float32
    np.testing.assert_allclose(8 * finer.geometry.x, np.rint(8 * finer.geometry.x), atol=1e-5)
