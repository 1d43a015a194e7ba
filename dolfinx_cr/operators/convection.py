"""A convective term that is energy-stable for broken functions, after Di Pietro and Ern."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import avg, div, dot, grad, inner, jump
from ufl.algorithms.analysis import extract_arguments, extract_coefficients

from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.geometry import require_ghost_cells
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.elements.polynomials import require_integer

type Expr = ufl.core.expr.Expr


def _entering(wind: Expr, mesh: Mesh) -> Expr:
    """The speed at which the wind enters through the boundary; zero where it leaves."""
    outward = dot(wind, ufl.FacetNormal(mesh))
    return (abs(outward) - outward) / 2


def _integrands(wind: Expr, u: Expr, v: Expr, mesh: Mesh, *, skew: bool) -> tuple[Expr, Expr, Expr]:
    """Those over cells, interior facets and the boundary.

    With ``skew``, half of the cell term is integrated by parts. That is the same form, but it keeps
    its energy identity under any quadrature, where the other keeps constants.
    """
    n = ufl.FacetNormal(mesh)
    across, along = dot(avg(wind), n("+")), inner(dot(grad(u), wind), v)
    upwind = abs(across) / 2 * inner(jump(u), jump(v))
    if skew:
        return (
            (along - inner(u, dot(grad(v), wind))) / 2,
            upwind + across / 2 * (inner(avg(u), jump(v)) - inner(jump(u), avg(v))),
            dot(wind, n) / 2 * inner(u, v),
        )
    return (
        along + div(wind) / 2 * inner(u, v),
        upwind - across * inner(jump(u), avg(v)) - dot(jump(wind), n("+")) / 2 * avg(inner(u, v)),
        ufl.zero(),
    )


def _lowered(u: Expr, mesh: Mesh, degree: int) -> Expr:
    """By Euler's theorem its trace lacks the terms of that degree. It keeps constants."""
    vertices, dim = ufl.geometry.CellVertices(mesh), mesh.topology.dim
    centre = sum((vertices[k, :] for k in range(1, dim + 1)), vertices[0, :]) / (dim + 1)
    n, arm = ufl.FacetNormal(mesh), ufl.SpatialCoordinate(mesh) - centre
    return u - dot(grad(u), arm - dot(arm, n) * n) / degree


def _galilean(wind: Expr, u: Expr, v: Expr, mesh: Mesh) -> Expr:
    """Without this, the jumps of a CR wind act on the whole of u, and not just on its changes.

    Where u is that wind, they then grow in stretched cells. The term is antisymmetric, and for a
    constant u it leaves of ½ [b·n] u·v only what those jumps are orthogonal to.
    """
    functions = [*extract_coefficients(wind), *extract_arguments(wind)]
    elements = [e for f in functions for e in (f.ufl_element(), *f.ufl_element().sub_elements)]
    degrees = [info.degree for info in map(element_info, elements) if info]
    if not (degrees and u.ufl_shape == wind.ufl_shape):
        return ufl.zero()
    low_u, low_v = (avg(_lowered(w, mesh, min(degrees))) for w in (u, v))
    return jump(wind, ufl.FacetNormal(mesh)) / 2 * (inner(low_u, avg(v)) - inner(avg(u), low_v))


def _mesh_of(*expressions: Expr) -> Mesh:
    for expression in expressions:
        for terminal in (*extract_arguments(expression), *extract_coefficients(expression)):
            if isinstance(space := terminal.ufl_function_space(), fem.FunctionSpace):
                return space.mesh
    raise ValueError(
        "Neither u nor v holds a function; pass a trial or test function, or a Function."
    )


def _as_ufl(mesh: Mesh, value: FieldLike, shape: tuple[int, ...], name: str, degree: int) -> Expr:
    with errors_on_all_ranks(mesh.comm):
        field = Field(mesh, value, shape, name)
    return field.as_ufl(degree)


def convection(
    wind: FieldLike, u: Expr, v: Expr, *, inflow: FieldLike = None, degree: int | None = None
) -> ufl.Form:
    """Return the form for (wind · ∇u, v) that is stable for Crouzeix-Raviart functions.

    For any wind b, broken or not, it gives ``convection(b, u, u)`` = ½ ∫ abs({b}·n) [u]² on the
    interior facets plus ½ ∫ b·n u² on the boundary. For a continuous u and a wind without
    divergence it is the plain term. Under MPI the mesh needs ghost cells.

    Args:
        wind: The transporting velocity: a UFL expression, numbers, or a callable of the
            coordinates, which is interpolated now.
        u: The transported scalar or vector, such as a trial function.
        v: The test function.
        inflow: The value that enters. Where b·n < 0 on the boundary it adds
            abs(b·n) (u - inflow)·v, so split the form with ``ufl.system`` unless it is 0.
        degree: Of the quadrature; by default UFL's estimate. The form is stable with any.
    """
    if not (isinstance(u, ufl.core.expr.Expr) and isinstance(v, ufl.core.expr.Expr)):
        raise TypeError("u and v must be UFL expressions, such as a trial and a test function.")
    if u.ufl_shape != v.ufl_shape:
        raise ValueError(f"u has shape {u.ufl_shape} and v {v.ufl_shape}; they need the same.")
    mesh = _mesh_of(v, u)
    require_ghost_cells(mesh)
    order = (
        ufl.algorithms.estimate_total_polynomial_degree(ufl.algorithms.expand_derivatives(v)) + 1
    )
    wind = _as_ufl(mesh, wind, (mesh.geometry.dim,), "wind", order)
    cells, facets, boundary = _integrands(wind, u, v, mesh, skew=degree is not None)
    facets += _galilean(wind, u, v, mesh)
    if inflow is not None:
        boundary += _entering(wind, mesh) * inner(u, v)
        if not (np.isscalar(inflow) and inflow == 0):
            inflow = _as_ufl(mesh, inflow, u.ufl_shape, "inflow value", order)
            boundary -= _entering(wind, mesh) * inner(inflow, v)
    rule = {} if degree is None else {"degree": require_integer(degree, "quadrature degree", 1)}
    return (
        cells * ufl.dx(mesh, **rule)
        + facets * ufl.dS(mesh, **rule)
        + boundary * ufl.ds(mesh, **rule)
    )
