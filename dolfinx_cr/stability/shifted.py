"""The factorised saddle-point matrix: counts eigenvalues below a shift, and inverts there."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.petsc import (
    MUMPS_CHOLESKY,
    LinearSolver,
    apply,
    free_dropped_objects,
    spare_workspace,
)
from dolfinx_cr.stability.options import require_inertia
from dolfinx_cr.stability.pencil import Pencil


def _saddle_matrix(pencil: Pencil, shift: float) -> PETSc.Mat:
    copies = len(pencil.divergences)
    mass = pencil.mass.copy()
    mass.scale(shift)
    rows = [
        [pencil.stiffness if k == copy else None for k in range(copies)]
        + [B.transpose(PETSc.Mat())]
        for copy, B in enumerate(pencil.divergences)
    ]
    nest = PETSc.Mat().createNest([*rows, [*pencil.divergences, mass]], comm=pencil.comm)
    matrix = nest.convert("aij", PETSc.Mat())
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def _factorise(matrix: PETSc.Mat, prefix: str) -> LinearSolver:
    """LDLᵀ with pivoting; ICNTL 13 keeps the inertia exact in parallel."""
    require_inertia(prefix)
    options = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": spare_workspace(matrix)}
    return LinearSolver(matrix, prefix, MUMPS_CHOLESKY | options)


class ShiftedInverse:
    """(S - shift M)⁻¹ on the pressures that are orthogonal to the constants left out.

    The Schur complement of A in [A Bᵀ; B shift M] is shift M - S. By Sylvester's law, its
    negative pivots count the eigenvalues above the shift, whatever their multiplicity.

    Attributes:
        num_below: Number of eigenvalues below the shift, beside those constants.
    """

    def __init__(self, pencil: Pencil, shift: float):
        self.shift, self._pencil = shift, pencil
        free_dropped_objects(pencil.comm)
        self._solver = _factorise(_saddle_matrix(pencil, shift), pencil.prefix + "saddle_")
        negative = self._solver.ksp.getPC().getFactorMatrix().getMumpsInfog(12)
        self._offset = pencil.stiffness.getLocalSize()[0] * len(pencil.divergences)

        # A multiplier per constant: on curved cells a constant is not quite an eigenvector.
        self._constraints, self._responses = np.empty((2, *pencil.constants.shape))
        for k, constant in enumerate(pencil.constants.T):
            self._constraints[:, k] = apply(pencil.mass, constant)
            self._responses[:, k] = self._unconstrained(self._constraints[:, k])
        self._coupling = pencil.inner(self._constraints, self._responses)
        constants_below = np.count_nonzero(np.linalg.eigvalsh(self._coupling) < 0)
        self.num_below = pencil.size - int(negative) - int(constants_below)

    def _unconstrained(self, residual: np.ndarray) -> np.ndarray:
        return -self._solver.solve(np.concatenate([np.zeros(self._offset), residual]))[
            self._offset :
        ]

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        q = self._unconstrained(residual)
        violation = self._pencil.inner(self._constraints, q)
        return q - self._responses @ np.linalg.solve(self._coupling, violation)
