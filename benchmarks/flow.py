"""The problems that every library solves."""

from collections.abc import Callable
from math import pi
from pathlib import Path
from typing import Any

import numpy as np

#: The size at which each case is run first, to compile its forms.
WARM_UP = 3
CHANNEL = Path(__file__).parents[1] / "demos" / "meshes" / "channel_curved.msh"
CYLINDER_VISCOSITY = 1e-3
#: The largest drag and lift of benchmark 2D-3, by John (2004).
CYLINDER_MAXIMA = 2.950921575, 0.47795


def exact_solution(library: Any, x: Any, dim: int) -> tuple[list[Any], Any, list[Any]]:
    """Velocity, pressure and force on the unit square or cube; no-slip on the boundary."""
    sin, cos = library.sin, library.cos
    sx, cx, sy, cy = sin(pi * x[0]), cos(pi * x[0]), sin(pi * x[1]), cos(pi * x[1])
    height = sin(pi * x[2]) if dim == 3 else 1
    velocity = [2 * sx * sx * sy * cy * height, -2 * sx * cx * sy * sy * height]
    decay = 2 * pi**2 * (8 + (dim == 3))
    force = [
        (decay * sx * sx - 4 * pi**2) * sy * cy * height - pi * sx * cy,
        (4 * pi**2 - decay * sy * sy) * sx * cx * height - pi * cx * sy,
    ]
    return velocity + [0] * (dim - 2), cx * cy, force + [0] * (dim - 2)


def cylinder_times(n: int) -> np.ndarray:
    """The ends of n equal steps; a warm-up covers only the start."""
    return np.arange(1, n + 1) * (1e-3 if n == WARM_UP else 8 / n)


def cylinder_errors(
    forces: list[tuple[float, ...]], unknowns: int
) -> tuple[dict[str, Any], Callable[[], float]]:
    """From rows of time and force: the relative errors, of which the lift's counts as the error."""
    from scipy.interpolate import CubicSpline  # Here, so that it adds no memory to other cases.

    table = np.array(forces)
    maxima = CubicSpline(table[:, 0], 20 * table[:, 1:])(np.linspace(0, table[-1, 0], 80001)).max(
        axis=0
    )
    drag, lift = np.abs(maxima / CYLINDER_MAXIMA - 1).tolist()
    return {"unknowns": unknowns, "iterations": len(table), "drag_error": drag}, lambda: lift
