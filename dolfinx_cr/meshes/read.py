"""``read_mesh``: read and check a mesh on one rank, with one clear error for whatever is wrong."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_cr.common.messages import printable
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.meshes.builtin import builtin_mesh, is_builtin
from dolfinx_cr.meshes.cleaning import CleanMesh, clean, require_domain
from dolfinx_cr.meshes.formats.cell_data import Choice
from dolfinx_cr.meshes.formats.recognise import reader_for
from dolfinx_cr.meshes.formats.source import load, plain_stem
from dolfinx_cr.meshes.joining import facets_on, with_facets
from dolfinx_cr.meshes.mesh_data import MeshData, distribute
from dolfinx_cr.meshes.periodic import Pairs, join_sides, require_pairs
from dolfinx_cr.meshes.raw import MeshError, MeshWarning, RawMesh, listing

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


def _with_facet_files(raw: RawMesh, path: Path, files: Sequence[Path], choice: Choice) -> RawMesh:
    with _blaming(path):
        require_domain(raw)
    parts = []
    for file in files:
        with _blaming(file), replace(choice, dim=raw.dim).applied():
            tags, name = _read_file(file, ""), plain_stem(file)
            tags.warnings = [f"in {file.name}, {message}" for message in tags.warnings]
            parts.append((name, facets_on(raw, tags, name if len(files) > 1 else None)))
    with _blaming(path):
        return with_facets(raw, path.stem, parts)


def read_and_clean(
    path: Path,
    facets: Sequence[Path] = (),
    periodic: bool | Pairs | None = None,
    array: str | None = None,
) -> CleanMesh:
    """The checked contents of a mesh file and its facet files, on this rank alone."""
    with np.errstate(all="ignore"):
        with _blaming(path), (choice := Choice(array)).applied():
            if is_builtin(str(path)):
                raw = builtin_mesh(str(path))
            else:
                raw = _read_file(path, ", or use a built-in mesh such as square:8")
        read_links = raw.read_links
        if unread := [name for name in raw.companions if name not in {f.name for f in facets}]:
            raw.warnings.append(
                f"the markers in {listing(unread)} are not read; give them as facets= or --facets"
            )
        if facets:
            raw = _with_facet_files(raw, path, facets, choice)
        with _blaming(path):
            if array is not None and array not in choice.seen:
                known = f"name one of {listing(sorted(choice.seen), 20)}"
                raise MeshError(
                    f"it has no array {array!r} on its elements; "
                    + (known if choice.seen else "leave that option out")
                )
            data = clean(raw, facet_file=listing(file.name for file in facets))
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
    facets: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None = None,
    periodic: bool | Pairs | None = None,
    array: str | None = None,
) -> MeshData:
    """Read a mesh of triangles or tetrahedra on rank 0, check it, and distribute it.

    Curved cells stay curved, a constant z coordinate and unused points are dropped, and cells
    are ghosted across facets, so that ``dS`` integrals work.

    Args:
        path: The file, whose content tells its format. Or a built-in mesh, such as
            ``"square:8"``, ``"square-crossed:4"``, ``"lshape:4"`` or ``"cube:3"``.
        comm: The ranks that share the mesh.
        facets: One or more further files, in any of the formats, with facets of this mesh. One
            without tags is a group with the file's name.
        periodic: The sides to join: ``True`` for the links of a Gmsh file, or pairs of boundary
            names such as ``[("left", "right")]``. ``False`` leaves links unused, without a warning.
        array: The name of the cell data that hold the groups, in VTK, XDMF and the like.

    Returns:
        A ``dolfinx.io.gmsh.MeshData``, whose ``facets("inlet")`` gives facets by name.

    Raises:
        FileNotFoundError: If there is no such file.
        MeshError: If the file holds no valid mesh. It is a ``ValueError``.
    """
    with errors_on_all_ranks(comm):
        given = [facets] if isinstance(facets, str | os.PathLike) else facets or []
        files = Path(path), [Path(file) for file in given]
        require_pairs(periodic)
        data = read_and_clean(*files, periodic, array) if comm.rank == 0 else None
    result, messages = distribute(comm, data, str(path))
    if len(messages) > MAX_WARNINGS:
        messages[MAX_WARNINGS:] = [f"it has {len(messages) - MAX_WARNINGS} more warnings"]
    for message in messages:
        warnings.warn(printable(f"{path}: {message}"), MeshWarning, stacklevel=2)
    return result
