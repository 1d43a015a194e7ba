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
from dolfinx_cr.conditions.flow_boundary import FlowBoundary
from dolfinx_cr.flow.stokes.problem import stokes_system
from dolfinx_cr.multifrontal.solver import positive_definite_solver
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.solvers.preconditioners.nodes import Nodes
from dolfinx_cr.solvers.preconditioners.saddle_point import SaddlePoint
from dolfinx_cr.solvers.report import Report

PENALTY = 1e3


class CondensedPencil:
    """The pair of V and discontinuous pressures of one degree less, in the H1 seminorm."""

    def __init__(self, V: fem.FunctionSpace, dirichlet: np.ndarray, progress: Progress):
        material = Material(V.mesh, 1.0, 0.0, symmetric=False)
        boundary = FlowBoundary(V, [dirichletbc(V, 0, np.flatnonzero(dirichlet))])
        operator, system = stokes_system(V, material, "", "direct", boundary)
        self._operator, self._system = operator, system
        system.update(boundary.dirichlet, Report(progress))
        self.num_constants = sum(int(c.is_free.sum()) for c in system.constants.found)
        self.num_velocities = int(operator.unknowns.by_field(system.free)[0])

    def lowest_eigenvalue(self, prefix: str, progress: Progress) -> float | None:
        """The lowest β² beyond the constants, or ``None`` if the iteration does not converge."""
        system, term = self._system, self._operator.leading
        velocity, pressure = system.unknowns.fields
        nodes = Nodes(system.unknowns, velocity)
        saddle = SaddlePoint(system.matrix, nodes, pressure)
        layout = nodes.layout(system.conditions.fixed[nodes.places])
        prefixes = prefix + "velocity_", prefix + "velocity_interface_"
        solver = positive_definite_solver(layout, *prefixes, exact=True)
        progress.show("factorisation")
        solver.factorise(term.augmented_matrices(np.full(len(pressure.dofs), PENALTY)))

        def shifted_inverse(flat: np.ndarray) -> np.ndarray:
            progress.show("searching for eigenvalues")
            q = saddle.without_constants(flat.reshape(pressure.dofs.shape[:2]))
            u = solver.solve(saddle.gradient(q).reshape(-1, 1))
            return (PENALTY * (q - PENALTY * saddle.divergence(u))).ravel()

        # The error in β is at most half the tolerance, and as a rule its square.
        options = {"eps_largest_real": None, "eps_tol": 1e-7, "eps_ncv": 12, "eps_max_it": 40}
        with (
            eigensolver(system.comm, prefix, pressure.dofs.size, shifted_inverse) as eps,
            prefixed_options(prefix, options, keep=True),
        ):
            eps.setFromOptions()
            eps.solve()
            value = 1 / eps.getEigenvalue(0).real - 1 / PENALTY if eps.getConverged() else None
        return value
