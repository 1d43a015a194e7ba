"""``TimeAverage``: means over a run whose steps are uneven."""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_cr.common.arguments import require_number
from dolfinx_cr.functions.discontinuous import standalone, to_dg

#: A parabola would magnify the difference across a step that is so much shorter than its neighbour.
MAX_RATIO = 5.0
#: More than a parabola needs, as a magnitude has a kink where the value changes its sign.
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(5)


class Sample(NamedTuple):
    """A value's coefficients, and its values indexed (node, component)."""

    time: float
    coefficients: np.ndarray
    nodal: np.ndarray


class TimeAverage:
    """The mean over time of a function, or of numbers. Add the value of each step to it.

    Between the steps the value follows a parabola through the last three.

    Args:
        start: The time from which to average, which may lie between two steps; by default that of
            the first value.

    Attributes:
        start: That time.
        end: The time of the last value.
    """

    end: float | None = None
    _space: fem.FunctionSpace | None = None

    def __init__(self, start: float | None = None):
        self.start = None if start is None else require_number(start, "start")
        self._samples: list[Sample] = []
        self._sums: list[Any] = [0.0, 0.0]

    def _sample(self, t: float, value: fem.Function | npt.ArrayLike) -> Sample:
        if not isinstance(value, fem.Function):
            numbers = np.array(value, dtype=np.float64)
            if self._samples and (
                self._space or numbers.shape != self._samples[0].coefficients.shape
            ):
                raise ValueError("This value has another shape than the first of the TimeAverage.")
            return Sample(t, numbers, numbers.reshape(1, -1))
        if not self._samples:
            self._space, self._first = value.function_space, standalone(value)
            self._nodal = to_dg(self._first)
        elif self._space is None or value.function_space != self._space:
            raise ValueError(
                "This function is in another space than the first value of the TimeAverage; use "
                "one for each field, and keep the mesh still."
            )
        self._nodal.interpolate(value := standalone(value))
        nodal = self._nodal.x.array.reshape(-1, self._nodal.function_space.dofmap.bs)
        return Sample(t, value.x.array.copy(), nodal.copy())

    def add(self, t: float, value: fem.Function | npt.ArrayLike) -> None:
        """Take the value at a later time than the last one."""
        t = require_number(t, "The time")
        if self.end is not None and t <= self.end:
            raise ValueError(f"The times must rise, but {t:g} comes after {self.end:g}.")
        if self.end is None and self.start is not None and t > self.start:
            raise ValueError(
                f"The first value, at {t:.9g}, comes after the start at {self.start:.9g}; add the "
                "steps before the start too, or leave the start out."
            )
        samples = self._samples = [*self._samples[-2:], self._sample(t, value)]
        self.start, self.end = t if self.start is None else self.start, t
        steps = np.diff([sample.time for sample in samples])
        if len(steps):
            self._integrate(samples if steps[-1] <= MAX_RATIO * steps[0] else samples[-2:])

    def _integrate(self, samples: list[Sample]) -> None:
        """Add the last step."""
        assert self.start is not None
        times, coefficients, nodal = zip(*samples, strict=True)
        first, last = max(times[-2], self.start), times[-1]
        if first >= last:
            return
        powers = np.vander(2 * (np.array(times) - first) / (last - first) - 1)
        shares = np.vander(POINTS, len(times)) @ np.linalg.inv(powers)
        weights, values = WEIGHTS * (last - first) / 2, np.array(nodal)
        self._sums[0] += np.tensordot(weights @ shares, coefficients, 1)
        for weight, share in zip(weights, shares, strict=True):
            self._sums[1] += weight * np.linalg.norm(np.tensordot(share, values, 1), axis=1)

    def _mean_of(self, part: int) -> np.ndarray:
        if self.start is None or self.end is None or self.end <= self.start:
            raise RuntimeError("The TimeAverage covers no time yet; add values past its start.")
        return self._sums[part] / (self.end - self.start)

    def _scalar(self, values: np.ndarray, name: str) -> fem.Function | float:
        if self._space is None:
            return float(values[0])
        nodal = self._nodal.function_space
        space = fem.functionspace(nodal.mesh, ("DG", nodal.ufl_element().degree))
        function = fem.Function(space, name=name)
        function.x.array[space.dofmap.list] = values[nodal.dofmap.list]
        return function

    def _named(self, prefix: str) -> str:
        return f"{prefix} {self._first.name}" if self._space else ""

    def mean(self) -> fem.Function | np.ndarray | float:
        """The mean of the value, of the same kind as that."""
        values = self._mean_of(0)
        if self._space is None:
            return values if values.ndim else float(values)
        function = fem.Function(self._first.function_space, name=self._named("mean"))
        function.x.array[:] = values
        return function

    def mean_magnitude(self) -> fem.Function | float:
        """The mean of its length; for the wall shear stress, this is known as TAWSS."""
        return self._scalar(self._mean_of(1), self._named("mean magnitude of"))

    def oscillatory_index(self) -> fem.Function | float:
        """``½ (1 - |mean| / mean magnitude)``: 0 for a fixed direction, and ½ for a zero mean."""
        mean, magnitude = self.mean(), self._mean_of(1)
        if isinstance(mean, fem.Function):
            self._nodal.interpolate(mean)
            mean = self._nodal.x.array
        width = self._samples[0].nodal.shape[1]
        lengths = np.linalg.norm(np.reshape(mean, (-1, width)), axis=1)
        ratios = np.divide(lengths, magnitude, out=np.ones_like(lengths), where=magnitude != 0)
        return self._scalar((1 - np.minimum(ratios, 1)) / 2, "oscillatory index")
