"""Takes the last divergence out of a velocity that an iteration has left nearly without any.

It follows the proof of stability. The functions of the facets balance the flux of every cell, after
one solve with a graph Laplacian. The bubbles of each cell then remove what else they can, which is
all with the stable variant in 3D.
"""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_cr.common.parallel import errors_on_all_ranks, global_max, global_sum
from dolfinx_cr.common.petsc import ConvergenceError, LinearSolver, apply, from_scipy
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.multifrontal.fronts import CHUNK_ENTRIES
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.preconditioners.multigrid import GAMG

#: The net flux of the cells that may remain, relative to the flux through them. Where rounding
#: stops the corrections earlier, the second will do.
IMBALANCE, PROMISED = 1e-11, 1e-8


class MassBalance:
    """That for the present matrix of some equations, whose pressure is discontinuous."""

    def __init__(self, equations: NonlinearEquations, velocity: Unknown, pressure: Unknown):
        system, unknowns = equations.system, equations.system.unknowns
        self._equations = equations
        self._rows = pressure.dofs[..., 0]
        self._one = pressure.V.ufl_element().basix_element.interpolation_matrix.sum(axis=1)
        *_, of_facets, (inner,) = velocity.V.ufl_element().basix_element.entity_dofs
        nodes = np.concatenate([*of_facets, inner]).astype(np.intp)
        dofs = velocity.dofs[:, nodes].reshape(len(self._rows), len(nodes) * velocity.dofs.shape[2])
        outer = dofs.shape[1] - len(inner) * velocity.dofs.shape[2]
        self._outer, self._inner = dofs[:, :outer], dofs[:, outer:]
        may_move = system.free
        if (lumped := system.operator.lumped) is not None:
            may_move = may_move & (lumped.is_given @ abs(lumped.loads) == 0)
        weights = unknowns.spread(system.scaling.columns * may_move)
        is_free = (weights > 0)[self._rows]
        with errors_on_all_ranks(unknowns.comm):
            blocks = self._read(velocity, pressure, nodes) * weights[dofs][:, None]
            self._pushes = blocks[..., :outer].copy()
            own = blocks[..., outer:] * is_free[..., None]
            self._lifts = weights[self._inner, None] * np.linalg.pinv(own, rcond=1e-9)
        self._weights = weights
        # A cell where the pressure is held takes what the others leave, which is nothing.
        anchors = unknowns.spread(system.constants.anchors(with_constraints=True))[self._rows]
        self._is_open = is_free.all(axis=1) & ~anchors.any(axis=1)
        self._set_up_laplacian(self._one @ self._pushes * self._is_open[:, None])

    def _read(self, velocity: Unknown, pressure: Unknown, nodes: np.ndarray) -> np.ndarray:
        """The constraint's cell matrices on the velocity's dofs at some nodes."""
        operator = self._equations.system.operator
        matrices, columns = operator.cell_matrices(), operator.cells.rows(velocity)[nodes].ravel()
        blocks = np.empty((*self._rows.shape, len(columns)))
        for part in slices(
            len(blocks), max(16, CHUNK_ENTRIES // operator.cells.dofs.shape[1] ** 2)
        ):
            cells = np.arange(part.start, part.stop)
            own = matrices(cells) if callable(matrices) else matrices[part]
            blocks[part] = own[:, pressure.rows][..., columns]
        return blocks

    def _set_up_laplacian(self, fluxes: np.ndarray) -> None:
        system, unknowns = self._equations.system, self._equations.system.unknowns
        count, width = fluxes.shape
        self._sizes = np.abs(fluxes)
        # Algebraic multigrid has absolute bounds.
        self._unit = global_max(unknowns.comm, self._sizes) or 1.0
        rows = csr_array(
            (
                fluxes.ravel() / self._unit,
                unknowns.numbers[self._outer].ravel(),
                width * np.arange(count + 1),
            ),
            (count, unknowns.index_map.size_global),
        )
        self._fluxes = from_scipy(unknowns.comm, rows, unknowns.num_owned)
        laplacian = self._fluxes.matMult(self._fluxes.copy().transpose())
        diagonal = laplacian.getDiagonal()
        self._is_open &= diagonal.array_r > 0
        diagonal.array[~self._is_open] = 1
        laplacian.setDiagonal(diagonal)
        options = GAMG | {
            "ksp_type": "cg",
            "ksp_norm_type": "unpreconditioned",
            "pc_mg_cycle_type": "v",
        }
        self._solver = LinearSolver(laplacian, system.prefixes.own + "mass_", options)

    def _allowed(self, x: np.ndarray) -> float:
        """The Euclidean norm of the net fluxes that may remain."""
        unknowns, weights = self._equations.system.unknowns, self._weights[self._outer]
        speeds = np.abs(unknowns.spread(x)[self._outer]) / np.where(weights, weights, np.inf)
        gross = (self._sizes * speeds).sum(axis=1)
        return IMBALANCE * float(np.sqrt(global_sum(unknowns.comm, gross @ gross)))

    def _correct(self, x: np.ndarray, moments: np.ndarray, reduction: float) -> None:
        unknowns = self._equations.system.unknowns
        self._solver.ksp.setTolerances(rtol=reduction, atol=0, max_it=500)
        levels = self._solver.solve(moments @ self._one * self._is_open / self._unit)
        moves = apply(self._fluxes, levels, transpose=True)
        left = moments - np.einsum("kmi,ki->km", self._pushes, unknowns.spread(moves)[self._outer])
        x += moves * self._weights[: len(x)]
        x[self._inner] += np.einsum("kim,km->ki", self._lifts, left)

    def restore(self, x: np.ndarray) -> None:
        """Correct the velocity in place, until the equations themselves show no imbalance.

        Raises:
            ConvergenceError: If that fails, as when the constraint has changed since its matrix.
        """
        equations, allowed, before = self._equations, self._allowed(x), np.inf
        while True:
            moments = equations.system.balanced(equations.residual(x))[self._rows]
            net = moments @ self._one * self._is_open
            size = float(np.sqrt(global_sum(equations.system.comm, net @ net)))
            if size == 0 or (size <= allowed and before < np.inf):
                return
            if not size < before / 2:
                if size * IMBALANCE <= allowed * PROMISED:
                    return
                raise ConvergenceError("The cells could not be made to conserve mass.")
            self._correct(x, moments, float(np.clip(allowed / size / 2, 1e-12, 0.1)))
            before = size
