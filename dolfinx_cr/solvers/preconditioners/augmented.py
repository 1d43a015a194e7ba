"""The augmented Lagrangian method in residual form (Fortin and Glowinski).

Three steps are the rule. A Krylov method combines them where they gain little, as when the
inf-sup constant is small.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.geometry import diameter
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import ArrayMap, apply
from dolfinx_cr.multifrontal.condensation import Condensation, Skeleton
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.multifrontal.solver import DirectSolver, cholesky, positive_definite_solver
from dolfinx_cr.operators.stokes.term import StokesTerm
from dolfinx_cr.solvers.preconditioners.interface import Matrix, Preconditioner
from dolfinx_cr.solvers.preconditioners.nodes import Nodes
from dolfinx_cr.solvers.preconditioners.saddle_point import SaddlePoint
from dolfinx_cr.solvers.report import Report


def choose_penalty(term: StokesTerm) -> np.ndarray:
    """One for each cell.

    A step gains a factor of about the penalty over the viscosity, and rounding in the factorisation
    loses one of about that times the condition number. The choice balances the two.
    """
    V, transport = term.unknowns.spaces[0], term.transport
    dim = term.reference.dim
    condition = (dim * V.dofmap.index_map.size_global) ** (2 / dim)
    strength = min(1e7, 5e8 / np.sqrt(max(condition, 1)))
    return strength * (transport.viscosity + transport.reaction * diameter(V.mesh) ** 2 / 20)


class AugmentedLagrangian(Preconditioner):
    """For the Stokes term: one Cholesky factor of A + penalty Bᵀ M⁻¹ B."""

    method = "augmented Lagrangian"
    is_regularised = True
    krylov = {"ksp_type": "fgmres", "ksp_gmres_restart": 50, "ksp_max_it": 150}
    _solver: DirectSolver | None = None

    def set_up(self, matrix: Matrix, report: Report) -> None:
        term, basis = matrix.operator.cells, matrix.conditions.basis
        assert isinstance(term, StokesTerm)
        velocity, pressure = term.unknowns.fields
        nodes = Nodes(term.unknowns, velocity)
        self._saddle = SaddlePoint(matrix, nodes, pressure)
        self._scaling = matrix.scaling
        self._penalty = choose_penalty(term)[:, None]
        matrices = term.augmented_matrices(self._penalty[:, 0])
        fixed = matrix.conditions.fixed[nodes.places]
        if basis is not None:
            with report.phase("factorisation"):
                self._inverse = self._subspace_inverse(nodes, fixed, matrices, basis)
            return
        if self._solver is None:
            with report.phase("analysis"):
                prefixes = self._prefixes.own + "velocity_", self._prefixes.interface
                self._solver = positive_definite_solver(nodes.layout(fixed), *prefixes)
        solver = self._solver
        with report.phase("factorisation"):
            solver.factorise(matrices)
        self.factorisation = solver.name
        self._inverse = lambda b: solver.solve(b.reshape(-1, 1))

    def _subspace_inverse(
        self, nodes: Nodes, fixed: np.ndarray, matrices: CellMatrices, basis: PETSc.Mat
    ) -> ArrayMap:
        """Factorise the Galerkin projection of the whole, uncondensed matrix."""
        skeleton = Skeleton(nodes.layout(fixed, condensed=False))
        projected = Condensation(skeleton, matrices, upper=False).matrix.ptap(basis)
        projected.setOption(PETSc.Mat.Option.SPD, True)
        solver = cholesky(projected, self._prefixes.own + "velocity_", fixed.shape[1])
        self.factorisation = "MUMPS"
        # The residual of the ambient space does not vanish, but its correction does.
        self.krylov = self.krylov | {"ksp_type": "gmres", "ksp_pc_side": "left"}
        return lambda b: apply(basis, solver.solve(apply(basis, b.ravel(), transpose=True)))

    def apply(self, residual: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        saddle, step = self._saddle, np.empty_like(residual)
        report.info.iterations += 1
        force, mass = saddle.velocity.get(residual), saddle.moments(residual)
        if any_rank(saddle.unknowns.comm, mass.any()):
            force = force + saddle.gradient(self._penalty * mass)
        u = self._inverse(force)
        saddle.velocity.put(step, u)
        saddle.put(step, self._penalty * (saddle.divergence(u) - mass))
        return step

    def weights(self) -> np.ndarray:
        return self._scaling.columns
