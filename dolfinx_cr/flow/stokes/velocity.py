"""Exact and approximate inverses of the velocity block, in the system's coordinates."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import ArrayMap, LinearSolver, ordered_cholesky, submatrix
from dolfinx_cr.flow.stokes.batch import Batch
from dolfinx_cr.flow.stokes.condensation import CellMatrices, Condensation, Skeleton
from dolfinx_cr.flow.stokes.coordinates import DofCoordinates, SubspaceCoordinates
from dolfinx_cr.flow.stokes.multigrid import multigrid
from dolfinx_cr.flow.stokes.report import Report
from dolfinx_cr.flow.stokes.system import StokesSystem


def cholesky(matrix: PETSc.Mat, prefix: str, dim: int, exact: bool = False) -> LinearSolver:
    """Factorise a positive definite velocity matrix with MUMPS."""
    options = ordered_cholesky(dim)
    # Scaling (ICNTL 8) gains nothing without pivoting; ICNTL 15 orders whole blocks.
    options["mat_mumps_icntl_8"] = 0
    if matrix.getBlockSize() > 1:
        options["mat_mumps_icntl_15"] = -matrix.getBlockSize()
    return LinearSolver(matrix, prefix, options, exact=exact)


def _in_coordinates(
    system: StokesSystem, parts: list[tuple[Condensation, LinearSolver]]
) -> ArrayMap:
    assert isinstance(system.coordinates, DofCoordinates)
    scale = system.coordinates.root_diagonal

    def inverse(residual: np.ndarray) -> np.ndarray:
        residual = residual * scale
        first, *others = (part.solve(residual, solver.solve_columns) for part, solver in parts)
        return sum(others, first) * scale

    return inverse


def _subspace_inverse(
    system: StokesSystem,
    coordinates: SubspaceCoordinates,
    matrices: CellMatrices,
    prefix: str,
    report: Report,
) -> ArrayMap:
    """Factorise the Galerkin projection of the whole, uncondensed matrix."""
    dim = system.reference.dim
    with report.phase("assembly"):
        skeleton = Skeleton(system, with_interior=True)
        nothing = np.zeros((len(skeleton.rows), dim), dtype=bool)
        whole = Condensation(skeleton, matrices, nothing, list(range(dim)), False).matrix
        matrix = submatrix(whole.ptap(coordinates.embedding), coordinates.free, coordinates.free)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
    with report.phase("factorisation"):
        solver = cholesky(matrix, prefix, dim)

    def inverse(residual: np.ndarray) -> np.ndarray:
        x = np.zeros_like(residual)
        x[coordinates.free] = solver.solve(residual[coordinates.free])
        return x

    return inverse


def augmented_inverse(
    system: StokesSystem, penalty: np.ndarray, prefix: str, report: Report, *, exact: bool = False
) -> ArrayMap:
    """The inverse of A + Bᵀ penalty B, with one penalty per cell."""
    dim = system.reference.dim

    def matrices(batch: Batch, part: slice) -> np.ndarray:
        return batch.augmented_matrices(part, penalty[batch.cells[part]])

    if isinstance(system.coordinates, SubspaceCoordinates):
        return _subspace_inverse(system, system.coordinates, matrices, prefix, report)
    with report.phase("assembly"):
        fixed = system.constraints.fixed.reshape(-1, dim)
        condensation = Condensation(Skeleton(system), matrices, fixed, list(range(dim)), True)
    with report.phase("factorisation"):
        solver = cholesky(condensation.matrix, prefix, dim, exact)
    return _in_coordinates(system, [(condensation, solver)])


def _component_groups(system: StokesSystem) -> list[list[int]]:
    """Group the components that have the same dofs fixed, and so share one scalar matrix."""
    fixed = system.constraints.fixed.reshape(-1, system.reference.dim).T
    groups: list[list[int]] = []
    for component, marks in enumerate(fixed):
        alike = [g for g in groups if not any_rank(system.comm, np.any(fixed[g[0]] != marks))]
        if alike:
            alike[0].append(component)
        else:
            groups.append([component])
    return groups


def laplace_inverse(system: StokesSystem, prefix: str, report: Report, *, exact: bool) -> ArrayMap:
    """The inverse of the component-wise operator, by factorisation or by one multigrid cycle."""
    dim, parts = system.reference.dim, []

    def matrices(batch: Batch, part: slice) -> np.ndarray:
        return batch.scalar_matrices(part)

    with report.phase("assembly"):
        skeleton = Skeleton(system)
    for group in _component_groups(system):
        fixed = system.constraints.fixed.reshape(-1, dim)[:, group[:1]]
        with report.phase("assembly"):
            condensation = Condensation(skeleton, matrices, fixed, group, exact)
        with report.phase("factorisation" if exact else "preconditioner"):
            if exact:
                solver = cholesky(condensation.matrix, prefix, dim)
            else:
                solver = multigrid(condensation.matrix, skeleton, fixed[:, 0], prefix)
        parts.append((condensation, solver))
    return _in_coordinates(system, parts)
