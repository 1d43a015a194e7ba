"""Straight cells with constant coefficients: everything follows from reference matrices."""

from functools import cache

import numpy as np

from dolfinx_cr.common.geometry import affine_jacobians, cell_vertices, invert
from dolfinx_cr.elements.reference import ReferenceCell
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.operators.stokes.term import CellOperator


@cache
def _scalar_terms(reference: ReferenceCell) -> np.ndarray:
    """The stiffness matrices and then the mass matrix, one per row."""
    size = reference.num_dofs**2
    return np.vstack([reference.stiffness.reshape(-1, size), reference.mass.reshape(1, size)])


@cache
def _vector_terms(reference: ReferenceCell) -> np.ndarray:
    """The rows of one component, with a copy of each term for each component of the columns.

    Projected stiffness matrices follow the scalar terms, where they differ from them.
    """
    terms, size = _scalar_terms(reference), reference.num_dofs
    if reference.info.has_bubbles:
        terms = np.vstack([terms, reference.projected_stiffness.reshape(-1, size**2)])
    spread = np.einsum("ef,tij->etifj", np.eye(reference.dim), terms.reshape(-1, size, size))
    return spread.reshape(reference.dim * len(terms), -1)


def _combinations(factors: np.ndarray, terms: np.ndarray, size: int) -> CellMatrices:
    """Cell matrices as sums of the terms, with factors whose last axis is the cell."""
    by_cell = np.ascontiguousarray(np.moveaxis(factors, -1, 0))
    return lambda cells: (by_cell[cells].reshape(-1, len(terms)) @ terms).reshape(-1, size, size)


class AffineOperator(CellOperator):
    """Stores only the geometry, and applies the operator without matrices.

    In subscripts, a and b are reference axes, c and e components, m polynomials, k cells.

    Attributes:
        divergence_maps: The weight of each reference derivative in B, indexed (a, c, k).
    """

    def __init__(self, reference: ReferenceCell, material: Material):
        self.reference, self._symmetric = reference, material.symmetric
        inverse, determinant = invert(affine_jacobians(cell_vertices(material.mesh)))
        self.determinant = np.abs(determinant)
        if not np.all(self.determinant > 0):
            raise ValueError("A cell has zero measure or NaN coordinates; repair the mesh.")
        self.viscosity = np.full(len(inverse), material.viscosity.constant)
        self.reaction = np.full(len(inverse), material.reaction.constant)
        self._inverse = K = np.ascontiguousarray(inverse.transpose(1, 2, 0))
        self._viscous = self.viscosity * self.determinant
        self._metric = np.einsum("ack,bck->abk", K, K) * self._viscous
        self.divergence_maps = -K * np.sqrt(self.pressure_weight * self.determinant)

    def _derivatives(self, u: np.ndarray, count: int | None = None) -> np.ndarray:
        table = self.reference.derivatives[:, :count]
        flat = table.reshape(-1, len(u)) @ u.reshape(len(u), -1)
        return flat.reshape(table.shape[:2] + u.shape[1:])

    def _test_with_derivatives(self, flux: np.ndarray) -> np.ndarray:
        table = self.reference.derivatives[:, : flux.shape[1]].reshape(-1, self.reference.num_dofs)
        return (table.T @ flux.reshape(len(table), -1)).reshape(-1, *flux.shape[2:])

    def apply(self, cells: slice, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        derivatives, B = self._derivatives(u), self.divergence_maps[..., cells]
        flux = np.einsum("abk,bmck->amck", self._metric[..., cells], derivatives)
        if self._symmetric:
            K = self._inverse[..., cells]
            transposed = np.einsum("bck,bmek->emck", K, derivatives)
            flux += np.einsum("aek,emck->amck", K * self._viscous[cells], transposed)
        flux[:, : len(p)] += B[:, None] * p[:, None]
        result = self._test_with_derivatives(flux)
        if self.reaction[0]:
            mass = np.tensordot(self.reference.mass, u, 1)
            result += mass * (self.reaction[cells] * self.determinant[cells])
        return result, np.einsum("ack,amck->mk", B, derivatives[:, : len(p)])

    def divergence(self, cells: slice, u: np.ndarray) -> np.ndarray:
        derivatives = self._derivatives(u, self.reference.num_pressures)
        return np.einsum("ack,amck->mk", self.divergence_maps[..., cells], derivatives)

    def gradient(self, cells: slice, p: np.ndarray) -> np.ndarray:
        return self._test_with_derivatives(self.divergence_maps[:, None, :, cells] * p[:, None])

    def _scalar_factors(self, cells: slice) -> np.ndarray:
        metric = self._metric[..., cells].reshape(self.reference.dim**2, -1)
        return np.vstack([metric, self.reaction[cells] * self.determinant[cells]])

    def diagonal(self, cells: slice) -> np.ndarray:
        diagonals = _scalar_terms(self.reference)[:, :: self.reference.num_dofs + 1]
        return diagonals.T @ self._scalar_factors(cells)

    def scalar_matrices(self) -> CellMatrices:
        return _combinations(
            self._scalar_factors(slice(None)),
            _scalar_terms(self.reference),
            self.reference.num_dofs,
        )

    def augmented_matrices(self, penalty: np.ndarray) -> CellMatrices:
        dim, terms = self.reference.dim, _vector_terms(self.reference)
        factors = np.zeros((dim, dim, len(terms) // dim, len(penalty)))
        factors[range(dim), range(dim), : dim**2 + 1] = self._scalar_factors(slice(None))
        B, K, shape = self.divergence_maps, self._inverse, (dim, dim, dim**2, len(penalty))
        projected = slice(dim**2 + 1, None) if self.reference.info.has_bubbles else slice(dim**2)
        factors[:, :, projected] += np.einsum("ack,bek->ceabk", B * penalty, B).reshape(shape)
        if self._symmetric:
            factors[:, :, : dim**2] += np.einsum("aek,bck->ceabk", K * self._viscous, K).reshape(
                shape
            )
        return _combinations(factors, terms, dim * self.reference.num_dofs)

    def to_reference(self, cells: slice, p: np.ndarray) -> np.ndarray:
        return p * np.sqrt(self.pressure_weight[cells] / self.determinant[cells])

    def test_with_pressures(self, cells: slice, moments: np.ndarray) -> np.ndarray:
        return self.to_reference(cells, moments)
