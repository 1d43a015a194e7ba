"""The unknowns of the velocity: free coefficients, scaled so that A has a unit diagonal."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_cr.common.petsc import apply
from dolfinx_cr.common.subspace import EnrichedLagrange


class Coordinates(ABC):
    """A basis of the velocities that vanish on Dirichlet facets, with ``size`` owned members."""

    size: int

    @abstractmethod
    def expand(self, x: np.ndarray) -> np.ndarray:
        """Owned coefficients of the function with these coordinates."""

    @abstractmethod
    def restrict(self, residual: np.ndarray) -> np.ndarray:
        """The transpose of ``expand``."""

    @abstractmethod
    def lift(self, values: np.ndarray) -> np.ndarray:
        """Owned coefficients of the function that has these owned boundary values."""


class DofCoordinates(Coordinates):
    """Coordinates of an ordinary space. Fixed dofs keep their places, and stay zero."""

    def __init__(self, diagonal: np.ndarray, fixed: np.ndarray):
        self.size = len(diagonal)
        self.root_diagonal = np.sqrt(diagonal) * ~fixed[: self.size]
        self._scale = ~fixed[: self.size] / np.sqrt(diagonal)

    def expand(self, x: np.ndarray) -> np.ndarray:
        return x * self._scale

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        return residual * self._scale

    def lift(self, values: np.ndarray) -> np.ndarray:
        return values


class SubspaceCoordinates(Coordinates):
    """Coordinates of a subspace, which a sparse matrix maps to coefficients.

    Attributes:
        embedding: That matrix, for the scaled coordinates.
    """

    def __init__(self, subspace: EnrichedLagrange, diagonal: np.ndarray, fixed: np.ndarray):
        self._unscaled = subspace.embedding()
        self.free = subspace.free_coordinates(fixed)
        self.size = len(self.free)
        self.embedding = self._unscaled.copy()
        scale, weight = self.embedding.createVecs()
        weight.array_w[:] = diagonal
        weighted = self.embedding.copy()
        weighted.diagonalScale(weight)
        scale.array_w[:] = self.free / np.sqrt(
            self.embedding.transposeMatMult(weighted).getDiagonal().array_r
        )
        self.embedding.diagonalScale(None, scale)

    def expand(self, x: np.ndarray) -> np.ndarray:
        return apply(self.embedding, x)

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        return apply(self.embedding, residual, transpose=True)

    def lift(self, values: np.ndarray) -> np.ndarray:
        return apply(self._unscaled, np.pad(values, (0, self.size - len(values))))
