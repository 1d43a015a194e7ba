"""Runs a subcommand, and reports once however many ranks there are."""

import argparse
import importlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from mpi4py import MPI

from dolfinx_cr.cli.advice import in_options
from dolfinx_cr.cli.options import UsageError, parse
from dolfinx_cr.common.messages import printable


def _say(kind: str, message: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        line = printable(" ".join(in_options(str(message)).splitlines()))
        print(f"dolfinx-cr: {kind}: {line}", file=sys.stderr, flush=True)


@contextmanager
def _libraries_to_stderr() -> Iterator[None]:
    """Keep what PETSc or MUMPS may print away from the results."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit the locale.
    with open(os.devnull, "w") as nowhere:
        try:
            with redirect_stdout(nowhere if MPI.COMM_WORLD.rank else sys.stdout):
                arguments = parse(sys.argv[1:] if argv is None else argv)
        except UsageError as error:
            _say("error", error)
            sys.exit(2)
    return _run(arguments)


def _run(arguments: argparse.Namespace) -> int:
    # These load DOLFINx, which the help and a wrong option do without.
    from dolfinx_cr.cli.output import as_json
    from dolfinx_cr.common.petsc import ConvergenceError

    comm, command = MPI.COMM_WORLD, importlib.import_module(f"dolfinx_cr.cli.{arguments.command}")
    try:
        with _libraries_to_stderr(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            outcome = command.run(arguments)
    except (ValueError, OSError, ConvergenceError, ModuleNotFoundError) as error:
        named = str(error).startswith(
            tuple(str(Path(f)) for f in (arguments.mesh, *arguments.facets) if f)
        )
        _say("error", error if named else f"{arguments.mesh}: {error}")
        return 1
    except (KeyboardInterrupt, Exception) as error:
        # These may strike one rank alone, while the others wait for it.
        if isinstance(error, KeyboardInterrupt | MemoryError):
            cause = "out of memory" if isinstance(error, MemoryError) else "interrupted"
            print(f"dolfinx-cr: error: {arguments.mesh}: {cause}", file=sys.stderr, flush=True)
        else:
            traceback.print_exc()
        if comm.size > 1:
            comm.Abort(1)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    if comm.rank == 0:
        document = as_json(arguments.command, arguments.mesh, outcome.data)
        print(document if arguments.json else "\n\n".join(outcome.paragraphs), flush=True)
    return 0
