"""Upwinding within each cell, which stands in for the terms on interior facets.

Across a facet, a Crouzeix-Raviart function of degree p jumps only in the part of its trace that is
orthogonal to the lower degrees. A penalty on that part of each cell's own trace damps the same
functions as the upwind term does, but needs no neighbour. It only shapes preconditioners.
"""

import numpy as np

from dolfinx_cr.common.geometry import facet_quadrature, orthonormal
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.operators.coefficients import Transport
from dolfinx_cr.operators.term import CellTerm, Term


class Upwinding(Term):
    """That penalty on each component of a field, whose equations have this sign."""

    def __init__(self, field: Unknown, transport: Transport, sign: float = 1.0):
        self._field = field
        element, dim = field.V.ufl_element(), field.V.mesh.topology.dim
        on_facet, points, weights = facet_quadrature(dim, 2 * element.embedded_superdegree)
        roots = np.sqrt(weights)[:, None]
        low = orthonormal(dim - 1, element.embedded_subdegree - 1, on_facet).T
        low = np.linalg.qr(roots * low)[0]
        traces = roots * np.array([element.basix_element.tabulate(0, x)[0, ..., 0] for x in points])
        traces -= low @ (low.T @ traces)
        self._penalties = traces.swapaxes(1, 2) @ traces
        # The second term makes the cells' convection antisymmetric.
        fluxes = transport.fluxes()
        self._factors = sign * (np.abs(fluxes) / 2 + (transport.by_parts - 0.5) * fluxes)

    def scalar_matrices(self, cells: np.ndarray) -> np.ndarray:
        """Those for one component."""
        return np.tensordot(self._factors[cells], self._penalties, 1)

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        dofs = self._field.dofs
        for factors, penalty in zip(self._factors.T, self._penalties, strict=True):
            np.add.at(y, dofs.ravel(), (factors[:, None, None] * (penalty @ x[dofs])).ravel())

    def add_to_cells(self, leading: CellTerm, cells: np.ndarray, matrices: np.ndarray) -> None:
        own = self.scalar_matrices(cells)
        for component in range(self._field.dofs.shape[2]):
            rows = leading.component_rows(self._field, component)
            matrices[:, rows, rows] += own
