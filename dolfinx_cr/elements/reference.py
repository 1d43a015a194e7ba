"""Shape functions and their derivatives, expanded in orthonormal polynomials."""

from functools import cache, cached_property
from math import comb

import numpy as np

from dolfinx_cr.elements.definition import expand
from dolfinx_cr.elements.family import Element, element_info


class ReferenceCell:
    """What all cells of a velocity element have in common.

    Attributes:
        num_pressures: The pressure space is spanned by the first orthonormal polynomials.
        num_boundary: Shape functions on the cell boundary; they come before the interior ones.
        values: Coefficients of the shape functions, indexed (dof, polynomial).
        derivatives: Those of their derivatives, indexed (axis, polynomial, dof).
    """

    def __init__(self, element: Element):
        info = element_info(element)
        assert info is not None
        self.info, self.element = info, element.basix_element
        self.dim, self.degree, self.top_degree = info.dim, info.degree, info.polynomial_degree
        self.num_dofs = self.element.dim
        self.num_boundary = self.num_dofs - len(self.element.entity_dofs[-1][0])
        self.num_pressures = comb(self.degree - 1 + self.dim, self.dim)
        size = comb(self.top_degree + self.dim, self.dim)
        self.values = np.array(self.element.coefficient_matrix[:, :size])
        derivatives = expand(
            self.dim,
            self.top_degree - 1,
            lambda x: self.element.tabulate(1, x)[1:, :, :, 0].transpose(0, 2, 1),
        )
        self.derivatives = np.ascontiguousarray(derivatives.transpose(0, 2, 1))

    def _products(self, count: int | None) -> np.ndarray:
        derivatives = self.derivatives[:, :count]
        return derivatives.transpose(0, 2, 1)[:, None] @ derivatives[None]

    @cached_property
    def mass(self) -> np.ndarray:
        """∫ φ_i φ_j."""
        return self.values @ self.values.T

    @cached_property
    def stiffness(self) -> np.ndarray:
        """∫ ∂_a φ_i ∂_b φ_j, indexed (a, b, i, j)."""
        return self._products(None)

    @cached_property
    def projected_stiffness(self) -> np.ndarray:
        """The same, with both derivatives projected onto the pressure space."""
        return self._products(self.num_pressures)


@cache
def reference_cell(element: Element) -> ReferenceCell:
    """The tables of an element, computed once."""
    return ReferenceCell(element)
