"""Which releases of DOLFINx this package accepts."""

import importlib
import re
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

OLDEST = NEWEST_TESTED = (0, 11)


def dolfinx_version() -> str:
    """The release of DOLFINx, if possible without the second that it takes to load."""
    spec = None if "dolfinx" in sys.modules else find_spec("dolfinx")
    if spec and spec.origin:
        folder = Path(spec.origin).parents[1]
        records = [
            *folder.glob("fenics_dolfinx-*.dist-info"),
            *folder.glob("dolfinx_solver_*.dist-info"),
        ]
        if len(records) == 1:
            return records[0].stem.partition("-")[2]
    return importlib.import_module("dolfinx").__version__


def check_dolfinx() -> None:
    """Refuse a release that is missing or too old, and warn on one rank of one that is untested."""
    try:
        # The binary wheel of DOLFINx finds its MPI library only if mpi4py has loaded it.
        from mpi4py import MPI

        version = dolfinx_version()
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"dolfinx_cr needs DOLFINx 0.11, but {error.name} is missing. On Linux x86-64, run "
            "pip install '.[binary]' in a clone of dolfinx_cr. Elsewhere, install fenics-dolfinx "
            "from conda-forge, or use the dolfinx/dolfinx Docker image.",
            name=error.name,
        ) from error
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if release < OLDEST:
        raise ImportError(
            f"dolfinx_cr needs DOLFINx {OLDEST[0]}.{OLDEST[1]} or later, but found {version}; "
            "upgrade DOLFINx."
        )
    if release > NEWEST_TESTED and MPI.COMM_WORLD.rank == 0:
        warnings.warn(
            f"dolfinx_cr is tested with DOLFINx {NEWEST_TESTED[0]}.{NEWEST_TESTED[1]}, not with "
            f"{version}; run its tests before you rely on it.",
            stacklevel=3,
        )
