"""Periodic meshes, on which the cells round a vertex of the seam see it at different places."""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import cell_entities, cell_vertices, diameter, from_one_cell
from dolfinx_cr.common.parallel import (
    any_rank,
    gather_arrays,
    global_max,
    num_local,
    sum_over_sharers,
)

#: Two translations that differ by less than this share of the mesh's size are the same.
SAME_SHIFT = 1e-9


def vertex_shifts(mesh: Mesh) -> np.ndarray:
    """How far each cell's vertices lie from one of their places: (cell, vertex, axis)."""
    x = cell_vertices(mesh, slice(None))
    return x - from_one_cell(mesh, 0, x)


def periods_in(shifts: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The nearest whole numbers of each period, along the last axis."""
    return np.rint(shifts @ np.linalg.pinv(periods))


def find_periods(mesh: Mesh) -> np.ndarray:
    """Independent translations that join the sides, as rows; none unless the mesh is periodic."""
    dim = mesh.topology.dim
    shifts, periods = vertex_shifts(mesh).reshape(-1, dim), np.zeros((0, dim))
    if not any_rank(mesh.comm, shifts.any()):
        return periods
    # Ranks that have each computed a node may differ in its last digits.
    last_digits = 16 * np.finfo(mesh.geometry.x.dtype).eps
    rounding = last_digits * global_max(mesh.comm, np.abs(mesh.geometry.x))
    shifts, rounding = shifts[shifts.any(axis=1)], max(rounding, SAME_SHIFT * diameter(mesh))
    while True:
        gaps = shifts - periods_in(shifts, periods) @ periods
        shifts = shifts[np.abs(gaps).max(axis=1) > rounding]
        (shortest,) = gather_arrays(mesh.comm, shifts[np.argsort((shifts**2).sum(axis=1))[:1]])
        if not len(shortest):
            return periods
        periods = np.vstack([periods, shortest[np.argmin((shortest**2).sum(axis=1))]])
        if np.linalg.matrix_rank(periods, tol=rounding) < len(periods):
            raise ValueError(
                "The mesh is periodic, but its sides are not translations of each other. A "
                "rotation or a reflection between them is not served; if you have moved the mesh, "
                "move both sides alike."
            )


def seam_facets(mesh: Mesh) -> np.ndarray:
    """Mark the facets whose two cells lie at opposite sides of the domain."""
    dim, x = mesh.topology.dim, cell_vertices(mesh, slice(None))
    corners = np.stack([np.delete(x, facet, axis=1).min(axis=1) for facet in range(dim + 1)], 1)
    is_apart = np.any(corners != from_one_cell(mesh, dim - 1, corners), axis=2)
    index_map = mesh.topology.index_map(dim - 1)
    counts = np.bincount(cell_entities(mesh, dim - 1)[is_apart], minlength=num_local(index_map))
    return sum_over_sharers(index_map, counts) > 0
