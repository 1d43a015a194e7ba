"""XDMF, with its data inline or in HDF5.

The grids are looked up here: meshio exits on DOLFINx's nested grids, and DOLFINx's reader
needs their names and cannot check a file before it builds the mesh.
"""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_cr.meshes.formats.text import integers, parse_numbers, read_text
from dolfinx_cr.meshes.raw import Block, MeshError, RawMesh, check_count, kind_of, to_basix_order

#: Kind and number of nodes of the codes in a mixed topology.
_MIXED = {1: ("point", 1), 2: ("interval", 2), 34: ("interval", 3), 4: ("triangle", 3)}
_MIXED |= {36: ("triangle", 6), 6: ("tetrahedron", 4), 38: ("tetrahedron", 10)}
_MIXED |= {5: ("quadrilateral", 4), 7: ("pyramid", 5), 8: ("prism", 6), 9: ("hexahedron", 8)}


def _array(parent: ElementTree.Element, folder: Path) -> np.ndarray:
    """The values of an element's data item."""
    import h5py

    (item,) = parent.findall("DataItem")
    shape, text = tuple(map(int, item.attrib["Dimensions"].split())), (item.text or "").strip()
    check_count(max(shape[0] if len(shape) > 1 else 0, prod(shape) // 40), "rows of data")
    if item.get("Format", "XML") == "XML":
        return parse_numbers(text).reshape(shape)
    if item.get("Format") != "HDF":
        raise MeshError("its data are neither inline nor in HDF5; export it in one of these ways")
    name, _, location = text.rpartition(":")
    if not (folder / name).is_file():
        raise MeshError(f"its data file {name} is missing; keep the two files together")
    with h5py.File(folder / name, "r") as file:
        if file[location].size != prod(shape):
            raise MeshError(f"its counts do not match the data in {name}; export it again")
        return file[location][()].reshape(shape)


def _mixed_runs(values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    start, window = 0, 64
    while start < len(values):
        kind, width = _MIXED[values[start]]
        stride = width + 1 + (values[start] <= 2)
        count = min(window, (len(values) - start) // stride)
        rows = values[start : start + count * stride].reshape(count, stride)
        alike = rows[:, 0] == rows[0, 0]
        count = count if alike.all() else int(np.argmin(alike))
        yield kind, rows[:count, -width:]
        start, window = start + count * stride, 4 * count + 4


def _tags(grid: ElementTree.Element, folder: Path, count: int) -> np.ndarray | None:
    """The grid's first attribute with one whole number per cell."""
    attributes = [item for item in grid.findall("Attribute") if item.get("Center") == "Cell"]
    for attribute in sorted(attributes, key=lambda item: item.get("Name") != "gmsh:physical"):
        values = _array(attribute, folder).ravel()
        if len(values) == count and np.all(values % 1 == 0) and np.all(np.abs(values) < 2**31):
            return integers(values)
    return None


def _blocks(grid: ElementTree.Element, topology: ElementTree.Element, folder: Path) -> list[Block]:
    name = topology.get("TopologyType") or topology.attrib["Type"]
    announced = check_count(int(topology.get("NumberOfElements", 0)), "cells")
    nodes = integers(_array(topology, folder))
    if name.lower() == "mixed":
        runs = list(_mixed_runs(nodes.ravel()))
    else:
        runs = [(kind_of(name), nodes if nodes.ndim == 2 else nodes.reshape(announced, -1))]
    tags = _tags(grid, folder, sum(len(rows) for _, rows in runs))
    blocks, start = [], 0
    for kind, rows in runs:
        own = None if tags is None else tags[start : start + len(rows)]
        blocks.append(Block(kind, to_basix_order(kind, rows, cell_perm_vtk), own))
        start += len(rows)
    return blocks


def read_xdmf(path: Path) -> RawMesh:
    """Read the first mesh, and the mesh tags that refer to its points."""
    grids = ElementTree.fromstring(read_text(path).lstrip()).iter("Grid")
    with_cells = [(grid, item) for grid in grids for item in grid.findall("Topology")]
    if not with_cells or (geometry := with_cells[0][0].find("Geometry")) is None:
        raise MeshError("it has no grid with a topology and a geometry; export the mesh with it")
    points = _array(geometry, path.parent)
    width = 2 if geometry.get("GeometryType", geometry.get("Type")) == "XY" else 3
    raw = RawMesh(points if points.ndim == 2 else points.reshape(-1, width), [])
    first_name = with_cells[0][0].get("Name")
    for grid, topology in with_cells:
        own = grid.find("Geometry")
        pointers = [item.get("xpointer", "") for item in grid if item.tag.endswith("include")]
        if own is None:
            shares_points = any(f"'{first_name}'" in p or "@Name" not in p for p in pointers)
        else:
            shares_points = "".join(own.itertext()).split() == "".join(geometry.itertext()).split()
        if shares_points:
            raw.blocks += _blocks(grid, topology, path.parent)
        elif own is not None and not raw.warnings:
            raw.warnings.append("it holds several meshes, of which the first is read")
    return raw
