"""``read_mesh``: choose a reader, and turn whatever goes wrong into one clear error."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.meshes.builtin import builtin_mesh, is_builtin
from dolfinx_cr.meshes.cleaning import CleanMesh, clean
from dolfinx_cr.meshes.formats.abaqus import read_abaqus
from dolfinx_cr.meshes.formats.gmsh import read_gmsh
from dolfinx_cr.meshes.formats.medit import read_medit
from dolfinx_cr.meshes.formats.netgen import read_netgen
from dolfinx_cr.meshes.formats.vtk import read_vtk
from dolfinx_cr.meshes.formats.xdmf import read_xdmf
from dolfinx_cr.meshes.mesh_data import MeshData, distribute
from dolfinx_cr.meshes.raw import MeshError, MeshWarning

READERS = {
    ".msh": read_gmsh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".vtk": read_vtk,
    ".vtu": read_vtk,
    ".mesh": read_medit,
    ".inp": read_abaqus,
    ".vol": read_netgen,
    ".vol.gz": read_netgen,
}


def _read_and_clean(path: Path) -> CleanMesh:
    if not is_builtin(str(path)) and not path.is_file():
        raise FileNotFoundError(
            f"{path}: no such file; check the path, or use a built-in mesh such as square:8"
        )
    try:
        if is_builtin(str(path)):
            return clean(builtin_mesh(str(path)))
        if path.stat().st_size == 0:
            raise MeshError("the file is empty; export it again")
        readers = [read for suffix, read in READERS.items() if path.name.lower().endswith(suffix)]
        if not readers:
            raise MeshError(f"unknown file type; use one of {', '.join(READERS)}")
        return clean(readers[0](path))
    except MeshError as error:
        raise MeshError(f"{path}: {error}") from None
    except PermissionError:
        raise
    except Exception as error:
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:120]
        raise MeshError(
            f"{path}: it is truncated or corrupt ({detail}); export it again"
        ) from error


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a mesh of triangles or tetrahedra on rank 0, check it, and distribute it.

    Curved cells stay curved, a constant z coordinate and unused points are dropped, and cells
    are ghosted across facets, so that ``dS`` integrals work.

    Args:
        path: The file. Its extension, in either case, names the format. Or a built-in mesh,
            such as ``"square:8"``, ``"square-crossed:4"``, ``"lshape:4"`` or ``"cube:3"``.
        comm: The ranks that share the mesh.

    Returns:
        A ``dolfinx.io.gmsh.MeshData``, whose ``facets("inlet")`` gives facets by name.

    Raises:
        FileNotFoundError: If there is no such file.
        MeshError: If the file holds no valid mesh. It is a ``ValueError``.
    """
    with errors_on_all_ranks(comm), np.errstate(all="ignore"):
        data = _read_and_clean(Path(path)) if comm.rank == 0 else None
    result, messages = distribute(comm, data, str(path))
    for message in messages:
        warnings.warn(f"{path}: {message}", MeshWarning, stacklevel=2)
    return result
