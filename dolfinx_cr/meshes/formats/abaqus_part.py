"""The nodes, elements and sets of one Abaqus part, of one instance, or of the assembly."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_cr.meshes.formats.abaqus_cards import Card
from dolfinx_cr.meshes.formats.numbers import integers
from dolfinx_cr.meshes.raw import MeshError

#: Kinds by number of nodes, for the families of element types that the patterns match.
_FAMILIES = {
    r"(?:T[23]D|R2D|RB[23]D|DC1D|AC1D|RAX)([23])": {2: "interval", 3: "interval"},
    r"\w*C3D(\d{1,2})": {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
    | {8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    r"(?:CP[SE]G?|[AD]?CG?AX|\w*C2D|\w*[MR]3D|D?S|STRI)([34689])": {3: "triangle", 6: "triangle"}
    | {4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
}
#: Masses, springs and connectors, which are no part of a domain or of its boundary.
_LUMPED = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|JOINT|GAP|DGAP")


def _element_type(name: str) -> tuple[str, int]:
    if line := re.match(r"(?:B[23]|PIPE[23]|D?SAX|MAX|SFMAX)([123])", name):
        return "interval", 3 if line[1] == "2" else 2
    for pattern, kinds in _FAMILIES.items():
        if (match := re.match(pattern, name)) and (nodes := int(match[1])) in kinds:
            return kinds[nodes], nodes
    raise MeshError(f"it has elements of type {name[:30]}; mesh with triangles or tetrahedra only")


def _cartesian(x: np.ndarray, system: str) -> np.ndarray:
    if system == "R":
        return x
    if system not in ("C", "S"):
        raise MeshError(f"its *NODE has SYSTEM={system[:20]}; use R, C or S")
    r, turn, lift = x[:, 0], np.radians(x[:, 1]), np.radians(x[:, 2])
    r, z = (r, x[:, 2]) if system == "C" else (r * np.cos(lift), r * np.sin(lift))
    return np.column_stack([r * np.cos(turn), r * np.sin(turn), z])


def _unit(vector: np.ndarray, keyword: str) -> np.ndarray:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise MeshError(f"the points of its *{keyword} give no direction; export it again")
    return vector / length


@dataclass
class Part:
    """Sets are kept as their cards, which can be read only once all parts are known.

    Attributes:
        nodes: Tables of a number and three coordinates.
        elements: A kind, or nothing for a lumped element, and a table of a number and the nodes.
        sets: The cards that define sets and surfaces.
    """

    nodes: list[np.ndarray] = field(default_factory=list)
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)
    sets: list[tuple[Card, np.ndarray | None]] = field(default_factory=list)
    _origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    _axes: np.ndarray = field(default_factory=lambda: np.eye(3))

    def set_system(self, card: Card) -> None:
        """``*SYSTEM``: an origin, a point on the first axis, and one in the first plane."""
        rows, counts = np.pad(card.table(6), [(0, 2), (0, 0)]), card.numbers()[1]
        self._origin, self._axes = rows[0, :3], np.eye(3)
        if len(counts) and counts[0] > 3:
            first, normal = rows[0, 3:] - self._origin, np.array([0.0, 0.0, 1.0])
            if len(counts) > 1:
                normal = np.cross(first, rows[1, :3] - self._origin)
            normal = _unit(normal, "SYSTEM")
            first = _unit(first - (first @ normal) * normal, "SYSTEM")
            self._axes = np.array([first, np.cross(normal, first), normal])

    def add_nodes(self, card: Card) -> None:
        """``*NODE``."""
        table = card.table(4)
        system = card.settings.get("SYSTEM", "R").upper()
        table[:, 1:] = self._origin + _cartesian(table[:, 1:], system) @ self._axes
        self.nodes.append(table)
        if "NSET" in card.settings:
            self.sets.append((card, integers(table[:, 0])))

    def add_elements(self, card: Card) -> None:
        """``*ELEMENT``; an element may go on over several lines."""
        name = "".join(card.setting("TYPE").upper().split())
        if _LUMPED.match(name):
            first = re.findall(rb"(?m)^[ \t]*(\d{1,18})\b", card.data)
            kind, table = "", np.array(list(map(int, first)), dtype=np.int64)[:, None]
        else:
            (kind, width), (values, counts) = _element_type(name), card.numbers()
            if kind == "interval" and np.all(np.isin(counts - width, (1, 2))):
                values = card.table(width + 1)  # A beam may add a node that orients it.
            elif len(values) % (width + 1) or np.any(
                (np.cumsum(counts) - counts) % (width + 1) + counts > width + 1
            ):
                raise MeshError(
                    f"it is truncated, or an element of type {name} does not have {width} nodes; "
                    "export it again"
                )
            table = integers(values).reshape(-1, width + 1)
            if (kind, width) == ("interval", 3):
                table = table[:, [0, 1, 3, 2]]
        self.elements.append((kind, table))
        if "ELSET" in card.settings:
            self.sets.append((card, table[:, 0]))

    def copy(self) -> "Part":
        """A part that can be added to."""
        return Part(list(self.nodes), list(self.elements), list(self.sets))

    def place(self, card: Card) -> None:
        """The data of ``*INSTANCE``: a shift, and then a turn about the axis through two points."""
        rows, counts = np.pad(card.table(7), [(0, 2), (0, 0)]), card.numbers()[1]
        shift, turn = (
            (np.zeros(3), rows[0]) if len(counts) and counts[0] > 3 else (rows[0, :3], rows[1])
        )
        if not np.isfinite(rows).all() or abs(turn[6]) > 1e6:
            raise MeshError("its *INSTANCE has a position that is not finite; export it again")
        matrix = np.eye(3)
        if turn[6]:
            axis = _unit(turn[3:6] - turn[:3], "INSTANCE")
            matrix = Rotation.from_rotvec(turn[6] * axis, degrees=True).as_matrix()
        self.nodes = [
            np.column_stack([t[:, 0], (t[:, 1:] + shift - turn[:3]) @ matrix.T + turn[:3]])
            for t in self.nodes
        ]
