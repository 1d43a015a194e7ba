"""``Inflow``."""

import numpy.typing as npt

from dolfinx_cr.conditions.facet_condition import (
    LumpedCondition,
    Relation,
    Signal,
    is_function,
    value_at,
)


class Inflow(LumpedCondition):
    """An inlet of any shape with a given flow rate, whose profile develops by itself.

    It is a ``Pressure`` whose one value the solver finds. So a straight pipe gets Poiseuille's
    profile, or Womersley's if the rate changes.

    Args:
        facets: Local indices of boundary facets.
        rate: The volume per time into the domain; in 2D the area. A number, a ``Constant``, a UFL
            expression of constants such as the time, or a function of the time.
    """

    gives_flow = True

    def __init__(self, facets: npt.ArrayLike, rate: Signal):
        super().__init__(facets)
        self.rate = rate
        if not is_function(rate):
            self.relation(0.0, 0.0, 0.0)

    def relation(self, t: float, rate: float, past: float) -> Relation:
        return Relation(0.0, -value_at(self.rate, t, "The rate of an Inflow"))
