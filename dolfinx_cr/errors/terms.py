"""The two terms of a solution's error: how far it is from continuous, and from equilibrium."""

from dataclasses import dataclass
from math import factorial

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.parallel import global_max, global_sum
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.errors.conforming import Conforming
from dolfinx_cr.errors.equilibration import Equilibration
from dolfinx_cr.errors.held import Held
from dolfinx_cr.errors.loads import Loads, read_loads
from dolfinx_cr.flow.solution import Solution
from dolfinx_cr.problems.linear import LinearProblem

#: By dimension, the steps and the limit of the degree of a force's potential.
POTENTIAL_STEP, POTENTIAL_DEGREE = {2: 4, 3: 3}, {2: 18, 3: 9}
#: Values at one node that differ by more than this share of the velocity are a jump.
ROUNDING = 1e-9
JUMP = (
    "The boundary values jump, as at the corners of a driven lid, so the H1 error is infinite and "
    "has no bound. Smooth them, and give them as a formula or a continuous function; or use "
    "estimate_error."
)


@dataclass(frozen=True)
class Terms:
    """Their squares on each owned cell."""

    nonconformity: np.ndarray
    residual: np.ndarray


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
    data = cells.diameters / np.pi * loads.oscillation + stress.traction_terms
    squares = (stress.norms + data / viscosity) ** 2
    if is_bound:
        excess = np.square(stress.excess).sum(axis=1) / viscosity
        return squares + np.divide(excess, masses, out=np.zeros_like(masses), where=masses > 0)
    # Where the reaction dominates, it takes up most of a residual.
    degree = loads.force.shape[1] ** (1 / cells.dim)
    return squares / (1 + greatest / viscosity * (cells.diameters / (2 * np.pi * degree)) ** 2) ** 2


def _nonconformity(
    solution: Solution, cells: StraightCells, held: Held, loads: Loads, is_bound: bool
) -> np.ndarray:
    u = solution.u
    conforming = Conforming(cells, u.function_space, held)
    if is_bound and conforming.data_gap > ROUNDING * global_max(cells.mesh.comm, np.abs(u.x.array)):
        raise ValueError(JUMP)
    w = conforming.correct(u)
    if not is_bound:
        return w.squares
    ratios = loads.reaction[1] / loads.viscosity
    norms = np.sqrt(w.squares + (ratios * conforming.masses(w) if ratios.any() else 0))
    if not held.are_constant():
        squares, masses = conforming.rest_of_data(u, w)
        norms += np.sqrt(squares + ratios * masses)
    return norms**2


def error_terms(solution: Solution, *, is_bound: bool) -> Terms:
    """Those of the theorem, or without what only its proof needs."""
    u, cells = solution.u, StraightCells(solution.material.mesh)
    weak, degree = solution.conditions.boundary.weak, u.ufl_element().embedded_subdegree
    held = Held(cells, solution.conditions.walls, None if weak is None else (weak, u))
    loads = read_loads(solution, cells, held)
    nonconformity = _nonconformity(solution, cells, held, loads, is_bound)
    equilibration = Equilibration(cells, degree, held.components, 1 / loads.viscosity, held.is_weak)
    residual = _residual(cells, equilibration, loads, is_bound)

    def total(squares: np.ndarray) -> float:
        return float(global_sum(cells.mesh.comm, squares.sum()))

    # A pressure-robust velocity does not feel the force's gradient part, so any may be taken out.
    step, limit = POTENTIAL_STEP[cells.dim], POTENTIAL_DEGREE[cells.dim]
    degrees = range(degree + step, max(limit, degree + step) + 1, step)
    for own in (
        degrees if solution.load.pressure_robust and solution.load.force.constant is None else ()
    ):
        if (before := total(residual)) <= 2 * total(nonconformity):
            break
        loads = read_loads(solution, cells, held, _potential(solution, own))
        if (after := total(other := _residual(cells, equilibration, loads, is_bound))) < before:
            residual = other
        if after > before / 2:
            break
    return Terms(nonconformity, residual)
