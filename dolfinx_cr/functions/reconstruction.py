"""The Raviart-Thomas interpolant of a Crouzeix-Raviart velocity."""

from functools import cache
from math import comb

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import (
    SIMPLEX,
    affine_jacobians,
    cell_vertices,
    facet_quadrature,
    invert,
    is_curved,
    orthonormal,
    reference_normals,
)
from dolfinx_cr.elements.family import Element, require_velocity_space
from dolfinx_cr.elements.reference import ReferenceCell, reference_cell
from dolfinx_cr.functions.discontinuous import standalone


@cache
def _raviart_thomas(dim: int, degree: int, discontinuous: bool) -> Element:
    variant = basix.LagrangeVariant.legendre
    return basix.ufl.element("RT", SIMPLEX[dim], degree, variant, discontinuous=discontinuous)


def _moments(dim: int, degree: int, top_degree: int) -> np.ndarray:
    """The Raviart-Thomas dofs of the orthonormal polynomials: (dof, component, polynomial).

    Basix's own quadrature for them is not exact beyond the Raviart-Thomas space.
    """
    facet_points, points, weights = facet_quadrature(dim, degree - 1 + top_degree)
    tests = orthonormal(dim - 1, degree - 1, facet_points) * weights
    size = comb(top_degree + dim, dim)
    rows = [
        np.einsum("c,im->icm", normal, tests @ orthonormal(dim, top_degree, x).T)
        for normal, x in zip(reference_normals(dim), points, strict=True)
    ]
    interior = np.einsum("ec,im->eicm", np.eye(dim), np.eye(comb(degree - 2 + dim, dim), size))
    return np.concatenate([*rows, interior.reshape(-1, dim, size)])


@cache
def _reference_interpolant(reference: ReferenceCell, facet: int | None = None) -> np.ndarray:
    """Raviart-Thomas coefficients of φ_i e_a on the reference cell: (coefficient, i, a).

    With a facet, only the part that its normal moments give.
    """
    dim, degree = reference.dim, reference.degree
    basis = _raviart_thomas(dim, degree, True).basix_element.coefficient_matrix
    moments = _moments(dim, degree, reference.top_degree)
    of_basis = moments[..., : basis.shape[1] // dim].reshape(len(basis), -1) @ basis.T
    of_velocity = (moments @ reference.values.T).swapaxes(1, 2)
    if facet is not None:
        of_velocity[np.arange(len(basis)) // comb(degree + dim - 2, dim - 1) != facet] = 0
    return np.linalg.solve(of_basis, of_velocity.reshape(len(basis), -1)).reshape(of_velocity.shape)


@cache
def reconstructed_shape_functions(reference: ReferenceCell, facet: int | None = None) -> np.ndarray:
    """The interpolant of φ_i e_a in orthonormal polynomials: ((i, a), (polynomial, component))."""
    dim = reference.dim
    basis = _raviart_thomas(dim, reference.degree, True).basix_element.coefficient_matrix
    by_polynomial = basis.reshape(len(basis), dim, -1).swapaxes(1, 2).reshape(len(basis), -1)
    return _reference_interpolant(reference, facet).reshape(len(basis), -1).T @ by_polynomial


def require_straight_cells(mesh: Mesh) -> None:
    """Refuse curved cells, on which the normal moments are not single-valued."""
    if is_curved(mesh):
        raise ValueError(
            "The mesh has curved cells, on which the Raviart-Thomas reconstruction is not "
            "divergence-free. Use straight-sided cells, or pressure_robust=False."
        )


def reconstruct(u: fem.Function) -> fem.Function:
    """Return the Raviart-Thomas interpolant of a CR(p) velocity.

    It has the normal moments of ``u`` up to degree p - 1 on facets, and its moments up to
    degree p - 2 in cells. Its normal component is continuous, and its divergence is the
    projection of the broken divergence onto degree p - 1: zero for a Stokes solution.

    Args:
        u: A vector-valued Crouzeix-Raviart function, or such a part of a mixed function, on
            a mesh of straight cells.

    Returns:
        A function in Basix's ``RT`` element of degree p.
    """
    u = standalone(u)
    V, mesh = u.function_space, u.function_space.mesh
    info = require_velocity_space(V)
    require_straight_cells(mesh)
    inverse, determinant = invert(affine_jacobians(cell_vertices(mesh, slice(None))))
    adjugate = inverse * determinant[:, None, None]
    pulled_back = u.x.array.reshape(-1, info.dim)[V.dofmap.list] @ adjugate.swapaxes(1, 2)

    # Cell by cell first; DOLFINx then orients the facet dofs.
    space = fem.functionspace(mesh, _raviart_thomas(info.dim, info.degree, True))
    broken = fem.Function(space, dtype=u.x.array.dtype)
    interpolant = _reference_interpolant(reference_cell(V.ufl_element()))
    dofs = broken.function_space.dofmap.list
    broken.x.array[dofs] = np.tensordot(pulled_back, interpolant, ([1, 2], [1, 2]))
    space = fem.functionspace(mesh, _raviart_thomas(info.dim, info.degree, False))
    result = fem.Function(space, name=u.name, dtype=u.x.array.dtype)
    result.interpolate(broken)
    result.x.scatter_forward()
    return result
