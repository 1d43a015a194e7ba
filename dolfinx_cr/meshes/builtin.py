"""Meshes that need no file."""

import itertools
import re
from pathlib import Path

import numpy as np

from dolfinx_cr.common.catalogue import BUILTIN_MESHES
from dolfinx_cr.meshes.raw import MAX_CELLS, SIMPLICES, Block, MeshError, RawMesh, outer_facets

_SIDES = {
    2: ["left", "right", "bottom", "top"],
    3: ["left", "right", "front", "back", "bottom", "top"],
}


def _grid(dim: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integer coordinates of the points, the first point of each box, and the strides."""
    points = np.indices((n + 1,) * dim).reshape(dim, -1).T
    return points, np.flatnonzero(points.max(axis=1) < n)[:, None], (n + 1) ** np.arange(dim)[::-1]


def _squares(name: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    points, first, (right, up) = _grid(2, 2 * n if name == "lshape" else n)
    if name == "lshape":
        first = first[points[first[:, 0]].min(axis=1) < n]
    ring = first + [0, right, right + up, up]
    if name == "square-crossed":
        centres = np.broadcast_to(len(points) + np.arange(len(ring))[:, None], ring.shape)
        cells = np.stack([ring, np.roll(ring, -1, axis=1), centres], axis=2).reshape(-1, 3)
        return np.vstack([points, points[ring].mean(axis=1)]), cells
    odd = points[first[:, 0]].sum(axis=1) % 2 == 1
    leans_left = {"square-left": True, "square-left-right": ~odd, "square-right-left": odd}
    ring = np.where(
        np.reshape(leans_left.get(name, False), (-1, 1)), np.roll(ring, 1, axis=1), ring
    )
    return points, ring[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def is_builtin(specification: str) -> bool:
    """Whether this names a built-in mesh; a file of that name comes first."""
    return specification.partition(":")[0] in BUILTIN_MESHES and not Path(specification).is_file()


def builtin_size(specification: str) -> tuple[int, int, int]:
    """Dimension, cells per unit length, and number of cells."""
    name, separator, size = specification.partition(":")
    if separator and not re.fullmatch("0*[1-9][0-9]{0,30}", size):
        raise MeshError(f"the size must be a positive integer, as in {name}:8")
    dim = 3 if name == "cube" else 2
    n = int(size) if size else {2: 8, 3: 3}[dim]
    if BUILTIN_MESHES[name] * n**dim > MAX_CELLS:
        raise MeshError(f"that is past the limit of {MAX_CELLS:,} cells; use a smaller size")
    return dim, n, BUILTIN_MESHES[name] * n**dim


def builtin_mesh(specification: str) -> RawMesh:
    """The mesh ``name`` or ``name:n``, with n cells per unit length, and with named sides."""
    name, (dim, n, _) = specification.partition(":")[0], builtin_size(specification)
    if dim == 2:
        points, cells = _squares(name, n)
    else:
        points, first, strides = _grid(3, n)
        cells = np.concatenate(
            [first + np.cumsum([0, *path]) for path in itertools.permutations(strides)]
        )

    boundary = outer_facets(cells)
    centres = points[boundary].mean(axis=1)
    on_side = np.stack([centres == 0, centres == points.max()], axis=2).reshape(len(centres), -1)
    sides = _SIDES[dim] + ["notch"] * (name == "lshape")
    tags = np.where(on_side.any(axis=1), on_side.argmax(axis=1) + 1, len(sides))
    blocks = [Block(SIMPLICES[dim], cells), Block(SIMPLICES[dim - 1], boundary, tags)]
    names = {(dim - 1, tag): side for tag, side in enumerate(sides, start=1)}
    return RawMesh(points / n - (name == "lshape"), blocks, names)
