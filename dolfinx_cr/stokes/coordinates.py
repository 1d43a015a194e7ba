"""The unknowns of the velocity: free coefficients, scaled so that A has a unit diagonal."""

import numpy as np
from dolfinx import fem, la

from dolfinx_cr.common.petsc import apply
from dolfinx_cr.elements.dirichlet import num_owned_dofs
from dolfinx_cr.elements.subspace import EnrichedLagrange


class VelocityArray:
    """Owned and ghost coefficients of a velocity, with the exchanges between them."""

    def __init__(self, V: fem.FunctionSpace):
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=np.float64)
        self.array = self._vector.array
        self.owned = self.array[: num_owned_dofs(V)]

    def add(self, dofs: np.ndarray, values: np.ndarray) -> None:
        """Add cell contributions."""
        np.add.at(self.array, dofs.ravel(), values.ravel())

    def collect(self) -> np.ndarray:
        """Add the ghosts' contributions to their owners, and return the owned part."""
        self._vector.scatter_reverse(la.InsertMode.add)
        return self.owned

    def spread(self) -> np.ndarray:
        """Copy the owners' values to the ghosts, and return the whole array."""
        self._vector.scatter_forward()
        return self.array


class Coordinates:
    """Coordinates of an ordinary space. Fixed dofs keep their places, and stay zero."""

    def __init__(self, diagonal: np.ndarray, fixed: np.ndarray):
        self.size = len(diagonal)
        self.root_diagonal = np.sqrt(diagonal) * ~fixed[: self.size]
        self._scale = ~fixed[: self.size] / np.sqrt(diagonal)

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Owned coefficients of the function with these coordinates."""
        return x * self._scale

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        """The transpose of ``expand``."""
        return residual * self._scale

    def lift(self, values: np.ndarray) -> np.ndarray:
        """Owned coefficients of the function that has these owned boundary values."""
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
