"""Meshes and files of scifem and io4dolfinx. ``make test-conda`` installs both."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import cos, div, grad, pi, sin

import dolfinx_cr as cr
from support.flows import integrate, norm, velocity_space
from support.meshes import WORLD, unit_mesh

pytestmark = pytest.mark.sample


def torus_of_scifem(domain):
    periodic = pytest.importorskip("scifem.periodic")
    return periodic.create_periodic_mesh(
        domain,
        lambda x: np.isclose(x, 1).any(axis=0),
        lambda x: np.where(np.isclose(x, 1), 0, x),
    )[0]


def error_of_a_wave(domain, degree, kind):
    x = 2 * pi * ufl.SpatialCoordinate(domain)
    exact = [sin(x[0] + 0.3) * cos(x[1] + 1), -cos(x[0] + 0.3) * sin(x[1] + 1), sin(x[0])]
    exact = ufl.as_vector(exact[: len(x)])
    force = -div(grad(exact)) + grad(cos(x[0] + x[1]))
    if kind is cr.NavierStokesProblem:
        force += grad(exact) * exact
    u, _ = kind(velocity_space(domain, degree), force).solve()
    return norm(domain, grad(u - exact), 2 * degree + 2)


@pytest.mark.parametrize(("degree", "kind"), [(2, cr.StokesProblem), (3, cr.NavierStokesProblem)])
def test_full_order_on_a_periodic_mesh_of_scifem(degree, kind):
    coarse = torus_of_scifem(mesh.create_unit_square(WORLD, 8, 8))
    fine = cr.refine(coarse).mesh
    assert integrate(fine, 1 * ufl.dx(fine)) == pytest.approx(1, rel=1e-13)
    errors = [error_of_a_wave(domain, degree, kind) for domain in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.25)


def test_scifem_gives_the_same_flow_as_joined_sides_in_3d():
    theirs = torus_of_scifem(mesh.create_unit_cube(WORLD, 3, 3, 3))
    ours = cr.read_mesh("cube:3", periodic=[(1, 2), (3, 4), (5, 6)]).mesh
    errors = [error_of_a_wave(domain, 2, cr.StokesProblem) for domain in (theirs, ours)]
    # The cells list their vertices in other orders, which moves the quadrature points.
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (2, 4), (3, 2), (3, 4)])
def test_a_function_goes_through_a_checkpoint_of_io4dolfinx(folder, dim, degree):
    io4dolfinx = pytest.importorskip("io4dolfinx")

    def wave(domain):
        x = ufl.SpatialCoordinate(domain)
        return ufl.as_vector([sin(5 * x[0] * x[1] + axis) for axis in range(dim)])

    domain = unit_mesh(dim, 2)
    u = cr.project(wave(domain), velocity_space(domain, degree))
    io4dolfinx.write_mesh(folder / "u.bp", domain)
    io4dolfinx.write_function(folder / "u.bp", u, name="u")

    again = io4dolfinx.read_mesh(folder / "u.bp", WORLD)
    read = fem.Function(velocity_space(again, degree))
    io4dolfinx.read_function(folder / "u.bp", read, name="u")
    errors = [norm(m, f - wave(m), 2 * degree + 6) for m, f in [(domain, u), (again, read)]]
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)
