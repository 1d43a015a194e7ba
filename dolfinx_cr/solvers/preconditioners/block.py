"""A block-triangular preconditioner with multigrid for the velocity."""

from functools import partial

import numpy as np

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.conditions.flow import FlowConditions
from dolfinx_cr.multifrontal.condensation import Condensation, Skeleton
from dolfinx_cr.operators.stokes.term import StokesTerm
from dolfinx_cr.solvers.preconditioners.darcy import darcy_correction
from dolfinx_cr.solvers.preconditioners.interface import Matrix, Preconditioner
from dolfinx_cr.solvers.preconditioners.multigrid import coarse_functions, multigrid
from dolfinx_cr.solvers.preconditioners.nodes import Nodes, joined
from dolfinx_cr.solvers.preconditioners.saddle_point import SaddlePoint
from dolfinx_cr.solvers.report import Report


class BlockTriangular(Preconditioner):
    """For the Stokes term."""

    solver = "iterative"
    method = "GMRES with multigrid"
    krylov = {
        "ksp_type": "gmres",
        "ksp_pc_side": "right",
        "ksp_gmres_restart": 30,
        "ksp_max_it": 5000,
    }

    def set_up(self, matrix: Matrix, report: Report) -> None:
        term, conditions, prefix = matrix.operator.cells, matrix.conditions, self._prefixes.own
        assert isinstance(term, StokesTerm) and isinstance(conditions, FlowConditions)
        velocity, pressure = term.unknowns.fields
        nodes, parts = Nodes(term.unknowns, velocity), []
        self._saddle = SaddlePoint(matrix, nodes, pressure)
        self._scaling = matrix.scaling
        self._resistance = term.resistance[:, None]
        self._darcy = None
        with report.phase("preconditioner"):
            for group, layout in nodes.groups(conditions.fixed):
                skeleton = Skeleton(layout)
                condensed = Condensation(skeleton, term.laplace_matrices(), symmetric=False)
                local = coarse_functions(velocity)
                cycle = multigrid(condensed.matrix, skeleton, local, prefix + "velocity_")
                parts.append((group, partial(condensed.solve, solve_skeleton=cycle.solve_columns)))
            if any_rank(term.unknowns.comm, term.transport.reaction.any()):
                self._darcy = darcy_correction(self._saddle, conditions, prefix + "pressure_")
        self._cycle = joined(parts)

    def apply(self, residual: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        saddle, step = self._saddle, np.empty_like(residual)
        report.info.iterations += 1
        mass = saddle.moments(residual)
        p = -self._resistance * mass - (self._darcy(mass) if self._darcy else 0)
        saddle.velocity.put(step, self._cycle(saddle.velocity.get(residual) - saddle.gradient(p)))
        saddle.put(step, p)
        return step

    def weights(self, residual: np.ndarray) -> np.ndarray:
        return self._scaling.columns
