"""A short cut for stable Crouzeix-Raviart pairs on triangles, through the Stokes solver.

With γ = 1 / shift and an orthonormal pressure basis, (S + shift)⁻¹ = γ - γ² B K⁻¹ Bᵀ, where
K = A + γ BᵀB is the positive definite, condensed matrix of the augmented Lagrangian method.
"""

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.options import prefixed_options
from dolfinx_cr.common.petsc import eigensolver
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.conditions.dirichlet import dirichletbc
from dolfinx_cr.conditions.flow import Constraints
from dolfinx_cr.flow.stokes.system import StokesSystem
from dolfinx_cr.flow.stokes.velocity import VelocitySolvers
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.solvers.report import Report

PENALTY = 1e3


class CondensedPencil:
    """The pair of V and discontinuous pressures of one degree less, in the H1 seminorm."""

    def __init__(self, V: fem.FunctionSpace, dirichlet: np.ndarray):
        material = Material(V.mesh, 1.0, 0.0, symmetric=False)
        constraints = Constraints(V, [dirichletbc(V, 0, np.flatnonzero(dirichlet))])
        self._system = system = StokesSystem(V, material, constraints, None)
        self.num_constants = int(system.enclosure.enclosed.sum())
        self.num_velocities = system.comm.allreduce(
            int(np.sum(~constraints.fixed[: system.num_velocities]))
        )

    def lowest_eigenvalue(self, prefix: str, progress: Progress) -> float | None:
        """The lowest β² beyond the constants, or ``None`` if the iteration does not converge."""
        system = self._system
        penalty = np.full_like(system.operator.viscosity, PENALTY)
        velocity = VelocitySolvers(prefix + "velocity_", exact=True)
        inverse = velocity.augmented(system, penalty, Report(progress))

        def shifted_inverse(q: np.ndarray) -> np.ndarray:
            progress.show("searching for eigenvalues")
            q = system.remove_constants(q.copy())
            return PENALTY * (q - PENALTY * system.divergence(inverse(system.gradient(q))))

        # The error in β is at most half the tolerance, and as a rule its square.
        options = {"eps_largest_real": None, "eps_tol": 1e-7, "eps_ncv": 12, "eps_max_it": 40}
        with (
            eigensolver(system.comm, prefix, system.num_pressures, shifted_inverse) as eps,
            prefixed_options(prefix, options, keep=True),
        ):
            eps.setFromOptions()
            eps.solve()
            value = 1 / eps.getEigenvalue(0).real - 1 / PENALTY if eps.getConverged() else None
        return value
