"""The time that ``read_mesh`` takes for a file of each format."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import meshio
import numpy as np

import dolfinx_cr as cr
from dolfinx_cr.meshes.builtin import builtin_mesh

#: meshio's format and options, by file name.
FILES: dict[str, tuple[str, dict[str, Any]]] = {
    "text.msh": ("gmsh22", {"binary": False}),
    "binary.msh": ("gmsh22", {"binary": True}),
    "hdf5.xdmf": ("xdmf", {"compression": None}),
    "text.vtk": ("vtk42", {"binary": False}),
    "packed.vtu": ("vtu", {}),
    "text.mesh": ("medit", {}),
    "text.inp": ("abaqus", {}),
    "text.vol": ("netgen", {}),
}


def write(dim: int, n: int, path: Path) -> None:
    raw, (file_format, options) = (
        builtin_mesh(f"{'square' if dim == 2 else 'cube'}:{n}"),
        FILES[path.name],
    )
    cells, facets = raw.blocks
    kinds = ("line", "triangle", "tetra")[dim - 2 :]
    tags = [np.asarray(facets.tags), np.ones(len(cells.nodes), dtype=int)]
    mesh = meshio.Mesh(
        np.pad(raw.points, [(0, 0), (0, 3 - dim)]),
        [(kinds[0], facets.nodes), (kinds[1], cells.nodes)],
        cell_data=dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], tags),
    )
    meshio.write(path, mesh, file_format, **options)


def read(dim: int, degree: int, n: int, name: str) -> tuple[dict[str, Any], Callable[[], None]]:
    """Another process writes the file, or a small mesh would be read into the memory it left.

    The file stays for later runs, in the temporary folder that ``run`` sets and removes.
    """
    path = Path(tempfile.gettempdir(), f"{dim}-{n}-{name}", name)
    if not path.exists():
        partial = Path(tempfile.mkdtemp(), name)
        subprocess.run([sys.executable, "-m", __name__, str(dim), str(n), partial], check=True)
        partial.parent.rename(path.parent)
    start = time.perf_counter()
    data = cr.read_mesh(path)
    seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "unknowns": data.mesh.topology.index_map(dim).size_global,
    }, lambda: None


if __name__ == "__main__":
    write(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
