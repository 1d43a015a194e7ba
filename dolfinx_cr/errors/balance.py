"""Fluxes through facets that add up to a given amount in each cell."""

import numpy as np

from dolfinx_cr.common.geometry import cell_entities
from dolfinx_cr.common.parallel import num_local
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.errors.nodes import SharedNodes
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.solver import positive_definite_solver

PREFIX = "dolfinx_cr_balance_"


class Balance:
    """The smallest such fluxes, from the cells' graph Laplacian with a potential on each facet.

    Args:
        cells: The mesh.
        closed: Marks the mesh's facets that take no flux.
        free: Marks those that take any from each side. All others pass it on.
        weights: What a flux costs in each cell.

    Attributes:
        enclosed: Marks the ``pieces`` without a free facet. Their amounts must add up to zero.
    """

    def __init__(
        self, cells: StraightCells, closed: np.ndarray, free: np.ndarray, weights: np.ndarray
    ):
        mesh, dim = cells.mesh, cells.dim
        index_map = mesh.topology.index_map(dim - 1)
        self._nodes = SharedNodes(index_map, cells.facets)
        self.pieces = connected_pieces(mesh, dim - 1, closed)
        self.enclosed = ~self.pieces.containing(np.nonzero(free[cells.facets])[0])
        self._conductances = c = (
            cells.areas**2 / (cells.sizes * weights)[:, None] * ~closed[cells.facets]
        )
        total = c.sum(axis=1, keepdims=True)
        self._shares = c / np.where(total > 0, total, 1)
        matrices = c[..., None] * (np.eye(dim + 1) - self._shares[:, None])
        first = self.pieces.first_cells()
        # A cell with one way out has no matrix, and an enclosed piece a free potential.
        first = first[self.enclosed[self.pieces.of_cell[first]]]
        matrices[first] += c[first, :, None] * self._shares[first, None]
        fixed = (closed | free)[: num_local(index_map), None]
        layout = Layout(mesh, index_map, cell_entities(mesh, dim - 1), fixed, dim + 1)
        self._solver = positive_definite_solver(layout, PREFIX, PREFIX + "interface_", exact=True)
        self._solver.factorise(matrices.__getitem__)
        self._is_unknown = ~fixed[: index_map.size_local]

    def _potentials(self, sources: np.ndarray) -> np.ndarray:
        right = self._nodes.collect(sources) * self._is_unknown
        return self._nodes.spread(self._solver.solve(right) * self._is_unknown)

    def _flows(self, potentials: np.ndarray) -> np.ndarray:
        mean = self._shares[:, None] @ potentials
        return self._conductances[..., None] * (potentials - mean)

    def fluxes(self, amounts: np.ndarray) -> np.ndarray:
        """From (cell, column) to outward ones (cell, facet, column)."""
        shared = self._shares[..., None] * amounts[:, None]
        return shared - self._flows(self._potentials(shared))

    def transposed(self, forces: np.ndarray) -> np.ndarray:
        """The transpose of that map."""
        return (self._shares[:, None] @ (forces - self._potentials(self._flows(forces))))[:, 0]

    def excess(self, amounts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What they add up to in the enclosed pieces, spread by the cells' weights."""
        pieces, total = self.pieces, self.pieces.sum(weights)
        sums = np.transpose([pieces.sum(column) for column in amounts.T])
        factors = np.divide(self.enclosed, total, out=np.zeros(len(total)), where=total > 0)
        return (sums * factors[:, None])[pieces.of_cell] * weights[:, None]
