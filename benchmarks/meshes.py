"""Points and cells of the meshes, so that every library starts from the same arrays."""

import io
import itertools
import subprocess
import sys
from functools import cache

import numpy as np


def unit_box(dim: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The unit square or cube, with n cells per side, cut along its diagonals."""
    index = np.arange((n + 1) ** dim).reshape((n + 1,) * dim)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * dim, indexing="ij"), -1)
    corners = index[(slice(n),) * dim].reshape(-1, 1, 1)
    strides = [(n + 1) ** axis for axis in range(dim)]
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    return points.reshape(-1, dim), (corners + np.array(paths)).reshape(-1, dim + 1)


@cache
def graded_square(n: int) -> tuple[np.ndarray, np.ndarray]:
    """An unstructured mesh with cells of size 1 / n, that shrink 1000-fold towards the corners.

    Netgen makes it in another process, so as not to add to the memory of this one.
    """
    command = [sys.executable, "-m", "benchmarks.meshes", str(n)]
    arrays = np.load(io.BytesIO(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))
    return arrays["points"], arrays["cells"]


def _write_graded_square(n: int) -> None:
    from netgen.geom2d import SplineGeometry

    square = SplineGeometry()
    corners = [square.AppendPoint(*x, maxh=1e-3 / n) for x in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    for start, end in zip(corners, corners[1:] + corners[:1], strict=True):
        square.Append(["line", start, end])
    mesh = square.GenerateMesh(maxh=1 / n, grading=0.1)
    cells, output = mesh.Elements2D().NumPy()["nodes"][:, :3] - 1, io.BytesIO()
    np.savez(output, points=mesh.Coordinates(), cells=cells.astype(np.int64))
    sys.stdout.buffer.write(output.getvalue())


if __name__ == "__main__":
    _write_graded_square(int(sys.argv[1]))
