"""Curved cells and variable coefficients: cell matrices by quadrature."""

import numpy as np

from dolfinx_cr.common.geometry import invert, jacobians_at
from dolfinx_cr.elements.definition import orthonormal, positive_quadrature
from dolfinx_cr.elements.reference import ReferenceCell
from dolfinx_cr.flow.stokes.batch import Batch, add_to_each_component
from dolfinx_cr.flow.stokes.material import Material


class CellRule:
    """A quadrature rule with the tables and coefficients at its points. Collective."""

    def __init__(self, reference: ReferenceCell, material: Material, curved: bool):
        geometry_degree = material.mesh.ufl_domain().ufl_coordinate_element().degree
        degree = max(
            2 * reference.top_degree - 2 + min(material.viscosity.degree, 12),
            2 * reference.top_degree + min(material.reaction.degree, 12),
        )
        # On a curved cell the integrand is rational, so no rule is exact.
        degree += curved * (reference.dim * (geometry_degree - 1) + 2)
        self.points, self.weights = positive_quadrature(reference.dim, degree)
        table = reference.element.tabulate(1, self.points)[..., 0]
        self.values, self.derivatives = table[0], table[1:].transpose(1, 0, 2)
        self.pressures = orthonormal(reference.dim, reference.degree - 1, self.points)
        self.viscosity = material.viscosity.at(self.points)
        self.reaction = material.reaction.at(self.points)


class GeneralBatch(Batch):
    """Stores the cell matrices."""

    def __init__(
        self,
        reference: ReferenceCell,
        cells: np.ndarray,
        dofs: np.ndarray,
        material: Material,
        rule: CellRule,
    ):
        super().__init__(reference, cells, dofs)
        count, dim, size, pressures = len(cells), reference.dim, reference.num_dofs, rule.pressures
        self.determinant, self.viscosity, self.reaction = np.empty((3, count))
        self._scalar = np.empty((count, size, size))
        self._transposed = np.empty((count, size * dim, size * dim)) if material.symmetric else None
        self._divergence = np.empty((count, len(pressures), size * dim))
        self._orthonormal = np.empty((count, len(pressures), len(pressures)))
        for part in self.parts(int(np.sqrt(rule.derivatives.size))):
            self._integrate(part, material, rule)
        weight = np.sqrt(self.pressure_weight)[:, None, None]
        self._orthonormal *= weight
        self._divergence = self._orthonormal @ self._divergence

    def _integrate(self, part: slice, material: Material, rule: CellRule) -> None:
        cells, size = self.cells[part], self.reference.num_dofs
        inverse, determinant = invert(jacobians_at(material.mesh, cells, rule.points))
        if np.any(determinant * determinant[:, :1] <= 0):
            raise ValueError(
                "A cell is degenerate or folds over itself; repair or refine the mesh."
            )
        viscosity, reaction = rule.viscosity(cells), rule.reaction(cells)
        material.require_valid(viscosity, reaction)
        measure = np.abs(determinant) * rule.weights
        volume = measure.sum(axis=1)
        self.determinant[part] = volume / rule.weights.sum()
        self.viscosity[part] = (viscosity * measure).sum(axis=1) / volume
        self.reaction[part] = (reaction * measure).sum(axis=1) / volume

        gradients = inverse.swapaxes(2, 3) @ rule.derivatives
        weighted = gradients * np.sqrt(viscosity * measure)[..., None, None]
        stacked = weighted.reshape(len(cells), -1, size)
        self._scalar[part] = stacked.swapaxes(1, 2) @ stacked
        if reaction.any():
            self._scalar[part] += (rule.values.T * (reaction * measure)[:, None]) @ rule.values
        if self._transposed is not None:
            flat = weighted.reshape(*measure.shape, -1)
            products = (flat.swapaxes(1, 2) @ flat).reshape(len(cells), *(2 * weighted.shape[2:]))
            shape = self._transposed[part].shape
            self._transposed[part] = products.transpose(0, 2, 3, 4, 1).reshape(shape)
        tests = rule.pressures * measure[:, None]
        self._divergence[part] = -tests @ gradients.swapaxes(2, 3).reshape(*measure.shape, -1)
        self._orthonormal[part] = np.linalg.inv(np.linalg.cholesky(tests @ rule.pressures.T))

    def apply(self, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_cell = np.ascontiguousarray(u.transpose(2, 0, 1))
        result = self._scalar @ by_cell
        if self._transposed is not None:
            result += (self._transposed @ by_cell.reshape(len(by_cell), -1, 1)).reshape(
                result.shape
            )
        return result.transpose(1, 2, 0) + self.gradient(p), self.divergence(u)

    def divergence(self, u: np.ndarray) -> np.ndarray:
        return _multiply(self._divergence, u.reshape(-1, u.shape[2]))

    def gradient(self, p: np.ndarray) -> np.ndarray:
        return _multiply(self._divergence.swapaxes(1, 2), p).reshape(self.dofs.shape)

    def diagonal(self) -> np.ndarray:
        return np.einsum("kii->ik", self._scalar)

    def scalar_matrices(self, part: slice) -> np.ndarray:
        return self._scalar[part].copy()

    def augmented_matrices(self, part: slice, penalty: np.ndarray) -> np.ndarray:
        B = self._divergence[part]
        matrices = B.swapaxes(1, 2) @ (B * penalty[:, None, None])
        if self._transposed is not None:
            matrices += self._transposed[part]
        return add_to_each_component(matrices, self._scalar[part])

    def to_reference(self, p: np.ndarray) -> np.ndarray:
        return _multiply(self._orthonormal.swapaxes(1, 2), p)

    def test_with_pressures(self, moments: np.ndarray) -> np.ndarray:
        return _multiply(self._orthonormal, moments)


def _multiply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply matrices (cell, row, column) to vectors (column, cell)."""
    return (matrices @ np.ascontiguousarray(vectors.T)[..., None])[..., 0].T
