"""The last states of a run, and the polynomials through them."""

import copy

import numpy as np

MAX_ORDER = 5


def _lagrange_weights(times: list[float], t: float) -> np.ndarray:
    gaps = np.subtract.outer(times, times)
    factors = (t - np.array(times)) / (gaps + np.eye(len(times)))
    np.fill_diagonal(factors, 1)
    return factors.prod(axis=1)


class History:
    """Times and vectors, the latest first."""

    def __init__(self, t: float, x: np.ndarray):
        self.times, self.states = [t], [x]

    def add(self, t: float, x: np.ndarray) -> None:
        """Keep a new state, and as many older ones as the highest order needs."""
        self.times, self.states = [t, *self.times[:MAX_ORDER]], [x, *self.states[:MAX_ORDER]]

    def _combination(self, weights: np.ndarray) -> np.ndarray:
        total = weights[0] * self.states[0]
        for weight, state in zip(weights[1:], self.states[1:], strict=False):
            total += weight * state
        return total

    def extrapolate(self, t: float, degree: int) -> np.ndarray:
        """The value of the polynomial through the last states, of at most this degree."""
        return self._combination(_lagrange_weights(self.times[: degree + 1], t))

    def backward_difference(self, t: float, order: int) -> tuple[float, np.ndarray]:
        """The rate and the vector with which the derivative at t is rate (x - vector)."""
        times = self.times[:order]
        inverse_gaps = 1 / (t - np.array(times))
        rate = float(inverse_gaps.sum())
        return rate, self._combination(_lagrange_weights(times, t) * inverse_gaps / rate)

    def derivative(self, order: int) -> np.ndarray:
        """That at the last time, by differences of at most this order."""
        if len(self.times) == 1:
            return np.zeros_like(self.states[0])
        earlier = copy.copy(self)
        earlier.times, earlier.states = self.times[1:], self.states[1:]
        rate, past = earlier.backward_difference(self.times[0], order)
        return rate * (self.states[0] - past)

    def local_error(self, t: float, x: np.ndarray, order: int) -> np.ndarray:
        """An estimate of what a step of this order to (t, x) adds to the error."""
        return (x - self.extrapolate(t, order)) * ((t - self.times[0]) / (t - self.times[order]))
