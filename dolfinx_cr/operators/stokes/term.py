"""The term [A Bᵀ; B 0] of Stokes flow: what straight and curved cells have in common.

Arrays of coefficients have the cell as their last axis, so that NumPy's inner loops are long:
velocities are indexed (dof, component, cell) and pressures (dof, cell). Matrices are indexed
(cell, row, column), with the rows of one component together.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from dolfinx_cr.common.rows import as_index
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.operators.coefficients import Transport
from dolfinx_cr.operators.pressure_basis import PressureBasis
from dolfinx_cr.operators.stokes.cells import VelocityCells
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.operators.term import CellTerm


class StokesTerm(CellTerm):
    """B is the negative divergence.

    Attributes:
        transport: The mean coefficients of each cell.
        basis: The orthonormal pressures.
        integrals: Those of the pressure's shape functions, indexed (cell, dof).
    """

    transport: Transport
    basis: PressureBasis
    integrals: np.ndarray

    def __init__(self, unknowns: Unknowns, cells: VelocityCells, material: Material):
        self._velocity, self._pressure = unknowns.fields
        super().__init__(unknowns, [self._velocity])
        self.reference = cells.reference
        self._material = material
        self._shapes = self._pressure.V.ufl_element().basix_element.coefficient_matrix
        places, pressures = unknowns.places[0].astype(np.intp), self._pressure.dofs[..., 0]
        self._batches = [
            (own, places[dofs] if cells.comm.size > 1 else dofs, as_index(pressures[own]))
            for own, dofs in cells.batches
        ]

    @abstractmethod
    def apply(self, cells: slice, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A u + Bᵀ p and B u."""

    @abstractmethod
    def divergence(self, cells: slice, dofs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """B u, for the velocity in a whole vector."""

    @abstractmethod
    def add_gradient(self, cells: slice, p: np.ndarray, dofs: np.ndarray, y: np.ndarray) -> None:
        """Add Bᵀ p to a whole vector."""

    @abstractmethod
    def diagonal(self, cells: slice) -> np.ndarray:
        """That of the scalar matrices, indexed (dof, cell)."""

    @abstractmethod
    def laplace_matrices(self) -> CellMatrices:
        """Those of the Laplace and reaction terms for one component."""

    @abstractmethod
    def augmented_matrices(self, penalty: np.ndarray) -> CellMatrices:
        """A + penalty Bᵀ M⁻¹ B, with the pressure's mass matrix and one penalty for each cell."""

    @abstractmethod
    def divergence_matrices(self, cells: np.ndarray) -> np.ndarray:
        """B on some cells."""

    def _local(self, p: np.ndarray) -> np.ndarray:
        return p.reshape(-1, len(self._shapes)).T

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        # The sums get longer with the degree, and the reference matrices less accurate.
        growth, rng = max(1, 2 ** (self.reference.degree / 3 - 1)), np.random.default_rng(0)
        for cells, velocities, pressures in self._batches:
            local = x.take(velocities), self._local(x[pressures])
            if not (local[1].any() or local[0].any()):  # As for boundary values alone.
                continue
            momentum, mass = self.apply(cells, *local)
            np.add.at(y, velocities.ravel(), momentum.ravel())
            y[pressures] += mass.T.ravel()
            if sizes is not None:
                # Under random signs the terms of a row do not cancel.
                signs = (growth - 2 * growth * rng.integers(2, size=a.shape) for a in local)
                momentum, mass = self.apply(cells, *map(np.multiply, local, signs))
                np.add.at(sizes, velocities.ravel(), np.abs(momentum).ravel())
                sizes[pressures] += np.abs(mass).T.ravel()

    def add_block_product(
        self, row: Unknown, column: Unknown, x: np.ndarray, y: np.ndarray
    ) -> None:
        assert row is not column
        for cells, velocities, pressures in self._batches:
            if row is self._pressure:
                y[pressures] += self.divergence(cells, velocities, x).T.ravel()
            else:
                self.add_gradient(cells, self._local(x[pressures]), velocities, y)

    def add_block_sizes(self, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        for cells, velocities, _ in self._batches:
            values = np.broadcast_to(self.diagonal(cells)[:, None], velocities.shape).ravel()
            np.add.at(diagonal, velocities.ravel(), values)
            np.add.at(sizes, velocities.ravel(), values)

    def add_couplings(
        self, field: Unknown, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        # The Schur complement is near the mass matrix over what a rough pressure works against.
        reference, transport = self.reference, self.transport
        spacing = self.basis.determinant ** (1 / reference.dim) / (4 * reference.degree)
        resistance = transport.viscosity + transport.reaction * spacing**2
        schur = np.outer(self.basis.determinant / resistance, (self._shapes**2).sum(axis=1))
        dofs = as_index(field.dofs)
        sums[dofs] += schur.ravel()
        sizes[dofs] += schur.ravel()

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        A = self.augmented_matrices(np.zeros(len(self.integrals)))(cells)
        B = self.divergence_matrices(cells)
        return np.block([[A, B.swapaxes(1, 2)], [B, np.zeros((*B.shape[:2], B.shape[1]))]])

    def scalar_matrices(
        self, field: Unknown, components: Sequence[int], sign: float
    ) -> CellMatrices:
        return self.laplace_matrices()

    def is_vector_laplacian(self, field: Unknown) -> bool:
        material = self._material
        return material.is_constant and not material.reaction.constant and not material.symmetric
