"""The stress σ near a given one whose rows lie in H(div), and which balances the loads.

Its rows are of Raviart and Thomas. They are found on the reference cell, to which the Piola map
takes them.
"""

from dataclasses import dataclass
from functools import cache
from math import comb, factorial

import basix
import numpy as np

from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.geometry import (
    SIMPLEX,
    facet_mask,
    from_one_cell,
    orthonormal,
    reference_normals,
)
from dolfinx_cr.common.parallel import equal_rows, from_owners, global_indices, num_local
from dolfinx_cr.errors.balance import Balance
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.errors.descent import Descent, FacetMap, Skeleton
from dolfinx_cr.errors.energy import Energy, Fields, Tensor
from dolfinx_cr.errors.nodes import SharedNodes
from dolfinx_cr.solvers.preconditioners.facet_polynomials import FacetPolynomials
from dolfinx_cr.solvers.preconditioners.laplacian import polynomial_derivatives


@dataclass(frozen=True)
class Tractions:
    """Given ones, indexed (facet, point, row), and the projections onto where they apply."""

    rule: FacetRule
    values: np.ndarray
    directions: np.ndarray


@dataclass(frozen=True)
class Stress:
    """The result, on each cell.

    Attributes:
        change: σ less the given stress, in the basis in which that is given.
        norms: Those of that change, or of its deviator, times the weight.
        traction_terms: What the tractions beyond its degree can do to a unit gradient.
        excess: The force by row that no free facet can take.
    """

    change: Tensor
    norms: np.ndarray
    traction_terms: np.ndarray
    excess: np.ndarray


@cache
def _reference(dim: int, degree: int, rows: int, traces: bytes) -> tuple[Fields, np.ndarray]:
    """The fields with unit traces and the bubbles; and bubbles for each divergence but the mean."""
    size = comb(degree + 1 + dim, dim)
    element = basix.create_element(
        basix.ElementFamily.RT, SIMPLEX[dim], degree + 1, basix.LagrangeVariant.legendre
    )
    span = element.wcoeffs.reshape(-1, dim, size).swapaxes(1, 2)
    on_facets = np.tensordot(np.frombuffer(traces).reshape(-1, size, dim), span, ((1, 2), (1, 2)))
    slopes = polynomial_derivatives(dim, degree + 1)[:, 1 : comb(degree + dim, dim)]
    conditions = np.vstack([on_facets, np.einsum("amn,rna->mr", slopes, span)])
    left, sizes, right = np.linalg.svd(conditions)
    inverse = np.tensordot(left / sizes @ right[: len(sizes)], span, 1)
    parts = inverse[: len(on_facets)], np.tensordot(right[len(sizes) :], span, 1)
    table = np.concatenate(
        [
            np.einsum("ij,rqa->irqja", np.eye(rows), own).reshape(-1, size, rows * dim)
            for own in parts
        ]
    )
    fields = Fields(table, (rows, len(on_facets)), len(on_facets) // (dim + 1))
    return fields, inverse[len(on_facets) :]


class Equilibration:
    """It serves any loads on one mesh with the same conditions.

    Args:
        cells: The mesh.
        degree: That of the divergence and of the tractions.
        held: Marks (cell, facet, row) where the traction may be any. With one row the whole stress
            is measured, and else its deviator.
        weights: The factor of each cell's norm.
        is_weak: Marks the held facets on which only the traction's mean may change.
    """

    def __init__(
        self,
        cells: StraightCells,
        degree: int,
        held: np.ndarray,
        weights: np.ndarray,
        is_weak: np.ndarray | None = None,
    ):
        mesh, dim, rows = cells.mesh, cells.dim, held.shape[2]
        self._cells, self._degree, self._held = cells, degree, held
        self._polynomials = polynomials = FacetPolynomials(mesh, degree)
        self._normals = reference_normals(dim) / factorial(dim - 1)
        traces = polynomials.moments(degree + 1)[..., None] * self._normals[:, None, None]
        self._traces = traces.reshape(-1, *traces.shape[2:])
        fields, self._sources = _reference(dim, degree, rows, self._traces.tobytes())
        index_map, width = mesh.topology.index_map(dim - 1), polynomials.count
        self._facets = SharedNodes(index_map, cells.facets)
        numbers = global_indices(mesh.topology.index_map(dim))[:, None].repeat(dim + 1, axis=1)
        self._signs = np.where(from_one_cell(mesh, dim - 1, numbers) == numbers, 1.0, -1.0)[
            : cells.count
        ]
        self._balances = self._find_balances(weights)
        is_fixed = cells.is_outer[..., None] & ~held
        if is_weak is not None:
            is_fixed |= is_weak[..., None]
        fixed = from_owners(index_map, self._facets.collect(1.0 * is_fixed)) > 0
        means = polynomials.moments(0)[0, :, 0] / np.sqrt(factorial(dim))
        fluxes = FacetMap(np.kron(np.eye(dim + 1), means))
        nodes = polynomials.facets[..., None] * width + polynomials.order
        skeleton = Skeleton(
            index_map,
            nodes.reshape(len(nodes), fields.shape[1]).astype(np.int32),
            self._signs.astype(np.int8).repeat(width, axis=1)[:, None],
            fixed[: num_local(index_map)].repeat(width, axis=0),
            fluxes,
            fluxes,
            self._balances,
        )
        # The rows are J σ̂ over the determinant.
        maps = np.einsum("ij,kba->kiajb", np.eye(rows), cells.jacobians)
        if rows > 1:
            maps -= np.einsum("kia,jb->kiajb", cells.jacobians, np.eye(dim)) / dim
        maps = maps.reshape(cells.count, rows * dim, rows * dim)
        maps *= (weights / np.sqrt(cells.sizes))[:, None, None]
        self._descent = Descent(cells, Energy(fields, maps), skeleton)
        self._table = fields.table

    def _find_balances(self, weights: np.ndarray) -> list[tuple[Balance, list[int]]]:
        """Rows with the same conditions share one."""
        cells, mesh, held = self._cells, self._cells.mesh, self._held
        balances = []
        for rows in equal_rows(mesh.comm, np.moveaxis(held, 2, 0)):
            free = facet_mask(mesh, cells.facets[held[..., rows[0]]])
            balances.append(
                (Balance(cells, facet_mask(mesh, None) & ~free, free, weights**2), rows)
            )
        return balances

    def _averaged(self, own: np.ndarray) -> np.ndarray:
        """Tractions (cell, facet, polynomial, row) that both sides share, unless they are held."""
        cells, order = self._cells, self._polynomials.order[: self._cells.count, ..., None]
        signs, shared = self._signs[..., None, None], np.empty_like(own)
        np.put_along_axis(shared, order, signs * own, axis=2)
        sums = self._facets.sums(shared.reshape(*own.shape[:2], int(np.prod(own.shape[2:]))))
        means = signs * np.take_along_axis(sums.reshape(own.shape), order, axis=2) / 2
        return np.where((cells.is_outer[..., None] | self._held)[:, :, None], own, means)

    def _add_tractions(self, x: np.ndarray, stress: np.ndarray, given: Tractions) -> np.ndarray:
        """Put them into x, and return the terms of what is left of them."""
        cells, rule, dim = self._cells, given.rule, self._cells.dim
        measure = np.linalg.norm(rule.normals, axis=2) / rule.weights
        shapes = np.array([orthonormal(dim, self._degree + 1, points).T for points in rule.points])
        own = (
            shapes[rule.local]
            @ (stress[rule.cells] @ self._normals[rule.local, None, :, None])[..., 0]
        )
        wanted = given.values * measure[..., None]
        wanted = (given.directions @ wanted[..., None])[..., 0]
        lack = wanted - (given.directions @ own[..., None])[..., 0]
        x[rule.cells, rule.local] += (
            self._polynomials.values(rule.facet_points) * rule.weights @ lack
        )
        rest = (given.directions @ (wanted - rule.project(wanted, self._degree))[..., None])[..., 0]
        # The trace inequality for a function without a mean on the cell.
        factors = (
            (1 / np.pi**2 + 2 / (dim * np.pi)) * cells.diameters**2 * factorial(dim) / cells.sizes
        )
        terms = np.sqrt(factors[rule.cells] * (np.square(rest).sum(axis=2) @ rule.weights))
        return np.bincount(rule.cells, terms, cells.count)

    def balance(
        self,
        stress: np.ndarray,
        force: np.ndarray,
        tractions: Tractions | None = None,
        spreading: np.ndarray | None = None,
    ) -> Stress:
        """Find σ with div σ = -force.

        Args:
            stress: Its pull-back in polynomials of one degree more: (cell, polynomial, row, axis).
            force: Times the determinant, in those of the degree: (cell, polynomial, row).
            tractions: Those on the boundary.
            spreading: The cells' shares of a force that cannot be balanced, or else their sizes.
        """
        cells, rows = self._cells, force.shape[2]
        own = np.tensordot(stress, self._traces, ((1, 3), (1, 2))).swapaxes(1, 2)
        x = self._averaged(own.reshape(cells.count, cells.dim + 1, self._polynomials.count, rows))
        terms = (
            np.zeros(cells.count)
            if tractions is None
            else self._add_tractions(x, stress, tractions)
        )
        x = np.moveaxis(x, 3, 1).reshape(cells.count, rows * len(self._traces))
        amounts = -force[:, 0] / np.sqrt(factorial(cells.dim)) - self._descent.sums(x)
        excess = np.empty_like(amounts)
        for balance, own_rows in self._balances:
            weights = cells.sizes
            if spreading is not None:
                has_weight = balance.pieces.sum(spreading) > 0
                weights = np.where(has_weight[balance.pieces.of_cell], spreading, weights)
            excess[:, own_rows] = balance.excess(amounts[:, own_rows], weights)
        self._descent.balance(x, amounts - excess)

        def offset(part: slice) -> np.ndarray:
            sources = np.tensordot(force[part, 1:], self._sources, (1, 0)).swapaxes(1, 2)
            return (-sources - stress[part]).reshape(-1, *self._table.shape[1:])

        coefficients, squares = self._descent.minimise(x, offset)

        def change(part: slice) -> np.ndarray:
            return offset(part) + np.tensordot(coefficients[part], self._table, 1)

        return Stress(change, np.sqrt(squares), terms, excess)
