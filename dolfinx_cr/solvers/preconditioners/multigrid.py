"""Multigrid on a skeleton: smoothing, and algebraic multigrid on functions of the vertices."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.options import given_options
from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.common.petsc import LinearSolver, apply
from dolfinx_cr.multifrontal.condensation import Condensation, Skeleton
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.solvers.preconditioners.coarse_space import CoarseSpace
from dolfinx_cr.solvers.stopping import UNDERFLOW, random_signs

GAMG = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "pc_mg_cycle_type": "w",
    "pc_gamg_coarse_eq_limit": 1000,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
}
BOOMERAMG = {"ksp_type": "preonly", "pc_type": "hypre", "pc_hypre_type": "boomeramg"}
#: The first share of the diagonal that is added before an incomplete factorisation, and how often
#: it may be doubled.
SHIFT, DOUBLINGS = 0.1, 6


def _incomplete_lu(matrix: PETSc.Mat) -> dict[str, Any]:
    """PETSc's own bound on a zero pivot is absolute, and so would depend on the units."""
    options = {"pc_type": "ilu", "pc_factor_zeropivot": UNDERFLOW}
    if matrix.comm.size == 1:
        return options
    return {"pc_type": "asm"} | {f"sub_{key}": value for key, value in options.items()}


def _algebraic_multigrid(layout: Layout, prefix: str) -> dict[str, Any]:
    """BoomerAMG's cycle is cheaper, but only GAMG takes the rotations of coupled components."""
    is_steered = bool(given_options(prefix + "mg_coarse_"))
    has_hypre = PETSc.Sys.hasExternalPackage("hypre")
    return BOOMERAMG if has_hypre and layout.block == 1 and not is_steered else GAMG


@contextmanager
def _shifted(matrix: PETSc.Mat, prefix: str) -> Iterator[None]:
    """Enlarge the diagonal for a while, until incomplete factors amplify no error (Manteuffel)."""
    diagonal = matrix.getDiagonal()
    comm, roots = matrix.comm.tompi4py(), np.sqrt(np.abs(diagonal.array_r))
    for share in SHIFT * 2.0 ** np.arange(DOUBLINGS):
        matrix.setDiagonal(diagonal * (1 + share))
        smoother = LinearSolver(matrix, prefix, {"ksp_type": "preonly"} | _incomplete_lu(matrix))
        error, sizes = random_signs(len(roots)) / roots, []
        for _ in range(8):
            error = error - smoother.solve(apply(matrix, error) - share * diagonal.array_r * error)
            sizes.append(global_sum(comm, np.sum(np.square(roots * error))))
        smoother.ksp.destroy()
        if sizes[-1] <= sizes[-3]:
            break
    yield
    matrix.setDiagonal(diagonal)


class Multigrid:
    """One cycle for a sum of cell matrices, whose interior dofs are condensed.

    Args:
        layout: The unknowns.
        matrices: The operator.
        coarse: The coarse functions on a cell, indexed (outer node, vertex, coarse field).
        prefix: Prefix of the PETSc options.
        is_definite: Whether the matrices are symmetric and positive semidefinite.
        has_wind: Whether they have a convective term.
        is_simple: Whether Gauss-Seidel smooths them well enough; else incomplete LU does.
    """

    def __init__(
        self,
        layout: Layout,
        matrices: CellMatrices,
        coarse: np.ndarray,
        prefix: str,
        *,
        is_definite: bool = True,
        has_wind: bool = False,
        is_simple: bool = True,
    ):
        skeleton = Skeleton(layout)
        self._condensation = Condensation(skeleton, matrices, upper=False, definite=is_definite)
        matrix, space = self._condensation.matrix, CoarseSpace(skeleton, coarse)
        # Algebraic multigrid has absolute bounds too. Fixed dofs keep their diagonal entries.
        logs = np.log2(np.abs(matrix.getDiagonal().array_r) + UNDERFLOW)
        total, count = global_sum(layout.comm, [logs.sum(), len(logs)])
        self._scale = 2.0 ** -np.round(total / max(count, 1))
        matrix.scale(self._scale)
        smoother = {"pc_type": "sor"} if is_simple else _incomplete_lu(matrix)
        options: dict[str, Any] = {"ksp_type": "preonly"} | smoother
        if has_coarse := space.prolongation.getSize()[1] > 0:
            smoother |= {"ksp_type": "richardson", "ksp_max_it": 1 + has_wind}
            options = {"ksp_type": "preonly", "pc_type": "mg", "pc_mg_levels": 2}
            options |= {f"mg_levels_{key}": value for key, value in smoother.items()}
            below = _algebraic_multigrid(layout, prefix)
            options |= {f"mg_coarse_{key}": value for key, value in below.items()}
            galerkin = space.galerkin(matrix, has_wind)

        def configure(pc: PETSc.PC) -> None:
            # The factors stay those of the larger diagonal, which saves a copy of the matrix.
            pc.setReusePreconditioner(True)
            if has_coarse and pc.getType() == "mg":
                pc.setMGInterpolation(1, space.prolongation)
                pc.getMGCoarseSolve().setOperators(galerkin)
                pc.getMGSmoother(1).getPC().setReusePreconditioner(True)

        with nullcontext() if is_simple else _shifted(matrix, prefix + "trial_"):
            self._solver = LinearSolver(matrix, prefix, options, configure)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Apply it to (owned dof, column). The next call overwrites the result."""
        return self._condensation.solve(b, lambda r: self._solver.solve_columns(self._scale * r))
