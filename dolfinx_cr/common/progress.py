"""A one-line progress display."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType
from typing import Self

from mpi4py import MPI


def _writes_to_terminal() -> bool:
    if sys.stderr is not None and sys.stderr.isatty():
        return True
    # mpirun gives each rank a pipe, so ask where the launcher's own output goes.
    try:
        process = Path("/proc", str(os.getppid()))
        while (process / "comm").read_text().startswith(("hydra", "mpi", "prte", "orte")):
            if os.readlink(process / "fd/2").startswith(("/dev/pts", "/dev/tty")):
                return True
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    except OSError:
        pass
    return False


class Progress:
    """Shows on rank 0 what long work is doing, if standard error is a terminal.

    The environment variable ``DOLFINX_CR_PROGRESS`` forces it on (1) or off (0).

    Attributes:
        topic: Stands before each text.
    """

    DELAY = 1.0
    INTERVAL = 0.2

    def __init__(self, comm: MPI.Comm, title: str):
        setting = os.environ.get("DOLFINX_CR_PROGRESS")
        self._enabled = comm.rank == 0 and (setting == "1" if setting else _writes_to_terminal())
        self._title, self._start = title, time.perf_counter()
        self._due = self._start + (0 if setting else self.DELAY)
        self._shown = self._line = self.topic = ""

    def show(self, text: str) -> None:
        """Replace the line. Successive counts of one activity are thinned out."""
        now = time.perf_counter()
        same_activity = self._shown.split()[:1] == text.split()[:1]
        if self._enabled and now >= self._due + same_activity * self.INTERVAL:
            self._line = f"{self._title}: {self.topic}{text} [{now - self._start:.0f} s]"
            self._due, self._shown = now, text
            self._print(self._line)

    def _print(self, line: str) -> None:
        if self._shown:
            print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Clear the line while the caller's own code runs, which may print."""
        self._print("")
        yield
        self._print(self._line)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._print("")
