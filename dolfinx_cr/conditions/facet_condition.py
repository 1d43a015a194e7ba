"""What the conditions of a flow have in common that hold only a part of the velocity."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from ufl.algorithms.analysis import extract_constants, extract_type

from dolfinx_cr.common.arguments import require_number
from dolfinx_cr.common.fields import FieldLike

#: A number, a ``Constant``, a UFL expression of such, or a function of the time.
type Signal = Any


class FacetCondition:
    """It goes into ``bcs`` of a flow problem, and belongs to no space.

    Attributes:
        facets: Local indices of boundary facets.
        is_wall: Whether it holds the normal velocity at zero; else the tangential one.
        slip_length: On a wall, the tangential velocity over its shear rate.
        value: The pressure outside, if that is given as data.
    """

    is_wall = False
    slip_length = np.inf
    value: FieldLike = None

    def __init__(self, facets: npt.ArrayLike):
        if facets is None:
            raise TypeError(f'{type(self).__name__} needs facets, such as data.facets("name").')
        self.facets = np.array(facets)


class Relation(NamedTuple):
    """pressure = level + resistance × outflow; if the flow is given, it is the level."""

    resistance: float
    level: float


class LumpedCondition(FacetCondition, ABC):
    """An opening with one pressure, which the solver finds together with the flow.

    It may have one state, a pressure, whose derivative in time is rate × (state - past).

    Attributes:
        gives_flow: Whether it prescribes the flow.
        has_state: Whether there is such a state.
    """

    gives_flow = False
    has_state = False

    @abstractmethod
    def relation(self, t: float, rate: float, past: float) -> Relation:
        """That at the end of a step; for a steady flow the rate is zero."""

    def state(self, t: float, rate: float, past: float, outflow: float) -> float:
        """The state there."""
        raise NotImplementedError

    def first_state(self, t: float) -> float:
        """That at the start of a run."""
        raise NotImplementedError


def is_function(signal: Signal) -> bool:
    """Whether it is one of the time; UFL's expressions can be called too."""
    return callable(signal) and not isinstance(signal, ufl.core.expr.Expr)


def value_at(signal: Signal, t: float, name: str) -> float:
    """Its present value, or that of a function at this time."""
    if isinstance(signal, ufl.core.expr.Expr):
        varying = ufl.classes.GeometricQuantity, ufl.classes.FormArgument
        if signal.ufl_shape or any(extract_type(signal, kind) for kind in varying):
            raise ValueError(
                f"{name} must be one number for all its facets; it may depend on Constants, such "
                "as the time, but not on the place."
            )
        values = {constant: constant.value for constant in extract_constants(signal)}
        signal = signal((), {key: float(a) if a.ndim == 0 else a for key, a in values.items()})
    elif is_function(signal):
        signal = signal(t)
    return require_number(signal, name)
