"""Continuous vector fields on the reference cell, split at its centroid (Alfeld's split).

From the degree d on, any piecewise polynomial of zero mean is the divergence of a bubble there. So
boundary values have an extension of constant divergence, which the Piola map keeps.
"""

from functools import cache, cached_property

import basix
import numpy as np
from basix.finite_element import FiniteElement
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from dolfinx_cr.common.geometry import SIMPLEX, barycentric, facet_quadrature, orthonormal
from dolfinx_cr.elements.definition import lagrange_element, quadrature
from dolfinx_cr.errors.energy import Fields


def _num_outer(element: FiniteElement) -> int:
    return element.dim - len(element.entity_dofs[-1][0])


class Split:
    """Functions on it are given by polynomials that are orthonormal on each part.

    Args:
        dim: That of the cell.
        degree: That of the fields on its boundary.
        inner_degree: That inside, which is no less.

    Attributes:
        element: The Lagrange element, whose first nodes ``points`` are those on the boundary.
        means: Those of their shape functions, indexed (facet, node).
        bubbles: Nodal values inside each facet with the mean one, likewise.
        fields: The gradients of the extensions, and of the bubbles without divergence.
        sources: Those of bubbles whose divergences are the cell's polynomials, less their means.
    """

    def __init__(self, dim: int, degree: int, inner_degree: int):
        self.dim, self.inner_degree = dim, inner_degree
        self.element = element = lagrange_element(dim, degree)
        self.points = element.points[: _num_outer(element)]
        _, on_facets, weights = facet_quadrature(dim, degree)
        self.means = np.array([weights @ self.shapes(x) for x in on_facets])
        self.bubbles = np.zeros_like(self.means)
        for facet, own in enumerate(element.entity_dofs[dim - 1]):
            values = np.delete(barycentric(self.points[own]), facet, axis=0).prod(axis=0)
            self.bubbles[facet, own] = values / (self.means[facet, own] @ values)
        corners = np.asarray(basix.geometry(SIMPLEX[dim]))
        self._parts = np.repeat(corners[None], dim + 1, axis=0)
        self._parts[range(dim + 1), range(dim + 1)] = corners.mean(axis=0)
        self._rule = quadrature(dim, 2 * inner_degree)
        self._find_fields()

    def shapes(self, points: np.ndarray) -> np.ndarray:
        """Those of the nodes on the boundary, indexed (point, node)."""
        return self.element.tabulate(0, points)[0, :, : len(self.points), 0]

    def _tests(self, degree: int) -> np.ndarray:
        points, weights = self._rule
        return orthonormal(self.dim, degree, points) * weights / np.sqrt(self.dim + 1)

    def _images(self, points: np.ndarray) -> np.ndarray:
        return barycentric(points).T @ self._parts

    def expand(self, element: FiniteElement) -> tuple[np.ndarray, np.ndarray]:
        """A cell's shape functions (polynomial, dof), and their slopes (polynomial, axis, dof)."""
        tables = [element.tabulate(1, x)[..., 0] for x in self._images(self._rule[0])]
        values, slopes = self._tests(self.inner_degree), self._tests(self.inner_degree - 1)
        return (
            np.vstack([values @ table[0] for table in tables]),
            np.vstack([(slopes @ table[1:]).swapaxes(0, 1) for table in tables]),
        )

    def _scalar_tables(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The same for the continuous functions: the boundary's first, then so many inner ones."""
        dim, element = self.dim, lagrange_element(self.dim, self.inner_degree)
        outer = element.points[: _num_outer(element)]
        places = np.vstack([outer, *self._images(element.points)])
        first = [min(near) for near in KDTree(places).query_ball_point(places, 1e-9)]
        numbers = np.unique(first, return_inverse=True)[1]
        count = numbers.max() + 1 - len(outer)
        nodal = block_diag(self.shapes(outer), np.eye(count))[numbers[len(outer) :]]
        table = element.tabulate(1, self._rule[0])[..., 0]
        values, slopes = [], []
        for part, own in zip(self._parts, np.split(nodal, dim + 1), strict=True):
            values.append(self._tests(self.inner_degree) @ table[0] @ own)
            moments = self._tests(self.inner_degree - 1) @ table[1:] @ own
            slopes.append(np.einsum("aqn,ca->qcn", moments, np.linalg.inv(part[1:] - part[0])))
        return np.vstack(values), np.vstack(slopes), int(count)

    def _find_fields(self) -> None:
        dim, nodes = self.dim, len(self.points)
        self._values, slopes, _ = self._scalar_tables()
        outer, inner = (part.reshape(len(slopes), -1) for part in np.split(slopes, [nodes], axis=2))
        left, sizes, right = np.linalg.svd(inner)
        rank = len(inner) - 1
        inverse, bubbles = right[:rank].T / sizes[:rank] @ left[:, :rank].T, right[rank:].T
        gram = np.kron(np.eye(dim), np.einsum("qai,qaj->ij", *(slopes[..., nodes:],) * 2))
        bubbles = bubbles @ np.linalg.inv(np.linalg.cholesky(bubbles.T @ gram @ bubbles)).T
        tests, degree = self._tests(self.inner_degree - 1), self.inner_degree - 1
        sources = np.vstack(
            [tests @ orthonormal(dim, degree, x).T for x in self._images(self._rule[0])]
        )
        inside = np.hstack([-inverse @ outer, bubbles, inverse @ sources])
        on_boundary = np.eye(dim * nodes, inside.shape[1])
        self._nodal = np.concatenate(
            [own.reshape(dim, -1, inside.shape[1]) for own in (on_boundary, inside)], axis=1
        )
        table = np.einsum("qcn,anr->rqac", slopes, self._nodal, optimize=True)
        table = table.reshape(len(table), len(slopes), dim**2)
        # The extensions of least energy on this cell are good on any that is not stretched.
        own = slice(dim * nodes, dim * nodes + bubbles.shape[1])
        shares = np.tensordot(table, table[own], ((1, 2), (1, 2)))
        shares[own] = 0
        table -= np.tensordot(shares, table[own], 1)
        self._nodal -= self._nodal[..., own] @ shares.T
        self.fields = Fields(table[: own.stop].copy(), (dim, nodes), 1)
        self.sources = table[own.stop :].copy()

    @cached_property
    def values(self) -> np.ndarray:
        """Those of the ``fields`` and the ``sources``, indexed (field, polynomial, component)."""
        return np.einsum("qn,anr->rqa", self._values, self._nodal, optimize=True)


@cache
def reference_split(dim: int, degree: int, inner_degree: int) -> Split:
    """Computed once."""
    return Split(dim, degree, inner_degree)
