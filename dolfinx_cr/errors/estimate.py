"""``estimate_error``: the residual estimate of a flow problem's last solution."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import Coefficients
from dolfinx_cr.common.geometry import num_owned_cells, require_ghost_cells
from dolfinx_cr.common.parallel import global_sum, one_blas_thread
from dolfinx_cr.errors.boundary import dirichlet_squares, traction_squares
from dolfinx_cr.errors.residuals import Residuals
from dolfinx_cr.flow.navier_stokes.problem import NavierStokesProblem
from dolfinx_cr.flow.solution import current
from dolfinx_cr.flow.stokes.problem import StokesProblem
from dolfinx_cr.operators.compiler import Compiler

type FlowProblem = StokesProblem | NavierStokesProblem


@dataclass(frozen=True)
class ErrorEstimate:
    """An estimate of the velocity's error in the broken H1 seminorm.

    Attributes:
        total: That on the whole mesh.
        indicators: That in each cell, as a DG0 function. Their squares sum to that of ``total``.
    """

    total: float
    indicators: fem.Function


def require_estimable(problem: FlowProblem) -> None:
    """Refuse what has no estimate, before any solve."""
    if not isinstance(problem, StokesProblem | NavierStokesProblem):
        raise TypeError(
            "An error estimate needs a StokesProblem or a NavierStokesProblem, not "
            f"{type(problem).__name__}."
        )
    if isinstance(problem, StokesProblem) and problem.has_rough_load:
        raise ValueError(
            "A rough load has no residual in the cells, so there is no error estimate; compare "
            "with the solution on a mesh from refine."
        )
    require_ghost_cells(problem.V.mesh)


def estimate_error(problem: FlowProblem) -> ErrorEstimate:
    """Estimate the broken H1 error of the velocity of the last ``solve``, from its residuals.

    It is several times the true error, and no guaranteed bound. Under MPI the mesh needs ghost
    cells.

    Raises:
        RuntimeError: If there is no steady solution, or its data have changed since.
    """
    require_estimable(problem)
    solution = current(problem.solution, "the estimate", with_boundary=True)
    if not solution.is_steady:
        raise RuntimeError("Only a steady flow has an error estimate; call solve() first.")
    with one_blas_thread():
        residuals = Residuals(solution)
        mesh, squares = residuals.mesh, Coefficients(residuals.space)
        fem.assemble_vector(squares.array, Compiler(mesh)(residuals.form()))
        owned = squares.collect()
        owned[residuals.space.dofmap.list[: num_owned_cells(mesh), 0]] += (
            dirichlet_squares(residuals) + traction_squares(residuals) + residuals.inconsistency()
        )
    total = float(np.sqrt(global_sum(mesh.comm, owned.sum())))
    if not np.isfinite(total):
        raise ValueError(
            "The residual has NaN or infinite values. The viscosity, and in a pressure-robust "
            "problem the force, must have finite derivatives inside each cell."
        )
    indicators = fem.Function(residuals.space, name="error")
    indicators.x.array[:] = np.sqrt(squares.spread())
    return ErrorEstimate(total, indicators)
