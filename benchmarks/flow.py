"""The manufactured solution, for any library that has ``sin`` and ``cos``."""

from math import pi
from typing import Any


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
