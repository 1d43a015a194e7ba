"""The unknowns of the velocity: free coefficients, scaled so that A has a unit diagonal."""

import numpy as np
from dolfinx import fem, la


class VelocityArray:
    """Owned and ghost coefficients of a velocity, with the exchanges between them."""

    def __init__(self, V: fem.FunctionSpace):
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=np.float64)
        self.array = self._vector.array
        self.owned = self.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]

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
