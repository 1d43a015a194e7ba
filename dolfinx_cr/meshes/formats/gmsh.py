"""Gmsh 2.2 and 4.1, ASCII and binary.

meshio is not used for them: it fails on 4.1 files in which only some entities are in a physical
group, and allocates whatever a header asks for.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import cell_perm_array

from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.meshes.formats.gmsh_groups import (
    EntityGroups,
    entity_groups,
    name_groups,
    partitioned_groups,
    require_all_partitions,
    tagged,
)
from dolfinx_cr.meshes.formats.gmsh_links import has_links, read_links, refuse_links
from dolfinx_cr.meshes.formats.numbers import (
    Numbers,
    integers,
    one_integer,
    parse_numbers,
    record_starts,
    rows_at,
    truncated,
)
from dolfinx_cr.meshes.formats.source import decode, plain_text
from dolfinx_cr.meshes.formats.through_meshio import read_copy
from dolfinx_cr.meshes.raw import (
    Block,
    Labels,
    MeshError,
    RawMesh,
    check_count,
    listing,
    to_basix_order,
)

#: Gmsh's element types: kind and number of nodes.
_TYPES = {
    number: (kind, nodes)
    for kind, types in {
        "point": {15: 1},
        "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
        "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21},
        "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25},
        "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35},
        "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64},
        "prism": {6: 6, 13: 18, 18: 15},
        "pyramid": {7: 5, 14: 14, 19: 13},
    }.items()
    for number, nodes in types.items()
}
_READ = "MeshFormat PhysicalNames Entities PartitionedEntities Nodes ParametricNodes Elements"
_HARMLESS = re.compile(
    r"Comments?|Periodic\w*|GhostElements|Parametrizations|InterpolationScheme"
    r"|(Node|Element|ElementNode)Data"
)
type Sections = dict[str, list[bytes]]
#: The numbers of the nodes, their coordinates, and the elements on those numbers.
type Contents = tuple[list[np.ndarray], list[np.ndarray], list[Block]]


def _element_type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise MeshError(
            f"it has elements of Gmsh type {number}; use complete triangles or tetrahedra of "
            "lower order"
        )
    return _TYPES[number]


def _sections(data: bytes) -> Sections:
    sections: Sections = defaultdict(list)
    opening, position = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\r|\n|\Z)"), 0
    while match := opening.search(data, position):
        name, end = match[1].decode(), data.find(b"$End" + match[1], match.end())
        if name.startswith("End") or (end < 0 and not data[match.end() :].strip()):
            if name.startswith("End"):
                raise MeshError(f"it is corrupt: ${name} closes no section; export it again")
            raise truncated(f" at ${name}")
        if end < 0:
            # Counts show that a last section is whole, and a line end that its last number is.
            end = (
                cut if data[(cut := data.rfind(b"\n$") + 1) :].strip() in b"$End" + match[1] else -1
            )
            end = end if end > match.end() else len(data)
            if name != "Elements" or data[end - 1] not in b"\r\n":
                raise MeshError(
                    f"it is truncated: the section ${name} does not end; export it again"
                )
        sections[name].append(data[match.end() : end])
        position = end + 4
    for name in ("MeshFormat", "Nodes", "Elements"):
        parts = sections[name] + sections["Parametric" + name]
        if not parts:
            cause = (
                "it is truncated or holds no mesh" if name != "MeshFormat" else "it has no header"
            )
            raise MeshError(f"{cause}: ${name} is missing; export it again")
        if all(not part or part.isspace() for part in parts):
            raise MeshError(f"its section ${name} is empty; mesh the geometry, and export it again")
    if len(sections["MeshFormat"]) > 1 and len(sections["Nodes"]) > 1:
        raise MeshError("it holds several meshes, one after the other; export one mesh to a file")
    return sections


def _count_line(section: bytes, what: str, order: str | None) -> tuple[int, bytes]:
    """Split off the count with which a section of version 2 starts, in text even if binary."""
    line, rest = [
        *re.split(rb"[ \t]*\r?\n" if order else rb"\s", section.lstrip(), maxsplit=1),
        b"",
    ][:2]
    return check_count(one_integer(line, f"count of {what}"), what, len(rest)), rest


def _nodes_of_version_2(section: bytes, order: str | None, is_parametric: bool) -> list[np.ndarray]:
    count, data = _count_line(section, "nodes", order)
    if order:
        record = np.dtype([("label", order + "i4"), ("x", order + "f8", 3)])
        if is_parametric:
            raise MeshError(
                "it has binary $ParametricNodes; export it with Mesh.SaveParametric = 0"
            )
        nodes = np.frombuffer(
            data, record, check_count(count, "nodes", len(data) / record.itemsize)
        )
        Numbers(data[nodes.nbytes :], order).require_end()
        return [integers(nodes["label"]), nodes["x"]]
    values = parse_numbers(data)
    if is_parametric:
        starts = record_starts(values, slice(4, 5), lambda dim: 6 + {1: 1, 2: 2}.get(dim[0], 0))
    else:
        starts = record_starts(values, slice(0, 0), lambda _: 4)
    if len(starts) != count + 1:
        raise truncated(" within its nodes")
    table = rows_at(values, starts[:-1], 4)
    return [integers(table[:, 0]), table[:, 1:]]


def _elements_of_version_2(section: bytes, order: str | None, partitions: set[int]) -> list[Block]:
    count, data = _count_line(section, "elements", order)

    def width(number: int, tags: int) -> int:
        return max(int(tags), 0) + _element_type(number)[1]

    if order:  # Type, repeats and number of tags; then the repeats, each with its own number first.
        values = integers(np.frombuffer(data, order + "i4", len(data) // 4))
        headers = record_starts(values, slice(0, 3), lambda h: 3 + h[1] * (1 + width(h[0], h[2])))
        types, repeats, tags = rows_at(values, headers[:-1], 3).T
        within = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        strides = np.repeat((np.diff(headers) - 3) // np.maximum(repeats, 1), repeats)
        starts = np.repeat(headers[:-1], repeats) + 4 + within * strides
        keys = np.repeat(np.column_stack([types, tags]), repeats, axis=0)
    else:
        values = integers(parse_numbers(data))
        starts = record_starts(values, slice(1, 3), lambda h: 3 + width(*h))[:-1] + 3
        keys = rows_at(values, starts - 2, 2)
    if len(starts) != count or keys.min(initial=0) < 0:
        raise truncated(" within its elements")
    blocks, (numbers, examples) = [], number_rows(keys)
    for index in np.argsort(examples):
        number, tags = keys[examples[index]]
        rows = rows_at(values, starts[numbers == index], width(number, tags))
        blocks.append(Block(_TYPES[number][0], rows[:, tags:], rows[:, 0] if tags else None))
        if tags >= 4:
            partitions.update(np.unique(rows[rows[:, 2] > 0, 3]).tolist())
    return blocks


def _read_version_2(sections: Sections, order: str | None, partitions: set[int]) -> Contents:
    nodes = [
        _nodes_of_version_2(section, order, name != "Nodes")
        for name in ("Nodes", "ParametricNodes")
        for section in sections[name]
    ]
    blocks = [
        b
        for section in sections["Elements"]
        for b in _elements_of_version_2(section, order, partitions)
    ]
    return [labels for labels, _ in nodes], [points for _, points in nodes], blocks


def _blocks_of_version_4(numbers: Numbers, size: str, what: str) -> Iterator[tuple[int, ...]]:
    """The header of each block: dimension, entity, type or parametric flag, and count."""
    num_blocks, total = numbers.take(4, size)[:2]
    total = check_count(total, what, numbers.remaining)
    for _ in range(check_count(num_blocks, "blocks", numbers.remaining)):
        dim, entity, code = numbers.take(3, "i4").tolist()
        count = check_count(numbers.one(size), what, numbers.remaining)
        if not 0 <= dim <= 3:
            raise truncated(f" within its {what}")
        total -= count
        yield dim, entity, code, count
    numbers.require_end()
    if total:
        raise truncated(f" within its {what}")


def _read_version_4(
    sections: Sections, order: str | None, size: str, groups: EntityGroups
) -> Contents:
    partitioned: EntityGroups = {}
    for section in sections["PartitionedEntities"]:
        partitioned |= partitioned_groups(Numbers(section, order), size)
    groups, meshed = groups | partitioned, set()
    labels, points, blocks = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))], list[Block]()
    for numbers in (Numbers(section, order) for section in sections["Nodes"]):
        for dim, _, parametric, count in _blocks_of_version_4(numbers, size, "nodes"):
            width = 3 + dim * bool(parametric)
            labels.append(numbers.take(count, size))
            points.append(numbers.take(count * width).reshape(count, width)[:, :3])
    for numbers in (Numbers(section, order) for section in sections["Elements"]):
        for dim, entity, number, count in _blocks_of_version_4(numbers, size, "elements"):
            meshed.add((dim, entity))
            kind, width = _element_type(number)
            nodes = numbers.take(count * (width + 1), size).reshape(count, width + 1)[:, 1:]
            blocks += tagged(Block(kind, nodes), groups.get((dim, entity), []))
    require_all_partitions(partitioned, meshed)
    return labels, points, blocks


def _read_version_4_0(sections: Sections, order: str | None, groups: EntityGroups) -> RawMesh:
    """meshio gets the nodes and elements alone, as it keeps only one group of each entity."""
    header = b"4.0 0 8\n" if order is None else b"4.0 1 8\n\x01\0\0\0\n"
    parts = {"MeshFormat": header} | {name: sections[name][0] for name in ("Nodes", "Elements")}
    if (
        len(sections["Nodes"]) != 1
        or len(sections["Elements"]) != 1
        or sections["PartitionedEntities"]
    ):
        raise MeshError(
            "it is a mesh of Gmsh format 4.0 in several parts; export it as version 4.1"
        )
    copy = b"".join(
        b"$%s\n%s$End%s\n" % (n.encode(), part, n.encode()) for n, part in parts.items()
    )
    raw = read_copy("gmsh", "Gmsh 4.0", {"mesh.msh": copy})
    raw.blocks = [
        part
        for block in raw.blocks
        if block.tags is not None and len(block.tags)
        for part in tagged(
            Block(block.kind, block.nodes), groups.get((block.dim, block.tags[0]), [])
        )
    ]
    return raw


def _header(section: bytes) -> tuple[float, str | None, str]:
    """The version, the byte order of binary data, and the type of counts."""
    match = re.match(rb"\s*(\d+\.?\d*)\s+([01])\s+([48])\b", section)
    if not match:
        raise MeshError(f"its $MeshFormat is {decode(section[:20])!r}; export it as version 4.1")
    if not (2 <= (version := float(match[1])) < 3 or version in (4, 4.1)):
        raise MeshError(f"it has Gmsh format {match[1].decode()}; export it as version 4.1 or 2.2")
    order = "<" if b"\n\x01\x00\x00\x00" in section else ">"
    return version, order if int(match[2]) else None, f"u{int(match[3])}"


def read_gmsh(path: Path, data: bytes) -> RawMesh:
    """Read points, elements and physical groups."""
    is_binary = re.search(rb"\$MeshFormat\s+\S+\s+1\s", data)
    sections = _sections(data if is_binary else plain_text(data))
    version, order, size = _header(sections["MeshFormat"][0])
    groups: EntityGroups = {}
    partitions: set[int] = set()
    for section in sections["Entities"] * (version >= 4):
        groups |= entity_groups(Numbers(section, order), size, point_size=6 if version == 4 else 3)
    if version == 4:
        raw = _read_version_4_0(sections, order, groups)
        raw.read_links = refuse_links
    else:
        labels, points, blocks = (
            _read_version_2(sections, order, partitions)
            if version < 3
            else _read_version_4(sections, order, size, groups)
        )
        raw, numbers = RawMesh(np.concatenate(points), blocks), Labels(np.concatenate(labels))
        for block in blocks:
            block.nodes = to_basix_order(block.kind, numbers.find(block.nodes), cell_perm_array)
        counts = size if version > 3 else None
        raw.read_links = partial(
            read_links, sections["Periodic"], order, counts, numbers, raw.points
        )
    if not has_links(sections["Periodic"]):
        raw.read_links = None
    if len(partitions) == 1:
        raw.warnings.append(
            f"all its elements are in partition {min(partitions)}, so it may be one piece of a "
            "split mesh; if so, export that to one file"
        )
    name_groups(raw, sections["PhysicalNames"], is_version_2=version < 3)
    dim = raw.dim
    facets = [block for block in raw.blocks if block.dim == dim - 1 and len(block.nodes)]
    # meshio writes there any tags that are not called gmsh:physical.
    if sections["ElementData"] and facets and all(block.tags is None for block in facets):
        raw.warnings.append(
            "its facets are in no physical group, and its $ElementData make no groups; in meshio, "
            "call the tags gmsh:physical"
        )
    others = [name for name, parts in sections.items() if parts and name not in _READ.split()]
    if unknown := [f"${name}" for name in others if not _HARMLESS.fullmatch(name)]:
        raw.warnings.append(f"its section {listing(unknown)} is unknown, and is not read")
    return raw
