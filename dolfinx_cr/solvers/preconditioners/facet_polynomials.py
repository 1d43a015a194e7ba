"""Polynomials on the facets of a mesh, which the cells on both sides number alike."""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.linalg import polar

from dolfinx_cr.common.geometry import barycentric, cell_entities, facet_quadrature, orthonormal
from dolfinx_cr.common.parallel import global_indices


class FacetPolynomials:
    """Their basis is orthonormal in the mean over a facet, and turning the facet permutes it.

    Attributes:
        count: How many there are on one facet.
        facets: Those of each owned and ghost cell.
        order: The number within its facet of each polynomial, indexed (cell, facet, polynomial).
    """

    def __init__(self, mesh: Mesh, degree: int):
        self._dim = dim = mesh.topology.dim
        self._degree = degree
        kind = basix.CellType.interval if dim == 2 else basix.CellType.triangle
        lattice, nodes = (
            np.asarray(basix.create_lattice(kind, degree + dim, spacing, False, method))
            for spacing, method in [
                (basix.LatticeType.equispaced, basix.LatticeSimplexMethod.none),
                (basix.LatticeType.gll, basix.LatticeSimplexMethod.centroid),
            ]
        )
        # The orthonormal basis that is nearest to the nodal one has its symmetry (Löwdin).
        self._rotation = polar(np.linalg.inv(orthonormal(dim - 1, degree, nodes)))[0]
        self.count = len(nodes)
        self.facets = cell_entities(mesh, dim - 1)
        corners = np.array(basix.topology(mesh.basix_cell())[dim - 1])
        vertices = global_indices(mesh.topology.index_map(0))[cell_entities(mesh, 0)][:, corners]
        ranks = (vertices[..., None] > vertices[..., None, :]).sum(axis=3)
        steps, base = np.rint(barycentric(lattice) * (degree + dim)).astype(np.int32), degree + dim
        number = np.zeros(base**dim, dtype=np.int32)
        number[base ** np.arange(dim) @ steps] = np.arange(self.count)
        self.order = number[base**ranks @ steps]

    def rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points and weights for their products with a linear function, and their values there."""
        points, _, weights = facet_quadrature(self._dim, 2 * self._degree + 1)
        return points, weights, self.values(points)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Those at points of the reference facet, indexed (polynomial, point)."""
        values = orthonormal(self._dim - 1, self._degree, points)
        return self._rotation @ values / values[0, 0]

    def moments(self, degree: int) -> np.ndarray:
        """Those of the cell's orthonormal polynomials: (facet, own polynomial, the cell's)."""
        on_facet, points, weights = facet_quadrature(self._dim, degree + self._degree)
        own = orthonormal(self._dim - 1, self._degree, on_facet)
        tests = self._rotation @ own * weights / own[0, 0]
        return np.array([tests @ orthonormal(self._dim, degree, x).T for x in points])
