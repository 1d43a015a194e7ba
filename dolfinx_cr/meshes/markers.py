"""The elements that the markers of legacy FEniCS stand for."""

from itertools import combinations

import basix
import numpy as np

from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.meshes.raw import SIMPLICES, Block, Markers, MeshError, RawMesh, is_marked

OTHER_MESH = "; give the markers of this mesh"


def _ridges(facets: np.ndarray) -> np.ndarray:
    sides = list(combinations(range(facets.shape[1]), facets.shape[1] - 1))
    return facets[:, sides].reshape(-1, facets.shape[1] - 1)


def _has_loose_ends(inner: np.ndarray, boundary: np.ndarray) -> bool:
    """Whether some of these interior facets end in the middle of the domain."""
    numbers = number_rows(_ridges(np.concatenate([inner, boundary])))[0]
    return bool(np.any(np.bincount(numbers) == 1))


def _numbered_facets(own: Markers, facets: np.ndarray) -> np.ndarray:
    """The facets with these numbers, among those of all cells.

    Some releases of DOLFIN sort facets by their vertices, and others count them as the cells meet
    them. The wrong order scatters the marked ones, while true interfaces have no loose ends.
    """
    numbers, first = number_rows(facets)
    if len(first) != len(own.tags) or not np.array_equal(np.sort(own.cells), np.arange(len(first))):
        raise MeshError(
            f"it marks {len(own.tags)} facets, but the mesh has {len(first)}{OTHER_MESH}"
        )
    is_outside = (np.bincount(numbers) == 1)[numbers]
    values, counts = np.unique(own.tags, return_counts=True)
    stands_out = own.tags != values[np.argmax(counts)]
    orders = [order[own.cells] for order in (first, np.sort(first))]
    fitting = [
        rows
        for rows in orders
        if not _has_loose_ends(facets[rows[stands_out & ~is_outside[rows]]], facets[is_outside])
    ]
    if (
        len(
            {
                frozenset(zip(rows[stands_out], own.tags[stands_out], strict=True))
                for rows in fitting
            }
        )
        != 1
    ):
        raise MeshError(
            "its markers go by the numbers of facets, whose order depends on DOLFIN's release and "
            "cannot be told here; write them again with that DOLFIN, or read the original mesh file"
        )
    return facets[fitting[0]]


def _entities(own: Markers, mesh: RawMesh, cells: np.ndarray) -> np.ndarray:
    """The sorted vertices of the entity of each tag."""
    if not 0 <= own.dim <= mesh.dim:
        raise MeshError(f"it has markers of dimension {own.dim}{OTHER_MESH}")
    corners = np.array(basix.topology(basix.CellType[SIMPLICES[mesh.dim]])[own.dim])
    if own.local is None and own.dim == 0:
        cells, corners = np.arange(len(mesh.points))[:, None], corners[:1]
    elif own.local is None and own.dim == mesh.dim - 1:
        return _numbered_facets(own, cells[:, corners].reshape(-1, mesh.dim))
    elif own.local is None and own.dim < mesh.dim:
        raise MeshError("its markers go by the numbers of edges; store a MeshValueCollection")
    local = np.zeros_like(own.cells) if own.local is None else own.local
    for numbers, count in ((own.cells, len(cells)), (local, len(corners))):
        if len(numbers) != len(own.tags) or np.any((numbers < 0) | (numbers >= count)):
            raise MeshError(f"a marker lies in no cell of the mesh{OTHER_MESH}")
    covered = int(own.cells.max(initial=0)) + 1
    if own.is_function and len(own.tags) == covered * len(corners) and covered < len(cells):
        raise MeshError(f"it marks a mesh of {covered} cells, not of {len(cells)}{OTHER_MESH}")
    nodes = cells[own.cells[:, None], corners[local]]
    numbers, first = number_rows(nodes)
    if own.is_function and not np.array_equal(own.tags[first][numbers], own.tags):
        raise MeshError(f"two cells give different markers to what they share{OTHER_MESH}")
    return nodes


def marked_parts(markers: list[Markers], mesh: RawMesh) -> list[tuple[str, RawMesh]]:
    """The name and the tagged elements of each set, on the points of the mesh."""
    top = [block for block in mesh.blocks if block.dim == mesh.dim]
    if not markers or top[0].kind not in SIMPLICES:
        return []
    cells = np.sort(np.concatenate([block.nodes[:, : mesh.dim + 1] for block in top]), axis=1)
    parts = []
    for own in markers:
        nodes, has = _entities(own, mesh, cells), is_marked(own.tags)
        block = Block(SIMPLICES[own.dim], nodes[has], own.tags[has].astype(np.int64))
        parts.append((own.name, RawMesh(mesh.points, [block])))
    return parts
