"""Places where cells touch without being joined, so that a solver would see a wall."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_cr.meshes.raw import place

#: Distances below this share of a facet's size count as zero.
TOLERANCE = 1e-6


def _neighbours(
    tree: KDTree, centres: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a ball and a point of the tree within it."""
    found = tree.query_ball_point(centres, radii)
    ball = np.repeat(np.arange(len(centres)), np.fromiter(map(len, found), dtype=np.intp))
    return ball, np.concatenate(found).astype(np.intp)


def _on_facets(corners: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a facet and a probe that lies on it, away from its vertices."""
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    facet, probe = _neighbours(KDTree(probes), centres, radii)
    edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    offset = (probes[probe] - corners[facet, 0])[..., None]
    along = np.linalg.pinv(edges)[facet] @ offset
    distance = np.linalg.norm(edges[facet] @ along - offset, axis=(1, 2))
    weights = np.column_stack([along[..., 0], 1 - along.sum(axis=(1, 2))])
    inside = (weights.min(axis=1) > -TOLERANCE) & (weights.max(axis=1) < 1 - TOLERANCE)
    hit = inside & (distance < TOLERANCE * np.linalg.norm(edges, axis=1).min(axis=1)[facet])
    return facet[hit], probe[hit]


def hidden_walls(points: np.ndarray, boundary: np.ndarray) -> list[str]:
    """Warnings about coincident vertices and hanging nodes among the boundary facets."""
    if len(boundary) == 0:
        return []
    vertices, local = np.unique(boundary, return_inverse=True)
    x, corners = points[vertices], points[boundary]
    size = np.full(len(x), np.inf)
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    np.minimum.at(size, local.reshape(boundary.shape), shortest[:, None])

    first, second = _neighbours(KDTree(x), x, TOLERANCE * size)
    found = {
        "coincident but unmerged vertices": x[np.unique(second[second > first])],
        "hanging nodes": x[np.unique(_on_facets(corners, x)[1])],
    }
    if not any(len(places) for places in found.values()):
        facet, probe = _on_facets(corners, corners.mean(axis=1))
        found["facets that touch but do not match"] = corners[
            np.unique(probe[probe != facet])
        ].mean(axis=1)
    return [
        f"it has {what} ({len(places)}, the first at {place(places[:1])}); "
        "the cells there are not joined and act as a wall, so merge or remesh unless that is meant"
        for what, places in found.items()
        if len(places)
    ]
