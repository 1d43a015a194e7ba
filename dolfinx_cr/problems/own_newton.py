"""Newton's method for a problem that chooses its own preconditioner."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_cr.problems.nonlinear_solver import NonlinearSolver
from dolfinx_cr.problems.users_solver import UsersSolver
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.newton import Limits
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.setting import Setting


class OwnNewton(NonlinearSolver):
    """It hands the options to PETSc's methods, and refuses those that choose a preconditioner."""

    def __init__(
        self,
        equations: NonlinearEquations,
        options: Mapping[str, Any] | None,
        flux_tolerance: float,
        limits: Limits | None = None,
    ):
        super().__init__(equations, UsersSolver(equations.system), flux_tolerance, limits)
        self.setting = Setting(equations.system, options)
        with self.setting.reading():
            if self.setting.has("pc_", "mat_"):
                raise ValueError(
                    "This problem chooses its own preconditioner. For another, give the form, "
                    "with convection for a flow, to NonlinearProblem."
                )
            self._users.read_options(self.steered.snes)

    def run(self, guess: np.ndarray, report: Report, tolerance: float | None = None) -> np.ndarray:
        """Solve the equations as they are posed."""
        self._equations.report = report
        return self.solve(guess, self.setting.has("snes_", "ksp_"), tolerance)
