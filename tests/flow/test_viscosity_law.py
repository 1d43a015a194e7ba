"""Shear-thinning flow in a channel, whose shear stress is linear across it for any law."""

from collections import deque

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import cumulative_trapezoid

import dolfinx_cr as cr
from support.channels import Box
from support.flows import norm, velocity_space
from support.meshes import side, unit_mesh


def carreau(rate):
    """Blood, in SI units."""
    return 3.3e-6 + (5.3e-5 - 3.3e-6) * (1 + (3.313 * rate) ** 2) ** ((0.3568 - 1) / 2)


def power_law(rate):
    return 1e-3 * (rate**2 + 1e-8) ** ((0.3 - 1) / 2)


def thickening(rate):
    return 1e-3 * (rate**2 + 1e-4) ** ((1.7 - 1) / 2)


def exact_flow(law, gradient, height, slip=0.0):
    rates = np.geomspace(1e-10, 1e6, 400_000)
    y = np.linspace(0, height / 2, 20_000)
    shear = np.interp(gradient * y, rates * law(rates), rates)
    return 2 * cumulative_trapezoid(shear * y, y)[-1] + slip * shear[-1] * height


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("law", "gradient", "solver", "slip", "is_driven"),
    [
        (carreau, 0.05, "direct", 0.0, True),
        (power_law, 2.0, "direct", 1e-3, True),
        (power_law, 2.0, "direct", 0.0, False),
        (thickening, 2.0, "direct", 0.0, True),
        (carreau, 0.05, "iterative", 1e-3, False),
        (power_law, 2.0, "iterative", 0.0, True),
    ],
)
@pytest.mark.sweep(2)
def test_from_rest_by_a_pressure_or_a_flow_rate(law, gradient, solver, slip, is_driven):
    box, flow = Box((0.004, 0.004), 6), exact_flow(law, gradient, 0.004, slip)
    inlet = cr.Pressure(box.low[0], gradient * 0.004) if is_driven else cr.Inflow(box.low[0], flow)
    bcs = [cr.Slip(box.ends(1), length=slip), inlet, cr.Pressure(box.high[0], 0)]
    V = velocity_space(box.mesh, 3)
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=cr.ViscosityLaw(law), solver=solver)
    problem.solve()
    np.testing.assert_allclose(problem.opening(inlet), [gradient * 0.004, -flow], rtol=2e-3)
    drag = problem.boundary_force(box.ends(1)) @ box.turn[:, 0]
    assert drag == pytest.approx(gradient * 0.004**2, rel=2e-3)


@pytest.mark.parametrize(("dim", "n"), [(2, 8), (3, 3)])
@pytest.mark.sweep(2)
def test_a_cavity_with_a_power_law_converges_from_rest(dim, n):
    """The lid's work is all dissipated, up to the jumps of the velocity."""
    domain = unit_mesh(dim, n)
    V, x = velocity_space(domain, 3 if dim == 2 else 2), ufl.SpatialCoordinate(domain)
    lid = (16 * (x[0] * (1 - x[0])) ** 2 * (4 * x[2] * (1 - x[2]) if dim == 3 else 1), 0, 0)[:dim]
    bcs = [cr.dirichletbc(V), cr.dirichletbc(V, lid, side(domain, 1, 1))]
    problem = cr.NavierStokesProblem(
        V, 0, bcs=bcs, viscosity=cr.ViscosityLaw(lambda r: 100 * power_law(r))
    )
    u, _ = problem.solve()
    rate = ufl.sqrt(2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(u))))
    frozen = cr.NavierStokesProblem(
        V, 0, bcs=bcs, viscosity=100 * power_law(rate), symmetric_gradient=True
    )
    assert norm(domain, frozen.solve()[0] - u) < 1e-9 and problem.info.newton_steps < 60


@pytest.mark.parametrize(("dim", "solver"), [(2, "direct"), (3, "iterative")])
@pytest.mark.sweep(2)
def test_the_law_is_implicit_in_time(dim, solver):
    """The space holds this flow and its stress, so all error is that of the steps."""
    domain, errors = unit_mesh(dim, 2), []
    V, t, y = velocity_space(domain, 3), fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[1]
    size, along = 1.5 + ufl.sin(3 * t), ufl.unit_vector(0, dim)
    u = size * (1 + y) ** 2 / 4 * along

    def law(rate):
        return 0.1 - 0.01 * rate

    rate = size * (1 + y) / 2
    f = 3 * ufl.cos(3 * t) / size * u - (law(rate) * rate).dx(1) * along
    problem = cr.NavierStokesProblem(
        V, f, bcs=[cr.dirichletbc(V, u)], viscosity=cr.ViscosityLaw(law), solver=solver
    )
    for step in (0.05, 0.025):
        _, found, _ = deque(problem.evolve(u, 0.4, time=t, step=step), 1)[0]
        errors.append(norm(domain, found - u))
    assert errors[0] > 3.6 * errors[1]


def test_a_run_from_rest_settles_and_goes_on_from_a_checkpoint(folder):
    box = Box((0.004, 0.004), 4)
    V, inlet = velocity_space(box.mesh, 3), cr.Pressure(box.low[0], 0.008)
    bcs = [cr.dirichletbc(V, 0, box.ends(1)), inlet, cr.Pressure(box.high[0], 0)]
    first, second = (
        cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=cr.ViscosityLaw(power_law)) for _ in "12"
    )
    times = []
    for t, _, _ in first.evolve(0, 1, tolerance=1e-3):
        times.append(t)
        if len(times) == 10:
            first.save_checkpoint(folder / "run")
    assert -first.opening(inlet).outflow == pytest.approx(exact_flow(power_law, 2, 0.004), rel=5e-3)
    _, u, _ = second.load_checkpoint(folder / "run")
    assert next(second.evolve(u, 1, tolerance=1e-3))[0] == times[10]


@pytest.mark.filterwarnings("ignore:Couldn't map")
def test_wrong_kinds_of_viscosity_are_named():
    V = velocity_space(unit_mesh(2, 2), 2)
    for plain in (carreau, lambda rate: ufl.exp(-rate)):
        with pytest.raises((TypeError, ValueError), match="ViscosityLaw"):
            cr.NavierStokesProblem(V, 0, viscosity=plain)
    for law in (lambda rate: np.interp(rate, [0, 1], [1, 2]), lambda x: x[0] + x[1]):
        with pytest.raises(TypeError, match="ViscosityLaw takes the shear rate"):
            cr.NavierStokesProblem(V, 0, viscosity=cr.ViscosityLaw(law))
    with pytest.raises(ValueError, match="Regularise"):
        cr.NavierStokesProblem(V, 0, viscosity=cr.ViscosityLaw(lambda rate: rate**-0.7))
    with pytest.raises(TypeError, match="NavierStokesProblem"):
        cr.StokesProblem(V, 0, viscosity=cr.ViscosityLaw(carreau))
