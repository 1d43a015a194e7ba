"""Anderson's acceleration: GMRES for corrections that need not be linear."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.solvers.stopping import MEASURING, StoppingRule

#: Earlier corrections that are combined.
MEMORY = 20


class Iterate(NamedTuple):
    """The last point, how many corrections led there, and the last one relative to the first."""

    x: np.ndarray
    corrections: int
    gain: float
    has_converged: bool


def accelerate(
    comm: MPI.Comm,
    rule: StoppingRule,
    x: np.ndarray,
    origin: np.ndarray,
    weights: np.ndarray,
    reduction: float,
    limit: int,
) -> Iterate:
    """Correct x until each component's correction is small beside its distance from ``origin``.

    Every result is an affine combination of corrected points, so it meets any linear constraint
    that those do. The combination is best in the norm of the owned entries times ``weights``.
    """
    iteration = rule.iteration
    changes, moves = np.empty((2, min(limit, MEMORY), len(x)))
    gram, norms = np.zeros((len(changes),) * 2), list[float]()
    last = last_image = x
    for count in range(limit):
        residual = iteration.residual(x)
        step = iteration.correction(residual, MEASURING)
        image, weighted = x + step, weights * step
        used, slot = min(count, MEMORY), (count - 1) % MEMORY
        if count:
            changes[slot], moves[slot] = weighted - last, image - last_image
        last, last_image, known = weighted, image, changes[:used]
        products = [[weighted @ weighted], known @ weighted, known @ changes[slot * bool(count)]]
        sums = global_sum(comm, np.concatenate(products))
        if not np.isfinite(sums).all():
            return Iterate(origin, count + 1, np.inf, False)
        norms.append(norm := np.sqrt(sums[0]))
        combined, share = image, 1.0
        if count and norm:
            gram[slot, :used] = gram[:used, slot] = sums[1 + used :]
            scale = 1 / np.sqrt(np.maximum(gram.diagonal()[:used], np.finfo(float).tiny))
            along = sums[1 : 1 + used]
            unit = scale[:, None] * gram[:used, :used] * scale
            shares = scale * np.linalg.lstsq(unit, scale * along, rcond=1e-12)[0]
            combined = image - shares @ moves[:used]
            # The combination is only predicted to be better, so it is trusted a little.
            share = np.sqrt(max(1 - shares @ along / norm**2, 0.01))
        distances = iteration.norms(image - origin)
        allowed = reduction / share * iteration.shared_sizes(distances, np.ones_like(distances))
        if rule.is_met(x, residual, step, allowed, floor=rule.goal):
            # A combination of rounding errors is no better than they are.
            x = image if rule.noise.any() else combined
            return Iterate(x, count + 1, share * norm / (np.linalg.norm(distances) or 1), True)
        if norm > 10 * norms[0] and rule.idle:
            return Iterate(origin, count + 1, np.inf, False)
        x = combined
    return Iterate(x, limit, norms[-1] / norms[0], False)
