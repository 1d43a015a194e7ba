"""The triangles on which a field is drawn: of cells, of their faces, or of a slice."""

from itertools import permutations

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.fields import Field, real_values
from dolfinx_cr.common.geometry import (
    SIMPLEX,
    barycentric,
    cell_facet_pairs,
    facet_mask,
    num_owned_cells,
    physical_points,
)
from dolfinx_cr.common.parallel import errors_on_all_ranks, global_max
from dolfinx_cr.common.periodicity import seam_facets

#: Triangles indexed (triangle, corner, axis), with the field's value as a last axis.
type Triangles = np.ndarray


def _subdivision(dim: int, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of the reference cell, and the small simplices between them."""
    grid = np.indices((divisions,) * dim).reshape(dim, -1).T
    paths = [
        np.cumsum(np.vstack([np.zeros(dim), order]), axis=0) for order in permutations(np.eye(dim))
    ]
    corners = (grid[:, None, None] + np.array(paths)).reshape(-1, dim + 1, dim)
    corners = corners[np.all(np.diff(corners, axis=2) <= 0, axis=(1, 2))]
    points, simplices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return -np.diff(points, append=0, axis=1) / divisions, simplices.reshape(-1, dim + 1)


def _divisions(mesh: Mesh, budget: float, exponent: float, most: int) -> int:
    num_cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return int(np.clip(np.sqrt(budget / num_cells**exponent), 1, most))


def _sample(
    field: Field, cells: np.ndarray, points: np.ndarray, simplices: np.ndarray
) -> np.ndarray:
    values = field.at(points)(cells).reshape(len(cells), len(points), int(np.prod(field.shape)))
    values = np.linalg.norm(values, axis=2, keepdims=True) if field.shape else values
    with errors_on_all_ranks(field.mesh.comm):
        values = real_values(values, field.name)
    table = np.concatenate([physical_points(field.mesh, cells, points), values], axis=2)
    return table[:, simplices].reshape(-1, simplices.shape[1], table.shape[2])


def on_cells(field: Field) -> Triangles:
    """The cells of a planar mesh or of a surface; of a curve, segments in place of triangles."""
    cells = np.arange(num_owned_cells(field.mesh))
    divisions = _divisions(field.mesh, 6e4 if field.mesh.geometry.dim == 2 else 8e3, 1, 12)
    return _sample(field, cells, *_subdivision(field.mesh.topology.dim, divisions))


def on_faces(field: Field, inside: bool) -> Triangles:
    """The boundary in 3D or, ``inside``, the cells in which the field is largest."""
    mesh, corners = field.mesh, np.asarray(basix.geometry(SIMPLEX[3]))
    points, triangles = _subdivision(2, _divisions(mesh, 8e3, 1, 12))
    faces = barycentric(points).T @ corners[basix.topology(SIMPLEX[3])[2]]
    if inside:
        cells = np.arange(num_owned_cells(mesh))
        size = np.abs(field.at(corners)(cells)).max(axis=tuple(range(1, 2 + len(field.shape))))
        chosen = [cells[size > 0.3 * global_max(mesh.comm, size)]] * 4
    else:
        cells, local = cell_facet_pairs(mesh, facet_mask(mesh, None) | seam_facets(mesh))
        chosen = [cells[local == index] for index in range(4)]
    return np.concatenate(
        [_sample(field, *pair, triangles) for pair in zip(chosen, faces, strict=True)]
    )


def on_slice(field: Field, axis: int, level: float) -> Triangles:
    """The cut of a 3D mesh where one coordinate has this level, without that coordinate."""
    mesh, cells = field.mesh, np.arange(num_owned_cells(field.mesh))
    points, simplices = _subdivision(3, _divisions(mesh, 5e3, 2 / 3, 8))
    heights = physical_points(mesh, cells, _subdivision(3, 2)[0])[..., axis]
    # Where the plane holds facets, rounding must not decide which side they are on.
    dividing = level + 1e-12 * global_max(mesh.comm, np.abs(heights))
    near = cells[(heights.min(axis=1) <= dividing) & (heights.max(axis=1) > dividing)]
    corners = _sample(field, near, points, simplices)
    corners = np.take_along_axis(corners, np.argsort(corners[..., axis])[..., None], axis=1)
    below, parts = (corners[..., axis] <= dividing).sum(axis=1), []
    # With the corners in order of height, these edges cross the plane.
    for count, edges in [
        (1, [(0, 1), (0, 2), (0, 3)]),
        (3, [(0, 3), (1, 3), (2, 3)]),
        (2, [(0, 2), (0, 3), (1, 3)]),
        (2, [(0, 2), (1, 2), (1, 3)]),
    ]:
        low, high = (corners[below == count][:, list(ends)] for ends in zip(*edges, strict=True))
        share = (level - low[..., axis]) / (high - low)[..., axis]
        parts.append(low + share[..., None] * (high - low))
    return np.delete(np.concatenate(parts), axis, axis=2)
