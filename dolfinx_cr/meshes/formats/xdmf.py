"""XDMF's grids.

They are looked up here: meshio exits on DOLFINx's nested grids, and DOLFINx's reader needs their
names and cannot check a file before it builds the mesh.
"""

import re
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_cr.common.rows import distinct
from dolfinx_cr.meshes.formats.cell_data import Indexed, pieces_with_tags
from dolfinx_cr.meshes.formats.numbers import (
    integers,
    one_integer,
    record_starts,
    rows_at,
    truncated,
)
from dolfinx_cr.meshes.formats.source import parse_xml
from dolfinx_cr.meshes.formats.xdmf_items import Item
from dolfinx_cr.meshes.joining import add_groups, join_pieces, on_common_points, on_points_of
from dolfinx_cr.meshes.raw import (
    DIMENSION,
    SIMPLICES,
    Block,
    MeshError,
    RawMesh,
    check_count,
    kind_of,
    listing,
    to_basix_order,
)

#: Kind and number of nodes of the codes in a mixed topology; after 1 to 3, that number follows.
_MIXED = {1: ("point", 0), 2: ("interval", 0), 3: ("polygon", 0), 34: ("interval", 3)}
_MIXED |= {4: ("triangle", 3), 36: ("triangle", 6), 6: ("tetrahedron", 4), 38: ("tetrahedron", 10)}
_MIXED |= {5: ("quadrilateral", 4), 35: ("quadrilateral", 9), 37: ("quadrilateral", 8)}
_MIXED |= {7: ("pyramid", 5), 39: ("pyramid", 13), 8: ("prism", 6), 40: ("prism", 15)}
_MIXED |= {41: ("prism", 18), 9: ("hexahedron", 8), 48: ("hexahedron", 20), 50: ("hexahedron", 27)}
MAX_GRIDS = 100_000


def _points(geometry: Item) -> np.ndarray:
    kind = geometry.get("GeometryType", "Type", default="xyz")
    if kind in ("xy", "xyz"):
        values = geometry.array()
        width = values.shape[-1] if values.ndim > 1 and values.shape[-1] in (2, 3) else len(kind)
        if values.size % width:
            raise truncated(" within its points")
        points = values.reshape(-1, width)
    elif kind in ("x_y", "x_y_z"):
        columns = [item.values().ravel() for item in geometry.children("DataItem")]
        if len(columns) not in (2, 3) or len(set(map(len, columns))) > 1:
            raise truncated(" within its points")
        points = np.column_stack(columns)
    else:
        raise MeshError(
            f"its geometry of the type {kind.upper()[:30]} is not read; export XYZ points"
        )
    origin = np.pad(geometry.numbers("Origin"), (0, 3))[: points.shape[1]]
    return points + origin if origin.any() else points


def _mixed(values: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    # A record's length depends on its code, and for some codes on the next entry.
    keys = np.where((values <= 3) & (values > 0), -4 * np.abs(np.roll(values, -1)) - values, values)

    def layout(key: int) -> tuple[str, int, int]:
        width, code = divmod(-key, 4) if key < 0 else (0, key)
        if code not in _MIXED or not (width := width or _MIXED[code][1]):
            raise MeshError(f"it has cells of XDMF type {code}; mesh with triangles or tetrahedra")
        return _MIXED[code][0], 1 + (key < 0), width

    starts = record_starts(keys, slice(0, 1), lambda header: sum(layout(int(header[0]))[1:]))[:-1]
    for key in np.unique(keys[starts]).tolist():
        (kind, skipped, width), places = layout(key), np.flatnonzero(keys[starts] == key)
        name = "polyline" if key < 0 and kind == "interval" else kind
        yield name, rows_at(values, starts[places] + skipped, width), places


def _elements(topology: Item) -> list[Indexed]:
    name = topology.get("TopologyType", "Type")
    if name.endswith("mesh"):
        raise MeshError(f"it is a structured grid ({name}); mesh with triangles or tetrahedra")
    sizes = integers(
        topology.numbers("NumberOfElements" if topology.get("NumberOfElements") else "Dimensions")
    )
    announced, values = (
        check_count(sizes[0] if len(sizes) else 0, "cells"),
        integers(topology.array()),
    )
    if name == "mixed":
        parts = list(_mixed(values.ravel()))
    else:
        stated = re.search(r"_(\d{1,3})$", name)
        width = one_integer(topology.get("NodesPerElement", default="0"), "NodesPerElement")
        width = width or (values.shape[1] if values.ndim == 2 and values.shape[1] > 1 else 0)
        width = width or (
            int(stated[1]) if stated else values.size // announced if announced else 0
        )
        width = width or DIMENSION[kind_of(name)] + 1
        if width < 0 or values.size % width or (announced and announced * width != values.size):
            raise truncated(" within its cells")
        rows = values.reshape(-1, width)
        order = integers(topology.numbers("Order"))
        if np.any(order != np.arange(len(order))) and width != DIMENSION[kind_of(name)] + 1:
            raise MeshError("its topology has an Order of nodes; export them in the usual order")
        parts = [(name, rows, np.arange(len(rows)))]
    blocks, base = [], one_integer(topology.get("BaseOffset", "Offset", default="0"), "BaseOffset")
    for name, rows, places in parts:
        kind, width = kind_of(name), rows.shape[1]
        kind = "triangle" if (kind, width) == ("polygon", 3) else kind
        if name == "polyline" and width > 2:
            rows = np.stack([rows[:, :-1], rows[:, 1:]], axis=2).reshape(-1, 2)
            places = np.repeat(places, width - 1)
        blocks.append((Block(kind, to_basix_order(kind, rows - base, cell_perm_vtk)), places))
    return blocks


@dataclass
class _Grid:
    """A grid with a topology, and the outermost spatial collection that holds it, or itself."""

    item: Item
    whole: Item
    is_step: bool
    parts: list[Indexed]
    raw: RawMesh

    @property
    def dim(self) -> int:
        return max((block.dim for block, places in self.parts if len(places)), default=0)


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += " (again)"
    return name


def _cell_data(grid: _Grid, may_be_float: bool) -> dict[str, np.ndarray]:
    count, arrays = sum(len(distinct(places)) for _, places in grid.parts), dict[str, np.ndarray]()
    for attribute in grid.item.children("Attribute"):
        centre, items = attribute.get("Center", default="node"), attribute.children("DataItem")
        if not (may_be_float or any("int" in item.get("NumberType", "DataType") for item in items)):
            continue
        if centre in ("face", "edge"):
            grid.raw.warnings.append(f"its attribute {attribute.name} on each {centre} is not read")
        elif centre == "cell":
            if (values := attribute.array().ravel()).size == count:
                arrays[_unused(attribute.name, arrays)] = values
            elif not count or values.size % count:
                raise truncated(f" within its attribute {attribute.name}")
    return arrays


def _sets(grid: _Grid) -> dict[str, list[Block]]:
    """Read names and node sets, and return the sets of cells."""
    raw, sets = grid.raw, dict[str, list[Block]]()
    for information in grid.item.children("Information"):
        pattern = r'<map key="(.*?)" dim="(\d)">(-?\d{1,18})<'
        for name, dim, tag in re.findall(pattern, information.element.text or ""):
            raw.names[int(dim), int(tag)] = name
    for group in grid.item.children("Set"):
        kind, name = group.get("SetType", "Type", default="node"), group.name or "set"
        if kind == "node":
            raw.node_sets[_unused(name, raw.node_sets)] = integers(group.array().ravel())
        elif kind == "cell":
            members = integers(group.array().ravel())
            sets[_unused(name, sets)] = [
                Block(block.kind, block.nodes[np.isin(at, members)]) for block, at in grid.parts
            ]
        else:
            raw.warnings.append(f"its set {group.name} of the type {kind} is not read")
    return sets


def _read_groups(wholes: list[list[_Grid]]) -> None:
    """Tags, then sets. A grid of facets with neither is a group itself."""
    grids = [grid for pieces in wholes for grid in pieces]
    top = max(2, *(grid.dim for grid in grids))
    for pieces in wholes:
        # On the cells, the floating-point attributes of a time step are results, and no tags.
        data = [(g.parts, _cell_data(g, not g.is_step or g.dim < top)) for g in pieces]
        for grid, blocks in zip(
            pieces, pieces_with_tags(data, pieces[0].raw.warnings, top), strict=True
        ):
            grid.raw.blocks = blocks
    tagged = RawMesh(np.zeros((0, 3)), [block for grid in grids for block in grid.raw.blocks])
    numbers = defaultdict[str, int](tagged.free_tag)
    for grid in grids:
        sets, blocks = _sets(grid), grid.raw.blocks
        if len(grids) > 1 and grid.dim < top and not sets and all(b.tags is None for b in blocks):
            sets = {grid.item.name or "grid": list(blocks)}
        for name, parts in sets.items():
            grid.raw.add_group(name, parts, numbers[name])


def _joined(pieces: list[_Grid], top: int) -> list[tuple[str, RawMesh]]:
    """The grids of one collection as one for each dimension, if all have their points."""
    if len(pieces) == 1 or not all(len(grid.raw.points) for grid in pieces):
        return [(grid.item.name, grid.raw) for grid in pieces]
    result = []
    for dim in sorted({grid.dim for grid in pieces}, reverse=True):
        own = [grid for grid in pieces if grid.dim == dim]
        values = [_tag_values(grid.raw, dim).tolist() for grid in own]
        raw = join_pieces([grid.raw for grid in own])
        if dim < top and max(map(len, values)) == 1 and len(set(map(tuple, values))) < len(own):
            raw.warnings.append(
                f"its grids {listing(grid.item.name for grid in own)} are taken as pieces of one, "
                "so those with the same tag are one group; give each boundary its own number"
            )
        result.append((pieces[0].whole.name, raw))
    return result


def _geometry_of(grid: Item) -> bytes:
    return b"".join(_points(item).tobytes() for item in grid.children("Geometry")[:1])


def _each_grid(
    parent: Item, warnings: list[str], is_step: bool = False, whole: Item | None = None
) -> Iterator[_Grid]:
    """Of a time series, only the grids of its first step."""
    grids = parent.children("Grid")
    if parent.get("CollectionType") == "temporal" and grids:
        if _geometry_of(grids[0]) != (_geometry_of(grids[-1]) or _geometry_of(grids[0])):
            warnings.append(
                "it holds several meshes, one for each time, of which the first is read"
            )
        grids, is_step = grids[:1], True
    elif parent.get("GridType") == "collection":
        whole = whole or parent
    for grid in grids:
        if grid.get("GridType") == "subset":
            warnings.append(f"its subset {grid.name} is not read; store it as mesh tags")
        elif topologies := grid.children("Topology"):
            geometries, parts = grid.children("Geometry"), _elements(topologies[0])
            raw = RawMesh(_points(geometries[0]) if geometries else np.zeros((0, 3)), [])
            yield _Grid(grid, whole or grid, is_step, parts, raw)
        else:
            yield from islice(_each_grid(grid, warnings, is_step, whole), MAX_GRIDS)


def _tag_values(raw: RawMesh, dim: int) -> np.ndarray:
    tags = [block.tags for block in raw.blocks if block.dim == dim and block.tags is not None]
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *tags]))


def _name_single_groups(grids: list[tuple[str, RawMesh]]) -> None:
    """Where several grids hold tags of one dimension, one with a single value is that group."""
    for dim in range(len(SIMPLICES)):
        tagged = [(name, raw, tags) for name, raw in grids if len(tags := _tag_values(raw, dim))]
        for name, raw, values in tagged * (len(tagged) > 1):
            if len(values) == 1 and name:
                raw.names.setdefault((dim, int(values[0])), name)


def _are_patches(grids: list[RawMesh]) -> bool:
    """Whether these are the boundaries of a facet file, each with points of its own."""
    if any(not len(raw.points) or raw.dim == 3 for raw in grids) or all(
        np.array_equal(raw.points, grids[0].points) for raw in grids
    ):
        return False
    surfaces = [raw for raw in grids if raw.dim == 2]
    return not surfaces or (
        all(len(_tag_values(raw, 2)) for raw in surfaces)
        and any(np.ptp(raw.points[:, 2:], axis=0).any() for raw in surfaces)
    )


def read_xdmf(path: Path, data: bytes) -> RawMesh:
    """Read the first mesh, and the grids of tags that belong to it."""
    root, warnings = parse_xml(data), list[str]()
    domains = Item(root, root, path).children("Domain")
    found = [grid for domain in domains for grid in _each_grid(domain, warnings)]
    if not found:
        raise MeshError("it has no grid with a topology and a geometry; export the mesh with it")
    wholes = [list(pieces) for _, pieces in groupby(found, lambda grid: id(grid.whole))]
    _read_groups(wholes)
    top = max(2, *(grid.dim for grid in found))
    grids = [grid for pieces in wholes for grid in _joined(pieces, top)]
    names, raws = [name for name, _ in grids], [raw for _, raw in grids]
    if _are_patches(raws):
        grids = list(zip(names, on_common_points(raws), strict=True))
    _name_single_groups(grids)
    mesh = max((raw for _, raw in grids), key=lambda raw: (len(raw.points) > 0, raw.dim))
    for name, raw in grids:
        if raw is mesh:
            continue
        if not len(raw.points) or np.array_equal(raw.points, mesh.points):
            add_groups(mesh, raw, name)
        elif raw.dim == mesh.dim or mesh.dim < 2:
            warnings.append("it holds several meshes, of which the first is read")
        else:
            try:
                add_groups(mesh, on_points_of(mesh, raw), name)
            except MeshError:
                warnings.append(f"its grid {name} does not lie on the first mesh, and is not read")
    mesh.warnings += warnings
    return mesh
