"""Netgen's volume meshes, old and new; meshio fails on those that Netgen writes today."""

import re
from pathlib import Path

import numpy as np

from dolfinx_cr.meshes.formats.numbers import (
    integers,
    one_integer,
    parse_numbers,
    record_starts,
    rows_at,
    truncated,
)
from dolfinx_cr.meshes.formats.source import decode, plain_text
from dolfinx_cr.meshes.raw import Block, MeshError, RawMesh, check_count, listing

_SURFACES = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral"}
_VOLUMES = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism"}
_VOLUMES |= {12: "prism", 15: "prism", 8: "hexahedron", 20: "hexahedron"}
#: Netgen lists a tetrahedron's edges in the reverse of Basix's order, and a triangle's alike.
_TETRAHEDRON_10 = [0, 1, 2, 3, 9, 8, 7, 6, 5, 4]
#: For each section of cells: their kinds, the columns of tag and node count, and numbers per node.
_CELLS = {
    "surfaceelements": (_SURFACES, 1, 4, 1),
    "surfaceelementsgi": (_SURFACES, 1, 4, 2),
    "surfaceelementsuv": (_SURFACES, 1, 4, 3),
    "volumeelements": (_VOLUMES, 0, 1, 1),
}
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")
_HARMLESS = re.compile(
    r"mesh3d|dimension|points|geomtype|(face|edge)descriptors|identification\w+|singular_\w+"
    r"|face_colours|face_transparencies|surf1|surfnr|matnr|curvedelements"
)


def _counted(section: bytes, what: str) -> tuple[int, np.ndarray]:
    values = parse_numbers(section)
    if not len(values):
        raise truncated(f" at its {what}")
    return check_count(integers(values[:1])[0], what, len(values)), values[1:]


def _table(section: bytes, what: str, least: int) -> np.ndarray:
    """Rows of one length, at least ``least``, however they are broken into lines."""
    count, values = _counted(section, what)
    if len(values) < count * least or (len(values) % count if count else len(values)):
        raise truncated(f" within its {what}")
    return values.reshape(count, len(values) // count if count else least)


def _cells(section: bytes, kinds: dict[int, str], tag: int, at: int, per_node: int) -> list[Block]:
    count, values = _counted(section, "elements")

    def length(header: np.ndarray) -> int:
        if header[0] not in kinds:
            raise MeshError(f"it is corrupt: an element has {header[0]:g} nodes; export it again")
        return at + 1 + int(header[0]) * per_node

    starts, blocks = record_starts(values, slice(at, at + 1), length)[:-1], []
    if len(starts) != count:
        raise truncated(" within its elements")
    for width in integers(np.unique(values[starts + at])):
        rows = integers(rows_at(values, starts[values[starts + at] == width], at + 1 + width))
        nodes = rows[:, at + 1 :] - 1
        nodes = nodes[:, _TETRAHEDRON_10] if width == 10 else nodes
        blocks.append(Block(kinds[width], nodes, rows[:, tag]))
    return blocks


def _segments(keyword: str, section: bytes, dim: int) -> Block:
    if keyword == "edgesegmentsgi3":
        table = _table(section, "segments", 7)
        return Block("interval", integers(table[:, :2]) - 1, integers(table[:, 6]) + 1)
    table = _table(section, "segments", 4)
    column = 8 if dim == 3 and table.shape[1] > 8 else 0
    return Block("interval", integers(table[:, 2:4]) - 1, integers(table[:, column]))


def read_netgen(path: Path, data: bytes) -> RawMesh:
    """Read points, elements, boundary conditions and materials."""
    text = re.sub(rb"\n[ \t]*#.*", b"", b"\n" + plain_text(data))
    text, end, _ = text.partition(b"endmesh")
    # Old files have headings of columns without a comment sign.
    _, *parts = re.split(rb"\n[ \t]*([a-z]\w+)(?:[ \t]+[a-z].*)?", text)
    sections = list(zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True))
    by_name, unknown = dict(sections), []
    if "points" not in by_name or not (end or text[-1:].isspace() or sections[-1][0] != "points"):
        raise MeshError("it is truncated before the end of its points; export it again")
    if [keyword for keyword, _ in sections].count("points") > 1:
        raise MeshError("it holds several meshes; export one mesh to a file")
    if (dim := one_integer(by_name.get("dimension", b"3"), "dimension")) not in (2, 3):
        raise MeshError(f"its dimension is {dim}; give a mesh in 2D or 3D")
    raw = RawMesh(_table(by_name["points"], "points", dim), [])
    if raw.points.shape[1] > 3:
        raise truncated(" within its points")
    for keyword, section in sections:
        if keyword in _CELLS:
            raw.blocks += _cells(section, *_CELLS[keyword])
        elif re.fullmatch("edgesegments(gi[23]?)?", keyword):
            raw.blocks.append(_segments(keyword, section, dim))
        elif keyword == "pointelements":
            table = integers(_table(section, "point elements", 2))
            raw.blocks.append(Block("point", table[:, :1] - 1, table[:, 1]))
        elif keyword in _NAMES:
            for tag, name in re.findall(r"(?m)^[ \t]*(-?\d{1,18})[ \t]+(\S.*)", decode(section)):
                raw.names[dim - _NAMES.index(keyword), int(tag)] = name.rstrip()
        elif re.search("elements|segments", keyword) and keyword != "curvedelements":
            raise MeshError(f"its section {keyword} is not read; export the mesh in Gmsh's format")
        elif not _HARMLESS.fullmatch(keyword):
            unknown.append(keyword)
    if unknown:
        raw.warnings.append(f"its section {listing(unknown)} is unknown, and is not read")
    if "curvedelements" in by_name:
        raw.warnings.append(
            "Netgen's curved-element data are not read, so cells are straight; call SecondOrder() "
            "before saving to keep them curved"
        )
    return raw
