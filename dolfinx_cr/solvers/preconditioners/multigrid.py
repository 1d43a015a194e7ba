"""Multigrid for a condensed scalar operator: smoothing, then GAMG on functions of the vertices."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dolfinx_cr.common.geometry import barycentric, cell_entities
from dolfinx_cr.common.parallel import from_owners, num_local, sum_over_sharers
from dolfinx_cr.common.petsc import LinearSolver, from_scipy
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.conditions.gauge import redundant_direction
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.multifrontal.condensation import Skeleton

_SMOOTHER = {"ksp_type": "preonly", "pc_type": "sor"}
GAMG = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "pc_mg_cycle_type": "w",
    "pc_gamg_coarse_eq_limit": 1000,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
}
_TWO_LEVELS = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
} | {f"mg_coarse_{key}": value for key, value in GAMG.items()}


def coarse_functions(field: Unknown) -> np.ndarray:
    """Their coefficients on the boundary of a cell, indexed (node, vertex, coarse field).

    At even degree, the redundant direction times a smooth function has little energy, and no
    smoother removes it. Those modes form a second coarse field beside the hat functions.
    """
    element, info = field.V.ufl_element().basix_element, element_info(field.V)
    hats = barycentric(element.points).T
    fields = [element.interpolation_matrix @ hats]
    if info and info.is_redundant:
        weights = np.abs(element.interpolation_matrix)
        at_nodes = weights @ hats / weights.sum(axis=1, keepdims=True)
        fields.append(redundant_direction(field.V.ufl_element())[:, None] * at_nodes)
    local = np.stack(fields, axis=2)[: element.dim - len(element.entity_dofs[-1][0])]
    return np.where(np.abs(local) > 1e-12, local, 0)


def _prolongation(skeleton: Skeleton, local: np.ndarray) -> PETSc.Mat:
    """From the coarse functions that vanish at all fixed dofs to the skeleton."""
    layout, comm, fixed = skeleton.layout, skeleton.layout.comm, skeleton.layout.fixed[:, 0]
    fields, index_map = local.shape[2], layout.mesh.topology.index_map(0)

    # Any one cell at a node gives its row, because the coarse functions are single-valued.
    nodes = layout.nodes[:, : len(local)]
    source = np.zeros(len(fixed), dtype=np.intp)
    source[nodes.ravel()] = np.arange(nodes.size)
    cell, dof = np.divmod(source[skeleton.nodes], len(local))
    vertices, values = cell_entities(layout.mesh, 0)[cell], local[dof]

    held = fixed[skeleton.nodes, None] & values.any(axis=2)
    kept = (
        sum_over_sharers(index_map, np.bincount(vertices[held], minlength=num_local(index_map)))
        == 0
    )
    count = int(kept[: index_map.size_local].sum())
    number = from_owners(index_map, (comm.exscan(count) or 0) + np.cumsum(kept) - 1)
    rows, corner, field = np.nonzero(values * kept[vertices][..., None])
    total = comm.allreduce(count) * fields
    matrix = csr_array(
        (values[rows, corner, field], (rows, number[vertices[rows, corner]] * fields + field)),
        shape=(len(values), total),
    )
    return from_scipy(comm, matrix, count * fields, (1, fields))


def multigrid(
    matrix: PETSc.Mat, skeleton: Skeleton, local: np.ndarray, prefix: str
) -> LinearSolver:
    """One V-cycle; ``local`` holds the coarse functions on a cell: (outer node, vertex, field)."""
    prolongation = _prolongation(skeleton, local)
    if prolongation.getSize()[1] == 0:
        return LinearSolver(matrix, prefix, _SMOOTHER)

    def add_coarse_space(pc: PETSc.PC) -> None:
        if pc.getType() == "mg":
            pc.setMGInterpolation(1, prolongation)

    return LinearSolver(matrix, prefix, _TWO_LEVELS, add_coarse_space)
