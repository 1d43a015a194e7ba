"""Parses the command line, runs a subcommand, and reports once however many ranks there are."""

import argparse
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

import dolfinx

import dolfinx_cr
from dolfinx_cr.cli import check, convergence, infsup, solve
from dolfinx_cr.cli.output import as_json
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.meshes.builtin import BUILTIN_MESHES
from dolfinx_cr.meshes.read import READERS

COMMANDS = {"check": check, "infsup": infsup, "solve": solve, "convergence": convergence}
_MESH_HELP = (
    f"a file ({' '.join(READERS)}), or NAME:N for a built-in mesh ({', '.join(BUILTIN_MESHES)})"
)


def _say(kind: str, message: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"dolfinx-cr: {kind}: {' '.join(str(message).splitlines())}",
            file=sys.stderr,
            flush=True,
        )


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see {self.prog} --help)")
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    def with_examples(examples: list[str]) -> dict[str, Any]:
        epilog = "\n  ".join(["examples:", *(f"dolfinx-cr {example}" for example in examples)])
        return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}

    parser = _Parser(
        prog="dolfinx-cr",
        description="Crouzeix-Raviart elements of any degree for Stokes flow.",
        **with_examples([module.EXAMPLES[0] for module in COMMANDS.values()]),
    )
    version = f"dolfinx-cr {dolfinx_cr.__version__} (DOLFINx {dolfinx.__version__})"
    parser.add_argument("--version", action="version", version=version)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        texts: dict[str, Any] = {"help": module.__doc__, "description": module.__doc__}
        subparser = subparsers.add_parser(name, **texts, **with_examples(module.EXAMPLES))
        optional: dict[str, Any] = {"nargs": "?", "default": convergence.DEFAULT_MESH}
        subparser.add_argument(
            "mesh", metavar="MESH", help=_MESH_HELP, **optional if module is convergence else {}
        )
        subparser.add_argument("--json", action="store_true", help="print the results as JSON")
        module.add_arguments(subparser)
    return parser


def _attach_formulas(words: Sequence[str]) -> list[str]:
    """Write ``--force -y,x`` as one word, or argparse would take the formula for an option."""
    result: list[str] = []
    for word in words:
        if result and result[-1] in ("--force", "--viscosity") and not word.startswith("--"):
            result[-1] += f"={word}"
        else:
            result.append(word)
    return result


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
    comm = MPI.COMM_WORLD
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit the locale.
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere if comm.rank else sys.stdout):
        arguments = _parser().parse_args(_attach_formulas(sys.argv[1:] if argv is None else argv))
    try:
        with _libraries_to_stderr(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            outcome = COMMANDS[arguments.command].run(arguments)
    except (ValueError, OSError, ConvergenceError, ModuleNotFoundError) as error:
        named = str(error).startswith(str(Path(arguments.mesh)))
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
