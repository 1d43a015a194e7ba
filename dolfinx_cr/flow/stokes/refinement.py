"""The outer iteration: correct the solution until its true residual is small."""

import numpy as np

from dolfinx_cr.algebra.report import Report
from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.flow.stokes.methods import Method
from dolfinx_cr.flow.stokes.system import StokesSystem

EPSILON = float(np.finfo(np.float64).eps)


def refine(
    system: StokesSystem,
    method: Method,
    u: np.ndarray,
    load: np.ndarray,
    source: np.ndarray,
    tolerance: float,
    report: Report,
) -> np.ndarray:
    """Solve A u + Bᵀ p = load, B u = source.

    The residual is measured against the velocity's energy alone, so that a large pressure
    cannot hide a wrong velocity. Where rounding stops it earlier, that is accepted.

    Args:
        system: The operator.
        method: Computes the corrections.
        u: Owned coefficients; the boundary values on entry, the solution on return.
        load: Right-hand side of the momentum equation.
        source: Right-hand side of the mass equation.
        tolerance: Relative size of the residual to aim for.
        report: Takes the iteration count and the residual.

    Returns:
        The pressure.
    """
    p = np.zeros(system.num_pressures)
    initial = previous = np.inf
    is_plain = True
    while True:
        momentum, divergence = system.apply(u, p)
        mass = system.remove_constants(source - divergence)
        residual = np.concatenate([system.coordinates.restrict(load - momentum), mass])
        squares = [
            residual @ residual,
            u @ momentum - p @ divergence,
            u**2 @ system.diagonal,
            p @ p,
        ]
        norm, energy, entries, pressure = np.sqrt(np.abs(global_sum(system.comm, squares)))
        initial = norm if initial == np.inf else initial
        rounding = 4 * EPSILON * (entries + pressure)
        target = tolerance * energy + rounding
        report.info.residual = float(norm / max(energy + pressure, initial)) if norm else 0.0

        if is_plain and not norm < previous / 100:
            is_plain, previous = False, np.inf
        stalled = not norm < previous / 2
        # A solution that blows up would excuse any residual as rounding, hence the last test.
        if (
            norm <= (1e3 if stalled else 1) * target
            and norm <= max(1e-6, 1e3 * tolerance) * initial
        ):
            return p
        if stalled:
            if initial <= 1e3 * rounding and norm <= initial:
                return p
            raise ConvergenceError(
                f"The Stokes iteration stalled and did not converge: the residual is "
                f"{norm / initial:.1e} of its start after {report.info.iterations} iterations."
            )
        # The first pass is short: the target is known only once the solution's size is.
        goal = max(1e-3 * norm, target / 2) if previous == np.inf else target / 2
        previous, correction = norm, method.plain_step(residual) if is_plain else None
        if correction is None:
            is_plain, correction = False, method.correction(residual, min(goal, norm / 4), report)
        else:
            report.show_iteration(0, norm)
            report.info.iterations += 1
        u += system.coordinates.expand(correction[: system.num_velocities])
        p += correction[system.num_velocities :]
