"""What surrounds every solve of a problem: its PETSc options, BLAS's threads and the clock."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from dolfinx import fem

from dolfinx_cr.common.options import given_options, user_options
from dolfinx_cr.common.parallel import one_blas_thread
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.system import System


class Setting:
    """That for one system. An option that its first solve leaves unused gets a warning."""

    def __init__(self, system: System, options: Mapping[str, Any] | None):
        self._system = system
        self._options = dict(options or {})
        self._in_force = partial(user_options, system.comm, system.prefixes.own, self._options)
        self._used: set[str] = set()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """For PETSc's methods to take their options; ``given`` names all that have the prefix."""
        with self._in_force(excused=self._options) as self._used:
            self.given = given_options(self._system.prefixes.own)
            yield

    def has(self, *kinds: str) -> bool:
        """Whether some of those begin like this."""
        return any(name.startswith(kinds) for name in self.given)

    @contextmanager
    def solving(self, report: Report, functions: Sequence[fem.Function] = ()) -> Iterator[None]:
        """For one solve, after whose failure the user's ``functions`` are as they were."""
        report.info.unknowns = self._system.unknowns.index_map.size_global
        excused = self._options if self._system.preconditioner else self._used
        kept = [w.x.array.copy() for w in functions]
        try:
            with report.timer("other"), one_blas_thread(), self._in_force(excused=excused):
                yield
        except BaseException:
            for w, values in zip(functions, kept, strict=True):
                w.x.array[:] = values
            raise
        self._used = set(self._options)
