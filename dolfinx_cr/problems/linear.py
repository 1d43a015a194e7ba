"""``LinearProblem``: DOLFINx's class of that name, with our solver and checks."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_cr.operators.compiler import Compiler, as_blocks, as_vector, has_parts, spaces_of
from dolfinx_cr.problems.linear_solver import SteeredSolve
from dolfinx_cr.problems.problem import DEFAULT_PREFIX, Problem, as_functions


class LinearProblem(Problem):
    """The problem a(u, v) = L(v), with the arguments and results of DOLFINx's ``LinearProblem``.

    It needs no options. It applies the gauge of even degrees, gives a constant that the form
    leaves free a zero mean, gives CR fields the facet means of their Dirichlet data, and corrects
    the solution until its error is known. The problem owns its PETSc objects.

    Args:
        a: A bilinear form, a list of lists of them, or one form on a ``MixedFunctionSpace``.
        L: The linear form, likewise.
        bcs: Dirichlet conditions.
        u: The function or functions that receive the solution; by default new ones.
        P: A form for a preconditioner that ``petsc_options`` choose.
        kind: The type of the matrix for such a preconditioner, such as ``"nest"``.
        petsc_options_prefix: Prefix of this problem's PETSc options.
        petsc_options: Options without that prefix. Any ``pc_*`` option replaces our solver.
        form_compiler_options: As in ``dolfinx.fem.form``, like the next two.
        jit_options: For the C compiler.
        entity_maps: For forms on several meshes.
        flux_tolerance: The relative imbalance of the data that is removed and not refused, where
            the form leaves a constant free.
        tolerance: The algebraic error to reach, relative to the size of each component; by default
            near rounding, or ``ksp_rtol`` if that is given.
        solver: ``"direct"``, ``"iterative"``, or ``"auto"`` to choose by the work and the memory.

    Attributes:
        bcs: The conditions, which may be changed between solves.
        info: Figures of the last solve, with the path that it took.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        P: Any = None,
        kind: Any = None,
        petsc_options_prefix: str = DEFAULT_PREFIX,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        flux_tolerance: float = 1e-6,
        tolerance: float | None = None,
        solver: str = "auto",
    ):
        blocks = as_blocks(a, "a")
        linear = as_vector(L, len(blocks), "L")
        spaces = spaces_of(blocks, linear, u)
        compiler = Compiler(spaces[0].mesh, form_compiler_options, jit_options, entity_maps)
        self._load = [compiler(form) for form in linear]
        super().__init__(
            blocks,
            spaces,
            compiler,
            petsc_options_prefix,
            [fem.Function(V) for V in spaces] if u is None else as_functions(u, spaces),
            isinstance(a, Sequence) or has_parts(a),
            bcs,
            P,
            kind,
            petsc_options,
            flux_tolerance,
            tolerance,
            solver,
        )
        self._linear = SteeredSolve(self._system, self._users, flux_tolerance, tolerance)
        self._read_options(self._users.ksp)

    @property
    def solver(self) -> PETSc.KSP:
        """The Krylov method of the first pass; it is skipped until it is asked for or set."""
        self._is_handed_out = True
        return self._users.ksp

    @cached_property
    def a(self) -> Any:
        """The compiled bilinear form."""
        return self._compiled(self._operator.blocks)

    @property
    def L(self) -> Any:
        """The compiled linear form."""
        return self._load if self._is_blocked else self._load[0]

    def solve(self) -> Any:
        """Solve with the present values of all data, and return ``u``.

        The factorisation is kept unless the matrix has changed. After an error, ``u`` is as it was.

        Raises:
            ValueError: If the data are not finite, or contradict each other.
            ConvergenceError: If no digit of the solution can be found.
        """
        unknowns = self._system.unknowns
        self._linear.is_watched = self._is_handed_out or self._setting.has("ksp_")
        with self._solving("linear problem") as report:
            self._system.update(self.bcs, report)
            with report.phase("right-hand side"):
                load = unknowns.collect(unknowns.assemble(self._load))
            self._last_x = self._linear.solve(load, report)
        self._last_b = self._linear.last_right
        unknowns.assign(self._last_x, self._functions)
        return self.u
