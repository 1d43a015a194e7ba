"""Variational inequalities: a primal-dual active set method finishes what PETSc has begun."""

from collections.abc import Callable

import numpy as np

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.newton import ADVICE, NewtonError
from dolfinx_cr.solvers.stopping import EPSILON, SPREAD

MAX_SETS = 50


def solve_within_bounds(
    equations: NonlinearEquations,
    x: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    solve: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Hold the dofs that press on a bound and ``solve`` for the rest, until that set is right."""
    system = equations.system
    free, values = system.free, equations.values
    try:
        for count in range(MAX_SETS):
            wanted = x + equations.unbalanced(x) * system.scaling.columns**2
            allowed = np.clip(wanted, lower, upper)
            is_active = free & (allowed != wanted)
            has_changed = free & (is_active == system.free)
            sizes = system.unknowns.per_dof(equations.norms(x))
            is_wrong = has_changed & (np.abs(allowed - x) > SPREAD**3 * EPSILON * sizes)
            if count and not any_rank(system.comm, is_wrong.any()):
                return np.where(free, np.clip(x, lower, upper), x)
            system.hold(is_active)
            equations.update(x)
            equations.values = np.where(is_active, allowed, values)
            x = solve(x)
    finally:
        system.hold(None)
    raise NewtonError(f"The dofs at their bounds kept changing. {ADVICE}")
