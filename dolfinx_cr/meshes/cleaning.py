"""From the contents of a file to a valid simplex mesh, on one rank."""

from dataclasses import dataclass
from math import comb

import basix
import numpy as np

from dolfinx_cr.common.geometry import SIMPLEX, affine_jacobians, invert
from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.meshes.hidden_walls import hidden_walls
from dolfinx_cr.meshes.raw import SIMPLICES, Block, MeshError, RawMesh, check_count, place


@dataclass
class Groups:
    """The tagged entities of one dimension.

    Attributes:
        nodes: The nodes of each entity, once.
        combination: For each entity, its row of ``members``.
        members: The tags that go together, those of smaller groups first.
    """

    nodes: np.ndarray
    combination: np.ndarray
    members: list[list[int]]


@dataclass
class CleanMesh:
    """Arrays that DOLFINx can take, the groups by dimension, and warnings for the user."""

    points: np.ndarray
    cells: np.ndarray
    degree: int
    groups: dict[int, Groups]
    names: dict[tuple[int, int], str]
    warnings: list[str]


def geometry_element(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element whose nodes mesh files list."""
    return basix.create_element(
        basix.ElementFamily.P, SIMPLEX[dim], degree, basix.LagrangeVariant.equispaced
    )


def _cells(blocks: list[Block]) -> tuple[int, int, np.ndarray]:
    """Dimension, degree and nodes of the cells, each listed once."""
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise MeshError(
            "it has no triangles or tetrahedra; in Gmsh, mesh the domain and put it into a "
            "physical group"
        )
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
            "Gmsh, put the volume into a physical group)"
        )
    return np.ascontiguousarray(points[:, :dim])


def _require_measure(points: np.ndarray, cells: np.ndarray, degree: int) -> None:
    dim = points.shape[1]
    vertices = points[cells[:, : dim + 1]]
    size = np.ptp(vertices, axis=1).max(axis=1)
    determinant = invert(affine_jacobians(vertices))[1]
    flat = np.abs(determinant) <= 4e-15 * (size + np.abs(vertices).max(axis=(1, 2))) * size ** (
        dim - 1
    )
    if flat.any():
        raise MeshError(
            f"it has cells of zero measure ({flat.sum()}, the first at "
            f"{place(vertices[flat][0])}); repair the mesh"
        )
    if degree == 1:
        return
    samples = np.asarray(basix.make_quadrature(SIMPLEX[dim], 4)[0])
    nodes = points[cells]
    for derivatives in (
        geometry_element(dim, degree).tabulate(1, samples)[1:, ..., 0].swapaxes(0, 1)
    ):
        folded = invert(derivatives @ nodes)[1] * determinant <= 0
        if folded.any():
            raise MeshError(
                f"the curved cell at {place(vertices[folded][0])} folds over itself; refine "
                "there, or optimise the high-order mesh"
            )


def _entities(cells: np.ndarray, tdim: int, dim: int) -> np.ndarray:
    """Sorted vertices of each cell's entities, one row per cell and entity."""
    corners = basix.topology(SIMPLEX[tdim])[dim]
    return np.sort(cells[:, corners].reshape(-1, dim + 1), axis=1)


def _boundary(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The boundary facets, and a warning if neighbouring cells overlap."""
    dim = points.shape[1]
    facets = _entities(cells, dim, dim - 1)
    number, first = number_rows(facets)
    count = np.bincount(number)
    if count.max() > 2:
        raise MeshError(
            f"the facet at {place(points[facets[first[np.argmax(count)]]])} is shared by "
            f"{'three' if count.max() == 3 else count.max()} cells; remove the overlapping cells"
        )
    with_apex = points[np.column_stack([facets, cells[:, : dim + 1].ravel()])]
    same_side = np.abs(np.bincount(number, np.sign(invert(affine_jacobians(with_apex))[1]))) == 2
    warnings = []
    if same_side.any():
        warnings.append(
            f"cells overlap at the facet at {place(points[facets[first[same_side][0]]])}, so "
            "results will be wrong there; untangle the mesh"
        )
    return facets[first[count == 1]], warnings


def _groups(
    blocks: list[Block], renumber: np.ndarray, cells: np.ndarray, closure: np.ndarray, tdim: int
) -> tuple[Groups, int]:
    """Find tagged elements of one dimension in the mesh; also count those that are not there."""
    dim = blocks[0].dim
    listed = np.sort(renumber[np.concatenate([b.nodes[:, : dim + 1] for b in blocks])], axis=1)
    tags = np.concatenate([block.tags for block in blocks])
    is_used = np.zeros(len(renumber) + 1, dtype=bool)
    is_used[listed] = True
    near = cells[is_used[cells[:, : tdim + 1]].sum(axis=1) > dim]
    present = _entities(near, tdim, dim)
    number, first = number_rows(np.concatenate([present, listed]))
    entity = first[number[len(present) :]]
    found = entity < len(present)

    entity, tags = np.unique(np.column_stack([entity[found], tags[found]]), axis=0).T
    values, column, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[column], entity))
    entity, start, row = np.unique(entity[order], return_index=True, return_inverse=True)
    slot = np.arange(len(row)) - start[row]
    table = np.full((len(entity), slot.max(initial=0) + 1), -1)
    table[row, slot] = column[order]
    combination, examples = number_rows(table)
    members = [values[columns[columns >= 0]].tolist() for columns in table[examples]]
    cell, local = np.divmod(entity, len(closure))
    return Groups(near[cell[:, None], closure[local]], combination, members), int((~found).sum())


def clean(raw: RawMesh) -> CleanMesh:
    """Drop unused points and repeated cells, and refuse what is no simplex mesh of a domain."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    if any(not 0 <= b.nodes.min() <= b.nodes.max() < len(raw.points) for b in blocks):
        raise MeshError("an element refers to a node that is not in the file; export it again")
    dim, degree, cells = _cells(blocks)
    used = np.unique(cells)
    renumber = np.full(len(raw.points), -1)
    renumber[used] = np.arange(len(used))
    points, cells = _coordinates(np.asarray(raw.points, dtype=float)[used], dim), renumber[cells]
    _require_measure(points, cells, degree)
    boundary, warnings = _boundary(points, cells)
    warnings += hidden_walls(points, boundary)

    groups = {}
    for entity_dim, closure in enumerate(geometry_element(dim, degree).entity_closure_dofs):
        tagged = [b for b in blocks if b.kind == SIMPLICES[entity_dim] and b.tags is not None]
        if not tagged:
            continue
        groups[entity_dim], lost = _groups(tagged, renumber, cells, np.array(closure), dim)
        if entity_dim == dim - 1 and lost:
            warnings.append(f"{lost} tagged elements are not facets of any cell, and are ignored")
    return CleanMesh(points, cells, degree, groups, raw.names, raw.warnings + warnings)
