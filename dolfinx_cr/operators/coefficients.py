"""What a form's terms amount to on each cell, read from its matrices.

A form does not name its viscosity or its wind, but its values on polynomials of low degree tell
them. They only shape preconditioners, so they need not be exact.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

from dolfinx_cr.common.geometry import (
    affine_jacobians,
    barycentric,
    cell_vertices,
    invert,
)
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.operators.term import CellTerm


@dataclass(frozen=True)
class Transport:
    """Means, on each owned cell, of the coefficients in reaction u - div(viscosity ∇u)."""

    viscosity: np.ndarray
    reaction: np.ndarray


def _functions(term: CellTerm, field: Unknown, power: int = 1) -> np.ndarray:
    """Powers of the barycentric coordinates in each component: (component, vertex, row)."""
    element, rows = field.V.ufl_element().basix_element, term.rows(field)
    coefficients = barycentric(element.points) ** power @ element.interpolation_matrix.T
    functions = np.zeros((rows.shape[1], len(coefficients), term.unknowns.rows[-1].stop))
    for own, places in zip(functions, rows.T, strict=True):
        own[:, places] = coefficients
    return functions


def _volumes(vertices: np.ndarray) -> np.ndarray:
    return np.abs(invert(affine_jacobians(vertices))[1]) / factorial(vertices.shape[2])


def divergence_factors(term: CellTerm, velocity: Unknown, pressure: Unknown) -> list[np.ndarray]:
    """Those of -(q, div u) and of -(p, div v) on each cell, in either order of integration."""
    vertices = cell_vertices(term.unknowns.mesh)
    count, corners, dim = vertices.shape
    x = vertices - vertices.mean(axis=1, keepdims=True)
    flows = _functions(term, velocity).reshape(dim * corners, -1)
    (hats,) = _functions(term, pressure)
    blocks = term.tested(hats, flows), term.tested(flows, hats).swapaxes(1, 2)
    factors = []
    for block in blocks:
        block = block.reshape(count, corners, dim, corners)
        spreading = np.einsum("kicj,kjc->k", block, x)
        pushing = np.einsum("kicj,kic->k", block, x)
        factors.append((pushing - spreading) / (dim * _volumes(vertices)))
    return factors


def read_transport(term: CellTerm, field: Unknown, sign: float) -> Transport:
    """Those of the mean of a field's components, whose equations have this sign."""
    raise NotImplementedError
