"""Periodic meshes: reading, refining, and solving on them."""

import struct

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import cos, div, dx, grad, inner, pi, sin

import dolfinx_cr as cr
from dolfinx_cr.common.geometry import cell_vertices
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.common.periodicity import find_periods
from dolfinx_cr.meshes.partition import periodic_mesh, straight_domain
from support.flows import integrate, mean, norm, velocity_space
from support.meshes import WORLD, kuhn, shuffle

PAIRS = {
    2: [("left", "right"), ("top", "bottom")],
    3: [("left", "right"), ("front", "back"), (5, 6)],
}


def torus(dim, n, comm=WORLD):
    data = cr.read_mesh(f"{'square' if dim == 2 else 'cube'}:{n}", comm, periodic=PAIRS[dim])
    x = data.mesh.geometry.x[:, :dim]
    x += 0.03 * np.sin(2 * np.pi * np.roll(x, 1, axis=1) + 1)
    return data


def waves(domain):
    """A velocity and a pressure, both with zero mean."""
    x = 2 * pi * ufl.SpatialCoordinate(domain)
    u = [sin(x[0] + 0.3) * cos(x[1] + 1), -cos(x[0] + 0.3) * sin(x[1] + 1), sin(x[0])]
    return ufl.as_vector(u[: len(x)]), cos(x[0] + x[1])


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("dim", "degree", "kind", "solver"),
    [
        (2, 2, cr.StokesProblem, "direct"),
        (2, 4, cr.NavierStokesProblem, "direct"),
        (2, 3, cr.NavierStokesProblem, "iterative"),
        (2, 4, cr.StokesProblem, "iterative"),
        (3, 2, cr.StokesProblem, "auto"),
        (3, 2, cr.NavierStokesProblem, "iterative"),
    ],
)
@pytest.mark.sweep(3)
def test_full_order_without_any_boundary(dim, degree, kind, solver):
    data, errors = torus(dim, 6 if dim == 2 else 4), []
    for domain in (data.mesh, cr.refine(data).mesh):
        u, p = waves(domain)
        f = -div(grad(u)) + grad(p) + (grad(u) * u if kind is cr.NavierStokesProblem else 0 * u)
        problem = kind(velocity_space(domain, degree), f, solver=solver, quadrature_degree=10)
        found, _ = problem.solve()
        errors.append(norm(domain, grad(found - u), 8))
        assert abs(mean(domain, found[0])) < 1e-10
    assert np.log2(errors[0] / errors[1]) > degree - 0.3
    assert 1 < cr.estimate_error(problem).total / errors[1] < 25


@pytest.mark.ranks3
@pytest.mark.parametrize(("degree", "solver"), [(2, "direct"), (4, "iterative")])
def test_kolmogorov_flow_at_even_degree(degree, solver):
    domain = cr.read_mesh("square:4", periodic=PAIRS[2]).mesh
    f = ufl.as_vector([sin(2 * pi * ufl.SpatialCoordinate(domain)[1]), 0])
    u, _ = cr.StokesProblem(velocity_space(domain, degree), 4 * pi**2 * f, solver=solver).solve()
    assert norm(domain, u - f, 10) < 0.2**degree


def test_joining_does_not_tilt_level_walls(folder):
    points, cells = kuhn(2, 5)
    right, left = (np.flatnonzero(points[:, 0] == x) for x in (1, 0))
    points[right, 1] += 1e-6 * (points[right, 1] % 1 > 0)
    write_gmsh(folder / "level.msh", points, cells, np.column_stack([right, left]), "2.2 0")
    domain = cr.read_mesh(folder / "level.msh", periodic=True).mesh
    u, _ = cr.StokesProblem(velocity_space(domain, 2), (1e-4, -9.81), viscosity=1e-3).solve()
    assert mean(domain, u[0]) == pytest.approx(0.1 / 12, rel=1e-8)


def test_a_net_force_has_no_steady_flow_but_speeds_the_fluid_up():
    V = velocity_space(torus(2, 3).mesh, 2)
    with pytest.raises(ValueError, match="no steady flow"):
        cr.StokesProblem(V, (1, 0)).solve()
    u, _ = cr.StokesProblem(V, (1, 0), reaction=4.0).solve()
    assert mean(V.mesh, u[0]) == pytest.approx(0.25, rel=1e-10)
    *_, (t, u, _) = cr.NavierStokesProblem(V, (1, 0)).evolve((0, 2), 0.5)
    np.testing.assert_allclose(cr.point_values(u, [(0.5, 0.5)]), [(0.5, 2)], rtol=1e-8)


def test_a_periodic_channel_with_the_symmetric_gradient():
    data = cr.read_mesh("square:3", periodic=[("left", "right")])
    V, y = velocity_space(data.mesh, 2), ufl.SpatialCoordinate(data.mesh)[1]
    u, _ = cr.StokesProblem(V, (2, 0), symmetric_gradient=True).solve()
    assert norm(data.mesh, u[0] - y * (1 - y)) < 1e-12
    assert np.array_equal(data.facets("left"), data.facets("right"))
    with pytest.warns(UserWarning, match="periodic side"):
        cr.boundary_flux(u, data.facets("right"))
    with pytest.raises(ValueError, match=r"glide along \(1, 0\)"):
        cr.StokesProblem(V, 0, bcs=[cr.Slip(data.facets("top", "bottom"))])


def test_an_own_form_and_the_output(folder):
    domain = torus(3, 4).mesh
    V, exact = fem.functionspace(domain, cr.CR(4, domain)), waves(domain)[1]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    found = cr.LinearProblem(
        inner(grad(u), grad(v)) * dx, 8 * pi**2 * exact * v * dx(degree=10)
    ).solve()
    assert norm(domain, found - exact, 10) < 3e-3
    cr.write(folder / "torus.pvd", found)
    panel = cr.FieldPanel(domain, found)
    if WORLD.rank == 0:
        sides = np.diff(panel._triangles[..., :3], axis=1)
        assert 6 < np.linalg.norm(np.cross(*sides.swapaxes(0, 1)), axis=1).sum() / 2 < 6.2


def test_inf_sup_on_a_torus():
    """For continuous velocities, |∇u|² = |div u|² + |curl u|², so that the constant is near one."""
    domain = cr.read_mesh("square:6", periodic=PAIRS[2]).mesh
    result = cr.inf_sup(velocity_space(domain, 1))
    assert (result.num_spurious_modes, result.num_constant_modes) == (0, 1)
    assert 0.99 < result.constant < np.sqrt(2)
    crossed = cr.read_mesh("square-crossed:3", periodic=PAIRS[2]).mesh
    assert len(cr.critical_vertices(crossed)) == 9
    assert cr.inf_sup(*cr.stokes_pair(crossed, "scott-vogelius", 4)).num_spurious_modes == 9


@pytest.mark.ranks3
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.sample
def test_local_refinement_keeps_the_domain_and_its_seam(dim):
    data = torus(dim, 3)
    for _ in range(3):
        near = np.abs(cell_vertices(data.mesh)).sum(axis=2).min(axis=1) < 0.2
        data = cr.refine(data, np.flatnonzero(near))
    report = cr.mesh_report(data.mesh)
    assert report.num_boundary_facets == 0 and report.measure == pytest.approx(1, rel=1e-13)
    assert abs(np.linalg.det(find_periods(data.mesh))) == pytest.approx(1, rel=1e-13)
    assert WORLD.allreduce(len(data.facets("left"))) > 3 ** (dim - 1) * (dim - 1)


def test_adapt_on_a_periodic_channel():
    def make(data):
        V, x = velocity_space(data.mesh, 2), ufl.SpatialCoordinate(data.mesh)
        return cr.StokesProblem(V, (0, ufl.exp(8 * (cos(2 * pi * x[0]) - 1))))

    levels = list(
        cr.adapt(make, cr.read_mesh("square:3", periodic=[("left", "right")]), max_unknowns=3000)
    )
    assert levels[-1].estimate.total < levels[0].estimate.total / 5


def write_gmsh(path, points, cells, pairs, version):
    """With one link between curves, and no groups."""
    x, count, numbers = np.pad(points, [(0, 0), (0, 1)]), len(points), 1 + np.arange(len(points))
    kind, affine = {3: 2, 6: 9}[cells.shape[1]], np.eye(4).ravel()
    rows = np.column_stack([1 + np.arange(len(cells)), cells + 1])

    def text(*tables):
        return "".join(
            " ".join(map(str, row)) + "\n" for t in tables for row in np.atleast_2d(t)
        ).encode()

    def packed(*parts):
        if version == "4.1 0":
            return text(*(values for _, values in parts))
        return b"".join(np.asarray(values, dtype).tobytes() for dtype, values in parts) + b"\n"

    if version == "2.2 0":
        nodes = text([count], np.column_stack([numbers.astype(object), x]))
        elements = text([len(rows)], np.insert(rows, [1, 1], [kind, 0], axis=1))
        links = text([1], [1, 2, 4]) + b"Affine " + text(affine, [len(pairs)], pairs + 1)
    else:
        nodes = packed(
            ("u8", [1, count, 1, count]), ("i4", [2, 1, 0]), ("u8", [count, *numbers]), ("f8", x)
        )
        elements = packed(
            ("u8", [1, len(rows), 1, len(rows)]),
            ("i4", [2, 1, kind]),
            ("u8", [len(rows)]),
            ("u8", rows),
        )
        links = packed(
            ("u8", [1]),
            ("i4", [1, 2, 4]),
            ("u8", [16]),
            ("f8", affine),
            ("u8", [len(pairs)]),
            ("u8", pairs + 1),
        )
    header = f"{version} 8\n".encode() + (struct.pack("i", 1) + b"\n") * (version == "4.1 1")
    sections = {b"MeshFormat": header, b"Nodes": nodes, b"Elements": elements, b"Periodic": links}
    on_root(
        WORLD,
        lambda: path.write_bytes(
            b"".join(b"$%s\n%s$End%s\n" % (k, v, k) for k, v in sections.items())
        ),
    )


def sheared(n, is_curved=False):
    """A strip whose sides differ by (2 mm, 0.5 mm), and the pairs of their vertices."""
    points, cells = shuffle(*kuhn(2, n))
    ends = [np.flatnonzero(points[:, 0] == x) for x in (1, 0)]
    pairs = np.column_stack([own[np.argsort(points[own, 1])] for own in ends])
    if is_curved:
        edges, number = np.unique(
            np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]]).reshape(-1, 2), axis=0, return_inverse=True
        )
        cells = np.hstack([cells, len(points) + number.reshape(-1, 3)])
        points = np.vstack([points, points[edges].mean(axis=1)])
        points[:, 0] += 0.1 * np.sin(3 * points[:, 1])
    return points @ np.array([[2e-3, 5e-4], [0, 1e-3]]), cells, pairs


@pytest.mark.parametrize("version", ["2.2 0", "4.1 0", "4.1 1"])
def test_the_links_of_a_file(folder, version):
    write_gmsh(path := folder / "strip.msh", *sheared(4, is_curved=version == "4.1 0"), version)
    data = cr.read_mesh(path, periodic=True)
    np.testing.assert_allclose(np.abs(find_periods(data.mesh)), [[2e-3, 5e-4]], rtol=1e-12)
    finer = cr.refine(data).mesh
    assert [cr.mesh_report(m).num_boundary_facets for m in (data.mesh, finer)] == [8, 16]
    assert integrate(finer, 1 * dx(finer)) == pytest.approx(2e-6, rel=1e-12)
    with pytest.warns(cr.MeshWarning, match="periodic=True"):
        assert cr.mesh_report(cr.read_mesh(path).mesh).num_boundary_facets == 16
    assert cr.mesh_report(cr.read_mesh(path, periodic=False).mesh).num_boundary_facets == 16


@pytest.mark.ranks3
def test_sides_that_cannot_be_joined_are_refused(folder):
    for name, periodic, message in [
        ("square:2", [("left", "right")], "three cells"),
        ("square:3", [("left", "top")], r"node at \(.*\) on 'left' has no partner on 'top'"),
        ("lshape:3", [("left", "right")], "do not match"),
        ("square:3", [("left", "left")], "do not match"),
        ("square:3", [("left", "outlet")], "unknown boundary 'outlet'"),
        ("square:3", True, "no periodic links"),
    ]:
        with pytest.raises(cr.MeshError, match=message):
            cr.read_mesh(name, periodic=periodic)
    with pytest.raises(TypeError, match="list of pairs"):
        cr.read_mesh("square:3", periodic=("left", "right"))
    points, cells, pairs = sheared(4)
    write_gmsh(
        folder / "flipped.msh",
        points,
        cells,
        np.column_stack([pairs[::-1, 0], pairs[:, 1]]),
        "4.1 0",
    )
    with pytest.raises(cr.MeshError, match="rotated or reflected"):
        cr.read_mesh(folder / "flipped.msh", periodic=True)


def test_a_mesh_from_elsewhere_with_turned_sides_is_refused():
    points, cells = kuhn(2, 4)
    joined = np.where(points[:, 0] == 1, np.arange(len(points)) % 5, np.arange(len(points)))
    sector = (1 + points[:, 1:]) * np.column_stack([np.cos(points[:, 0]), np.sin(points[:, 0])])
    domain = periodic_mesh(
        MPI.COMM_SELF, joined[cells], len(points), sector[cells], straight_domain(2)
    )
    for use in (cr.refine, lambda m: cr.StokesProblem(velocity_space(m, 2), 0)):
        with pytest.raises(ValueError, match="not translations"):
            use(domain)


@pytest.mark.parametrize("n", [5, 9])
def test_newton_on_a_torus_at_even_degree(n):
    """The free constants of the velocity meet its gauge, and the last residual is all rounding."""
    domain = torus(2, n).mesh
    x = 2 * pi * ufl.SpatialCoordinate(domain)
    elements = [cr.CR(2, domain, shape=(2,)), basix.ufl.element("DG", "triangle", 1)]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(elements)))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    exact = ufl.as_vector([sin(x[1]), cos(x[0])])
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    cr.NonlinearProblem(F - 4 * pi**2 * inner(exact, v) * dx(degree=14), w).solve()
    assert norm(domain, u - exact, 8) < 3 / n**3
