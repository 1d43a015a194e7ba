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


class _Correction(NamedTuple):
    """That of a point, and the better point from Anderson's method with the step that is left."""

    residual: np.ndarray
    step: np.ndarray
    steps: np.ndarray
    combined: np.ndarray
    left: np.ndarray
    lefts: np.ndarray


def _share(part: np.ndarray, whole: np.ndarray) -> float:
    return float(np.linalg.norm(part) / (np.linalg.norm(whole) or 1))


def tied_components(system: System) -> np.ndarray:
    """A number for each component, the same for a constraint and the fields that it ties."""
    unknowns, fields = system.unknowns, system.unknowns.field_of_component
    is_constraint, links = system.scaling.is_constraint, np.eye(len(fields), dtype=bool)
    for field in np.unique(fields[~is_constraint]) if is_constraint.any() else ():
        terms = system.operator.product(unknowns.per_dof(1.0 * (fields == field)))[1]
        links[fields == field] |= is_constraint & (unknowns.by_component(terms) > 0)
    return connected_components(links, directed=False)[1]


class TimeStep(Iteration):
    """That beside a factor. Each component is judged in a norm like that of L2.

    Weights give tied components one unit, and they share a size. A constraint's field only enforces
    it and may well be zero, so the size of the others counts for it too; but its own never counts
    for them.

    Args:
        equations: They are linearised.
        masses: The weights under which the norm of a function is like its L2 norm.
        groups: The result of ``tied_components``.

    Attributes:
        units: For each component, its norm here over that with the ``masses``.
        is_judged: Marks the components that are no constraint's.
    """

    _pressure_weight = PRESSURE_WEIGHT

    def __init__(self, equations: NonlinearEquations, masses: np.ndarray, groups: np.ndarray):
        system, unknowns = equations.system, equations.system.unknowns
        self.names = equations.names
        self.size = equations.size
        self._equations = equations
        self._unknowns = unknowns
        is_constraint, natural = system.scaling.is_constraint, 1 / system.scaling.columns
        weights = np.where(unknowns.per_dof(is_constraint), natural, masses)
        scales = np.sqrt(ratios(*map(unknowns.component_sums, (natural**2, weights**2))))
        self._members = groups == np.arange(groups.max() + 1)[:, None]
        first = np.argmax(self._members * (2 - is_constraint), axis=1)
        shares = np.where(is_constraint, self._pressure_weight, 1)
        self.units = shares * scales / scales[first[groups]]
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

    def correction(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        return self._estimate(residual)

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

    def _anderson(self, limit: int) -> Anderson:
        return Anderson(self._unknowns.comm, self.weights, self._groups, limit)

    def _correct(
        self, anderson: Anderson, x: np.ndarray, allowed: np.ndarray, reduction: float
    ) -> _Correction | None:
        """``None`` if it is not finite."""
        residual = self.residual(x)
        step = self._estimate(residual)
        steps = self.norms(step)
        if not np.isfinite(steps).all():
            return None
        aims = np.maximum(allowed, reduction * self.shared_sizes(steps))
        factors = 1 / np.where(self._members, aims, np.inf).min(axis=1)
        combined, left = anderson.combine(x, step, factors)
        lefts = steps if left is step else self.norms(left)
        return _Correction(residual, step, steps, combined, left, lefts)

    def solve(
        self, rule: StoppingRule, x: np.ndarray, origin: np.ndarray, reduction: float, limit: int
    ) -> Iterate:
        """Correct x until each component's error is small beside its distance from ``origin``."""
        # Anderson's method often gains little in one correction, and a sample costs two.
        rule.patience = 1
        least = rule.goal * self.shared_sizes(self.norms(x)) + UNDERFLOW
        anderson, allowed, sizes = self._anderson(limit), least, list[float]()
        for count in range(1, limit + 1):
            if (own := self._correct(anderson, x, allowed, reduction)) is None:
                break
            distances = self.norms(x + own.step - origin)
            allowed = np.maximum(reduction * self.shared_sizes(distances), least)
            gains = np.maximum(ratios(own.lefts, own.steps), TRUSTED_GAIN)
            sizes.append(np.linalg.norm(own.steps))
            if rule.is_met(
                x, own.residual, own.step, np.maximum(allowed / gains, least), floor=rule.goal
            ):
                # A combination of rounding errors is no better than they are.
                x = x + own.step if rule.noise.any() else own.combined
                return Iterate(x, count, _share(own.lefts, distances), True)
            if rule.idle and sizes[-1] > 10 * sizes[0]:
                break
            x, allowed = own.combined, np.maximum(allowed, SPREAD * rule.noise)
        else:
            return Iterate(x, limit, sizes[-1] / sizes[0], False)
        return Iterate(origin, count, np.inf, False)


class CycledStep(TimeStep):
    """That on the iterative path, where a correction is one cycle of multigrid.

    Attributes:
        lag: How many times the error of a group may exceed its correction.
    """

    lag = 1.0
    _pressure_weight = 1.0

    def _errors(self, norms: np.ndarray) -> np.ndarray:
        """What one cycle's correction with these norms may stand for."""
        return self.lag * np.sqrt(self._is_tied @ norms**2)

    def _enlarged(self, step: np.ndarray, norms: np.ndarray) -> np.ndarray:
        return step * self._unknowns.per_dof(self._errors(norms) / np.where(norms, norms, np.inf))

    def correction(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        step = self._estimate(residual)
        return self._enlarged(step, self.norms(step))

    def solve(
        self, rule: StoppingRule, x: np.ndarray, origin: np.ndarray, reduction: float, limit: int
    ) -> Iterate:
        least = rule.goal * self.lag * self.shared_sizes(self.norms(x)) + UNDERFLOW
        anderson, allowed, seen = self._anderson(limit), least, list[np.ndarray]()
        for count in range(1, limit + 1):
            if (own := self._correct(anderson, x, allowed, reduction)) is None:
                break
            distances, errors = self.norms(own.combined - origin), self._errors(own.lefts)
            allowed = np.maximum(reduction * self.shared_sizes(distances), least)
            seen.append(own.lefts)
            # One cycle may turn an error of the pressure into a flow that the wind then feeds.
            first = self._errors(seen[0])
            if first.any() and np.all((errors > BLOW_UP * first)[first > 0]):
                break
            self._equations.report.show_iteration(0, float(ratios(errors, allowed).max()))
            # One cycle halves nothing, so the rule sees only the outcome of many.
            is_due = np.all(errors <= allowed) or count % MEMORY == 0
            if is_due and rule.is_met(
                x, own.residual, self._enlarged(own.left, own.lefts), allowed
            ):
                return Iterate(own.combined, count, _share(own.lefts, distances), True)
            if rule.idle > 2:
                break
            x, allowed = own.combined, np.maximum(allowed, SPREAD * rule.noise)
        else:
            return Iterate(x, limit, _share(seen[-1], seen[0]), False)
        return Iterate(origin, count, np.inf, False)
