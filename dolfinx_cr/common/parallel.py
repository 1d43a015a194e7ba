"""Errors that reach every rank, exchanges between ranks, and BLAS threads."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la
from dolfinx.common import IndexMap
from threadpoolctl import ThreadpoolController

#: Seconds for which a rank that has failed waits for the others.
PATIENCE = 10.0


def any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on at least one rank."""
    return bool(lasting_comm(comm).allreduce(bool(condition), op=MPI.LOR))


def double_type(values: npt.ArrayLike) -> np.dtype:
    """Double precision, which is complex if the values are."""
    return np.dtype(np.complex128 if np.iscomplexobj(values) else np.float64)


def global_sum(comm: MPI.Comm, values: npt.ArrayLike) -> np.ndarray:
    """Entry-wise sum over the ranks."""
    total = np.array(values, dtype=double_type(values))
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def global_max(comm: MPI.Comm, values: np.ndarray, initial: float = 0.0) -> float:
    """Largest entry on any rank, and at least ``initial``."""
    return lasting_comm(comm).allreduce(float(np.max(values, initial=initial)), op=MPI.MAX)


def largest_magnitudes(comm: MPI.Comm, arrays: Iterable[np.ndarray]) -> np.ndarray:
    """That of each array over all ranks; infinite if it holds a NaN."""
    sizes = np.array([max(a.max(initial=0.0), -a.min(initial=0.0)) for a in arrays], np.float64)
    sizes[np.isnan(sizes)] = np.inf
    comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
    return sizes


@contextmanager
def errors_on_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    if not any_rank(comm, error is not None):
        return
    try:
        shareable = MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        shareable = RuntimeError(f"{type(error).__name__}: {error}")
    first = next(e for e in lasting_comm(comm).allgather(shareable) if e is not None)
    try:
        raise error or first
    finally:
        # A reference cycle would free the caller's objects at a different time on each rank.
        del error, first


@contextmanager
def collective_call(comm: MPI.Comm, what: str, clean_up: Callable[[], None]) -> Iterator[None]:
    """Like ``errors_on_all_ranks``, for a library call that communicates.

    A rank that fails inside such a call may leave the others waiting there, out of reach of
    any exception. If they do not come out in time, that rank cleans up, and ends the whole run
    with the error.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as caught:
        failure = caught
    arrival, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while failure is not None and not arrival.Test():
        if time.monotonic() > deadline:
            message = f"dolfinx_cr: {what} failed on rank {comm.rank} alone: {failure}"
            print(message, file=sys.stderr, flush=True)
            time.sleep(1)  # Lets the launcher pass the message on.
            with suppress(OSError):
                clean_up()
            comm.Abort(1)
        time.sleep(0.01)
    arrival.Wait()
    try:
        with errors_on_all_ranks(comm):
            if failure is not None:
                raise failure
    finally:
        del failure


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run ``action`` on rank 0 and hand its result, or its error, to every rank."""
    with errors_on_all_ranks(comm):
        result = action() if comm.rank == 0 else None
    return lasting_comm(comm).bcast(result)


def equal_rows(comm: MPI.Comm, marks: np.ndarray) -> list[list[int]]:
    """Group the rows that are the same on every rank."""
    groups: dict[int, list[int]] = {}
    for row, own in enumerate(marks):
        first = next((k for k in groups if not any_rank(comm, np.any(marks[k] != own))), row)
        groups.setdefault(first, []).append(row)
    return list(groups.values())


def num_local(index_map: IndexMap) -> int:
    """Number of owned and ghost indices."""
    return index_map.size_local + index_map.num_ghosts


def global_indices(index_map: IndexMap) -> np.ndarray:
    """Global number of every owned and ghost index."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def from_owners(index_map: IndexMap, values: np.ndarray) -> np.ndarray:
    """Extend one value, or row of values, per owned index to the ghosts."""
    vector = la.vector(index_map, int(np.prod(values.shape[1:])), dtype=np.float64)
    extended = vector.array.reshape(num_local(index_map), *values.shape[1:])
    extended[: index_map.size_local] = values[: index_map.size_local]
    vector.scatter_forward()
    return extended.astype(values.dtype)


def sum_over_sharers(index_map: IndexMap, values: np.ndarray) -> np.ndarray:
    """Give every copy of an index the sum of the values of all its copies."""
    vector = la.vector(index_map, int(np.prod(values.shape[1:])), dtype=double_type(values))
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).copy()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread(*, always: bool = False) -> Iterator[None]:
    """Keep BLAS to one thread under MPI, where its threads would compete with the ranks."""
    if always or MPI.COMM_WORLD.size > 1:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    else:
        yield


def send_to_owners(
    comm: MPI.Comm, index_map: IndexMap, indices: np.ndarray, *records: np.ndarray
) -> list[np.ndarray]:
    """Send records to the rank that owns the index to which each belongs.

    Returns:
        The owned index of each record that arrived, and the records.
    """
    comm = lasting_comm(comm)
    owners = np.concatenate([np.full(index_map.size_local, comm.rank), index_map.owners])[indices]
    arrays = [global_indices(index_map)[indices], *records]
    received = comm.alltoall([[a[owners == rank] for a in arrays] for rank in range(comm.size)])
    arrived, *contents = (np.concatenate(parts) for parts in zip(*received, strict=True))
    return [arrived - index_map.local_range[0], *contents]


def fetch_rows(comm: MPI.Comm, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The rows with these global numbers, where the ranks hold consecutive blocks of them."""
    comm = lasting_comm(comm)
    ends = np.cumsum(comm.allgather(len(rows)))
    order = np.argsort(wanted)
    requests = comm.alltoall(np.split(wanted[order], np.searchsorted(wanted[order], ends[:-1])))
    answers = comm.alltoall([rows[numbers - ends[comm.rank] + len(rows)] for numbers in requests])
    result = np.empty((len(wanted), *rows.shape[1:]), rows.dtype)
    result[order] = np.concatenate(answers)
    return result


def gather_arrays(comm: MPI.Comm, *arrays: np.ndarray) -> list[np.ndarray]:
    """Concatenate each array over the ranks, on every rank."""
    comm = lasting_comm(comm)
    return [np.concatenate(parts) for parts in zip(*comm.allgather(arrays), strict=True)]


_lasting_comms: list[Any] = [MPI.COMM_WORLD, MPI.COMM_SELF]


def lasting_comm(comm: MPI.Comm) -> MPI.Intracomm:
    """A communicator of the same ranks that is never freed, for PETSc objects and for pickling.

    Under MPI, PETSc destroys a dropped object only in a clean-up of its communicator. On a
    mesh's own communicator, an object that outlives the mesh would be lost.

    A lower-case collective of mpi4py leaves a callback on its communicator. If an exception on its
    way up frees that communicator with its mesh, the callback fails and keeps a lock that all
    later calls wait for. DOLFINx makes such calls too, when it compiles under MPI.
    """
    for kept in _lasting_comms:
        if kept.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return kept
    _lasting_comms.append(comm.Dup())
    return _lasting_comms[-1]
