"""The interior enrichment that makes the tetrahedral pair stable from degree 3."""

from math import comb

import numpy as np

from dolfinx_cr.common.geometry import barycentric, orthonormal
from dolfinx_cr.elements.definition import Definition, expand, lagrange


def with_bubbles(element: Definition) -> Definition:
    """Add λ0 λ1 λ2 λ3 P_{p-2} to P_p, with the interior nodes of degree p + 2 as dofs."""
    degree, top_degree = element.degree, element.degree + 2

    def bubbles(points: np.ndarray) -> np.ndarray:
        # The multipliers up to degree p - 4 give functions that P_p already holds.
        multipliers = orthonormal(3, degree - 2, points)[comb(degree - 1, 3) :]
        return 256 * barycentric(points).prod(axis=0) * multipliers

    size = len(element.span)
    added = expand(3, top_degree, bubbles)
    added[:, :size] = 0
    span = np.vstack([np.eye(size, added.shape[1]), added / np.linalg.norm(added, axis=1)[:, None]])
    return Definition(
        degree, top_degree, span, [*element.dofs[:3], lagrange(3, top_degree).dofs[3]]
    )
