"""The wall shear stress against exact flows, and means in time against integrals."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_cr as cr
from dolfinx_cr.output.series import read_index
from support.channels import Box, annulus
from support.flows import integrate, norm, velocity_space
from support.meshes import side, unit_mesh


def on_wall(stress):
    """The coordinates and the values of its nodes."""
    space = stress.function_space
    return space.tabulate_dof_coordinates()[:, : len(stress)], stress.x.array.reshape(
        -1, len(stress)
    )


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "kind"), [(2, cr.NavierStokesProblem), (3, cr.StokesProblem)])
def test_a_stress_that_varies_along_the_wall(dim, kind, folder):
    domain, nu = unit_mesh(dim, 2), 3e-6
    V, x = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
    along = 1 + x[0] + (2 * x[2] if dim == 3 else 0)
    u = nu * ufl.as_vector([x[1] * along, -(x[1] ** 2) / 2, x[0] * x[1]][:dim])
    f = -nu * ufl.div(ufl.grad(u)) + (kind is cr.NavierStokesProblem) * ufl.grad(u) * u
    problem = kind(V, f, bcs=[cr.dirichletbc(V, u)], viscosity=nu)
    problem.solve()
    stress = problem.wall_shear_stress(side(domain, 1, 0))
    x, values = on_wall(stress)
    exact = np.transpose([1 + x[:, 0] + 2 * x[:, 2:].sum(axis=1), 0 * x[:, 0], x[:, 0]][:dim])
    np.testing.assert_allclose(values / nu**2, exact, atol=1e-9)
    assert problem.wall_shear_stress(side(domain, 1, 0)).function_space == stress.function_space
    cr.write(folder / "wall.pvd", stress, time=1.0)
    cr.save_picture(folder / "wall.png", stress, cr.FieldPanel(domain, stress, slice_axis=0))
    assert len(read_index(folder / "wall.pvd")) == 1 and (folder / "wall.png").stat().st_size > 5000


def test_a_turning_cylinder_feels_the_physical_stress():
    """The speed (4 / r - r) / 3 has the shear stress -8 ν / (3 r²), with either viscous form."""
    errors = []
    for n in (3, 6):
        domain, inner, outer = annulus(n, 3)
        V, x = velocity_space(domain, 3), ufl.SpatialCoordinate(domain)
        bcs = [cr.dirichletbc(V, ufl.perp(x), inner), cr.dirichletbc(V, 0, outer)]
        problem = cr.StokesProblem(V, 0, bcs=bcs, viscosity=0.3)
        problem.solve()
        stress = problem.wall_shear_stress(inner)
        x = ufl.SpatialCoordinate(wall := stress.function_space.mesh)
        errors.append(norm(wall, stress + 0.8 * ufl.perp(x), 8))
    assert errors[1] < 5e-3 and errors[0] > 6 * errors[1]


def test_a_law_on_a_slipping_wall_bears_the_pressure_drop():
    box, law = Box((2.0, 1.0), 4), cr.ViscosityLaw(lambda rate: 1 + 1 / (1 + rate**2) ** 0.3)
    bcs = [
        cr.Slip(box.ends(1), length=0.1),
        cr.Pressure(box.low[0], 8),
        cr.Pressure(box.high[0], 0),
    ]
    problem = cr.NavierStokesProblem(velocity_space(box.mesh, 4), 0, bcs=bcs, viscosity=law)
    problem.solve()
    _, values = on_wall(problem.wall_shear_stress(box.ends(1)))
    np.testing.assert_allclose(values - 2 * box.turn[:, 0], 0, atol=5e-3)


@pytest.mark.ranks3
@pytest.mark.sample
def test_a_plate_gets_the_sum_for_both_sides():
    data = cr.read_mesh("square:4", periodic=[("left", "right")])
    plate = mesh.locate_entities(data.mesh, 1, lambda x: np.isclose(x[1], 0.25))
    V = velocity_space(data.mesh, 2)
    problem = cr.StokesProblem(V, (3, 0), bcs=[cr.dirichletbc(V), cr.dirichletbc(V, 0, plate)])
    with pytest.raises(RuntimeError, match="no solution yet"):
        problem.wall_shear_stress(plate)
    problem.solve()
    stress = problem.wall_shear_stress(plate)
    np.testing.assert_allclose(on_wall(stress)[1] - [1.5, 0], 0, atol=1e-12)
    wall = stress.function_space.mesh
    assert integrate(wall, 1 * ufl.dx(wall)) == pytest.approx(1)
    with pytest.raises(ValueError, match="no facet"):
        problem.wall_shear_stress(plate[:0])


def uneven_times(end, count):
    steps = np.random.default_rng(1).uniform(0.5, 1.5, count)
    return np.append(0, steps.cumsum() / steps.sum() * end)


def test_the_means_of_a_stress_that_turns_round():
    """For a + cos t with a < 1, the mean magnitude is 2 (a asin a + √(1 - a²)) / π."""
    domain = unit_mesh(2, 2)
    u, average = fem.Function(velocity_space(domain, 2), name="u"), cr.TimeAverage(start=1.0)
    for t in uneven_times(1 + 2 * np.pi, 60):
        u.interpolate(lambda x, t=t: np.outer([3, 4], 0.8 * x[0] + np.cos(t)))
        average.add(t, u)
    x = ufl.SpatialCoordinate(domain)
    assert norm(domain, average.mean() - 0.8 * x[0] * ufl.as_vector([3, 4])) < 5e-4
    size, index = average.mean_magnitude(), average.oscillatory_index()
    a = 0.8 * size.function_space.tabulate_dof_coordinates()[:, 0]
    exact = 2 * (a * np.arcsin(a) + np.sqrt(1 - a**2)) / np.pi
    np.testing.assert_allclose(size.x.array, 5 * exact, rtol=5e-4)
    np.testing.assert_allclose(index.x.array, (1 - a / exact) / 2, atol=2e-4)
    with pytest.raises(ValueError, match="another space"):
        average.add(9, fem.Function(velocity_space(domain, 1)))


def test_the_mean_of_numbers():
    average = cr.TimeAverage(start=0.5)
    for t in (0, 0.1, 0.3, 0.7, 1.2, 2):
        average.add(t, [t**2, -1])
    np.testing.assert_allclose(average.mean(), [(8 - 0.125) / 4.5, -1], rtol=1e-13)
    with pytest.raises(ValueError, match="must rise"):
        average.add(2, [0, 0])
    with pytest.raises(ValueError, match="after the start"):
        cr.TimeAverage(start=0).add(0.1, 1)
    after_a_jump = cr.TimeAverage()
    with pytest.raises(RuntimeError, match="no time"):
        after_a_jump.mean()
    for t, value in [(0, 0), (1e-9, 1), (1, 1)]:
        after_a_jump.add(t, value)
    assert after_a_jump.mean() == pytest.approx(1) and after_a_jump.oscillatory_index() < 1e-15
