"""Mesh reports, critical entities, macro-elements, the right inverse and the minimal method."""

from dataclasses import asdict

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, grad

import dolfinx_cr as cr
from support.explicit import against_basis, around_edge, crossing, fan, star
from support.flows import (
    force,
    mean,
    norm,
    polynomial_flow,
    random_function,
    smooth_flow,
    velocity_space,
)
from support.meshes import (
    REFERENCE,
    WORLD,
    build,
    curved_mesh,
    kuhn,
    reference_mesh,
    shuffle,
    two_pieces,
    unit_mesh,
)


def lagrange_space(domain, degree):
    return cr.stokes_pair(domain, "scott-vogelius", degree)[0]


@pytest.mark.ranks3
def test_mesh_report_of_known_meshes():
    square = cr.mesh_report(build(*shuffle(*kuhn(2, 3)), empty_rank=True))
    assert (square.num_cells, square.num_interior_vertices, square.num_boundary_facets) == (
        18,
        4,
        12,
    )
    assert (square.cells_without_interior_vertex, square.steps_to_interior_vertex) == (2, 1)
    assert (square.measure, square.smallest_angle) == pytest.approx((1, 45))
    assert square.shape_regularity == pytest.approx(1 + np.sqrt(2))
    assert all(square.covers(degree) for degree in (1, 2, 3, 12))
    regular = cr.mesh_report(
        build([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], [[0, 1, 2, 3]])
    )
    assert regular.smallest_angle == pytest.approx(np.degrees(np.arccos(1 / 3)))
    assert (regular.shape_regularity, regular.measure) == pytest.approx((np.sqrt(6), 8 / 3))
    assert regular.covers(1) and not regular.covers(2)
    assert regular.covers(2, "stable")
    pair = cr.mesh_report(two := reference_mesh("two-triangles"))
    assert "interior vertex" in pair.gap_in_theory(3) and pair.covers(4)
    assert cr.inf_sup(*cr.stokes_pair(two, "basic", 4)).num_spurious_modes == 0
    assert "single cell" in cr.mesh_report(
        build([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    ).gap_in_theory(2)
    assert not cr.mesh_report(curved_mesh(2, 2)).covers(2)
    assert cr.mesh_report(two_pieces(2, 2)).num_pieces == 2


def test_steps_along_a_tail_of_cells():
    points, cells = star([1, 1, 1], [-0.5, 0.5, np.pi])
    tail = [[2 + j // 2, 0.5 * (-1) ** (j + 1)] for j in range(4)]
    cells = [*cells, [1, 2, 4], [2, 4, 5], [4, 5, 6], [5, 6, 7]]
    report = cr.mesh_report(build(*shuffle(np.vstack([points, tail]), cells)))
    assert (report.cells_without_interior_vertex, report.steps_to_interior_vertex) == (4, 4)


@pytest.mark.ranks3
@pytest.mark.parametrize("name", ["crossed-2", "square-with-hole", "kuhn-2"])
def test_results_depend_neither_on_ranks_nor_on_scale(name):
    def results(domain):
        find = cr.critical_vertices if domain.topology.dim == 2 else cr.critical_edges
        found = asdict(find(domain, 0.5))
        kernels = asdict(cr.patch_kernels(domain, 3))
        report = asdict(cr.mesh_report(domain))
        scaled = ("points", "measure", "largest_diameter")
        return [
            -1 if v is None else v
            for d in (found, kernels, report)
            for k, v in d.items()
            if k not in scaled
        ]

    expected = results(reference_mesh(name, MPI.COMM_SELF))
    for options in ({"scale": 1e-6, "ghosts": False}, {"scale": 1e5, "empty_rank": True}, {}):
        for found, value in zip(results(reference_mesh(name, **options)), expected, strict=True):
            np.testing.assert_allclose(found, value, atol=1e-12)


def test_critical_vertices_and_their_nearness():
    corners = cr.critical_vertices(reference_mesh("diagonal-3"))
    assert sorted(corners.points[:, 0].tolist()) == [[0, 1], [1, 0]]
    assert corners.on_boundary.all()
    centres = cr.critical_vertices(reference_mesh("crossed-2"))
    assert len(centres) == 4 and not centres.on_boundary.any()
    nearly = build(*star([1, 2, 1, 3], [0, 1.2, np.pi + 0.01, np.pi + 1.2]))
    assert len(cr.critical_vertices(nearly)) == 0
    assert cr.critical_vertices(nearly, 0.02).nearness == pytest.approx([np.sin(0.01)])
    with pytest.raises(ValueError, match="critical_vertices on triangles"):
        cr.critical_edges(nearly)


def test_critical_edges_of_the_kuhn_cube():
    """Six cube edges have one cell, and six face diagonals have two that end in one plane."""
    edges = cr.critical_edges(reference_mesh("kuhn-1"))
    assert sorted((edges.cells >= 0).sum(axis=1)) == [1] * 6 + [2] * 6


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
@pytest.mark.parametrize(
    "case", ["crossing", "fan", "diagonal-3", "edge-2", "edge-3", "edge-4", "kuhn-2"]
)
@pytest.mark.sweep(6)
def test_critical_pressures_escape_lagrange_but_not_crouzeix_raviart(case, degree):
    rng = np.random.default_rng(degree)
    if case in REFERENCE:
        domain = reference_mesh(case)
    else:
        patch = {"crossing": crossing(rng), "fan": fan(rng, 3)}.get(case) or around_edge(
            rng, int(case[-1])
        )
        domain = build(*shuffle(*patch))
    pressures = cr.critical_pressures(domain, degree)[:8]
    assert pressures
    lagrange = lagrange_space(domain, degree)
    assert max(np.abs(against_basis(lagrange, q)).max() for q in pressures) < 1e-10
    if degree >= 3 and not case.startswith("edge"):
        V = velocity_space(domain, degree, "basic")
        seen = [against_basis(V, q) for q in pressures[: 2 if case == "kuhn-2" else None]]
        assert np.linalg.svd(seen, compute_uv=False)[-1] > 1e-2


@pytest.mark.parametrize("degree", [4, 5, 6])
def test_dimension_formula_on_vertex_patches(degree):
    """dim N = 1 + the patch's critical vertices, those on its boundary included; dim N^CR = 1."""
    rng = np.random.default_rng(degree)
    generic = star(rng.uniform(0.7, 1.3, 5), [0, 1, 2.5, 3.7, 5])
    for patch, critical in [(generic, 0), (crossing(rng), 1), (fan(rng, 1), 1), (fan(rng, 4), 4)]:
        domain = build(*shuffle(*patch))
        assert len(cr.critical_vertices(domain)) == critical
        kernels = cr.patch_kernels(domain, degree)
        centre = ~kernels.on_boundary
        assert (kernels.lagrange[centre].tolist(), kernels.cr[centre].tolist()) == (
            [1 + critical],
            [1],
        )


@pytest.mark.parametrize("name", ["crossed-2", "two-triangles", "square-with-hole", "kuhn-1"])
def test_a_whole_mesh_as_macro_element_matches_the_reference(name):
    domain = reference_mesh(name)
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local)
    for space, degree, _, spurious, _ in REFERENCE[name]["results"]:
        if space in ("lagrange", "basic", "stable") and degree <= 5:
            kernel = cr.macro_element_kernel(
                domain, degree, cells, variant=space.replace("lagrange", "basic")
            )
            assert (kernel.lagrange if space == "lagrange" else kernel.cr) == 1 + spurious


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (2, 4), (3, 2)])
@pytest.mark.sweep(4)
def test_right_inverse_of_the_divergence(dim, degree):
    domain = unit_mesh(dim, 5 - dim)
    V = velocity_space(domain, degree)
    result = cr.inf_sup(V, num_modes=1)
    (worst,) = result.modes
    assert norm(domain, grad(cr.divergence_right_inverse(V, worst))) == pytest.approx(
        1 / result.constant
    )
    g = random_function(worst.function_space)
    with pytest.raises(ValueError, match="zero mean"):
        cr.divergence_right_inverse(V, g + 1)
    g.x.array[:] -= mean(domain, g)
    v = cr.divergence_right_inverse(V, g)
    assert norm(domain, div(v) - g) < 1e-11
    assert norm(domain, grad(v)) <= norm(domain, g) / result.constant


def test_a_spurious_mode_has_no_preimage():
    V = velocity_space(reference_mesh("two-triangles"), 3)
    with pytest.raises(cr.ConvergenceError):
        cr.divergence_right_inverse(V, cr.inf_sup(V, num_modes=1).modes[0])


@pytest.mark.ranks3
@pytest.mark.parametrize("degree", [3, 5])
@pytest.mark.sweep(2)
def test_minimal_method_is_exact_for_polynomials_on_a_mesh_with_critical_vertices(degree):
    domain = reference_mesh("crossed-2", empty_rank=True)
    V = cr.minimal_space(domain, degree)
    u, p = polynomial_flow(ufl.SpatialCoordinate(domain), degree)
    uh, ph = cr.StokesProblem(V, force(u, p), bcs=[cr.dirichletbc(V, u)]).solve()
    assert (
        norm(domain, grad(uh - u)) + norm(domain, ph - p + fem.Constant(domain, mean(domain, p)))
        < 1e-10
    )


def test_minimal_method_converges():
    errors = []
    for n in (4, 8):
        domain = mesh.create_unit_square(WORLD, n, n, diagonal=mesh.DiagonalType.crossed)
        V = cr.minimal_space(domain, 3)
        u, p = smooth_flow(ufl.SpatialCoordinate(domain))
        uh, ph = cr.StokesProblem(V, force(u, p), bcs=[cr.dirichletbc(V, u)]).solve()
        errors.append([norm(domain, e) for e in (grad(uh - u), ph - p)])
        assert norm(domain, div(uh)) < 1e-11
    assert np.all(np.log2(np.divide(*errors)) > 2.75)
