"""What a solve reports: progress while it runs, and figures afterwards."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field

from dolfinx_cr.common.progress import Progress


@dataclass
class SolveInfo:
    """Figures of one call of a problem's ``solve``.

    Attributes:
        solver: ``"direct"`` or ``"iterative"``.
        method: The algorithm within that path.
        unknowns: Coefficients of all fields, the constrained ones included.
        iterations: Corrections and Krylov iterations in all.
        residual: Norm of the true residual, relative to that of the solution.
        removed_flux: Net flux taken out of the Dirichlet data.
        timings: Seconds by phase, which add up to the whole. Those that were reused do not appear.
        factorisation: On the direct path, ``"cell tree"`` or ``"MUMPS"``.
        reason: Why a user's form did not take the cell tree; empty if it did.
        newton_steps: Steps of Newton's method, for a nonlinear problem.
        factorisations: How many were made, for a user's form or Navier-Stokes flow.
        time_steps: Those that were yielded.
        rejected_steps: Those that were taken back for their error.
        error: Estimated algebraic error of the worst component, relative to its size. Components
            that are zero do not count.
        zero: Names those: they are zero, or too small to tell from the rounding of the rest.
        choice: Why this path ran.
        trial_iterations: On the iterative path, those spent on a known error beside ``iterations``.
    """

    solver: str = ""
    method: str = ""
    unknowns: int = 0
    iterations: int = 0
    residual: float = 0.0
    removed_flux: float = 0.0
    timings: dict[str, float] = field(default_factory=dict)
    factorisation: str = ""
    reason: str = ""
    newton_steps: int = 0
    factorisations: int = 0
    time_steps: int = 0
    rejected_steps: int = 0
    error: float = 0.0
    zero: list[str] = field(default_factory=list)
    choice: str = ""
    trial_iterations: int = 0


class Report:
    """Collects the figures of a solve and shows its progress."""

    #: Whether the solve, or the run in time, has said that rounding limits it.
    has_warned = False

    def __init__(self, progress: Progress):
        self.info = SolveInfo()
        self.progress = progress
        self._timed = 0.0

    def show_iteration(self, count: int, residual: float) -> None:
        """Show the progress of a run of iterations that is not counted yet."""
        self.progress.show(f"iteration {self.info.iterations + count}, residual {residual:.1e}")

    def phase(self, name: str) -> AbstractContextManager[None]:
        """Show a phase, and time it."""
        self.progress.show(name)
        return self.timer(name)

    @contextmanager
    def timer(self, name: str) -> Iterator[None]:
        """Time a phase that is too brief to show. Phases within it count for themselves."""
        start = time.perf_counter() - self._timed
        try:
            yield
        finally:
            seconds = time.perf_counter() - self._timed - start
            self._timed += seconds
            self.info.timings[name] = self.info.timings.get(name, 0.0) + seconds
