"""The kernel of the Navier-Stokes equations against their form in UFL."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner

import dolfinx_cr as cr
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.geometry import cell_facet_pairs, facet_mask
from dolfinx_cr.common.petsc import EXACT_TABLES
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.operators.navier_stokes.kernel import FlowKernel, State
from dolfinx_cr.operators.navier_stokes.operator import NavierStokesOperator
from support.flows import velocity_space
from support.meshes import curved_mesh, unit_mesh

RATE, INERTIA, FRICTION, DEGREE = 3.0, 0.7, 0.4, 6


def forms(u, p, wind, past, viscosity, inflow, shares, is_symmetric):
    domain, wind = u.function_space.mesh, INERTIA * wind
    v, q = (ufl.TestFunction(w.function_space) for w in (u, p))
    strain = grad(u) + grad(u).T if is_symmetric else grad(u)
    cells = RATE * inner(u - past, v) + FRICTION * viscosity * inner(strain, grad(v)) - p * div(v)
    entering = ufl.max_value(-dot(wind, ufl.FacetNormal(domain)), 0)
    upwind = entering * inner(ufl.elem_mult(ufl.as_vector(shares), u - inflow), v)
    dx, ds = ufl.dx(degree=DEGREE), ufl.ds(degree=DEGREE)
    momentum = cells * dx + upwind * ds + cr.convection(wind, u, v, degree=DEGREE)
    return momentum, -q * div(u) * dx


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("dim", "degree", "is_curved", "is_symmetric", "is_newton"),
    [
        (3, 2, True, True, True),
        (2, 4, False, False, False),
        (2, 3, True, True, True),
        (2, 1, False, False, True),
        (3, 3, False, False, True),
        (3, 1, True, False, False),
    ],
)
@pytest.mark.sweep(3)
def test_residual_products_and_matrices(dim, degree, is_curved, is_symmetric, is_newton):
    domain = curved_mesh(dim, 2) if is_curved else unit_mesh(dim, 2)
    V, Q = velocity_space(domain, degree), fem.functionspace(domain, ("DG", degree - 1))
    unknowns, x = Unknowns([V, Q]), ufl.SpatialCoordinate(domain)
    rng = np.random.default_rng(domain.comm.rank)
    point, change, past, wind = vectors = rng.standard_normal((4, unknowns.num_owned))
    functions = [(fem.Function(V), fem.Function(Q)) for _ in vectors]
    for vector, pair in zip(vectors, functions, strict=True):
        unknowns.assign(vector, pair)
    viscosity, inflow, shares = 2 + x[0], x[1] * x, [1.0, 0.5, 0.0][:dim]
    (u, p), direction, (u_past, _), (frozen, _) = functions
    F = forms(u, p, u if is_newton else frozen, u_past, viscosity, inflow, shares, is_symmetric)
    J = [ufl.derivative(form, [u, p], direction) for form in F]
    value, product = (
        unknowns.collect(unknowns.assemble(fem.form(list(own), form_compiler_options=EXACT_TABLES)))
        for own in (F, J)
    )

    operator = NavierStokesOperator(unknowns)
    operator.kernel = kernel = FlowKernel(unknowns, is_symmetric, DEGREE, DEGREE)
    operator.projection = None
    rule = FacetRule(domain, *cell_facet_pairs(domain, facet_mask(domain, None)), DEGREE)
    in_cells = Field(domain, viscosity, (), "").at(quadrature(dim, DEGREE)[0])(kernel.cells)
    state = State(
        kernel.padded(in_cells),
        np.tile([*shares, 0.0], (len(rule.cells), 1)),
        kernel.padded(rule.evaluate(Field(domain, inflow, (dim,), "")).swapaxes(1, 2)),
        *map(unknowns.spread, (wind, past)),
    )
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
