"""Anderson's acceleration: GMRES for corrections that need not be linear."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_cr.common.parallel import global_sum

#: Earlier corrections that are combined.
MEMORY = 16


class Anderson:
    """Every result is an affine combination of corrected points, and so meets linear constraints.

    Args:
        comm: The ranks that share the vectors.
        weights: Those of the owned entries, in the norm in which the combination is best.
        groups: Part the entries; each group's norm gets a factor, which may change at any time.
        limit: The most corrections to come.
    """

    def __init__(
        self, comm: MPI.Comm, weights: np.ndarray, groups: Sequence[np.ndarray], limit: int
    ):
        self._comm = comm
        self._weights = weights
        self._order = np.concatenate(groups) if len(groups) > 1 else slice(None)
        ends = np.cumsum([0, *map(len, groups)]) if len(groups) > 1 else [0, len(weights)]
        self._blocks = list(map(slice, ends[:-1], ends[1:]))
        self._changes, self._moves = np.empty((2, min(limit, MEMORY), len(weights)))
        self._grams = np.zeros((len(self._blocks), *(len(self._moves),) * 2))
        self._count = 0

    def combine(
        self, x: np.ndarray, step: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best point from x + step and the earlier ones, and the step that leads to it."""
        image, weighted = x + step, (self._weights * step)[self._order]
        used, slot = min(self._count, MEMORY), (self._count - 1) % MEMORY
        if used:
            np.subtract(weighted, self._last[0], out=self._changes[slot])
            np.subtract(image, self._last[1], out=self._moves[slot])
        self._last: tuple[np.ndarray, np.ndarray] = weighted, image
        self._count += 1
        if not used:
            return image, step
        known = self._changes[:used]
        products = [[known[:, b] @ weighted[b], known[:, b] @ known[slot, b]] for b in self._blocks]
        along, newest = global_sum(self._comm, products).swapaxes(0, 1)
        self._grams[:, slot, :used] = self._grams[:, :used, slot] = newest
        squares = np.square(factors / factors.max())
        gram = np.tensordot(squares, self._grams[:, :used, :used], 1)
        if not np.isfinite(gram).all():
            return image, step
        scale = 1 / np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
        unit = scale[:, None] * gram * scale
        shares = scale * np.linalg.lstsq(unit, scale * (squares @ along), rcond=1e-12)[0]
        left = np.empty_like(step)
        left[self._order] = weighted - shares @ known
        return image - shares @ self._moves[:used], np.divide(left, self._weights, out=left)
