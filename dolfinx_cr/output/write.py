"""Output for ParaView."""

import os
import re
import secrets
import shutil
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

import basix
from dolfinx import fem, io

from dolfinx_cr.common.arguments import require_number
from dolfinx_cr.common.atomic import prepare_folder
from dolfinx_cr.common.parallel import collective_call, errors_on_all_ranks, lasting_comm, on_root
from dolfinx_cr.elements.family import polynomial_degree
from dolfinx_cr.functions.discontinuous import interpolate_to_dg, standalone
from dolfinx_cr.output.series import NextStep, read_index, series_folder

SUFFIXES = (".pvd", ".bp")


def _as_lagrange(functions: tuple[fem.Function, ...]) -> list[fem.Function]:
    """The functions in one discontinuous space with VTK's nodes, and with distinct names."""
    parts = [standalone(function) for function in functions]
    if not parts:
        raise ValueError("There is nothing to write; pass one or more functions after the path.")
    mesh = parts[0].function_space.mesh
    if any(part.function_space.mesh is not mesh for part in parts):
        raise ValueError("The functions live on different meshes; write them to separate files.")
    elements = [part.ufl_element() for part in parts] + [mesh.ufl_domain().ufl_coordinate_element()]
    degree = max(map(polynomial_degree, elements))
    result = [interpolate_to_dg(part, degree, basix.LagrangeVariant.equispaced) for part in parts]
    for index, function in enumerate(result):
        if function.name in [earlier.name for earlier in result[:index]]:
            function.name = f"{function.name}_{index}"
    return result


def check_output_path(path: Path) -> None:
    """Refuse a path that ``write`` cannot use, and create its folder."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(
            f"{path}: cannot write this file type; use .pvd or .bp, which hold discontinuous "
            "fields of high degree."
        )
    is_earlier_output = (
        (path / "md.idx").exists() if path.suffix.lower() == ".bp" else path.is_file()
    )
    if path.exists() and not is_earlier_output:
        raise FileExistsError(f"{path}: exists and is not an earlier output; choose another name.")
    prepare_folder(path)


def _files_starting(folder: Path, prefix: str) -> list[Path]:
    return [file for file in folder.iterdir() if file.name.startswith(prefix)]


def _data_of(path: Path) -> list[Path]:
    """The data files or the folder that an earlier ``write`` made for this index file."""
    steps = read_index(path)
    if folder := series_folder(path, steps):
        return [folder] * folder.is_dir()
    token = re.search(r"(-[0-9a-f]{8})000000\.pvtu$", steps[0][1]) if steps else None
    return _files_starting(path.parent, path.stem + token[1]) if token else []


def _require_complete(draft: Path, ranks: int) -> None:
    """DOLFINx does not report a full disk, so count the files and look for the end of each."""
    files = _files_starting(draft.parent, draft.stem)
    if len(files) < 2 + ranks:
        raise OSError(f"{draft}: could not be written in full; check the free space and the quota.")
    for file in files:
        with file.open("rb") as stream:
            stream.seek(max(0, file.stat().st_size - 32))
            if b"</VTKFile>" not in stream.read():
                raise OSError(f"{file}: could not be written in full; check the free space.")


def _require_room(draft: Path, fields: list[fem.Function]) -> None:
    """Meet the usual failures now, while every rank can still be told."""
    comm = lasting_comm(fields[0].function_space.mesh.comm)
    least = comm.allreduce(sum(field.x.array.size for field in fields))
    with errors_on_all_ranks(comm):
        draft.with_name(f"{draft.stem}-{comm.rank}").touch()
        draft.with_name(f"{draft.stem}-{comm.rank}").unlink()
        if shutil.disk_usage(draft.parent).free < least:
            raise OSError(f"{draft.parent}: the disk is full; free space, or write elsewhere.")


def _write_draft(draft: Path, fields: list[fem.Function], discard: Callable[[], None]) -> None:
    """A ``VTKFile`` writes its index again when it is destroyed, so none outlives this call."""
    comm, is_vtk = fields[0].function_space.mesh.comm, draft.suffix == ".pvd"
    # Its own communicator keeps the agreement apart from a writer's unfinished exchange.
    step = partial(collective_call, lasting_comm(comm), f"writing into {draft.parent}", discard)
    _require_room(draft, fields)
    with step():
        writer = io.VTKFile(comm, draft, "w") if is_vtk else io.VTXWriter(comm, draft, fields)
    try:
        with step():
            writer.write_function(fields) if is_vtk else writer.write(0.0)
    finally:
        with step():
            writer.close()


def _set_aside(draft: Path) -> Path:
    """Where an earlier ``.bp`` folder waits while the draft takes its place."""
    return draft.with_name(f"{draft.stem}-old.bp")


def _publish(draft: Path, path: Path, step: NextStep | None, ranks: int) -> None:
    if step is not None:
        _require_complete(draft, ranks)
        outdated = [] if step.kept or step.dropped else _data_of(path)
        step.publish(draft)
    elif path.suffix.lower() == ".pvd":
        _require_complete(draft, ranks)
        outdated = _data_of(path)
        draft.replace(path)
    else:
        outdated = [path.rename(_set_aside(draft))] if path.exists() else []
        draft.rename(path)
    _remove(outdated)


def _discard(draft: Path, path: Path, step: NextStep | None) -> None:
    """Undo a write that has failed at any stage, unless the output is made of its data by now."""
    token = draft.stem.rpartition("-")[2]
    if path.is_file() and any(token in file for _, file in read_index(path)):
        return
    if _set_aside(draft).exists() and not path.exists():
        _set_aside(draft).rename(path)
    _remove(_files_starting(draft.parent, draft.stem))
    if step is not None:
        step.abandon()


def _remove(files: list[Path]) -> None:
    for file in files:
        shutil.rmtree(file) if file.is_dir() else file.unlink()


def check_series_path(path: Path) -> None:
    """Refuse a path that cannot hold a time series."""
    if path.suffix.lower() == ".bp":
        raise ValueError(f"{path}: DOLFINx cannot add to this file type; use .pvd for a series.")


def write(
    path: str | os.PathLike[str],
    *functions: fem.Function,
    time: float | None = None,
    append: bool | None = None,
) -> None:
    """Write functions for ParaView, exactly and with their jumps.

    An earlier output of the same name is replaced only once the new one is complete, and a series
    is readable after every step. A write that fails leaves no files. If one rank fails while the
    others wait for it inside ADIOS2, the run is ended with that error.

    Args:
        path: A ``.pvd`` file, whose data files go beside it, or a ``.bp`` folder (ADIOS2).
        functions: Functions on one mesh, or parts of mixed functions. They keep their names.
        time: Makes this a step of a series, which needs a ``.pvd`` file.
        append: Whether to keep the file's steps before that time, or to start a new series. By
            default they are kept if the time is later than the last one or, for a series that
            this process has written to, later than the first one.
    """
    path, fields, step = Path(path), _as_lagrange(functions), None
    comm, moment = (
        fields[0].function_space.mesh.comm,
        0.0 if time is None else require_number(time, "time"),
    )
    if time is not None:
        check_series_path(path)
    elif append is not None:
        raise ValueError("append applies to a series; give a time too.")
    on_root(comm, lambda: check_output_path(path))
    token = on_root(comm, lambda: secrets.token_hex(4))
    draft = path.with_name(f"{path.stem}-{token}{path.suffix.lower()}")
    if time is not None:
        step = on_root(comm, lambda: NextStep.plan(path, moment, append))
        draft = step.folder / f"step-{token}.pvd"
    discard = partial(_discard, draft, path, step)
    try:
        _write_draft(draft, fields, discard)
        on_root(comm, lambda: _publish(draft, path, step, comm.size))
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)
        if comm.rank == 0:
            discard()
        raise
