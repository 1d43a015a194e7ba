"""Points and cells of the meshes, so that every library starts from the same arrays."""

import io
import itertools
import os
import subprocess
import sys
import tempfile
from functools import cache

import numpy as np
from scipy.spatial import Delaunay


def unit_box(dim: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The unit square or cube, with n cells per side, cut along its diagonals."""
    index = np.arange((n + 1) ** dim).reshape((n + 1,) * dim)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * dim, indexing="ij"), -1)
    corners = index[(slice(n),) * dim].reshape(-1, 1, 1)
    strides = [(n + 1) ** axis for axis in range(dim)]
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    return points.reshape(-1, dim), (corners + np.array(paths)).reshape(-1, dim + 1)


def ringed_pipe(rings: int, radius: float, length: float) -> tuple[np.ndarray, np.ndarray]:
    """A pipe along z, in layers of so many rings of cells. These are about as long as wide."""
    angles = [2 * np.pi * (np.arange(6 * k) + k % 2 / 2) / (6 * k) for k in range(1, rings + 1)]
    disc = np.concatenate([[0], *(len(a) * np.exp(1j * a) for a in angles)]) * radius / (6 * rings)
    triangles = np.sort(Delaunay(np.column_stack([disc.real, disc.imag])).simplices, axis=1)
    z = np.linspace(0, length, round(rings * length / radius / 1.2) + 1)
    points = np.stack(np.broadcast_arrays(disc.real, disc.imag, z[:, None]), axis=2)
    prisms = np.hstack([triangles, triangles + len(disc)])
    layer = np.concatenate([prisms[:, first : first + 4] for first in range(3)])
    cells = layer + len(disc) * np.arange(len(z) - 1)[:, None, None]
    return points.reshape(-1, 3), cells.reshape(-1, 4)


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


@cache
def unstructured(shape: str, n: int) -> str:
    """The file of a ``"pipe"`` or a ``"cavity"`` with cells of size 1 / n, made once for a run."""
    from mpi4py import MPI  # Here, as the processes that make meshes must not join in.

    path = os.path.join(tempfile.gettempdir(), f"dolfinx_cr_{shape}_{n}.vol")
    if MPI.COMM_WORLD.rank == 0 and not os.path.exists(path):
        command = [sys.executable, "-m", "benchmarks.meshes", str(n), shape, path]
        subprocess.run(command, check=True, env={"PATH": os.environ["PATH"]})
    MPI.COMM_WORLD.barrier()
    return path


def _write_unstructured(n: int, shape: str, path: str) -> None:
    from netgen import occ

    is_pipe = shape == "pipe"
    solid = occ.Cylinder((0, 0, 0), occ.Z, 0.5, 3) if is_pipe else occ.Box((0, 0, 0), (1, 1, 1))
    solid.faces.name = "wall"
    solid.faces.Max(occ.Z).name = "outlet" if is_pipe else "lid"
    if is_pipe:
        solid.faces.Min(occ.Z).name = "inlet"
    occ.OCCGeometry(solid).GenerateMesh(maxh=1 / n).Save(path)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        _write_unstructured(int(sys.argv[1]), *sys.argv[2:])
    else:
        _write_graded_square(int(sys.argv[1]))
