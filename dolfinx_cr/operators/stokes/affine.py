"""Straight cells with constant coefficients: everything follows from reference matrices."""

from functools import cache

import numpy as np

from dolfinx_cr.common.geometry import affine_jacobians, cell_vertices, invert
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.elements.reference import ReferenceCell
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.operators.coefficients import Transport
from dolfinx_cr.operators.pressure_basis import PressureBasis
from dolfinx_cr.operators.stokes.cells import VelocityCells
from dolfinx_cr.operators.stokes.compiled import DIVERGENCE, GRADIENT, WHOLE, CompiledProduct
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.operators.stokes.term import StokesTerm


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


def _product(table: np.ndarray, u: np.ndarray) -> np.ndarray:
    flat = table.reshape(-1, len(u)) @ u.reshape(len(u), -1)
    return flat.reshape(table.shape[:2] + u.shape[1:])


def _transposed_product(table: np.ndarray, flux: np.ndarray) -> np.ndarray:
    flat = table.reshape(-1, table.shape[2])
    return (flat.T @ flux.reshape(len(flat), -1)).reshape(-1, *flux.shape[2:])


class AffineTerm(StokesTerm):
    """Stores only the geometry, and applies the operator without matrices.

    In subscripts, a and b are reference axes, c and e components, m polynomials, k cells.
    """

    def __init__(
        self, unknowns: Unknowns, cells: VelocityCells, material: Material, is_compiled: bool
    ):
        super().__init__(unknowns, cells, material)
        inverse, determinant = invert(affine_jacobians(cell_vertices(material.mesh)))
        self._determinant = determinant = np.abs(determinant)
        if not np.all(determinant > 0):
            raise ValueError("A cell has zero measure or NaN coordinates; repair the mesh.")
        viscosity = np.full(len(inverse), material.viscosity.constant)
        self.transport = Transport(viscosity, np.full(len(inverse), material.reaction.constant))
        self.basis = PressureBasis(self._pressure, determinant)
        self.integrals = np.outer(determinant, self._shapes @ self._shapes.sum(axis=0))
        self._inverse = K = np.ascontiguousarray(inverse.transpose(1, 2, 0))
        self._viscous = self.transport.viscosity * determinant
        self._reactive = self.transport.reaction * determinant
        self._metric = np.einsum("ack,bck->abk", K, K) * self._viscous
        # The weight of each reference derivative in B, indexed (a, c, k).
        self._maps = -K * determinant
        self._table = self._shapes @ self.reference.derivatives[:, : len(self._shapes)]
        self._compiled = None
        if is_compiled:
            geometry = np.column_stack([inverse.reshape(-1, len(K) ** 2), determinant])
            self._compiled = CompiledProduct(unknowns, self.reference, material, geometry)

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        if self._compiled and sizes is None:
            self._compiled.add(WHOLE, x, y)
        else:
            super().add_product(x, y, sizes, transposed)

    def add_block_product(
        self, row: Unknown, column: Unknown, x: np.ndarray, y: np.ndarray
    ) -> None:
        if self._compiled:
            self._compiled.add(DIVERGENCE if row is self._pressure else GRADIENT, x, y)
        else:
            super().add_block_product(row, column, x, y)

    def apply(self, cells: slice, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table, B = self.reference.derivatives, self._maps[..., cells]
        derivatives = _product(table, u)
        flux = np.einsum("abk,bmck->amck", self._metric[..., cells], derivatives)
        if self._material.symmetric:
            K = self._inverse[..., cells]
            transposed = np.einsum("bck,bmek->emck", K, derivatives)
            flux += np.einsum("aek,emck->amck", K * self._viscous[cells], transposed)
        flux[:, : len(p)] += B[:, None] * (self._shapes.T @ p)[:, None]
        result = _transposed_product(table, flux)
        if self._reactive[0]:
            result += np.tensordot(self.reference.mass, u, 1) * self._reactive[cells]
        return result, self._shapes @ np.einsum("ack,amck->mk", B, derivatives[:, : len(p)])

    def divergence(self, cells: slice, dofs: np.ndarray, x: np.ndarray) -> np.ndarray:
        derivatives = _product(self._table, x.take(dofs))
        return np.einsum("ack,amck->mk", self._maps[..., cells], derivatives)

    def add_gradient(self, cells: slice, p: np.ndarray, dofs: np.ndarray, y: np.ndarray) -> None:
        flux = self._maps[:, None, :, cells] * p[:, None]
        np.add.at(y, dofs.ravel(), _transposed_product(self._table, flux).ravel())

    def divergence_matrices(self, cells: np.ndarray) -> np.ndarray:
        B = np.einsum("ack,ami->kmci", self._maps[..., cells], self._table)
        return B.reshape(*B.shape[:2], self._velocity.height)

    def _scalar_factors(self, cells: slice) -> np.ndarray:
        metric = self._metric[..., cells].reshape(self.reference.dim**2, -1)
        return np.vstack([metric, self._reactive[cells]])

    def diagonal(self, cells: slice) -> np.ndarray:
        diagonals = _scalar_terms(self.reference)[:, :: self.reference.num_dofs + 1]
        return diagonals.T @ self._scalar_factors(cells)

    def laplace_matrices(self) -> CellMatrices:
        return _combinations(
            self._scalar_factors(slice(None)),
            _scalar_terms(self.reference),
            self.reference.num_dofs,
        )

    def augmented_matrices(self, penalty: np.ndarray) -> CellMatrices:
        dim, terms = self.reference.dim, _vector_terms(self.reference)
        factors = np.zeros((dim, dim, len(terms) // dim, len(penalty)))
        factors[range(dim), range(dim), : dim**2 + 1] = self._scalar_factors(slice(None))
        K, shape = self._inverse, (dim, dim, dim**2, len(penalty))
        weighted = K * (penalty * self._determinant)
        projected = slice(dim**2 + 1, None) if self.reference.info.has_bubbles else slice(dim**2)
        factors[:, :, projected] += np.einsum("ack,bek->ceabk", weighted, K).reshape(shape)
        if self._material.symmetric:
            factors[:, :, : dim**2] += np.einsum("aek,bck->ceabk", K * self._viscous, K).reshape(
                shape
            )
        return _combinations(factors, terms, dim * self.reference.num_dofs)
