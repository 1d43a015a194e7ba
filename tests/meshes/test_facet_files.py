"""Markers of legacy FEniCS, several facet files, and the choice of the array."""

import h5py
import numpy as np
import pytest
from dolfinx.mesh import locate_entities
from test_features import NUMBERS, check, outcome, save
from test_groups import domain, grid, tags, xdmf

import dolfinx_cr as cr
from dolfinx_cr.cli.main import main
from dolfinx_cr.common.parallel import on_root
from support.flows import velocity_space
from support.meshes import WORLD, kuhn, shuffle

POINTS = [(0, 0), (1, 0), (1, 1), (0, 1)]
UNMARKED = 2**64 - 1


def facets_at(data, place):
    """Those with this first coordinate, ghosts included."""
    return set(locate_entities(data.mesh, data.mesh.topology.dim - 1, lambda x: x[0] == place))


def collection(dim, *entries):
    values = "".join(
        f'<value cell_index="{cell}" local_entity="{local}" value="{tag}"/>'
        for cell, local, tag in entries
    )
    head = f'type="uint" dim="{dim}" size="{len(entries)}"'
    return f"<mesh_value_collection {head}>{values}</mesh_value_collection>"


def dolfin(domains=""):
    """Its cells are listed out of order, and their vertices are not sorted."""
    vertices = "".join(f'<vertex index="{k}" x="{x}" y="{y}"/>' for k, (x, y) in enumerate(POINTS))
    cells = '<triangle index="1" v0="3" v1="0" v2="2"/><triangle index="0" v0="2" v1="0" v2="1"/>'
    return (
        f'<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">{vertices}</vertices>'
        f'<cells size="2">{cells}</cells><domains>{domains}</domains></mesh></dolfin>'
    )


def function(contents):
    return f"<dolfin><mesh_function>{contents}</mesh_function></dolfin>"


SIDES = collection(1, (0, 0, 2), (1, 1, 1), (0, 1, UNMARKED))


@pytest.mark.ranks3
@pytest.mark.parametrize("is_inside", [True, False])
def test_markers_of_dolfin_xml(folder, is_inside):
    cells = collection(2, (0, 0, 5), (1, 0, 6))
    path = save(folder, "a.xml", dolfin((SIDES + cells) * is_inside))
    files = [
        save(folder, f"a_{name}_region.xml", function(own))
        for name, own in [("facet", SIDES), ("physical", cells)] * (not is_inside)
    ]
    data = cr.read_mesh(path, facets=files)
    assert list(data.facet_groups) == [1, 2]
    for tag in (1, 2):
        assert set(data.facets(tag)) == facets_at(data, tag - 1)
    corners = data.mesh.geometry.x[data.mesh.geometry.dofmaps[0][data.cell_tags.indices]]
    assert np.array_equal(data.cell_tags.values, 5 + (corners.sum(axis=1) @ [-1, 1, 0] > 0))
    if files:
        check(outcome(path), 1, {}, "a_facet_region.xml, a_physical_region.xml are not read")


@pytest.mark.parametrize(
    ("markers", "cause"),
    [
        (function(collection(1, (2, 0, 1))), "no cell of the mesh"),
        (function(collection(1, (0, -1, 1))), "no cell of the mesh"),
        (function(collection(3, (0, 0, 1))), "dimension 3"),
        (function(SIDES.replace('size="3"', 'size="4"')), "truncated"),
        (
            '<dolfin><mesh_function dim="1"><entity index="0" value="1"/></mesh_function></dolfin>',
            "marks 1 facets, but the mesh has 5",
        ),
        (function(collection(1, (0, 0, 1), (0, 1, 0), (0, 2, 0))), "a mesh of 1 cells"),
        (function(collection(1, (0, 1, 1), (1, 2, 0))), "different markers"),
    ],
)
def test_markers_that_do_not_fit(folder, markers, cause):
    with pytest.raises(cr.MeshError, match=f"b.xml: .*{cause}"):
        cr.read_mesh(save(folder, "a.xml", dolfin()), facets=save(folder, "b.xml", markers))


def test_markers_in_place_of_the_mesh(folder):
    with pytest.raises(cr.MeshError, match="it is a facet file"):
        cr.read_mesh(save(folder, "b.xml", function(SIDES)))


def test_a_legacy_hdf5_file(folder):
    def write():
        with h5py.File(folder / "a.h5", "w") as file:
            for name, rows, values in [
                ("boundaries", [[0, 3], [1, 2], [0, 2]], [1, 2, UNMARKED]),
                ("domains", [[0, 1, 2], [0, 2, 3]], [4, 4]),
                ("mesh", [[0, 1, 2], [0, 2, 3]], None),
            ]:
                file[f"{name}/coordinates"], file[f"{name}/topology"] = (
                    np.array(POINTS, float),
                    rows,
                )
                if values:
                    file[f"{name}/values"] = np.array(values, np.uint64)

    on_root(WORLD, write)
    check(outcome(folder / "a.h5"), 1, NUMBERS, "")
    assert np.all(cr.read_mesh(folder / "a.h5").cell_tags.values == 4)


def test_collections_in_a_file_that_ranks_wrote(folder):
    def write():
        with h5py.File(folder / "a.h5", "w") as file:
            file["mesh/coordinates"] = np.array(POINTS, float)
            file["mesh/topology"], file["mesh/cell_indices"] = [[0, 2, 3], [0, 1, 2]], [1, 0]
            for name, cell, local in [("inlet", 1, 1), ("outlet", 0, 0)]:
                for key, value in [("cells", cell), ("entities", local), ("values", 1)]:
                    file[f"{name}/{key}"] = [value]
                file[name].attrs["dimension"] = 1

    on_root(WORLD, write)
    with pytest.warns(cr.MeshWarning, match="kept apart"):
        data = cr.read_mesh(folder / "a.h5")
    for place, name in enumerate(["inlet", "outlet"]):
        assert set(data.facets(name)) == facets_at(data, place)
    data = cr.read_mesh(folder / "a.h5", array="outlet")
    assert list(data.facet_groups) == [1] and set(data.facets(1)) == facets_at(data, 1)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("order", [sorted, list])
def test_the_numbered_facets_of_dolfin_convert(folder, dim, order):
    points, cells = shuffle(*kuhn(dim, 4))
    kind = {2: "triangle", 3: "tetrahedron"}[dim]

    def entries(tag, keys, rows):
        return "".join(
            f'<{tag} index="{k}" '
            + " ".join(f'{key}="{value}"' for key, value in zip(keys, row, strict=False))
            + "/>"
            for k, row in enumerate(rows)
        )

    mesh = (
        f'<dolfin><mesh celltype="{kind}"><vertices>{entries("vertex", "xyz", points)}</vertices>'
        f"<cells>{entries(kind, ['v0', 'v1', 'v2', 'v3'], cells)}</cells></mesh></dolfin>"
    )
    met = {tuple(np.delete(cell, k)): 0 for cell in np.sort(cells) for k in range(dim + 1)}
    planes = {(0.0,): 1, (0.5,): 2}
    values = [[planes.get(tuple(set(points[list(facet), 0])), 0)] for facet in order(met)]
    markers = f'<mesh_function dim="{dim - 1}">{entries("entity", ["value"], values)}'
    markers = save(folder, "b.xml", f"<dolfin>{markers}</mesh_function></dolfin>")
    data = cr.read_mesh(save(folder, "a.xml", mesh), facets=markers)
    for (place,), tag in planes.items():
        assert set(data.facets(tag)) == facets_at(data, place)
    with pytest.warns(UserWarning, match="facets inside the domain"):
        cr.dirichletbc(velocity_space(data.mesh, 1), 0, data.facets(0))


@pytest.mark.parametrize(
    ("mark", "kind"), [(UNMARKED, "UInt"), (UNMARKED, "Float"), ("nan", "Float"), ("inf", "Float")]
)
def test_what_marks_the_unmarked_facets(folder, mark, kind):
    facets = grid("markers", "Polyline", "0 3 1 2 0 2", tags(f"1 2 {mark}", kind=kind))
    check(outcome(save(folder, "a.xdmf", xdmf(domain(), facets))), 1, NUMBERS, "")


def test_fractions_are_not_merged_in_silence(folder):
    facets = grid("markers", "Polyline", "0 3 1 2", tags("0.5 1", kind="Float"))
    found = outcome(save(folder, "a.xdmf", xdmf(domain(), facets)))
    check(found, 1, {"markers": 2}, "does not hold whole numbers")


def surface(points, polygons, **arrays):
    def array(name, values, kind="Int32"):
        text = " ".join(map(str, np.ravel(values)))
        return f'<DataArray Name="{name}" type="{kind}">{text}</DataArray>'

    points, ends = (
        np.pad(points, [(0, 0), (0, 3 - len(points[0]))]),
        np.cumsum([*map(len, polygons)]),
    )
    return (
        f'<VTKFile type="PolyData"><PolyData><Piece NumberOfPoints="{len(points)}" '
        f'NumberOfPolys="{len(polygons)}"><Points>{array("", points, "Float64")}</Points>'
        f"<Polys>{array('connectivity', polygons)}{array('offsets', ends)}</Polys><CellData>"
        f"{''.join(array(*pair) for pair in arrays.items())}</CellData>"
        "</Piece></PolyData></VTKFile>"
    )


def test_each_file_of_a_face_is_a_boundary(folder):
    files = [
        save(folder, "inlet.vtp", surface(POINTS, [[0, 3]], GlobalElementID=[2])),
        save(folder, "walls.vtp", surface(POINTS, [[0, 1], [2, 3]], GlobalElementID=[1, 2])),
        save(folder, "outlet.vtp", surface(POINTS, [[1, 2]], ModelFaceID=[1])),
    ]
    path = save(folder, "a.xdmf", xdmf(domain()))
    check(outcome(path, facets=files), 1, {"inlet": 1, "walls": 2, "outlet": 1}, "")
    data = cr.read_mesh(path, facets=files)
    assert set(data.facets("outlet")) == set(data.facets(1)) == facets_at(data, 1)


def test_equal_numbers_in_two_files_stay_apart(folder):
    files = [
        save(folder, f"{name}.vtp", surface(POINTS, rows, face=[1, 2]))
        for name, rows in [("ends", [[0, 3], [1, 2]]), ("walls", [[0, 1], [2, 3]])]
    ]
    found = outcome(save(folder, "a.xdmf", xdmf(domain())), facets=files)
    check(found, 1, NUMBERS | {"walls:1": 1, "walls:2": 1}, "kept apart")


def test_the_user_names_the_array(folder):
    rim = surface(POINTS, [[0, 3], [1, 2], [0, 1]], face=[1, 2, 2], colour=[8, 8, 9])
    path, facets = save(folder, "a.xdmf", xdmf(domain())), save(folder, "b.vtp", rim)
    check(outcome(path, facets=facets, array="colour"), 1, {"8": 2, "9": 1}, "")
    with pytest.raises(cr.MeshError, match="no array 'color'.*colour, face"):
        cr.read_mesh(path, facets=facets, array="color")


def test_a_long_array_of_different_numbers_makes_no_groups(folder):
    points, cells = kuhn(2, 8)
    path = save(folder, "a.vtp", surface(points, cells, number=np.arange(len(cells))[::-1]))
    assert cr.read_mesh(path).cell_tags is None


def test_the_elements_of_kratos(folder):
    nodes = "Begin Nodes\n1 0 0 0\n2 1 0 0\n3 1 1 0\nEnd Nodes\n"
    path = save(folder, "a.mdpa", nodes + "Begin Elements Element2D3N\n1 0 1 2 3\nEnd Elements\n")
    check(outcome(path), 0.5, {}, "no boundary sets of Kratos")


@pytest.mark.serial
def test_the_command_takes_several_files_and_lists_a_name_once(folder, capsys):
    path = save(folder, "a.xdmf", xdmf(domain()))
    (folder / "more").mkdir()
    files = [
        str(save(folder, name, surface(POINTS, [row])))
        for name, row in [("wall.vtp", [0, 1]), ("more/wall.vtp", [0, 3]), ("lid.vtp", [2, 3])]
    ]
    solve = ["solve", "-p", "2", "--force", "y,0", "--no-plot", "-o", str(folder / "a.pvd")]
    for command in (["check"], solve):
        assert main([*command, "--facets", files[0], "--facets", *files[1:], str(path)]) == 0
        rows = [line.split() for line in capsys.readouterr().out.splitlines()]
        assert [row[:4] for row in rows if row[:1] == ["wall"]] == [["wall", "1,", "2", "2"]]
