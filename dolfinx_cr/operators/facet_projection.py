"""The divergence on cells that are too curved for the element's degree.

A Crouzeix-Raviart function of degree p is continuous only in Π v, the projection of its trace below
degree p on the reference facet. If the weighted normal N has a higher degree, two cells disagree
on the flux ∫ v · N between them, and a constant pressure pushes fluid through the facet. So

    b(v, q) = -(q, div v) + Σ ∫ q (v - Π v) · N    over all facets of each cell,

which gives each facet the one flux ∫ Π v · N. The new term is zero on straight cells. Tractions are
tested with Π v too, so that a constant pressure outside cancels the same one inside.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.facets import FacetRule, normal_degree
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.reference import ReferenceCell, reference_cell
from dolfinx_cr.operators.sparse import Entries
from dolfinx_cr.operators.stored import PLAIN, TRANSPOSED, add_rectangles
from dolfinx_cr.operators.term import CellTerm, Term


def exact_degree(mesh: Mesh, degree: int) -> int:
    """That of the new term's integrand, for velocities of this degree."""
    return 2 * degree - 1 + normal_degree(mesh)


def facet_matrices(
    mesh: Mesh,
    cells: np.ndarray,
    reference: ReferenceCell,
    pressures: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The new term, indexed (cell, pressure, component, dof).

    ``pressures`` gives their basis at reference points, indexed (pressure, point).
    """
    rule = FacetRule.around(mesh, cells, exact_degree(mesh, reference.degree))
    shapes = rule.tabulate(reference.element)
    gaps = shapes - rule.project(shapes, reference.degree - 1)
    products = np.einsum("fmq,fqi->fqmi", np.array([pressures(x) for x in rule.points]), gaps)
    normals = rule.normals.reshape(len(cells), *gaps.shape[:2], reference.dim)
    return np.tensordot(normals, products, ((1, 2), (0, 1))).swapaxes(1, 2)


class FacetProjection(Term):
    """The new term between a velocity and a pressure, and its transpose."""

    def __init__(self, unknowns: Unknowns):
        velocity, pressure = unknowns.fields
        reference = reference_cell(velocity.V.ufl_element())
        element = pressure.V.ufl_element().basix_element
        cells = np.arange(len(pressure.dofs))
        self._pressures = np.ascontiguousarray(pressure.dofs[..., 0])
        self._velocities = velocity.dofs.reshape(len(cells), velocity.height)
        self._matrices = np.empty((len(cells), element.dim, reference.num_dofs, reference.dim))
        for part in slices(len(cells), 2**10):
            self._matrices[part] = facet_matrices(
                unknowns.mesh, cells[part], reference, lambda x: element.tabulate(0, x)[0, ..., 0].T
            ).swapaxes(2, 3)
        self._flat = self._matrices.reshape(len(cells), element.dim, velocity.height)

    def entries(self) -> Entries:
        """Its rows, columns and values."""
        arrays = self._pressures[..., None], self._velocities[:, None], self._flat
        *dofs, values = (array.ravel() for array in np.broadcast_arrays(*arrays))
        return np.concatenate(dofs), np.concatenate(dofs[::-1]), np.tile(values, 2)

    def _add(self, matrices: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        add_rectangles(matrices, self._pressures, self._velocities, PLAIN | TRANSPOSED, x, y)

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        self._add(self._flat, x, y)
        if sizes is not None:
            self._add(np.abs(self._flat), np.abs(x), sizes)

    def add_to_cells(self, leading: CellTerm, cells: np.ndarray, matrices: np.ndarray) -> None:
        columns, rows = map(leading.rows, leading.unknowns.fields)
        matrices[:, rows[..., None], columns] += self._matrices[cells]
        matrices[:, columns, rows[..., None]] += self._matrices[cells]


def flux_gaps(rule: FacetRule, v: fem.Function, degree: int) -> np.ndarray:
    """(v - Π v) · N with the rule's weights, indexed (facet, point)."""
    values = rule.traces_of(v)
    return ((values - rule.project(values, degree - 1)) * rule.normals).sum(axis=2)
