"""The straight cells in which the reconstructions are measured."""

from math import factorial

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import (
    affine_jacobians,
    cell_diameters,
    cell_entities,
    cell_vertices,
    facet_mask,
    invert,
    reference_normals,
)


class StraightCells:
    """The owned ones; of curved cells, those with the same vertices.

    Attributes:
        sizes: The magnitudes of the Jacobians' determinants.
        normals: Outward, times the facet's measure: (cell, facet, axis).
        facets: Their numbers in the mesh.
        is_outer: Marks those on the boundary.
    """

    def __init__(self, mesh: Mesh):
        self.mesh, self.dim = mesh, (dim := mesh.topology.dim)
        self.jacobians = affine_jacobians(cell_vertices(mesh))
        self.inverses, determinants = invert(self.jacobians)
        self.count, self.sizes = len(determinants), np.abs(determinants)
        self.diameters = cell_diameters(mesh)
        self.normals = reference_normals(dim) / factorial(dim - 1) @ self.inverses
        self.normals *= self.sizes[:, None, None]
        self.areas = np.linalg.norm(self.normals, axis=2)
        self.facets = cell_entities(mesh, dim - 1)[: self.count]
        self.is_outer = facet_mask(mesh, None)[self.facets]

    def aspects(self) -> np.ndarray:
        """The longest edge over the least height."""
        return self.diameters * self.areas.max(axis=1) * factorial(self.dim - 1) / self.sizes
