"""``LinearProblem``: DOLFINx's class of that name, with our solver and checks."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_cr.algebra.refinement import EPSILON, Residual, ratio, refine
from dolfinx_cr.algebra.report import Report
from dolfinx_cr.common.parallel import any_rank, global_max, global_sum
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.forms.compiler import Compiler, as_blocks, as_vector, has_parts, spaces_of
from dolfinx_cr.forms.operator import Pair
from dolfinx_cr.forms.problem import DEFAULT_PREFIX, Problem, as_functions
from dolfinx_cr.forms.system import BLOWN_UP, POINTWISE_LIMIT, SINGULAR, System, balancing_factors


class LinearProblem(Problem):
    """The problem a(u, v) = L(v), with the arguments and results of DOLFINx's ``LinearProblem``.

    It needs no options. It applies the gauge of even degrees, gives a constant that the form
    leaves free a zero mean, gives CR fields the facet means of their Dirichlet data, and checks
    the true residual. The problem owns its PETSc objects.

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

    Attributes:
        bcs: The conditions, which may be changed between solves.
        info: Figures of the last solve, with the path that it took.
    """

    _is_watched = False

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
    ):
        blocks = as_blocks(a, "a")
        linear = as_vector(L, len(blocks), "L")
        spaces = spaces_of(blocks, linear)
        compiler = Compiler(spaces[0].mesh, form_compiler_options, jit_options, entity_maps)
        system = System(blocks, spaces, compiler, petsc_options_prefix)
        self._load = [compiler(form) for form in linear]
        super().__init__(
            system,
            PETSc.KSP().create(system.comm),
            [fem.Function(V) for V in spaces] if u is None else as_functions(u, spaces),
            isinstance(a, Sequence) or has_parts(a),
            bcs,
            P,
            kind,
            petsc_options_prefix,
            petsc_options,
            flux_tolerance,
        )

    @property
    def solver(self) -> PETSc.KSP:
        """The outer Krylov method.

        Until it is asked for, or given options, it is skipped where plain corrections do as well.
        """
        self._is_watched = True
        return self._outer

    @cached_property
    def a(self) -> Any:
        """The compiled bilinear form."""
        return self._compiled(self._system.blocks)

    @property
    def L(self) -> Any:
        """The compiled linear form."""
        return self._load if self._is_blocked else self._load[0]

    def solve(self) -> Any:
        """Solve with the present values of all data, and return ``u``.

        The factorisation is kept unless the matrix has changed. After an error, ``u`` is as it was.

        Raises:
            ValueError: If the data are not finite, or contradict each other.
            ConvergenceError: If the residual does not become small.
        """
        system = self._system
        with self._solving("linear problem") as report:
            system.update(self.bcs, report)
            with report.phase("right-hand side"):
                load, start = self._data(report)
            # Norms square their entries, and PETSc's tolerances are not zero.
            size = global_max(system.comm, np.maximum(np.abs(load), np.abs(start)), 0.0)
            if size == 0 or 1e-30 < size < 1e30:
                x = self._solve_or_explain(load, start, report)
            else:
                unit = 2.0 ** np.floor(np.log2(size))
                x = unit * self._solve_or_explain(load / unit, start / unit, report)
        self._last_x = system.constants.shift_to_zero_mean(x)
        system.unknowns.assign(x, self._functions)
        return self.u

    def _data(self, report: Report) -> tuple[np.ndarray, np.ndarray]:
        """The balanced load, and the boundary values."""
        system, unknowns = self._system, self._system.unknowns
        load = unknowns.collect(unknowns.assemble(self._load))
        if any_rank(system.comm, not np.isfinite(load).all()):
            raise ValueError("The right-hand side has NaN or infinite values; check the data in L.")
        values = system.conditions.values()
        report.info.removed_flux = system.constants.remove_net_flux(
            values, load, self._flux_tolerance
        )
        x = unknowns.join(values)[: unknowns.num_owned]
        residual, sizes = self._residual(load, x)
        system.constants.require_balance(residual, sizes, self._flux_tolerance)
        np.copyto(residual, x, where=~system.free)
        self._last_b = residual
        return load, x

    def _residual(self, load: np.ndarray, x: np.ndarray) -> Pair:
        """The residual, and the size of its terms."""
        if not any_rank(self._system.comm, x.any()):
            return load.copy(), np.abs(load)
        image, sizes = self._system.operator.product(x)
        sizes += np.abs(load)
        return np.subtract(load, image, out=image), sizes

    def _solve_or_explain(self, load: np.ndarray, start: np.ndarray, report: Report) -> np.ndarray:
        system = self._system
        while True:
            if self._has_users_solver:
                self._attach_matrices(report)
            else:
                system.factorise(report)
            try:
                with report.phase("iteration"):
                    return self._iterate(load, start.copy(), report)
            except ConvergenceError as error:
                cause = str(error)
            if self._has_users_solver:
                raise ConvergenceError(f"{cause} Try it without petsc_options.")
            if not system.fall_back("the iteration did not converge with the cell tree", report):
                raise ConvergenceError(f"{cause} {SINGULAR}")

    def _iterate(self, load: np.ndarray, x: np.ndarray, report: Report) -> np.ndarray:
        system, krylov, is_users = self._system, self._krylov, self._has_users_solver
        tolerance = 0.0 if krylov.ksp.getType() == "preonly" else krylov.ksp.getTolerances()[0]
        # A preconditioned norm may be well below the true one.
        tolerance = min(0.1, tolerance * (1e3 if is_users else 1))
        floor, history = krylov.ksp.getTolerances()[1] * 1e3, list[float]()
        rounding = (1e4 if is_users else 4) * EPSILON

        is_plain = system.is_local and not (is_users or self._is_watched or self._has_ksp_options)

        first_and_last_sizes = list[np.ndarray]()

        def measure() -> Residual:
            residual, sizes = self._residual(load, x)
            first_and_last_sizes[1:] = [sizes]
            system.constants.spread_imbalance(residual)
            residual *= system.free
            norms, bounds = system.field_norms(residual, sizes, x)
            norm = float(np.linalg.norm(norms))
            history.append(norm)
            excess = max(map(ratio, norms, rounding * bounds))
            # A factor of the whole form treats all rows alike; an iteration sees the heavy ones.
            if excess <= 1e3 and not (system.is_local or system.reason):
                pointwise = system.field_norms(residual, sizes, x, pointwise=True)
                excess = max(excess, max(map(ratio, *pointwise)) / POINTWISE_LIMIT)
            excess = min(excess, ratio(norm, tolerance * history[0]))
            if len(history) > 1 and global_sum(system.comm, residual @ residual) <= floor**2:
                excess = norm = 0.0
            report.info.residual = max(map(ratio, norms, bounds))
            system.set_weights(balancing_factors(bounds) if len(history) > 1 else None)
            return Residual(residual, norm, excess, EPSILON * float(np.linalg.norm(bounds)))

        def correct(residual: np.ndarray, factor: float) -> bool:
            if is_users:
                x[:] += system.free * krylov.solve(residual, None, report)
                return False
            residual = system.weighted(residual, residual)
            if is_plain and all(new < 1e-3 * old for old, new in pairwise(history)):
                step = system.precondition(residual)
                if not any_rank(system.comm, not np.isfinite(step).all()):
                    x[:] += step
                    report.info.iterations += 1
                    return True
                raise ConvergenceError("The correction has NaN or infinite values.")
            target = factor * float(np.sqrt(global_sum(system.comm, residual @ residual)))
            x[:] += krylov.solve(residual, target, report)
            return False

        refine(measure, correct, max(1e-6, tolerance), report)
        if not is_users and system.is_blown_up(
            x, first_and_last_sizes[-1], first_and_last_sizes[0]
        ):
            raise ConvergenceError(BLOWN_UP)
        krylov.ksp.setIterationNumber(report.info.iterations)
        if krylov.ksp.getConvergedReason() <= 0:
            krylov.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ATOL)
        return x
