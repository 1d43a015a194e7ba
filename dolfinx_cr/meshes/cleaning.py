"""From the contents of a file to a valid simplex mesh, on one rank."""

import itertools
from dataclasses import dataclass
from math import comb

import basix
import numpy as np

from dolfinx_cr.common.geometry import SIMPLEX, affine_jacobians, invert
from dolfinx_cr.common.messages import printable
from dolfinx_cr.common.rows import BATCH, distinct, number_rows, slices
from dolfinx_cr.meshes.hidden_walls import hidden_walls
from dolfinx_cr.meshes.joining import renumbered
from dolfinx_cr.meshes.node_sets import NodeSets
from dolfinx_cr.meshes.raw import SIMPLICES, Block, MeshError, RawMesh, check_count, listing, place

_AS_FACET_FILE = "give it beside its mesh, as read_mesh(mesh, facets=...) or with --facets"


@dataclass
class Groups:
    """The tagged entities of one dimension.

    Attributes:
        cells: A cell that has each entity; an entity is listed once.
        local: The entity's number within that cell.
        combination: For each entity, its row of ``members``.
        members: The tags that go together, those of smaller groups first.
    """

    cells: np.ndarray
    local: np.ndarray
    combination: np.ndarray
    members: list[list[int]]


@dataclass
class CleanMesh:
    """Arrays that DOLFINx can take, the groups by dimension, and warnings for the user.

    Attributes:
        joined: On a periodic mesh, the first of the points that each point is one with.
    """

    points: np.ndarray
    cells: np.ndarray
    degree: int
    groups: dict[int, Groups]
    names: dict[tuple[int, int], str]
    warnings: list[str]
    joined: np.ndarray | None = None


def geometry_element(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element whose nodes mesh files list."""
    return basix.create_element(
        basix.ElementFamily.P, SIMPLEX[dim], degree, basix.LagrangeVariant.equispaced
    )


def require_domain(raw: RawMesh) -> None:
    """Refuse a file without cells, or without their points."""
    is_tagged = any(block.tags is not None and len(block.tags) for block in raw.blocks)
    if raw.markers or (is_tagged and (raw.dim == 1 or not len(raw.points))):
        raise MeshError(
            "it has no triangles or tetrahedra of a domain, so it is a facet file: "
            f"{_AS_FACET_FILE}. "
            "Or, in Gmsh, put the domain into a physical group too"
        )
    if raw.dim < 2:
        raise MeshError(
            "it has no triangles or tetrahedra; in Gmsh, mesh the domain and put it into a "
            "physical group"
        )
    if not len(raw.points):
        raise MeshError("it has no points; export the mesh with its geometry")


def _cells(blocks: list[Block]) -> tuple[int, int, np.ndarray]:
    """Dimension, degree and nodes of the cells, each listed once."""
    dim = max(block.dim for block in blocks)
    top = [block for block in blocks if block.dim == dim]
    kinds = sorted({block.kind for block in top})
    if others := [kind for kind in kinds if kind not in SIMPLICES]:
        mixed = f" mixed with {SIMPLICES[dim]} cells" if len(kinds) > len(others) else ""
        raise MeshError(
            f"it has {' and '.join(others)} cells{mixed}; mesh with triangles or tetrahedra only"
        )
    degrees = {comb(degree + dim, dim): degree for degree in range(1, 11)}
    widths = {block.nodes.shape[1] for block in top}
    if len(widths) > 1 or not widths <= degrees.keys():
        raise MeshError(
            f"its cells have {' or '.join(map(str, sorted(widths)))} nodes; export complete "
            "cells of one order"
        )
    cells = np.concatenate([block.nodes for block in top])
    _, first = number_rows(np.sort(cells[:, : dim + 1], axis=1))
    check_count(len(first), "cells")
    return dim, degrees[widths.pop()], cells[np.sort(first)]


def _coordinates(points: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise MeshError("it has NaN or infinite coordinates; export it again")
    if points.shape[1] < dim:
        raise MeshError(f"its points have {points.shape[1]} coordinates, but its cells need {dim}")
    extent = np.ptp(points, axis=0)
    if np.any(extent[dim:] > 1e-10 * extent.max() + 1e-15 * np.abs(points[:, dim:]).max(initial=0)):
        raise MeshError(
            "it is a surface in 3D; give triangles in a plane of constant z, or tetrahedra (in "
            f"Gmsh, put the volume into a physical group). If it is a facet file, {_AS_FACET_FILE}"
        )
    return np.ascontiguousarray(points[:, :dim])


def _orientations(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The sign of each cell's determinant; a cell without measure is refused."""
    dim = points.shape[1]
    signs = np.empty(len(cells), dtype=np.int8)
    for batch in slices(len(cells), BATCH):
        vertices = points[cells[batch, : dim + 1]]
        size = np.ptp(vertices, axis=1).max(axis=1)
        rounding = 4e-15 * (size + np.abs(vertices).max(axis=(1, 2))) * size ** (dim - 1)
        determinant = invert(affine_jacobians(vertices))[1]
        signs[batch] = np.where(
            np.abs(determinant) <= rounding, 0, np.where(determinant > 0, 1, -1)
        )
    if len(flat := np.flatnonzero(signs == 0)):
        raise MeshError(
            f"it has cells of zero measure ({len(flat)}, the first at "
            f"{place(points[cells[flat[0], : dim + 1]])}); repair the mesh"
        )
    return signs


def _refuse_folds(points: np.ndarray, cells: np.ndarray, degree: int, signs: np.ndarray) -> None:
    dim = points.shape[1]
    samples = np.asarray(basix.make_quadrature(SIMPLEX[dim], 4)[0])
    table = geometry_element(dim, degree).tabulate(1, samples)[1:, ..., 0].swapaxes(0, 1)
    for batch in slices(len(cells), BATCH):
        nodes = points[cells[batch]]
        for derivatives in table:
            folded = invert(derivatives @ nodes)[1] * signs[batch] <= 0
            if folded.any():
                raise MeshError(
                    f"the curved cell at {place(nodes[folded][0, : dim + 1])} folds over itself; "
                    "refine there, or optimise the high-order mesh"
                )


def _entities(cells: np.ndarray, tdim: int, dim: int) -> np.ndarray:
    """Sorted vertices of each cell's entities, one row per cell and entity."""
    corners = basix.topology(SIMPLEX[tdim])[dim]
    rows = np.empty((len(cells), len(corners), dim + 1), dtype=np.int32)
    for batch in slices(len(cells), BATCH):
        rows[batch] = np.sort(cells[batch].take(corners, axis=1), axis=2)
    return rows.reshape(-1, dim + 1)


def _sides(vertices: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """For each facet of each cell: the cell's sign with the facet sorted, and the apex last."""
    last, sides = vertices.shape[1] - 1, np.empty(vertices.shape, dtype=np.int8)
    for apex, corners in enumerate(basix.topology(SIMPLEX[last])[last - 1]):
        is_odd = np.full(len(vertices), (last - apex) % 2 == 1)
        for a, b in itertools.combinations(corners, 2):
            is_odd ^= vertices[:, a] > vertices[:, b]
        sides[:, apex] = np.where(is_odd, -signs, signs)
    return sides


def _facets(
    points: np.ndarray, cells: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """A row of ``_entities`` for each facet, marks for the boundary, and a warning of overlaps."""
    dim = points.shape[1]
    facets = _entities(cells, dim, dim - 1)
    number, first = number_rows(facets)
    count = np.bincount(number)
    if count.max() > 2:
        raise MeshError(
            f"the facet at {place(points[facets[first[np.argmax(count)]]])} is shared by "
            f"{'three' if count.max() == 3 else count.max()} cells; remove the overlapping cells"
        )
    sides = np.zeros(len(first), dtype=np.int8)
    for batch in slices(len(cells), BATCH):
        own = number.reshape(len(cells), -1)[batch]
        np.add.at(sides, own.ravel(), _sides(cells[batch, : dim + 1], signs[batch]).ravel())
    same_side = np.abs(sides) == 2
    warnings = []
    if same_side.any():
        warnings.append(
            f"cells overlap at the facet at {place(points[facets[first[same_side][0]]])}, so "
            "results will be wrong there; untangle the mesh"
        )
    return first, count == 1, warnings


def _groups(blocks: list[Block], cells: np.ndarray, tdim: int) -> tuple[Groups, np.ndarray]:
    """Find tagged elements of one dimension in the mesh; also give the tags of the others."""
    dim = blocks[0].dim
    listed = np.concatenate([b.nodes[:, : dim + 1] for b in blocks])
    tags = np.concatenate([block.tags for block in blocks])
    if dim == tdim and np.array_equal(listed, cells[:, : dim + 1]):
        # Most files list each cell once, with one tag; nothing has to be searched for then.
        values, each = distinct(tags), np.arange(len(tags))
        groups = Groups(each, 0 * each, np.searchsorted(values, tags), values[:, None].tolist())
        return groups, tags[:0]
    listed.sort(axis=1)
    is_used = np.zeros(cells.max() + 2, dtype=bool)
    is_used[listed] = True
    near = np.flatnonzero(is_used[cells[:, : tdim + 1]].sum(axis=1) > dim)
    present = _entities(cells[near], tdim, dim)
    number, first = number_rows(np.concatenate([present, listed]))
    entity = first[number[len(present) :]]
    found = entity < len(present)

    pairs, lost = np.column_stack([entity[found], tags[found]]), tags[~found]
    entity, tags = pairs[number_rows(pairs)[1]].T
    values, column, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[column], entity))
    entity, start, row = np.unique(entity[order], return_index=True, return_inverse=True)
    slot = np.arange(len(row)) - start[row]
    table = np.full((len(entity), slot.max(initial=0) + 1), -1)
    table[row, slot] = column[order]
    combination, examples = number_rows(table)
    members = [values[columns[columns >= 0]].tolist() for columns in table[examples]]
    cell, local = np.divmod(entity, comb(tdim + 1, dim + 1))
    return Groups(near[cell], local, combination, members), lost


def _all_groups(raw: RawMesh, cells: np.ndarray, dim: int) -> dict[int, Groups]:
    groups = {}
    for entity_dim in range(dim + 1):
        tagged = [b for b in raw.blocks if b.dim == entity_dim and b.tags is not None]
        lost = [np.asarray(b.tags) for b in tagged if b.kind not in SIMPLICES]
        if simplices := [b for b in tagged if b.kind in SIMPLICES and len(b.nodes)]:
            groups[entity_dim], missing = _groups(simplices, cells, dim)
            lost.append(missing)
        tags = np.concatenate([np.zeros(0, dtype=np.int64), *lost])
        keys = [(entity_dim, tag) for tag in np.unique(tags).tolist()]
        # Meshers number all points and curves of a geometry, also those that only construct it.
        if names := [
            raw.names.get(key, key[1]) for key in keys if entity_dim == dim - 1 or key in raw.names
        ]:
            what = "facets" if entity_dim == dim - 1 else ("vertices", "edges")[entity_dim]
            raw.warnings.append(
                f"{len(tags)} tagged elements, of {listing(names)}, are not {what} of any "
                "cell, and "
                "are ignored"
            )
    return groups


def _warn_of_large_tags(groups: dict[int, Groups], warnings: list[str]) -> None:
    for own in groups.values():
        if large := substitutes(own):
            changes = listing(f"{old} is {new}" for old, new in large.items())
            warnings.append(f"DOLFINx's mesh tags have 32 bits, so in them {changes}")


def _warn_of_numbers_as_names(raw: RawMesh, facets: Groups, dim: int) -> None:
    """A group without a name goes by its number."""
    tags = {tag for members in facets.members for tag in members}
    unnamed = {str(tag) for tag in tags if (dim, tag) not in raw.names}
    for tag in sorted(tags):
        if (name := raw.names.get((dim, tag))) in unnamed:
            raw.warnings.append(
                f"the boundary {tag} is called {name}, which is the number of another, so that "
                "name stands for both; rename it"
            )


def substitutes(groups: Groups) -> dict[int, int]:
    """A free number of 32 bits for each tag that needs more."""
    tags = {tag for members in groups.members for tag in members}
    free = (number for number in itertools.count(1) if number not in tags)
    return dict(zip(sorted(tag for tag in tags if not -(2**31) <= tag < 2**31), free, strict=False))


def clean(raw: RawMesh, facet_file: str = "") -> CleanMesh:
    """Drop unused points and repeated cells, and refuse what is no simplex mesh of a domain."""
    require_domain(raw)
    raw.blocks = [block for block in raw.blocks if len(block.nodes)]
    every, is_used = np.asarray(raw.points, dtype=float), np.zeros(len(raw.points), dtype=bool)
    dim, degree, cells = _cells(renumbered(raw, every, np.arange(len(every))).blocks)
    is_used[cells] = True
    check_count(int(is_used.sum()), "nodes")
    renumber = np.where(is_used, np.cumsum(is_used) - 1, -1)
    points, cells = _coordinates(every[is_used], dim), renumber[cells]
    if (
        dim == 2
        and every.shape[1] > 2
        and 4 * np.sum(every[:, 2] != every[is_used][0, 2]) > len(every)
    ):
        raw.warnings.append(
            "many of its points lie off the plane of its triangles; if it is a facet file, "
            f"{_AS_FACET_FILE}"
        )
    raw = renumbered(raw, points, renumber)
    signs = _orientations(points, cells)
    if degree > 1:
        _refuse_folds(points, cells, degree, signs)
    closure = np.array(geometry_element(dim, degree).entity_closure_dofs[dim - 1])
    rows, is_outer, overlaps = _facets(points, cells, signs)
    if not raw.node_sets:
        rows, is_outer = rows[is_outer], is_outer[is_outer]
    facets = cells[rows[:, None] // (dim + 1), closure[rows % (dim + 1)]]
    raw.warnings[:0] = overlaps + hidden_walls(points, facets[is_outer, :dim])
    if raw.node_sets:
        NodeSets(raw, points, facets, is_outer).add_groups()
    groups = _all_groups(raw, cells, dim)
    if facet_file and dim - 1 in groups and not groups[dim - 1].members:
        raise MeshError(
            f"none of the facets in {facet_file} is a facet of it; give the file that belongs to it"
        )
    _warn_of_large_tags(groups, raw.warnings)
    if dim - 1 in groups:
        _warn_of_numbers_as_names(raw, groups[dim - 1], dim - 1)
    names = {key: printable(name) for key, name in raw.names.items()}
    return CleanMesh(points, cells, degree, groups, names, list(dict.fromkeys(raw.warnings)))
