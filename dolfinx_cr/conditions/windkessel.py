"""``Windkessel``."""

import numpy.typing as npt

from dolfinx_cr.common.arguments import require_number
from dolfinx_cr.conditions.facet_condition import (
    LumpedCondition,
    Relation,
    Signal,
    is_function,
    value_at,
)


def _not_negative(signal: Signal, t: float, name: str) -> float:
    if (value := value_at(signal, t, f"The {name} of a Windkessel")) < 0:
        raise ValueError(f"The {name} of a Windkessel must not be negative, but is {value:g}.")
    return value


class Windkessel(LumpedCondition):
    """An outlet whose pressure is resistance × Q + P, for the outflow Q.

    Here compliance × dP/dt = Q - (P - distal_pressure) / distal_resistance. Otherwise it is a
    ``Pressure``. Pressures are over the density, so divide resistances by that, and multiply the
    compliance by it. The resistances and the distal pressure may change, like an inflow.

    Args:
        facets: Local indices of boundary facets.
        resistance: The proximal one.
        compliance: Without it, or without a distal resistance, P follows Q at once.
        distal_resistance: That behind the compliance.
        distal_pressure: That at the far end.
        initial_pressure: P at the start of a run; by default the distal pressure. A run that starts
            at the time at which the last one ended keeps its P.
    """

    def __init__(
        self,
        facets: npt.ArrayLike,
        resistance: Signal,
        *,
        compliance: float = 0.0,
        distal_resistance: Signal = 0.0,
        distal_pressure: Signal = 0.0,
        initial_pressure: float | None = None,
    ):
        super().__init__(facets)
        self.resistance = resistance
        self.compliance = _not_negative(require_number(compliance, "compliance"), 0.0, "compliance")
        self.distal_resistance = distal_resistance
        self.distal_pressure = distal_pressure
        self.initial_pressure = initial_pressure
        if initial_pressure is not None:
            self.initial_pressure = require_number(initial_pressure, "initial_pressure")
        self.has_state = self.compliance > 0
        if not any(map(is_function, (resistance, distal_resistance, distal_pressure))):
            self.relation(0.0, 0.0, 0.0)

    def _distal(self, t: float, rate: float, past: float) -> Relation:
        """P in terms of the outflow."""
        resistance = _not_negative(self.distal_resistance, t, "distal resistance")
        level = value_at(self.distal_pressure, t, "The distal pressure of a Windkessel")
        stiffness = rate * resistance * self.compliance
        return Relation(resistance / (1 + stiffness), past + (level - past) / (1 + stiffness))

    def relation(self, t: float, rate: float, past: float) -> Relation:
        resistance, level = self._distal(t, rate, past)
        return Relation(_not_negative(self.resistance, t, "resistance") + resistance, level)

    def state(self, t: float, rate: float, past: float, outflow: float) -> float:
        resistance, level = self._distal(t, rate, past)
        return level + resistance * outflow

    def first_state(self, t: float) -> float:
        return self.state(t, 0, 0, 0) if self.initial_pressure is None else self.initial_pressure
