"""How a Stokes solution is measured and corrected."""

import numpy as np

from dolfinx_cr.algebra.refinement import EPSILON, Residual, ratio, refine
from dolfinx_cr.algebra.report import Report
from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.flow.stokes.methods import Method
from dolfinx_cr.flow.stokes.system import StokesSystem


def iterate(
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
    norms: list[float] = []
    is_plain = True
    residual = np.empty(system.size)
    force, mass = np.split(residual, [system.num_velocities])

    def measure() -> Residual:
        momentum, divergence = system.apply(u, p)
        work = u @ momentum - p @ divergence
        force[:] = system.coordinates.restrict(np.subtract(load, momentum, out=momentum))
        system.remove_constants(np.subtract(source, divergence, out=mass))
        squares = [residual @ residual, work, np.square(u, out=momentum) @ system.diagonal, p @ p]
        norm, energy, entries, pressure = np.sqrt(np.abs(global_sum(system.comm, squares)))
        norms.append(norm)
        rounding = 4 * EPSILON * (entries + pressure)
        report.info.residual = float(ratio(norm, max(energy + pressure, norms[0])))
        return Residual(residual, norm, ratio(norm, tolerance * energy + rounding), rounding)

    def correct(residual: np.ndarray, factor: float) -> bool:
        nonlocal is_plain
        is_plain = is_plain and (len(norms) == 1 or norms[-1] < norms[-2] / 100)
        correction = method.plain_step(residual) if is_plain else None
        if correction is None:
            is_plain, correction = False, method.correction(residual, factor * norms[-1], report)
        else:
            report.show_iteration(0, norms[-1])
            report.info.iterations += 1
        u[:] += system.coordinates.expand(correction[: system.num_velocities])
        p[:] += correction[system.num_velocities :]
        return is_plain

    refine(measure, correct, max(1e-6, 1e3 * tolerance), report)
    return p
