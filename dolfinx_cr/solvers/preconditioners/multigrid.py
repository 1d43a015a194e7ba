"""Multigrid on a skeleton: smoothing, and algebraic multigrid on functions of the vertices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common import native
from dolfinx_cr.common.options import given_options
from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.common.petsc import ArrayMap, LinearSolver, apply, by_columns
from dolfinx_cr.multifrontal.condensation import Condensation, Skeleton
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.solvers.preconditioners.coarse_space import CoarseSpace
from dolfinx_cr.solvers.preconditioners.smoother import Smoother
from dolfinx_cr.solvers.stopping import UNDERFLOW, random_signs

GAMG = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "pc_mg_cycle_type": "w",
    "pc_gamg_coarse_eq_limit": 1000,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
BOOMERAMG = {"ksp_type": "preonly", "pc_type": "hypre", "pc_hypre_type": "boomeramg"}
#: The first share of the diagonal that is added before an incomplete factorisation, and how often
#: it may be doubled.
SHIFT, DOUBLINGS = 0.1, 6
_FINE_OPTIONS = ("ksp_", "pc_", "sub_", "mg_levels_")


def _incomplete_lu(matrix: PETSc.Mat) -> dict[str, Any]:
    """PETSc's own bound on a zero pivot is absolute, and so would depend on the units."""
    options = {"pc_type": "ilu", "pc_factor_zeropivot": UNDERFLOW}
    if matrix.comm.size == 1:
        return options
    return {"pc_type": "asm", "pc_asm_type": "restrict"} | {
        f"sub_{key}": value for key, value in options.items()
    }


def _algebraic_multigrid(layout: Layout, prefix: str) -> dict[str, Any]:
    """BoomerAMG's cycle is cheaper, but only GAMG takes the rotations of coupled components."""
    is_steered = bool(given_options(prefix + "mg_coarse_"))
    has_hypre = PETSc.Sys.hasExternalPackage("hypre")
    return BOOMERAMG if has_hypre and layout.block == 1 and not is_steered else GAMG


def _enlarge_diagonal(matrix: PETSc.Mat, factorise: Callable[[float], ArrayMap]) -> float:
    """The share of it to add until incomplete factors amplify no error (Manteuffel)."""
    comm, roots = matrix.comm.tompi4py(), np.sqrt(np.abs(matrix.getDiagonal().array_r))
    for share in SHIFT * 2.0 ** np.arange(DOUBLINGS):
        smooth, error, sizes = factorise(share), random_signs(len(roots)) / roots, []
        for _ in range(8):
            error = error - smooth(apply(matrix, error))
            sizes.append(global_sum(comm, np.sum(np.square(roots * error))))
        if sizes[-1] <= sizes[-3]:
            break
    return share


@contextmanager
def _enlarged(matrix: PETSc.Mat, share: float) -> Iterator[None]:
    diagonal = matrix.getDiagonal()
    matrix.setDiagonal(diagonal * (1 + share))
    yield
    matrix.setDiagonal(diagonal)


@dataclass(frozen=True)
class _Levels:
    """The two matrices, if there is a coarse one, and how to smooth."""

    fine: PETSc.Mat
    prolongation: PETSc.Mat
    coarse: PETSc.Mat | None
    below: dict[str, Any]
    is_simple: bool
    sweeps: int


def _cycle_on_levels_of(gamg: LinearSolver) -> ArrayMap:
    """GAMG's W-cycle with our smoother. The two largest levels are too costly to visit twice."""
    pc = gamg.ksp.getPC()
    if (count := pc.getMGLevels()) == 1:
        return gamg.solve_columns
    x, right = pc.getMGCoarseSolve().getOperators()[0].createVecs()

    def solve_coarsest(b: np.ndarray) -> np.ndarray:
        right.array_w[:] = b
        # That solver lives only as long as GAMG does.
        pc.getMGCoarseSolve().solve(right, x)
        return x.array_r

    solve: ArrayMap = partial(by_columns, solve_coarsest)
    for level in range(1, count):
        smoother = Smoother(pc.getMGSmoother(level).getOperators()[0])
        smoother.factorise(0.0, eliminates=False)
        smoother.add_coarse_level(pc.getMGInterpolation(level), solve)
        solve = partial(smoother.cycle, repeats=1 + (level < count - 2))
    return solve


def _compiled_cycle(levels: _Levels, prefix: str) -> ArrayMap:
    """Our smoother, which takes all columns at once."""
    smoother, sweeps = Smoother(levels.fine), levels.sweeps

    def factorise(share: float) -> ArrayMap:
        smoother.factorise(share, eliminates=not levels.is_simple)
        return lambda r: smoother.cycle(r[:, None])[:, 0]

    if levels.is_simple:
        factorise(0.0)
    else:
        _enlarge_diagonal(levels.fine, factorise)
    if levels.coarse is not None:
        below = LinearSolver(levels.coarse, prefix + "mg_coarse_", levels.below)
        is_plain = levels.below is GAMG and not given_options(prefix + "mg_coarse_")
        solve = _cycle_on_levels_of(below) if is_plain else below.solve_columns
        smoother.add_coarse_level(levels.prolongation, solve)
    return lambda b: smoother.cycle(b, sweeps)


def _petsc_cycle(levels: _Levels, prefix: str) -> ArrayMap:
    """Such a cycle for one column after another, which options can change."""
    matrix = levels.fine
    smoother = {"pc_type": "sor"} if levels.is_simple else _incomplete_lu(matrix)
    options: dict[str, Any] = {"ksp_type": "preonly"} | smoother

    def factorise(share: float) -> ArrayMap:
        with _enlarged(matrix, share):
            return LinearSolver(matrix, prefix + "trial_", options, _keep_factors).solve

    share = 0.0 if levels.is_simple else _enlarge_diagonal(matrix, factorise)
    if levels.coarse is not None:
        smoother |= {"ksp_type": "richardson", "ksp_max_it": levels.sweeps}
        options = {"ksp_type": "preonly", "pc_type": "mg", "pc_mg_levels": 2}
        options |= {f"mg_levels_{key}": value for key, value in smoother.items()}
        options |= {f"mg_coarse_{key}": value for key, value in levels.below.items()}

    def configure(pc: PETSc.PC) -> None:
        _keep_factors(pc)
        if levels.coarse is not None and pc.getType() == "mg":
            pc.setMGInterpolation(1, levels.prolongation)
            pc.getMGCoarseSolve().setOperators(levels.coarse)
            _keep_factors(pc.getMGSmoother(1).getPC())

    with _enlarged(matrix, share):
        return LinearSolver(matrix, prefix, options, configure).solve_columns


def _keep_factors(pc: PETSc.PC) -> None:
    """They stay those of the larger diagonal, which saves a copy of the matrix."""
    pc.setReusePreconditioner(True)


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
        galerkin = space.galerkin(matrix, has_wind) if space.prolongation.getSize()[1] else None
        below = _algebraic_multigrid(layout, prefix)
        levels = _Levels(matrix, space.prolongation, galerkin, below, is_simple, 1 + has_wind)
        is_steered = any(name.startswith(_FINE_OPTIONS) for name in given_options(prefix))
        is_compiled = not (is_steered or native.failure(layout.comm))
        self._cycle = (_compiled_cycle if is_compiled else _petsc_cycle)(levels, prefix)
        # A cycle that needs it holds it.
        del self._condensation.matrix

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Apply it to (owned dof, column). The next call overwrites the result."""
        return self._condensation.solve(
            b, lambda r: self._cycle(np.multiply(r, self._scale, out=r))
        )
