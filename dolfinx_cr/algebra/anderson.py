"""Anderson's acceleration: GMRES for corrections that need not be linear."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_cr.common.parallel import global_sum

#: Earlier corrections that are combined.
MEMORY = 20
#: A correction relative to the solution: what is rounding, and what may be if it gains no more.
ROUNDING, STALLED = 1e-13, 1e-10


class Iterate(NamedTuple):
    """The last point, how many corrections led there, and the last one relative to the first."""

    x: np.ndarray
    corrections: int
    gain: float
    has_converged: bool


def accelerate(
    comm: MPI.Comm,
    correction: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    origin: np.ndarray,
    weights: np.ndarray,
    reduction: float,
    limit: int,
) -> Iterate:
    """Correct x until the corrections are small beside its distance from ``origin``.

    Every result is an affine combination of corrected points, so it meets any linear constraint
    that those do. Norms are those of the owned entries times ``weights``.
    """
    changes, moves = np.empty((2, min(limit, MEMORY), len(x)))
    gram, norms = np.zeros((len(changes),) * 2), list[float]()
    last = last_image = x
    for count in range(limit):
        step = correction(x)
        image, step = x + step, weights * step
        used, slot = min(count, MEMORY), (count - 1) % MEMORY
        if count:
            changes[slot], moves[slot] = step - last, image - last_image
        last, last_image, known = step, image, changes[:used]
        squares = [v @ v for v in (step, weights * image, weights * (image - origin))]
        sums = global_sum(
            comm, np.concatenate([squares, known @ step, known @ changes[slot * bool(count)]])
        )
        norm, size, distance = np.sqrt(sums[:3])
        norms.append(norm)
        if not np.isfinite(sums).all() or norm > 10 * norms[0] + STALLED * size:
            return Iterate(origin, count + 1, np.inf, False)
        x, left = image, norm
        if count:
            gram[slot, :used] = gram[:used, slot] = sums[3 + used :]
            scale = 1 / np.sqrt(np.maximum(gram.diagonal()[:used], np.finfo(float).tiny))
            products = sums[3 : 3 + used]
            unit = scale[:, None] * gram[:used, :used] * scale
            shares = scale * np.linalg.lstsq(unit, scale * products, rcond=1e-12)[0]
            x = image - shares @ moves[:used]
            # The combination is only predicted to be better, so it is trusted a little.
            left = np.sqrt(max(norm**2 - shares @ products, (norm / 10) ** 2))
        has_stalled = count and norms[-2] / 2 < norm <= STALLED * size
        if left <= reduction * distance or norm <= ROUNDING * size or has_stalled:
            return Iterate(x, count + 1, left / (distance or 1), True)
    return Iterate(x, limit, norms[-1] / norms[0], False)
