"""Straight cells with constant coefficients: everything follows from reference matrices."""

from functools import cache

import numpy as np

from dolfinx_cr.common.geometry import affine_jacobians, cell_vertices, invert
from dolfinx_cr.elements.reference import ReferenceCell
from dolfinx_cr.flow.stokes.batch import Batch
from dolfinx_cr.flow.stokes.material import Material


@cache
def _scalar_terms(reference: ReferenceCell) -> np.ndarray:
    """The stiffness matrices and then the mass matrix, one per row."""
    size = reference.num_dofs**2
    return np.vstack([reference.stiffness.reshape(-1, size), reference.mass.reshape(1, size)])


@cache
def _interleaved_terms(reference: ReferenceCell) -> np.ndarray:
    """The terms for each column component, with the components interleaved.

    Projected stiffness matrices follow the scalar terms, where they differ from them.
    """
    terms = _scalar_terms(reference)
    if reference.info.has_bubbles:
        terms = np.vstack([terms, reference.projected_stiffness.reshape(-1, terms.shape[1])])
    spread = np.einsum("ef,tn->etnf", np.eye(reference.dim), terms)
    return spread.reshape(reference.dim * len(terms), -1)


class AffineBatch(Batch):
    """Stores only the geometry, and applies the operator without matrices.

    In subscripts, a and b are reference axes, c and e components, m polynomials, k cells.
    """

    def __init__(
        self, reference: ReferenceCell, cells: np.ndarray, dofs: np.ndarray, material: Material
    ):
        super().__init__(reference, cells, dofs)
        inverse, determinant = invert(affine_jacobians(cell_vertices(material.mesh, cells)))
        self.determinant = np.abs(determinant)
        self.viscosity = np.full(len(cells), material.viscosity.constant)
        self.reaction = np.full(len(cells), material.reaction.constant)
        self._symmetric = material.symmetric
        self._inverse = K = np.ascontiguousarray(inverse.transpose(1, 2, 0))
        self._metric = np.einsum("ack,bck->abk", K, K) * (self.viscosity * self.determinant)
        self._divergence = -K * np.sqrt(self.pressure_weight * self.determinant)

    def _derivatives(self, u: np.ndarray, count: int | None = None) -> np.ndarray:
        table = self.reference.derivatives[:, :count]
        flat = table.reshape(-1, len(u)) @ u.reshape(len(u), -1)
        return flat.reshape(table.shape[:2] + u.shape[1:])

    def _test_with_derivatives(self, flux: np.ndarray) -> np.ndarray:
        table = self.reference.derivatives[:, : flux.shape[1]].reshape(-1, self.reference.num_dofs)
        return (table.T @ flux.reshape(len(table), -1)).reshape(self.dofs.shape)

    def apply(self, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        derivatives = self._derivatives(u)
        flux = np.einsum("abk,bmck->amck", self._metric, derivatives)
        if self._symmetric:
            transposed = np.einsum("bck,bmek->emck", self._inverse, derivatives)
            weighted = self._inverse * (self.viscosity * self.determinant)
            flux += np.einsum("aek,emck->amck", weighted, transposed)
        flux[:, : len(p)] += self._divergence[:, None] * p[:, None]
        result = self._test_with_derivatives(flux)
        if self.reaction[0]:
            mass = np.tensordot(self.reference.mass, u, 1)
            result += mass * (self.reaction * self.determinant)
        return result, np.einsum("ack,amck->mk", self._divergence, derivatives[:, : len(p)])

    def divergence(self, u: np.ndarray) -> np.ndarray:
        derivatives = self._derivatives(u, self.reference.num_pressures)
        return np.einsum("ack,amck->mk", self._divergence, derivatives)

    def gradient(self, p: np.ndarray) -> np.ndarray:
        return self._test_with_derivatives(self._divergence[:, None] * p[:, None])

    def _scalar_factors(self, part: slice) -> np.ndarray:
        metric = self._metric[..., part].reshape(self.reference.dim**2, -1)
        return np.vstack([metric, self.reaction[part] * self.determinant[part]]).T

    def diagonal(self) -> np.ndarray:
        diagonals = _scalar_terms(self.reference)[:, :: self.reference.num_dofs + 1]
        return diagonals.T @ self._scalar_factors(slice(None)).T

    def scalar_matrices(self, part: slice) -> np.ndarray:
        size = self.reference.num_dofs
        return (self._scalar_factors(part) @ _scalar_terms(self.reference)).reshape(-1, size, size)

    def augmented_matrices(self, part: slice, penalty: np.ndarray) -> np.ndarray:
        dim, size = self.reference.dim, self.reference.num_dofs
        terms, count = _interleaved_terms(self.reference), len(penalty)
        factors = np.zeros((count, dim, dim, len(terms) // dim))
        factors[:, range(dim), range(dim), : dim**2 + 1] = self._scalar_factors(part)[:, None]
        B = self._divergence[..., part]
        projected = slice(dim**2 + 1, None) if self.reference.info.has_bubbles else slice(dim**2)
        shape = (count, dim, dim, dim**2)
        factors[..., projected] += np.einsum("ack,bek->kceab", B * penalty, B).reshape(shape)
        if self._symmetric:
            K = self._inverse[..., part]
            weighted = K * (self.viscosity[part] * self.determinant[part])
            factors[..., : dim**2] += np.einsum("aek,bck->kceab", weighted, K).reshape(shape)
        rows = factors.reshape(count * dim, -1) @ terms
        return rows.reshape(count, dim, size, -1).swapaxes(1, 2).reshape(count, size * dim, -1)

    def to_reference(self, p: np.ndarray) -> np.ndarray:
        return p * np.sqrt(self.pressure_weight / self.determinant)

    def test_with_pressures(self, moments: np.ndarray) -> np.ndarray:
        return self.to_reference(moments)
