"""The file that holds a moment of a run: a ZIP archive of one JSON header and tables of doubles.

Rank 0 reads and writes it part by part, so no rank holds it whole. The archive's checksums show any
damage.
"""

import json
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.atomic import prepare_folder, replacing
from dolfinx_cr.common.parallel import any_rank, errors_on_all_ranks, lasting_comm, on_root
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.problems.cell_tables import CellTable
from dolfinx_cr.solvers.history import MAX_ORDER, History
from dolfinx_cr.solvers.lagged import Linearisation, Step
from dolfinx_cr.solvers.stepping import Control

FORMAT_VERSION = 1
#: The first member. Its name follows the 30 bytes with which the archive begins.
HEADER = "dolfinx_cr_checkpoint.json"
DOUBLE = np.dtype("<f8")
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    LookupError,
    TypeError,
    ValueError,
    EOFError,
    RuntimeError,
    OverflowError,
    OSError,
)


@dataclass(frozen=True)
class Moment:
    """All that a run needs to go on from its last step.

    Attributes:
        shown: The state that was yielded.
        fingerprint: That of the data.
        kept: What the preconditioner was made from, if the next step would use it.
    """

    shown: np.ndarray
    history: History
    control: Control
    fingerprint: np.ndarray
    kept: Linearisation | None


def _element_name(V: fem.FunctionSpace) -> str:
    element, shape = V.ufl_element(), tuple(map(int, V.value_shape))
    if info := element_info(V):
        name = f"CR({info.degree})" + f" {info.variant}" * (info.dim == 3 and info.degree > 1)
    elif element.is_quadrature or element.is_real:
        name = f"{element.family_name}({element.dim})"
    else:
        own = element.basix_element
        name = f"{'discontinuous ' * own.discontinuous}{own.family.name}({own.degree})"
        name += f" {own.lagrange_variant.name}" * (own.degree > 2 - 2 * own.discontinuous)
    return name + f" of shape {shape}" * bool(shape)


def _outline(unknowns: Unknowns) -> dict[str, Any]:
    """What a problem must share with the one that is stored."""
    topologies = [V.mesh.topology for V in unknowns.spaces]
    return {
        "elements": [
            " x ".join(_element_name(f.V) for f in unknowns.fields if f.block == block)
            for block in range(len(topologies))
        ],
        "cells": [own.index_map(own.dim).size_global for own in topologies],
        "widths": [CellTable(V, 1).width for V in unknowns.spaces],
    }


def _is_checkpoint(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(30 + len(HEADER))[30:] == HEADER.encode()


def check_checkpoint_path(path: Path) -> None:
    """Refuse to replace anything but an earlier checkpoint, and create the folder."""
    if path.exists() and not (path.is_file() and (not path.stat().st_size or _is_checkpoint(path))):
        raise FileExistsError(f"{path}: exists and is no checkpoint; choose another name.")
    prepare_folder(path)


@contextmanager
def _new_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """It takes the place of ``path`` once it is whole and on the disk."""
    check_checkpoint_path(path)
    path = path.resolve()
    with replacing(path) as draft, draft.open("wb") as stream:
        with zipfile.ZipFile(stream, "w") as archive:
            yield archive
        stream.flush()
        os.fsync(stream.fileno())
    # Drafts of runs that were killed.
    pattern = re.compile(rf"\.{re.escape(path.stem)}-[0-9a-f]{{8}}{re.escape(path.suffix)}")
    for old in filter(lambda file: pattern.fullmatch(file.name), path.parent.iterdir()):
        old.unlink(missing_ok=True)


def _on_root_in_turn(comm: MPI.Comm, parts: Iterator[np.ndarray]) -> Iterator[np.ndarray | None]:
    """Those of one rank after another; the other ranks get ``None`` for each."""
    for sender in range(comm.size):
        while True:
            part = next(parts, None) if comm.rank == sender else None
            if not any_rank(comm, part is not None):
                break
            yield (lasting_comm(comm).gather(part) or [None] * comm.size)[sender]


def save(path: Path, kind: str, unknowns: Unknowns, moment: Moment) -> None:
    """Write that of a problem of this kind. Collective."""
    comm, kept = lasting_comm(unknowns.comm), moment.kept
    vectors = [moment.shown, *moment.history.states, *([kept.step.past, kept.x] if kept else [])]
    header = {"version": FORMAT_VERSION, "problem": kind, **_outline(unknowns)}
    header["times"] = moment.history.times
    header["control"] = asdict(moment.control) | {"step": min(moment.control.step, 1e300)}
    header["fingerprint"] = moment.fingerprint
    header["linearisation"] = kept and [kept.step.t, kept.step.rate, kept.spent, kept.solves]
    header["scalars"] = [x[unknowns.num_owned :] for x in vectors]
    text = json.dumps(header, default=lambda array: array.tolist(), indent=1)
    vectors = [unknowns.spread(x[: unknowns.num_owned]) for x in vectors]
    with ExitStack() as stack:
        with errors_on_all_ranks(comm):
            if comm.rank == 0:
                archive = stack.enter_context(_new_archive(path))
                archive.writestr(HEADER, text)
        for block, (V, places) in enumerate(zip(unknowns.spaces, unknowns.places, strict=True)):
            parts = CellTable(V, len(vectors)).parts([x[places] for x in vectors])
            for number, part in enumerate(_on_root_in_turn(comm, parts)):
                with errors_on_all_ranks(comm):
                    if part is not None:
                        archive.writestr(f"{block}/{number}", part.astype(DOUBLE).tobytes())
        on_root(comm, stack.close)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(
            f"{path}: the checkpoint is damaged or cut short ({error}); use an earlier one."
        ) from None


def _member(path: Path, name: str) -> bytes:
    with _reading(path), zipfile.ZipFile(path) as archive:
        if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{name} is packed")
        return archive.read(name)


def _read_header(path: Path, kind: str, outline: dict[str, Any]) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file; save_checkpoint writes one.")
    if not _is_checkpoint(path):
        raise ValueError(
            f"{path}: is no checkpoint, or a damaged one; use one from save_checkpoint."
        )
    text = _member(path, HEADER)
    with _reading(path):
        header = dict(json.loads(text))
        is_newer = header["version"] > FORMAT_VERSION
        stored = {} if is_newer else {key: header[key] for key in ("problem", *outline)}
    if is_newer:
        raise ValueError(
            f"{path}: has the format version {header['version']}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade dolfinx_cr."
        )
    if stored["problem"] != kind:
        raise ValueError(f"{path}: holds a run of a {stored['problem']}; load it into one.")
    if stored["elements"] != outline["elements"]:
        raise ValueError(
            f"{path}: is from another space, with the elements {stored['elements']} and not "
            f"{outline['elements']}; make the problem as it was."
        )
    if stored["cells"] != outline["cells"]:
        raise _other_mesh(path, f"it has {stored['cells']} cells, and not {outline['cells']}")
    if stored["widths"] != outline["widths"]:
        raise _other_mesh(path, "its cells have another shape or degree")
    return header


def _other_mesh(path: Path, sign: str) -> ValueError:
    return ValueError(f"{path}: is from another mesh, as {sign}; use the mesh of that run.")


def _part(path: Path, name: str, width: int) -> np.ndarray:
    data = _member(path, name)
    with _reading(path):
        rows = np.frombuffer(data, DOUBLE).reshape(-1, width).astype(np.float64)
        if not (rows.size and np.isfinite(rows).all()):
            raise ValueError(f"{name} is empty or not finite")
    return rows


def _read_functions(path: Path, block: int, V: fem.FunctionSpace, count: int) -> list[np.ndarray]:
    """The parts go to the ranks in turn."""
    comm, table, topology = lasting_comm(V.mesh.comm), CellTable(V, count), V.mesh.topology
    own, left, number = (
        [np.zeros((0, table.width))],
        topology.index_map(topology.dim).size_global,
        0,
    )
    while left > 0:
        with errors_on_all_ranks(comm):
            part = _part(path, f"{block}/{number}", table.width) if comm.rank == 0 else own[0]
        left -= comm.bcast(len(part))
        own.append(
            comm.scatter([part if r == number % comm.size else own[0] for r in range(comm.size)])
        )
        number += 1
    if (functions := table.functions(np.concatenate(own))) is None:
        raise _other_mesh(path, "its cells lie elsewhere, or list their vertices in another order")
    return functions


def _control(header: dict[str, Any]) -> Control:
    stored, times = header["control"], np.array(header["times"], dtype=float)
    values: dict[str, Any] = {key: float(stored[key]) for key in ("origin", "outlook_end", "step")}
    values |= {key: int(stored[key]) for key in ("order", "equal_steps", "failures", "pause")}
    values |= {key: np.array(stored[key], float) for key in ("levels", "peak", "outlook")}
    control = Control(**values)
    is_sound = (
        0 < len(times) <= MAX_ORDER + 1
        and np.isfinite([*times, control.origin, *control.levels, *control.peak]).all()
        and np.all(np.diff(times) < 0)
        and 2 <= control.order <= max(2, len(times) - 1)
        and control.step > 0
        and 0 <= control.failures <= 5
    )
    if not is_sound:
        raise ValueError("its steps make no sense")
    return control


def load(path: Path, kind: str, unknowns: Unknowns, num_scalars: int) -> Moment:
    """Read one, and refuse it unless it is whole and belongs to such a problem. Collective."""
    header = on_root(unknowns.comm, partial(_read_header, path, kind, _outline(unknowns)))
    with _reading(path):
        control, times = _control(header), list(map(float, header["times"]))
        fingerprint = np.array(header["fingerprint"], dtype=float).reshape(-1, 2)
        t, rate, spent, solves = map(float, (is_kept := header["linearisation"]) or [0] * 4)
        count = 1 + len(times) + 2 * bool(is_kept)
        scalars = [np.array(own, dtype=float) for own in header.get("scalars", [[]] * count)]
        sizes = [len(own) for own in scalars[: count - bool(is_kept)]]
        if (
            len(scalars) != count
            or len(set(sizes)) > 1
            or not np.isfinite(np.hstack(scalars)).all()
        ):
            raise ValueError("its scalars make no sense")
    if sizes[0] != num_scalars:
        raise ValueError(
            f"{path}: holds {sizes[0]} numbers for Inflows and Windkessels, and this problem has "
            f"{num_scalars}; make the problem as it was."
        )
    parts = [_read_functions(path, block, V, count) for block, V in enumerate(unknowns.spaces)]
    shown, *vectors = (
        np.concatenate(
            [x[: own.stop - own.start] for x, own in zip(arrays, unknowns.owned, strict=True)]
            + [numbers]
        )
        for *arrays, numbers in zip(*parts, scalars, strict=True)
    )
    history = History(times[0], vectors[0])
    history.times, history.states = times, vectors[: len(times)]
    kept = (
        Linearisation(Step(t, rate, vectors[-2]), vectors[-1], spent, int(solves))
        if is_kept
        else None
    )
    return Moment(shown, history, control, fingerprint, kept)
