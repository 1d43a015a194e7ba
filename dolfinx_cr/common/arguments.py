"""Checks of plain arguments."""

from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem


def require_number(value: Any, name: str, *, above: float = -np.inf) -> float:
    """A finite number, which may be given as a scalar ``Constant``."""
    value = value.value if isinstance(value, fem.Constant) else value
    value = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not above < float(value) < np.inf:
        bound = f" and above {above:g}" * bool(np.isfinite(above))
        raise ValueError(f"{name} must be finite{bound}, not {value}.")
    return float(value)


def require_tolerances(tolerance: float | None, flux_tolerance: float) -> None:
    """Refuse those of a problem unless they are shares."""
    if not 0 <= flux_tolerance <= 1:
        raise ValueError("flux_tolerance must lie between 0 and 1.")
    if not 0 <= (tolerance or 0) < 1:
        raise ValueError("tolerance must lie between 0 and 1.")
