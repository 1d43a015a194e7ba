"""The PETSc options of a problem that chooses its own preconditioner."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dolfinx_cr.common.options import given_options, user_options
from dolfinx_cr.problems.nonlinear_solver import NonlinearSolver
from dolfinx_cr.problems.users_solver import UsersSolver
from dolfinx_cr.solvers.system import System


class OwnOptions:
    """It hands them to PETSc's methods, and refuses those that choose a preconditioner.

    Attributes:
        is_steered: Whether some are for Newton's method or its Krylov method.
    """

    def __init__(
        self,
        system: System,
        users: UsersSolver,
        newton: NonlinearSolver,
        options: Mapping[str, Any] | None,
    ):
        self._comm = system.comm
        self._prefix = prefix = system.prefixes.own
        self._options = dict(options or {})
        with user_options(self._comm, prefix, self._options, excused=self._options) as self._used:
            given = given_options(prefix)
            if any(name.startswith(("pc_", "mat_")) for name in given):
                raise ValueError(
                    "This problem chooses its own preconditioner. For another, give the form, "
                    "with convection for a flow, to NonlinearProblem."
                )
            self.is_steered = any(name.startswith(("snes_", "ksp_")) for name in given)
            users.read_options(newton.steered.snes)

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """For one solve."""
        with user_options(self._comm, self._prefix, self._options, excused=self._used):
            yield
        self._used = set(self._options)
