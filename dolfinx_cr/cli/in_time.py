"""A run in time: its series, and the record of its forces and fluxes."""

import argparse
import csv
import os
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.cli.boundaries import Boundaries
from dolfinx_cr.cli.formulas import parse_formula
from dolfinx_cr.cli.wall_shear import WallShear
from dolfinx_cr.common.atomic import replacing
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.flow.navier_stokes.problem import NavierStokesProblem
from dolfinx_cr.output.plot import Curves
from dolfinx_cr.output.series import cut_series
from dolfinx_cr.output.write import write

#: The first column's heading, by which an earlier record is known.
_TIME = "time"


def check_record_path(path: Path) -> None:
    """Refuse to replace a file that is no earlier record."""
    if path.exists():
        with path.open(encoding="utf-8-sig", errors="replace") as stream:
            # A mesh without any boundary gives the times alone.
            starts = f"{_TIME},flux of", f'{_TIME},"f', f"{_TIME},force"
            if not ((line := stream.readline(64)).startswith(starts) or line == f"{_TIME}\n"):
                raise FileExistsError(
                    f"{path}: exists and is no earlier record; choose another --output."
                )


def _columns(rows: list[dict[str, Any]], openings: list[dict[str, Any]]) -> dict[str, float]:
    """No heading starts with a user's name, so a spreadsheet takes none for a formula."""
    uses, columns = Counter(row["name"] for row in rows), {}
    for row in rows:
        name = row["name"] + f" ({row['tag']})" * (uses[row["name"]] > 1)
        if row["flux"] is not None:
            columns[f"flux of {name}"] = row["flux"]
        for axis, force in zip("xyz", row["force"], strict=False):
            columns[f"force {axis} on {name}"] = float(force)
    return columns | {f"pressure at {row['name']}": row["pressure"] for row in openings}


class Record:
    """A CSV file that is whole after every step, and replaces an earlier one at the first."""

    _earlier: list[str] | None = None

    def __init__(self, path: Path):
        self.path, self._lines = path, list[list[float]]()
        self._headings = list[str]()

    def take_up(self, t: float) -> None:
        """Keep the file's lines up to a step at this time. It changes with the next line."""
        if not self.path.exists():
            return
        with self.path.open(newline="", encoding="utf-8-sig", errors="replace") as stream:
            rows = csv.reader(stream)
            # Lines after the checkpoint may be cut short.
            with suppress(ValueError, csv.Error):
                self._earlier = next(rows)
                for row in filter(None, rows):
                    self._lines.append(list(map(float, row)))
                    if len(row) != len(self._earlier) or self._lines[-1][0] > t:
                        break
                    if self._lines[-1][0] == t:
                        return
        raise self._of_another_run(f"has no line for the checkpoint's time {t:.9g}")

    def _of_another_run(self, sign: str) -> ValueError:
        return ValueError(
            f"{self.path}: {sign}, so it is no record of this run; choose another --output."
        )

    def add(self, t: float, rows: list[dict[str, Any]], openings: list[dict[str, Any]]) -> None:
        """Append one line."""
        columns = {_TIME: t} | _columns(rows, openings)
        self._lines.append(list(columns.values()))
        if self._headings:
            whole = self.path.stat().st_size
            try:
                with self.path.open("a", newline="", encoding="utf-8") as stream:
                    csv.writer(stream).writerow(self._lines[-1])
            except OSError:
                os.truncate(self.path, whole)
                raise
            return
        if self._earlier not in (None, list(columns)):
            raise self._of_another_run("has other columns")
        self._headings = list(columns)
        with replacing(self.path) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream).writerows([self._headings, *self._lines])

    def panels(self) -> list[Curves]:
        """One for the fluxes, one for the pressures, and one for each component of the forces."""
        times, *columns = np.array(self._lines).T if self._lines else [np.zeros(0)]
        panels = []
        for prefix in ("force x on ", "force y on ", "force z on ", "flux of ", "pressure at "):
            series = {
                heading.removeprefix(prefix).replace("$", r"\$"): (times, values)
                for heading, values in zip(self._headings[1:], columns, strict=True)
                if heading.startswith(prefix)
            }
            panels += [Curves(series, "time", prefix.rsplit(maxsplit=1)[0])] * bool(series)
        return panels


def checkpoint_path(output: Path) -> Path:
    """That beside a series."""
    return output.with_suffix(".checkpoint")


def follow(
    arguments: argparse.Namespace,
    problem: NavierStokesProblem,
    boundaries: Boundaries,
    time: fem.Constant,
    output: Path,
    record: Record,
    shear: WallShear | None,
) -> tuple[fem.Function, fem.Function]:
    """Run to the end, and return the last state."""
    mesh, end, start = problem.V.mesh, arguments.end, 0.0
    initial = parse_formula(arguments.initial or "0", mesh, vector=True, time=time)
    if is_continued := arguments.restart is not None:
        source = Path(arguments.restart or checkpoint_path(output))
        start, initial, _ = problem.load_checkpoint(source)
        if start >= end:
            raise ValueError(f"{source}: is at t = {start:.9g} already; give a later --end.")
        on_root(mesh.comm, partial(record.take_up, start))

    def frame(t: float) -> int:
        return int(t / end * (arguments.frames or 100) + 1e-9)

    given = {name: getattr(arguments, name) for name in ("step", "tolerance", "max_step")}
    options = {name: value for name, value in given.items() if value is not None}
    run, written = problem.evolve(initial, end, time=time, start=start, **options), frame(start)
    appends = dict.fromkeys([output, *([shear.path] if shear else [])], False)
    for count, (t, u, p) in enumerate(run, start=1):
        on_root(mesh.comm, partial(record.add, t, boundaries.measure(u), boundaries.openings()))
        series = {output: [u, p]}
        if shear:
            shear.measure(problem, t)
            series[shear.path] = [shear.stress]
        if is_continued and count == 1:
            appends = {
                path: on_root(mesh.comm, partial(cut_series, path, start)) for path in series
            }
        if frame(t) > written or t == end:
            for path, functions in series.items():
                write(path, *functions, time=t, append=appends[path])
            written, appends = frame(t), dict.fromkeys(series, True)
        # It comes last, so that the other files always reach as far.
        if arguments.checkpoint_every and (count % arguments.checkpoint_every == 0 or t == end):
            problem.save_checkpoint(checkpoint_path(output))
    return u, p
