"""``estimate_error`` and ``error_bound``, for a flow problem's last solution."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.geometry import count_facets, is_curved
from dolfinx_cr.common.parallel import global_sum, one_blas_thread
from dolfinx_cr.conditions.facet_condition import LumpedCondition
from dolfinx_cr.errors.terms import error_terms
from dolfinx_cr.flow.navier_stokes.problem import NavierStokesProblem
from dolfinx_cr.flow.solution import Solution, current
from dolfinx_cr.flow.stokes.problem import StokesProblem

type FlowProblem = StokesProblem | NavierStokesProblem


@dataclass(frozen=True)
class ErrorEstimate:
    """An estimate or a bound of the velocity's error in the broken H1 seminorm.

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


def _gap_in_proof(problem: FlowProblem) -> str | None:
    if not isinstance(problem, StokesProblem):
        return "Navier-Stokes flow"
    material, boundary = problem.material, problem.boundary
    for placed in boundary.placed:
        condition, weak = placed.condition, boundary.weak
        if isinstance(condition, LumpedCondition) or 0 < condition.slip_length < np.inf:
            return placed.name + " with a slip length" * condition.is_wall
        if weak and count_facets(material.mesh, placed.mask & (weak.walls | weak.openings)):
            return f"{placed.name} on facets that are not normal to an axis"
    gaps = {
        "curved cells": is_curved(material.mesh),
        "the symmetric gradient": material.symmetric,
        "a viscosity that is no number or Constant": material.viscosity.constant is None,
    }
    return next((name for name, is_there in gaps.items() if is_there), None)


def require_boundable(problem: FlowProblem) -> None:
    """Refuse what has no proven bound, before any solve."""
    require_estimable(problem)
    if gap := _gap_in_proof(problem):
        raise ValueError(f"No error bound is proved for {gap}; use estimate_error.")


def _of(solution: Solution, *, is_bound: bool) -> ErrorEstimate:
    with one_blas_thread():
        terms = error_terms(solution, is_bound=is_bound)
    mesh, squares = solution.material.mesh, terms.nonconformity + terms.residual
    indicators = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="error")
    indicators.x.array[indicators.function_space.dofmap.list[: len(squares), 0]] = np.sqrt(squares)
    indicators.x.scatter_forward()
    total = float(np.sqrt(global_sum(mesh.comm, squares.sum())))
    return ErrorEstimate(total if terms.is_resolved or not is_bound else np.inf, indicators)


def estimate_error(problem: FlowProblem) -> ErrorEstimate:
    """Estimate the broken H1 error of the velocity of the last ``solve``.

    It is made like ``error_bound``, and serves all steady flows, but is not guaranteed.

    Raises:
        RuntimeError: If there is no steady solution, or its data have changed since.
    """
    require_estimable(problem)
    solution = current(problem.solution, "the estimate", with_boundary=True)
    if not solution.is_steady:
        raise RuntimeError("Only a steady flow has an error estimate; call solve() first.")
    return _of(solution, is_bound=False)


def bound_or_infinity(problem: FlowProblem) -> ErrorEstimate:
    """Where the mesh is too coarse for the boundary data, the indicators still show where."""
    require_boundable(problem)
    return _of(current(problem.solution, "the bound", with_boundary=True), is_bound=True)


def error_bound(problem: FlowProblem) -> ErrorEstimate:
    """Bound the broken H1 error of the velocity of a ``StokesProblem``'s last ``solve``.

    The bound includes the errors of the boundary values and of the algebraic solve. It does not
    include rounding, or the quadrature of the data.

    Raises:
        ValueError: If no bound is proved, as for curved cells, a variable viscosity or the
            symmetric gradient; or if the boundary values jump or are not resolved.
        RuntimeError: If there is no solution, or its data have changed since.
    """
    if np.isinf((bound := bound_or_infinity(problem)).total):
        raise ValueError(
            "The boundary values jump, or vary on a scale far below the size of the facets, so "
            "there is no bound on this mesh. Smooth them, or refine there, as adapt does; or use "
            "estimate_error."
        )
    return bound
