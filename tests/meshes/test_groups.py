"""Groups that a file keeps in pieces, in grids or under one name, and that meshio would drop."""

import h5py
import pytest
from test_features import ENDS, FILES, NUMBERS, check, outcome, save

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
        "",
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
