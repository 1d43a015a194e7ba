"""Groups that a file keeps in pieces, in grids or under one name, and that meshio would drop."""

import h5py
import meshio
import numpy as np
import pytest
from test_features import ENDS, FILES, NUMBERS, SQUARE, check, outcome, save

import dolfinx_cr as cr
from support.files import gmsh_2, physical_names

SPATIAL = 'GridType="Collection" CollectionType="Spatial"'
TEMPORAL = 'GridType="Collection" CollectionType="Temporal"'


def item(values, kind="Int"):
    size = len(values.split())
    return f'<DataItem Dimensions="{size}" NumberType="{kind}">{values}</DataItem>'


def grid(name, kind, nodes, extra="", points="0 0 1 0 1 1 0 1"):
    return (
        f'<Grid Name="{name}"><Topology TopologyType="{kind}">{item(nodes)}</Topology>'
        f'<Geometry GeometryType="XY">{item(points, "Float")}</Geometry>{extra}</Grid>'
    )


def ends(first="", second=""):
    return grid("inlet", "Polyline", "0 3", first) + grid("outlet", "Polyline", "1 2", second)


def tags(values, name="t", kind="Int", centre="Cell"):
    return f'<Attribute Name="{name}" Center="{centre}">{item(values, kind)}</Attribute>'


def members(name, kind, values):
    return f'<Set Name="{name}" SetType="{kind}">{item(values)}</Set>'


def collection(grids, kind=SPATIAL):
    return f'<Grid Name="all" {kind}>{grids}</Grid>'


def xdmf(*grids):
    return f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>"


def domain(extra=""):
    return grid("mesh", "Triangle", "0 1 2 0 2 3", extra)


def vtu(kind, *pieces):
    """Two triangles, a piece each, with two sides of the square."""

    def array(name, values, kind="Int32"):
        return f'<DataArray Name="{name}" type="{kind}">{values}</DataArray>'

    text = "".join(
        f'<Piece NumberOfPoints="3" NumberOfCells="3"><Points>{array("", points)}</Points><Cells>'
        f"{array('connectivity', '0 1 2 0 1 1 2')}{array('offsets', '3 5 7')}"
        f"{array('types', '5 3 3')}</Cells><CellData>"
        f"{''.join(array(*pair, kind) for pair in arrays.items())}</CellData></Piece>"
        for points, arrays in zip(["0 0 0 1 0 0 1 1 0", "1 1 0 0 1 0 0 0 0"], pieces, strict=True)
    )
    return f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{text}</UnstructuredGrid></VTKFile>'


GRIDS = {
    "one array for all pieces": (
        vtu("Int32", {"tag": "9 1 2", "rank": "0 0 0"}, {"tag": "9 3 3", "rank": "1 1 1"}),
        NUMBERS | {"3": 2},
        "not from rank",
    ),
    "another array varies in one piece": (
        vtu("Int32", {"tag": "9 1 2", "level": "0 0 0"}, {"tag": "9 3 3", "level": "0 1 2"}),
        NUMBERS | {"3": 2},
        "not from level",
    ),
    "a piece of zeros": (vtu("Float64", {"t": "9 0 2"}, {"t": "9 0 0"}), {"0": 3, "2": 1}, ""),
    "zeros in a collection": (
        xdmf(domain(), collection(ends(tags("0", kind="Float"), tags("2", kind="Float")))),
        {"0": 1, "2": 1},
        "",
    ),
    "named grids": (xdmf(domain(), ends()), ENDS, ""),
    "named grids in a collection": (xdmf(domain(), collection(ends())), ENDS, ""),
    "one number in a collection": (
        xdmf(domain(), collection(ends(tags("1"), tags("1")))),
        {"1": 2},
        "inlet, outlet",
    ),
    "sets in a collection": (
        xdmf(domain(), collection(ends(members("a", "Cell", "0"), members("b", "Cell", "0")))),
        {"a": 1, "b": 1},
        "",
    ),
    "cells and facets in a collection": (
        xdmf(
            collection(
                grid("a", "Triangle", "0 1 2", points="0 0 1 0 1 1")
                + grid("b", "Triangle", "0 1 2", points="0 0 1 1 0 1")
                + ends()
            )
        ),
        ENDS,
        "",
    ),
    "node sets without names": (
        xdmf(domain(members("", "Node", "0 3") + members("", "Node", "1 2"))),
        {"set": 1, "set (again)": 1},
        "",
    ),
    "floats on facets in time": (
        xdmf(
            domain(),
            collection(grid("f", "Polyline", "0 3 1 2", tags("1 2", kind="Float")), TEMPORAL),
        ),
        NUMBERS,
        "",
    ),
    "floats on each edge": (
        xdmf(domain(tags("1 2 2 1 0", kind="Float", centre="Edge"))),
        {},
        "on each edge",
    ),
}


@pytest.mark.parametrize("case", GRIDS)
def test_pieces_and_grids(folder, case):
    contents, sizes, warning = GRIDS[case]
    check(outcome(save(folder, "mesh.txt", contents)), 1, sizes, warning)


@pytest.mark.parametrize(
    "grids",
    [
        ends(),
        grid("inlet", "Polyline", "0 1", tags("1"), "0 0 0 1")
        + grid("outlet", "Polyline", "0 1", tags("2"), "1 0 1 1"),
        grid(
            "f", "Polyline", "0 3", members("inlet", "Cell", "0") + members("outlet", "Node", "1 2")
        ),
    ],
    ids=["names", "own points", "node set"],
)
def test_all_groups_of_a_facet_file_are_kept(folder, grids):
    facets = save(folder, "facets.xdmf", xdmf(grids))
    check(outcome(FILES / "pair_mesh.xdmf", facets=facets), 1, ENDS, "")


@pytest.mark.parametrize("name", ["gmsh:physical", "in|out"])
def test_any_name_in_hdf5(folder, name):
    def write(path):
        with h5py.File(path, "w") as file:
            file[f"/MeshTags/{name}/Values"] = [1, 2]

    save(folder, "a.h5", write)
    stored = f'<DataItem Format="HDF">a.h5:/MeshTags/{name}/Values</DataItem>'
    facets = grid("f", "Polyline", "0 3 1 2", tags("1 2").replace(item("1 2"), stored))
    check(outcome(save(folder, "a.xdmf", xdmf(domain(), facets))), 1, NUMBERS, "")


BULK = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,1.,1.,0.\nGRID,4,,0.,1.,0.\nCTRIA3,1,1,1,2,3\n"
SU2 = (
    "NDIME= 2\nNELEM= 2\n5 0 1 2\n5 0 2 3\nNPOIN= 4\n0 0\n1 0\n1 1\n0 1\nNMARK= 2\n"
    "MARKER_TAG= {}\nMARKER_ELEMS= 1\n3 0 3\nMARKER_TAG= {}\nMARKER_ELEMS= 1\n3 1 2\n"
)
ZONE = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0\n{}\n1 1\n1 2 3\n"
PERMAS = (
    "$COOR\n1 0 0 0\n2 2 0 0\n3 0 1 0\n4 1 0 0\n5 1 .5 0\n6 0 .5 0\n"
    "$ELEMENT TYPE=TRIMS6\n1 1 4 2 5 3 6\n$FIN\n"
)


def med(path):
    mesh = meshio.Mesh(
        [[0.0, 0], [1, 0], [1, 1], [0, 1]],
        [("triangle", [[0, 1, 2], [0, 2, 3]]), ("line", [[0, 3]])],
        {"point_tags": np.array([0, 1, 1, 0])},
        {"cell_tags": [[0, 0], [-1]]},
    )
    mesh.cell_tags, mesh.point_tags = {-1: ["inlet"]}, {1: ["outlet"]}
    mesh.write(path)


THROUGH_MESHIO = {
    "tabs.bdf": (BULK + "CTRIA3\t2\t1\t1\t3\t4\nENDDATA\n", {}, ""),
    "fortran.bdf": (BULK.replace("1.,", "1.D0,") + "CTRIA3,2,1,1,3,4\nENDDATA\n", {}, ""),
    "sets.bdf": (
        BULK + "CTRIA3,2,1,1,3,4\nCTUBE,3,5,1,4\nSET1,7,2,3\nENDDATA\n",
        {},
        "CTUBE, SET1",
    ),
    "mixed.su2": (SU2.format("inlet", 1), {"inlet": 1, "1": 1}, ""),
    "signed.su2": (SU2.format(-5, "outlet"), {"-5": 1, "outlet": 1}, ""),
    "nodes.med": (med, ENDS, ""),
    "lines.obj": ("v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nf 1 2 3\nf 1 3 4\nl 1 4\n", {}, "its lines"),
    "curved.dato": (PERMAS, {}, ""),
    "sets.dato": (PERMAS.replace("$FIN", "! c\n$NSET NAME=inlet\n1 3\n$FIN"), {}, "$NSET"),
}


@pytest.mark.parametrize("name", THROUGH_MESHIO)
def test_what_meshio_would_skip(folder, name):
    contents, sizes, warning = THROUGH_MESHIO[name]
    check(outcome(save(folder, name, contents)), 1, sizes, warning)


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("a.dat", 'VARIABLES = "X", "Y"\n' + ZONE.format("1 0") + ZONE.format("0 1"), "2 zones"),
        ("a.bdf", BULK + " CTRIA3*,2,1,1,3\n*,4\nENDDATA\n", r"CTRIA3\*"),
        ("a.su2", "NZONE= 2\n" + 2 * SU2.format("a", "b"), "2 zones"),
    ],
    ids=["zones", "indented", "zones of SU2"],
)
def test_meshio_reads_no_part_for_the_whole(folder, name, contents, cause):
    with pytest.raises(cr.MeshError, match=cause):
        cr.read_mesh(save(folder, name, contents))


@pytest.mark.parametrize(
    ("cards", "sizes", "warning"),
    [
        (
            "*NSET,NSET=a\n1,4\n*SURFACE,TYPE=NODE,NAME=a\n2\n3\n",
            {"a": 1, "a:surface": 1},
            "differs",
        ),
        ("*NSET,NSET=a\n1,4\n*SURFACE,TYPE=NODE,NAME=a\na\n", {"a": 1}, ""),
        ("*ELEMENT,TYPE=T2D2,ELSET=a\n3,1,4\n*SURFACE,NAME=a\n1,S2\n", {"a": 2}, "share the name"),
        ("*ELEMENT,TYPE=T2D2,ELSET=a\n3,1,4\n*SURFACE,NAME=a\na,SPOS\n", {"a": 1}, ""),
        ("*NSET,NSET=a\n+1,+4\n", {"a": 1}, ""),
    ],
    ids=["nodes differ", "nodes agree", "facets differ", "facets agree", "signs"],
)
def test_abaqus_sets_and_surfaces_have_names_of_their_own(folder, cards, sizes, warning):
    check(outcome(save(folder, "a.inp", SQUARE + cards)), 1, sizes, warning)


def test_an_abaqus_parameter_is_named(folder):
    contents = "*PARAMETER\nL = 1.\n" + SQUARE.replace("2, 1.", "2, <L>")
    with pytest.raises(cr.MeshError, match=r"<L>.*\*PARAMETER"):
        cr.read_mesh(save(folder, "a.inp", contents))


NAMED = {"entrée": 1, "way out": 1, "screen": 1}
UNTAGGED = gmsh_2(lines=[], extra=[(1, 0, 0, 3)]).replace(physical_names().encode(), b"")
MARKERS = b'$ElementData\n1\n"marker"\n1\n0\n3\n0\n1\n1\n5 7\n$EndElementData\n'


@pytest.mark.parametrize(
    ("contents", "sizes", "warning"),
    [
        (gmsh_2().replace(b'\n1 1 "', b' 1 1 "'), NAMED, ""),
        (gmsh_2().replace(b'"\n1 ', b'" 1 '), NAMED, ""),
        (UNTAGGED + MARKERS, {}, "$ElementData"),
        (gmsh_2() + MARKERS, NAMED, ""),
        (
            gmsh_2(extra=[(1, 7, 0, 1)]).replace(b"screen", b"7"),
            {"entrée": 1, "way out": 1, "7": 2},
            "is called 7",
        ),
    ],
    ids=["after the count", "on one line", "markers as data", "results", "a number as a name"],
)
def test_gmsh_names_and_data(folder, contents, sizes, warning):
    check(outcome(save(folder, "a.msh", contents)), 2, sizes, warning)


def test_numbers_of_elements_do_not_hide_the_tags(folder):
    contents = vtu("Int32", {"id": "1 2 3", "face": "0 7 7"}, {"id": "4 5 6", "face": "0 8 8"})
    check(outcome(save(folder, "a.vtu", contents)), 1, {"7": 2, "8": 2}, "not from id")


def test_only_the_arrays_of_vtk_itself_are_passed_over(folder):
    arrays = {"vtkOriginalCellIds": "4 5 6", "vtk_tags": "0 1 2"}
    check(outcome(save(folder, "a.vtu", vtu("Int32", arrays, arrays))), 1, {"1": 2, "2": 2}, "")
