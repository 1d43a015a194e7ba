"""How a Stokes solution is measured and corrected."""

import numpy as np

from dolfinx_cr.common.parallel import any_rank, global_sum, largest_magnitudes
from dolfinx_cr.flow.stokes.methods import Method
from dolfinx_cr.flow.stokes.system import StokesSystem
from dolfinx_cr.solvers.refinement import refine
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import EPSILON, Iteration, random_signs, ratios


class StokesIteration(Iteration):
    """A u + Bᵀ p = load, B u = source. A solution holds the coefficients of u, and then p.

    Args:
        system: The operator.
        method: Computes the corrections.
        values: Owned coefficients of the velocity that has the boundary values.
        load: Right-hand side of the momentum equation.
        source: Right-hand side of the mass equation.
        report: Takes the figures.
    """

    def __init__(
        self,
        system: StokesSystem,
        method: Method,
        values: np.ndarray,
        load: np.ndarray,
        source: np.ndarray,
        report: Report,
    ):
        self.names = ["the velocity", "the pressure"]
        self.size = report.info.unknowns
        self._system, self._method, self._report = system, method, report
        self._values, self._load, self._source = values, load, source
        self.is_plain = True
        self._first_norm: float | None = None
        # The pressure's coefficients are scaled cell by cell.
        self._heights = np.empty(system.num_pressures)
        heights = np.sqrt(system.operator.pressure_weight / system.operator.determinant)
        for batch, block in system.blocks(self._heights):
            block[:] = heights[batch.cells]

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        return np.split(x, [len(self._values)])

    def _norm(self, vector: np.ndarray) -> float:
        return float(np.sqrt(global_sum(self._system.comm, vector @ vector)))

    def _unbalanced(self, momentum: np.ndarray, divergence: np.ndarray) -> np.ndarray:
        force = self._system.coordinates.restrict(np.subtract(self._load, momentum, out=momentum))
        return np.concatenate([force, self._system.remove_constants(self._source - divergence)])

    def residual(self, x: np.ndarray) -> np.ndarray:
        residual = self._unbalanced(*self._system.apply(*self._split(x)))
        if self._first_norm is None:
            self._first_norm = self._norm(residual)
        return residual

    def correction(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        system, report = self._system, self._report
        step = self._method.plain_step(residual) if self.is_plain else None
        if step is None:
            self.is_plain = False
            # A difference of residuals has lost its balance in rounding.
            system.remove_constants(residual[system.num_velocities :])
            target = min(reduction, self.strictness) * self._norm(residual)
            step = self._method.correction(residual, target, report) if target else residual
        else:
            report.info.iterations += 1
        u, p = np.split(step, [system.num_velocities])
        return np.concatenate([system.coordinates.expand(u), p])

    def norms(self, x: np.ndarray) -> np.ndarray:
        u, p = self._split(x)
        return largest_magnitudes(self._system.comm, [u, p * self._heights])

    def without(self, x: np.ndarray, components: np.ndarray) -> np.ndarray:
        u, p = self._split(x)
        return np.concatenate([self._values if components[0] else u, p * (not components[1])])

    def rounding(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        system = self._system
        # Under random signs the terms of a row do not cancel.
        momentum, mass = system.apply(*self._split(x * random_signs(len(x))))
        terms = np.concatenate([np.abs(momentum) + np.abs(self._load), np.abs(mass)])
        signs = np.where(direction == 0, random_signs(len(x), 1), np.sign(direction))
        # The sums get longer with the degree, and the reference matrices less accurate.
        unit = EPSILON * max(1, 2 ** (system.reference.degree / 3 - 1))
        force, mass = self._split(unit * terms * signs)
        return np.concatenate([system.coordinates.restrict(force), system.remove_constants(mass)])

    def may_vanish(self, doubtful: np.ndarray) -> np.ndarray:
        return doubtful & [not any_rank(self._system.comm, self._values.any()), True]

    def solve(self, tolerance: float | None) -> list[np.ndarray]:
        """The velocity's owned coefficients and the pressure."""
        system, info = self._system, self._report.info
        x = np.concatenate([self._values, np.zeros(system.num_pressures)])
        refine(self, x, tolerance, self._report).conclude(x, self._report)
        u, p = self._split(x)
        momentum, divergence = system.apply(u, p)
        work = u @ momentum - p @ divergence
        residual = self._unbalanced(momentum, divergence)
        squares = global_sum(system.comm, [residual @ residual, work, p @ p])
        norm, energy, pressure = np.sqrt(np.abs(squares))
        info.residual = float(ratios(norm, np.maximum(energy + pressure, self._first_norm or 0.0)))
        return [u, p]
