"""Pressures in polynomials that are orthonormal on each cell."""

import numpy as np

from dolfinx_cr.common.geometry import cell_sizes
from dolfinx_cr.common.unknowns import Unknown


class PressureBasis:
    """With a cell's mass matrix L Lᵀ, it applies L⁻¹ and L⁻ᵀ to arrays (cell, polynomial).

    Args:
        pressure: The field.
        determinant: The mean magnitude of the Jacobian determinant on each owned cell.
        inverse_roots: L⁻¹ for each of them. Both are by default those of straight cells.
    """

    def __init__(
        self,
        pressure: Unknown,
        determinant: np.ndarray | None = None,
        inverse_roots: np.ndarray | None = None,
    ):
        if determinant is None:
            determinant = cell_sizes(pressure.V.mesh)
        self.determinant = determinant
        self._inverse_roots = inverse_roots
        self._reference = np.linalg.inv(pressure.V.ufl_element().basix_element.coefficient_matrix)
        # At full size, as NumPy is slow to broadcast along short rows.
        self._scale = np.outer(determinant**-0.5, np.ones(len(self._reference)))

    def moments(self, residual: np.ndarray) -> np.ndarray:
        """Test with the orthonormal polynomials what was tested with the shape functions."""
        if self._inverse_roots is not None:
            return np.einsum("kij,kj->ki", self._inverse_roots, residual)
        return residual @ self._reference.T * self._scale

    def coefficients(self, expansion: np.ndarray) -> np.ndarray:
        """The transposed step: coefficients of the shape functions."""
        if self._inverse_roots is not None:
            return np.einsum("kij,ki->kj", self._inverse_roots, expansion)
        return (expansion * self._scale) @ self._reference
