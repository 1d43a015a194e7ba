"""Abaqus input files: nodes, elements, and sets and surfaces as groups.

meshio knows only some of the planar element types, and reads no surfaces.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_cr.meshes.formats.text import integers, parse_numbers, read_text
from dolfinx_cr.meshes.raw import (
    SIMPLICES,
    Block,
    MeshError,
    RawMesh,
    check_count,
    outer_facets,
    positions,
    to_basix_order,
)

#: Kinds by number of nodes, for the families of element types that the patterns match.
_FAMILIES = {
    r"(?:T[23]D|R2D|DC1D)([23])": {2: "interval", 3: "interval"},
    r"\w*C3D(\d+)": {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
    | {8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    r"(?:CP[SE]G?|D?CAX|\w*C2D|\w*[MR]3D|D?S|STRI)([34689])": {3: "triangle", 6: "triangle"}
    | {4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
}
#: Vertices of the faces S1, S2, ... by dimension.
_FACES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]}


def _element_type(name: str) -> tuple[str, int]:
    if beam := re.match(r"B[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    for pattern, kinds in _FAMILIES.items():
        if (match := re.match(pattern, name)) and (nodes := int(match[1])) in kinds:
            return kinds[nodes], nodes
    raise MeshError(f"it has elements of type {name}; mesh with triangles or tetrahedra only")


def _cards(path: Path) -> Iterator[tuple[str, dict[str, str], str]]:
    """Keyword, parameters and data lines of each card, those of included files in place."""

    def included(match: re.Match[str]) -> str:
        return read_text(path.parent / match[1].strip().strip('"'))

    text = read_text(path)
    for _ in range(4):
        text = re.sub(r"(?im)^\*include\s*,\s*input\s*=(.*)$", included, text)
    for card in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*", "", text))[1:]:
        line, _, data = card.partition("\n")
        keyword, *settings = line.split(",")
        pairs = (setting.partition("=") for setting in settings)
        yield (
            keyword.strip().upper(),
            {k.strip().upper(): v.strip().strip('"') for k, _, v in pairs},
            data,
        )


def _table(data: str, width: int) -> np.ndarray:
    numbers = parse_numbers(data.replace(",", " "))
    if len(numbers) % width:
        raise MeshError("it is truncated within a node or an element; export it again")
    return numbers.reshape(-1, width)


class _Sets(dict[str, np.ndarray]):
    """Sets of labels, whose names match in any case."""

    def members(self, entry: str) -> np.ndarray:
        entry = entry.strip().strip('"')
        if entry.rpartition(".")[2].isdecimal():
            return np.array([int(entry.rpartition(".")[2])])
        for name, labels in self.items():
            if name.upper() in (entry.upper(), entry.upper().rpartition(".")[2]):
                return labels
        raise MeshError(f"it refers to the set {entry}, which it does not define")

    def add(self, name: str, labels: np.ndarray) -> None:
        self[name] = np.union1d(self.get(name, labels), labels)

    def add_card(self, name: str, data: str, generate: bool) -> None:
        parts = [np.zeros(0, dtype=np.int64)]
        for line in filter(str.strip, data.splitlines()):
            entries = list(filter(str.strip, line.split(",")))
            if generate:
                first, last, step = (*map(int, entries), 1)[:3]
                parts.append(
                    first + step * np.arange(check_count((last - first) // step + 1, "members"))
                )
            else:
                parts += map(self.members, entries)
        self.add(name, np.concatenate(parts))


def read_abaqus(path: Path) -> RawMesh:
    """Read one part. Element sets, surfaces and node sets on the boundary become groups."""
    nodes, elements, surfaces, element_sets, node_sets = [], [], {}, _Sets(), _Sets()
    instances = 0
    for keyword, settings, data in _cards(path):
        instances += keyword == "INSTANCE" and 1 + bool(data.strip())
        if keyword == "NODE" and data.strip():
            width = len(data.strip().partition("\n")[0].replace(",", " ").split())
            nodes.append(np.pad(_table(data, width)[:, :4], [(0, 0), (0, max(0, 4 - width))]))
        elif keyword == "ELEMENT":
            kind, width = _element_type(settings["TYPE"].upper())
            elements.append((kind, integers(_table(data, width + 1))))
            if "ELSET" in settings:
                element_sets.add(settings["ELSET"], elements[-1][1][:, 0])
        elif keyword in ("ELSET", "NSET"):
            sets = element_sets if keyword == "ELSET" else node_sets
            sets.add_card(settings[keyword], data, "GENERATE" in settings)
        elif keyword == "SURFACE":
            surfaces[settings["NAME"]] = re.findall(r"(?im)^(.+?),\s*S([1-4])\b", data)
    if not nodes or not elements:
        raise MeshError("it is truncated, or lacks *NODE or *ELEMENT; export it again")
    if instances > 1:
        raise MeshError(
            "it is an assembly of moved or several parts; write it as a flat input file"
        )
    table = np.concatenate(nodes)
    labels, raw = integers(table[:, 0]), RawMesh(table[:, 1:], [])
    for kind, rows in elements:
        if kind == "interval":
            rows = rows[:, [0, 1, -1]]  # A quadratic line has its middle node in the middle.
        raw.blocks.append(
            Block(kind, to_basix_order(kind, positions(labels, rows[:, 1:]), cell_perm_vtk))
        )
    if keyword == "ELEMENT" and len(
        np.unique(np.concatenate([b.nodes.ravel() for b in raw.blocks]))
    ) < len(labels):
        # The format has no counts, so spare nodes are the only sign of lost elements.
        if not data.endswith("\n"):
            raise MeshError("it seems truncated within its elements; export it again")
        raw.warnings.append(
            "it ends with its elements and has unused nodes, so it may be truncated"
        )
    blocks = list(zip(raw.blocks, (rows[:, 0] for _, rows in elements), strict=True))
    dim = max(block.dim for block in raw.blocks)
    simplices = [
        (block, numbers) for block, numbers in blocks if block.kind == SIMPLICES[dim] and dim > 1
    ]

    def add_group(name: str, parts: list[tuple[str, np.ndarray]]) -> None:
        tag = len(raw.names) + 1
        for kind, members in parts:
            if len(members):
                raw.blocks.append(Block(kind, members, np.full(len(members), tag)))
                raw.names[raw.blocks[-1].dim, tag] = name

    for name, members in element_sets.items():
        add_group(name, [(b.kind, b.nodes[np.isin(numbers, members)]) for b, numbers in blocks])
    for name, faces in surfaces.items():
        facets = [
            block.nodes[np.isin(numbers, element_sets.members(entry))][
                :, _FACES[dim][int(face) - 1]
            ]
            for entry, face in faces
            for block, numbers in simplices
        ]
        add_group(name, [(SIMPLICES[dim - 1], part) for part in facets])
    if simplices and node_sets:
        outer = outer_facets(np.concatenate([block.nodes[:, : dim + 1] for block, _ in simplices]))
        for name in [name for name in node_sets if name not in raw.names.values()]:
            add_group(
                name,
                [(SIMPLICES[dim - 1], outer[np.isin(labels[outer], node_sets[name]).all(axis=1)])],
            )
    return raw
