"""``read_mesh`` gives the same mesh for every form of a file, or one clear error."""

import codecs
import re
from pathlib import Path
from types import SimpleNamespace

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

import dolfinx_cr as cr
from dolfinx_cr.common import internals
from dolfinx_cr.common.geometry import require_ghost_cells
from dolfinx_cr.common.parallel import on_root
from support.files import CELLS, LINES, NAMES, POINTS, SAMPLES, gmsh_2, put, rows
from support.flows import integrate, velocity_space
from support.meshes import WORLD, curved_mesh, side

PUBLIC = Path(__file__).parents[3] / "shared" / "meshes"
pytestmark = pytest.mark.filterwarnings("error::dolfinx_cr.MeshWarning")


def read(folder, name, contents):
    return cr.read_mesh(on_root(WORLD, lambda: put(folder / name, contents)), WORLD)


def midpoints(data, group):
    facets = data.facets(group)
    facets = facets[facets < data.mesh.topology.index_map(1).size_local]
    return np.concatenate(WORLD.allgather(mesh.compute_midpoints(data.mesh, 1, facets)))[:, :2]


def assert_is_the_rectangle(data, groups=(1, 2, 3), scale=1.0):
    report = cr.mesh_report(data.mesh)
    assert (report.num_cells, report.num_vertices, data.mesh.geometry.dim) == (4, 6, 2)
    assert report.measure == pytest.approx(2 * scale**2, rel=1e-12)
    for group, x in zip(groups, (0, 2, 1), strict=True):
        np.testing.assert_allclose(midpoints(data, group), [[x * scale, scale / 2]])


@pytest.mark.ranks3
@pytest.mark.parametrize("name", SAMPLES)
def test_every_format(folder, name):
    named = name in ("text2.msh", "text4.msh", "binary4.msh", "text.inp", "text.vol")
    data = read(folder, name, SAMPLES[name])
    assert isinstance(data, io.gmsh.MeshData)
    assert_is_the_rectangle(data, NAMES if named else (1, 2, 3))


@pytest.mark.parametrize("name", [name for name in SAMPLES if name.startswith("text")])
def test_windows_text_and_awkward_paths(folder, name):
    def write(path):
        text = put(folder / name, SAMPLES[name]).read_bytes()
        path.write_bytes(codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n"))

    data = read(folder, f"mön maillage {name.upper()}", write)
    assert_is_the_rectangle(data, NAMES if name.endswith("inp") else (1, 2, 3))


@pytest.mark.parametrize(
    ("changes", "scale"),
    [
        ({"points": POINTS + [0, 0, 7.5]}, 1),
        ({"cells": CELLS[:, ::-1]}, 1),
        ({"points": np.vstack([POINTS, [5, 5, 5]])}, 1),
        ({"extra": [(2, 8, *cell) for cell in CELLS[:, [1, 2, 0]]]}, 1),
        ({"points": POINTS * 1e-9}, 1e-9),
        ({"points": POINTS * 1e9}, 1e9),
    ],
    ids=["constant z", "clockwise", "unused point", "cells in two groups", "tiny", "huge"],
)
def test_harmless_irregularities(folder, changes, scale):
    assert_is_the_rectangle(read(folder, "a.msh", gmsh_2(**changes)), NAMES, scale)


def test_a_facet_in_two_groups_is_found_under_both(folder):
    data = read(folder, "a.msh", gmsh_2(extra=[(1, 7, *line) for line in LINES[:2]]))
    assert_is_the_rectangle(data, NAMES)
    assert len(midpoints(data, 7)) == 2
    assert set(data.facet_tags.values) <= {1, 2, 3}
    with pytest.raises(
        cr.MeshError, match=r"unknown boundary 'inlet'.*entrée \(1\), way out \(2\)"
    ):
        data.facets("inlet")


@pytest.mark.parametrize("suffix", ["msh", "vtu", "xdmf", "mesh", "inp", "vol"])
@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_stay_curved(folder, suffix, dim):
    """One edge of the reference cell bulges by a parabola."""
    edges = [[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]][: 3 * dim - 3]
    points = np.eye(4)[: dim + 1, 1:]
    points = np.vstack([points, points[edges].mean(axis=1)])
    points[dim + 1, 1] = -0.1
    nodes, count = np.arange(len(points)), len(points)
    netgen = nodes[[0, 1, 2, 4, 5, 3] if dim == 2 else [0, 1, 2, 3, 4, 6, 7, 5, 8, 9]] + 1
    section = "surfaceelements\n1\n2 1 0 0" if dim == 2 else "volumeelements\n1\n1"
    keyword, element = ("Triangles", "CPS6") if dim == 2 else ("Tetrahedra", "C3D10")
    text = {
        "mesh": f"MeshVersionFormatted 2\nDimension 3\nVertices\n{count}\n"
        f"{rows(np.pad(points, [(0, 0), (0, 1)]))}"
        f"{keyword}P2\n1\n{rows([[*(nodes + 1), 0]])}End\n",
        "inp": f"*NODE\n{rows(points, 1, ',')}"
        f"*ELEMENT, TYPE={element}\n{rows([nodes + 1], 1, ',')}",
        "vol": f"mesh3d\ndimension\n{dim}\n{section} {count} {rows([netgen])}"
        f"points\n{count}\n{rows(points)}endmesh\n",
    }

    def write(path):
        cells = [("triangle6" if dim == 2 else "tetra10", [nodes])]
        meshio.write_points_cells(
            path, points, cells, file_format="gmsh" if suffix == "msh" else None
        )

    domain = read(folder, f"a.{suffix}", text[suffix].encode() if suffix in text else write).mesh
    assert cr.mesh_report(domain).measure == pytest.approx(
        1 / 2 + 0.4 / 6 if dim == 2 else 1 / 6 + 0.4 / 24
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_dolfinx_xdmf_with_tags_and_a_function(folder, dim):
    domain = curved_mesh(dim, 2)
    facets = mesh.locate_entities_boundary(domain, dim - 1, lambda x: x[0] < 0.3)
    domain.topology.create_connectivity(dim - 1, dim)
    tags = mesh.meshtags(domain, dim - 1, facets, 5)
    with io.XDMFFile(WORLD, folder / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(tags, domain.geometry)
        file.write_function(fem.Function(fem.functionspace(domain, ("DG", 0))))
    data = cr.read_mesh(folder / "a.xdmf", WORLD)
    for found, expected in [
        (ufl.dx(data.mesh), ufl.dx(domain)),
        (
            ufl.ds(5, domain=data.mesh, subdomain_data=data.facet_tags),
            ufl.ds(5, domain=domain, subdomain_data=tags),
        ),
    ]:
        assert integrate(data.mesh, 1 * found) == pytest.approx(integrate(domain, 1 * expected))


def moved_point(index, value):
    points = POINTS.copy()
    points[index] = value
    return points


SEVENTH = np.vstack([POINTS, [0.5, 2, 0]])


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "empty"),
        (b"hello\n", "not a Gmsh file"),
        (gmsh_2(points=moved_point(2, np.nan)), "NaN"),
        (gmsh_2(points=moved_point(3, [0.5, 0.5, 0])), "zero measure"),
        (gmsh_2(points=moved_point(3, [0, 1, 0.5])), "surface in 3D"),
        (gmsh_2(cells=[[0, 1, 4, 3]], cell_type=3), "quadrilateral cells;"),
        (gmsh_2(cells=CELLS[:2], extra=[(3, 9, 1, 2, 5, 4)]), "quadrilateral cells mixed"),
        (gmsh_2(cells=[[0, 1, 2, 3, 4, 5, 0, 1]], cell_type=5), "hexahedron"),
        (gmsh_2(points=SEVENTH, extra=[(2, 9, 1, 4, 6)]), "shared by three"),
        (gmsh_2(cells=[]), "no triangles"),
        (gmsh_2(cells=[[0, 1, 40]]), "node that is not in the file"),
        (gmsh_2().replace(b"2.2 0", b"3.0 0"), "format 3.0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(folder, contents, cause):
    with pytest.raises(cr.MeshError, match=f"bad.msh: .*{cause}"):
        read(folder, "bad.msh", contents)


def test_missing_files_and_unknown_types(folder):
    with pytest.raises(FileNotFoundError, match="nothing.msh"):
        cr.read_mesh(folder / "nothing.msh", WORLD)
    with pytest.raises(cr.MeshError, match="unknown file type"):
        read(folder, "a.xyz", b"anything")
    for name, cause in [("square:0", "positive integer"), ("cube:100000", "limit")]:
        with pytest.raises(cr.MeshError, match=cause):
            cr.read_mesh(name, WORLD)


@pytest.mark.serial
@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.sweep(5)
def test_a_truncated_file_never_gives_part_of_the_mesh(tmp_path, name):
    """Formats with no end mark can lose their trailing tags unseen, but never cells."""
    whole = put(tmp_path / name, SAMPLES[name]).read_bytes()
    refused = 0
    for length in range(1, len(whole) - 1, 3):
        try:
            domain = read(tmp_path, name, whole[:length]).mesh
        except (cr.MeshError, cr.MeshWarning) as error:
            refused += 1
            assert name in str(error) and "\n" not in str(error)
        else:
            # Three Abaqus cells use all the nodes, and so make a valid, smaller mesh.
            assert domain.topology.index_map(2).size_global >= 4 - name.endswith("inp"), length
    assert refused > len(whole) / 8


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("text2.msh", rb"(Nodes\n)6"),
        ("text2.msh", rb"(Elements\n)7"),
        ("text4.msh", rb"(Nodes\n1 )6"),
        ("text.vtk", rb"(POINTS )6"),
        ("text.vtu", rb'(NumberOfCells=")7'),
        ("text.xdmf", rb'(Dimensions=")6'),
        ("text.mesh", rb"(Triangles\n)4"),
        ("text.vol", rb"(points\n)6"),
        ("text.inp", rb"(generate\n7, )7"),
    ],
)
def test_an_absurd_count_is_refused_before_allocating(folder, name, pattern):
    def write(path):
        path.write_bytes(
            re.sub(pattern, rb"\g<1>999999999999", put(path, SAMPLES[name]).read_bytes())
        )

    with pytest.raises(cr.MeshError, match="limit"):
        read(folder, name, write)


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (np.vstack([POINTS, POINTS[1]]), [*CELLS[:2], [6, 2, 5], [6, 5, 4]], "unmerged vertices"),
        (np.vstack([POINTS, [1, 0.5, 0]]), [*CELLS[:3], [1, 5, 6], [6, 5, 4]], "hanging nodes"),
        (moved_point(3, [0.7, 0.3, 0]), CELLS, "overlap"),
    ],
    ids=["unmerged", "hanging", "overlap"],
)
def test_hidden_walls_are_reported(folder, points, cells, cause):
    with pytest.warns(cr.MeshWarning, match=cause):
        read(folder, "a.msh", gmsh_2(points, cells))


@pytest.mark.parametrize(
    ("name", "cells", "measure", "critical"),
    [("square:2", 8, 1, 2), ("square-left:2", 8, 1, 2), ("square-crossed:2", 16, 1, 4)]
    + [("square-right-left:2", 8, 1, 4), ("square-left-right:2", 8, 1, 5), ("lshape:2", 24, 3, 2)],
)
def test_built_in_meshes(name, cells, measure, critical):
    data = cr.read_mesh(name, WORLD)
    report = cr.mesh_report(data.mesh)
    assert (report.num_cells, report.measure) == pytest.approx((cells, measure))
    assert set(side(data.mesh, 1, 1)) <= set(data.facets("top"))
    assert len(cr.critical_vertices(data.mesh)) == critical


@pytest.mark.skipif(not PUBLIC.exists(), reason="the public meshes are not part of the project")
class TestPublicMeshes:
    @pytest.mark.parametrize(
        ("name", "cells", "measure"),
        [
            ("square.msh", 184, 1),
            ("box.msh", 1105, 1),
            ("annulus.msh", 98, 0.735267103881),
            ("square_bin_physnames.msh", 242, 1),
            ("square-disc.vtk", 154, 0.875770175928),
            ("rectangle_tri.mesh", 454, 200),
            ("temperature.xdmf", 800, 1),
        ],
    )
    @pytest.mark.sweep(7)
    def test_reads_and_solves(self, name, cells, measure):
        domain = cr.read_mesh(PUBLIC / name, WORLD).mesh
        report = cr.mesh_report(domain)
        assert (report.num_cells, report.measure) == pytest.approx((cells, measure), rel=1e-11)
        V, direction = velocity_space(domain, 1), np.eye(report.dim)[0]
        u, _ = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, direction)]).solve()
        assert np.abs(u.x.array.reshape(-1, report.dim) - direction).max() < 1e-10

    def test_curved_disc(self):
        report = cr.mesh_report(cr.read_mesh(PUBLIC / "quadratic_tri.msh", WORLD).mesh)
        assert report.curved and report.measure == pytest.approx(np.pi / 4, rel=1e-4)

    @pytest.mark.parametrize(
        ("name", "cause"),
        [("mixedtriquad.msh", "quadrilateral"), ("surfacesphere_bin.msh", "surface in 3D")],
    )
    def test_refused(self, name, cause):
        with pytest.raises(cr.MeshError, match=cause):
            cr.read_mesh(PUBLIC / name, WORLD)


def test_a_dolfinx_with_other_internals_makes_the_same_mesh(monkeypatch):
    def refuse(*arguments):
        raise TypeError("incompatible function arguments")

    monkeypatch.setattr(internals, "cpp", SimpleNamespace(mesh=SimpleNamespace(create_mesh=refuse)))
    square = cr.read_mesh("square:5").mesh
    require_ghost_cells(square)
    length = fem.assemble_scalar(fem.form(1 * ufl.dS(square)))
    assert WORLD.allreduce(length) == pytest.approx(8 + 5 * np.sqrt(2))
