"""Netgen's volume meshes, old and new; meshio fails on those that Netgen writes today."""

import re
from pathlib import Path

import numpy as np

from dolfinx_cr.meshes.formats.text import integers, parse_numbers, read_text
from dolfinx_cr.meshes.raw import Block, MeshError, RawMesh, check_count, split_by_tag

_SURFACES = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral"}
_VOLUMES = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism"}
_VOLUMES |= {12: "prism", 15: "prism", 8: "hexahedron", 20: "hexahedron"}
#: Netgen lists a tetrahedron's edges in the reverse of Basix's order, and a triangle's alike.
_TETRAHEDRON_10 = [0, 1, 2, 3, 9, 8, 7, 6, 5, 4]


def _lines(section: str, what: str) -> list[str]:
    count, *lines = (line for line in section.splitlines() if line.strip())
    if check_count(int(count), what, len(lines)) != len(lines):
        raise MeshError(f"it holds more {what} than it announces; export it again")
    return lines


def _tables(section: str, what: str) -> list[np.ndarray]:
    """The rows of a section, in one array for each length."""
    by_length: dict[int, list[str]] = {}
    for line in _lines(section, what):
        by_length.setdefault(len(line.split()), []).append(line)
    return [parse_numbers(" ".join(lines)).reshape(-1, n) for n, lines in by_length.items()]


def _elements(table: np.ndarray, kinds: dict[int, str], tag: int, count: int) -> list[Block]:
    """Blocks from rows that have their tag and their number of nodes in these columns."""
    blocks = []
    for width in np.unique(integers(table[:, count])):
        rows = integers(table[table[:, count] == width, : count + 1 + width])
        nodes = rows[:, count + 1 :] - 1
        blocks += split_by_tag(
            kinds[width], nodes[:, _TETRAHEDRON_10] if width == 10 else nodes, rows[:, tag]
        )
    return blocks


def read_netgen(path: Path) -> RawMesh:
    """Read points, elements, boundary conditions and materials."""
    text = re.sub(r"(?m)^\s*#.*", "", read_text(path))
    _, *parts = re.split(r"(?m)^[ \t]*([a-z]\w+)[ \t]*$", text)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if not {"mesh3d", "points", "endmesh"} <= sections.keys():
        raise MeshError("it is truncated, or not a Netgen file; export it again")
    dim, blocks = int(sections.get("dimension", "3")), []
    for keyword, section in sections.items():
        if not keyword.startswith(("surfaceelements", "volumeelements", "edgesegments")):
            continue
        for table in _tables(section, "elements"):
            if keyword.startswith("surface"):
                blocks += _elements(table, _SURFACES, tag=1, count=4)
            elif keyword.startswith("volume"):
                blocks += _elements(table, _VOLUMES, tag=0, count=1)
            elif dim == 2 and keyword == "edgesegmentsgi3":
                blocks += split_by_tag(
                    "interval", integers(table[:, :2]) - 1, integers(table[:, 6]) + 1
                )
            elif dim == 2:
                blocks += split_by_tag(
                    "interval", integers(table[:, 2:4]) - 1, integers(table[:, 0])
                )
    raw = RawMesh(np.concatenate(_tables(sections["points"], "points")), blocks)
    for keyword, entity_dim in (("bcnames", dim - 1), ("materials", dim)):
        for tag, name in re.findall(
            r"(?m)^[ \t]*(\d+)[ \t]+(\S.*?)[ \t]*$", sections.get(keyword, "")
        ):
            raw.names[entity_dim, int(tag)] = name
    if "curvedelements" in sections:
        raw.warnings.append(
            "Netgen's curved-element data are not read, so cells are straight; call SecondOrder() "
            "before saving to keep them curved"
        )
    return raw
