"""The cells of VTK's text and XML formats."""

from collections.abc import Iterator, Mapping

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.meshes.formats.cell_data import Indexed, Piece, pieces_with_tags
from dolfinx_cr.meshes.formats.numbers import rows_at, truncated
from dolfinx_cr.meshes.joining import join_pieces
from dolfinx_cr.meshes.raw import DIMENSION, Block, MeshError, RawMesh, to_basix_order

#: The kind of each cell type, and its number of nodes where that is fixed.
_TYPES = {
    number: (kind, nodes)
    for kind, types in {
        "point": {1: 1, 2: 0},
        "interval": {3: 2, 4: 0, 21: 3, 35: 4, 68: 0, 75: 0},
        "triangle": {5: 3, 6: 0, 22: 6, 34: 7, 69: 0},
        "polygon": {7: 0, 36: 0},
        "quadrilateral": dict.fromkeys([8, 9, 23, 28, 30, 70, 77], 0),
        "tetrahedron": {10: 4, 24: 10, 71: 0},
        "hexahedron": dict.fromkeys([11, 12, 25, 29, 33, 72, 79], 0),
        "prism": dict.fromkeys([13, 15, 16, 26, 31, 32, 73, 80], 0),
        "pyramid": dict.fromkeys([14, 27, 37, 74, 81], 0),
        "polyhedron": {41: 0, 42: 0},
    }.items()
    for number, nodes in types.items()
}
#: Chains of points, lines and triangles.
_CHAINS = (2, 4, 6)
#: The cell type of each list of a POLYDATA set, in the order of its cell data.
POLYDATA_TYPES = (2, 4, 7, 6)
#: The types of some cells, where each starts and the last one ends, and their nodes.
type Cells = tuple[np.ndarray, np.ndarray, np.ndarray]
#: Points, lists of cells, and scalar data on all of those in turn.
type DataSet = tuple[np.ndarray, list[Cells], Mapping[str, np.ndarray]]


def structured(name: str) -> MeshError:
    """The error for a data set that is no list of cells."""
    return MeshError(
        f"it is a data set of the type {name}, not an unstructured grid; in ParaView, apply "
        "Tetrahedralize and save that"
    )


def _each_block(cells: Cells, first: int) -> Iterator[Indexed]:
    types, offsets, nodes = cells
    widths = np.diff(offsets)
    if (
        len(widths) != len(types)
        or offsets[0] != 0
        or offsets[-1] != len(nodes)
        or np.any(widths < 0)
    ):
        raise truncated(" within its cells")
    numbers, examples = number_rows(np.column_stack([types, widths]))
    for index in np.argsort(examples):
        number, width = int(types[examples[index]]), int(widths[examples[index]])
        if number == 0:
            continue
        if number not in _TYPES:
            name = "Bézier cells" if number in (76, 78) else f"cells of VTK type {number}"
            raise MeshError(f"it has {name}; export linear, quadratic or Lagrange simplices")
        kind, expected = _TYPES[number]
        if width != (expected or width) or width <= DIMENSION[kind] * (kind != "polygon"):
            raise MeshError(f"it is corrupt: a {kind} has {width} nodes; export it again")
        places = np.flatnonzero(numbers == index)
        rows = rows_at(nodes, offsets[places], width)
        if number in _CHAINS:
            size = DIMENSION[kind] + 1
            rows = np.lib.stride_tricks.sliding_window_view(rows, size, axis=1).reshape(-1, size)
            places = np.repeat(places, width - size + 1)
            # Strips turn corners with triangles that repeat a node.
            is_real = np.all(np.diff(np.sort(rows, axis=1)) != 0, axis=1)
            rows, places = rows[is_real], places[is_real]
        elif number == 7:
            kind = {2: "interval", 3: "triangle", 4: "quadrilateral"}.get(width, kind)
        yield Block(kind, to_basix_order(kind, rows, cell_perm_vtk)), first + places


def _piece(lists: list[Cells], arrays: Mapping[str, np.ndarray], warnings: list[str]) -> Piece:
    parts, count = list[Indexed](), 0
    for cells in lists:
        parts += _each_block(cells, count)
        count += len(cells[0])
    for name, values in arrays.items():
        if values.dtype.kind in "SU":
            warnings.append(f"its cell data {name!r} are text, and make no groups; use numbers")
        elif len(values) != count:
            raise truncated(" within its cell data")
    return parts, {name: values for name, values in arrays.items() if values.dtype.kind not in "SU"}


def vtk_mesh(sets: list[DataSet], warnings: list[str]) -> RawMesh:
    """One mesh from its pieces."""
    pieces = [_piece(lists, arrays, warnings) for _, lists, arrays in sets]
    blocks = pieces_with_tags(pieces, warnings)
    raw = join_pieces([RawMesh(data[0], own) for data, own in zip(sets, blocks, strict=True)])
    raw.warnings += warnings
    return raw
