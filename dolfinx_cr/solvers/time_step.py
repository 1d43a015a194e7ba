"""The equations of one step in time, and the iteration that solves them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from dolfinx_cr.solvers.anderson import MEMORY, Anderson
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.stopping import (
    SPREAD,
    UNDERFLOW,
    Iteration,
    StoppingRule,
    ratios,
)
from dolfinx_cr.solvers.system import System

#: The weight of a constraint's field beside a factor, as the scaling overrates smooth functions.
PRESSURE_WEIGHT = 1e-3
#: A combination of corrections is only predicted to be better, so it counts for this much at most.
TRUSTED_GAIN = 0.1
#: Corrections that have all grown by this factor diverge.
BLOW_UP = 100


class Iterate(NamedTuple):
    """The last point, how many corrections led there, and the last one relative to the first."""

    x: np.ndarray
    corrections: int
    gain: float
    has_converged: bool


def tied_components(system: System) -> np.ndarray:
    """A number for each component, the same for a constraint and the fields that it ties."""
    unknowns, fields = system.unknowns, system.unknowns.field_of_component
    is_constraint = np.array([unknowns.fields[f] in system.scaling.constraints for f in fields])
    links = np.eye(len(fields), dtype=bool)
    for field in np.unique(fields[~is_constraint]) if is_constraint.any() else ():
        terms = system.operator.product(unknowns.per_dof(1.0 * (fields == field)))[1]
        links[fields == field] |= is_constraint & (unknowns.by_component(terms) > 0)
    return connected_components(links, directed=False)[1]


class TimeStep(Iteration):
    """Each component is judged in a norm like that of L2.

    Weights give tied components one unit, and they share a size. A constraint's field only enforces
    it and may well be zero, so the size of the others counts for it too; but its own never counts
    for them.

    Args:
        equations: They are linearised.
        masses: The weights under which the norm of a function is like its L2 norm.
        groups: The result of ``tied_components``.

    Attributes:
        lag: On the iterative path, how many times the error of a group may exceed its correction.
        units: For each component, its norm here over that with the ``masses``.
        is_judged: Marks the components that are no constraint's.
    """

    lag = 1.0

    def __init__(self, equations: NonlinearEquations, masses: np.ndarray, groups: np.ndarray):
        system, unknowns = equations.system, equations.system.unknowns
        self.names = equations.names
        self.size = equations.size
        self._equations = equations
        self._unknowns = unknowns
        self._is_costly = equations.is_costly
        fields, natural = unknowns.field_of_component, 1 / system.scaling.columns
        is_constraint = np.array([unknowns.fields[f] in system.scaling.constraints for f in fields])
        weights = np.where(unknowns.per_dof(is_constraint), natural, masses)
        scales = np.sqrt(ratios(*map(unknowns.component_sums, (natural**2, weights**2))))
        self._members = groups == np.arange(groups.max() + 1)[:, None]
        first = np.argmax(self._members * (2 - is_constraint), axis=1)
        share = 1.0 if self._is_costly else PRESSURE_WEIGHT
        self.units = np.where(is_constraint, share, 1) * scales / scales[first[groups]]
        self.weights = weights * unknowns.per_dof(self.units)
        self.is_judged = ~is_constraint
        self._is_tied = groups[:, None] == groups
        self._shares = self._is_tied & ~is_constraint | np.eye(len(groups), dtype=bool)
        self._groups = [
            np.flatnonzero(unknowns.per_dof(own)) for own in self._members if not own.all()
        ]

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self._equations.residual(x)

    def _estimate(self, residual: np.ndarray) -> np.ndarray:
        with self._equations.report.timer("iteration"):
            return self._equations.estimate(residual)

    def _errors(self, norms: np.ndarray) -> np.ndarray:
        """What one cycle's correction with these norms may stand for."""
        return self.lag * np.sqrt(self._is_tied @ norms**2)

    def _enlarged(self, step: np.ndarray, norms: np.ndarray) -> np.ndarray:
        return step * self._unknowns.per_dof(self._errors(norms) / np.where(norms, norms, np.inf))

    def correction(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        step = self._estimate(residual)
        return self._enlarged(step, self.norms(step)) if self._is_costly else step

    def norms(self, x: np.ndarray) -> np.ndarray:
        weighted = self.weights * x
        return np.sqrt(self._unknowns.component_sums(np.square(weighted, out=weighted)))

    def shared_sizes(self, sizes: np.ndarray, errors: np.ndarray | None = None) -> np.ndarray:
        return np.where(self._shares, sizes, 0).max(axis=1)

    def without(self, x: np.ndarray, components: np.ndarray) -> np.ndarray:
        return self._equations.without(x, components)

    def rounding(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._equations.rounding(x, direction)

    def may_vanish(self, doubtful: np.ndarray) -> np.ndarray:
        return self._equations.may_vanish(doubtful)

    def hidden_errors(self, x: np.ndarray) -> np.ndarray | float:
        errors = self._equations.hidden_errors(x)
        if not np.any(errors):
            return 0.0
        return ratios(np.asarray(errors), self._equations.norms(x)) * self.norms(x)

    def solve(
        self, rule: StoppingRule, x: np.ndarray, origin: np.ndarray, reduction: float, limit: int
    ) -> Iterate:
        """Correct x until each component's error is small beside its distance from ``origin``."""
        comm, report = self._unknowns.comm, self._equations.report
        anderson = Anderson(comm, self.weights, self._groups, limit)
        # Anderson's method often gains little in one correction, and a sample costs two.
        rule.patience = int(not self._is_costly)
        floor = rule.goal * self.lag
        least = floor * self.shared_sizes(self.norms(x)) + UNDERFLOW
        allowed, sizes = least, list[float]()
        for count in range(1, limit + 1):
            residual = self.residual(x)
            step = self._estimate(residual)
            steps = self.norms(step)
            if not np.isfinite(steps).all():
                return Iterate(origin, count, np.inf, False)
            aims = np.maximum(allowed, reduction * self.shared_sizes(steps))
            factors = 1 / np.where(self._members, aims, np.inf).min(axis=1)
            combined, left = anderson.combine(x, step, factors)
            lefts = steps if left is step else self.norms(left)
            distances = self.norms((combined if self._is_costly else x + step) - origin)
            allowed = np.maximum(reduction * self.shared_sizes(distances), least)
            if count == 1:
                first = self._errors(lefts)
            if self._is_costly:
                # One cycle may turn an error of the pressure into a flow that the wind then feeds.
                if np.all((self._errors(lefts) > BLOW_UP * first)[first > 0]) and first.any():
                    return Iterate(origin, count, np.inf, False)
                # One cycle halves nothing, so the rule sees only the outcome of many.
                is_due = np.all(self._errors(lefts) <= allowed) or count % MEMORY == 0
                is_met = is_due and rule.is_met(x, residual, self._enlarged(left, lefts), allowed)
                report.show_iteration(0, float(ratios(self._errors(lefts), allowed).max()))
            else:
                gains = np.maximum(ratios(lefts, steps), TRUSTED_GAIN)
                is_met = rule.is_met(
                    x, residual, step, np.maximum(allowed / gains, least), floor=floor
                )
            allowed = np.maximum(allowed, SPREAD * rule.noise)
            sizes.append(np.linalg.norm(lefts if self._is_costly else steps))
            if is_met:
                # A combination of rounding errors is no better than they are.
                x = x + step if rule.noise.any() and not self._is_costly else combined
                return Iterate(
                    x, count, np.linalg.norm(lefts) / (np.linalg.norm(distances) or 1), True
                )
            if rule.idle > 2 * self._is_costly and (self._is_costly or sizes[-1] > 10 * sizes[0]):
                return Iterate(origin, count, np.inf, False)
            x = combined
        return Iterate(x, limit, sizes[-1] / sizes[0], False)
