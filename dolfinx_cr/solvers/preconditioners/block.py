"""The iterative path: a block-triangular preconditioner, with multigrid for each field."""

import numpy as np

from dolfinx_cr.common.native import release_free_pages
from dolfinx_cr.common.petsc import ArrayMap, free_dropped_objects
from dolfinx_cr.conditions.constant import Constant
from dolfinx_cr.operators.coefficients import read_transport
from dolfinx_cr.solvers.preconditioners.field_cycles import FieldCycles
from dolfinx_cr.solvers.preconditioners.interface import Matrix, Preconditioner, Prefixes
from dolfinx_cr.solvers.preconditioners.nodes import Nodes
from dolfinx_cr.solvers.preconditioners.roles import find_roles
from dolfinx_cr.solvers.preconditioners.saddle_point import SaddlePoint
from dolfinx_cr.solvers.preconditioners.schur import SchurComplement
from dolfinx_cr.solvers.report import Report


class BlockTriangular(Preconditioner):
    """Further fields come first, then the pressure, and then the velocity."""

    solver = "iterative"
    method = "GMRES with multigrid"
    krylov = {
        "ksp_type": "gmres",
        "ksp_pc_side": "right",
        "ksp_gmres_restart": 200,
        "ksp_max_it": 1000,
    }

    def __init__(self, prefixes: Prefixes):
        super().__init__(prefixes)
        self._schur = SchurComplement(prefixes.own + "pressure_")

    def set_up(self, matrix: Matrix, report: Report) -> None:
        self.roles = roles = find_roles(matrix)
        self._matrix = matrix
        vars(self).pop("_cycle", None)
        self._others: list[tuple[Nodes, float, ArrayMap]] = []
        self._saddle: SaddlePoint | None = None
        term, prefix = matrix.operator.cells, self._prefixes.own
        unknowns = term.unknowns
        free_dropped_objects(unknowns.comm)
        with report.phase("preconditioner"):
            for field in roles.others:
                nodes, sign = (
                    Nodes(unknowns, field),
                    matrix.scaling.signs[unknowns.fields.index(field)],
                )
                transport = read_transport(term, field, sign)
                cycles = FieldCycles(matrix, nodes, transport, prefix + "field_")
                self._others.append((nodes, sign, cycles.separate()))
            if roles.flow:
                nodes = Nodes(unknowns, roles.flow[0])
                saddle = SaddlePoint(matrix, nodes, roles.flow[1])
                cycles = FieldCycles(matrix, nodes, saddle.transport, prefix + "velocity_")
                self._saddle, self._cycle = saddle, cycles.shared()
                self._schur.set_up(saddle, matrix.conditions)
            release_free_pages()

    def _pinned(self) -> list[Constant]:
        return [c for c in self._matrix.constants.found if np.any(c.untested & ~c.unpinned)]

    def apply(self, residual: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        report.info.iterations += 1
        term, step = self._matrix.operator.cells, np.zeros_like(residual)
        unknowns, done = term.unknowns, list[Nodes]()

        def left_for(nodes: Nodes) -> np.ndarray:
            if not done:
                return nodes.get(residual)
            x, y = unknowns.spread(step), np.zeros(unknowns.num_local)
            for earlier in done:
                term.add_block_product(nodes.field, earlier.field, x, y)
            return nodes.get(residual) - nodes.get(unknowns.collect(y))

        for nodes, sign, cycle in self._others:
            nodes.put(step, sign * cycle(left_for(nodes)))
            done.append(nodes)
        if saddle := self._saddle:
            # A pressure that is pinned at one dof is solved for as if free, and shifted then.
            for constant in (pinned := self._pinned()):
                residual = constant.with_pinned_equation(residual)
            p = -self._schur.solve(saddle.moments(residual))
            u = self._cycle(left_for(saddle.velocity) - saddle.gradient(p))
            saddle.velocity.put(step, u if saddle.sign > 0 else -u)
            saddle.put_last(step)
            for constant in pinned:
                constant.shift_to_pin(step)
        return step
