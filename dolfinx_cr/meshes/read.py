"""``read_mesh``: read and check a mesh on one rank, with one clear error for whatever is wrong."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_cr.common.messages import printable
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.meshes.builtin import builtin_mesh, is_builtin
from dolfinx_cr.meshes.cleaning import CleanMesh, clean, require_domain
from dolfinx_cr.meshes.formats.recognise import reader_for
from dolfinx_cr.meshes.formats.source import load
from dolfinx_cr.meshes.joining import with_facets
from dolfinx_cr.meshes.mesh_data import MeshData, distribute
from dolfinx_cr.meshes.periodic import Pairs, join_sides, require_pairs
from dolfinx_cr.meshes.raw import MeshError, MeshWarning, RawMesh

#: A file with more warnings than this gets a count of the rest.
MAX_WARNINGS = 12
UNUSED_LINKS = (
    "it has periodic links, but its sides are left as boundaries; pass periodic=True or --periodic "
    "to join them, or periodic=False or --periodic no"
)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Name the file in any error."""
    try:
        yield
    except MeshError as error:
        raise MeshError(printable(f"{path}: {error}")) from None
    except MemoryError:
        raise MeshError(
            f"{path}: out of memory while reading it; use a smaller mesh or a larger machine"
        ) from None
    except OSError:
        raise
    except Exception as error:
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:120]
        raise MeshError(
            printable(
                f"{path}: it cannot be read ({detail}); export it again, or in another format"
            )
        ) from error


def _read_file(path: Path, advice: str) -> RawMesh:
    if not path.is_file():
        cause = "it is a folder" if path.is_dir() else "no such file"
        cause = (
            f"it is a link to {path.readlink()}, which is missing" if path.is_symlink() else cause
        )
        raise FileNotFoundError(f"{path}: {cause}; check the path{advice}")
    data = load(path)
    return reader_for(path, data)(path, data)


def _with_facet_file(raw: RawMesh, path: Path, facets: Path) -> RawMesh:
    with _blaming(path):
        require_domain(raw)
    with _blaming(facets):
        tags = _read_file(facets, "")
        tags.warnings = [f"in {facets.name}, {message}" for message in tags.warnings]
        return with_facets(raw, tags, path.stem)


def read_and_clean(
    path: Path, facets: Path | None = None, periodic: bool | Pairs | None = None
) -> CleanMesh:
    """The checked contents of a mesh file and its facet file, on this rank alone."""
    with np.errstate(all="ignore"):
        with _blaming(path):
            if is_builtin(str(path)):
                raw = builtin_mesh(str(path))
            else:
                raw = _read_file(path, ", or use a built-in mesh such as square:8")
        read_links = raw.read_links
        if facets is not None:
            raw = _with_facet_file(raw, path, facets)
        with _blaming(path):
            data = clean(raw, facet_file=facets.name if facets else "")
            if periodic is True:
                join_sides(data, links=read_links() if read_links else [])
            elif periodic:
                join_sides(data, periodic)
            elif periodic is None and read_links:
                data.warnings.insert(0, UNUSED_LINKS)
        return data


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
    periodic: bool | Pairs | None = None,
) -> MeshData:
    """Read a mesh of triangles or tetrahedra on rank 0, check it, and distribute it.

    Curved cells stay curved, a constant z coordinate and unused points are dropped, and cells
    are ghosted across facets, so that ``dS`` integrals work.

    Args:
        path: The file, whose content tells its format. Or a built-in mesh, such as
            ``"square:8"``, ``"square-crossed:4"``, ``"lshape:4"`` or ``"cube:3"``.
        comm: The ranks that share the mesh.
        facets: A second file, in any of the formats, with the tagged facets of this mesh.
        periodic: The sides to join: ``True`` for the links of a Gmsh file, or pairs of boundary
            names such as ``[("left", "right")]``. ``False`` leaves links unused, without a warning.

    Returns:
        A ``dolfinx.io.gmsh.MeshData``, whose ``facets("inlet")`` gives facets by name.

    Raises:
        FileNotFoundError: If there is no such file.
        MeshError: If the file holds no valid mesh. It is a ``ValueError``.
    """
    with errors_on_all_ranks(comm):
        files = Path(path), None if facets is None else Path(facets)
        require_pairs(periodic)
        data = read_and_clean(*files, periodic) if comm.rank == 0 else None
    result, messages = distribute(comm, data, str(path))
    if len(messages) > MAX_WARNINGS:
        messages[MAX_WARNINGS:] = [f"it has {len(messages) - MAX_WARNINGS} more warnings"]
    for message in messages:
        warnings.warn(printable(f"{path}: {message}"), MeshWarning, stacklevel=2)
    return result
