"""Quadrature on a list of facets, seen from the cells that hold them."""

from math import factorial

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.geometry import (
    cell_entities,
    cell_facet_pairs,
    facet_quadrature,
    invert,
    jacobians_at,
    reference_normals,
)
from dolfinx_cr.common.parallel import errors_on_all_ranks, sum_over_sharers

#: A component of a unit normal below this is rounding.
NORMAL_TOLERANCE = 1e-9


class FacetRule:
    """A quadrature rule on the facets ``local`` of the cells ``cells``.

    Attributes:
        normals: Outward normal times the weight of the point, indexed (facet, point, axis).
    """

    def __init__(self, mesh: Mesh, cells: np.ndarray, local: np.ndarray, degree: int):
        dim = mesh.topology.dim
        self.mesh, self.cells, self.local = mesh, cells, local
        self.facet_points, self.points, self.weights = facet_quadrature(dim, degree)
        self._tables, self._projections = dict[int, np.ndarray](), dict[int, np.ndarray]()
        self.normals = np.empty((len(cells), len(self.weights), dim))
        for facet, points in enumerate(self.points):
            inverse, determinant = invert(jacobians_at(mesh, cells[local == facet], points))
            scale = np.abs(determinant) * self.weights / factorial(dim - 1)
            self.normals[local == facet] = scale[..., None] * (
                reference_normals(dim)[facet] @ inverse
            )

    def evaluate(self, field: Field) -> np.ndarray:
        """Values of the data, indexed (facet, point, *shape). Collective."""
        values = np.empty(self.normals.shape[:2] + field.shape)
        num_facets, count = self.points.shape[:2]
        # One kernel for all facets of the cell is quicker to compile than one for each.
        is_shared = field.is_ufl and not field.uses_normal
        evaluators = [
            field.with_normal(facet).at(
                np.vstack([*self.points]) if is_shared else self.points[facet]
            )
            for facet in range(num_facets)
        ]
        with errors_on_all_ranks(self.mesh.comm):
            for facet, evaluator in enumerate(evaluators):
                start, here = facet * count * is_shared, self.local == facet
                values[here] = evaluator(self.cells[here])[:, start : start + count]
            field.require_finite(values)
        return values

    def tabulate(self, element: FiniteElement) -> np.ndarray:
        """A scalar Basix element's shape functions, indexed (reference facet, point, dof)."""
        if (key := element.hash()) not in self._tables:
            self._tables[key] = np.array([element.tabulate(0, x)[0, :, :, 0] for x in self.points])
        return self._tables[key]

    def at_nodes(
        self, lagrange: FiniteElement, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Project values (facet, point, component) onto the traces of a Lagrange element.

        Returns:
            The element's nodes on each facet, and the values there.
        """
        closure = np.array(lagrange.entity_closure_dofs[-2])
        if (key := lagrange.hash()) not in self._projections:
            shapes = np.take_along_axis(self.tabulate(lagrange), closure[:, None], axis=2)
            weighted = shapes.swapaxes(1, 2) * self.weights
            self._projections[key] = np.linalg.solve(weighted @ shapes, weighted)
        return closure[self.local], self._projections[key][self.local] @ values

    def traces(self, element: FiniteElement, coefficients: np.ndarray) -> np.ndarray:
        """Values (facet, point, component) of coefficients indexed (facet, dof, component)."""
        values = np.empty((*self.normals.shape[:2], coefficients.shape[2]))
        for facet, table in enumerate(self.tabulate(element)):
            values[self.local == facet] = table @ coefficients[self.local == facet]
        return values

    def moments(self, element: FiniteElement, values: np.ndarray) -> np.ndarray:
        """Sum weighted values (facet, point, axis) against shape functions: (facet, dof, axis)."""
        tables = self.tabulate(element)
        result = np.empty((len(values), tables.shape[2], values.shape[2]))
        for facet, table in enumerate(tables):
            result[self.local == facet] = table.T @ values[self.local == facet]
        return result


def normal_axes(mesh: Mesh, mask: np.ndarray) -> np.ndarray:
    """Mark, for each axis, those of the marked facets that are normal to it: (axis, facet)."""
    dim = mesh.topology.dim
    cells, local = cell_facet_pairs(mesh, mask)
    normals = np.abs(FacetRule(mesh, cells, local, 2).normals).max(axis=1)
    across = normals > NORMAL_TOLERANCE * normals.max(axis=1, keepdims=True)
    marks = np.zeros((len(mask), dim))
    marks[cell_entities(mesh, dim - 1)[cells, local]] = across & (
        across.sum(axis=1, keepdims=True) == 1
    )
    return sum_over_sharers(mesh.topology.index_map(dim - 1), marks).T > 0
