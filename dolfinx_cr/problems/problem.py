"""What ``LinearProblem`` and ``NonlinearProblem`` share: arguments, options and attributes."""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import create_vector

from dolfinx_cr.common.arguments import require_tolerances
from dolfinx_cr.common.curvature import safe_degree
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.options import prefixed_options
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.operators.compiler import Blocks, Compiler, as_blocks
from dolfinx_cr.operators.form import FormOperator
from dolfinx_cr.problems.users_matrices import Matrices
from dolfinx_cr.problems.users_solver import REASON, UsersSolver
from dolfinx_cr.solvers.matrices import is_nest
from dolfinx_cr.solvers.preconditioners.interface import Prefixes
from dolfinx_cr.solvers.report import Report, SolveInfo
from dolfinx_cr.solvers.setting import Setting
from dolfinx_cr.solvers.system import MakeConditions, System

DEFAULT_PREFIX = "dolfinx_cr_form_"
#: The defaults of PETSc's Krylov methods.
STOCK_RTOL, STOCK_MAX_IT = 1e-5, 10_000


def form_prefixes(prefix: str) -> Prefixes:
    """The problem's own is that of the user's Krylov method, so ours has another."""
    if not prefix:
        raise ValueError("The PETSc options prefix cannot be empty; leave the argument out.")
    return Prefixes(prefix, prefix + "correction_", prefix + "interface_")


def as_functions(
    u: Any, spaces: Sequence[fem.FunctionSpace], name: str = "u"
) -> list[fem.Function]:
    """The user's functions for the solution, one in each space."""
    functions = list(u) if isinstance(u, Sequence) else [u]
    if len(functions) != len(spaces) or not all(
        isinstance(function, fem.Function)
        and function.function_space.mesh is V.mesh
        and function.ufl_element() == V.ufl_element()
        and not len(function.function_space.component())
        for function, V in zip(functions, spaces, strict=False)
    ):
        raise ValueError(
            f"{name} must hold one Function in each of the problem's {len(spaces)} spaces."
        )
    return functions


def as_conditions(bcs: Sequence[fem.DirichletBC] | None) -> Sequence[fem.DirichletBC]:
    """The user's own list, or a new one for a single condition or none."""
    return [bcs] if isinstance(bcs, fem.DirichletBC) else [] if bcs is None else bcs


def _warn_of_low_degree(unknowns: Unknowns) -> bool:
    """Say if a constant pressure would push a velocity through curved facets."""
    for field in unknowns.fields:
        mesh, info = field.V.mesh, element_info(field.V)
        is_velocity = tuple(field.V.value_shape) == (mesh.geometry.dim,)
        if info and is_velocity and info.degree < (safe := safe_degree(mesh)):
            warn(
                f"On these curved cells a constant pressure or stress moves CR({info.degree}) "
                f"fields such as {field.name}, and cells do not conserve mass. Use degree "
                f"{safe} or higher, or StokesProblem or NavierStokesProblem."
            )
            return True
    return False


def conditions_of(unknowns: Unknowns) -> MakeConditions:
    """Those of a user's form, whose first making may warn of its degree."""
    warned = list[bool]()

    def make(bcs: Sequence[fem.DirichletBC], held: np.ndarray | None) -> Conditions:
        if not any(warned):
            warned.append(_warn_of_low_degree(unknowns))
        return Conditions(unknowns, bcs, held)

    return make


class Problem:
    """A system, its Krylov method, and the attributes that DOLFINx's classes have."""

    #: Whether the user has the outer method in hand, and may have changed it.
    _is_handed_out = False

    def __init__(
        self,
        blocks: Blocks,
        spaces: list[fem.FunctionSpace],
        compiler: Compiler,
        prefix: str,
        functions: list[fem.Function],
        is_blocked: bool,
        bcs: Sequence[fem.DirichletBC] | None,
        P: Any,
        kind: Any,
        options: Mapping[str, Any] | None,
        flux_tolerance: float,
        tolerance: float | None,
        solver: str,
    ):
        require_tolerances(tolerance, flux_tolerance)
        self._operator = FormOperator(blocks, Unknowns(spaces), compiler)
        self._system = system = System(
            self._operator, conditions_of(self._operator.unknowns), form_prefixes(prefix), solver
        )
        self._functions = functions
        self._is_blocked = is_blocked
        self._kind = kind
        self._setting = Setting(system, options)
        self._second_form = None if P is None else as_blocks(P, "P")
        self.bcs = as_conditions(bcs)
        self.info = SolveInfo()
        self._last_b = self._last_x = np.zeros(system.unknowns.num_owned)
        second = self._second_form and FormOperator(self._second_form, system.unknowns, compiler)
        self._users = UsersSolver(system, second or None, kind)
        self._users.ksp.on_matrices = weakref.WeakMethod(self._current_matrices)

    def _read_options(self, outer: PETSc.KSP | PETSc.SNES) -> None:
        users, setting = self._users, self._setting
        with setting.reading():
            defaults: dict[str, Any] = {}
            has_chosen = setting.has("pc_", "mat_")
            users.is_default = bool(
                not has_chosen and self._second_form and "ksp_type" in setting.given
            )
            if users.is_default:
                defaults["pc_type"] = "ilu" if self._system.comm.size == 1 else "bjacobi"
            elif has_chosen:
                users.ksp.setTolerances(rtol=STOCK_RTOL)
                if "pc_type" not in setting.given:
                    defaults = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
            if (has_chosen or users.is_default) and self._system.choice.solver != "auto":
                raise ValueError(
                    "The PETSc options choose a preconditioner, and so does solver=; leave out "
                    "one. Ours take the prefixes velocity_, pressure_ and field_."
                )
            if has_chosen or users.is_default:
                users.ksp.setType("gmres")
                users.ksp.setTolerances(max_it=STOCK_MAX_IT)
                users.ksp.getPC().setType("none")
                self._attach()
            with prefixed_options(self._system.prefixes.own, defaults, keep=True):
                users.read_options(outer)
            if users.matrices:
                users.matrices.split_fields(users.ksp.getPC(), self._functions)

    def _attach(self) -> None:
        """Have PETSc's methods work on assembled matrices."""
        self._users.attach()

    def _current_matrices(self) -> Matrices:
        self._attach()
        return self._users.follow(self.bcs)

    @contextmanager
    def _solving(self, title: str, guesses: Sequence[fem.Function] = ()) -> Iterator[Report]:
        with (
            Progress(self._system.comm, title) as progress,
            self._setting.solving(report := Report(progress), guesses),
        ):
            self.info = report.info
            if not self._users.has_own_preconditioner:
                self._system.assemble_from_now_on(REASON)
                self._attach()
            yield report
            if report.info.factorisation:
                report.info.method = f"FGMRES with {report.info.method}"

    def _compiled(self, blocks: Blocks | None) -> Any:
        forms = blocks and [[self._operator.compiler(form) for form in row] for row in blocks]
        return forms[0][0] if forms and not self._is_blocked else forms

    def _vector(self, values: np.ndarray, name: str) -> PETSc.Vec:
        kind = "nest" if is_nest(self._kind) else "mpi" if self._is_blocked else None
        vector = create_vector(self._system.unknowns.spaces, kind=kind)
        vector.setOptionsPrefix(self._system.prefixes.own + name)
        with vector as array:
            array[:] = values
        for part in vector.getNestSubVecs() if kind == "nest" else [vector]:
            part.ghostUpdate()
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
        return self._vector(self._last_b, "b_")

    @property
    def x(self) -> PETSc.Vec:
        """A copy of the last solution."""
        return self._vector(self._last_x, "x_")
