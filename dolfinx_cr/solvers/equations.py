"""Equations with their conditions, as the stopping rule sees them."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import apply
from dolfinx_cr.solvers.correctors import Corrector, NullSpaces, OwnCorrector
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import (
    EPSILON,
    MEASURING,
    SPREAD,
    TELLING,
    Iteration,
    random_signs,
    ratios,
)
from dolfinx_cr.solvers.system import System
from dolfinx_cr.solvers.trial import Trial, measure_lag


class Equations(Iteration):
    """At a dof that a condition sets, the residual is the distance to its value.

    Attributes:
        values: Owned entries of the function that has the boundary values.
        load: Those of a right-hand side.
        corrector: The present way to solve with the matrix.
        report: Takes the figures of the present solve.
    """

    values: np.ndarray
    load: np.ndarray | float = 0.0
    report: Report
    _tried = -1
    _last_reduction = 1.0

    def __init__(self, system: System, null_spaces: NullSpaces):
        self.system = system
        self.null_spaces = null_spaces
        self.own = OwnCorrector(system)
        self.corrector: Corrector = self.own
        self.names = system.unknowns.component_names
        self.size = system.unknowns.index_map.size_global
        self.use(self.own)

    def use(self, corrector: Corrector, *, is_plain: bool = False) -> None:
        """Correct in this way from now on."""
        self.corrector = corrector
        self.own.forget()
        self.is_plain = is_plain
        self.strictness, self._has_looked = 1.0, False
        self._estimated: tuple[np.ndarray, np.ndarray] | None = None

    @abstractmethod
    def unbalanced(self, x: np.ndarray) -> np.ndarray:
        """The load less the forms' value, at all owned dofs."""

    def with_conditions(self, unbalanced: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Turn the result of ``unbalanced`` into the residual, in place."""
        given = self.system.given_dofs
        unbalanced[given] = self.values[given] - x[given]
        return unbalanced

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.with_conditions(self.unbalanced(x), x)

    def impose(self, x: np.ndarray) -> None:
        """Give x the boundary values."""
        x[self.system.given_dofs] = self.values[self.system.given_dofs]

    def gap(self, residual: np.ndarray) -> np.ndarray:
        """The step to the boundary values."""
        gap, given = np.zeros_like(residual), self.system.given_dofs
        gap[given] = residual[given]
        return gap

    def lifted(self, residual: np.ndarray) -> np.ndarray:
        """The residual of the other dofs that this step leaves; it may be the argument itself."""
        system, given = self.system, self.system.given_dofs
        if any_rank(system.comm, residual[given].any()):
            residual = residual - system.operator.apply(self.gap(residual))
            residual[given] = 0
        return self.null_spaces.compatible(residual)

    def _step(self, residual: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        system, left = self.system, self.lifted(residual)
        step = system.constants.shift_steps(solve(system.balanced(left)).copy())
        step[system.given_dofs] += residual[system.given_dofs]
        system.constants.add_weak_constants(step, left)
        return self.null_spaces.normalised(step)

    def estimate(self, residual: np.ndarray) -> np.ndarray:
        """The cheapest correction."""

        def solve(left: np.ndarray) -> np.ndarray:
            if self._estimated is None or self._estimated[0] is not residual:
                self._estimated = residual, self.corrector.estimate(left, self.report)
            return self._estimated[1]

        return self._step(residual, solve)

    def forget_estimate(self) -> None:
        """The matrix has changed, or the solve is over."""
        self._estimated = None

    def correction(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        if self.is_plain:
            corrector, report = self.corrector, self.report
            return self._step(residual, lambda left: corrector.estimate(left, report, reduction))
        known = self._estimated[1] if self._estimated and self._estimated[0] is residual else None
        self._last_reduction = reduction = min(reduction, self.strictness)
        return self._step(
            residual, lambda left: self.corrector.solve(left, reduction, self.report, known)
        )

    def rough_solution(self, residual: np.ndarray) -> np.ndarray:
        """A correction that is right to a digit or two in each component, however small."""
        self.announce(MEASURING)
        step = self.correction(residual, MEASURING**2)
        self.announce(0.0)
        given = self.system.given_dofs
        for count in range(4):
            left = residual - self.system.operator.apply(step)
            left[given] = 0
            change = self.correction(left, MEASURING ** (2 if count else 1))
            step += change
            sizes, changes = self.norms(step), self.norms(change)
            if np.all(changes <= 0.1 * self.shared_sizes(sizes, ratios(changes, sizes))):
                break
        return step

    def calibrate(self) -> bool:
        system, report = self.system, self.report
        if not self.is_costly:
            return False
        if self._tried != system.version:
            self.own.lag = measure_lag(self.own, self.null_spaces.normalised, report, Trial.lag)
            self._tried = system.version
        # With a margin, so that the share is not missed by chance.
        self.strictness = min(self.strictness, TELLING / 2 / self.own.lag)
        return self._last_reduction * self.own.lag > TELLING

    @property
    def leaves(self) -> np.ndarray | float:
        return self.own.leaves

    def announce(self, reduction: float, aim: float = np.inf) -> None:
        self.own.ahead = min(reduction, self.strictness) * self.is_costly
        self.own.aim = aim

    @property
    def is_costly(self) -> bool:
        return self.corrector is self.own and self.report.info.solver == "iterative"

    def drop_blind_method(self) -> bool:
        system = self.system
        # The slow errors belong to the mesh and the conditions more than to the data.
        if self.corrector is not self.own or self._has_looked:
            return False
        self._has_looked = True
        if not system.is_blind(self.report):
            return False
        system.fall_back("the cell tree's regularisation hides some errors", self.report)
        self.own.prepare(self.report)
        self._estimated = None
        return True

    def norms(self, x: np.ndarray) -> np.ndarray:
        return self.system.unknowns.by_component(x)

    def shared_sizes(self, sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        fields = self.system.unknowns.field_of_component
        # Finding the units takes products; beside a factor, only a lagging component is worth them.
        least = np.where(fields[:, None] == fields, errors, np.inf).min(axis=1)
        if not (self.is_costly or np.any(errors > 10 * least)):
            return sizes
        return (self.system.unit_ratios() * sizes).max(axis=1)

    def sibling_sizes(self, sizes: np.ndarray) -> np.ndarray:
        fields, roots = self.system.unknowns.field_of_component, self.system.scaling.typical_roots
        return np.where(fields[:, None] == fields, roots * sizes, 0).max(axis=1) / roots

    def without(self, x: np.ndarray, components: np.ndarray) -> np.ndarray:
        return np.where(self.system.unknowns.per_dof(components), self.values, x)

    def _terms(self, x: np.ndarray) -> np.ndarray:
        return self.system.operator.product(x)[1] + np.abs(self.load)

    def rounding(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        signs = np.where(direction == 0, random_signs(len(x)), np.sign(direction))
        return EPSILON * self._terms(x) * signs * self.system.free

    def may_vanish(self, doubtful: np.ndarray) -> np.ndarray:
        # Beside a component that holds digits, boundary values may be rounding themselves.
        fields = self.system.unknowns.field_of_component
        has_digits = np.isin(fields, fields[~doubtful])
        has_data = np.isin(fields, fields[self.norms(self.values) > 0])
        return doubtful & (has_digits | ~has_data)

    def hidden_errors(self, x: np.ndarray) -> np.ndarray | float:
        system = self.system
        errors = np.zeros(len(self.names))
        for constant, error in system.constants.errors_of_weak_constants():
            errors[constant.number] = error
        return errors * self.norms(x) if errors.any() else errors

    def backward_error(self, x: np.ndarray, residual: np.ndarray, terms: np.ndarray) -> float:
        """The largest residual, relative to the terms in the equations of its component."""
        system = self.system
        left = self.null_spaces.compatible(residual)
        return float(self.norms(system.row_weights(terms, x) * system.balanced(left)).max())

    def relative_residual(self, x: np.ndarray, residual: np.ndarray) -> float:
        """Its norm over that of the solution, both scaled by the sizes of the rows."""
        system = self.system
        left = system.balanced(self.null_spaces.compatible(residual))
        scale, own = system.scaling.columns, system.unknowns.owned[0]
        if (basis := system.conditions.basis) is not None:
            left[own] = apply(basis, apply(basis, left[own], transpose=True))
        return float(ratios(self.norms(left * scale).max(), self.norms(x / scale).max()))

    def is_singular(self, x: np.ndarray) -> bool:
        """Whether the rounding of the matrix could change a solution by as much as its size."""
        push = self.estimate(self.rounding(x, x))
        return bool(np.any(ratios(self.norms(push), self.norms(x)) > 0.1))

    def set_boundary_values(self, load: np.ndarray, flux_tolerance: float) -> None:
        """Read the conditions, and balance their flux for this right-hand side."""
        system = self.system
        values = system.conditions.values()
        removed = system.constants.remove_net_flux(values, load, flux_tolerance)
        self.report.info.removed_flux = removed
        self.values = system.conditions.join(values)


class LinearEquations(Equations):
    """A x = load. The product is that of the user's own form, unless it came compiled."""

    _first: np.ndarray | None = None
    _short_cuts = 0

    def use(self, corrector: Corrector, *, is_plain: bool = False) -> None:
        super().use(corrector, is_plain=is_plain)
        self._first, self._short_cuts = None, 0

    def start_with(self, unbalanced: np.ndarray) -> None:
        """Take the next residual as known, and use the matrix for those that cannot be the last."""
        chosen = self.system.preconditioner
        is_regularised = self.is_plain and chosen is not None and chosen.is_regularised
        self._first = unbalanced
        self._short_cuts = 0 if self.system.operator.is_own_form else 1 + is_regularised

    def unbalanced(self, x: np.ndarray) -> np.ndarray:
        operator = self.system.operator
        first, self._first = self._first, None
        self.took_short_cut = self._short_cuts > 0
        self._short_cuts -= self.took_short_cut
        if first is not None:
            return first
        return self.load - (operator.apply if self.took_short_cut else operator.apply_form)(x)

    def hidden_errors(self, x: np.ndarray) -> np.ndarray | float:
        if self.system.operator.has_form:
            return super().hidden_errors(x)
        # The residual then has the rounding of the matrix, which on a regular mesh adds up.
        return self.norms(self.correction(self.rounding(x, x), MEASURING)) / SPREAD**2


class Residual(Protocol):
    """A nonlinear function of owned entries, whose Jacobian a system's operator is."""

    def value(self, x: np.ndarray) -> np.ndarray:
        """Its owned entries."""

    def move_to(self, x: np.ndarray) -> None:
        """Have that operator follow this point."""


class NonlinearEquations(Equations):
    """F(x) = load.

    Attributes:
        bcs: The conditions of the present solve.
        is_jacobian_exact: Whether it was derived from F, and not given.
    """

    bcs: Sequence[fem.DirichletBC]
    is_jacobian_exact = True

    def __init__(self, system: System, null_spaces: NullSpaces, function: Residual):
        super().__init__(system, null_spaces)
        self.function = function

    def unbalanced(self, x: np.ndarray) -> np.ndarray:
        with self.report.timer("residual"):
            return self.load - self.function.value(x)

    def update(self, x: np.ndarray) -> None:
        """Assemble the Jacobian at x."""
        self.forget_estimate()
        self.function.move_to(x)
        self.system.update(self.bcs, self.report)

    def linearise(self, x: np.ndarray, *, may_lag: bool = False) -> None:
        """Make the corrections those of Newton's method at x."""
        self.update(x)
        self.corrector.prepare(self.report, may_lag=may_lag)

    def set_up(self, x: np.ndarray, flux_tolerance: float, *, may_lag: bool = False) -> np.ndarray:
        """Find the boundary values, refuse data without a solution, and return the residual.

        With ``may_lag``, the matrix that is assembled will do for that.
        """
        system = self.system
        unbalanced = self.unbalanced(x)
        if any_rank(system.comm, not np.isfinite(unbalanced).all()):
            raise ValueError(
                "The residual has NaN or infinite values at the first guess; check the data in F, "
                "and start from a u at which it is defined."
            )
        if not may_lag:
            self.update(x)
        self.set_boundary_values(unbalanced + system.operator.apply(x), flux_tolerance)
        residual = self.with_conditions(unbalanced, x)
        left = self.lifted(residual)
        self.first_terms = np.abs(left) + system.operator.product(x + self.gap(residual))[1]
        system.constants.require_balance(left, self.first_terms, flux_tolerance, constraints=True)
        return residual
