"""Facets as a cell and an orientation: the order in which the cell lists their vertices.

The points of a rule follow that order, so two cells that use the same one agree on them.
"""

import itertools

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import SIMPLEX, barycentric, cell_entities, num_owned_cells
from dolfinx_cr.common.parallel import global_indices


def orientations(dim: int) -> np.ndarray:
    """The vertices of each, followed by the opposite one, whose number the facet has."""
    return np.array(list(itertools.permutations(range(dim + 1))))


def oriented_points(dim: int, on_facet: np.ndarray) -> np.ndarray:
    """Points of the reference facet on the reference cell, indexed (orientation, point, axis)."""
    corners = np.asarray(basix.geometry(SIMPLEX[dim]))
    return barycentric(on_facet).T @ corners[orientations(dim)[:, :dim]]


def orient(dim: int, local: np.ndarray, ranks: np.ndarray | None = None) -> np.ndarray:
    """Those of some facets whose cells have vertices of these ranks; by default Basix's own."""
    vertices = np.array(basix.topology(SIMPLEX[dim])[dim - 1])[local]
    if ranks is not None:
        order = np.argsort(np.take_along_axis(ranks, vertices, axis=1), axis=1)
        vertices = np.take_along_axis(vertices, order, axis=1)
    digits = (dim + 1) ** np.arange(dim)[::-1]
    return np.searchsorted(orientations(dim)[:, :dim] @ digits, vertices @ digits).astype(np.int32)


def _sides(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Facets with two cells; then for each side its cell, its number there, and vertex ranks."""
    dim = mesh.topology.dim
    facets = cell_entities(mesh, dim - 1).ravel()
    order = np.argsort(facets, kind="stable")
    first = np.flatnonzero(facets[order[1:]] == facets[order[:-1]])
    first = first[np.argsort(order[first])]
    cells, local = np.divmod(order[first[:, None] + np.arange(2)].ravel(), dim + 1)
    ranks = global_indices(mesh.topology.index_map(0))[cell_entities(mesh, 0)[cells]]
    return facets[order[first]], cells, local, ranks


def interior_facets(mesh: Mesh) -> np.ndarray:
    """The owned ones, indexed (facet, side, cell or orientation), in the order of their cells."""
    dim, (facets, cells, local, ranks) = mesh.topology.dim, _sides(mesh)
    sides = np.column_stack([cells, orient(dim, local, ranks)]).astype(np.int32).reshape(-1, 2, 2)
    return sides[facets < mesh.topology.index_map(dim - 1).size_local]


def cells_beyond(mesh: Mesh) -> np.ndarray:
    """For each facet of each owned cell: the other cell, its number there, and the turn between.

    On the boundary these are -1, the place among the owned cells' facets there, and 0.
    """
    dim, (_, cells, local, ranks) = mesh.topology.dim, _sides(mesh)
    beyond = np.zeros((len(cell_entities(mesh, 0)), dim + 1, 3), np.int32)
    beyond[..., 0] = -1
    own = np.take_along_axis(ranks, np.array(basix.topology(SIMPLEX[dim])[dim - 1])[local], axis=1)
    other = np.arange(len(cells)) ^ 1
    turns = (own[other, :, None] == own[:, None]).argmax(axis=2)
    digits = dim ** np.arange(dim)[::-1]
    numbers = np.searchsorted(orientations(dim - 1) @ digits, turns @ digits)
    beyond[cells, local] = np.column_stack([cells[other], local[other], numbers])
    beyond = beyond[: num_owned_cells(mesh)]
    is_outer = beyond[..., 0] < 0
    beyond[is_outer, 1] = np.arange(is_outer.sum())
    return beyond


def turned_points(on_facet: np.ndarray) -> np.ndarray:
    """For each such turn, the other cell's number of each point of a symmetric rule."""
    own = barycentric(on_facet).T
    gaps = np.abs(own[:, orientations(on_facet.shape[1]), None] - own.T).sum(axis=2)
    if gaps.min(axis=2).max() > 1e-12:
        raise ValueError("The geometry's degree is too high for a symmetric rule on facets.")
    return gaps.argmin(axis=2).T


def outward_tangents(dim: int) -> np.ndarray:
    """Edges (facet, tangent, axis) of the reference cell, whose cross product points out of it."""
    corners = np.asarray(basix.geometry(SIMPLEX[dim]))
    vertices = corners[basix.topology(SIMPLEX[dim])[dim - 1]]
    tangents = vertices[:, 1:] - vertices[:, :1]
    outward = (vertices[:, 0] - corners)[:, None]
    tangents[:, 0] *= np.sign(np.linalg.det(np.concatenate([outward, tangents], axis=1)))[:, None]
    return tangents
