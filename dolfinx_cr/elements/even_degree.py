"""Even degree: a Ciarlet element plus the cell function B_K, as one Basix element."""

from math import comb

import basix
import numpy as np
import numpy.typing as npt
from scipy.linalg import block_diag

from dolfinx_cr.common.geometry import orthonormal
from dolfinx_cr.elements._workarounds import overwrite_shape_functions
from dolfinx_cr.elements.definition import Definition, Functionals, expand
from dolfinx_cr.elements.polynomials import cell_function


def _spare_point(nodes: np.ndarray) -> np.ndarray:
    """The centroid or, if that is a node, a point nearby that is far from all nodes."""
    dim = nodes.shape[1]
    candidates = (1 - np.linspace(0, 0.3, 16)[:, None]) * np.full(dim, 1 / (dim + 1))
    distance = np.linalg.norm(candidates[:, None] - nodes, axis=2).min(axis=1).round(8)
    return candidates[[0 if distance[0] > 0 else np.argmax(distance)]]


def with_cell_function(
    base: Definition, dtype: npt.DTypeLike
) -> basix.finite_element.FiniteElement:
    """Add B_K to an element with shape functions N_i, through one more point x_b.

    The shape functions N_i - N_i(x_b) B_K and B_K are dependent on a cell, which Basix does
    not allow. A carrier with the right dofs is built first, and then given these functions.
    """
    dim, top_degree = base.dim, max(base.top_degree, base.degree + 1)
    size = comb(top_degree + dim, dim)
    element = base.create()
    nodes = np.asarray(element.points)
    point = _spare_point(nodes)
    at_point = element.tabulate(0, point)[0, 0, :, 0]

    def padded(coefficients: np.ndarray) -> np.ndarray:
        return np.pad(coefficients, [(0, 0), (0, size - coefficients.shape[1])])

    # The carrier's extra polynomial is the one that the base interpolates worst at x_b.
    dofs_of_polynomials = orthonormal(dim, top_degree, nodes) @ element.interpolation_matrix.T
    miss = orthonormal(dim, top_degree, point)[:, 0] - dofs_of_polynomials @ at_point
    extra = np.eye(1, size, int(np.argmax(np.abs(miss).round(6))))
    old = base.dofs[dim][0]
    interior = Functionals(np.vstack([old.points, point]), block_diag(old.weights, 1.0))
    span = np.vstack([padded(base.span), extra])
    carrier = Definition(base.degree, top_degree, span, [*base.dofs[:dim], [interior]]).create(
        dtype
    )

    bubble = padded(expand(dim, base.degree, lambda x: cell_function(base.degree, x)[None]))
    shape_functions = padded(element.coefficient_matrix) - at_point[:, None] * bubble
    overwrite_shape_functions(carrier, np.vstack([shape_functions, bubble]))
    return carrier
