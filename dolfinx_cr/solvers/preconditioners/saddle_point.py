"""A velocity and a pressure within a system, with the pressure in orthonormal polynomials."""

from functools import cached_property

import numpy as np
from dolfinx import la

from dolfinx_cr.common.rows import as_index
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.operators.coefficients import Transport, divergence_factors, read_transport
from dolfinx_cr.operators.pressure_basis import PressureBasis
from dolfinx_cr.operators.stokes.term import StokesTerm
from dolfinx_cr.solvers.preconditioners.interface import Matrix
from dolfinx_cr.solvers.preconditioners.nodes import Nodes


class SaddlePoint:
    """The blocks of [F Bᵀ; B 0]. Pressures are indexed (cell, polynomial).

    The form's own factors on the divergence and the gradient are divided out, so that B F⁻¹ Bᵀ is
    the Schur complement of the textbook: positive, and for Stokes flow near 1 / viscosity. A
    continuous pressure is the mean of the cells' values; ``divergence`` is not for such a one.

    Attributes:
        sign: That of the viscous term.
    """

    def __init__(self, matrix: Matrix, velocity: Nodes, pressure: Unknown):
        self.term = term = matrix.operator.cells
        self.unknowns = unknowns = term.unknowns
        self._on_walls = boundary.gradient if (boundary := matrix.operator.boundary) else []
        self.velocity = velocity
        self.pressure = pressure
        self._found = [c for c in matrix.constants.found if c.field is pressure]
        self._dofs = pressure.dofs[..., 0]
        self._index = as_index(self._dofs)
        self._input, self._output = unknowns.vector(), unknowns.vector()
        self.sign = matrix.scaling.signs[unknowns.fields.index(velocity.field)]
        self._shares: np.ndarray | None = None
        if not pressure.is_discontinuous:
            self._own = np.flatnonzero(
                unknowns.field_of[: unknowns.num_owned] == unknowns.fields.index(pressure)
            )
            counts = np.bincount(self._dofs.ravel(), minlength=unknowns.num_local).astype(float)
            self._shares = 1 / unknowns.spread(unknowns.collect(counts))[self._dofs]
        self._factors: tuple[np.ndarray, np.ndarray] | None = None
        if isinstance(term, StokesTerm):
            self.basis = term.basis
        else:
            self.basis = PressureBasis(pressure)
            of_divergence, of_gradient = divergence_factors(term, velocity.field, pressure)
            self._factors = of_divergence[:, None], self.sign * of_gradient[:, None]

    @cached_property
    def transport(self) -> Transport:
        """The coefficients of F, without its sign."""
        if isinstance(self.term, StokesTerm):
            return self.term.transport
        return read_transport(self.term, self.velocity.field, self.sign)

    def moments(self, residual: np.ndarray) -> np.ndarray:
        """Test the pressure's rows of a vector with the orthonormal polynomials."""
        if self._shares is None:
            moments = self.basis.moments(residual[self._index].reshape(self._dofs.shape))
        else:
            moments = self.basis.moments(self.unknowns.spread(residual)[self._dofs] * self._shares)
        return moments if self._factors is None else moments / self._factors[0]

    def put(self, vector: np.ndarray, p: np.ndarray) -> None:
        """Set the pressure's coefficients in a vector."""
        values = self.basis.coefficients(p if self._factors is None else p / self._factors[1])
        if self._shares is None:
            vector[self._index] = values.ravel()
            return
        unknowns = self.unknowns
        sums = np.bincount(self._dofs.ravel(), (values * self._shares).ravel(), unknowns.num_local)
        vector[self._own] = unknowns.collect(sums.astype(float))[self._own]

    def gradient(self, p: np.ndarray) -> np.ndarray:
        """Bᵀ p, indexed (node, component). The next call may overwrite the result."""
        self.put(self._input.array, p)
        if self._shares is not None:
            self._input.scatter_forward()
        self._output.array[:] = 0
        velocity = self.velocity
        self.term.add_block_product(
            velocity.field, self.pressure, self._input.array, self._output.array
        )
        for term in self._on_walls:
            term.add_product(self._input.array, self._output.array, None, False)
        self._output.scatter_reverse(la.InsertMode.add)
        return velocity.get(self._output.array)

    def put_last(self, vector: np.ndarray) -> None:
        """The same as ``put`` for the pressure of the last gradient, which is quicker."""
        own = self._index if self._shares is None else self._own
        vector[own] = self._input.array[own]

    def divergence(self, u: np.ndarray) -> np.ndarray:
        """B u, without its free constants. It overwrites the last gradient."""
        self.velocity.put(self._input.array, u)
        self._input.scatter_forward()
        rows = self._output.array
        rows[self._index] = 0
        self.term.add_block_product(self.pressure, self.velocity.field, self._input.array, rows)
        return self.without_constants(self.moments(rows))

    @cached_property
    def _one(self) -> np.ndarray:
        element = self.pressure.V.ufl_element().basix_element
        one = element.interpolation_matrix.sum(axis=1)
        if isinstance(self.term, StokesTerm):
            return self.basis.moments(self.term.integrals)
        mass = element.coefficient_matrix @ (one @ element.coefficient_matrix)
        return self.basis.moments(np.outer(self.basis.determinant, mass))

    def without_constants(self, p: np.ndarray) -> np.ndarray:
        """Project out the constant of each enclosed piece."""
        for constant in self._found:
            pieces, one = constant.pieces, self._one
            # The form's factor may vary, and the sum that vanishes is that of its own rows.
            tests = one if self._factors is None else one * self._factors[0]
            along, size = (pieces.sum(np.einsum("km,km->k", tests, v)) for v in (p, one))
            p = p - (constant.unseen * along / size)[pieces.of_cell, None] * one
        return p
