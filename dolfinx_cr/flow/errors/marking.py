"""Which cells to refine, and how often. The ranks exchange only sums."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import cell_diameters, cell_entities, cell_vertices, diameter
from dolfinx_cr.common.parallel import global_max, global_sum, num_local, sum_over_sharers
from dolfinx_cr.meshes.mesh_data import MeshData
from dolfinx_cr.meshes.refinement import subdivide

#: The marked cells hold at least this share of the squared estimate, and of the cells. The second
#: makes the levels grow geometrically, so that the last one dominates the cost.
ERROR_SHARE, CELL_SHARE = 0.5, 0.2
#: The most halvings at one vertex, beyond the first, from one level to the next.
EXTRA_ROUNDS = 4
#: No cell is refined below this share of its coordinates, or of the domain.
SMALLEST = 1e-9, 1e-13


def num_cells(mesh: Mesh) -> int:
    """On all ranks together."""
    return mesh.topology.index_map(mesh.topology.dim).size_global


def can_be_refined(mesh: Mesh) -> np.ndarray:
    """Mark the owned cells that are large enough."""
    reach = np.abs(cell_vertices(mesh)).max(axis=(1, 2))
    return cell_diameters(mesh) > np.maximum(SMALLEST[0] * reach, SMALLEST[1] * diameter(mesh))


def threshold(comm: MPI.Comm, errors: np.ndarray) -> float:
    """The highest bound such that the errors from it on have both shares."""
    weights = np.array([errors**2, np.ones(len(errors))])
    wanted = global_sum(comm, weights.sum(axis=1)) * [ERROR_SHARE, CELL_SHARE]
    high = 2 * global_max(comm, errors)
    low = 1e-16 * high
    for _ in range(24):
        middle = np.sqrt(low) * np.sqrt(high)
        is_enough = np.all(global_sum(comm, weights @ (errors >= middle)) >= wanted)
        low, high = (middle, high) if is_enough else (low, middle)
    return low


def refine_where_large(data: MeshData, errors: np.ndarray, most_cells: float) -> MeshData | None:
    """Refine by the errors of the owned cells, unless that must give too many.

    At a singularity, one halving gains far less than elsewhere. So a cell far above the threshold
    is halved again and again towards the vertex around which the errors are largest.
    """
    mesh = data.mesh
    ratios = errors / threshold(mesh.comm, errors)
    vertices, index_map = cell_entities(mesh, 0)[: len(errors)], mesh.topology.index_map(0)
    sums, counts = (
        sum_over_sharers(index_map, np.bincount(vertices.ravel(), weights, num_local(index_map)))
        for weights in (np.repeat(errors**2, vertices.shape[1]), None)
    )
    worst = (sums[vertices] / counts[vertices]).argmax(axis=1)
    rounds = np.zeros(vertices.shape, dtype=np.int64)
    rounds[np.arange(len(errors)), worst] = np.log2(np.clip(ratios / 1.5, 1, 2**EXTRA_ROUNDS))
    marked = ratios >= 1
    while count := mesh.comm.allreduce(int(marked.sum())):
        if num_cells(data.mesh) + (2**mesh.topology.dim - 1) * count > most_cells:
            return None
        data, step = subdivide(data, marked)
        rounds = step.inherit_at_vertices(rounds)
        marked = (rounds > 0).any(axis=1) & can_be_refined(data.mesh)
        rounds -= 1
    return data
