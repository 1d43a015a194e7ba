"""``NonlinearProblem``: DOLFINx's class of that name, with our solver and checks."""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_cr.common.progress import Progress
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.operators.compiler import Blocks, Compiler, as_blocks, as_vector, spaces_of
from dolfinx_cr.problems.nonlinear_solver import NonlinearSolver
from dolfinx_cr.problems.problem import DEFAULT_PREFIX, Problem, as_functions
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.report import Report


def derivatives(residuals: Sequence[ufl.Form | None], functions: Sequence[fem.Function]) -> Blocks:
    """Those of each form by each function; ``None`` where it does not depend on it."""

    def derivative(form: ufl.Form | None, u: fem.Function) -> ufl.Form | None:
        if isinstance(form, fem.Form):
            raise TypeError("A compiled F cannot be differentiated; pass J too, or F in UFL.")
        if form is None or u not in form.coefficients():
            return None
        (test,) = form.arguments()
        form = ufl.replace(form, {test: ufl.TestFunction(test.ufl_function_space())})
        result = ufl.derivative(form, u, ufl.TrialFunction(u.function_space))
        # Expanded, so that a block or an integral that does not depend on u drops out.
        return None if (result := ufl.algorithms.expand_derivatives(result)).empty() else result

    return [[derivative(form, u) for u in functions] for form in residuals]


def _jacobian(residuals: Sequence[ufl.Form | None], functions: Sequence[fem.Function]) -> Blocks:
    blocks = derivatives(residuals, functions)
    if any(all(row[j] is None for row in blocks) for j in range(len(functions))):
        raise ValueError("F does not depend on u; pass the Function that appears in the form.")
    return blocks


@dataclass
class FormResidual:
    """F, which reads the user's functions, as its Jacobian does. Vectors hold owned entries."""

    unknowns: Unknowns
    forms: Sequence[fem.Form | None]
    functions: Sequence[fem.Function]

    def state(self) -> np.ndarray:
        """That of the functions."""
        return self.unknowns.join([w.x.array for w in self.functions])[: self.unknowns.num_owned]

    def move_to(self, x: np.ndarray) -> None:
        self.unknowns.assign(x, self.functions)

    def assembled(self) -> np.ndarray:
        """Its value for the functions as they are."""
        return self.unknowns.collect(self.unknowns.assemble(self.forms))

    def value(self, x: np.ndarray) -> np.ndarray:
        self.move_to(x)
        return self.assembled()


class NonlinearProblem(Problem):
    """The problem F(u; v) = 0, with the arguments and results of DOLFINx's ``NonlinearProblem``.

    Newton's method with a line search runs until the error of each component is near rounding,
    unless ``tolerance``, ``snes_rtol`` or ``snes_stol`` say otherwise. All else, and the other
    arguments, are as in ``LinearProblem``.

    Args:
        F: A linear form, a list of them, or one form on a ``MixedFunctionSpace``.
        u: The function or functions in F: the first guess, and then the solution.
        J: The Jacobian; by default the derivative of F.
    """

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: Any = None,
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
        functions = list(u) if isinstance(u, Sequence) else [u]
        if not all(isinstance(function, fem.Function) for function in functions):
            raise TypeError("u must be the Function in F, or a list of them.")
        residuals = as_vector(F, len(functions), "F")
        blocks = _jacobian(residuals, functions) if J is None else as_blocks(J, "J")
        if len(blocks) != len(functions):
            raise ValueError(f"J has {len(blocks)} rows of blocks, but u has {len(functions)}.")
        spaces = spaces_of(blocks, residuals, u)
        compiler = Compiler(spaces[0].mesh, form_compiler_options, jit_options, entity_maps)
        self._residuals = [compiler(form) for form in residuals]
        super().__init__(
            blocks,
            spaces,
            compiler,
            petsc_options_prefix,
            as_functions(u, spaces),
            isinstance(u, Sequence),
            bcs,
            P,
            kind,
            petsc_options,
            flux_tolerance,
            tolerance,
            solver,
        )
        self._residual = FormResidual(self._system.unknowns, self._residuals, functions)
        self._equations = NonlinearEquations(self._system, self._users, self._residual)
        self._equations.is_jacobian_exact = J is None
        set_up = weakref.WeakMethod(self._set_up_for_script)
        self._newton = NonlinearSolver(self._equations, self._users, flux_tolerance, None, set_up)
        self._tolerance = tolerance
        self._newton.steered.snes.on_matrices = self._users.ksp.on_matrices
        self._read_options(self._newton.steered.snes)

    def _attach(self) -> None:
        if self._users.matrices is None:
            self._users.attach()
            self._newton.steered.follow_matrices()

    @property
    def solver(self) -> PETSc.SNES:
        """PETSc's Newton method; once it is asked for or set, it runs before ours."""
        self._is_handed_out = True
        return self._newton.steered.snes

    @property
    def F(self) -> Any:
        """The compiled residual."""
        return self._residuals if self._is_blocked else self._residuals[0]

    @cached_property
    def J(self) -> Any:
        """The compiled Jacobian."""
        return self._compiled(self._operator.blocks)

    def solve(self) -> Any:
        """Solve from the present value of ``u``, and return it. After an error it is as it was.

        Raises:
            ValueError: If the data are not finite, or contradict each other.
            ConvergenceError: If Newton's method does not converge.
        """
        with self._solving("Newton", self._functions) as report:
            self._equations.report, self._equations.bcs = report, self.bcs
            is_steered = self._is_handed_out or self._setting.has("snes_", "ksp_", "pc_", "mat_")
            self._last_x = self._newton.solve(self._residual.state(), is_steered, self._tolerance)
            self._last_b = self._newton.last_residual
            self._residual.move_to(self._last_x)
        return self.u

    def _set_up_for_script(self, x: np.ndarray) -> None:
        with Progress(self._system.comm, "Newton") as progress:
            self._equations.report, self._equations.bcs = Report(progress), self.bcs
            self._newton.set_up(x)
