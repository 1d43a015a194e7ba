"""A tree of cells by nested dissection."""

import ctypes
import itertools

import numpy as np

from dolfinx_cr.common.native import address, call, require_indices


def _neighbours(facets: np.ndarray) -> np.ndarray:
    """The cell across each facet, or the number of cells where there is none."""
    count = len(facets)
    cells = np.broadcast_to(np.arange(count)[:, None], facets.shape)
    is_pair = np.bincount(facets.ravel())[facets] == 2
    both = np.bincount(facets.ravel(), cells.ravel())[facets]
    return np.where(is_pair, both - cells, count).astype(np.int32, order="C")


def _directions(dim: int) -> np.ndarray:
    """The axes, and the diagonals between any two of them."""
    axes = np.eye(dim)
    pairs = itertools.combinations(axes, 2)
    return np.array([*axes, *(a + sign * b for a, b in pairs for sign in (1, -1))])


class CellTree:
    """The cells of one rank, halved again and again across as few facets as possible.

    Args:
        centroids: A point of each cell, indexed (cell, axis).
        facets: The numbers of each cell's facets.
        leaf_size: So many cells or fewer share one parent.

    Attributes:
        order: The cells from the first leaf to the last.
        subtree: For each node, in postorder, the first node of its subtree.
        parent: The parent of each node; the root has the number of nodes.
        depth: The distance of each node from the root.
        cell: How many cells come before each node.
        leaves: The nodes that are cells.
    """

    def __init__(self, centroids: np.ndarray, facets: np.ndarray, leaf_size: int):
        if centroids.ndim != 2 or facets.ndim != 2 or len(facets) != len(centroids):
            raise ValueError("Each cell needs one row of coordinates and one of facets.")
        count, degree = facets.shape
        require_indices(facets, 0, max(2 * count, int(facets.max(initial=0)) + 1), "facets")
        keys = _directions(centroids.shape[1]) @ centroids.T
        lists = np.argsort(keys, axis=1).astype(np.int32, order="C")
        subtree, work = np.empty(2 * count, np.int32), np.zeros(3 * (count + 1), np.int32)
        num_nodes = call(
            "dissect",
            count,
            degree,
            address(_neighbours(facets), np.int32, count * degree),
            len(lists),
            address(lists, np.int32, len(lists) * count),
            max(1, leaf_size),
            address(work, np.int32, 3 * (count + 1)),
            address(subtree, np.int32, 2 * count),
            returns=ctypes.c_int64,
        )
        self.order, self.subtree = lists[0].copy(), subtree[:num_nodes]
        self.parent, self.depth = np.empty((2, num_nodes), np.int32)
        arrays = self.subtree, self.parent, self.depth
        call("find_parents", num_nodes, *(address(a, np.int32, num_nodes) for a in arrays))
        is_cell = self.subtree == np.arange(num_nodes)
        self.cell = (np.cumsum(is_cell) - is_cell).astype(np.int32)
        self.leaves = np.flatnonzero(is_cell)
