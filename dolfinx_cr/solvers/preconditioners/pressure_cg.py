"""Stokes flow in 3D: one scalar factor for all components, and CG on the pressure.

The scalar factor takes a 27th of the operations of the coupled one, which pays for the iteration.
"""

import weakref

import numpy as np

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.multifrontal.solver import DirectSolver, positive_definite_solver
from dolfinx_cr.solvers.krylov import Krylov
from dolfinx_cr.solvers.preconditioners.interface import Matrix, Preconditioner
from dolfinx_cr.solvers.preconditioners.nodes import Nodes, joined
from dolfinx_cr.solvers.preconditioners.saddle_point import SaddlePoint
from dolfinx_cr.solvers.report import Report

#: With fewer velocity unknowns, the coupled factor is quicker.
LEAST_VELOCITIES = 5000


def fits_pressure_cg(matrix: Matrix) -> bool:
    """Whether this is a large 3D Stokes problem with a stable pair and uncoupled components."""
    operator, unknowns = matrix.operator, matrix.operator.unknowns
    if not (matrix.is_symmetric and operator.is_local) or operator.further:
        return False
    if operator.boundary or operator.lumped:
        return False
    if matrix.scaling.constraints != unknowns.fields[1:] or len(unknowns.fields) != 2:
        return False
    velocity, pressure = unknowns.fields
    info = element_info(velocity.V)
    fits = (
        info is not None
        and not info.may_be_unstable
        and (info.dim, velocity.dofs.shape[2], pressure.dofs.shape[2]) == (3, 3, 1)
        and pressure.is_discontinuous
        and pressure.V.ufl_element().embedded_superdegree < info.degree
        and all(constant.field is pressure for constant in matrix.constants.found)
        and not matrix.conditions.fixed[pressure.dofs].any()
        and operator.cells.is_vector_laplacian(velocity)
    )
    return not any_rank(unknowns.comm, not fits) and (
        unknowns.by_field(np.ones(unknowns.num_owned))[0] > LEAST_VELOCITIES
    )


class PressureCG(Preconditioner):
    """Solves as accurately as it is asked to, so that no outer Krylov method is needed."""

    method = "pressure CG"
    iterates = True
    _solvers: list[tuple[list[int], DirectSolver]] | None = None

    def _analyse(self, matrix: Matrix) -> list[tuple[list[int], DirectSolver]]:
        unknowns, prefixes = matrix.operator.unknowns, self._prefixes
        self._nodes = Nodes(unknowns, unknowns.fields[0])
        self._shape = unknowns.fields[1].dofs.shape[:2]
        # A stable pair on a compact domain needs 40 to 80. The limit costs about a coupled factor.
        limit = 150 + int(unknowns.index_map.size_global ** (2 / 3)) // 4
        own = weakref.proxy(self)
        self._krylov = Krylov.create(
            unknowns.comm,
            unknowns.fields[1].dofs.size,
            lambda p: own.schur(p),
            None,
            prefixes.krylov,
            {"ksp_type": "cg", "ksp_max_it": limit},
        )
        return [
            (
                group,
                positive_definite_solver(layout, prefixes.own + "velocity_", prefixes.interface),
            )
            for group, layout in self._nodes.groups(matrix.conditions.fixed)
        ]

    def set_up(self, matrix: Matrix, report: Report) -> None:
        if self._solvers is None:
            with report.phase("analysis"):
                self._solvers = self._analyse(matrix)
        with report.phase("factorisation"):
            velocity, pressure = matrix.operator.unknowns.fields
            self._saddle = saddle = SaddlePoint(matrix, self._nodes, pressure)
            for group, solver in self._solvers:
                matrices = saddle.term.scalar_matrices(velocity, group, saddle.sign)
                solver.factorise(matrices)
                self.factorisation = solver.name
        self._inverse = joined([(group, solver.solve) for group, solver in self._solvers])

    def schur(self, p: np.ndarray) -> np.ndarray:
        """The Schur complement, which in this basis is near a multiple of the identity."""
        saddle = self._saddle
        image = saddle.divergence(self._inverse(saddle.gradient(p.reshape(self._shape))))
        return saddle.sign * image.ravel()

    def apply(self, residual: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        saddle, step = self._saddle, np.empty_like(residual)
        force = saddle.velocity.get(residual)
        right = saddle.sign * saddle.divergence(self._inverse(force)) - saddle.moments(residual)
        try:
            p = self._krylov.solve(right.ravel(), reduction, report)
        except ConvergenceError:
            # NaN ends the outer method at once; an exception would leave it in mid-step.
            return np.full_like(residual, np.nan)
        p = p.reshape(self._shape)
        saddle.velocity.put(step, saddle.sign * self._inverse(force - saddle.gradient(p)))
        saddle.put(step, p)
        return step
