"""The part of the pressure preconditioner that a reaction term needs (Cahouet-Chabard).

Against a strong reaction, smooth pressures drive a Darcy flow, and the Schur complement acts on
them as a Laplacian. It is approximated by two-point fluxes between cell-wise constants.
"""

from math import factorial

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dolfinx_cr.common.geometry import (
    barycentric_gradients,
    cell_entities,
    cell_vertices,
    diameter,
    facet_mask,
)
from dolfinx_cr.common.parallel import global_indices, num_local, sum_over_sharers
from dolfinx_cr.common.petsc import ArrayMap, LinearSolver, from_scipy
from dolfinx_cr.conditions.flow import FlowConditions
from dolfinx_cr.conditions.net_flux import sealed_rows
from dolfinx_cr.solvers.preconditioners.multigrid import GAMG
from dolfinx_cr.solvers.preconditioners.saddle_point import SaddlePoint


def darcy_correction(saddle: SaddlePoint, conditions: FlowConditions, prefix: str) -> ArrayMap:
    """One multigrid cycle for that Laplacian, on the system's pressure vectors."""
    mesh, dim = saddle.unknowns.mesh, saddle.unknowns.mesh.topology.dim
    sealed = facet_mask(mesh, conditions.walls.facets[sealed_rows(conditions.walls)])
    volume, length = saddle.basis.determinant / factorial(dim), diameter(mesh)
    drag = saddle.transport.reaction + saddle.transport.viscosity / length**2
    facets, index_map = (
        cell_entities(mesh, dim - 1)[: len(volume)],
        mesh.topology.index_map(dim - 1),
    )

    # Drag times the distance from the centroid to a facet, over the facet's area.
    heights = 1 / np.linalg.norm(barycentric_gradients(cell_vertices(mesh)), axis=2)
    resistance = (drag / volume)[:, None] * heights**2 / (dim * (dim + 1))
    total = sum_over_sharers(
        index_map, np.bincount(facets.ravel(), resistance.ravel(), num_local(index_map))
    )
    conductance = ~sealed[facets] / total[facets]

    cells = np.repeat(np.arange(len(volume)), dim + 1)
    entries = np.sqrt(conductance).ravel(), (cells, global_indices(index_map)[facets].ravel())
    incidence = from_scipy(
        saddle.unknowns.comm,
        csr_array(entries, (len(volume), index_map.size_global)),
        index_map.size_local,
    )
    laplacian = incidence.matMult(incidence.transpose(PETSc.Mat()))
    laplacian.scale(-1)
    diagonal = laplacian.createVecLeft()
    # The small second term keeps the matrix regular on an enclosed piece.
    diagonal.array_w[:] = conductance.sum(axis=1) + 0.1 * volume / (drag * length**2)
    laplacian.setDiagonal(diagonal)
    solver = LinearSolver(laplacian, prefix, GAMG)
    scale = np.sqrt(volume)

    def correction(residual: np.ndarray) -> np.ndarray:
        result = np.zeros_like(residual)
        result[:, 0] = scale * solver.solve(scale * residual[:, 0])
        return result

    return correction
