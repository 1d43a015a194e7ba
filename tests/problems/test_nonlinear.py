"""``NonlinearProblem`` converges to the right solution, or says that it did not."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import avg, div, dot, dS, dx, grad, inner, jump

import dolfinx_cr as cr
from support.flows import LU, force, mean, norm, polynomial_flow, velocity_space
from support.forms import mixed_space
from support.meshes import side, unit_mesh


def navier_stokes(u, p, v, q, nu, f):
    return (nu * inner(grad(u), grad(v)) + inner(grad(u) * u - f, v) - p * div(v) - q * div(u)) * dx


@pytest.mark.ranks3
@pytest.mark.parametrize("case", ["mixed", "parts", "lists", "options", "upwind"])
@pytest.mark.sweep(3)
def test_polynomial_navier_stokes_flow(case):
    domain = unit_mesh(2, 3, empty_rank=case == "mixed")
    exact, pressure = polynomial_flow(ufl.SpatialCoordinate(domain), 2)
    f = force(exact, pressure, 0.05) + grad(exact) * exact
    if case in ("parts", "lists"):
        V, Q = velocity_space(domain, 2), fem.functionspace(domain, ("DG", 1))
        u, p = w = [fem.Function(V), fem.Function(Q)]
        F = navier_stokes(u, p, *ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q)), 0.05, f)
        F = ufl.extract_blocks(F) if case == "lists" else F
    else:
        w = fem.Function(W := mixed_space(domain, 2))
        V, (u, p), (v, q) = W.sub(0), ufl.split(w), ufl.TestFunctions(W)
        F = navier_stokes(u, p, v, q, 0.05, f)
        if case == "upwind":
            flux = dot(avg(u), ufl.FacetNormal(domain)("+"))
            F += inner(jump(u), abs(flux) / 2 * jump(v) - flux * avg(v)) * dS
    problem = cr.NonlinearProblem(
        F, w, bcs=[cr.dirichletbc(V, exact)], petsc_options=LU if case == "options" else None
    )
    assert problem.solve() == w
    assert (
        norm(domain, grad(u - exact)) + norm(domain, p - pressure + mean(domain, pressure)) < 1e-11
    )
    assert problem.solver.getConvergedReason() > 0 and 2 < problem.info.newton_steps < 9
    assert problem.info.factorisation == ("" if case == "options" else "cell tree")
    problem.solve()
    assert problem.info.newton_steps <= 1


def test_the_line_search_tames_a_step_that_would_diverge():
    V = fem.functionspace(domain := unit_mesh(2, 2), cr.CR(2, domain))
    u = cr.project(10, V)
    F = (ufl.atan(u) - 0.5) * ufl.TestFunction(V) * dx
    with pytest.raises(cr.ConvergenceError, match="Newton"):
        cr.NonlinearProblem(F, u, petsc_options={"snes_linesearch_type": "none"}).solve()
    assert norm(domain, cr.NonlinearProblem(F, u).solve() - np.tan(0.5)) < 1e-13


@pytest.mark.ranks3
def test_failures_raise_on_every_rank_and_keep_the_guess():
    """Bratu's problem has no solution past 6.81."""
    V = fem.functionspace(domain := unit_mesh(2, 3, empty_rank=True), cr.CR(3, domain))
    u, v, size = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 8.0)
    problem = cr.NonlinearProblem(
        (inner(grad(u), grad(v)) - size * ufl.exp(u) * v) * dx, u, bcs=[cr.dirichletbc(V)]
    )
    with pytest.raises(cr.ConvergenceError, match="Newton's method did not converge.*better guess"):
        problem.solve()
    assert not u.x.array.any()
    size.value = np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()
    size.value = 6.0
    assert mean(domain, problem.solve()) > 0.1
    with pytest.raises(ValueError, match="does not depend on u"):
        cr.NonlinearProblem(u * v * dx, fem.Function(V))


def test_a_constant_that_only_the_first_jacobian_leaves_free_is_not_shifted():
    V = fem.functionspace(domain := unit_mesh(2, 3), cr.CR(3, domain))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    F = (inner(grad(u), grad(v)) + (u**3 - 300 * (x[0] ** 2 - 1 / 3)) * v) * dx
    cr.NonlinearProblem(F, u).solve()
    assert abs(mean(domain, u**3)) < 1e-10 and abs(mean(domain, u)) > 1e-2


def test_a_net_flux_is_refused_and_a_plug_keeps_its_flux():
    w = fem.Function(W := mixed_space(domain := unit_mesh(2, 3), 2))
    F = navier_stokes(*ufl.split(w), *ufl.TestFunctions(W), 1.0, ufl.zero(2))
    plug = cr.dirichletbc(W.sub(0), (1, 0), side(domain, 0, 0))
    with pytest.raises(ValueError, match="net flux of -1 "):
        cr.NonlinearProblem(F, w, bcs=[cr.dirichletbc(W.sub(0)), plug]).solve()
    cr.NonlinearProblem(
        F, w, bcs=[plug, cr.dirichletbc(W.sub(0), 0, side(domain, 1, 0, 1))]
    ).solve()
    assert cr.boundary_flux(w.sub(0), side(domain, 0, 1)) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("length", "speed"), [(1e-6, 1e-3), (1e4, 1e6)])
def test_units_do_not_matter(length, speed):
    w = fem.Function(W := mixed_space(domain := unit_mesh(2, 3, scale=length), 2))
    size, U = fem.Constant(domain, length), fem.Constant(domain, speed)
    exact, pressure = polynomial_flow(ufl.SpatialCoordinate(domain) / size, 2)
    nu, exact, pressure = U * size / 20, U * exact, U**2 * pressure
    F = navier_stokes(
        *ufl.split(w), *ufl.TestFunctions(W), nu, force(exact, pressure, nu) + grad(exact) * exact
    )
    cr.NonlinearProblem(F, w, bcs=[cr.dirichletbc(W.sub(0), exact)]).solve()
    assert norm(domain, grad(ufl.split(w)[0] - exact)) < 1e-11 * norm(domain, grad(exact))


def test_a_distant_guess_does_not_excuse_the_residual():
    V = fem.functionspace(domain := unit_mesh(2, 2), cr.CR(3, domain))
    u, v = fem.Function(V), ufl.TestFunction(V)

    def solve_from(guess, reaction):
        u.x.array[:] = cr.project(guess, V).x.array
        return cr.NonlinearProblem(
            (inner(grad(u), grad(v)) + reaction * v) * dx(degree=6), u
        ).solve()

    assert norm(domain, solve_from(30, ufl.exp(u) - np.e) - 1) < 1e-12
    assert norm(domain, solve_from(1000, u**5 - 1) - 1) < 1e-12
    # All terms vanish at this solution, but their rounding does not.
    assert norm(domain, solve_from(3, ufl.exp(u) - 1)) < 1e-12
    with pytest.raises(cr.ConvergenceError, match="Newton"):
        solve_from(1e6, u**2 + 1)


def test_a_constant_that_only_the_given_jacobian_leaves_free_still_solves_the_problem():
    """Picard's matrix does not know that the viscosity depends on the pressure."""
    w = fem.Function(W := mixed_space(domain := unit_mesh(2, 3), 2))
    (u, p), (v, q), y = ufl.split(w), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)[1]
    viscosity, bc = ufl.exp(0.02 * p), cr.dirichletbc(W.sub(0), 0)

    def stokes(u, p):
        return (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx(degree=6)

    F = stokes(u, p) - 10 * y * v[0] * dx
    cr.NonlinearProblem(F, w, bcs=[bc], J=stokes(*ufl.TrialFunctions(W))).solve()
    test = cr.LinearProblem(inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * dx, F, bcs=[bc])
    assert norm(domain, test.solve()) < 1e-9
