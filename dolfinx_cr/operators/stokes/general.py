"""Curved cells and variable coefficients: cell matrices by quadrature."""

from functools import partial

import numpy as np

from dolfinx_cr.common.geometry import invert, jacobians_at, num_owned_cells, orthonormal
from dolfinx_cr.common.rows import slices
from dolfinx_cr.elements.definition import quadrature, sound_degree
from dolfinx_cr.elements.reference import ReferenceCell
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.operators.facet_projection import facet_matrices
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.operators.stokes.term import CellOperator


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
        self.points, self.weights = quadrature(reference.dim, sound_degree(reference.dim, degree))
        table = reference.element.tabulate(1, self.points)[..., 0]
        self.values, self.derivatives = table[0], table[1:].transpose(1, 0, 2)
        self.pressures = orthonormal(reference.dim, reference.degree - 1, self.points)
        self.viscosity = material.viscosity.at(self.points)
        self.reaction = material.reaction.at(self.points)


class GeneralOperator(CellOperator):
    """Stores the cell matrices; ``is_projected`` adds the term of ``facet_projection``."""

    def __init__(
        self, reference: ReferenceCell, material: Material, rule: CellRule, is_projected: bool
    ):
        self.reference, count = reference, num_owned_cells(material.mesh)
        dim, size, pressures = reference.dim, reference.num_dofs, rule.pressures
        self.determinant, self.viscosity, self.reaction = np.empty((3, count))
        self._scalar = np.empty((count, size, size))
        self._transposed = np.empty((count, size * dim, size * dim)) if material.symmetric else None
        self._divergence = np.empty((count, len(pressures), size * dim))
        self._orthonormal = np.empty((count, len(pressures), len(pressures)))
        parts = slices(count, max(1, 2**19 // rule.derivatives.size))
        for part in parts:
            self._integrate(part, material, rule)
            if is_projected:
                self._add_facet_term(part, material)
        self._orthonormal *= np.sqrt(self.pressure_weight)[:, None, None]
        for part in parts:
            self._divergence[part] = self._orthonormal[part] @ self._divergence[part]

    def _integrate(self, part: slice, material: Material, rule: CellRule) -> None:
        cells, size = np.arange(part.start, part.stop), self.reference.num_dofs
        inverse, determinant = invert(jacobians_at(material.mesh, cells, rule.points))
        if not np.all(determinant * determinant[:, :1] > 0):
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
            self._transposed[part] = products.transpose(0, 3, 2, 1, 4).reshape(shape)
        tests = rule.pressures * measure[:, None]
        self._divergence[part] = -tests @ gradients.reshape(*measure.shape, -1)
        self._orthonormal[part] = np.linalg.inv(np.linalg.cholesky(tests @ rule.pressures.T))

    def _add_facet_term(self, part: slice, material: Material) -> None:
        reference, cells = self.reference, np.arange(part.start, part.stop)
        pressures = partial(orthonormal, reference.dim, reference.degree - 1)
        term = facet_matrices(material.mesh, cells, reference, pressures)
        self._divergence[part] += term.reshape(self._divergence[part].shape)

    def apply(self, cells: slice, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_cell = np.ascontiguousarray(u.T)
        result = by_cell @ self._scalar[cells]
        if self._transposed is not None:
            flat = by_cell.reshape(len(by_cell), -1, 1)
            result += (self._transposed[cells] @ flat).reshape(result.shape)
        return result.T + self.gradient(cells, p), self.divergence(cells, u)

    def divergence(self, cells: slice, u: np.ndarray) -> np.ndarray:
        return _multiply(self._divergence[cells], u.T.reshape(u.shape[2], -1).T)

    def gradient(self, cells: slice, p: np.ndarray) -> np.ndarray:
        flat = _multiply(self._divergence[cells].swapaxes(1, 2), p)
        return flat.reshape(self.reference.dim, -1, p.shape[1]).swapaxes(0, 1)

    def diagonal(self, cells: slice) -> np.ndarray:
        return np.einsum("kii->ik", self._scalar[cells])

    def scalar_matrices(self) -> CellMatrices:
        return lambda cells: self._scalar[cells]

    def augmented_matrices(self, penalty: np.ndarray) -> CellMatrices:
        return lambda cells: self._augmented(cells, penalty[cells])

    def _augmented(self, cells: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        B, scalar = self._divergence[cells], self._scalar[cells]
        matrices = B.swapaxes(1, 2) @ (B * penalty[:, None, None])
        if self._transposed is not None:
            matrices += self._transposed[cells]
        for rows in slices(matrices.shape[1], scalar.shape[1]):
            matrices[:, rows, rows] += scalar
        return matrices

    def to_reference(self, cells: slice, p: np.ndarray) -> np.ndarray:
        return _multiply(self._orthonormal[cells].swapaxes(1, 2), p)

    def test_with_pressures(self, cells: slice, moments: np.ndarray) -> np.ndarray:
        return _multiply(self._orthonormal[cells], moments)


def _multiply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply matrices (cell, row, column) to vectors (column, cell)."""
    return (matrices @ np.ascontiguousarray(vectors.T)[..., None])[..., 0].T
