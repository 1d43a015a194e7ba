"""What a factorisation would cost, found from the mesh before any matrix is made."""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import cell_entities, cell_vertices, num_owned_cells
from dolfinx_cr.common.parallel import global_max, num_local, sum_over_sharers
from dolfinx_cr.multifrontal.fronts import Fronts
from dolfinx_cr.multifrontal.tree import CellTree


class Cost:
    """Analyses the tree for one dof on each interior facet. Collective."""

    def __init__(self, mesh: Mesh):
        self._dim = dim = mesh.topology.dim
        facets = cell_entities(mesh, dim - 1)[: num_owned_cells(mesh)]
        index_map = mesh.topology.index_map(dim - 1)
        own = np.bincount(facets.ravel(), minlength=num_local(index_map))
        sides = sum_over_sharers(index_map, own)
        shared = np.flatnonzero((own > 0) & (sides > own))
        tree = CellTree(cell_vertices(mesh).mean(axis=1), facets, 4)
        fronts = Fronts(
            tree, np.where(sides[facets] > 1, facets, -1), len(own), shared, symmetric=True
        )
        # What ranks share is dense, and is held several times over on its way to MUMPS.
        figures = fronts.operations + len(shared) ** 3, fronts.entries + 4 * len(shared) ** 2
        self._operations, self._entries, self._cells = (
            global_max(mesh.comm, np.array(figure)) for figure in (*figures, len(facets))
        )

    def of(self, dofs: np.ndarray, is_symmetric: bool) -> tuple[float, float]:
        """Operations and entries on the busiest rank, for so many dofs per entity by dimension."""
        # Per facet, a surface has so many vertices, edges and faces, and a cell has so many in all.
        in_surface, in_cell = {2: ([1, 1, 0], [3, 3, 1]), 3: ([0.5, 1.5, 1, 0], [4, 6, 4, 1])}[
            self._dim
        ]
        width, size, sides = dofs @ in_surface, dofs @ in_cell, 2 - is_symmetric
        operations = self._operations * width**3 + self._cells * dofs[-1] * size**2
        entries = self._entries * width**2 + self._cells * dofs[-1] * size
        return sides * operations, sides * entries
