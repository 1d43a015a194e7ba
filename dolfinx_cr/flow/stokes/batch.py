"""The Stokes operator on a batch of cells: what affine and general cells both provide.

Arrays of coefficients have the cell as their last axis, so that NumPy's inner loops are long:
velocities are indexed (dof, component, cell) and pressures (polynomial, cell). Matrices are
indexed (cell, row, column), as LAPACK and PETSc want them.

Pressures are expanded in polynomials that are orthonormal on each cell, times the square root
of the cell's ``pressure_weight``. In this basis the Schur complement is near the identity,
whatever the cell size and the viscosity.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from dolfinx_cr.elements.reference import ReferenceCell


class Batch(ABC):
    """Consecutive owned cells.

    Attributes:
        dofs: Positions in the velocity array, indexed (dof, component, cell).
        determinant: Mean magnitude of the Jacobian determinant.
        viscosity: Mean viscosity.
        reaction: Mean reaction coefficient.
    """

    determinant: np.ndarray
    viscosity: np.ndarray
    reaction: np.ndarray

    def __init__(self, reference: ReferenceCell, cells: np.ndarray, dofs: np.ndarray):
        self.reference, self.cells = reference, cells
        self.dofs = np.ascontiguousarray(dofs.transpose(1, 2, 0), dtype=np.intp)

    @property
    def pressure_weight(self) -> np.ndarray:
        """The viscosity that a pressure varying within the cell works against."""
        spacing = self.determinant ** (1 / self.reference.dim) / (4 * self.reference.degree)
        return self.viscosity + self.reaction * spacing**2

    def parts(self, matrix_size: int) -> Iterator[slice]:
        """Split the batch so that square matrices of this size stay in the cache."""
        step = max(1, 2**19 // matrix_size**2)
        return (slice(start, start + step) for start in range(0, len(self.cells), step))

    @abstractmethod
    def apply(self, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A u + Bᵀ p and B u, where B is the negative divergence."""

    @abstractmethod
    def divergence(self, u: np.ndarray) -> np.ndarray:
        """B u."""

    @abstractmethod
    def gradient(self, p: np.ndarray) -> np.ndarray:
        """Bᵀ p."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """Diagonal of the scalar matrices, indexed (dof, cell)."""

    @abstractmethod
    def scalar_matrices(self, part: slice) -> np.ndarray:
        """Matrices of the Laplace and reaction terms for one component."""

    @abstractmethod
    def augmented_matrices(self, part: slice, penalty: np.ndarray) -> np.ndarray:
        """A + penalty BᵀB, with rows ordered by dof and then by component."""

    @abstractmethod
    def to_reference(self, p: np.ndarray) -> np.ndarray:
        """Expand pressures in the orthonormal polynomials of the reference cell."""

    @abstractmethod
    def test_with_pressures(self, moments: np.ndarray) -> np.ndarray:
        """The transpose of ``to_reference``."""


def add_to_each_component(matrices: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    """Add scalar matrices to the diagonal blocks of vector-valued ones, in place."""
    dim = matrices.shape[1] // scalar.shape[1]
    for component in range(dim):
        matrices[:, component::dim, component::dim] += scalar
    return matrices
