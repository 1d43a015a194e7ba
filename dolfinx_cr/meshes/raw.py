"""What every file reader returns, and the errors and limits that they share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx.mesh import CellType

from dolfinx_cr.common.rows import BATCH, number_rows, slices

#: Most cells, and most points, in one mesh. Reading needs about 1 kB per cell on rank 0.
MAX_CELLS = 20_000_000

#: Topological dimension of each kind of element.
DIMENSION = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
    "polygon": 2,
    "polyhedron": 3,
}
SIMPLICES = ("point", "interval", "triangle", "tetrahedron")


class MeshError(ValueError):
    """A mesh file cannot be used; the message names the file and the cause."""


class MeshWarning(UserWarning):
    """A mesh can be used, but is probably not what was meant."""


@dataclass
class Block:
    """Elements of one kind.

    Attributes:
        kind: A key of ``DIMENSION``.
        nodes: Rows of the point array, indexed (element, node), in Basix's order.
        tags: The group of each element, if any. An element in two groups is listed twice.
    """

    kind: str
    nodes: np.ndarray
    tags: np.ndarray | None = None

    @property
    def dim(self) -> int:
        """Topological dimension."""
        return DIMENSION[self.kind]


@dataclass
class Link:
    """The nodes of a periodic entity of this dimension, as coordinates (node, side, axis)."""

    dim: int
    points: np.ndarray


@dataclass
class Markers:
    """Tags of entities of one dimension, as legacy FEniCS stores them.

    Attributes:
        name: That of the set.
        cells: A cell that has each, by its number in the mesh's file.
        local: The entity's number in that cell, whose vertices are sorted. If it is ``None``, the
            ``cells`` are the numbers of the entities themselves.
        is_function: Whether they come from a mesh function, and not from a value collection.
    """

    name: str
    dim: int
    cells: np.ndarray
    local: np.ndarray | None
    tags: np.ndarray
    is_function: bool = False


@dataclass
class RawMesh:
    """The unchecked contents of a file.

    Attributes:
        points: Their coordinates; none if the elements refer to the points of another file.
        blocks: The elements.
        names: The name of a group, by dimension and tag.
        warnings: What was assumed or left out.
        node_sets: Named rows of ``points``, from which boundaries are still to be inferred.
        read_links: Gives its periodic links, if it has any. They are read only on demand.
        markers: Tags that refer to the cells of another file.
        companions: The names of files beside it that hold its markers.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    read_links: Callable[[], list[Link]] | None = None
    markers: list[Markers] = field(default_factory=list)
    companions: list[str] = field(default_factory=list)
    _last_tag: int = 0
    _counted: int = 0

    @property
    def dim(self) -> int:
        """The highest dimension of an element."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def free_tag(self) -> int:
        """A number that no group has yet."""
        for block in self.blocks[self._counted :]:
            if block.tags is not None:
                self._last_tag = int(block.tags[block.tags < 2**30].max(initial=self._last_tag))
        self._counted, self._last_tag = len(self.blocks), max(self._last_tag, len(self.names)) + 1
        return self._last_tag

    def add_group(self, name: str, parts: list[Block], tag: int | None = None) -> None:
        """Give some elements a name, and this number or a new one."""
        if parts := [part for part in parts if len(part.nodes)]:
            tag = self.free_tag() if tag is None else tag
            for part in parts:
                self.blocks.append(Block(part.kind, part.nodes, np.full(len(part.nodes), tag)))
                self.names[part.dim, tag] = name


def is_marked(values: np.ndarray) -> np.ndarray:
    """False for NaN, infinity, and the largest unsigned number, which legacy FEniCS uses."""
    return np.abs(values) < 2**63 if values.dtype.kind == "f" else values != np.iinfo(np.uint64).max


def listing(items: Any, most: int = 5) -> str:
    """The first few of some names, for a message."""
    names = [str(item)[:60] for item in items]
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def to_basix_order(
    kind: str, nodes: np.ndarray, permutation: Callable[[CellType, int], np.ndarray]
) -> np.ndarray:
    """Reorder the nodes of curved triangles and tetrahedra; all formats put vertices first."""
    if kind in SIMPLICES and nodes.shape[1] <= DIMENSION[kind]:
        raise MeshError(f"it has a {kind} with only {nodes.shape[1]} nodes; export it again")
    if kind not in SIMPLICES[2:] or nodes.shape[1] == DIMENSION[kind] + 1:
        return nodes
    try:
        return nodes[:, permutation(CellType[kind], nodes.shape[1])]
    except (RuntimeError, IndexError, TypeError):
        raise MeshError(
            f"DOLFINx cannot read a {kind} with {nodes.shape[1]} nodes in this format; "
            "export the mesh with a lower order"
        ) from None


def check_count(count: float, what: str, available: float = np.inf) -> int:
    """Refuse a count from a header before anything of that size is allocated."""
    if not 0 <= count <= MAX_CELLS:
        raise MeshError(
            f"it claims {count:.0f} {what}, outside the limit of {MAX_CELLS:,}; the file is "
            "corrupt, or needs DOLFINx's parallel XDMF reader"
        )
    if count > available:
        raise MeshError(f"it is truncated: {count:.0f} {what} are announced; export it again")
    return int(count)


def missing_node() -> MeshError:
    """The error for an element whose node does not exist."""
    return MeshError("an element refers to a node that is not in the file; export it again")


class Labels:
    """The numbers that a file gives to its nodes or elements, in any order and with gaps."""

    def __init__(self, labels: np.ndarray, what: str = "nodes"):
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        if np.any(repeated := np.diff(self._sorted) == 0):
            raise MeshError(
                f"two {what} have the same number, {self._sorted[np.argmax(repeated)]}; export the "
                "mesh again"
            )

    def find(self, wanted: np.ndarray) -> np.ndarray:
        """Where each of the ``wanted`` numbers stands, or -1."""
        if not (count := len(self._sorted)):
            return np.full(wanted.shape, -1)
        has_gaps = self._sorted[-1] - self._sorted[0] >= count
        places = np.empty(wanted.shape, dtype=np.intp)
        for part in slices(len(wanted), BATCH):
            own = wanted[part]
            at = np.searchsorted(self._sorted, own) if has_gaps else own - self._sorted[0]
            at = np.clip(at, 0, count - 1)
            places[part] = np.where(self._sorted[at] == own, self._order[at], -1)
        return places


def place(coordinates: np.ndarray) -> str:
    """The centre of some points, for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in coordinates.mean(axis=0)) + ")"


def outer_facets(cells: np.ndarray) -> np.ndarray:
    """The facets that belong to one cell only, from the cells' vertices."""
    dim = cells.shape[1] - 1
    facets = np.sort(cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim), axis=1)
    number, example = number_rows(facets)
    return facets[example[np.bincount(number) == 1]]


def kind_of(name: str) -> str:
    """The kind of element that a type name of meshio, XDMF or Medit stands for."""
    stems = {"vert": "point", "line": "interval", "edge": "interval", "curve": "interval"}
    stems |= {
        "wedge": "prism",
        "pixel": "quadrilateral",
        "voxel": "hexahedron",
        "polyhed": "polyhedron",
    }
    stems = {kind[:3]: kind for kind in DIMENSION if not kind.startswith("po")} | stems
    plain = name.lower().replace("polyvert", "vert").replace("polyline", "line")
    for stem, kind in (stems | {"polygon": "polygon"}).items():
        if plain.startswith(stem):
            return kind
    raise MeshError(f"it has cells of the unknown type {name}; mesh with triangles or tetrahedra")
