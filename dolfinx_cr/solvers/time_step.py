"""The equations of one step in time, as the stopping rule sees them."""

import numpy as np

from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.stopping import Iteration

#: The weight of the pressure, whose scaling overrates smooth functions.
PRESSURE_WEIGHT = 1e-3


class TimeStep(Iteration):
    """Equations of a velocity and a pressure, each judged whole and in a weighted norm.

    The weights give the pressure the unit of the velocity. It only enforces the constraint and may
    well be zero, so the velocity's size counts for it too; but its own never counts for the
    velocity.

    Args:
        equations: They are linearised.
        weights: Those of the norm; zero for the pressure.

    Attributes:
        weights: The same, with some for the pressure.
    """

    def __init__(self, equations: NonlinearEquations, weights: np.ndarray):
        self.names = equations.names
        self.size = equations.size
        self._equations = equations
        self._unknowns = unknowns = equations.system.unknowns
        natural, is_weighted = 1 / equations.system.scaling.columns, weights > 0
        own, other = (unknowns.by_field(v**2).sum() for v in (weights, natural * is_weighted))
        self.weights = np.where(
            is_weighted, weights, PRESSURE_WEIGHT * np.sqrt(own / other) * natural
        )

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self._equations.residual(x)

    def correction(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        with self._equations.report.timer("iteration"):
            return self._equations.estimate(residual)

    def norms(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(self._unknowns.by_field(np.square(self.weights * x)))

    def shared_sizes(self, sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return np.maximum(sizes, sizes[0])

    def without(self, x: np.ndarray, components: np.ndarray) -> np.ndarray:
        return self._equations.without(x, components)

    def rounding(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._equations.rounding(x, direction)

    def may_vanish(self, doubtful: np.ndarray) -> np.ndarray:
        return doubtful & (self.norms(self._equations.values) == 0)
