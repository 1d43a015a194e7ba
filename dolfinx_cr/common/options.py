"""PETSc options that hold for a while, and the checks on those that users give."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import any_rank

_OUT_OF_MEMORY = 55


def given_options(prefix: str) -> list[str]:
    """The names in PETSc's database that have this prefix, without it and in lower case."""
    prefix = prefix.lower()
    names = (name.lower() for name in PETSc.Options().getAll())
    return sorted(name.removeprefix(prefix) for name in names if name.startswith(prefix))


@contextmanager
def prefixed_options(prefix: str, options: Mapping[str, Any], *, keep: bool) -> Iterator[None]:
    """Put options into PETSc's database for a while; with ``keep``, earlier entries win."""
    database = PETSc.Options(prefix)
    earlier = {key: database.getString(key, "") for key in options if key in database}
    try:
        for key, value in options.items():
            if not (keep and key in earlier):
                database[key] = value
        yield
    finally:
        for key in options:
            if key in earlier:
                database[key] = earlier[key] or None
            else:
                del database[key]


@contextmanager
def hidden_options(prefix: str, names: Iterable[str]) -> Iterator[None]:
    """Take options out of PETSc's database for a while; they come back as unused."""
    database = PETSc.Options(prefix)
    hidden = {name: database.getString(name, "") for name in names}
    try:
        for name in hidden:
            del database[name]
        yield
    finally:
        for name, value in hidden.items():
            database[name] = value or None


@contextmanager
def user_options(
    comm: MPI.Comm, prefix: str, options: Mapping[str, Any], *, excused: Collection[str] = ()
) -> Iterator[set[str]]:
    """Apply a user's options; name them if PETSc fails, and warn of those that it did not use.

    Those in ``excused`` get no warning. The set that is yielded receives the ones that were used.
    """
    used: set[str] = set()
    with prefixed_options(prefix, options, keep=False):
        try:
            yield used
        except PETSc.Error as error:
            given = given_options(prefix)
            if not given or error.ierr == _OUT_OF_MEMORY:
                raise
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise ValueError(
                f"PETSc cannot work with the options {given}; change or remove them. {cause}"
            ) from None
        was_used = PETSc.Options().used
        used.update(key for key in options if any_rank(comm, was_used(prefix + key.lstrip("-"))))
    if unused := [key for key in options if key not in used and key not in excused]:
        warn(f"PETSc did not use the options {unused}.")
