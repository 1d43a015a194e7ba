"""The velocity s near a Crouzeix-Raviart one that is continuous and has no divergence.

It is found as the correction w = s - u. That is small, so on curved cells it can be measured as if
they were straight.
"""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.geometry import (
    facet_mask,
    invert,
    is_curved,
    jacobians_at,
    orthonormal,
)
from dolfinx_cr.common.parallel import from_owners, global_max
from dolfinx_cr.common.rows import slices
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.elements.family import require_velocity_space
from dolfinx_cr.errors.balance import Balance
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.errors.descent import Descent, FacetMap, Skeleton
from dolfinx_cr.errors.energy import BATCH, Energy
from dolfinx_cr.errors.held import FACET, Held
from dolfinx_cr.errors.nodes import SharedNodes
from dolfinx_cr.errors.split import Split, reference_split

#: By dimension, how many degrees beyond those of s the boundary data are followed.
DATA_DEGREES = {2: 8, 3: 3}


@dataclass(frozen=True)
class Correction:
    """The field w.

    Attributes:
        coefficients: Those of the split's fields and sources, on each cell.
        squares: Those of its gradient's norm on each cell.
    """

    coefficients: np.ndarray
    squares: np.ndarray


class Traces:
    """Continuous functions of one degree on the cells' boundaries: (cell, component, node)."""

    def __init__(self, cells: StraightCells, split: Split, held: Held):
        self._cells, self.split, self._held = cells, split, held
        space = fem.functionspace(cells.mesh, ("Lagrange", split.element.degree))
        self.nodes = space.dofmap.list[:, : len(split.points)]
        self.shared = SharedNodes(space.dofmap.index_map, self.nodes[: cells.count])
        self._closure = np.zeros(split.means.shape)
        np.put_along_axis(self._closure, np.array(split.element.entity_closure_dofs[-2]), 1, axis=1)
        self._counts = self.shared.collect(self._closure.T @ held.kept)
        is_used = self.shared.collect(np.ones((*self.shared.nodes.shape, 1))) > 0
        self.fixed = from_owners(self.shared.index_map, (self._counts > 0) | ~is_used)
        self.is_held = self.fixed[self.shared.nodes].swapaxes(1, 2)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Over the cells at each node."""
        sums = self.shared.sums(
            np.pad(values.swapaxes(1, 2), [(0, 0), (0, 0), (0, 1)], constant_values=1)
        )
        return (sums[..., :-1] / sums[..., -1:]).swapaxes(1, 2)

    def data(self) -> tuple[np.ndarray, float]:
        """The held values, and the most by which two facets differ about one."""
        dim, split = self._cells.dim, self.split
        element = split.element
        points = basix.create_element(
            element.family, FACET[dim], element.degree, element.lagrange_variant
        ).points
        rule, values = self._held.at(points)
        places = rule.cells[:, None], rule.tabulate(element).argmax(axis=2)[rule.local]
        sums = np.zeros((*self.shared.nodes.shape, dim))
        np.add.at(sums, places, values)
        means = self.shared.spread(self.shared.collect(sums) / np.maximum(self._counts, 1))
        gaps = (means[places] - values) * self._held.kept[rule.cells, rule.local, None]
        return means.swapaxes(1, 2), global_max(self._cells.mesh.comm, np.abs(gaps))

    def flux_maps(self, part: np.ndarray | slice = slice(None)) -> tuple[FacetMap, FacetMap]:
        """The skeleton's fluxes and plugs. A plug changes a held component only if it must."""
        normals, held = self._cells.normals[part], self._held
        ways = normals * (held.is_sealed[part, :, None] | ~held.kept[part])
        ways /= (ways * normals).sum(axis=2, keepdims=True)
        return FacetMap(self.split.means, normals), FacetMap(self.split.bubbles, ways)


class Conforming:
    """It serves any velocity of one space with the same held components.

    The degree of s is the least that is sharp, plus ``extra``.
    """

    def __init__(self, cells: StraightCells, V: fem.FunctionSpace, held: Held, extra: int = 0):
        info, dim, mesh = require_velocity_space(V), cells.dim, cells.mesh
        self._cells, self._held, self._V = cells, held, V
        degree = max(info.degree + 1, dim) + extra
        self.split = split = reference_split(dim, degree, max(degree, info.polynomial_degree))
        self._traces = traces = Traces(cells, split, held)
        self._fluxes, self._plugs = traces.flux_maps()
        closed = facet_mask(mesh, cells.facets[held.is_sealed])
        self._balance = Balance(
            cells, closed, facet_mask(mesh, None) & ~closed, np.ones(cells.count)
        )
        skeleton = Skeleton(
            traces.shared.index_map,
            traces.nodes,
            None,
            traces.fixed,
            self._fluxes,
            self._plugs,
            [(self._balance, [0])],
        )
        # The field J ŵ has the gradient J ∇ŵ J⁻¹.
        maps = np.einsum("kia,kcj,k->kacij", cells.jacobians, cells.inverses, np.sqrt(cells.sizes))
        self._maps = maps.reshape(cells.count, dim**2, dim**2)
        self._descent = Descent(cells, Energy(split.fields, self._maps, cells.inverses), skeleton)
        self._data, self.data_gap = traces.data()

    def _coefficients(self, u: fem.Function) -> np.ndarray:
        """Indexed (cell, component, dof)."""
        return u.x.array[component_dofs(self._V, slice(self._cells.count))].swapaxes(1, 2)

    def _at(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        table = self._V.ufl_element().basix_element.tabulate(0, points)[0, ..., 0]
        return np.tensordot(coefficients, table, (2, 1))

    def _divergence(self, coefficients: np.ndarray) -> np.ndarray:
        """In the cell's polynomials. On curved cells the mean is left to the flow's own fluxes."""
        cells, degree = self._cells, self.split.inner_degree - 1
        points, weights = quadrature(cells.dim, 2 * degree)
        slopes = self._V.ufl_element().basix_element.tabulate(1, points)[1:, ..., 0]
        tests = orthonormal(cells.dim, degree, points) * weights
        if not is_curved(cells.mesh):
            return np.tensordot(cells.inverses @ coefficients, tests @ slopes, ((1, 2), (0, 2)))
        moments = np.empty((cells.count, len(tests)))
        for part in slices(cells.count, 2**10):
            inverses = invert(jacobians_at(cells.mesh, part, points))[0]
            gradients = np.einsum("kcn,aqn->kqac", coefficients[part], slopes, optimize=True)
            moments[part] = (inverses * gradients).sum(axis=(2, 3)) @ tests.T
        moments[:, 0] = 0
        return moments

    def correct(self, u: fem.Function) -> Correction:
        """That for which s has the boundary data, as far as its degree can."""
        cells, split, traces = self._cells, self.split, self._traces
        coefficients = self._coefficients(u)
        own = self._at(coefficients, split.points)
        x = np.where(traces.is_held, self._data, traces.average(own)) - own
        # The jumps of u have no mean, so its means on the facets are better than the average's.
        x -= (x @ split.means.T * ~self._held.kept.swapaxes(1, 2)) @ split.bubbles
        x = x.reshape(cells.count, split.fields.num_outer)
        x += self._plugs.transposed(self._held.missing_fluxes(u)[..., None] - self._fluxes(x))
        divergence = self._divergence(coefficients)
        constant = orthonormal(cells.dim, 0, split.points[:1])[0, 0]
        amounts = -(cells.sizes * divergence[:, 0] / constant)[:, None] - self._descent.sums(x)
        self._descent.balance(x, amounts - self._balance.excess(amounts, cells.sizes))
        found, squares = self._descent.minimise(
            x, lambda part: np.tensordot(-divergence[part], split.sources, 1)
        )
        return Correction(np.hstack([found, -divergence]), squares)

    def _values(
        self, split: Split, coefficients: np.ndarray, part: np.ndarray | slice
    ) -> np.ndarray:
        cells = self._cells
        values = np.tensordot(coefficients, split.values[: coefficients.shape[1]], 1)
        return (
            values @ cells.jacobians[part].swapaxes(1, 2) * np.sqrt(cells.sizes[part, None, None])
        )

    def masses(self, w: Correction) -> np.ndarray:
        """The squares of its own norm on each cell."""
        masses = np.empty(self._cells.count)
        for part in slices(len(masses), max(1, BATCH // self.split.values[0].size)):
            values = self._values(self.split, w.coefficients[part], part)
            masses[part] = np.einsum("kqa,kqa->k", values, values)
        return masses

    def expansions(self, u: fem.Function, w: Correction) -> tuple[np.ndarray, np.ndarray]:
        """Those of s and of its gradient, in orthonormal polynomials on the cells' parts."""
        cells, split, coefficients = self._cells, self.split, self._coefficients(u)
        values, slopes = split.expand(self._V.ufl_element().basix_element)
        roots = np.sqrt(cells.sizes)[:, None, None]
        gradient = np.einsum(
            "kin,qan,kaj->kqij", coefficients, slopes, cells.inverses, optimize=True
        )
        table = np.concatenate([split.fields.table, split.sources])
        return (
            values @ coefficients.swapaxes(1, 2) * roots
            + self._values(split, w.coefficients, slice(None)),
            gradient.reshape(cells.count, len(slopes), cells.dim**2) * roots
            + np.tensordot(w.coefficients, table, 1) @ self._maps,
        )

    def rest_of_data(self, u: fem.Function, w: Correction) -> tuple[np.ndarray, np.ndarray]:
        """The squared norms of the gradient and of the values of a field that adds it to s."""
        cells, dim, low = self._cells, self._cells.dim, self.split
        degree = low.element.degree + DATA_DEGREES[dim]
        traces = Traces(cells, high := reference_split(dim, degree, degree), self._held)
        part = np.flatnonzero(traces.is_held.any(axis=(1, 2)))
        x = w.coefficients[part, : dim * len(low.points)].reshape(len(part), dim, len(low.points))
        present = cells.jacobians[part] @ x @ low.shapes(high.points).T
        present += self._at(self._coefficients(u)[part], high.points)
        rest = (traces.data()[0][part] - present) * traces.is_held[part]
        fluxes, plugs = traces.flux_maps(part)
        flat = rest.reshape(len(part), high.fields.num_outer)
        rest = cells.inverses[part] @ (flat - plugs.transposed(fluxes(flat))).reshape(rest.shape)
        rest, squares = rest.reshape(flat.shape), np.zeros((2, cells.count))
        gradient = np.tensordot(rest, high.fields.table[: rest.shape[1]], 1) @ self._maps[part]
        squares[0, part] = np.square(gradient).sum(axis=(1, 2))
        squares[1, part] = np.square(self._values(high, rest, part)).sum(axis=(1, 2))
        return squares[0], squares[1]
