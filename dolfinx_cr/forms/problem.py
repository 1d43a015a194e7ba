"""What ``LinearProblem`` and ``NonlinearProblem`` share: arguments, options and attributes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.algebra.krylov import Krylov
from dolfinx_cr.algebra.report import Report, SolveInfo
from dolfinx_cr.common.options import given_options, prefixed_options, user_options
from dolfinx_cr.common.parallel import one_blas_thread
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.forms.compiler import Blocks, as_blocks
from dolfinx_cr.forms.system import System
from dolfinx_cr.forms.users_solver import REASON, Matrices

DEFAULT_PREFIX = "dolfinx_cr_form_"
#: A form that needs more iterations than this with the tree goes to MUMPS.
MAX_ITERATIONS = 60
#: Enough where the factor holds the whole form. PETSc clears many vectors at a time, at a cost.
SHORT_RESTART = 4


def as_functions(u: Any, spaces: Sequence[fem.FunctionSpace]) -> list[fem.Function]:
    """The user's functions for the solution, one in each space."""
    functions = list(u) if isinstance(u, Sequence) else [u]
    if len(functions) != len(spaces) or not all(
        isinstance(function, fem.Function)
        and function.function_space.mesh is V.mesh
        and function.ufl_element() == V.ufl_element()
        and not len(function.function_space.component())
        for function, V in zip(functions, spaces, strict=False)
    ):
        raise ValueError(f"u must hold one Function in each of the problem's {len(spaces)} spaces.")
    return functions


class Problem:
    """A system, its Krylov method, and the attributes that DOLFINx's classes have."""

    def __init__(
        self,
        system: System,
        outer: PETSc.KSP | PETSc.SNES,
        functions: list[fem.Function],
        is_blocked: bool,
        bcs: Sequence[fem.DirichletBC] | None,
        P: Any,
        kind: Any,
        prefix: str,
        options: Mapping[str, Any] | None,
        flux_tolerance: float,
    ):
        if not prefix:
            raise ValueError("The PETSc options prefix cannot be empty; leave the argument out.")
        if not 0 <= flux_tolerance <= 1:
            raise ValueError("flux_tolerance must lie between 0 and 1.")
        self._system, self._functions, self._is_blocked = system, functions, is_blocked
        self._outer, self._kind, self._flux_tolerance = outer, kind, flux_tolerance
        self._prefix, self._options = prefix, dict(options or {})
        self._second_form = None if P is None else as_blocks(P, "P")
        self.bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else [] if bcs is None else bcs
        self.info = SolveInfo()
        self._matrices: Matrices | None = None
        self._last_b = self._last_x = np.zeros(system.unknowns.num_owned)
        outer.setOptionsPrefix(prefix)
        self._krylov = Krylov(outer.getKSP() if isinstance(outer, PETSc.SNES) else outer)
        system.lend_to(self._krylov)
        self._read_options()

    def _read_options(self) -> None:
        ksp, comm = self._krylov.ksp, self._system.comm
        with user_options(comm, self._prefix, self._options, excused=self._options) as used:
            self._given = given_options(self._prefix)
            defaults = {}
            if any(name.startswith(("pc_", "mat_")) for name in self._given):
                defaults = {"pc_type": "lu"}
                if "pc_type" not in self._given:
                    defaults["pc_factor_mat_solver_type"] = "mumps"
            else:
                ksp.setType("fgmres")
                ksp.setGMRESRestart(SHORT_RESTART if self._system.is_local else MAX_ITERATIONS)
                ksp.setTolerances(rtol=0, max_it=MAX_ITERATIONS)
            with prefixed_options(self._prefix, defaults, keep=True):
                if defaults:
                    ksp.getPC().setType("none")
                    self._attach_matrices()
                self._outer.setFromOptions()
            # A failure raises anyway, with a better message.
            self._outer.setErrorIfNotConverged(False)
            ksp.setErrorIfNotConverged(False)
            if self._matrices:
                self._matrices.split_fields(ksp.getPC(), self._functions)
        self._used = used

    @property
    def _has_ksp_options(self) -> bool:
        return any(name.startswith("ksp_") for name in self._given)

    @property
    def _has_users_solver(self) -> bool:
        return self._krylov.ksp.getPC().getType() != "python"

    def _current_matrices(self, report: Report | None = None) -> Matrices:
        with Progress(self._system.comm, "matrix") as progress:
            self._system.update(self.bcs, report or Report(progress))
        if self._matrices is None:
            self._matrices = Matrices(self._system, self._second_form, self._kind, self._prefix)
        self._matrices.update(self._krylov.ksp.getPC())
        return self._matrices

    def _attach_matrices(self, report: Report | None = None) -> None:
        self._system.assemble_from_now_on(REASON)
        matrices = self._current_matrices(report)
        self._krylov.ksp.setOperators(matrices.A, matrices.P or matrices.A)
        if report is not None:
            ksp, info = self._krylov.ksp, report.info
            # The user has changed the preconditioner by hand, and our limits do not fit it.
            rtol, _, _, limit = ksp.getTolerances()
            if limit == MAX_ITERATIONS and "ksp_max_it" not in self._given:
                ksp.setTolerances(rtol=rtol or 1e-8, max_it=10_000)
                ksp.setGMRESRestart(MAX_ITERATIONS)
            info.solver = "direct" if ksp.getPC().getType() in ("lu", "cholesky") else "iterative"
            info.method, info.reason = f"{ksp.getType()} with {ksp.getPC().getType()}", REASON

    @contextmanager
    def _solving(self, title: str) -> Iterator[Report]:
        system = self._system
        with (
            one_blas_thread(),
            user_options(system.comm, self._prefix, self._options, excused=self._used),
            Progress(system.comm, title) as progress,
        ):
            report = Report(progress)
            self.info, report.info.unknowns = report.info, system.unknowns.index_map.size_global
            if self._has_users_solver:
                system.assemble_from_now_on(REASON)
            yield report
        self._used = set(self._options)

    def _compiled(self, blocks: Blocks | None) -> Any:
        forms = blocks and [[self._system.compiler(form) for form in row] for row in blocks]
        return forms[0][0] if forms and not self._is_blocked else forms

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        vector = self._krylov.matrix.createVecLeft()
        vector.array_w[:] = values
        return vector

    @property
    def u(self) -> Any:
        """The solution: a function, or a list with one for each block."""
        return self._functions if self._is_blocked else self._functions[0]

    @cached_property
    def preconditioner(self) -> Any:
        """The compiled form ``P``."""
        return self._compiled(self._second_form)

    @property
    def A(self) -> PETSc.Mat:
        """The matrix with its conditions, assembled when asked for."""
        return self._current_matrices().A

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of ``P``, which only a preconditioner of the user's own looks at."""
        return self._current_matrices().P if self._second_form else None

    @property
    def b(self) -> PETSc.Vec:
        """A copy of the last right-hand side or, for a nonlinear problem, of the last residual."""
        return self._vector(self._last_b)

    @property
    def x(self) -> PETSc.Vec:
        """A copy of the last solution."""
        return self._vector(self._last_x)
