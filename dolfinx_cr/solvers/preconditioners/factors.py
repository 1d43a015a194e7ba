"""Factorisations of the whole scaled system: multifrontal on the cell tree, or by MUMPS."""

import numpy as np

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import (
    MUMPS_CHOLESKY,
    LinearSolver,
    free_dropped_objects,
    spare_workspace,
)
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.multifrontal.fronts import PivotError
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.solver import TreeSolver
from dolfinx_cr.operators.coefficients import read_transport
from dolfinx_cr.operators.term import Term
from dolfinx_cr.operators.upwinding import Upwinding
from dolfinx_cr.solvers.matrices import AssembledMatrix
from dolfinx_cr.solvers.preconditioners.interface import Matrix, Preconditioner
from dolfinx_cr.solvers.report import Report


def _anchors(matrix: Matrix, *, with_constraints: bool) -> np.ndarray:
    """A scaled diagonal that fixes the free constants."""
    marks = matrix.constants.anchors(with_constraints=with_constraints)
    return marks * (1 - 2.0 * matrix.scaling.negative)


def _stand_ins(matrix: Matrix) -> list[Term]:
    operator, terms = matrix.operator, list[Term]()
    if operator.is_local or matrix.is_symmetric:
        return terms
    for field, sign in zip(operator.unknowns.fields, matrix.scaling.signs, strict=True):
        if element_info(field.V) and field.is_nodal and field not in matrix.scaling.constraints:
            transport = read_transport(operator.cells, field, sign)
            terms += [] if transport.wind is None else [Upwinding(field, transport, sign)]
    return terms


class TreeFactor(Preconditioner):
    """The cell matrices on a tree: Cholesky's method with signs where it holds, and else LU.

    Attributes:
        stand_ins: The terms that the factor has in place of those on interior facets.
    """

    factorisation = TreeSolver.name
    stand_ins: list[Term]
    _solver: TreeSolver | None = None
    _negative: np.ndarray | None = None
    _has_signs = True

    def _analyse(self, matrix: Matrix, negative: np.ndarray | None) -> TreeSolver:
        unknowns, dofs = matrix.operator.unknowns, matrix.operator.cells.dofs
        counts = np.bincount(dofs.ravel(), minlength=unknowns.num_local).astype(np.float64)
        self._cells_at = np.maximum(unknowns.collect(counts), 1)
        inner = sum(f.V.ufl_element().num_entity_dofs[-1][0] for f in unknowns.fields)
        fixed = matrix.conditions.fixed[:, None]
        layout = Layout(unknowns.mesh, unknowns.index_map, dofs, fixed, dofs.shape[1] - inner)
        prefix = self._prefixes.interface
        return TreeSolver(layout, prefix, symmetric=negative is not None, negative=negative)

    def set_up(self, matrix: Matrix, report: Report) -> None:
        self._scaling = scaling = matrix.scaling
        self.is_regularised = bool(scaling.constraints)
        unknowns = matrix.operator.unknowns
        has_signs = matrix.is_symmetric and self._has_signs
        negative = unknowns.spread(scaling.negative) > 0 if has_signs else None
        is_same = np.array_equal(np.asarray(negative), np.asarray(self._negative))
        if self._solver is None or any_rank(unknowns.comm, not is_same):
            self._solver = None
            self._negative = negative
            with report.phase("analysis"):
                self._solver = self._analyse(matrix, negative)
        self.method = "Cholesky" if has_signs else "LU"
        try:
            with report.phase("factorisation"):
                diagonal = scaling.shift + _anchors(matrix, with_constraints=False)
                weights = scaling.rows, scaling.columns, diagonal / self._cells_at
                self.stand_ins = _stand_ins(matrix)
                matrices = matrix.operator.cell_matrices(*self.stand_ins)
                self._solver.factorise(matrices, [unknowns.spread(w) for w in weights])
            return
        except PivotError:
            if not has_signs:
                raise
        self._has_signs = False
        self.set_up(matrix, report)

    def apply(self, residual: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        assert self._solver is not None
        report.info.iterations += 1
        scaled = self._scaling.rows * residual
        return self._scaling.columns * self._solver.solve(scaled[:, None])[:, 0]


class AssembledFactor(Preconditioner):
    """LU of the assembled matrix, with a search for pivots.

    It needs no inf-sup constant of any size, but several times the work and memory of the others.
    """

    method = "LU"
    factorisation = "MUMPS"
    _solver: LinearSolver | None = None

    def set_up(self, matrix: Matrix, report: Report) -> None:
        self._scaling = scaling = matrix.scaling
        self._solver = None
        unknowns, fixed = matrix.operator.unknowns, matrix.conditions.fixed
        free_dropped_objects(unknowns.comm)
        rows, columns = (unknowns.spread(w) * ~fixed for w in (scaling.rows, scaling.columns))
        diagonal = _anchors(matrix, with_constraints=True) + fixed[: unknowns.num_owned]
        with report.phase("factorisation"):
            local = matrix.operator.sparse().local
            assembled = AssembledMatrix(unknowns, local.tocoo())
            assembled.fill(local.data, rows, columns, diagonal)
            options = {"pc_type": "lu", "mat_mumps_icntl_14": spare_workspace(assembled.matrix)}
            prefix = self._prefixes.own + "assembled_"
            self._solver = LinearSolver(assembled.matrix, prefix, MUMPS_CHOLESKY | options)

    def apply(self, residual: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        assert self._solver is not None
        report.info.iterations += 1
        return self._scaling.columns * self._solver.solve(self._scaling.rows * residual)
