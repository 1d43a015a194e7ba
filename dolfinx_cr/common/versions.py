"""Which releases of DOLFINx this package accepts."""

import re
import warnings

from mpi4py import MPI

OLDEST = NEWEST_TESTED = (0, 11)


def check_dolfinx(version: str) -> None:
    """Refuse a release that is too old, and warn on one rank about one that is not tested."""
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
