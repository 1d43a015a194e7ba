"""Lowers the energy of a reconstruction, by steps that keep it admissible.

So the number of steps, and how they are found, decide only how sharp a bound is.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from dolfinx_cr.common.internals import new_index_map
from dolfinx_cr.common.parallel import global_sum, lasting_comm
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.common.rows import slices
from dolfinx_cr.errors.balance import Balance
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.errors.energy import BATCH, Energy, Tensor, times
from dolfinx_cr.errors.nodes import SharedNodes
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.solver import positive_definite_solver

PREFIX = "dolfinx_cr_bound_"
#: The steps end when they gain less than this share of the energy, or after so many.
LITTLE_GAIN, MAX_STEPS = 0.02, 200
#: Past this aspect, Jacobi's method is slow. It is kept while such cells have little of the energy.
STRETCHED, LITTLE_ENERGY = 6.0, 0.3
#: In a factor, relative to the cell's matrix: the penalty on the balance, and a diagonal term.
PENALTY, SHIFT = 1e5, 1e-9


@dataclass(frozen=True)
class FacetMap:
    """From values (cell, component and node) to numbers (cell, facet, row).

    Attributes:
        weights: Those of the nodes, for each facet.
        directions: Those of the components (cell, facet, component); else each is a row.
    """

    weights: np.ndarray
    directions: np.ndarray | None = None

    def on(self, cells: np.ndarray | slice) -> "FacetMap":
        """The same for some cells."""
        return self if self.directions is None else FacetMap(self.weights, self.directions[cells])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        facets, nodes = self.weights.shape
        sums = (x.reshape(-1, nodes) @ self.weights.T).reshape(len(x), x.shape[1] // nodes, facets)
        if self.directions is None:
            return sums.swapaxes(1, 2)
        return np.einsum("kcf,kfc->kf", sums, self.directions)[..., None]

    def transposed(self, numbers: np.ndarray) -> np.ndarray:
        """Back to values."""
        if self.directions is not None:
            numbers = numbers * self.directions
        facets, nodes = self.weights.shape
        x = numbers.swapaxes(1, 2).reshape(-1, facets) @ self.weights
        return x.reshape(len(numbers), numbers.shape[2] * nodes)


@dataclass(frozen=True)
class Skeleton:
    """The unknowns that cells share. Their values are indexed (cell, component, node).

    Attributes:
        groups: The distribution of the groups of nodes.
        nodes: Those of the owned and ghost cells.
        signs: Turn an owned cell's values into the shared ones, if they differ: (cell, 1, node).
        fixed: Marks the values that stay, indexed (node, component).
        fluxes: From the values to those through the facets.
        plugs: Its transpose gives the values that have a unit of each.
        balances: Each with the rows that it serves.
    """

    groups: IndexMap
    nodes: np.ndarray
    signs: np.ndarray | None
    fixed: np.ndarray
    fluxes: FacetMap
    plugs: FacetMap
    balances: list[tuple[Balance, list[int]]]


class Descent:
    """Conjugate gradients, with the bubbles eliminated, that keep each cell's sum of fluxes."""

    def __init__(self, cells: StraightCells, energy: Energy, skeleton: Skeleton):
        self._cells, self._energy, self._skeleton = cells, energy, skeleton
        self._comm = lasting_comm(cells.mesh.comm)
        self._shape = cells.count, *energy.fields.shape
        self._batches = slices(cells.count, max(1, BATCH // energy.fields.num_outer))
        groups, width = skeleton.groups, energy.fields.width
        ghosts = (groups.ghosts[:, None] * width + np.arange(width)).ravel()
        owners = np.repeat(groups.owners, width)
        index_map = new_index_map(self._comm, groups.size_local * width, ghosts, owners)
        self._shared = SharedNodes(index_map, skeleton.nodes[: cells.count])
        self._is_free = ~skeleton.fixed[: index_map.size_local]

    def sums(self, x: np.ndarray) -> np.ndarray:
        """Those of each cell's fluxes, indexed (cell, row)."""
        return np.einsum("kfr->kr", self._skeleton.fluxes(x))

    def _add(self, x: np.ndarray, facets: FacetMap, numbers: np.ndarray) -> None:
        for part in self._batches:
            x[part] += facets.on(part).transposed(numbers[part])

    def balance(self, x: np.ndarray, amounts: np.ndarray) -> None:
        """Add values with these sums."""
        fluxes = np.empty((len(amounts), self._cells.dim + 1, amounts.shape[1]))
        for balance, rows in self._skeleton.balances:
            fluxes[..., rows] = balance.fluxes(amounts[:, rows])
        self._add(x, self._skeleton.plugs, fluxes)

    def _remove_multipliers(self, residual: np.ndarray) -> None:
        forces = self._skeleton.plugs(residual)
        for balance, rows in self._skeleton.balances:
            forces[..., rows] = -balance.transposed(forces[..., rows])[:, None]
        self._add(residual, self._skeleton.fluxes, forces)

    def _through(self, solve: Callable[[np.ndarray], np.ndarray], r: np.ndarray) -> None:
        """Apply a solver for the shared values to a residual by cell, in place."""
        signs, values = self._skeleton.signs, r.reshape(self._shape)
        if signs is not None:
            values *= signs
        right = self._shared.collect(values.swapaxes(1, 2))
        right *= self._is_free
        solution = solve(right)
        solution *= self._is_free
        self._shared.spread(solution, values.swapaxes(1, 2))
        if signs is not None:
            values *= signs

    @cached_property
    def _jacobi(self) -> Callable[[np.ndarray], np.ndarray]:
        """With a block for each group."""
        fields, groups = self._energy.fields, self._skeleton.groups
        block, size = fields.shape[0], fields.groups.shape[1]
        vector = la.vector(groups, size**2, dtype=np.float64)
        for part in slices(self._cells.count, min(fields.coupling.batch, fields.diagonal.batch)):
            nodes = self._shared.nodes[part].astype(np.intp)
            firsts = nodes.reshape(len(nodes), -1, 1, fields.width) * block
            rows = (firsts + np.arange(block)[:, None]).reshape(len(nodes), -1, size)
            places = size * rows[..., None] + rows[:, :, None] % size
            np.add.at(vector.array, places.ravel(), self._energy.blocks(part).ravel())
        vector.scatter_reverse(la.InsertMode.add)
        inverses = vector.array.reshape(-1, size, size)[: groups.size_local]
        for part in slices(len(inverses), max(1, BATCH // size**2)):
            is_free = self._is_free.reshape(-1, size)[part]
            is_kept = is_free[..., None] & is_free[:, None]
            inverses[part] = np.linalg.inv(np.where(is_kept, inverses[part], np.eye(size)))
        return lambda right: times(inverses, right.reshape(-1, size)).reshape(right.shape)

    @cached_property
    def _factor(self) -> Callable[[np.ndarray], np.ndarray] | None:
        own, outer = self._skeleton, self._energy.fields.num_outer
        rows = sum(len(served) for _, served in own.balances)

        def matrices(cells: np.ndarray) -> np.ndarray:
            whole = self._energy.matrices(cells)
            added = np.tile(SHIFT * np.eye(outer), (len(cells), 1, 1))
            for unit in np.eye(rows):
                ones = np.tile(unit, (len(cells), self._cells.dim + 1, 1))
                sums = own.fluxes.on(cells).transposed(ones)
                sums /= np.linalg.norm(sums, axis=1, keepdims=True)
                added += PENALTY * sums[..., None] * sums[:, None]
            whole = whole + np.einsum("kii->k", whole)[:, None, None] / outer * added
            if own.signs is None:
                return whole
            signs = np.tile(own.signs[cells], self._shape[1])
            return whole * signs * signs.swapaxes(1, 2)

        layout = Layout(
            self._cells.mesh, self._shared.index_map, own.nodes, own.fixed, self._shape[2]
        )
        with suppress(MemoryError, ConvergenceError):
            solver = positive_definite_solver(layout, PREFIX, PREFIX + "interface_")
            solver.factorise(matrices)
            return lambda right: solver.solve(right.reshape(-1, 1)).reshape(right.shape)
        return None

    def _precondition(self, r: np.ndarray, is_direct: bool) -> None:
        """Turn a residual into an admissible step."""
        self._remove_multipliers(r)
        self._through((is_direct and self._factor) or self._jacobi, r)
        self.balance(r, -self.sums(r))

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(global_sum(self._comm, np.vdot(a, b)))

    def _lower(self, x: np.ndarray, residual: np.ndarray, energies: np.ndarray) -> None:
        """In place."""
        stretched = energies @ (self._cells.aspects() > STRETCHED)
        energy, stretched = global_sum(self._comm, [energies.sum(), stretched])
        is_direct = stretched > LITTLE_ENERGY * energy and self._factor is not None
        direction, work, before = np.zeros_like(x), np.empty_like(x), np.inf
        gains, least = list[float](), 1e-12 * energy
        while len(gains) < MAX_STEPS and energy > least:
            work[:] = residual
            self._precondition(work, is_direct)
            if not (product := self._dot(residual, work)) > 0:
                break
            # The factor's problem lacks the constraint, so it overrates what is left to gain.
            if is_direct and product < LITTLE_GAIN * energy:
                break
            direction *= product / before
            direction += work
            before = product
            self._energy.multiply(direction, work)
            if not (curvature := self._dot(direction, work)) > 0:
                break
            length = self._dot(residual, direction) / curvature
            for part in self._batches:
                x[part] += length * direction[part]
                residual[part] -= length * work[part]
            gains.append(length**2 * curvature)
            energy -= gains[-1]
            if not is_direct and len(gains) > 2 and sum(gains[-3:]) < LITTLE_GAIN * energy:
                break

    def minimise(self, x: np.ndarray, offset: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Start from some values (cell, value), which are overwritten, beside a fixed tensor.

        Returns:
            The coefficients of the reference's fields, and the energy of each cell.
        """
        energy, wanted = self._energy, self.sums(x)
        found, residual = np.zeros((len(x), len(energy.fields.table))), np.empty_like(x)
        values, bubbles = np.split(found, [x.shape[1]], axis=1)
        energies = energy.relax(x, bubbles, offset, residual)
        for _ in range(3):
            self._lower(x, residual, energies)
            self.balance(x, wanted - self.sums(x))
            before, energies = energies, energy.relax(x, bubbles, offset, residual)
            # After so large a gain, rounding has hidden what is left.
            if global_sum(self._comm, np.sum(energies - 1e-10 * before)) >= 0:
                break
        for part in self._batches:
            values[part] = energy.pulled(x[part], part)
        return found, energies
