"""Puts pieces of a mesh together, and adds groups that are stored apart from it."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dolfinx_cr.common.rows import distinct, number_rows
from dolfinx_cr.meshes.markers import marked_parts
from dolfinx_cr.meshes.raw import (
    Block,
    MeshError,
    RawMesh,
    listing,
    missing_node,
    place,
)


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(
        np.asarray(points, dtype=float)[:, :3], [(0, 0), (0, max(0, 3 - points.shape[1]))]
    )


def renumbered(raw: RawMesh, points: np.ndarray, numbers: np.ndarray) -> RawMesh:
    """The same mesh on other points, among which its own have these numbers."""
    for nodes in [block.nodes for block in raw.blocks] + list(raw.node_sets.values()):
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(numbers):
            raise missing_node()
    blocks = [replace(block, nodes=numbers[block.nodes]) for block in raw.blocks]
    node_sets = {name: numbers[nodes] for name, nodes in raw.node_sets.items()}
    return RawMesh(points, blocks, raw.names, raw.warnings, node_sets)


def on_common_points(pieces: list[RawMesh]) -> list[RawMesh]:
    """The pieces on one array of points, which has those that they share once."""
    points = np.concatenate([_in_space(piece.points) for piece in pieces])
    numbers, first = number_rows(points)
    points, ends = points[first], np.cumsum([len(piece.points) for piece in pieces])
    return [
        renumbered(piece, points, own)
        for piece, own in zip(pieces, np.split(numbers, ends[:-1]), strict=True)
    ]


def join_pieces(pieces: list[RawMesh]) -> RawMesh:
    """One mesh from the pieces of a partition, which repeat the points that they share."""
    if len(pieces) == 1:
        return pieces[0]
    pieces = on_common_points(pieces)
    whole = RawMesh(pieces[0].points, [])
    for piece in pieces:
        whole.blocks += piece.blocks
        whole.names |= piece.names
        whole.warnings += piece.warnings
        for name, nodes in piece.node_sets.items():
            whole.node_sets[name] = np.union1d(whole.node_sets.get(name, nodes), nodes)
    return whole


def on_points_of(mesh: RawMesh, part: RawMesh) -> RawMesh:
    """The elements of ``part`` on the points of the mesh, matched by their coordinates."""
    ours, theirs = _in_space(mesh.points), _in_space(part.points)
    if not len(theirs) or np.array_equal(ours, theirs):
        return renumbered(part, mesh.points, np.arange(len(ours)))
    if not (np.isfinite(ours).all() and np.isfinite(theirs).all()):
        raise MeshError("it has NaN or infinite coordinates; export it again")
    if mesh.dim == 2 and not (np.ptp(theirs[:, 2]) and part.dim == 2):
        ours, theirs = ours[:, :2], theirs[:, :2]
    used = distinct(np.concatenate([b.nodes.ravel() for b in mesh.blocks if b.dim == mesh.dim]))
    if not 0 <= used[0] <= used[-1] < len(ours):
        raise missing_node()
    distances, nearest = KDTree(ours[used]).query(theirs, k=2)
    # Single precision and short decimals move a point by a small part of the spacing.
    rounding = 1e-5 * np.abs(ours[used]).max()
    is_found = (distances[:, 0] <= rounding) & (distances[:, 0] < 0.1 * distances[:, 1])
    numbers = np.where(is_found, np.append(used, -1)[nearest[:, 0]], -1)
    if ours.shape == theirs.shape and np.abs(ours - theirs).max() <= 0.01 * rounding:
        numbers = np.where(is_found, numbers, np.arange(len(ours)))
    result = renumbered(part, mesh.points, numbers)
    for block, old in zip(result.blocks, part.blocks, strict=True):
        if len(lost := old.nodes[:, : old.dim + 1][block.nodes[:, : old.dim + 1] < 0]):
            raise MeshError(
                f"its point at {place(theirs[lost[:1]])} matches no single point of the mesh; "
                "export both from the same mesh, in the same units"
            )
    return result


def _members(blocks: list[Block], dim: int) -> np.ndarray:
    """A row with the tag and the sorted vertices of each tagged element of this dimension."""
    rows = [
        np.column_stack([block.tags, np.sort(block.nodes[:, : dim + 1], axis=1)])
        for block in blocks
        if block.dim == dim and block.tags is not None
    ]
    return np.concatenate([np.zeros((0, dim + 2), dtype=np.int64), *rows])


def _clashes(first: list[Block], second: list[Block], dim: int) -> np.ndarray:
    """The tags that both use, for different elements."""
    ours, theirs = _members(first, dim), _members(second, dim)
    numbers, examples = number_rows(rows := np.concatenate([ours, theirs]))
    alone = np.setxor1d(numbers[: len(ours)], numbers[len(ours) :])
    return np.intersect1d(np.intersect1d(ours[:, 0], theirs[:, 0]), rows[examples[alone], 0])


def add_groups(mesh: RawMesh, part: RawMesh, label: str) -> None:
    """Add elements on the same points. A group whose number is taken gets a new one, and a name."""
    clashes = {dim: _clashes(mesh.blocks, part.blocks, dim) for dim in {b.dim for b in part.blocks}}
    names, changes = dict(part.names), []
    mesh.blocks += (blocks := [replace(block) for block in part.blocks])
    for dim, old in clashes.items():
        new = np.array([mesh.free_tag() for _ in old], dtype=np.int64)
        for before, after in zip(old.tolist(), new.tolist(), strict=True):
            names[dim, after] = names.pop((dim, before), f"{label}:{before}")
            changes.append(f"{before} is {names[dim, after]} ({after})")
        for block in blocks:
            if block.dim == dim and block.tags is not None and len(old):
                at = np.minimum(np.searchsorted(old, block.tags), len(old) - 1)
                block.tags = np.where(old[at] == block.tags, new[at], block.tags)
    mesh.names = names | mesh.names
    for name, nodes in part.node_sets.items():
        if len(np.setxor1d(mesh.node_sets.setdefault(name, nodes), nodes)):
            mesh.node_sets[f"{label}:{name}"] = nodes
    mesh.warnings += part.warnings
    if changes:
        mesh.warnings.append(
            f"two sets of tags use the same numbers, and are kept apart: in {label}, "
            + listing(changes)
        )


def add_sets(target: RawMesh, parts: list[tuple[str, RawMesh]]) -> None:
    """Add named sets of tags. Among several of one dimension, one with a single tag is named."""
    for name, part in parts:
        tags = np.unique(_members(part.blocks, part.dim)[:, 0])
        if len(tags) == 1 and sum(other.dim == part.dim for _, other in parts) > 1:
            part.names[part.dim, int(tags[0])] = name
        add_groups(target, part, name)


def facets_on(mesh: RawMesh, facets: RawMesh, name: str | None) -> RawMesh:
    """What a facet file has for this mesh. If it has one group, that gets the ``name``."""
    dim = mesh.dim
    lower = RawMesh(facets.points, [b for b in facets.blocks if b.dim < dim], {}, facets.warnings)
    lower.names = {key: name for key, name in facets.names.items() if key[0] < dim}
    lower.node_sets = facets.node_sets
    add_sets(lower, marked_parts(facets.markers, mesh))
    if not (facets.markers or any(b.dim == dim - 1 and len(b.nodes) for b in lower.blocks)):
        kind = {2: "lines", 3: "triangles"}[dim]
        raise MeshError(
            f"it has no {kind}, which the facets of this {dim}D mesh would be; give the facet file "
            "that belongs to the mesh"
        )
    if name is not None and len(tags := np.unique(_members(lower.blocks, dim - 1)[:, 0])) == 1:
        lower.names.setdefault((dim - 1, int(tags[0])), name)
    return on_points_of(mesh, lower)


def with_facets(mesh: RawMesh, label: str, files: list[tuple[str, RawMesh]]) -> RawMesh:
    """The mesh with the groups of some named facet files, whose numbers come before its own."""
    result, dim, whole = RawMesh(mesh.points, []), mesh.dim - 1, []
    for name, part in files:
        if not len(_members(part.blocks, dim)):
            whole.append((name, [block for block in part.blocks if block.dim == dim]))
        add_groups(result, part, name)
    add_groups(result, mesh, label)
    for name, blocks in whole:
        result.add_group(name, blocks)
    return result
