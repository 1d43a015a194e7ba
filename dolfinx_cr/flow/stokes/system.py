"""The global saddle-point operator [A Bᵀ; B 0], applied cell by cell."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_cr.common import native
from dolfinx_cr.common.dofs import Coefficients, component_dofs
from dolfinx_cr.common.geometry import num_owned_cells
from dolfinx_cr.common.parallel import errors_on_all_ranks, lasting_comm, num_local
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.subspace import EnrichedLagrange
from dolfinx_cr.conditions.flow import Constraints
from dolfinx_cr.elements.reference import reference_cell
from dolfinx_cr.flow.stokes.coordinates import Coordinates, DofCoordinates, SubspaceCoordinates
from dolfinx_cr.operators.stokes.affine import AffineOperator
from dolfinx_cr.operators.stokes.divergence import CompiledDivergence
from dolfinx_cr.operators.stokes.general import CellRule, GeneralOperator
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.operators.stokes.term import CellOperator

#: Velocity coefficients per batch: enough to hide Python's overhead, few enough for the cache.
BATCH_ENTRIES = 2**15


class Batch(NamedTuple):
    """Consecutive owned cells, and their velocity dofs indexed (dof, component, cell)."""

    cells: slice
    dofs: np.ndarray


class VelocityCells:
    """The owned cells of a velocity space, in batches.

    Attributes:
        is_projected: Whether the divergence is that of ``facet_projection``.
    """

    def __init__(self, V: fem.FunctionSpace, constraints: Constraints):
        self.V = V
        self.comm = lasting_comm(V.mesh.comm)
        self.curved = constraints.flux.curved
        self.is_projected = constraints.facets.is_projected
        self.reference = reference_cell(V.ufl_element())
        step = max(16, BATCH_ENTRIES // (self.reference.num_dofs * self.reference.dim))
        self.batches = [
            Batch(cells, component_dofs(V, cells).transpose(1, 2, 0).astype(np.intp, order="C"))
            for cells in slices(num_owned_cells(V.mesh), step)
        ]


class StokesSystem(VelocityCells):
    """The discrete Stokes operator.

    Vectors hold the velocity's ``coordinates`` and then the pressure, batch after batch.
    Both are scaled so that Euclidean norms do not depend on units or on the viscosity.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        material: Material,
        constraints: Constraints,
        subspace: EnrichedLagrange | None,
    ):
        super().__init__(V, constraints)
        self.material, self.constraints, self.enclosure = (
            material,
            constraints,
            constraints.enclosure,
        )
        self.operator = self._make_operator()
        self._compiled = self._compiled_divergence()
        self._input, self._output = Coefficients(V), Coefficients(V)
        for cells, dofs in self.batches:
            self._output.add(
                dofs, np.broadcast_to(self.operator.diagonal(cells)[:, None], dofs.shape)
            )
        self.diagonal = self._output.collect().copy()
        self.coordinates: Coordinates
        if subspace is None:
            self.coordinates = DofCoordinates(self.diagonal, constraints.fixed)
        else:
            self.coordinates = SubspaceCoordinates(subspace, self.diagonal, constraints.fixed)
        self.num_velocities = self.coordinates.size
        self.num_pressures = self.reference.num_pressures * num_owned_cells(V.mesh)
        self.size = self.num_velocities + self.num_pressures

        # Position of each cell's constant pressure, and the coefficients of the function one.
        self.constants = np.concatenate(
            [np.zeros(0, dtype=np.intp)]
            + [block[0] for _, block in self.blocks(np.arange(self.num_pressures))]
        )
        self._weight = self.operator.pressure_weight
        self._one = np.sqrt(self.operator.determinant / self._weight)
        self._one_norm = self.enclosure.pieces.sum(self._one**2)

    def _make_operator(self) -> CellOperator:
        reference, material = self.reference, self.material
        affine = material.is_constant and not self.curved
        rule = None if affine else CellRule(reference, material, self.curved)
        with errors_on_all_ranks(self.comm):
            if rule is None:
                operator: CellOperator = AffineOperator(reference, material)
            else:
                operator = GeneralOperator(reference, material, rule, self.is_projected)
        return operator

    def _compiled_divergence(self) -> CompiledDivergence | None:
        if not isinstance(self.operator, AffineOperator) or native.failure(self.comm):
            return None
        dofmap, maps = self.V.dofmap, self.operator.divergence_maps
        with errors_on_all_ranks(self.comm):
            nodes, count = dofmap.list[: maps.shape[2]], num_local(dofmap.index_map)
            compiled = CompiledDivergence(self.reference, nodes, count, maps)
        return compiled

    def blocks(self, p: np.ndarray) -> Iterator[tuple[Batch, np.ndarray]]:
        """Each batch with a view of its part of a pressure vector."""
        count = self.reference.num_pressures
        for batch in self.batches:
            yield batch, p[batch.cells.start * count : batch.cells.stop * count].reshape(count, -1)

    def remove_constants(self, p: np.ndarray) -> np.ndarray:
        """Project out, in place, the constant pressure of each enclosed piece."""
        pieces, enclosed = self.enclosure.pieces, self.enclosure.enclosed
        if enclosed.any():
            share = enclosed * pieces.sum(self._one * p[self.constants]) / self._one_norm
            p[self.constants] -= share[pieces.of_cell] * self._one
        return p

    def shift_to_zero_mean(self, p: np.ndarray) -> None:
        """Subtract the mean pressure of each enclosed piece, in place."""
        pieces, integral = self.enclosure.pieces, self._one * self._weight
        mean = pieces.sum(integral * p[self.constants]) / pieces.sum(integral * self._one)
        p[self.constants] -= (mean * self.enclosure.enclosed)[pieces.of_cell] * self._one

    def _ghosted(self, owned: np.ndarray) -> np.ndarray:
        self._input.owned[:] = owned
        return self._input.spread()

    def apply(self, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A u + Bᵀ p and B u for owned coefficients u. The next call overwrites the first."""
        u, divergence = self._ghosted(u), np.empty(self.num_pressures)
        self._output.array[:] = 0
        for (batch, block), (_, out) in zip(self.blocks(p), self.blocks(divergence), strict=True):
            local = u.take(batch.dofs)
            if block.any() or local.any():  # The first residual has only boundary values.
                momentum, out[:] = self.operator.apply(batch.cells, local, block)
                self._output.add(batch.dofs, momentum)
            else:
                out[:] = 0
        return self._output.collect(), divergence

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """The whole operator."""
        u, p = np.split(x, [self.num_velocities])
        momentum, divergence = self.apply(self.coordinates.expand(u), p)
        return np.concatenate(
            [self.coordinates.restrict(momentum), self.remove_constants(divergence)]
        )

    def divergence(self, x: np.ndarray) -> np.ndarray:
        """B applied to velocity coordinates."""
        return self.divergence_of_dofs(self.coordinates.expand(x))

    def gradient(self, p: np.ndarray) -> np.ndarray:
        """Bᵀ applied to a pressure, in the velocity's coordinates."""
        return self.coordinates.restrict(self.gradient_at_dofs(p))

    def divergence_of_dofs(self, owned: np.ndarray) -> np.ndarray:
        """B applied to owned coefficients."""
        u, divergence = self._ghosted(owned), np.empty(self.num_pressures)
        for batch, out in self.blocks(divergence):
            if self._compiled:
                out[:] = self._compiled.divergence(batch.cells, u)
            else:
                out[:] = self.operator.divergence(batch.cells, u.take(batch.dofs))
        return self.remove_constants(divergence)

    def gradient_at_dofs(self, p: np.ndarray) -> np.ndarray:
        """Bᵀ p at the owned dofs, fixed ones too. The next call overwrites the result."""
        self._output.array[:] = 0
        for batch, block in self.blocks(p):
            if self._compiled:
                self._compiled.add_gradient(batch.cells, block, self._output.array)
            else:
                self._output.add(batch.dofs, self.operator.gradient(batch.cells, block))
        return self._output.collect()
