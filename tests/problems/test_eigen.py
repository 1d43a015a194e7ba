"""``EigenProblem`` and the modes of a steady flow, against spectra that are known."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq
from ufl import div, ds, dx, grad, inner

import dolfinx_cr as cr
from support.channels import Box
from support.flows import integrate, norm, velocity_space
from support.meshes import unit_mesh


def laplace(domain, degree):
    V = fem.functionspace(domain, cr.CR(degree, domain))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, u, v, inner(grad(u), grad(v)) * dx


@pytest.mark.ranks3
@pytest.mark.parametrize("size", [1.0, 1e-6])
def test_multiple_values_on_a_symmetric_mesh(size):
    domain = cr.read_mesh("square-crossed:4").mesh
    domain.geometry.x[:] *= size
    V, u, v, a = laplace(domain, 6)
    result = cr.EigenProblem(a, u * v * dx, bcs=[cr.dirichletbc(V, 7.0)]).solve(8)
    np.testing.assert_allclose(
        result.values * (size / np.pi) ** 2, [2, 5, 5, 8, 10, 10, 13, 13], rtol=1e-6
    )
    products = [integrate(domain, result.modes[1] * result.modes[k] * dx) for k in (1, 2)]
    assert products == pytest.approx([1, 0], abs=1e-10) and result.residuals.max() < 1e-11


@pytest.mark.sample
def test_a_shift_may_be_an_eigenvalue():
    """Without conditions, the gauge of even degrees is needed, and zero is the first value."""
    _, u, v, a = laplace(unit_mesh(2, 4), 4)
    problem = cr.EigenProblem(a, u * v * dx)
    values = problem.solve(4).values
    np.testing.assert_allclose(values / np.pi**2, [0, 1, 1, 2], atol=1e-5)
    for shift in (values[3], values[3] * (1 + 1e-11), values[3] + 2j):
        np.testing.assert_allclose(problem.solve(2, shift).values, values[[3, 2]], rtol=1e-9)
    assert problem.solve(1, values[3]).values == pytest.approx(values[3], rel=1e-12)


@pytest.mark.parametrize("spelling", ["mixed", "parts"])
@pytest.mark.sweep(2)
def test_the_stokes_values_of_the_square_for_water(spelling):
    domain = cr.read_mesh("square-crossed:4").mesh
    V, Q = velocity_space(domain, 6), fem.functionspace(domain, ("DG", 5))
    W = ufl.MixedFunctionSpace(V, Q)
    if spelling == "mixed":
        W = fem.functionspace(domain, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
        V = W.sub(0)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (1e-3 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    values = cr.EigenProblem(a, 1e3 * inner(u, v) * dx, bcs=[cr.dirichletbc(V)]).solve(3).values
    np.testing.assert_allclose(1e6 * values, [52.344691168, 92.124393972, 92.124393972], rtol=1e-6)


@pytest.mark.ranks3
def test_complex_values_of_transport_on_a_torus():
    """The wave exp(i k·x) has the value |k|² + i b·k."""
    domain = cr.read_mesh("square:4", periodic=[("left", "right"), ("top", "bottom")]).mesh
    _, u, v, a = laplace(domain, 6)
    problem, k = cr.EigenProblem(a + (3 * u.dx(0) + u.dx(1)) * v * dx, u * v * dx), 2 * np.pi
    values = problem.solve(5).values
    np.testing.assert_allclose(np.sort(values.imag) / k, [-3, -1, 0, 1, 3], atol=1e-4)
    result = problem.solve(2, 40 + 17j)
    np.testing.assert_allclose(result.values, [k**2 + 3j * k, k**2 + 1j * k], rtol=1e-6)
    assert norm(domain, result.modes[0].dx(0) + k * result.imaginary_modes[0], 12) < 1e-3


def test_a_mass_on_the_boundary_has_few_values():
    """Sloshing in a square tank has the values n π tanh(n π)."""
    domain = unit_mesh(2, 2)
    _, u, v, a = laplace(domain, 5)
    on_top = ufl.conditional(ufl.FacetNormal(domain)[1] > 0.5, 1, 0)
    problem, waves = cr.EigenProblem(a, on_top * u * v * ds), np.pi * np.arange(3)
    np.testing.assert_allclose(problem.solve(3).values, waves * np.tanh(waves), atol=1e-2)
    with pytest.raises(ValueError, match="only 1[12] finite"):
        problem.solve(20)


def test_bad_requests_are_refused():
    V, u, v, a = laplace(unit_mesh(2, 1), 1)
    problem = cr.EigenProblem(a, u * v * dx, bcs=[cr.dirichletbc(V)])
    assert problem.solve(1).values == pytest.approx([24])
    for arguments, message in [((2,), "only 1 finite"), ((0,), "count"), ((1, np.nan), "shift")]:
        with pytest.raises(ValueError, match=message):
            problem.solve(*arguments)
    with pytest.raises(ValueError, match="different spaces"):
        cr.EigenProblem(a, laplace(V.mesh, 2)[3])


@pytest.mark.slow
@pytest.mark.serial
def test_the_unstable_wave_of_poiseuille_flow():
    """Orszag's c = 0.23752649 + 0.00373967 i, at Re = 10,000 and the wave number one."""
    data = cr.read_mesh("square:12", periodic=[("left", "right")])
    x = data.mesh.geometry.x
    x[:, 0], x[:, 1] = 2 * np.pi * x[:, 0], -np.cos(np.pi * x[:, 1])
    problem = cr.NavierStokesProblem(velocity_space(data.mesh, 6), (2e-4, 0), viscosity=1e-4)
    with pytest.raises(RuntimeError, match="no solution yet"):
        problem.modes(1)
    problem.solve()
    (value,) = problem.modes(1, 0.24j).values
    assert value == pytest.approx(0.00373967 + 0.23752649j, abs=3e-5)


@pytest.mark.parametrize("shift", [0, 3j])
@pytest.mark.sweep(2)
def test_the_modes_know_the_openings(shift):
    """Parallel flows decay with sin(2 π y), and with tan(k / 2) = k / 2 for a given rate."""
    box = Box((0.2, 1.0), 4)
    V = velocity_space(box.mesh, 5)
    bcs = [cr.dirichletbc(V, 0, box.ends(1)), cr.Inflow(box.low[0], 0), cr.Pressure(box.high[0], 0)]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs)
    problem.solve()
    k = 2 * brentq(lambda x: np.tan(x) - x, 4.4, 4.6)
    np.testing.assert_allclose(problem.modes(2, shift).values, [-4 * np.pi**2, -(k**2)], rtol=1e-4)
