"""``read_waveform``: a flow rate or another signal, from a table of its values in time."""

import os
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.interpolate import PchipInterpolator

from dolfinx_cr.common.arguments import require_number
from dolfinx_cr.common.messages import printable, warn
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.common.tables import Table, read_table

#: Times or values that differ by less than this share of their range are the same.
ROUNDING = 1e-9
_TIME = re.compile(r"^\W*(t|time|zeit|temps|tiempo|tempo)(?![a-z])", re.IGNORECASE)
_RATE = re.compile(r"^\W*(q(?![a-z])|rate)|flow|flux", re.IGNORECASE)


class Waveform:
    """A function of the time. Between two rows it is smooth, and stays within their values.

    Attributes:
        times: Those of the rows.
        values: Their values.
        period: That with which it repeats, or ``None``.
    """

    def __init__(self, times: np.ndarray, values: np.ndarray, period: float | None, name: str):
        self.times, self.values, self.period, self._name = times, values, period, name
        self._slack = ROUNDING * np.ptp(times)
        if period is not None:
            times, values = self._one_period(period)
            times = np.concatenate([times + k * period for k in (-1, 0, 1, 2)])
            values = np.tile(values, 4)
        self._curve = PchipInterpolator(times, values)

    def _one_period(self, period: float) -> tuple[np.ndarray, np.ndarray]:
        """Without a row for its end."""
        times, values, span = self.times, self.values, np.ptp(self.times)
        if period < span - self._slack:
            raise ValueError(
                f"{self._name}: its times span {span:.9g}, which is more than the period of "
                f"{period:.9g}; keep the rows of one period."
            )
        if period > span + self._slack:
            return times, values
        if abs(values[-1] - values[0]) > ROUNDING * np.ptp(values):
            warn(
                f"{self._name}: it starts with {values[0]:g} but ends with {values[-1]:g}, so "
                f"their mean stands for both. If the period is longer than {span:.9g}, give it."
            )
        return times[:-1], np.append((values[0] + values[-1]) / 2, values[1:-1])

    def __call__(self, t: float) -> float:
        """The value at this time."""
        t, first, last = float(t), self.times[0], self.times[-1]
        if self.period is not None:
            return float(self._curve(first + (t - first) % self.period))
        if not first - self._slack <= t <= last + self._slack:
            raise ValueError(
                f"{self._name}: its times go from {first:.9g} to {last:.9g}, so it has no value at "
                f"{t:.9g}. Add rows, or repeat it with period=True."
            )
        return float(self._curve(t))


def _only(pattern: re.Pattern[str], headings: list[str], but: int | None = None) -> int | None:
    found = [k for k, heading in enumerate(headings) if k != but and pattern.search(heading)]
    return found[0] if len(found) == 1 else None


def _columns(table: Table, column: str | int | None) -> tuple[int, int]:
    """That of the time, and that of the value."""
    count, timed = table.values.shape[1], [h for h in table.headers if _only(_TIME, h) is not None]
    headings = next(iter(timed + table.headers), [])
    time = _only(_TIME, headings)
    if column is None and count == 2:
        return (1, 0) if time == 1 else (0, 1)
    value = _only(_RATE, headings, time) if time is not None else None
    if isinstance(column, str):
        name = re.compile(rf"(?<!\w){re.escape(column)}(?!\w)", re.IGNORECASE)
        value = _only(name, headings, time or 0)
    elif column is not None:
        value = column if column in range(count) and column != (time or 0) else None
    if value is None:
        names = f" ({', '.join(map(repr, headings[:8]))})" * bool(headings)
        wanted = "holds the rate" if column is None else f"is meant by {column!r}"
        raise ValueError(
            f"it is unclear which of its {count} columns{names} {wanted}; keep two columns, or "
            "name one with column=. Decimal commas need another separator than the comma"
        )
    return time or 0, value


def _read(path: Path, column: str | int | None) -> tuple[np.ndarray, np.ndarray]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file; check the path")
    try:
        table = read_table(path)
        times, values = table.values.T[list(_columns(table, column))]
        lines = table.lines
        # SimVascular's first row counts the others, and then the Fourier modes.
        if times[0] == len(times) - 1 > 1 and times[0] > times[1] and values[0] % 1 == 0:
            times, values, lines = times[1:], values[1:], lines[1:]
        if len(falling := np.flatnonzero(np.diff(times) <= 0)):
            row = falling[0] + 1
            raise ValueError(
                f"the times must rise, but line {lines[row]} has {times[row]:g} after "
                f"{times[row - 1]:g}; sort the rows, and keep one for each time"
            )
    except ValueError as error:
        raise ValueError(printable(f"{path}: {error}")) from None
    return times, values


def read_waveform(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    period: float | bool = False,
    column: str | int | None = None,
    scale: float | None = None,
) -> Waveform:
    """Read a CSV file of times and values, as a function of the time for ``Inflow``.

    It may have any usual separator, decimal commas, empty rows, a header and a title. Its numbers
    are taken in the problem's units, whatever the header says.

    Args:
        path: The file.
        comm: The ranks that make this call.
        period: That with which it repeats; ``True`` for the span of its times.
        column: With more than two columns, the heading or the index of that with the values.
        scale: A factor for the values, for other units or the other sign.
    """
    times, values = on_root(comm, lambda: _read(Path(path), column))
    if scale is not None:
        values = values * require_number(scale, "scale")
    elif Path(path).suffix == ".flow" and np.trapezoid(values, times) < 0:
        warn(
            f"{printable(str(path))}: its mean is negative, so as an inflow it makes fluid leave. "
            "SimVascular has the other sign; pass scale=-1, or write --inflow NAME=-1*FILE."
        )
    if isinstance(period, bool | None):
        return Waveform(times, values, float(np.ptp(times)) if period else None, str(path))
    return Waveform(times, values, require_number(period, "period"), str(path))
