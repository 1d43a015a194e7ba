"""Curved cells and variable coefficients: cell matrices by quadrature."""

from functools import partial

import numpy as np

from dolfinx_cr.common.geometry import invert, jacobians_at, num_owned_cells, orthonormal
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.definition import quadrature, sound_degree
from dolfinx_cr.elements.reference import ReferenceCell
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.operators.coefficients import Transport
from dolfinx_cr.operators.facet_projection import facet_matrices
from dolfinx_cr.operators.pressure_basis import PressureBasis
from dolfinx_cr.operators.stokes.cells import VelocityCells
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.operators.stokes.term import StokesTerm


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


class GeneralTerm(StokesTerm):
    """Stores the cell matrices, which include the term of ``facet_projection`` if need be."""

    def __init__(
        self, unknowns: Unknowns, cells: VelocityCells, material: Material, rule: CellRule
    ):
        super().__init__(unknowns, cells, material)
        count, pressures = num_owned_cells(material.mesh), len(self._shapes)
        size, height = self.reference.num_dofs, self._velocity.height
        self.transport = Transport(*np.empty((2, count)))
        self.integrals = np.empty((count, pressures))
        self._determinant = np.empty(count)
        self._scalar = np.empty((count, size, size))
        self._transposed = np.empty((count, height, height)) if material.symmetric else None
        self._divergence = np.empty((count, pressures, height))
        self._inverse_roots = np.empty((count, pressures, pressures))
        for part in slices(count, max(1, 2**19 // rule.derivatives.size)):
            self._integrate(part, material, rule)
            if cells.is_projected:
                self._add_facet_term(part, material)
        self.basis = PressureBasis(self._pressure, self._determinant, self._inverse_roots)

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
        self._determinant[part] = volume / rule.weights.sum()
        self.transport.viscosity[part] = (viscosity * measure).sum(axis=1) / volume
        self.transport.reaction[part] = (reaction * measure).sum(axis=1) / volume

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
        pressures = self._shapes @ rule.pressures
        tests = pressures * measure[:, None]
        self.integrals[part] = tests.sum(axis=2)
        self._divergence[part] = -tests @ gradients.reshape(*measure.shape, -1)
        # On a straight cell these are the reference polynomials, as preconditioners assume.
        roots = np.linalg.cholesky(rule.pressures * measure[:, None] @ rule.pressures.T)
        self._inverse_roots[part] = np.linalg.inv(self._shapes @ roots)

    def _add_facet_term(self, part: slice, material: Material) -> None:
        reference, cells = self.reference, np.arange(part.start, part.stop)
        pressures = partial(orthonormal, reference.dim, reference.degree - 1)
        term = facet_matrices(material.mesh, cells, reference, pressures)
        self._divergence[part] += self._shapes @ term.reshape(self._divergence[part].shape)

    def apply(self, cells: slice, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_cell = np.ascontiguousarray(u.T)
        result = by_cell @ self._scalar[cells]
        if self._transposed is not None:
            flat = by_cell.reshape(len(by_cell), -1, 1)
            result += (self._transposed[cells] @ flat).reshape(result.shape)
        return result.T + self._gradient(cells, p), self._local_divergence(cells, u)

    def _local_divergence(self, cells: slice, u: np.ndarray) -> np.ndarray:
        return _multiply(self._divergence[cells], u.T.reshape(u.shape[2], -1).T)

    def divergence(self, cells: slice, dofs: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._local_divergence(cells, x.take(dofs))

    def add_gradient(self, cells: slice, p: np.ndarray, dofs: np.ndarray, y: np.ndarray) -> None:
        np.add.at(y, dofs.ravel(), self._gradient(cells, p).ravel())

    def divergence_matrices(self, cells: np.ndarray) -> np.ndarray:
        return self._divergence[cells]

    def _gradient(self, cells: slice, p: np.ndarray) -> np.ndarray:
        flat = _multiply(self._divergence[cells].swapaxes(1, 2), p)
        return flat.reshape(self.reference.dim, -1, p.shape[1]).swapaxes(0, 1)

    def diagonal(self, cells: slice) -> np.ndarray:
        return np.einsum("kii->ik", self._scalar[cells])

    def laplace_matrices(self) -> CellMatrices:
        return lambda cells: self._scalar[cells]

    def augmented_matrices(self, penalty: np.ndarray) -> CellMatrices:
        return lambda cells: self._augmented(cells, penalty[cells])

    def _augmented(self, cells: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        B, scalar = self._inverse_roots[cells] @ self._divergence[cells], self._scalar[cells]
        matrices = B.swapaxes(1, 2) @ (B * penalty[:, None, None])
        if self._transposed is not None:
            matrices += self._transposed[cells]
        for rows in slices(matrices.shape[1], scalar.shape[1]):
            matrices[:, rows, rows] += scalar
        return matrices


def _multiply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply matrices (cell, row, column) to vectors (column, cell)."""
    return (matrices @ np.ascontiguousarray(vectors.T)[..., None])[..., 0].T
