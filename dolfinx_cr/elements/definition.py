"""A finite element as a polynomial space and its degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
import numpy.typing as npt

from dolfinx_cr.common.geometry import SIMPLEX, barycentric, orthonormal


@dataclass(frozen=True)
class Functionals:
    """The dofs of one entity: ``weights`` (dof, point) times the values at ``points``."""

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def point_values(cls, points: np.ndarray) -> "Functionals":
        """One dof for the value at each point."""
        return cls(points, np.eye(len(points)))


@dataclass(frozen=True)
class Definition:
    """A Ciarlet triple on the reference simplex.

    Attributes:
        degree: The space contains all polynomials of this degree.
        top_degree: Degree of the orthonormal polynomials in which ``span`` is expanded.
        span: One row of coefficients for each function in a basis of the space.
        dofs: The functionals, indexed by entity dimension and entity.
    """

    degree: int
    top_degree: int
    span: np.ndarray
    dofs: list[list[Functionals]]

    @classmethod
    def full_polynomials(cls, degree: int, dofs: list[list[Functionals]]) -> "Definition":
        """All polynomials of a degree, with the given dofs."""
        size = sum(len(entity.weights) for entities in dofs for entity in entities)
        return cls(degree, degree, np.eye(size), dofs)

    @property
    def dim(self) -> int:
        """Dimension of the cell."""
        return len(self.dofs) - 1

    def create(self, dtype: npt.DTypeLike = np.float64) -> basix.finite_element.FiniteElement:
        """Have Basix compute the shape functions."""
        real = np.dtype(dtype)
        return basix.create_custom_element(
            SIMPLEX[self.dim],
            (),
            np.array(self.span, dtype=real, order="C"),
            [[np.array(e.points, dtype=real, order="C") for e in row] for row in self.dofs],
            [
                [np.array(e.weights[:, None, :, None], dtype=real, order="C") for e in row]
                for row in self.dofs
            ],
            0,
            basix.MapType.identity,
            basix.SobolevSpace.L2,
            False,
            self.degree,
            self.top_degree,
            basix.PolysetType.standard,
            dtype=real,
        )


def quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on the reference simplex."""
    points, weights = basix.make_quadrature(SIMPLEX[dim], degree)
    return np.asarray(points), np.asarray(weights)


@cache
def sound_degree(dim: int, degree: int) -> int:
    """The least degree from this one whose rule suits data that jump from cell to cell.

    Some of Basix's tetrahedral rules have negative weights, or points on the cell's boundary.
    """
    points, weights = quadrature(dim, degree)
    is_sound = weights.min() > 0 and barycentric(points).min() > 1e-12
    return degree if is_sound else sound_degree(dim, degree + 1)


def expand(dim: int, degree: int, polynomials: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Coefficients in the orthonormal basis of polynomials of at most this degree."""
    # Computed Gauss-Jacobi rules are exact to rounding; some tabulated rules lose digits.
    points, weights = map(
        np.asarray,
        basix.make_quadrature(SIMPLEX[dim], 2 * degree, basix.QuadratureType.gauss_jacobi),
    )
    return (polynomials(points) * weights) @ orthonormal(dim, degree, points).T


def lagrange_element(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """Lagrange element on well-conditioned, symmetric nodes."""
    return basix.create_element(
        basix.ElementFamily.P, SIMPLEX[dim], degree, basix.LagrangeVariant.gll_warped
    )


def lagrange(dim: int, degree: int) -> Definition:
    """The continuous space S_p."""
    nodes = lagrange_element(dim, degree).x[: dim + 1]
    dofs = [[Functionals.point_values(np.array(x)) for x in entities] for entities in nodes]
    return Definition.full_polynomials(degree, dofs)
