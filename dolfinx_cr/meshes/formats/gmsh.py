"""Gmsh 2.2 and 4.1, ASCII and binary.

meshio is not used here: it fails on 4.1 files in which only some entities are in a physical
group, and allocates whatever a header asks for.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import cell_perm_array

from dolfinx_cr.meshes.formats.text import Numbers, decode, integers, parse_numbers, without_bom
from dolfinx_cr.meshes.raw import (
    Block,
    MeshError,
    RawMesh,
    check_count,
    positions,
    split_by_tag,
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


def _element_type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise MeshError(
            f"it has elements of Gmsh type {number}; use complete triangles or tetrahedra of "
            "lower order"
        )
    return _TYPES[number]


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    opening, position = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\r|\n)"), 0
    while match := opening.search(data, position):
        name, end = match[1].decode(), data.find(b"$End" + match[1], match.end())
        if end < 0:
            raise MeshError(f"it is truncated: the section ${name} does not end; export it again")
        if name in sections and name in ("Nodes", "Elements"):
            raise MeshError(f"it has two ${name} sections; export one mesh to a file")
        sections[name], position = data[match.end() : end], end + 4
    if "MeshFormat" not in sections:
        raise MeshError("it is not a Gmsh file, as $MeshFormat is missing; export it as Gmsh 4.1")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise MeshError(
                f"it is truncated or holds no mesh: ${name} is missing; export it again"
            )
    if "PartitionedEntities" in sections:
        raise MeshError("it is a partitioned mesh; export it without partitions")
    return sections


def _count_line(section: bytes, what: str) -> tuple[int, bytes]:
    """Split off the count with which a section of version 2 starts, in text even if binary."""
    line, rest = re.split(rb"\r\n|\r|\n", section.lstrip(), maxsplit=1)
    return check_count(int(line), what, len(rest)), rest


def _runs(values: np.ndarray, binary: bool) -> Iterator[tuple[int, int, np.ndarray]]:
    """Cut version 2's elements into runs of one type: type, tag count, and tags with nodes."""
    start, window = 0, 64
    while start < len(values):
        header = np.pad(values[start : start + 3], (0, 3))
        number, repeat, tags = header[:3] if binary else (header[1], 1, header[2])
        width = tags + _element_type(number)[1]
        stride = 3 + repeat * (width + binary)
        if min(tags, repeat - 1) < 0 or start + stride > len(values):
            raise MeshError("it is truncated within an element; export it again")
        count = min(window, (len(values) - start) // stride)
        rows = values[start : start + count * stride].reshape(count, stride)
        alike = np.all(rows[:, 1 - binary : 3] == header[1 - binary : 3], axis=1)
        count = count if alike.all() else int(np.argmin(alike))
        yield number, tags, rows[:count, 3:].reshape(-1, width + binary)[:, int(binary) :]
        start, window = start + count * stride, 4 * count + 4


def _read_version_2(
    sections: dict[str, bytes], order: str | None
) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    count, data = _count_line(sections["Nodes"], "nodes")
    if order:
        record = np.dtype([("label", order + "i4"), ("x", order + "f8", 3)])
        nodes = np.frombuffer(
            data, record, check_count(count, "nodes", len(data) / record.itemsize)
        )
        labels, points = nodes["label"], nodes["x"]
    else:
        numbers = Numbers(data)
        table = numbers.take(4 * count).reshape(count, 4)
        numbers.require_end()
        labels, points = integers(table[:, 0]), table[:, 1:]

    count, data = _count_line(sections["Elements"], "elements")
    values = np.frombuffer(data, order + "i4", len(data) // 4) if order else parse_numbers(data)
    runs: dict[tuple[int, int], list[np.ndarray]] = {}
    for number, tags, rows in _runs(integers(values), order is not None):
        runs.setdefault((number, tags), []).append(rows)
    blocks = []
    for (number, tags), parts in runs.items():
        kind, rows = _TYPES[number][0], np.concatenate(parts)
        count -= len(rows)
        blocks += split_by_tag(kind, rows[:, tags:], np.abs(rows[:, 0]) if tags else None)
    if count:
        raise MeshError("it is truncated, or its count of elements is wrong; export it again")
    return labels, points, blocks


def _entity_groups(numbers: Numbers, size: str) -> dict[tuple[int, int], np.ndarray]:
    groups = {}
    for dim, count in enumerate(numbers.take(4, size)):
        for _ in range(check_count(count, "entities", numbers.remaining)):
            entity = numbers.one()
            numbers.take(6 if dim else 3)
            groups[dim, entity] = np.abs(numbers.take(numbers.one(size), "i4"))
            if dim:
                numbers.take(numbers.one(size), "i4")
    return groups


def _blocks_of_version_4(
    numbers: Numbers, size: str, what: str
) -> Iterator[tuple[int, int, int, int]]:
    """The header of each block: dimension, entity, type or parametric flag, and count."""
    num_blocks, total = numbers.take(4, size)[:2]
    total = check_count(total, what, numbers.remaining)
    for _ in range(check_count(num_blocks, "blocks", numbers.remaining)):
        dim, entity, code = numbers.take(3, "i4")
        count = check_count(numbers.one(size), what, numbers.remaining)
        total -= count
        yield dim, entity, code, count
    numbers.require_end()
    if total:
        raise MeshError(f"it is truncated, or its count of {what} is wrong; export it again")


def _read_version_4(
    sections: dict[str, bytes], order: str | None, size: str
) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    groups = {}
    if "Entities" in sections:
        groups = _entity_groups(Numbers(sections["Entities"], order), size)
    numbers = Numbers(sections["Nodes"], order)
    labels, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for dim, _, parametric, count in _blocks_of_version_4(numbers, size, "nodes"):
        width = 3 + dim * bool(parametric)
        labels.append(numbers.take(count, size))
        points.append(numbers.take(count * width).reshape(count, width)[:, :3])
    numbers, blocks = Numbers(sections["Elements"], order), []
    for dim, entity, number, count in _blocks_of_version_4(numbers, size, "elements"):
        kind, width = _element_type(number)
        nodes = numbers.take(count * (width + 1), size).reshape(count, width + 1)[:, 1:]
        tagged = [Block(kind, nodes, np.full(count, tag)) for tag in groups.get((dim, entity), [])]
        blocks += tagged or [Block(kind, nodes)]
    return np.concatenate(labels), np.concatenate(points), blocks


def read_gmsh(path: Path) -> RawMesh:
    """Read points, elements and physical groups."""
    sections = _sections(without_bom(path.read_bytes()))
    version, is_binary, size = sections["MeshFormat"].split()[:3]
    order = None
    if int(is_binary):
        order = "<" if b"\n\x01\x00\x00\x00" in sections["MeshFormat"] else ">"
    if version.startswith(b"2"):
        labels, points, blocks = _read_version_2(sections, order)
    elif version == b"4.1":
        labels, points, blocks = _read_version_4(sections, order, f"u{int(size)}")
    else:
        raise MeshError(f"it has Gmsh format {decode(version)}; export it as version 4.1 or 2.2")

    found = positions(labels, np.concatenate([labels[:0]] + [b.nodes.ravel() for b in blocks]))
    for block, nodes in zip(
        blocks, np.split(found, np.cumsum([b.nodes.size for b in blocks])), strict=False
    ):
        block.nodes = to_basix_order(block.kind, nodes.reshape(block.nodes.shape), cell_perm_array)
    named = re.findall(r'(\d+)\s+(-?\d+)\s+"(.*?)"', decode(sections.get("PhysicalNames", b"")))
    names = {(int(dim), abs(int(tag))): name for dim, tag, name in named if name}
    return RawMesh(points, blocks, names)
