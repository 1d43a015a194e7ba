"""Values of a discontinuous function at points."""

from contextlib import suppress

import numpy as np
import numpy.typing as npt
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import barycentric, cell_diameters, cell_nodes, is_curved
from dolfinx_cr.common.internals import cell_permutations
from dolfinx_cr.common.parallel import double_type, errors_on_all_ranks, global_sum
from dolfinx_cr.functions.discontinuous import standalone

#: A point belongs to a cell that it misses by this share of the cell's size.
_MARGIN = 1e-8


def _holds(mesh: Mesh, cell: int, point: np.ndarray) -> bool:
    """DOLFINx's own test takes a curved cell for the convex hull of its nodes."""
    dim = mesh.geometry.dim
    nodes = mesh.geometry.x[cell_nodes(mesh)[cell], :dim]
    with suppress(RuntimeError):  # The map of a curved cell need not reach a point outside it.
        reference = mesh.geometry.cmaps[0].pull_back(point[None, :dim] - nodes[0], nodes - nodes[0])
        return bool(barycentric(reference).min() >= -_MARGIN)
    return False


def point_values(u: fem.Function, points: npt.ArrayLike) -> np.ndarray:
    """Evaluate a function at a few points, with the same result on every rank.

    At a point that several cells share, it is the mean of their values.

    Args:
        u: Any function, or one part of a mixed function.
        points: Coordinates indexed (point, axis), the same on every rank.

    Returns:
        Values indexed by point, and then by component.
    """
    u = standalone(u)
    mesh, dim = u.function_space.mesh, u.function_space.mesh.geometry.dim
    with errors_on_all_ranks(mesh.comm):
        given = np.asarray(points, dtype=mesh.geometry.x.dtype)
        if given.ndim != 2 or given.shape[1] not in (dim, 3) or not np.isfinite(given).all():
            raise ValueError(
                f"points must be finite and have the shape (n, {dim}), not {given.shape}."
            )
    x, sizes = np.pad(given, [(0, 0), (0, 3 - given.shape[1])]), cell_diameters(mesh)
    padding = (0.1 if is_curved(mesh) else _MARGIN) * sizes.max(initial=0)
    sums = np.zeros((len(x), 1 + int(np.prod(u.ufl_shape))), double_type(u.x.array))
    cell_permutations(mesh)
    tree = geometry.bb_tree(mesh, dim, padding=padding)
    near = geometry.compute_collisions_points(tree, x)
    with errors_on_all_ranks(mesh.comm):
        for index, point in enumerate(x):
            for cell in near.links(index):
                if cell < len(sizes) and _holds(mesh, cell, point):
                    sums[index] += np.append(1, u.eval(point, np.array([cell], dtype=np.int32)))
    sums = global_sum(mesh.comm, sums)
    if not sums[:, 0].all():
        raise ValueError(f"The point {given[sums[:, 0].argmin()].tolist()} lies outside the mesh.")
    return (sums[:, 1:] / sums[:, :1]).reshape(len(x), *u.ufl_shape)
