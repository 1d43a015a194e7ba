"""``Pressure``."""

import numpy.typing as npt

from dolfinx_cr.common.fields import FieldLike
from dolfinx_cr.conditions.facet_condition import FacetCondition


class Pressure(FacetCondition):
    """An inlet or outlet with the normal stress -value, and without a tangential velocity.

    Args:
        facets: Local indices of boundary facets.
        value: The pressure over the density: a number, a ``Constant``, a UFL expression, or a
            callable of the coordinates.
    """

    def __init__(self, facets: npt.ArrayLike, value: FieldLike):
        super().__init__(facets)
        if value is None:
            raise TypeError("Pressure needs a value, even if that is 0.")
        self.value = value
