"""Small files that each show one feature of a format, and what must come of them."""

import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh

import dolfinx_cr as cr
from dolfinx_cr.common.geometry import count_facets, facet_mask
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.meshes import read as reading
from dolfinx_cr.meshes.formats import through_meshio
from support.files import CELLS, LINES, POINTS, gmsh_2, put
from support.meshes import WORLD, side, unit_mesh

FILES = Path(__file__).parents[1] / "data" / "meshes"
PUBLIC = Path(__file__).parents[3] / "shared" / "meshes"
NODES = "*NODE\n1, 0., 0.\n2, 1., 0.\n3, 1., 1.\n4, 0., 1.\n"
SQUARE = NODES + "*ELEMENT, TYPE=CPS3, ELSET=all\n1, 1, 2, 3\n2, 1, 3, 4\n"
ENDS, NUMBERS = {"inlet": 1, "outlet": 1}, {"1": 1, "2": 1}


def outcome(path, **options):
    """The measure, the size of each boundary, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = cr.read_mesh(path, WORLD, **options)
    sizes = {
        name: count_facets(data.mesh, facet_mask(data.mesh, data.facets(name)))
        for name in data.facet_names().values()
    }
    return cr.mesh_report(data.mesh).measure, sizes, " ".join(str(w.message) for w in caught)


def check(found, measure, sizes, warning):
    assert found[:2] == (pytest.approx(measure), sizes)
    assert warning in found[2] and bool(warning) == bool(found[2])


def save(folder, name, contents):
    contents = contents.encode() if isinstance(contents, str) else contents
    return on_root(WORLD, lambda: put(folder / name, contents))


def edited(name, old, new):
    return (FILES / name).read_text().replace(old, new)


@pytest.mark.parametrize(
    ("name", "measure", "sizes", "warning"),
    [
        ("abaqus_nset_duct.inp", 1, {"inlet": 8, "outlet": 8, "walls": 32}, "walls is ambiguous"),
        ("abaqus_nset_walls.inp", 1, ENDS | {"walls": 2}, "walls is ambiguous"),
        ("abaqus_cylindrical.inp", 1.5, {}, ""),
        ("abaqus_node_card_nset.inp", 1, ENDS, ""),
        ("abaqus_node_surface.inp", 1, {"inlet": 1, "n1": 1}, ""),
        ("abaqus_set_case.inp", 1, {"Wall": 4}, "Wall is ambiguous"),
        ("abaqus_reference_point.inp", 1, {"inlet": 1}, ""),
        ("abaqus_node_input.inp", 1, {}, ""),
        ("abaqus_mass.inp", 1, {}, ""),
        ("xdmf_two_tag_sets.xdmf", 1, ENDS, "kept apart"),
        ("xdmf_float_field_first.xdmf", 1, NUMBERS, ""),
        ("xdmf_base_offset.xdmf", 1, {}, ""),
        ("ogs.xdmf", 1, {}, ""),
        ("gmsh22_saveall.msh", 1, {}, "inlet, outlet, fluid are named, but have no elements"),
        ("gmsh22_parametric.msh", 1, ENDS, ""),
        ("gmsh_names.msh", 1, {"in <a> & 'b' = c, d": 1, 'out "x" y': 1}, ""),
        ("gmsh_name_newline.msh", 1, {"in\\nlet": 1, "out\\x1b[31mlet": 1}, "broken across lines"),
        ("gmsh_v40.msh", 1, {}, ""),
        ("salome_negative.vtu", 1, {"-6": 1, "-7": 1}, ""),
        ("vtu_cp1252_name.vtu", 1, NUMBERS, ""),
        ("vtk_float_tags.vtk", 1, NUMBERS, ""),
        ("vtk_tag_zero.vtk", 1, {"0": 1, "1": 1}, ""),
        ("vtk_freefem.vtk", 1, NUMBERS, ""),
        ("vtk_lagrange.vtk", 0.5, {}, ""),
        ("vtk_binary_no_newline.vtk", 0.5, {}, ""),
        ("vtk_polydata.vtk", 1, {}, ""),
        ("netgen_no_endmesh.vol", 1, ENDS, ""),
        ("netgen_wrapped_edges.vol", 1, ENDS, ""),
        ("dolfin.xml", 1, {}, ""),
    ],
)
def test_files_that_are_read(name, measure, sizes, warning):
    check(outcome(FILES / name), measure, sizes, warning)


@pytest.mark.parametrize(
    ("contents", "measure", "sizes", "warning"),
    [
        (SQUARE + "*NSET, NSET=in\n1, 4\n*ELSET, ELSET=in\n2\n", 1, {"in": 1}, ""),
        (SQUARE + "*SURFACE, NAME=rim\nall,\n", 1, {"rim": 4}, ""),
        (
            SQUARE
            + "*SURFACE, NAME=a\n1, S1\n*SURFACE, NAME=b\n1, S2\n"
            + "*SURFACE, NAME=c, COMBINE=UNION\na, b\n",
            1,
            {"a": 1, "b": 1, "c": 2},
            "",
        ),
        (SQUARE + "*NSET, NSET=cut\n1, 3\n", 1, {}, "cut spans no facet on the boundary"),
        (SQUARE + "*NSET, NSET=in\n1, 4, 77\n", 1, {"in": 1}, "node 77"),
        (SQUARE + "*STRETCH NODES\n2.\n", 1, {}, "*STRETCHNODES is unknown"),
        (
            SQUARE.replace(
                "\n3, 1., 1.", "\n*SYSTEM\n1., 0., 0., 1., 5., 0.\n*NODE\n3, 3.\n*SYSTEM\n*NODE"
            ),
            2,
            {},
            "",
        ),
        (
            f"*Part, name=P\n{SQUARE}*Nset, nset=in\n1, 4\n*End Part\n*Instance, name=A, part=P\n"
            "*End Instance\n*Instance, name=B, part=P\n2., 0.\n*End Instance\n",
            2,
            {"A.in": 1, "B.in": 1},
            "",
        ),
        (
            edited("vtk_tag_zero.vtk", "int 1", "long").replace(
                "default\n0", "default\n9007199254740993"
            ),
            1,
            {"1": 1, "9007199254740993": 1},
            "32 bits",
        ),
        (edited("vtk_float_tags.vtk", "default\n1\n", "default\nnan\n"), 1, {"2": 1}, ""),
        (edited("vtk_float_tags.vtk", "default\n1\n", "default\n1.5\n"), 1, {}, "whole numbers"),
        (
            edited("vtk_tag_zero.vtk", "SCALARS", "SCALARS CellEntityIds int\n5 5 1 2\nSCALARS"),
            1,
            {"5": 2},
            "not from tag",
        ),
        (
            edited(
                "vtk_polydata.vtk",
                "POLYGONS 2 8\n3 0 1 2\n3 0 2 3",
                "TRIANGLE_STRIPS 1 5\n4 1 2 0 3\nLINES 1 4\n3 0 1 2\nCELL_DATA 2\nSCALARS t "
                "int\n7 1",
            ),
            1,
            {"7": 2},
            "",
        ),
        (
            gmsh_2(lines=[], extra=[(1, -4, 0, 3)])
            .replace(b"$PhysicalNames", b"$Comments")
            .replace(b"EndPhysicalNames", b"EndComments"),
            2,
            {"4": 1},
            "without their signs",
        ),
        (
            gmsh_2() + b"$Stretch\n2\n$EndStretch\n",
            2,
            {"entrée": 1, "way out": 1, "screen": 1},
            "$Stretch is unknown",
        ),
        (
            edited("gmsh_v40.msh", "0 0 1 0\n", "0 1 1 0\n5 0 0 0 1 1 0 2 7 8 0\n").replace(
                "$Elements\n1 2\n", "$Elements\n2 3\n5 1 1 1\n3 1 4\n"
            ),
            1,
            {"7": 1, "8": 1},
            "",
        ),
        (
            edited(
                "xdmf_base_offset.xdmf",
                "</Grid>",
                '<Set Name="in" SetType="Node"><DataItem Dimensions="2">0 3</DataItem>'
                "</Set></Grid>",
            ),
            1,
            {"in": 1},
            "",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_other_features(folder, contents, measure, sizes, warning):
    check(outcome(save(folder, "mesh.txt", contents)), measure, sizes, warning)


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("mfem.mesh", None, "MFEM"),
        ("freefem.msh", None, r"FreeFEM.*\.mesh"),
        ("fluent.msh", None, "Fluent"),
        ("gmsh_v1.msh", None, "Gmsh format 1"),
        ("gmsh_empty_nodes.msh", None, r"\$Nodes is empty"),
        ("abaqus_missing_include.inp", None, "included file nodes_not_here.inp is missing"),
        ("pair_facets.xdmf", None, "facet file"),
        ("pair_facets_3d.xdmf", None, "facet file"),
        ("ogs.h5", None, "give the .xdmf"),
        ("a.msh", "version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS"),
        ("a.vtu", "\n<!DOCTYPE html>\n<html></html>", "web page"),
        ("a.xdmf", "404: Not Found", "error message"),
        ("a.inp", "\0" * 100, "zero bytes"),
        ("a.msh", "// a box\nPoint(1) = {0, 0, 0};\n", "geometry script"),
        ("a.unv", "    -1\n  2411\n", "UNV"),
        ("a.inp", SQUARE + "*NGEN\n1, 4\n", r"\*NGEN"),
        ("a.inp", SQUARE.replace("ELSET=all", "OFFSET=4"), "OFFSET"),
        ("a.inp", "*INCLUDE, INPUT=a.inp\n", "includes itself"),
        ("a.inp", NODES + "*ELEMENT, TYPE=CPS3\n" + "1, 1, 2, 3, 4\n" * 4, "not have 3 nodes"),
        ("a.mesh", "MeshVersionFormatted 2\nDimension 2\nVertices 1\n0,5 0 0\n", "decimal points"),
        (
            "a.mesh",
            "MeshVersionFormatted 2\nDimension 2\nVertices 0\nTrianglesP2Ordering 1 1",
            "ordering",
        ),
        ("a.vtk", edited("vtk_polydata.vtk", "POLYDATA", "RECTILINEAR_GRID"), "RECTILINEAR_GRID"),
        ("a.xdmf", edited("xdmf_base_offset.xdmf", '"XY"', '"Polar"'), "POLAR"),
        ("a.xml", "<dolfin><mesh_function/></dolfin>", "markers"),
        ("a.node", "3 3 0 0\n", "a.ele is missing"),
        ("a.bdf", "BEGIN BULK\nINCLUDE 'b.bdf'\nENDDATA\n", "INCLUDE"),
        ("a.bdf", "GRID,1,5,0.,0.,0.\nCROD,1,1,1,1\nENDDATA\n", "coordinate systems"),
    ],
    ids=lambda value: (
        value if isinstance(value, str) and len(value) < 40 and value.isprintable() else ""
    ),
)
def test_a_refusal_names_the_true_cause(folder, name, contents, cause):
    with pytest.raises(cr.MeshError, match=cause) as caught:
        cr.read_mesh(FILES / name if contents is None else save(folder, name, contents), WORLD)
    assert "corrupt" not in str(caught.value)


def test_lack_of_memory_is_named(monkeypatch):
    monkeypatch.setattr(reading, "clean", lambda *_, **__: np.empty(2**58))
    with pytest.raises(cr.MeshError, match="out of memory"):
        cr.read_mesh("square:2", WORLD)


def test_a_reader_of_meshio_that_loops_is_stopped(folder, monkeypatch):
    monkeypatch.setattr(through_meshio, "PATIENCE", 1)
    with pytest.raises(cr.MeshError, match="did not finish"):
        cr.read_mesh(save(folder, "a.off", "OFF\n"), WORLD)


def test_a_name_is_found_in_any_case_unless_that_is_ambiguous(folder):
    data = cr.read_mesh(save(folder, "a.msh", gmsh_2().replace(b"screen", b"Way Out")), WORLD)
    assert [data.tags_of(name) for name in ("ENTRÉE", "way out", "Way Out", "WAY OUT")] == [
        [1],
        [2],
        [3],
        [],
    ]


def test_the_pieces_of_a_parallel_output_are_joined(folder):
    cr.write(folder / "a.pvd", fem.Function(fem.functionspace(unit_mesh(2, 2), ("P", 1))))
    with pytest.raises(cr.MeshError, match="index"):
        cr.read_mesh(folder / "a.pvd", WORLD)
    with io.VTKFile(WORLD, folder / "b.pvd", "w") as file:
        file.write_mesh(unit_mesh(3, 2))
    WORLD.barrier()
    check(outcome(folder / "b000000.pvtu"), 1, {}, "")


class TestFacetFiles:
    def test_the_usual_pair(self):
        check(outcome(FILES / "pair_mesh.xdmf", facets=FILES / "pair_facets.xdmf"), 1, NUMBERS, "")

    @pytest.mark.ranks3
    @pytest.mark.parametrize("dim", [2, 3])
    def test_mesh_tags_that_dolfinx_wrote_apart(self, folder, dim):
        domain = unit_mesh(dim, 2)
        domain.topology.create_connectivity(dim - 1, dim)
        with io.XDMFFile(WORLD, folder / "mesh.xdmf", "w") as file:
            file.write_mesh(domain)
        with io.XDMFFile(WORLD, folder / "facets.xdmf", "w") as file:
            file.write_meshtags(
                mesh.meshtags(domain, dim - 1, side(domain, 0, 1), 4), domain.geometry
            )
        data = cr.read_mesh(folder / "mesh.xdmf", WORLD, facets=folder / "facets.xdmf")
        assert set(side(data.mesh, 0, 1)) <= set(data.facets(4))
        assert count_facets(data.mesh, facet_mask(data.mesh, data.facets(4))) == 2 * 4 ** (dim - 2)

    def facet_file(self, folder, points, lines):
        def write(path):
            tags = {"f": [np.arange(len(lines)) + 1]}
            meshio.write_points_cells(path, points, [("line", lines)], cell_data=tags)

        return save(folder, "facets.vtu", write)

    def test_points_are_matched_by_place_and_its_numbers_come_first(self, folder):
        facets = self.facet_file(folder, POINTS[[2, 1]].astype(np.float32) + 1e-7, [[0, 1]])
        data = save(folder, "mesh.msh", gmsh_2())
        check(
            outcome(data, facets=facets),
            2,
            {"1": 1, "entrée": 1, "way out": 1, "screen": 1},
            "kept apart",
        )

    def test_that_of_another_mesh_is_refused(self, folder):
        path = save(
            folder,
            "mesh.vtu",
            lambda path: meshio.write_points_cells(path, POINTS, [("triangle", CELLS)]),
        )
        for points, lines, cause in [
            (POINTS * 1000, LINES, "matches no"),
            (POINTS, [[0, 5]], "none of the facets"),
        ]:
            with pytest.raises(cr.MeshError, match=cause):
                cr.read_mesh(path, WORLD, facets=self.facet_file(folder, points, lines))
        with pytest.raises(cr.MeshError, match="pair_facets_3d.xdmf: it has no lines"):
            cr.read_mesh(path, WORLD, facets=FILES / "pair_facets_3d.xdmf")
        with pytest.raises(FileNotFoundError, match="nothing"):
            cr.read_mesh(path, WORLD, facets=folder / "nothing.xdmf")


@pytest.mark.skipif(not PUBLIC.exists(), reason="the public meshes are not part of the project")
def test_public_files_of_other_kinds():
    for name, measure in [
        ("gmsh-3d-ascii.msh2", 1),
        ("octahedron.node", 256 / 3),
        ("octahedron.ele", 256 / 3),
    ]:
        assert outcome(PUBLIC / name)[0] == pytest.approx(measure)
    for name, cause in [("beam-tri.mesh", "MFEM"), ("texas.msh", "Nodes is empty")]:
        with pytest.raises(cr.MeshError, match=cause):
            cr.read_mesh(PUBLIC / name, WORLD)


def test_one_file_of_a_split_mesh_does_not_pass_for_the_whole(folder):
    head = "$MeshFormat\n{} 0 8\n$EndMeshFormat\n"
    parts = "".join(f"{tag} 2 1 1 {tag - 1} 0 0 0 1 1 0 0 0\n" for tag in (2, 3))
    piece = (
        f"{head.format(4.1)}$PartitionedEntities\n2\n0\n0 0 2 0\n{parts}$EndPartitionedEntities\n"
        "$Nodes\n1 3 1 3\n2 2 0 3\n1\n2\n3\n0 0 0\n1 0 0\n0 1 0\n$EndNodes\n"
        "$Elements\n1 1 1 1\n2 2 2 1\n1 1 2 3\n$EndElements\n"
    )
    with pytest.raises(cr.MeshError, match="1 of the 2 partitions"):
        cr.read_mesh(save(folder, "new.msh", piece), WORLD)
    piece = (
        f"{head.format(2.2)}$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
        "$Elements\n1\n1 2 4 1 1 1 2 1 2 3\n$EndElements\n"
    )
    check(outcome(save(folder, "old.msh", piece)), 0.5, {}, "in partition 2")
