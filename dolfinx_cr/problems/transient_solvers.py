"""The steps of a user's own form in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.dofs import num_owned_dofs
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.functions.norms import L2Norms
from dolfinx_cr.operators.compiler import Compiler
from dolfinx_cr.problems.nonlinear import FormResidual
from dolfinx_cr.problems.own_newton import OwnNewton
from dolfinx_cr.solvers.correctors import NullSpaces
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.evolution import Evolution, sums_of
from dolfinx_cr.solvers.lagged import Accuracy, Step
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import EPSILON
from dolfinx_cr.solvers.system import System

#: A step of this share of the run changes nothing but what does not fit.
INSTANT = 1e-12


@dataclass
class StepResidual(FormResidual):
    """F, which also reads the derivative in time.

    Attributes:
        rate: The Jacobian's factor on its derivative by ``rates``.
    """

    rates: Sequence[fem.Function]
    rate: fem.Constant
    past: np.ndarray | float = 0.0

    def move_to(self, x: np.ndarray) -> None:
        """Give the functions this state, and its derivative in time."""
        super().move_to(x)
        self.unknowns.assign(float(self.rate.value) * (x - self.past), self.rates)

    def evolving_components(self) -> np.ndarray:
        """Mark those whose derivative F sees, at a state that has no special values."""
        unknowns, count = self.unknowns, len(self.unknowns.component_names)
        kept = [w.x.array.copy() for w in (*self.functions, *self.rates)]
        noise = 1 + np.random.default_rng(unknowns.comm.rank).random(unknowns.num_owned) / 1e3
        first = self.state()
        unknowns.assign(
            np.where(np.isfinite(first) & (first != 0), first, 1e-3) * noise, self.functions
        )
        images = []
        # So large a derivative is lost in no sum.
        for marks in np.eye(count + 1, count):
            unknowns.assign(1e40 * noise * unknowns.per_dof(marks), self.rates)
            images.append(self.assembled())
        for w, values in zip((*self.functions, *self.rates), kept, strict=True):
            w.x.array[:] = values
        differs = (not np.array_equal(y, images[-1], equal_nan=True) for y in images[:-1])
        return np.array([any_rank(unknowns.comm, own) for own in differs])


class TransientSolvers(Evolution):
    """Those for a system whose operator is the Jacobian of a ``StepResidual``."""

    _mesh_state: object = None

    def __init__(
        self,
        system: System,
        residual: StepResidual,
        forms: Sequence[ufl.Form],
        compiler: Compiler,
        options: Mapping[str, Any] | None,
        flux_tolerance: float,
    ):
        super().__init__(NonlinearEquations(system, NullSpaces(), residual))
        self.method = OwnNewton(self.equations, options, flux_tolerance)
        self._system = system
        self._residual = residual
        self._flux_tolerance = flux_tolerance
        self._norms = L2Norms(self.unknowns, compiler)
        own = {*residual.functions, *residual.rates}
        self._coefficients = [w for form in forms for w in form.coefficients() if w not in own]
        self._constants = [constant for form in forms for constant in form.constants()]
        self.is_evolving = residual.evolving_components()

    def read_data(self, t: float, report: Report) -> None:
        system = self._system
        with report.timer("data"):
            before = vars(system).get("conditions")
            system.follow_conditions(self.equations.bcs)
            if system.conditions is not before:
                self.lagged.expire()
            if system.conditions is not self._mesh_state:
                self._mesh_state = system.conditions
                self.masses = self._norms.follow_mesh()
            self._values = system.conditions.join(system.conditions.values())

    def fingerprint(self) -> np.ndarray:
        is_root = self.unknowns.comm.rank == 0
        arrays = [w.x.array[: num_owned_dofs(w.function_space)] for w in self._coefficients]
        arrays += [np.ravel(constant.value) * is_root for constant in self._constants]
        return sums_of([self._values, self.masses, *arrays])

    def pose(self, step: Step) -> None:
        self._residual.rate.value = step.rate
        self._residual.past = step.past

    def pose_fitting(self, t: float, first: np.ndarray, span: float) -> Step:
        self.pose(step := Step(t, 1 / (INSTANT * span), first))
        return step

    def boundary_values(self, guess: np.ndarray) -> np.ndarray:
        equations, may_lag = self.equations, self._system.is_assembled
        if may_lag and not self._system.constants.found:
            return self._values
        # A free constant asks for data that balance.
        equations.set_up(guess, self._flux_tolerance, may_lag=may_lag)
        return equations.values

    def iterate(
        self, step: Step, guess: np.ndarray, accuracy: Accuracy, attempts: int, report: Report
    ) -> np.ndarray | None:
        system = self._system
        # A guess at which F is not defined is the stepper's fault, and not that of the data.
        is_checked = system.is_assembled and system.constants.found
        if is_checked and not np.isfinite(self.equations.norms(self._residual.value(guess))).all():
            return None
        x = super().iterate(step, guess, accuracy, attempts, report)
        if x is not None and any(
            c.field not in system.scaling.constraints for c in system.constants.found
        ):
            self.method.check(x)
        return x

    def newton(
        self, guess: np.ndarray, report: Report, wind: np.ndarray | None = None
    ) -> np.ndarray:
        self.lagged.expire()
        return self.method.run(guess, report)

    def norms(self, x: np.ndarray) -> np.ndarray:
        return self._norms(x)[self.is_evolving]

    def levels(self, x: np.ndarray) -> np.ndarray:
        return self._norms.means(x)

    def sizes(self, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
        # An offset, as of kelvins, must not excuse an error.
        sizes = np.minimum(self._norms(x), self._norms(x, levels)) * self.is_evolving
        return (self._system.unit_ratios() * sizes).max(axis=1)[self.is_evolving]

    def rounding(self, x: np.ndarray) -> np.ndarray:
        return super().rounding(x) + 1e4 * EPSILON * self.norms(x)
