"""The two terms of a solution's error: how far it is from continuous, and from equilibrium."""

from dataclasses import dataclass
from functools import partial
from math import factorial

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.parallel import global_max, global_sum
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.errors.conforming import DATA_DEGREES, Conforming
from dolfinx_cr.errors.equilibration import Equilibration
from dolfinx_cr.errors.held import Held
from dolfinx_cr.errors.loads import Loads, read_loads
from dolfinx_cr.flow.solution import Solution
from dolfinx_cr.problems.linear import LinearProblem

#: By dimension, the steps and the limit of the degree of a force's potential.
POTENTIAL_STEP, POTENTIAL_DEGREE = {2: 4, 3: 3}, {2: 18, 3: 9}
#: How often the degree of s may be raised to follow the boundary data.
MOST_EXTRA_DEGREES = 2
#: Values at one node that differ by more than this share of the velocity are a jump.
ROUNDING = 1e-9
#: Data that their interpolant misses by this share of their size are not resolved.
UNRESOLVED = 0.25
#: The square of the gradient's norm in the flow under a smooth bump of height one, rounded up.
BUMP = 4.0
JUMP = (
    "The boundary values jump, as at the corners of a driven lid, so the H1 error is infinite and "
    "has no bound. Smooth them, and give them as a formula or a continuous function; or use "
    "estimate_error."
)


@dataclass(frozen=True)
class Terms:
    """Their squares on each owned cell, and whether polynomials follow the boundary data."""

    nonconformity: np.ndarray
    residual: np.ndarray
    is_resolved: bool


def _potential(solution: Solution, degree: int) -> fem.Function:
    """The continuous function whose gradient is nearest to the force."""
    W = fem.functionspace(solution.material.mesh, ("Lagrange", degree))
    q, v, dx = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.dx(degree=2 * degree)
    force = solution.load.force.as_ufl(degree)
    forms = (ufl.inner(w, ufl.grad(v)) * dx for w in (ufl.grad(q), force))
    return LinearProblem(*forms, petsc_options_prefix="dolfinx_cr_potential_").solve()


def _residual(cells: StraightCells, own: Equilibration, loads: Loads, is_bound: bool) -> np.ndarray:
    (least, greatest), viscosity = loads.reaction, loads.viscosity
    masses = least * cells.sizes / factorial(cells.dim)
    stress = own.balance(loads.stress, loads.force, loads.tractions, masses)
    lengths = 1 / np.maximum(np.pi / cells.diameters, np.sqrt(least / viscosity))
    data = lengths * loads.oscillation + stress.traction_terms
    squares = (stress.norms + data / viscosity) ** 2
    if is_bound:
        excess = np.square(stress.excess).sum(axis=1) / viscosity
        return squares + np.divide(excess, masses, out=np.zeros_like(masses), where=masses > 0)
    # Where the reaction dominates, it takes up most of a residual.
    degree = loads.force.shape[1] ** (1 / cells.dim)
    return squares / (1 + greatest / viscosity * (cells.diameters / (2 * np.pi * degree)) ** 2) ** 2


def _total(cells: StraightCells, squares: np.ndarray) -> float:
    return float(global_sum(cells.mesh.comm, squares.sum()))


def _bound_nonconformity(
    u: fem.Function, cells: StraightCells, held: Held, ratios: np.ndarray
) -> np.ndarray:
    """With the reaction's ``ratios`` to the viscosity."""
    found = []
    for extra in range(MOST_EXTRA_DEGREES + 1):
        conforming = Conforming(cells, u.function_space, held, extra)
        if conforming.data_gap > ROUNDING * global_max(cells.mesh.comm, np.abs(u.x.array)):
            raise ValueError(JUMP)
        w = conforming.correct(u)
        own = w.squares + (ratios * conforming.masses(w) if ratios.any() else 0)
        if held.are_constant():
            return own
        squares, masses = conforming.rest_of_data(u, w)
        rest = squares + ratios * masses
        found.append((np.sqrt(own) + np.sqrt(rest)) ** 2)
        # The data's rest lives on one layer of cells, so it is steep where those are thin.
        if _total(cells, rest) <= _total(cells, own):
            break
    return min(found, key=partial(_total, cells))


def error_terms(solution: Solution, *, is_bound: bool) -> Terms:
    """Those of the theorem, or without what only its proof needs."""
    u, cells = solution.u, StraightCells(solution.material.mesh)
    weak, degree = solution.conditions.boundary.weak, u.ufl_element().embedded_subdegree
    openings = solution.conditions.openings
    lumped = None if openings is None else np.any([own.mask for own in openings.placed], axis=0)
    held = Held(cells, solution.conditions.walls, weak, u, lumped)
    loads = read_loads(solution, cells, held)
    if is_bound:
        nonconformity = _bound_nonconformity(u, cells, held, loads.reaction[1] / loads.viscosity)
    else:
        nonconformity = Conforming(cells, u.function_space, held).correct(u).squares
    is_resolved = True
    if not held.are_constant():
        gaps, size = held.misses(max(degree + 1, cells.dim) + is_bound * DATA_DEGREES[cells.dim])
        is_resolved = global_max(cells.mesh.comm, gaps) <= UNRESOLVED * size
        # A bump has the same energy at any width in 2D.
        nonconformity += BUMP * (gaps**2 * cells.areas).sum(axis=1) / cells.diameters
    equilibration = Equilibration(cells, degree, held.components, 1 / loads.viscosity, held.is_weak)
    residual = _residual(cells, equilibration, loads, is_bound)
    if solution.load.pressure_robust and solution.load.force.constant is None:
        # Such a velocity does not feel the force's gradient part, so any may be taken out.
        step, limit = POTENTIAL_STEP[cells.dim], POTENTIAL_DEGREE[cells.dim]
        for own in range(degree + step, max(limit, degree + step) + 1, step):
            loads = read_loads(solution, cells, held, _potential(solution, own))
            other = _residual(cells, equilibration, loads, is_bound)
            before, after = _total(cells, residual), _total(cells, other)
            # It does harm where the pressure jumps; else it keeps gradients out of the result.
            if after < 2 * before:
                residual = other
            if after >= before / 2:
                break
    return Terms(nonconformity, residual, is_resolved)
