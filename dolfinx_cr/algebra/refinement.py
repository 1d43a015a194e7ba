"""The outer iteration of every linear solve: correct until the true residual is small."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_cr.algebra.report import Report
from dolfinx_cr.common.petsc import ConvergenceError

EPSILON = float(np.finfo(np.float64).eps)
MAX_PASSES = 60


@dataclass(frozen=True)
class Residual:
    """The true residual of the present solution.

    Attributes:
        values: Its owned entries, as the correction wants them.
        norm: Its norm, in a scaling that stays the same from pass to pass.
        excess: How many times too large it is, in a measure that may follow the solution.
        rounding: The norm that rounding alone would leave.
    """

    values: np.ndarray
    norm: float
    excess: float
    rounding: float


def refine(
    measure: Callable[[], Residual],
    correct: Callable[[np.ndarray, float], bool],
    reduction: float,
    report: Report,
) -> None:
    """Correct a solution until its residual is small enough, or rounding stops it nearly there.

    Args:
        measure: Gives the residual.
        correct: Improves the solution, so as to shrink this residual by about the given factor.
            Returns whether it has a stronger method left.
        reduction: The least gain over the first residual. A solution that blows up would
            otherwise excuse any residual as rounding.
        report: Has the number of iterations.
    """
    first = residual = measure()
    stalled = False
    for count in range(MAX_PASSES):
        if residual.excess <= (1e3 if stalled else 1) and residual.norm <= reduction * first.norm:
            return
        if stalled:
            if residual.norm <= first.norm <= 1e3 * residual.rounding:
                return
            break
        # The first pass is short: the target is known only once the solution's size is.
        factor = max(1e-3 * (count == 0), 0.5 / max(residual.excess, 2))
        can_do_better, previous = correct(residual.values, factor), residual
        residual = measure()
        has_gained = residual.norm < previous.norm / 2 or 1 < 2 * residual.excess < previous.excess
        stalled = not (has_gained or can_do_better) or not np.isfinite(residual.norm)
    raise ConvergenceError(
        f"The iteration stalled and did not converge: the residual is "
        f"{residual.norm / first.norm:.1e} of its start after {report.info.iterations} iterations."
    )


def ratio(norm: float, bound: float) -> float:
    """A residual over its bound, either of which may be zero."""
    return 0.0 if norm == 0 else norm / bound if bound > 0 else np.inf
