"""What a process has left."""

import gc
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import pytest

from dolfinx_cr.common.native import release_free_pages


def free_communicators():
    """How many more MPI can create. MPICH has about 2000; other libraries are not counted."""
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    if len(taken) == 5000:
        pytest.skip("This MPI has too many communicators to count.")
    return len(taken)


def assert_no_leak(action):
    """The first runs may fill caches; later ones must leave as many communicators as they found."""
    left = []
    for repeats in (2, 2):
        for _ in range(repeats):
            action()
            gc.collect()
        left.append(free_communicators())
    assert left[1] == left[0]


def resident_megabytes():
    # Free pages would count or not by what earlier tests have done to the heap.
    release_free_pages()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20
