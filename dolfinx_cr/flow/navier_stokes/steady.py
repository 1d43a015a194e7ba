"""The steady flow, by Newton's method and continuation in the Reynolds number."""

import numpy as np

from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.flow.navier_stokes.solvers import Solvers
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import RoundingError

#: The continuation ends after so many failures, or at so small a relative gain.
MAX_FAILURES, LEAST_GAIN = 16, 0.02
#: A stage only gives the next one its guess.
STAGE_TOLERANCE = 0.03


def find_steady_flow(solvers: Solvers, guess: np.ndarray | None, report: Report) -> np.ndarray:
    """Go from Stokes flow to the full convective term, in as few stages as will converge."""
    rest = np.zeros(solvers.unknowns.num_owned)

    def attempt(share: float, start: np.ndarray) -> np.ndarray:
        report.progress.topic = f"{100 * share:.3g}% of the Reynolds number, " * bool(share < 1)
        solvers.pose_flow(0.0, rest, inertia=share)
        return solvers.solve(start, report, tolerance=STAGE_TOLERANCE if share < 1 else None)

    reached, x, share, slope = 0.0, rest, 1.0, rest
    start = rest if guess is None else guess
    for _ in range(MAX_FAILURES):
        try:
            while True:
                found = attempt(share, start)
                if share == 1:
                    return found
                # The flow changes more evenly with the logarithm of the Reynolds number.
                ratio = share / reached if reached else 1.6
                slope = (found - x) / np.log(ratio) if reached else rest
                reached, x, share = share, found, min(1.0, share * min(ratio**1.5, 4))
                start = x + slope * np.log(share / reached) / 2
        except RoundingError:
            raise
        except ConvergenceError:
            if not reached and share == 1:
                # If even this fails, the cause is not the convection.
                x = attempt(0.0, rest)
        share = np.sqrt(share * reached) if reached else share / 4
        if share < reached * (1 + LEAST_GAIN):
            break
        start = x + slope * np.log(share / (reached or share))
    raise ConvergenceError(
        "No steady flow was found: continuation from Stokes flow reached "
        f"{100 * reached:.3g}% of the "
        f"Reynolds number, in {report.info.newton_steps} Newton steps. There may be none beyond "
        "that, or the mesh is too coarse for it; refine the mesh, or follow the flow with evolve()."
        + " Rounding may be the cause too, as the warning says."
        * report.has_warned
    )
