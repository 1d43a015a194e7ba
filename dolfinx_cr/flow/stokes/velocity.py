"""Exact and approximate inverses of the velocity block, in the system's coordinates."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.geometry import barycentric
from dolfinx_cr.common.parallel import any_rank, num_local
from dolfinx_cr.common.petsc import ArrayMap, submatrix
from dolfinx_cr.conditions.gauge import redundant_direction
from dolfinx_cr.flow.stokes.coordinates import DofCoordinates, SubspaceCoordinates
from dolfinx_cr.flow.stokes.system import StokesSystem
from dolfinx_cr.multifrontal.condensation import Condensation, Skeleton
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.solver import DirectSolver, cholesky, positive_definite_solver
from dolfinx_cr.solvers.preconditioners.multigrid import multigrid
from dolfinx_cr.solvers.report import Report


def _layout(system: StokesSystem, fixed: np.ndarray, num_outer: int | None = None) -> Layout:
    dofmap = system.V.dofmap
    num_outer = num_outer or system.reference.num_boundary
    return Layout(system.V.mesh, dofmap.index_map, dofmap.list, fixed, num_outer)


def _component_groups(system: StokesSystem) -> list[tuple[list[int], np.ndarray]]:
    """The components that have the same dofs fixed, and so share one scalar matrix."""
    fixed = system.constraints.fixed.reshape(-1, system.reference.dim).T
    groups: list[list[int]] = []
    for component, marks in enumerate(fixed):
        alike = [g for g in groups if not any_rank(system.comm, np.any(fixed[g[0]] != marks))]
        if alike:
            alike[0].append(component)
        else:
            groups.append([component])
    return [(group, fixed[group[0], :, None].copy()) for group in groups]


def _joined(columns: int, parts: list[tuple[list[int], ArrayMap]]) -> ArrayMap:
    """Join solvers for some columns each. It may overwrite its argument and its last result."""

    def inverse(b: np.ndarray) -> np.ndarray:
        by_column = b.reshape(-1, columns)
        if len(parts) == 1:
            return parts[0][1](by_column).ravel()
        for group, solve in parts:
            by_column[:, group] = solve(by_column[:, group])
        return by_column.ravel()

    return inverse


def in_coordinates(system: StokesSystem, on_dofs: ArrayMap) -> ArrayMap:
    """Turn an inverse for the owned coefficients into one for the coordinates."""
    assert isinstance(system.coordinates, DofCoordinates)
    scale = system.coordinates.root_diagonal

    def inverse(residual: np.ndarray) -> np.ndarray:
        x = residual * scale
        return np.multiply(on_dofs(x), scale, out=x)

    return inverse


def _coarse_functions(system: StokesSystem) -> np.ndarray:
    """Coefficients of the coarse functions on a cell, indexed (dof, vertex, field).

    At even degree, the redundant direction times a smooth function has little energy, and no
    smoother removes it. Those modes form a second coarse field beside the hat functions.
    """
    element = system.reference.element
    hats = barycentric(element.points).T
    fields = [element.interpolation_matrix @ hats]
    if system.reference.info.is_redundant:
        weights = np.abs(element.interpolation_matrix)
        at_nodes = weights @ hats / weights.sum(axis=1, keepdims=True)
        fields.append(redundant_direction(system.V.ufl_element())[:, None] * at_nodes)
    local = np.stack(fields, axis=2)[: system.reference.num_boundary]
    return np.where(np.abs(local) > 1e-12, local, 0)


class VelocitySolvers:
    """Makes the inverses for one space, and keeps their trees and memory for new coefficients.

    Args:
        prefix: Prefix of the PETSc options.
        exact: Whether the solves must be accurate whatever those are.

    Attributes:
        name: The kind of the last factorisation.
    """

    def __init__(self, prefix: str, *, exact: bool = False):
        self._prefix, self._exact = prefix, exact
        self._kept: list[DirectSolver] = []
        self.name = ""

    def _factorised(
        self, system: StokesSystem, fixed: list[np.ndarray], matrices: CellMatrices, report: Report
    ) -> list[DirectSolver]:
        """One solver for each set of fixed dofs."""
        is_same = len(fixed) == len(self._kept) and all(
            np.array_equal(solver.layout.fixed, marks)
            for solver, marks in zip(self._kept, fixed, strict=True)
        )
        if any_rank(system.comm, not is_same):
            self._kept = []
            with report.phase("analysis"):
                self._kept = [
                    positive_definite_solver(
                        _layout(system, marks), self._prefix, exact=self._exact
                    )
                    for marks in fixed
                ]
        with report.phase("factorisation"):
            for solver in self._kept:
                solver.factorise(matrices)
        self.name = self._kept[0].name
        return self._kept

    def _subspace_inverse(
        self, system: StokesSystem, matrices: CellMatrices, report: Report
    ) -> ArrayMap:
        """Factorise the Galerkin projection of the whole, uncondensed matrix."""
        reference, coordinates = system.reference, system.coordinates
        assert isinstance(coordinates, SubspaceCoordinates)
        with report.phase("assembly"):
            nothing = np.zeros((num_local(system.V.dofmap.index_map), reference.dim), dtype=bool)
            skeleton = Skeleton(_layout(system, nothing, reference.num_dofs))
            whole = Condensation(skeleton, matrices, symmetric=False).matrix
            matrix = submatrix(
                whole.ptap(coordinates.embedding), coordinates.free, coordinates.free
            )
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        with report.phase("factorisation"):
            solver, self.name = cholesky(matrix, self._prefix, reference.dim), "MUMPS"

        def inverse(residual: np.ndarray) -> np.ndarray:
            x = np.zeros_like(residual)
            x[coordinates.free] = solver.solve(residual[coordinates.free])
            return x

        return inverse

    def augmented(self, system: StokesSystem, penalty: np.ndarray, report: Report) -> ArrayMap:
        """The inverse of A + Bᵀ penalty B, with one penalty per cell."""
        matrices = system.operator.augmented_matrices(penalty)
        if isinstance(system.coordinates, SubspaceCoordinates):
            return self._subspace_inverse(system, matrices, report)
        fixed = system.constraints.fixed.reshape(-1, system.reference.dim)
        (solver,) = self._factorised(system, [fixed], matrices, report)
        return in_coordinates(system, _joined(1, [([0], solver.solve)]))

    def laplace_on_dofs(self, system: StokesSystem, report: Report) -> ArrayMap:
        """The inverse of the component-wise operator, for owned coefficients.

        It ignores the fixed dofs, and may overwrite its argument and its last result.
        """
        groups, fixed = zip(*_component_groups(system), strict=True)
        solvers = self._factorised(system, list(fixed), system.operator.scalar_matrices(), report)
        parts: list[tuple[list[int], ArrayMap]] = [
            (group, solver.solve) for group, solver in zip(groups, solvers, strict=True)
        ]
        return _joined(system.reference.dim, parts)

    def laplace_cycle(self, system: StokesSystem, report: Report) -> ArrayMap:
        """One multigrid cycle for the component-wise operator."""
        self._kept, self.name, parts = [], "", list[tuple[list[int], ArrayMap]]()
        for group, fixed in _component_groups(system):
            with report.phase("assembly"):
                skeleton = Skeleton(_layout(system, fixed))
                condensation = Condensation(
                    skeleton, system.operator.scalar_matrices(), symmetric=False
                )
            with report.phase("preconditioner"):
                cycle = multigrid(
                    condensation.matrix, skeleton, _coarse_functions(system), self._prefix
                )
            parts.append((group, partial(condensation.solve, solve_skeleton=cycle.solve_columns)))
        return in_coordinates(system, _joined(system.reference.dim, parts))
