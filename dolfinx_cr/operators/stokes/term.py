"""The Stokes operator cell by cell: what affine and general cells both provide.

Arrays of coefficients have the cell as their last axis, so that NumPy's inner loops are long:
velocities are indexed (dof, component, cell) and pressures (polynomial, cell). Matrices are
indexed (cell, row, column), with the rows of one component together.

Pressures are expanded in polynomials that are orthonormal on each cell, times the square root
of the cell's ``pressure_weight``. In this basis the Schur complement is near the identity,
whatever the cell size and the viscosity.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from dolfinx_cr.elements.reference import ReferenceCell
from dolfinx_cr.multifrontal.fronts import CellMatrices


class CellOperator(ABC):
    """The operator on the owned cells.

    Attributes:
        determinant: Mean magnitude of the Jacobian determinant.
        viscosity: Mean viscosity.
        reaction: Mean reaction coefficient.
    """

    reference: ReferenceCell
    determinant: np.ndarray
    viscosity: np.ndarray
    reaction: np.ndarray

    @cached_property
    def pressure_weight(self) -> np.ndarray:
        """The viscosity that a pressure varying within the cell works against."""
        spacing = self.determinant ** (1 / self.reference.dim) / (4 * self.reference.degree)
        return self.viscosity + self.reaction * spacing**2

    @abstractmethod
    def apply(self, cells: slice, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A u + Bᵀ p and B u, where B is the negative divergence."""

    @abstractmethod
    def divergence(self, cells: slice, u: np.ndarray) -> np.ndarray:
        """B u."""

    @abstractmethod
    def gradient(self, cells: slice, p: np.ndarray) -> np.ndarray:
        """Bᵀ p."""

    @abstractmethod
    def diagonal(self, cells: slice) -> np.ndarray:
        """Diagonal of the scalar matrices, indexed (dof, cell)."""

    @abstractmethod
    def scalar_matrices(self) -> CellMatrices:
        """Matrices of the Laplace and reaction terms for one component."""

    @abstractmethod
    def augmented_matrices(self, penalty: np.ndarray) -> CellMatrices:
        """A + penalty BᵀB, with one penalty for each cell."""

    @abstractmethod
    def to_reference(self, cells: slice, p: np.ndarray) -> np.ndarray:
        """Expand pressures in the orthonormal polynomials of the reference cell."""

    @abstractmethod
    def test_with_pressures(self, cells: slice, moments: np.ndarray) -> np.ndarray:
        """The transpose of ``to_reference``."""
