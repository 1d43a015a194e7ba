"""Which cells to refine, and how often. The ranks exchange only sums."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import cell_diameters, cell_entities, cell_vertices, diameter
from dolfinx_cr.common.parallel import (
    global_max,
    global_sum,
    lasting_comm,
    num_local,
    sum_over_sharers,
)
from dolfinx_cr.meshes.mesh_data import MeshData
from dolfinx_cr.meshes.refinement import subdivide

#: The marked cells hold at least this share of the squared estimate, and their children add at
#: least this share of the cells. So the levels grow geometrically, and the last dominates the cost.
ERROR_SHARE, GROWTH = 0.5, 0.6
#: The order in h that is assumed at a singular vertex, and the most further halvings there.
SINGULAR_ORDER, EXTRA_ROUNDS = 0.6, 6
#: No cell is refined below this share of its coordinates, or of the domain.
SMALLEST = 1e-9, 1e-13


def num_cells(mesh: Mesh) -> int:
    """On all ranks together."""
    return mesh.topology.index_map(mesh.topology.dim).size_global


def can_be_refined(mesh: Mesh) -> np.ndarray:
    """Mark the owned cells that are large enough."""
    reach = np.abs(cell_vertices(mesh)).max(axis=(1, 2))
    return cell_diameters(mesh) > np.maximum(SMALLEST[0] * reach, SMALLEST[1] * diameter(mesh))


def threshold(comm: MPI.Comm, errors: np.ndarray, cell_share: float) -> float:
    """The highest bound above which the errors have their share, and this one of the cells."""
    weights = np.array([errors**2, np.ones(len(errors))])
    wanted = global_sum(comm, weights.sum(axis=1)) * [ERROR_SHARE, cell_share]
    high = 2 * global_max(comm, errors)
    low = 1e-16 * high
    for _ in range(24):
        middle = np.sqrt(low) * np.sqrt(high)
        is_enough = np.all(global_sum(comm, weights @ (errors >= middle)) >= wanted)
        low, high = (middle, high) if is_enough else (low, middle)
    return low


def _at_peaks(mesh: Mesh, errors: np.ndarray) -> np.ndarray:
    """Mark (cell, vertex) where the sum of squares around it is above that of all neighbours."""
    vertices, index_map = cell_entities(mesh, 0)[: len(errors)], mesh.topology.index_map(0)

    def around(values: np.ndarray) -> np.ndarray:
        weights = np.broadcast_to(values, vertices.shape).ravel()
        sums = np.bincount(vertices.ravel(), weights, num_local(index_map))
        return sum_over_sharers(index_map, sums)[vertices]

    squares = around(errors[:, None] ** 2)
    return around(squares < squares.max(axis=1, keepdims=True)) == 0


def refine_where_large(data: MeshData, errors: np.ndarray, most_cells: float) -> MeshData | None:
    """Refine by the errors of the owned cells, unless that must give too many.

    At a singularity, one halving gains far less than elsewhere. So cells far above the threshold
    are halved again and again towards a vertex at which the errors peak.
    """
    mesh, added = data.mesh, 2**data.mesh.topology.dim - 1
    ratios = errors / threshold(mesh.comm, errors, GROWTH / added)
    extra = np.minimum(np.log2(np.maximum(ratios, 1)) / SINGULAR_ORDER, EXTRA_ROUNDS)
    rounds = extra.astype(np.int64)[:, None] * _at_peaks(mesh, errors)
    marked = ratios >= 1
    while count := lasting_comm(mesh.comm).allreduce(int(marked.sum())):
        if num_cells(data.mesh) + added * count > most_cells:
            return None
        data, step = subdivide(data, marked)
        rounds = step.inherit_at_vertices(rounds)
        marked = (rounds > 0).any(axis=1) & can_be_refined(data.mesh)
        rounds -= 1
    return data
