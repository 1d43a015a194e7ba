"""A trial of the iterative path on an error that is known.

A Krylov method sees only residuals. An error that the preconditioner hardly corrects has almost
none, as the pressure in a pocket of a tight rock or the level of a well-conducting island. The
corrections then look final although it remains. The trial measures this lag: how many times further
the residual has fallen than the error.

A vector of independent, standard normal entries has a standard normal share in any one direction.
So a run that brings its Euclidean norm below a small number has met every such error, but for a
chance of about that number.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.common.petsc import ArrayMap, ConvergenceError
from dolfinx_cr.common.rows import BATCH, slices
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.solvers.anderson import MEMORY, Anderson
from dolfinx_cr.solvers.correctors import OwnCorrector
from dolfinx_cr.solvers.preconditioners.block import BlockTriangular
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import LONGEST_RUN, TELLING

#: That chance. The entries also get a mean of one, so that levels never escape.
CHANCE = 1e-2
#: The error is looked at whenever the residual has fallen by this factor, as a look costs a cycle.
INTERVAL = 4
#: Below this, a lag costs less than a closer look would.
LARGE_LAG = 100
#: Without GMRES, the error is looked at after the first number of cycles, and must halve in the
#: second.
FEW_CYCLES, CYCLE_PATIENCE = 5, 60


class Trial:
    """That for some fields, whose errors are measured together.

    Args:
        corrector: Its preconditioner is that of the iterative path.
        fields: Those that get an error.
        normalised: Takes a user's null space out of a vector.
        report: Counts the iterations.
    """

    def __init__(
        self, corrector: OwnCorrector, fields: list[Unknown], normalised: ArrayMap, report: Report
    ):
        system, unknowns = corrector.system, corrector.system.unknowns
        is_tried = np.isin(unknowns.field_of_component, list(map(unknowns.fields.index, fields)))
        self._system = system
        self._normalised = normalised
        self._fields = fields
        self._report = report
        self._corrector = corrector
        self._weights = unknowns.per_dof(is_tried * system.scaling.typical_roots)
        noise = np.random.default_rng(system.comm.rank).standard_normal(unknowns.num_owned)
        units = unknowns.per_dof(is_tried / system.scaling.typical_roots)
        self._error = system.constants.hide_from_operator((1 + noise) * units * system.free)
        self._lag = 1.0

    def _size(self, error: np.ndarray) -> float:
        """The norm of what the equations determine, and of its function on each cell.

        At even degree, some coefficients stand for nothing.
        """
        system, total = self._system, 0.0
        shown = system.constants.shift_to_zero_mean(error.copy(), with_weak=True)
        local = system.unknowns.spread(self._weights * self._normalised(shown))
        for field in self._fields:
            shapes = field.V.ufl_element().basix_element.coefficient_matrix
            shapes = shapes.T / np.sqrt(np.square(shapes).sum(axis=1).mean())
            for cells in slices(len(field.dofs), BATCH // 8):
                values = local.take(field.dofs[cells].transpose(1, 2, 0))
                expansions = shapes @ values.reshape(len(values), -1)
                total += np.vdot(expansions, expansions)
        return float(np.sqrt(global_sum(system.comm, total)))

    def _after_cycles(self, error: np.ndarray, enough: float) -> tuple[np.ndarray, float]:
        """What plain cycles leave, and its size. The rest shows in any correction."""
        size, before = self._size(error), np.inf
        while enough < size < TELLING * before:
            left = error - self._corrector.estimate(self._system.multiply(error), self._report)
            if (after := self._size(left)) >= (before := size):
                break
            error, size = left, after
        return error, size

    def _run(self, first: float) -> float:
        """Shrink the error, and return its size."""

        def look(step: np.ndarray, gain: float) -> float:
            enough = max(self._lag, LARGE_LAG) * first * gain
            _, size = self._after_cycles(self._error - step, enough)
            self._lag = max(self._lag, size / first / gain)
            return gain / INTERVAL if size > CHANCE and gain > LONGEST_RUN else 0.0

        left = self._error - self._corrector.recover(self._error, 1 / INTERVAL, look, self._report)
        self._error, size = self._after_cycles(left, CHANCE)
        return size

    def lag(self) -> float:
        """Remove the error, in several runs if rounding ends one too early."""
        size = self._size(self._error)
        while not size <= CHANCE:
            size = self._run(before := size)
            if not size <= max(before / 2, CHANCE):
                raise self._failure()
        return self._lag

    def _failure(self) -> ConvergenceError:
        names = " and ".join(field.name for field in self._fields)
        return ConvergenceError(
            f"The iteration cannot tell the error of {names}: the matrix is singular, "
            "or its coefficients or lengths differ too much for this path."
        )

    def cycle_lag(self) -> float:
        """Remove the error by Anderson's method; gives how many times it exceeded a correction."""
        system, error, sizes = self._system, self._error, [np.inf]
        is_tried = self._weights > 0
        anderson = Anderson(system.comm, 1 / system.scaling.columns, [], MEMORY)
        while True:
            for _ in range(FEW_CYCLES):
                step = self._corrector.estimate(system.multiply(error) * is_tried, self._report)
                step = system.constants.shift_to_zero_mean(-step * is_tried, with_weak=True)
                error, left = anderson.combine(error, step, np.ones(1))
            sizes.append(size := self._size(error))
            if size > 0:
                self._lag = max(self._lag, size / self._size(left))
            if size <= CHANCE:
                return self._lag
            if not size < TELLING * max(sizes[-CYCLE_PATIENCE // FEW_CYCLES :]):
                raise self._failure()


def measure_lag(
    corrector: OwnCorrector, normalised: ArrayMap, report: Report, lag: Callable[[Trial], float]
) -> float:
    """The largest of any field, by one of a trial's methods. Its iterations are counted apart."""
    chosen, apart = corrector.system.preconditioner, Report(report.progress)
    assert isinstance(chosen, BlockTriangular)
    # The scaling relates only a velocity and its pressure, so other fields are tried alone.
    groups = [[field] for field in chosen.roles.others]
    groups += [list(chosen.roles.flow)] if chosen.roles.flow else []
    try:
        with report.phase("trial"):
            return max(lag(Trial(corrector, group, normalised, apart)) for group in groups)
    finally:
        report.info.trial_iterations += apart.info.iterations
