"""``Slip`` on flat and curved walls, against exact flows."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, grad

import dolfinx_cr as cr
from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.facets import flux_rule
from dolfinx_cr.common.geometry import facet_mask
from support.channels import Box, annulus, bend
from support.flows import integrate, norm, velocity_space
from support.meshes import WORLD, side, unit_mesh

STOKES, NAVIER_STOKES = cr.StokesProblem, cr.NavierStokesProblem


def leak(u, facets):
    """The sum of each facet's flux in magnitude."""
    V = u.function_space
    rule, weights = flux_rule(V, facet_mask(V.mesh, facets))
    fluxes = (weights * u.x.array[component_dofs(V, rule.cells)]).sum(axis=(1, 2))
    return WORLD.allreduce(np.abs(fluxes).sum())


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("dim", "kind", "solver", "is_turned", "is_symmetric"),
    [
        (2, STOKES, "direct", True, False),
        (2, NAVIER_STOKES, "iterative", True, True),
        (3, STOKES, "iterative", True, True),
        (3, NAVIER_STOKES, "direct", True, False),
        (2, NAVIER_STOKES, "direct", False, False),
        (3, STOKES, "direct", False, True),
    ],
)
@pytest.mark.sweep(3)
def test_a_microchannel_with_a_slip_length(dim, kind, solver, is_turned, is_symmetric):
    """Water at 1 bar. In 3D, the further walls have no friction."""
    (length, height), slip, nu, drop = (4e-4, 1e-4), 2e-5, 1e-6, 1e-2
    box = Box((length, height, height)[:dim], 3, is_turned, empty_rank=WORLD.size == 2)
    bcs = [cr.Slip(box.ends(1), length=slip), *(cr.Slip(box.ends(a)) for a in range(2, dim))]
    inlet = cr.Windkessel(box.low[0], 0, distal_pressure=100 + drop)
    bcs += [inlet, cr.Pressure(box.high[0], 100)]
    V, y = velocity_space(box.mesh, 2), box.x[1]
    problem = kind(V, 0, bcs=bcs, viscosity=nu, solver=solver, symmetric_gradient=is_symmetric)
    u, _ = problem.solve()
    exact = drop / (2 * nu * length) * (y * (height - y) + slip * height) * box.axes[0]
    assert norm(box.mesh, u - exact, 4) < 1e-8 * norm(box.mesh, exact, 4)
    drag = problem.boundary_force(box.ends(1))
    np.testing.assert_allclose(
        drag, drop * height ** (dim - 1) * box.turn[:, 0], atol=1e-7 * drop * height ** (dim - 1)
    )


@pytest.mark.parametrize(
    ("degree", "kind", "solver", "is_symmetric", "length"),
    [
        (2, STOKES, "direct", False, np.inf),
        (3, NAVIER_STOKES, "direct", True, 0.5),
        (3, STOKES, "iterative", False, 0.5),
        (4, STOKES, "direct", True, np.inf),
        (2, NAVIER_STOKES, "iterative", False, np.inf),
        (1, STOKES, "direct", False, 0.5),
    ],
)
@pytest.mark.sweep(3)
def test_couette_flow_in_a_slipping_cylinder_has_full_order(
    degree, kind, solver, is_symmetric, length
):
    """The speed a r + b / r has the shear stress -2 ν b / r², so without friction it is rigid."""
    b = 2 / (length / 2 + 1.5)
    errors = []
    for n in (3, 6):
        domain, inner, outer = annulus(n, min(degree + 1, 4))
        V, x = velocity_space(domain, degree), ufl.SpatialCoordinate(domain)
        bcs = [cr.dirichletbc(V, ufl.perp(x), inner), cr.Slip(outer, length=length)]
        # A gradient force, which only the pressure takes up.
        f = grad(ufl.sin(x[0]) * x[1]) / 10
        u, _ = kind(
            V, f, bcs=bcs, viscosity=0.1, solver=solver, symmetric_gradient=is_symmetric
        ).solve()
        errors.append(norm(domain, grad(u - (1 - b + b / ufl.dot(x, x)) * ufl.perp(x)), 8))
        assert leak(u, outer) < 1e-13
    assert np.log2(errors[0] / errors[1]) > degree - 0.2


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_bent_wall_in_3d(solver):
    """A rigid rotation slides along a cylinder, and each cell keeps its mass under any pressure."""
    errors, turn = [], Box((1, 1, 1), 1).turn
    for n in (2, 4):
        straight = unit_mesh(3, n)
        wall, others = (
            side(straight, 0, 1),
            [side(straight, 0, 0), *(side(straight, a, 0, 1) for a in (1, 2))],
        )

        def sector(x):
            return (
                np.column_stack(
                    [(1 + x[:, 0]) * np.cos(x[:, 1]), (1 + x[:, 0]) * np.sin(x[:, 1]), x[:, 2]]
                )
                @ turn.T
            )

        domain = bend(straight, sector, 2)
        V = velocity_space(domain, 2)
        exact = ufl.cross(fem.Constant(domain, turn[:, 2].copy()), ufl.SpatialCoordinate(domain))
        bcs = [cr.dirichletbc(V, exact, np.concatenate(others)), cr.Slip(wall)]
        u, _ = cr.StokesProblem(V, 0, bcs=bcs, solver=solver, flux_tolerance=1e-3).solve()
        errors.append(norm(domain, grad(u - exact), 6))
        assert leak(u, wall) < 1e-13
    assert errors[1] < 2e-2 and errors[1] < errors[0] / 2


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.sweep(2)
def test_a_gradient_moves_no_pressure_robust_flow(dim):
    box = Box((1.0,) * dim, 2)
    V, x = velocity_space(box.mesh, 2), ufl.SpatialCoordinate(box.mesh)
    bcs = [cr.Slip(box.ends(*range(dim)))]
    sizes = [
        norm(
            box.mesh,
            cr.StokesProblem(V, grad(x[0] ** 3 * x[1]), bcs=bcs, pressure_robust=flag).solve()[0],
        )
        for flag in (False, True)
    ]
    assert sizes[0] > 1e-5 and sizes[1] < 1e-13


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.sweep(2)
def test_a_vortex_decays_between_slipping_walls(solver):
    """That of Taylor and Green; the run is interrupted half-way."""
    box, nu = Box((np.pi, np.pi), 5), 0.05
    (x, y), V = box.x, velocity_space(box.mesh, 4)
    first = ufl.sin(x) * ufl.cos(y) * box.axes[0] - ufl.cos(x) * ufl.sin(y) * box.axes[1]
    problem = cr.NavierStokesProblem(
        V, 0, bcs=[cr.Slip(box.ends(0, 1))], viscosity=nu, solver=solver
    )
    *_, (t, u, _) = problem.evolve(first, 1, step=0.1)
    *_, (t, u, _) = problem.evolve(u, 2, start=t, step=0.1)
    assert problem.info.factorisations <= 1
    assert norm(box.mesh, u - first * float(np.exp(-2 * nu * t)), 10) < 3e-4
    assert leak(u, box.ends(0, 1)) < 1e-13 and abs(integrate(box.mesh, div(u) * ufl.dx)) < 1e-9


def test_little_friction_holds_a_swirl():
    """The torque 15 π / 2 of the force x⊥ meets that of the two walls, 18 π ω / length."""
    domain, *circles = annulus(3, 2)
    x = ufl.SpatialCoordinate(domain)
    bcs = [cr.Slip(np.concatenate(circles), length=100.0)]
    u, _ = cr.StokesProblem(velocity_space(domain, 2), ufl.perp(x), bcs=bcs).solve()
    turning = integrate(domain, ufl.dot(u, ufl.perp(x)) * ufl.dx) / (7.5 * np.pi)
    assert turning == pytest.approx(750 / 18, rel=2e-2)
    with pytest.warns(UserWarning, match="symmetric_gradient=True"):
        cr.StokesProblem(velocity_space(domain, 1), ufl.perp(x), bcs=bcs)


def test_the_forces_balance_the_load():
    domain, inner, outer = annulus(2, 1)
    V = velocity_space(domain, 3)
    bcs = [cr.dirichletbc(V, 0, inner), cr.Slip(outer, length=0.3)]
    x = ufl.SpatialCoordinate(domain)
    f = ufl.as_vector([1 + x[1], x[0] ** 2])
    problem = cr.StokesProblem(V, f, bcs=bcs)
    problem.solve()
    total = problem.boundary_force(inner) + problem.boundary_force(outer)
    np.testing.assert_allclose(total, [integrate(domain, part * ufl.dx) for part in f], rtol=1e-10)


def test_a_faceted_wall_gets_a_warning():
    domain, inner, outer = annulus(4, 1)
    V = velocity_space(domain, 2)
    with pytest.warns(UserWarning, match="curved cells"):
        cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V, 0, inner), cr.Slip(outer)])


@pytest.mark.ranks3
def test_undetermined_flows_are_refused():
    box = Box((1.0, 1.0), 2)
    bcs = [cr.Slip(box.ends(1)), cr.Pressure(box.low[0], 1), cr.Pressure(box.high[0], 0)]
    with pytest.raises(ValueError, match=r"Slip.*glide along \(0.921, 0.389\)"):
        cr.StokesProblem(velocity_space(box.mesh, 2), 0, bcs=bcs)
    domain, *circles = annulus(2, 2)
    with pytest.raises(ValueError, match="Slip.*rigid rotation"):
        cr.NavierStokesProblem(
            velocity_space(domain, 2), 0, bcs=list(map(cr.Slip, circles))
        ).solve()


def test_no_length_is_no_slip():
    box = Box((1.0, 1.0), 2)
    V, f = velocity_space(box.mesh, 3), ufl.perp(box.x)
    u, v = (
        cr.StokesProblem(V, f, bcs=bcs).solve()[0]
        for bcs in (None, [cr.Slip(box.ends(0, 1), length=0)])
    )
    np.testing.assert_allclose(u.x.array, v.x.array, atol=1e-14)
    with pytest.raises(ValueError, match="negative"):
        cr.Slip(box.low[0], length=-1)


def test_the_estimate_knows_the_walls():
    """It vanishes for an exact flow, and else stays in proportion to the error."""
    box = Box((2.0, 1.0), 2)
    bcs = [
        cr.Slip(box.ends(1), length=0.2),
        cr.Inflow(box.low[0], 1.0),
        cr.Windkessel(box.high[0], 3.0),
    ]
    for flag in (False, True):
        problem = cr.StokesProblem(velocity_space(box.mesh, 2), 0, bcs=bcs, pressure_robust=flag)
        problem.solve()
        assert cr.estimate_error(problem).total < 1e-10
    shares = []
    for n in (2, 4):
        domain, inner, outer = annulus(n, 3)
        V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
        problem = cr.StokesProblem(
            V, 0, bcs=[cr.dirichletbc(V, ufl.perp(x), inner), cr.Slip(outer, length=1)]
        )
        error = norm(domain, grad(problem.solve()[0] - ufl.perp(x) / ufl.dot(x, x)), 8)
        shares.append(cr.estimate_error(problem).total / error)
    assert 1 < min(shares) and max(shares) < min(20, 1.5 * min(shares))
