"""A linear solve: from the data, through one preconditioner after another, to the solution."""

import numpy as np

from dolfinx_cr.common.options import given_options
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.solvers.equations import LinearEquations
from dolfinx_cr.solvers.refinement import refine
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import EPSILON, FEW_DIGITS, SPREAD, StoppingRule
from dolfinx_cr.solvers.system import NO_CONVERGENCE


class LinearSolve:
    """It serves one right-hand side after another.

    Attributes:
        last_right: The last right-hand side, with the boundary values.
    """

    def __init__(self, equations: LinearEquations, flux_tolerance: float, tolerance: float | None):
        self._equations = equations
        self._system = equations.system
        self._flux_tolerance = flux_tolerance
        self._tolerance = tolerance

    def solve(self, load: np.ndarray, report: Report) -> np.ndarray:
        """The solution for the owned entries of a load, and the present boundary values."""
        system, equations = self._system, self._equations
        equations.report = report
        with report.phase("right-hand side"):
            residual = self._read_data(load)
            # Norms square their entries, and PETSc's tolerances are not zero.
            size = equations.norms(self.last_right).max()
            unit = 1.0 if size == 0 or 1e-30 < size < 1e30 else 2.0 ** np.floor(np.log2(size))
            if unit != 1:
                equations.load, equations.values = load / unit, equations.values / unit
                residual /= unit
        x = self._solve(residual, report)
        x *= unit
        return equations.null_spaces.normalised(system.constants.shift_to_zero_mean(x))

    def _read_data(self, load: np.ndarray) -> np.ndarray:
        """Set the load and the boundary values, and return the residual of those values."""
        system, equations = self._system, self._equations
        if any_rank(system.comm, not np.isfinite(load).all()):
            raise ValueError("The right-hand side has NaN or infinite values; check the data in L.")
        equations.load = load
        equations.set_boundary_values(load, self._flux_tolerance)
        residual, terms = self._matrix_residual(equations.values)
        left = equations.null_spaces.compatible(residual)
        system.constants.require_balance(left, terms, self._flux_tolerance)
        self.last_right = np.where(system.free, residual, equations.values)
        return residual

    def _matrix_residual(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual by the matrix, and the size of its terms."""
        load = np.asarray(self._equations.load)
        if not any_rank(self._system.comm, x.any()):
            return load.copy(), np.abs(load)
        image, terms = self._system.operator.product(x)
        return load - image, terms + np.abs(load)

    def _require_regular(self, x: np.ndarray, rule: StoppingRule) -> None:
        """Refuse a solution so large that the data are lost in the rounding of its terms.

        It has drifted along a kernel, and that rounding then hides all that it lacks.
        """
        system, equations = self._system, self._equations
        is_limited = np.any(np.maximum(rule.steps, rule.noise) > FEW_DIGITS * rule.sizes)
        if not is_limited or any(c.stiffness.any() for c in system.constants.found):
            return
        scale = system.scaling.columns
        data = np.abs(equations.load * system.free * scale) + np.abs(equations.values / scale)
        if EPSILON * equations.norms(x / scale).max() > SPREAD**2 * equations.norms(data).max():
            raise ConvergenceError("The solution has grown without bound.")

    def _refine(self, x: np.ndarray, report: Report) -> np.ndarray:
        with report.phase("iteration"):
            rule = refine(self._equations, x, self._tolerance, report)
            self._require_regular(x, rule)
            rule.conclude(x, report)
            # Beside a factor, that before the last correction is at rounding already.
            equations = self._equations
            residual = equations.residual(x) if equations.is_costly else rule.residual
            report.info.residual = equations.relative_residual(x, residual)
        return x

    def _attempt(self, residual: np.ndarray, report: Report) -> np.ndarray:
        """Solve with the preconditioner that is ready."""
        self._equations.start_with(residual)
        return self._refine(self._equations.values.copy(), report)

    def _solve(self, residual: np.ndarray, report: Report) -> np.ndarray:
        system, equations = self._system, self._equations
        is_steered = any(name.startswith("ksp_") for name in given_options(system.prefixes.krylov))
        while True:
            try:
                chosen = system.prepare(report)
                is_plain = system.has_whole_factor and (chosen.iterates or not is_steered)
                del chosen
                equations.use(equations.own, is_plain=is_plain)
                return self._attempt(residual, report)
            except ConvergenceError as error:
                kind, cause = type(error), str(error)
            if not system.fall_back(NO_CONVERGENCE, report):
                raise kind(cause)
