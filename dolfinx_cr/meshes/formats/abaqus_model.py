"""The instances of an Abaqus file as one mesh, with their sets and surfaces as groups."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_cr.common.rows import distinct, number_rows
from dolfinx_cr.meshes.formats.abaqus_cards import Card
from dolfinx_cr.meshes.formats.abaqus_part import Part
from dolfinx_cr.meshes.formats.numbers import integers
from dolfinx_cr.meshes.raw import (
    SIMPLICES,
    Block,
    Labels,
    MeshError,
    RawMesh,
    check_count,
    missing_node,
    to_basix_order,
)

#: Vertices of the faces S1, S2, ... by dimension.
_FACES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]}
#: A member of a surface is 5 × an element + one of its faces, or + ``_WHOLE`` for itself.
_WHOLE = 4
_COMBINATIONS = {"UNION": np.union1d, "INTERSECTION": np.intersect1d, "DIFFERENCE": np.setdiff1d}
#: Each has names of its own. ``NODES`` are the surfaces that list nodes.
_KINDS = ("ELSET", "SURFACE", "NSET", "NODES")
_NOTHING = np.zeros(0, dtype=np.int64)


@dataclass
class _Set:
    """Nodes, elements or faces, by their places in the whole model."""

    name: str
    is_late: bool
    parts: list[np.ndarray] = field(default_factory=list)

    def members(self) -> np.ndarray:
        if len(self.parts) != 1:
            self.parts = [distinct(np.concatenate([_NOTHING, *self.parts]))]
        return self.parts[0]


class Model:
    """Numbers the nodes and elements of all instances in turn.

    Attributes:
        raw: The mesh.
    """

    def __init__(self, instances: dict[str, Part], warnings: list[str]):
        self._instances = {name.upper(): (name, part) for name, part in instances.items()}
        self._labels: dict[tuple[str, str], tuple[Labels, int]] = {}
        self._sets: dict[tuple[str, str, str], _Set] = {}
        self._blocks: list[Block | None] = []
        self._starts, points = [0], np.zeros((0, 3))
        for scope, (_, part) in self._instances.items():
            table = np.concatenate([np.zeros((0, 4)), *part.nodes])
            if len(distinct(table[:, 0])) < len(table):
                table = table[np.sort(number_rows(table)[1])]
            nodes = Labels(integers(table[:, 0]))
            numbers = np.concatenate([_NOTHING, *(rows[:, 0] for _, rows in part.elements)])
            self._labels["NSET", scope] = nodes, len(points)
            self._labels["ELSET", scope] = Labels(numbers, "elements"), self._starts[-1]
            for kind, rows in part.elements:
                if np.any((found := nodes.find(rows[:, 1:])) < 0):
                    raise missing_node()
                found = to_basix_order(kind, found + len(points), cell_perm_vtk)
                self._blocks.append(Block(kind, found) if kind else None)
                self._starts.append(self._starts[-1] + len(rows))
            points = np.concatenate([points, table[:, 1:]])
        self.raw = RawMesh(points, [block for block in self._blocks if block], warnings=warnings)
        self._dim = self.raw.dim

    def has_spare_nodes(self) -> bool:
        """Whether some node is in no element."""
        return len(self._nodes_of(np.arange(self._starts[-1]))) < len(self.raw.points)

    def _split(self, elements: np.ndarray) -> list[tuple[Block, np.ndarray]]:
        """Some sorted elements block by block, with their places in the list."""
        ends = np.searchsorted(elements, self._starts)
        return [
            (Block(block.kind, block.nodes[elements[at] - self._starts[index]]), at)
            for index in np.flatnonzero(np.diff(ends))
            if (block := self._blocks[index]) and len(at := np.arange(ends[index], ends[index + 1]))
        ]

    def _nodes_of(self, elements: np.ndarray) -> np.ndarray:
        return distinct(
            np.concatenate([_NOTHING, *(b.nodes.ravel() for b, _ in self._split(elements))])
        )

    def _numbered(
        self, kind: str, scope: str, labels: np.ndarray, may_lack: bool = False
    ) -> np.ndarray:
        if (kind, scope) not in self._labels:
            raise MeshError(f"it refers to the instance {scope[:60]}, which it does not define")
        numbers, start = self._labels[kind, scope]
        found = numbers.find(labels)
        if np.any(found < 0) and not scope and len(self._instances) == 2:
            # Without an assembly, the sets of the only part may stand outside it.
            inner = self._numbered(kind, next(iter(self._instances)), labels[found < 0], may_lack)
            return np.concatenate([start + found[found >= 0], inner])
        if np.any(found < 0) and not may_lack:
            what = "node" if kind == "NSET" else "element"
            self.raw.warnings.append(
                f"a set lists the {what} {labels[found < 0][0]}, which does not exist"
            )
        return start + found[found >= 0]

    def _entry(self, kind: str, scope: str, entry: str) -> np.ndarray:
        """The members that a number or a name stands for, perhaps after the name of an instance."""
        prefix, _, rest = entry.upper().rpartition(".")
        prefix = prefix if prefix in self._instances else prefix.partition(".")[2]
        choices = [(scope, entry.upper())] + [(prefix, rest)] * ("." in entry)
        if len(self._instances) <= 2:
            choices.append((next(iter(self._instances)), rest))
        for where, name in choices:
            if (kind, where, name) in self._sets:
                return self._sets[kind, where, name].members()
            if re.fullmatch(r"\+?[0-9]{1,18}", name) and (kind, where) in self._labels:
                return self._numbered(kind, where, np.array([int(name)]))
        raise MeshError(f"it refers to the set {entry[:60]}, which it does not define")

    def _listed(self, kind: str, scope: str, card: Card) -> list[np.ndarray]:
        scope = card.settings.get("INSTANCE", scope).upper()
        if kind == "NSET" and "ELSET" in card.settings:
            return [self._nodes_of(self._entry("ELSET", scope, card.setting("ELSET")))]
        if "GENERATE" in card.settings:
            parts = []
            for first, last, step in integers(card.table(3)).tolist():
                count = check_count(((last or first) - first) // (step or 1) + 1, "members")
                parts.append(
                    self._numbered(kind, scope, first + (step or 1) * np.arange(count), True)
                )
            return parts
        if not re.search(rb"[^\d\s,]", card.data):
            labels = integers(card.numbers()[0])
            return [self._numbered(kind, scope, labels[labels != 0])]
        return [self._entry(kind, scope, entry) for line in card.lines() for entry in line]

    @cached_property
    def _free_faces(self) -> np.ndarray:
        dim, blocks = self._dim, self._split(np.arange(self._starts[-1]))
        cells = [(b, at) for b, at in blocks if b.kind == SIMPLICES[dim] and dim in _FACES]
        if not cells:
            return _NOTHING
        faces = np.concatenate(
            [np.sort(b.nodes[:, _FACES[dim]]).reshape(-1, dim) for b, _ in cells]
        )
        members = np.concatenate(
            [(5 * at[:, None] + np.arange(dim + 1)).ravel() for _, at in cells]
        )
        numbers, _ = number_rows(faces)
        return members[np.bincount(numbers)[numbers] == 1]

    def _faces(self, scope: str, card: Card) -> list[np.ndarray]:
        if how := card.settings.get("COMBINE", "").upper():
            if how not in _COMBINATIONS:
                raise MeshError(f"its *SURFACE has COMBINE={how[:20]}, which is not read")
            parts = [self._entry("SURFACE", scope, name) for line in card.lines() for name in line]
            return [reduce(_COMBINATIONS[how], parts)] if parts else []  # type: ignore[call-overload]
        parts = []
        for entry, face, *_ in (line + [""] for line in card.lines()):
            elements = self._entry("ELSET", scope, entry)
            if side := re.fullmatch(r"[SE]([1-6])", face.upper()):
                if int(side[1]) > self._dim + 1 and all(
                    b.kind in SIMPLICES for b in self.raw.blocks
                ):
                    raise MeshError(f"its surface has the face {face}, which its elements lack")
                parts.append(5 * elements + min(int(side[1]) - 1, 3))
            elif face.upper() in ("SPOS", "SNEG"):
                parts.append(5 * elements + _WHOLE)
            elif face.upper() in ("", "EDGE"):
                lower = [at for block, at in self._split(elements) if block.dim < self._dim]
                parts += [5 * elements[at] + _WHOLE for at in lower]
                parts.append(self._free_faces[np.isin(self._free_faces // 5, elements)])
            else:
                raise MeshError(
                    f"its surface has the face {face[:20]}, which is not read; use S1 to S4"
                )
        return parts

    def _read_set(self, scope: str, card: Card, labels: np.ndarray | None) -> None:
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
        name = card.setting("NAME" if kind == "SURFACE" else kind)
        style = card.settings.get("TYPE", "ELEMENT").upper() if kind == "SURFACE" else ""
        if labels is not None:
            parts = [self._numbered(kind, scope, labels)]
        elif kind != "SURFACE":
            parts = self._listed(kind, scope, card)
        elif style == "NODE":
            kind, parts = "NODES", [self._entry("NSET", scope, line[0]) for line in card.lines()]
        elif style == "ELEMENT":
            parts = self._faces(scope, card)
        elif style in ("SEGMENTS", "CYLINDER", "REVOLUTION"):  # Rigid shapes, apart from the mesh.
            return
        else:
            raise MeshError(f"its *SURFACE of TYPE={style[:30]} is not read; list the faces")
        is_late = kind == "NSET" and card.keyword != "NSET"
        group = self._sets.setdefault((kind, scope, name.upper()), _Set(name, is_late))
        group.parts += [*parts, _NOTHING, _NOTHING]

    def _face_blocks(self, members: np.ndarray) -> list[Block]:
        blocks = []
        for block, at in self._split(members // 5):
            sides = members[at] % 5
            blocks.append(Block(block.kind, block.nodes[sides == _WHOLE]))
            if block.kind in SIMPLICES[2:]:
                for side, corners in enumerate(_FACES[block.dim]):
                    blocks.append(
                        Block(SIMPLICES[block.dim - 1], block.nodes[sides == side][:, corners])
                    )
        return blocks

    def _warn_of_namesake(self, name: str, faces: list[Block], elements: np.ndarray) -> None:
        """A set of boundary elements and a surface are both found under a name that they share."""
        dim = self._dim
        ours, theirs = (
            distinct(
                np.concatenate(
                    [_NOTHING, *(b.nodes[:, :dim].ravel() for b in blocks if b.dim == dim - 1)]
                )
            )
            for blocks in (faces, [block for block, _ in self._split(elements)])
        )
        if len(ours) and len(theirs) and not np.array_equal(ours, theirs):
            self.raw.warnings.append(
                f"an element set and a surface share the name {name}, which stands for both; give "
                "their numbers to tell them apart"
            )

    def add_groups(self) -> None:
        """A name that several instances use gets that of its instance in front."""
        for scope, (_, part) in self._instances.items():
            for card, labels in part.sets:
                self._read_set(scope, card, labels)
        uses = Counter((kind, name) for kind, _, name in self._sets)
        for (kind, scope, key), group in sorted(
            self._sets.items(),
            key=lambda item: (_KINDS.index(item[0][0]), item[1].is_late),
        ):
            name = (
                f"{self._instances[scope][0]}." * bool(scope and uses[kind, key] > 1) + group.name
            )
            members, twin = group.members(), self._sets.get(("ELSET", scope, key))
            if not len(members):
                self.raw.warnings.append(f"its set {name} is empty")
            elif kind == "ELSET":
                self.raw.add_group(name, [block for block, _ in self._split(members)])
            elif kind == "SURFACE":
                self.raw.add_group(name, blocks := self._face_blocks(members))
                if twin:
                    self._warn_of_namesake(name, blocks, twin.members())
            # Preprocessors list the nodes of a region beside its elements.
            elif not (twin and np.array_equal(self._nodes_of(twin.members()), members)):
                namesake = self._sets.get(("NSET", scope, key)) if kind == "NODES" else None
                if namesake is None:
                    self.raw.node_sets[name] = members
                elif not np.array_equal(namesake.members(), members):
                    self.raw.node_sets[f"{name}:surface"] = members
                    self.raw.warnings.append(
                        f"the surface {name} differs from the node set of that name, and is "
                        f"called {name}:surface"
                    )
