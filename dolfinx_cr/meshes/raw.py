"""What every file reader returns, and the errors and limits that they share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from dolfinx.mesh import CellType

from dolfinx_cr.common.rows import number_rows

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
class RawMesh:
    """The unchecked contents of a file; ``names`` maps a group's (dimension, tag) to its name."""

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def to_basix_order(
    kind: str, nodes: np.ndarray, permutation: Callable[[CellType, int], np.ndarray]
) -> np.ndarray:
    """Reorder the nodes of curved triangles and tetrahedra; all formats put vertices first."""
    if kind not in SIMPLICES[2:] or nodes.shape[1] == DIMENSION[kind] + 1:
        return nodes
    try:
        return nodes[:, permutation(CellType[kind], nodes.shape[1])]
    except (RuntimeError, IndexError):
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


def positions(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the ``wanted`` node numbers stands in ``labels``."""
    order = np.argsort(labels)
    if np.any(np.diff(labels[order]) == 0):
        raise MeshError("two nodes have the same number; export the mesh again")
    if wanted.size and not np.isin(wanted, labels).all():
        raise MeshError("an element refers to a node that is not in the file; export it again")
    return order[np.searchsorted(labels[order], wanted)]


def place(coordinates: np.ndarray) -> str:
    """The centre of some points, for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in coordinates.mean(axis=0)) + ")"


def outer_facets(cells: np.ndarray) -> np.ndarray:
    """The facets that belong to one cell only, from the cells' vertices."""
    dim = cells.shape[1] - 1
    facets = np.sort(cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim), axis=1)
    number, example = number_rows(facets)
    return facets[example[np.bincount(number) == 1]]


def split_by_tag(kind: str, nodes: np.ndarray, tags: np.ndarray | None) -> list[Block]:
    """Blocks for formats in which a tag of zero or less means none."""
    if tags is None:
        return [Block(kind, nodes)]
    return [Block(kind, nodes[tags > 0], tags[tags > 0]), Block(kind, nodes[tags <= 0])]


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
    plain = (
        name.lower()
        .removeprefix("vtk_lagrange_")
        .replace("polyvert", "vert")
        .replace("polyline", "line")
    )
    for stem, kind in (stems | {"polygon": "polygon"}).items():
        if plain.startswith(stem):
            return kind
    raise MeshError(f"it has cells of the unknown type {name}; mesh with triangles or tetrahedra")
