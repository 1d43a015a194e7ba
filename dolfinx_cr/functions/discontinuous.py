"""Exact conversion to discontinuous Lagrange functions."""

import basix
import basix.ufl
from dolfinx import fem

from dolfinx_cr.elements._workarounds import rebuild_subspace
from dolfinx_cr.elements.family import polynomial_degree


def standalone(u: fem.Function) -> fem.Function:
    """The function itself or, for a part such as ``w.sub(0)``, a copy in a space of its own."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"Expected a dolfinx.fem.Function, got {type(u).__name__}.")
    if u.ufl_element().is_mixed:
        raise ValueError("The function is mixed; pass its parts, such as w.sub(0), one by one.")
    if len(u.function_space.component()) == 0:
        return u
    space, parent_dofs = rebuild_subspace(u.function_space)
    copy = fem.Function(space, name=u.name, dtype=u.x.array.dtype)
    copy.x.array[:] = u.x.array[parent_dofs]
    return copy


def interpolate_to_dg(u: fem.Function, degree: int, variant: basix.LagrangeVariant) -> fem.Function:
    """Interpolate into discontinuous Lagrange of a given degree and node family."""
    mesh = u.function_space.mesh
    element = basix.ufl.element(
        "DG",
        mesh.basix_cell(),
        degree,
        lagrange_variant=variant,
        shape=u.ufl_shape or None,
        dtype=mesh.geometry.x.dtype,
    )
    result = fem.Function(fem.functionspace(mesh, element), name=u.name, dtype=u.x.array.dtype)
    result.interpolate(u)
    result.x.scatter_forward()
    return result


def to_dg(u: fem.Function) -> fem.Function:
    """Return the same function in discontinuous Lagrange.

    The degree is the lowest that is exact: p, or p + 2 for the stable variant from p = 3.

    Args:
        u: A function, or one part of a mixed function.
    """
    u = standalone(u)
    return interpolate_to_dg(
        u, polynomial_degree(u.ufl_element()), basix.LagrangeVariant.gll_warped
    )
