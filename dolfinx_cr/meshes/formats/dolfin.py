"""The XML and HDF5 files of legacy FEniCS, with their markers."""

import io
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_cr.meshes.formats.cell_data import tagged, wanted_sets
from dolfinx_cr.meshes.formats.numbers import (
    integers,
    one_integer,
    parse_integers,
    parse_numbers,
    truncated,
)
from dolfinx_cr.meshes.formats.source import parse_xml
from dolfinx_cr.meshes.joining import add_sets, on_points_of
from dolfinx_cr.meshes.markers import marked_parts
from dolfinx_cr.meshes.raw import (
    SIMPLICES,
    Block,
    Markers,
    MeshError,
    RawMesh,
    check_count,
    kind_of,
    listing,
)


def _column(table: Element, name: str, *, is_whole: bool = True) -> np.ndarray:
    """One attribute of all entries."""
    values = (parse_integers if is_whole else parse_numbers)(
        " ".join(item.get(name, "") for item in table).encode()
    )
    if len(values) != len(table) or table.get("size", str(len(table))).strip() != str(len(table)):
        raise truncated(f" within its {table.tag}")
    return values


def _rows(table: Element, names: list[str], *, is_whole: bool = True) -> np.ndarray:
    """Some attributes of all entries, in the order of their indices."""
    order = np.argsort(indices := _column(table, "index"))
    if not np.array_equal(indices[order], np.arange(len(order))):
        raise truncated(f" within its {table.tag}")
    return np.column_stack([_column(table, name, is_whole=is_whole) for name in names])[order]


def _wanted(markers: list[Markers]) -> list[Markers]:
    names = wanted_sets({own.name: own.dim for own in markers})
    return [own for own in markers if own.name in names]


def _markers(table: Element, is_function: bool) -> Markers:
    name = table.get("name") or "markers"
    dim = one_integer(table.get("dim", ""), "dimension of markers")
    if table.get("type", "uint") not in ("uint", "size_t", "int"):
        raise MeshError(f"its markers have the type {table.get('type')}; store whole numbers")
    if table.tag == "mesh_function":
        return Markers(name, dim, _column(table, "index"), None, _column(table, "value"), True)
    cells, local, tags = (_column(table, key) for key in ("cell_index", "local_entity", "value"))
    return Markers(name, dim, cells, local, tags, is_function)


def read_dolfin_xml(path: Path, data: bytes) -> RawMesh:
    """A mesh with its domains, or markers alone."""
    root = parse_xml(data)
    tables = [*root.iter("mesh_value_collection")]
    tables += [table for table in root.iter("mesh_function") if table.find("entity") is not None]
    wrapped = root.findall(".//mesh_function/mesh_value_collection")
    markers = _wanted([_markers(table, table in wrapped) for table in tables if len(table)])
    if (mesh := root.find("mesh")) is None:
        if not markers:
            raise MeshError("it has neither a mesh nor markers; give the file of the mesh")
        return RawMesh(np.zeros((0, 3)), [], markers=markers)
    vertices, cells = mesh.find("vertices"), mesh.find("cells")
    if vertices is None or cells is None or not (len(vertices) and len(cells)):
        raise truncated(" within its mesh")
    kind = kind_of(mesh.get("celltype", cells[0].tag))
    points = _rows(vertices, [axis for axis in "xyz" if axis in vertices[0].attrib], is_whole=False)
    corners = sorted(name for name in cells[0].attrib if re.fullmatch(r"v\d", name))
    if kind in SIMPLICES and len(corners) != SIMPLICES.index(kind) + 1:
        raise truncated(" within its cells")
    raw = RawMesh(points, [Block(kind, _rows(cells, corners).astype(np.int64))])
    add_sets(raw, marked_parts(markers, raw))
    pattern = rf"{re.escape(path.name.partition('.xml')[0])}_\w+_region\.xml.*"
    raw.companions = sorted(f.name for f in path.parent.iterdir() if re.fullmatch(pattern, f.name))
    return raw


def _array(group: Any, name: str) -> np.ndarray:
    check_count(group[name].size // 4, "rows of data")
    return np.asarray(group[name][()])


def _group(name: str, group: Any) -> RawMesh:
    nodes = integers(_array(group, "topology")).astype(np.int64)
    order: np.ndarray | slice = slice(None)
    if "cell_indices" in group:
        # Under MPI the rows go by rank, while markers refer to these numbers.
        if len(order := np.argsort(_array(group, "cell_indices").ravel())) != len(nodes):
            raise truncated(f" within its group {name}")
        nodes = nodes[order]
    kind = np.asarray(group["topology"].attrs.get("celltype", b"")).astype(str).item()
    block = Block(kind_of(kind) if kind else SIMPLICES[nodes.shape[1] - 1], nodes)
    points = _array(group, "coordinates") if "coordinates" in group else np.zeros((0, 3))
    raw = RawMesh(points, [block])
    if "values" in group:
        if len(values := _array(group, "values").ravel()) != len(nodes):
            raise truncated(f" within its group {name}")
        if (blocks := tagged(block, values[order])) is None:
            raw.warnings.append(f"its {name} does not hold whole numbers, and makes no groups")
        raw.blocks = blocks or raw.blocks
    return raw


def read_dolfin_hdf5(path: Path, data: bytes) -> RawMesh:
    """The first mesh of an ``HDF5File``, and the mesh functions and value collections on it."""
    import h5py

    groups, markers = list[tuple[str, RawMesh]](), list[Markers]()

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Group):
            return
        if "topology" in item and ("coordinates" in item or "values" in item):
            groups.append((name, _group(name, item)))
        elif {"cells", "entities", "values"} <= item.keys():
            cells, local, tags = (_array(item, k).ravel() for k in ("cells", "entities", "values"))
            markers.append(Markers(name, int(item.attrs["dimension"]), cells, local, tags))

    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            file.visititems(visit)
    except OSError:
        raise truncated() from None
    if not (groups or markers):
        raise MeshError(
            "it is an HDF5 file, but none of legacy FEniCS; give the .xdmf file that describes it"
        )
    if not groups:
        return RawMesh(np.zeros((0, 3)), [], markers=_wanted(markers))

    def rank(raw: RawMesh) -> tuple[bool, int, bool]:
        return len(raw.points) > 0, raw.dim, all(block.tags is None for block in raw.blocks)

    mesh, others = max((raw for _, raw in groups), key=rank), []
    parts = marked_parts(markers, mesh)
    for name, raw in groups:
        if raw is mesh:
            continue
        try:
            part = on_points_of(mesh, raw)
        except MeshError:
            others.append(name)
            continue
        part.blocks = [block for block in part.blocks if block.tags is not None]
        parts.append((name, part))
    names = wanted_sets({name: part.dim for name, part in parts})
    add_sets(mesh, [(name, part) for name, part in parts if name in names])
    if others:
        mesh.warnings.append(f"{listing(others)} lie on another mesh, and are not read")
    return mesh
