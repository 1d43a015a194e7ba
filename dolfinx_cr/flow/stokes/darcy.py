"""The part of the pressure preconditioner that a reaction term needs (Cahouet-Chabard).

Against a strong reaction, smooth pressures drive a Darcy flow, and the Schur complement acts on
them as a Laplacian. It is approximated by two-point fluxes between cell-wise constants.
"""

from math import factorial

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dolfinx_cr.common.geometry import barycentric_gradients, cell_entities, cell_vertices, diameter
from dolfinx_cr.common.parallel import global_indices, num_local, sum_over_sharers
from dolfinx_cr.common.petsc import ArrayMap, LinearSolver, from_scipy
from dolfinx_cr.flow.stokes.system import StokesSystem
from dolfinx_cr.solvers.preconditioners.multigrid import GAMG


def darcy_correction(system: StokesSystem, prefix: str) -> ArrayMap:
    """One multigrid cycle for that Laplacian, on the system's pressure vectors."""
    mesh, dim = system.V.mesh, system.reference.dim
    volume, length = system.operator.determinant / factorial(dim), diameter(mesh)
    drag = system.operator.reaction + system.operator.viscosity / length**2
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
    conductance = ~system.enclosure.sealed[facets] / total[facets]

    cells = np.repeat(np.arange(len(volume)), dim + 1)
    entries = np.sqrt(conductance).ravel(), (cells, global_indices(index_map)[facets].ravel())
    incidence = from_scipy(
        system.comm, csr_array(entries, (len(volume), index_map.size_global)), index_map.size_local
    )
    laplacian = incidence.matMult(incidence.transpose(PETSc.Mat()))
    laplacian.scale(-1)
    diagonal = laplacian.createVecLeft()
    # The small second term keeps the matrix regular on an enclosed piece.
    diagonal.array_w[:] = conductance.sum(axis=1) + 0.1 * volume / (drag * length**2)
    laplacian.setDiagonal(diagonal)
    solver = LinearSolver(laplacian, prefix, GAMG)
    scale = np.sqrt(volume / system.operator.pressure_weight)

    def correction(residual: np.ndarray) -> np.ndarray:
        result = np.zeros_like(residual)
        result[system.constants] = scale * solver.solve(scale * residual[system.constants])
        return system.remove_constants(result)

    return correction
