"""``Slip``."""

import numpy as np
import numpy.typing as npt

from dolfinx_cr.common.arguments import require_number
from dolfinx_cr.conditions.facet_condition import FacetCondition


class Slip(FacetCondition):
    """A wall, straight or curved, that no fluid passes and along which it slides.

    The shear stress on the fluid is -ν u / length. It is that of the physical stress, with either
    form of the viscous term. Mesh a curved wall with curved cells.

    Args:
        facets: Local indices of boundary facets.
        length: Navier's slip length. By default there is no friction, and 0 is no slip.
    """

    is_wall = True

    def __init__(self, facets: npt.ArrayLike, *, length: float = np.inf):
        super().__init__(facets)
        if not (isinstance(length, float) and length == np.inf):
            self.slip_length = require_number(length, "The slip length")
        if self.slip_length < 0:
            raise ValueError(f"The slip length must not be negative, but is {length}.")
