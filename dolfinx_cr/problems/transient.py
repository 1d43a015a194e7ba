"""``TransientProblem``: a user's own form, with the steps and the solvers of the flow problem."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_cr.common.arguments import require_tolerances
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.operators.compiler import Blocks, Compiler, as_vector, spaces_of
from dolfinx_cr.operators.form import FormOperator
from dolfinx_cr.problems.evolving import ZERO, EvolvingProblem, Schedule
from dolfinx_cr.problems.nonlinear import derivatives
from dolfinx_cr.problems.problem import as_conditions, as_functions, conditions_of, form_prefixes
from dolfinx_cr.problems.transient_solvers import StepResidual, TransientSolvers
from dolfinx_cr.solvers.report import Report, SolveInfo
from dolfinx_cr.solvers.system import System


def _listed(w: Any, name: str) -> list[fem.Function]:
    functions = list(w) if isinstance(w, Sequence) else [w]
    if not (functions and all(isinstance(function, fem.Function) for function in functions)):
        raise TypeError(f"{name} must be a Function in F, or a list of them.")
    return functions


def _jacobian(
    forms: Sequence[ufl.Form | None],
    functions: Sequence[fem.Function],
    rates: Sequence[fem.Function],
    rate: fem.Constant,
) -> Blocks:
    def total(plain: ufl.Form | None, in_time: ufl.Form | None) -> ufl.Form | None:
        if in_time is None:
            return plain
        in_time = ufl.Form([i.reconstruct(rate * i.integrand()) for i in in_time.integrals()])
        return in_time if plain is None else plain + in_time

    rows = zip(derivatives(forms, functions), derivatives(forms, rates), strict=True)
    return [list(map(total, *pair)) for pair in rows]


class TransientProblem(EvolvingProblem[tuple[float, Any]]):
    """The problem F(w, ∂w/∂t; v) = 0, in which some equations may lack a derivative in time.

    The arguments that are not listed here are those of ``NonlinearProblem``.

    Args:
        F: A linear form in UFL, a list of them, or one form on a ``MixedFunctionSpace``.
        w: The function or functions in F: the first state, and then that of each step.
        w_t: Others in the same spaces, which stand for the derivative in time, and then hold it.
        petsc_options: Those of our solvers, without the prefix.

    Attributes:
        bcs: The conditions.
        info: Figures of the present run so far.
    """

    _title = "In time"
    _solvers: TransientSolvers

    def __init__(
        self,
        F: Any,
        w: fem.Function | Sequence[fem.Function],
        w_t: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        petsc_options_prefix: str = "dolfinx_cr_transient_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        flux_tolerance: float = 1e-6,
        solver: str = "auto",
    ):
        require_tolerances(None, flux_tolerance)
        functions, rates = _listed(w, "w"), _listed(w_t, "w_t")
        if set(functions) & set(rates):
            raise ValueError("w_t must not be w; make another Function in the same space.")
        spaces = [function.function_space for function in functions]
        as_functions(w, spaces, "w")
        as_functions(w_t, spaces, "w_t")
        forms = as_vector(F, len(functions), "F")
        if any(isinstance(form, fem.Form) for form in forms):
            raise TypeError("A compiled F cannot be differentiated; pass it in UFL.")
        given = [form for form in forms if form is not None]
        if not any(set(rates) & set(form.coefficients()) for form in given):
            raise ValueError(
                "F does not depend on w_t. Write the derivative in time with it, as in "
                "inner(w_t, v) * dx; for a steady problem use NonlinearProblem."
            )
        rate = fem.Constant(spaces[0].mesh, 1.0)
        blocks = _jacobian(forms, functions, rates, rate)
        spaces_of(blocks, forms, functions)
        compiler = Compiler(spaces[0].mesh, form_compiler_options, jit_options, entity_maps)
        unknowns = Unknowns(spaces, symbol="w")
        system = System(
            FormOperator(blocks, unknowns, compiler),
            conditions_of(unknowns),
            form_prefixes(petsc_options_prefix),
            solver,
        )
        self._residual = StepResidual(unknowns, list(map(compiler, forms)), functions, rates, rate)
        self._solvers = TransientSolvers(
            system, self._residual, given, compiler, petsc_options, flux_tolerance
        )
        if not self._solvers.is_evolving.any():
            raise ValueError(
                "F does not change with w_t; check the factor of the derivative in time, and "
                "that F is finite for the first state."
            )
        self._w = functions if isinstance(w, Sequence) else w
        self.bcs = as_conditions(bcs)
        self.info = SolveInfo()

    def _kind(self) -> str:
        return "TransientProblem"

    def _solving(self, report: Report) -> AbstractContextManager[None]:
        self._solvers.equations.bcs = self.bcs
        functions = *self._residual.functions, *self._residual.rates
        return self._solvers.method.setting.solving(report, functions)

    def _show(self, t: float, x: np.ndarray, *, is_solved: bool) -> tuple[float, Any]:
        residual = self._residual
        if is_solved:
            residual.move_to(x)
        else:
            assert self._moment is not None
            history, order = self._moment.history, self._moment.control.order
            residual.unknowns.assign(x, residual.functions)
            residual.unknowns.assign(history.derivative(order), residual.rates)
        return t, self._w

    def evolve(
        self,
        end: float,
        *,
        time: fem.Constant | None = None,
        start: float = ZERO,
        step: float | None = None,
        tolerance: float = 1e-4,
        max_step: float | None = None,
    ) -> Iterator[tuple[float, Any]]:
        """Go from the present ``w`` to the time ``end``; each step yields the time and ``w``.

        What ``w`` has of a misfit to the conditions or the constraints is projected away. If you
        change it between two steps, the run starts afresh from there. After an error it holds the
        last step. The other arguments are those of ``NavierStokesProblem.evolve``.

        Args:
            tolerance: For chosen steps, the error to aim for in each component that has a
                derivative in time. It is relative to the L2 norm of that component or, if that is
                less, of its difference from its first mean.

        Raises:
            ConvergenceError: If a step cannot be made.
        """
        schedule = self._start_of(Schedule(end, time, start, step, tolerance, max_step))
        if any_rank(self._solvers.unknowns.comm, not np.isfinite(self._residual.state()).all()):
            raise ValueError("w has NaN or infinite values; give it the first state.")
        return self._follow(schedule)

    def _changed_state(self) -> np.ndarray | None:
        return None if self._is_shown(x := self._residual.state()) else x

    def _follow(self, schedule: Schedule) -> Iterator[tuple[float, Any]]:
        while schedule.start < schedule.end:
            for state in self._run(self._residual.state(), schedule):
                yield state
                if self._changed_state() is not None:
                    break
            schedule = replace(schedule, start=state[0])
