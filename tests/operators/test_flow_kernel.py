"""The kernel of the Navier-Stokes equations against their form in UFL."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from ufl import div, dot, grad, inner

from dolfinx_cr.common.dofs import component_dofs, sum_at_dofs
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.geometry import cell_entities, cell_facet_pairs, facet_mask, num_owned_cells
from dolfinx_cr.common.petsc import EXACT_TABLES
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.operators.convection import _integrands
from dolfinx_cr.operators.navier_stokes.kernel import FlowKernel, State
from dolfinx_cr.operators.navier_stokes.operator import NavierStokesOperator
from support.flows import velocity_space
from support.meshes import curved_mesh, unit_mesh

RATE, INERTIA, FRICTION, DEGREE = 3.0, 0.7, 0.4, 6
#: The layer's normal and spacing, and the share along the normal of the boundary.
LAYER, NORMAL_SHARE = np.array([0.6, 0.8, 0.0, 5.0]), -0.3


def law(x, u):
    """A viscosity, and its derivative by the shear rate over that rate."""
    square = inner(grad(u) + grad(u).T, grad(u) + grad(u).T) / 2
    return 2 + x[0] + 1e-3 * square, 2e-3


def forms(u, p, wind, past, viscosity, inflow, shares, is_symmetric, extra):
    """Without the terms that have means."""
    domain, wind = u.function_space.mesh, INERTIA * wind
    (v, q), n = (ufl.TestFunction(w.function_space) for w in (u, p)), ufl.FacetNormal(domain)
    strain = grad(u) + grad(u).T if is_symmetric else grad(u)
    cells = RATE * inner(u - past, v) + FRICTION * viscosity * inner(strain, grad(v)) - p * div(v)
    replaced = ufl.elem_mult(ufl.as_vector(shares), u - inflow)
    if extra == "opening":
        m = ufl.as_vector(LAYER[: len(u)].tolist())
        excess = ufl.max_value(-float(LAYER[3]) * dot(wind, m) - FRICTION * viscosity, 0)
        cells += 10 * excess * inner(grad(u) * m, grad(v) * m)
        replaced += NORMAL_SHARE * dot(u - inflow, n) * n
    inside, between, outside = _integrands(wind, u, v, domain, skew=True)
    momentum = (cells + inside) * ufl.dx(degree=DEGREE) + between * ufl.dS(degree=DEGREE)
    if extra != "slip":
        outside += ufl.max_value(-dot(wind, n), 0) * inner(replaced, v)
        momentum += outside * ufl.ds(degree=DEGREE)
    return momentum, -q * div(u) * ufl.dx(degree=DEGREE)


def with_facet_means(wind, u, slips):
    """Owned entries of ½ [b·n] (ū·{v} - {u}·v̄); on a wall, a side is its own mirror image."""
    V, domain = u.function_space, u.function_space.mesh
    element, facets = V.ufl_element().basix_element, cell_entities(domain, len(u) - 1).ravel()
    rule = FacetRule.around(domain, np.arange(len(V.dofmap.list)), DEGREE)
    dofs, rows = component_dofs(V, rule.cells), np.arange(len(facets))[:, None]
    x = rule.evaluate(Field(domain, ufl.SpatialCoordinate(domain), u.ufl_shape, ""))
    order = np.argsort(x @ np.sqrt([2, 3, 5])[: len(u)], axis=1)

    def both_sides(values):
        sums = np.zeros((facets.max(initial=0) + 1, *values.shape[1:]))
        np.add.at(sums, facets, values[rows, order])
        return sums[facets][rows, np.argsort(order, axis=1)]

    sides = np.bincount(facets)[facets, None, None]
    gaps = both_sides((rule.traces(element, wind.x.array[dofs]) * rule.normals).sum(2)[..., None])
    mean, weights = both_sides(rule.traces(element, u.x.array[dofs])) / sides, rule.weights[:, None]
    fluxes = gaps * (weights * mean).sum(1)[:, None] - weights * (gaps * mean).sum(1)[:, None]
    fluxes *= ((sides == 2) | slips) * (rule.cells < num_owned_cells(domain))[:, None, None]
    return sum_at_dofs(V, dofs, rule.moments(element, fluxes / (2 * sides)))


def with_cell_means(wind, u):
    """Those of ½ div b (u·v̄ - ū·v), on straight cells."""
    W = fem.functionspace(u.function_space.mesh, ("DG", 0, u.ufl_shape))
    dx, z = ufl.dx(degree=DEGREE), ufl.TestFunction(W)

    def mean(value):
        w, form = fem.Function(W), inner(value, z) / ufl.CellVolume(W.mesh) * dx
        w.x.array[:] = fem.assemble_vector(fem.form(form)).array
        return w

    form = inner(mean(div(wind) * u) - div(wind) * mean(u), ufl.TestFunction(u.function_space))
    vector = fem.assemble_vector(fem.form(form / 2 * dx, form_compiler_options=EXACT_TABLES))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("dim", "degree", "is_curved", "is_symmetric", "is_newton", "extra"),
    [
        (3, 2, True, True, True, "slip"),
        (2, 4, False, False, False, "slip"),
        (2, 3, True, True, True, ""),
        (2, 2, False, True, True, "opening"),
        (2, 1, False, False, True, ""),
        (3, 1, True, False, False, "opening"),
        (3, 3, False, False, True, ""),
        (3, 3, False, False, False, ""),
        (2, 3, True, True, True, "law"),
        (3, 2, False, True, True, "law"),
    ],
)
@pytest.mark.sweep(3)
def test_residual_products_and_matrices(dim, degree, is_curved, is_symmetric, is_newton, extra):
    domain = curved_mesh(dim, 2) if is_curved else unit_mesh(dim, 2)
    V, Q = velocity_space(domain, degree), fem.functionspace(domain, ("DG", degree - 1))
    unknowns, x = Unknowns([V, Q]), ufl.SpatialCoordinate(domain)
    rng = np.random.default_rng(domain.comm.rank)
    point, change, past, wind = vectors = rng.standard_normal((4, unknowns.num_owned))
    functions = [(fem.Function(V), fem.Function(Q)) for _ in vectors]
    for vector, pair in zip(vectors, functions, strict=True):
        unknowns.assign(vector, pair)
    (u, p), direction, (u_past, _), (frozen, _) = functions
    viscosity, thinning = law(x, u) if extra == "law" else (2 + x[0], None)
    inflow, shares, b = x[1] * x, [1.0, 0.5, 0.0][:dim], u if is_newton else frozen
    F = forms(u, p, b, u_past, viscosity, inflow, shares, is_symmetric, extra)
    J = [ufl.derivative(form, [u, p], direction) for form in F]
    value, product = (
        unknowns.collect(unknowns.assemble(fem.form(list(own), form_compiler_options=EXACT_TABLES)))
        for own in (F, J)
    )
    own, du = unknowns.owned[0], direction[0]
    for target, *pair in [(value, b, u), (product, b, du), *[(product, du, u)] * is_newton]:
        target[own] += INERTIA * with_facet_means(*pair, extra == "slip")[own]
        if dim == degree == 3:
            target[own] += INERTIA * with_cell_means(*pair)[own]

    operator = NavierStokesOperator(unknowns)
    operator.kernel = kernel = FlowKernel(unknowns, is_symmetric, DEGREE, DEGREE)
    operator.projection = None
    rule = FacetRule(domain, *cell_facet_pairs(domain, facet_mask(domain, None)), DEGREE)
    in_cells = Field(domain, viscosity, (), "").at(quadrature(dim, DEGREE)[0])(kernel.cells)
    state = State(
        kernel.padded(in_cells),
        np.tile(
            [*shares, NORMAL_SHARE * (extra == "opening"), extra == "slip"], (len(rule.cells), 1)
        ),
        kernel.padded(rule.evaluate(Field(domain, inflow, (dim,), "")).swapaxes(1, 2)),
        *map(unknowns.spread, (wind, past)),
    )
    if extra == "opening":
        state = replace(state, layer=np.tile(LAYER[[*range(dim), 3]], (len(kernel.cells), 1)))
    if extra == "law":
        operator.law = lambda _: (in_cells, np.full_like(in_cells, thinning))
    operator.state = replace(
        state, rate=RATE, inertia=INERTIA, friction=FRICTION, is_newton=is_newton
    )
    assert np.allclose(operator.value(point), value, rtol=0, atol=1e-12 * np.abs(value).max())
    operator.move_to(point)
    # Stored matrices, none, and a sparse one.
    for operator.room, operator.reason in [(np.inf, ""), (0.0, ""), (np.inf, "a test")]:
        operator.assemble()
        found = operator.apply(change)
        assert np.allclose(found, product, rtol=0, atol=1e-12 * np.abs(product).max())
