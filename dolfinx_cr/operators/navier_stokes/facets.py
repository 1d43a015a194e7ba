"""Facets as a cell and an orientation: the order in which the cell lists their vertices.

The points of a rule follow that order, so two cells that use the same one agree on them.
"""

import itertools

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import SIMPLEX, barycentric, cell_entities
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


def interior_facets(mesh: Mesh) -> np.ndarray:
    """The owned ones, indexed (facet, side, cell or orientation), in the order of their cells."""
    dim = mesh.topology.dim
    facets = cell_entities(mesh, dim - 1).ravel()
    order = np.argsort(facets, kind="stable")
    listed = facets[order]
    is_owned = listed[1:] < mesh.topology.index_map(dim - 1).size_local
    first = np.flatnonzero((listed[1:] == listed[:-1]) & is_owned)
    first = first[np.argsort(order[first])]
    cells, local = np.divmod(order[first[:, None] + np.arange(2)].ravel(), dim + 1)
    ranks = global_indices(mesh.topology.index_map(0))[cell_entities(mesh, 0)[cells]]
    return np.column_stack([cells, orient(dim, local, ranks)]).astype(np.int32).reshape(-1, 2, 2)
