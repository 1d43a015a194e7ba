"""Lowers the energy of a reconstruction, by steps that keep it admissible.

So the number of steps, and how they are found, decide only how sharp a bound is.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_cr.common.internals import new_index_map
from dolfinx_cr.common.parallel import global_sum, lasting_comm
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.common.rows import slices
from dolfinx_cr.errors.balance import Balance
from dolfinx_cr.errors.cells import StraightCells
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
#: The entries of the arrays of one batch, and the most of the products of reference tables.
BATCH, MOST_PRODUCTS = 2**17, 2**23


@dataclass(frozen=True)
class Fields:
    """Fields on the reference cell: first those of its boundary, by component, and then bubbles.

    Attributes:
        table: The coefficients of the tensor that is measured: (field, polynomial, entry).
        num_nodes: Those on the boundary.
    """

    table: np.ndarray
    num_nodes: int

    @cached_property
    def _products(self) -> np.ndarray | None:
        count, _, entries = self.table.shape
        if (count * entries) ** 2 > MOST_PRODUCTS:
            return None
        # A metric is symmetric, so each pair of entries counts once.
        products = np.empty((entries * (entries + 1) // 2, count, count))
        for own, a, b in zip(products, *np.triu_indices(entries), strict=True):
            product = self.table[..., a] @ self.table[..., b].T
            own[:] = product + product.T if a < b else product
        return products

    @property
    def batch(self) -> int:
        """The cells to take at once: enough to repay a pass over the products."""
        least = 1 if self._products is None else len(self._products) // 2
        return max(least, BATCH // len(self.table) ** 2)

    def matrices(self, maps: np.ndarray) -> np.ndarray:
        """The Gram matrices on cells that map the entries like this."""
        if self._products is not None:
            a, b = np.triu_indices(maps.shape[1])
            return np.tensordot((maps @ maps.swapaxes(1, 2))[:, a, b], self._products, 1)
        images = (self.table @ maps[:, None]).reshape(len(maps), len(self.table), -1)
        return images @ images.swapaxes(1, 2)


@dataclass(frozen=True)
class Skeleton:
    """The unknowns that cells share. Their values are indexed (cell, component, node).

    Attributes:
        groups: The distribution of the entities, each of which has ``width`` nodes.
        nodes: Those of the owned and ghost cells.
        signs: Turn an owned cell's values into the shared ones: (cell, 1, node).
        fixed: Marks the values that stay, indexed (node, component).
        fluxes: From the values to those through the facets: (cell, facet and row, value).
        plugs: The values that give a unit of each, likewise.
        balances: Each with the rows that it serves.
    """

    groups: IndexMap
    width: int
    nodes: np.ndarray
    signs: np.ndarray
    fixed: np.ndarray
    fluxes: np.ndarray
    plugs: np.ndarray
    balances: list[tuple[Balance, list[int]]]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A single matrix serves all cells."""
    if matrices.ndim == 2:
        return vectors @ matrices.T
    return (matrices @ vectors[..., None])[..., 0]


def _transposed(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return vectors @ matrices if matrices.ndim == 2 else (vectors[:, None] @ matrices)[:, 0]


class Descent:
    """Conjugate gradients, with the bubbles eliminated, that keep each cell's sum of fluxes.

    Args:
        cells: The mesh.
        fields: What the reconstruction is made of.
        skeleton: How the cells share it.
        maps: From the entries of a reference tensor to those whose squares are the energy.
        pull_backs: From the components of a value to the reference's, if these differ.
    """

    def __init__(
        self,
        cells: StraightCells,
        fields: Fields,
        skeleton: Skeleton,
        maps: np.ndarray,
        pull_backs: np.ndarray | None = None,
    ):
        self._cells, self._fields, self._skeleton = cells, fields, skeleton
        self._maps, self._pull_backs = maps, pull_backs
        self._comm = lasting_comm(cells.mesh.comm)
        self._shape = cells.count, skeleton.fixed.shape[1], fields.num_nodes
        self._outer = outer = skeleton.fixed.shape[1] * fields.num_nodes
        groups, width = skeleton.groups, skeleton.width
        ghosts = (groups.ghosts[:, None] * width + np.arange(width)).ravel()
        owners = np.repeat(groups.owners, width)
        index_map = new_index_map(self._comm, groups.size_local * width, ghosts, owners)
        self._shared = SharedNodes(index_map, skeleton.nodes[: cells.count])
        self._is_free = ~skeleton.fixed[: index_map.size_local]
        inner = len(fields.table) - outer
        self._matrices = np.empty((cells.count, outer, outer))
        self._inverses = np.empty((cells.count, inner, inner))
        self._couplings = np.empty((cells.count, inner, outer))
        for part in slices(cells.count, fields.batch):
            self._condense(part)

    def _condense(self, part: slice) -> None:
        whole, outer = self._fields.matrices(self._maps[part]), self._outer
        self._inverses[part] = np.linalg.inv(whole[:, outer:, outer:])
        self._couplings[part] = self._inverses[part] @ whole[:, outer:, :outer]
        own = whole[:, :outer, :outer] - whole[:, :outer, outer:] @ self._couplings[part]
        for _ in range(2 * (self._pull_backs is not None)):
            assert self._pull_backs is not None
            rows = own.reshape(len(own), self._shape[1], -1)
            own = (self._pull_backs[part].swapaxes(1, 2) @ rows).reshape(own.shape).swapaxes(1, 2)
        self._matrices[part] = own

    def _pulled(self, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        if (maps := self._pull_backs) is None:
            return x
        return ((maps.swapaxes(1, 2) if transposed else maps) @ x.reshape(self._shape)).reshape(
            x.shape
        )

    def _by_facet(self, fluxes: np.ndarray) -> np.ndarray:
        count = self._cells.dim + 1
        return fluxes.reshape(len(fluxes), count, fluxes.shape[1] // count)

    def sums(self, x: np.ndarray) -> np.ndarray:
        """Those of each cell's fluxes, indexed (cell, row)."""
        return self._by_facet(_times(self._skeleton.fluxes, x)).sum(axis=1)

    def balancing(self, amounts: np.ndarray) -> np.ndarray:
        """Values with these sums."""
        fluxes = np.empty((len(amounts), self._cells.dim + 1, amounts.shape[1]))
        for balance, rows in self._skeleton.balances:
            fluxes[..., rows] = balance.fluxes(amounts[:, rows])
        return _transposed(self._skeleton.plugs, fluxes.reshape(-1, np.prod(fluxes.shape[1:])))

    def _without_multipliers(self, residual: np.ndarray) -> np.ndarray:
        forces = self._by_facet(_times(self._skeleton.plugs, residual))
        for balance, rows in self._skeleton.balances:
            forces[..., rows] = balance.transposed(forces[..., rows])[:, None]
        flat = forces.reshape(-1, int(np.prod(forces.shape[1:])))
        return residual - _transposed(self._skeleton.fluxes, flat)

    def _through(self, solve: Callable[[np.ndarray], np.ndarray], r: np.ndarray) -> np.ndarray:
        """Apply a solver for the shared values to a residual by cell."""
        signs = self._skeleton.signs
        right = self._shared.collect((signs * r.reshape(self._shape)).swapaxes(1, 2))
        solution = solve(right * self._is_free) * self._is_free
        return (signs * self._shared.spread(solution).swapaxes(1, 2)).reshape(r.shape)

    @cached_property
    def _jacobi(self) -> Callable[[np.ndarray], np.ndarray]:
        """With a block for each entity."""
        own, (count, block, nodes) = self._skeleton, self._shape
        size = own.width * block
        shared = self._shared.nodes.reshape(count, nodes // own.width, own.width)
        places = np.argsort(shared, axis=2) + own.width * np.arange(shared.shape[1])[:, None]
        rows = (places[..., None] + nodes * np.arange(block)).reshape(*shared.shape[:2], size)
        cells = np.arange(count)[:, None, None, None]
        blocks = self._matrices[cells, rows[..., None], rows[:, :, None]]
        sums = SharedNodes(own.groups, shared[..., 0] // own.width).collect(
            blocks.reshape(*shared.shape[:2], size**2)
        )
        sums, is_free = sums.reshape(-1, size, size), self._is_free.reshape(-1, size)
        is_kept = is_free[..., None] & is_free[:, None]
        inverses = np.linalg.inv(np.where(is_kept, sums, np.eye(size)))
        return lambda right: _times(inverses, right.reshape(-1, size)).reshape(right.shape)

    @cached_property
    def _factor(self) -> Callable[[np.ndarray], np.ndarray] | None:
        own, outer = self._skeleton, self._outer

        def matrices(cells: np.ndarray) -> np.ndarray:
            whole, fluxes = self._matrices[cells], own.fluxes
            fluxes = fluxes[None] if fluxes.ndim == 2 else fluxes[cells]
            sums = fluxes.reshape(len(fluxes), self._cells.dim + 1, -1, outer).sum(axis=1)
            sums /= np.linalg.norm(sums, axis=2, keepdims=True)
            added = PENALTY * sums.swapaxes(1, 2) @ sums + SHIFT * np.eye(outer)
            whole += np.einsum("kii->k", whole)[:, None, None] / outer * added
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

    def _direction(self, residual: np.ndarray, is_direct: bool) -> np.ndarray:
        own = self._skeleton
        if is_direct or self._pull_backs is None:
            solve = (is_direct and self._factor) or self._jacobi
            step = self._through(solve, self._without_multipliers(residual))
            return step - self.balancing(self.sums(step))
        # To pass a flux on would cost a velocity much energy, so each facet keeps its own.
        residual = residual - _transposed(own.fluxes, _times(own.plugs, residual))
        step = self._through(self._jacobi, residual)
        return step - _transposed(own.plugs, _times(own.fluxes, step))

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(global_sum(self._comm, np.vdot(a, b)))

    def _lower(self, residual: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """A change of the values."""
        stretched = energies @ (self._cells.aspects() > STRETCHED)
        energy, stretched = global_sum(self._comm, [energies.sum(), stretched])
        is_direct = self._cells.dim == 2 or stretched > LITTLE_ENERGY * energy
        is_direct = is_direct and self._factor is not None
        change, direction, before = np.zeros_like(residual), np.zeros_like(residual), np.inf
        gains, least = list[float](), 1e-12 * energy
        while len(gains) < MAX_STEPS and energy > least:
            step = self._direction(residual, is_direct)
            if not (product := self._dot(residual, step)) > 0:
                break
            if is_direct and product < LITTLE_GAIN * energy:
                break
            direction, before = step + product / before * direction, product
            image = _times(self._matrices, direction)
            if not (curvature := self._dot(direction, image)) > 0:
                break
            length = self._dot(residual, direction) / curvature
            change, residual = change + length * direction, residual - length * image
            gains.append(length**2 * curvature)
            energy -= gains[-1]
            if len(gains) > 2 and sum(gains[-3:]) < LITTLE_GAIN * energy:
                break
        return change

    def _measure(self, x: np.ndarray, bubbles: np.ndarray, offset: np.ndarray) -> np.ndarray:
        coefficients = np.hstack([self._pulled(x), bubbles])
        return (offset + np.tensordot(coefficients, self._fields.table, 1)) @ self._maps

    def minimise(self, x: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Start from some values (cell, value), beside a fixed tensor (cell, polynomial, entry).

        Returns:
            The coefficients of the reference's fields, and the energy of each cell.
        """
        outer, table, wanted = self._outer, self._fields.table, self.sums(x)
        bubbles = np.zeros(self._inverses.shape[:2])
        images = self._measure(x, bubbles, offset)
        for _ in range(3):
            slopes = np.tensordot(images @ self._maps.swapaxes(1, 2), table, ((1, 2), (1, 2)))
            relaxing = _times(self._inverses, slopes[:, outer:])
            energies = np.einsum("kqa,kqa->k", images, images)
            energies -= np.einsum("ki,ki->k", relaxing, slopes[:, outer:])
            residual = _transposed(self._couplings, slopes[:, outer:]) - slopes[:, :outer]
            change = self._lower(self._pulled(residual, transposed=True), energies)
            x = x + change
            x += self.balancing(wanted - self.sums(x))
            bubbles -= relaxing + _times(self._couplings, self._pulled(change))
            before, images = self._dot(images, images), self._measure(x, bubbles, offset)
            # After so large a gain, rounding has hidden what is left.
            if self._dot(images, images) >= 1e-10 * before:
                break
        return np.hstack([self._pulled(x), bubbles]), np.einsum("kqa,kqa->k", images, images)
