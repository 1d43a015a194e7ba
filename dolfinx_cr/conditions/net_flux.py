"""Pieces of mesh that Dirichlet conditions enclose, and the net flux through their walls."""

from functools import cached_property
from math import comb, factorial

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.curvature import is_too_curved
from dolfinx_cr.common.dofs import sum_at_dofs
from dolfinx_cr.common.facets import NORMAL_TOLERANCE, normal_degree
from dolfinx_cr.common.geometry import (
    is_curved,
    orthonormal,
)
from dolfinx_cr.common.parallel import any_rank, global_max
from dolfinx_cr.common.pieces import Pieces
from dolfinx_cr.conditions.boundary_values import EXTRA_DEGREE, DirichletFacets
from dolfinx_cr.conditions.dirichlet import FacetBC


def sealed_rows(facets: DirichletFacets) -> np.ndarray:
    """Mark the facets of a velocity whose free components are all tangential."""
    normals = np.abs(facets.rule(2 - 2 * facets.degree).normals).max(axis=1)
    tangential = normals <= NORMAL_TOLERANCE * normals.max(axis=1, keepdims=True)
    return np.all(facets.held | tangential, axis=1)


class NetFlux:
    """The flux of a velocity's boundary values out of the pieces that are marked as enclosed.

    Attributes:
        curved: Whether the mesh has curved cells.
        is_exact: Whether the fixed dofs alone decide the flux. They do unless the cells are too
            curved for the degree, and the divergence is the plain one.
    """

    def __init__(self, facets: DirichletFacets, pieces: Pieces, enclosed: np.ndarray):
        self._facets, self.pieces, mesh = facets, pieces, facets.V.mesh
        self._walls = np.flatnonzero(sealed_rows(facets) & enclosed[pieces.of_cell[facets.cells]])
        self.curved = is_curved(mesh)
        self.is_exact = facets.is_projected or not is_too_curved(facets.V)
        self._rule = facets.rule(self.curved * normal_degree(mesh), self._walls)
        self._dofs = facets.dofs[self._walls]

    @cached_property
    def _weights(self) -> np.ndarray:
        facets, normals = self._facets, self._rule.normals
        if facets.is_projected:
            normals = self._rule.project_weighted(normals, facets.degree - 1)
        return self._rule.moments(facets.element, normals) * facets.fixed[self._dofs]

    def net(self, values: np.ndarray) -> np.ndarray:
        """The outward flux of each piece."""
        return self._by_piece(self._weights * values[self._dofs])

    def gross(self, values: np.ndarray) -> np.ndarray:
        """The size of the terms in that sum."""
        return self._by_piece(np.abs(self._weights * values[self._dofs]))

    def _by_piece(self, values: np.ndarray) -> np.ndarray:
        """Sum an array whose first axis runs over the walls."""
        return self.pieces.sum(values.sum(axis=tuple(range(1, values.ndim))), self._rule.cells)

    def _flux_of_interpolant(self, coefficients: np.ndarray) -> np.ndarray:
        """Flux by facet and component, and an estimate of the error that interpolation made.

        The estimate continues the decay of the orthogonal expansion on each facet by one degree.
        """
        rule, degree = self._rule, self._facets.degree
        dim, comm = rule.mesh.topology.dim, rule.mesh.comm
        values = rule.traces(self._facets.element, coefficients)
        highest = orthonormal(dim - 1, degree, rule.facet_points)[comb(degree + dim - 2, dim - 1) :]
        top = np.linalg.norm((highest * rule.weights) @ values, axis=1) / factorial(dim - 1) ** 0.5
        spread = max(
            global_max(comm, part, -np.inf) + global_max(comm, -part, -np.inf) for part in values.T
        )
        decay = np.minimum(1, top / spread) ** (1 / degree) if spread > 0 else 0
        error = 4 * top * decay * np.abs(rule.normals).sum(axis=1)
        return np.array([(values * rule.normals).sum(axis=1), error])

    def _flux_of_formula(self, bc: FacetBC, used: np.ndarray) -> np.ndarray:
        """Flux by facet and component, and its change from one quadrature rule to another."""
        fluxes = np.zeros((3, len(used), self._rule.normals.shape[2]))
        for flux, extra in zip(fluxes, (EXTRA_DEGREE, 12, 8), strict=True):
            rule = self._facets.rule(extra, self._walls[used])
            values = rule.evaluate(bc.data)
            flux[used] = ((values if bc.data.shape else values[..., None]) * rule.normals).sum(1)
        return np.array([fluxes[0], 4 * np.abs(fluxes[1:] - fluxes[0]).max(axis=0)])

    def _require_balanced_data(
        self, values: np.ndarray, tolerance: float, wanted: np.ndarray | float
    ) -> None:
        """Refuse a net flux that is in the data themselves, not just in their interpolant."""
        facets, coefficients = self._facets, values[self._facets.dofs[self._walls]]
        flux, error = estimate = self._flux_of_interpolant(coefficients)
        for number, bc in enumerate(facets.bcs):
            own = facets.owner[self._walls] == number
            if isinstance(bc, FacetBC) and not isinstance(bc.data.value, fem.Function):
                estimate[:, own] = self._flux_of_formula(bc, own.any(axis=1))[:, own]
            else:
                data = facets.own_coefficients(bc, self._walls)
                estimate[:, own] = self._flux_of_interpolant(data)[:, own]
        net, through = self._by_piece(flux) - wanted, self._by_piece(np.abs(flux.sum(axis=1)))
        through += np.abs(wanted)
        speed = np.abs(self._rule.traces(facets.element, coefficients)).max(axis=2, keepdims=True)
        rounding = 1e-12 * self._by_piece(speed * np.abs(self._rule.normals))
        excess = np.abs(net) - self._by_piece(error) - tolerance * through
        if np.any(excess > rounding):
            piece = np.argmax(excess - rounding)
            raise ValueError(
                f"The Dirichlet data have a net flux of {net[piece]:.6g} out of an enclosed domain "
                f"({abs(net[piece]) / through[piece]:.2%} of the flux through its boundary), so no "
                "divergence-free velocity matches them. Balance inflow and outflow, leave the "
                "outlet without a Dirichlet condition, or raise flux_tolerance to have it removed."
            )

    def outflow(self, values: np.ndarray, own: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A change that is outward everywhere, in proportion to the flux through some walls."""
        facets, walls = self._facets, self._walls[own]
        dofs, weights = facets.dofs[walls], self._weights[own]
        if facets.inside.shape[1]:
            # Facet by facet, through dofs that no neighbour shares.
            flux = (weights * values[dofs]).sum(axis=(1, 2))
            inside = np.take_along_axis(weights, facets.inside[walls, :, None], axis=1)
            dofs, shape = facets.at(facets.inside)[walls], facets.bubble[:, None]
            normals = (shape * inside).sum(axis=1, keepdims=True)
            flux = flux[:, None, None]
        else:
            shape, normals = np.ones(1), sum_at_dofs(facets.V, dofs, weights)[dofs]
            flux = (normals * values[dofs]).sum(axis=2, keepdims=True)
        length = np.maximum((normals**2).sum(axis=2, keepdims=True), np.finfo(float).tiny)
        change = sum_at_dofs(facets.V, dofs, shape * np.abs(flux) * normals / length)
        return change / np.maximum(sum_at_dofs(facets.V, dofs, 1.0), 1)

    def remove(
        self, values: np.ndarray, tolerance: float, wanted: np.ndarray | float = 0.0
    ) -> float:
        """Give each piece the ``wanted`` flux, in place, or refuse the values.

        Each facet's flux changes in proportion to its size, so that walls stay tight.

        Returns:
            The magnitude of the flux that was removed.
        """
        rule, dofs = self._rule, self._dofs
        if not any_rank(rule.mesh.comm, values[dofs].any()):
            return 0.0
        if not self.is_exact:
            # Free dofs carry flux through such facets too, so the fixed ones cannot be balanced.
            # The solver spreads what is left evenly over the piece.
            self._require_balanced_data(values, tolerance, wanted)
            return 0.0
        weights = self._weights

        def imbalance() -> np.ndarray:
            net = self.net(values) - wanted
            size = np.abs(weights).sum(axis=(1, 2)) * np.abs(values[dofs]).max(axis=(1, 2))
            return net * (np.abs(net) > 2e-15 * self._by_piece(size))

        net = initial = imbalance()
        if not net.any():
            return 0.0
        self._require_balanced_data(values, tolerance, wanted)
        # Pieces that share dofs disturb each other's balance, so they may need several sweeps.
        for _ in range(100):
            for piece in np.flatnonzero(net):
                change = self.outflow(values, self.pieces.of_cell[rule.cells] == piece)
                total, size = (self.net(values) - wanted)[piece], self.net(change)[piece]
                if size > 0:
                    values -= total / size * change
            if not (net := imbalance()).any():
                break
        return float(np.abs(initial).sum())
