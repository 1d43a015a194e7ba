"""Quadrature on a list of facets, seen from the cells that hold them."""

import hashlib
from functools import cached_property
from math import factorial
from typing import Self

import numpy as np
import numpy.typing as npt
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.geometry import (
    cell_bends,
    cell_entities,
    cell_facet_pairs,
    facet_quadrature,
    invert,
    jacobians_at,
    orthonormal,
    reference_normals,
)
from dolfinx_cr.common.parallel import errors_on_all_ranks, gather_arrays, sum_over_sharers

#: A component of a unit normal below this is rounding.
NORMAL_TOLERANCE = 1e-9


def normal_degree(mesh: Mesh) -> int:
    """The highest degree that a facet's normal, times its measure, can have on such cells."""
    return (mesh.topology.dim - 1) * (mesh.ufl_domain().ufl_coordinate_element().degree - 1)


def bent_cells(mesh: Mesh) -> np.ndarray:
    """The owned cells that are not straight."""
    return np.flatnonzero(cell_bends(mesh).any(axis=(1, 2)))


class FacetRule:
    """A quadrature rule on the facets ``local`` of the cells ``cells``.

    In place of a degree it takes points of the reference facet, and gives them equal weights.

    Attributes:
        normals: Outward normal times the weight of the point, indexed (facet, point, axis).
    """

    def __init__(self, mesh: Mesh, cells: np.ndarray, local: np.ndarray, degree: int | np.ndarray):
        dim = mesh.topology.dim
        self.mesh, self.cells, self.local = mesh, cells, local
        self.facet_points, self.points, self.weights = facet_quadrature(dim, degree)
        self._tables, self._projections = dict[int, np.ndarray](), dict[int, np.ndarray]()
        self._bases: dict[int, np.ndarray] = {}
        self._rows = [np.flatnonzero(local == facet) for facet in range(dim + 1)]
        self.normals = np.empty((len(cells), len(self.weights), dim))
        for facet, rows in enumerate(self._rows):
            inverse, determinant = invert(jacobians_at(mesh, cells[rows], self.points[facet]))
            scale = np.abs(determinant) * self.weights / factorial(dim - 1)
            self.normals[rows] = scale[..., None] * (reference_normals(dim)[facet] @ inverse)

    @classmethod
    def around(cls, mesh: Mesh, cells: np.ndarray, degree: int) -> Self:
        """A rule on all facets of some cells, cell after cell."""
        count = mesh.topology.dim + 1
        return cls(mesh, np.repeat(cells, count), np.tile(np.arange(count), len(cells)), degree)

    @cached_property
    def unit_normals(self) -> np.ndarray:
        """Indexed like ``normals``."""
        return self.normals / np.linalg.norm(self.normals, axis=2, keepdims=True)

    @cached_property
    def shares(self) -> np.ndarray:
        """The weights that give each facet's mean, indexed (facet, point)."""
        measure = np.linalg.norm(self.normals, axis=2)
        return measure / measure.sum(axis=1, keepdims=True)

    def evaluate(self, field: Field) -> np.ndarray:
        """Values of the data, indexed (facet, point, *shape). Collective."""
        values = np.empty(self.normals.shape[:2] + field.shape)
        num_facets, count = self.points.shape[:2]
        # One kernel for all facets of the cell is quicker to compile than one for each.
        if field.is_ufl and not field.uses_normal:
            evaluators = [field.at(self.points.reshape(num_facets * count, -1))]
        else:
            evaluators = [field.with_normal(facet).at(x) for facet, x in enumerate(self.points)]
        with errors_on_all_ranks(self.mesh.comm):
            if len(evaluators) == 1:
                on_all = evaluators[0](self.cells).reshape(-1, num_facets, *values.shape[1:])
                values[:] = on_all[np.arange(len(values)), self.local]
            else:
                for rows, evaluator in zip(self._rows, evaluators, strict=True):
                    values[rows] = evaluator(self.cells[rows])
            field.require_finite(values)
        return values

    def tabulate(self, element: FiniteElement) -> np.ndarray:
        """A scalar Basix element's shape functions, indexed (reference facet, point, dof)."""
        if (key := element.hash()) not in self._tables:
            self._tables[key] = np.array([element.tabulate(0, x)[0, :, :, 0] for x in self.points])
        return self._tables[key]

    def project(self, values: np.ndarray, degree: int) -> np.ndarray:
        """Project values (facet, point, component) onto polynomials on the reference facet."""
        if degree not in self._bases:
            basis = orthonormal(self.mesh.topology.dim - 1, degree, self.facet_points)
            self._bases[degree] = basis / np.sqrt(basis[0] ** 2 @ self.weights)
        basis = self._bases[degree]
        return basis.T @ ((basis * self.weights) @ values)

    def project_weighted(self, values: np.ndarray, degree: int) -> np.ndarray:
        """The same for values that include the weights, as ``normals`` does."""
        weights = self.weights[:, None]
        return weights * self.project(values / weights, degree)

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
        for rows, table in zip(self._rows, self.tabulate(element), strict=True):
            values[rows] = table @ coefficients[rows]
        return values

    def traces_of(self, w: fem.Function) -> np.ndarray:
        """The same for a function."""
        coefficients = w.x.array[component_dofs(w.function_space, self.cells)]
        return self.traces(w.ufl_element().basix_element, coefficients)

    def moments(self, element: FiniteElement, values: np.ndarray) -> np.ndarray:
        """Sum weighted values (facet, point, axis) against shape functions: (facet, dof, axis)."""
        tables = self.tabulate(element)
        result = np.empty((len(values), tables.shape[2], values.shape[2]))
        for rows, table in zip(self._rows, tables, strict=True):
            result[rows] = table.T @ values[rows]
        return result

    def flux_weights(self, element: FiniteElement, degree: int) -> np.ndarray:
        """The flux of each shape function's projection onto a degree: (facet, dof, axis)."""
        return self.moments(element, self.project_weighted(self.normals, degree))


def facets_key(mesh: Mesh, facets: npt.ArrayLike) -> bytes:
    """A key for a list of facets. It holds those of all ranks, as two lists can agree on one."""
    listed = np.asarray(facets)
    digest = hashlib.sha256(repr((listed.dtype, listed.shape)).encode() + listed.tobytes()).digest()
    return gather_arrays(mesh.comm, np.frombuffer(digest, dtype=np.uint8))[0].tobytes()


def are_bent(normals: np.ndarray) -> np.ndarray:
    """Mark the facets whose unit normals (facet, point, axis) differ."""
    return np.ptp(normals, axis=1).max(axis=1) > NORMAL_TOLERANCE


def flux_rule(V: fem.FunctionSpace, mask: np.ndarray) -> tuple[FacetRule, np.ndarray]:
    """A rule on the marked facets, and the flux of each CR shape function: (facet, node, axis)."""
    mesh, element = V.mesh, V.ufl_element()
    degree = element.embedded_subdegree
    rule = FacetRule(mesh, *cell_facet_pairs(mesh, mask), 2 * degree - 1 + normal_degree(mesh))
    return rule, rule.flux_weights(element.basix_element, degree - 1)


def normal_axes(mesh: Mesh, mask: np.ndarray) -> np.ndarray:
    """Mark, for each axis, those of the marked facets that are normal to it: (axis, facet)."""
    dim = mesh.topology.dim
    cells, local = cell_facet_pairs(mesh, mask)
    normals = np.abs(FacetRule(mesh, cells, local, 2 + normal_degree(mesh)).normals).max(axis=1)
    across = normals > NORMAL_TOLERANCE * normals.max(axis=1, keepdims=True)
    marks = np.zeros((len(mask), dim))
    marks[cell_entities(mesh, dim - 1)[cells, local]] = across & (
        across.sum(axis=1, keepdims=True) == 1
    )
    return sum_over_sharers(mesh.topology.index_map(dim - 1), marks).T > 0
