"""The last resort of the direct path: LU of the whole saddle-point matrix, with pivoting."""

import numpy as np
from dolfinx import fem
from scipy.sparse import coo_array

from dolfinx_cr.common.petsc import MUMPS_CHOLESKY, LinearSolver, spare_workspace
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.flow.stokes.methods import Method
from dolfinx_cr.flow.stokes.system import StokesSystem
from dolfinx_cr.flow.stokes.velocity import VelocitySolvers
from dolfinx_cr.solvers.matrices import AssembledMatrix
from dolfinx_cr.solvers.report import Report


def _local_matrix(system: StokesSystem, unknowns: Unknowns) -> coo_array:
    """This rank's cell matrices, column by column from the operator."""
    pressures = unknowns.owned[1].start + np.arange(system.num_pressures)
    entries = [(pressures[:0], pressures[:0], np.zeros(0))]
    for batch, own in system.blocks(pressures):
        dofs = np.vstack([unknowns.places[0][batch.dofs].reshape(-1, own.shape[1]), own])
        for column, places in enumerate(dofs):
            unit = np.zeros(dofs.shape)
            unit[column] = 1
            u, p = np.split(unit, [len(dofs) - len(own)])
            momentum, mass = system.operator.apply(batch.cells, u.reshape(batch.dofs.shape), p)
            values = np.vstack([momentum.reshape(u.shape), mass])
            kept = values != 0
            entries.append((dofs[kept], np.broadcast_to(places, dofs.shape)[kept], values[kept]))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (rows, columns)), shape=(unknowns.num_local,) * 2)


class Monolithic(Method):
    """It needs no inf-sup constant of any size, but several times the work and memory."""

    solver, name = "direct", "monolithic LU"

    def __init__(
        self, system: StokesSystem, velocity: VelocitySolvers, prefix: str, report: Report
    ):
        self._system, velocity.name = system, "MUMPS"
        Q = fem.functionspace(system.V.mesh, ("DG", system.reference.degree - 1))
        unknowns = Unknowns([system.V, Q])
        scale = system.coordinates.expand(np.ones(system.num_velocities))
        scale = np.concatenate([scale, np.ones(system.num_pressures)])
        # A spring on one cell's pressure makes the matrix of an enclosed piece regular.
        pieces, diagonal = system.enclosure.pieces, 1.0 * (scale == 0)
        cells = pieces.first_cells()
        cells = cells[system.enclosure.enclosed[pieces.of_cell[cells]]]
        diagonal[system.num_velocities + system.constants[cells]] = -1
        with report.phase("factorisation"):
            local, weights = _local_matrix(system, unknowns), unknowns.spread(scale)
            matrix = AssembledMatrix(unknowns, local)
            matrix.fill(local.data, weights, weights, diagonal)
            options = {"pc_type": "lu", "mat_mumps_icntl_14": spare_workspace(matrix.matrix)}
            self._solver = LinearSolver(
                matrix.matrix, prefix + "assembled_", MUMPS_CHOLESKY | options
            )

    def plain_step(self, residual: np.ndarray) -> np.ndarray:
        step = self._solver.solve(residual).copy()
        self._system.remove_constants(step[self._system.num_velocities :])
        return step

    def correction(self, residual: np.ndarray, target: float, report: Report) -> np.ndarray:
        report.info.iterations += 1
        return self.plain_step(residual)
