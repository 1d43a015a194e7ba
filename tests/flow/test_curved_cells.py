"""On curved cells a constant pressure moves no fluid, and each cell keeps its mass."""

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

import dolfinx_cr as cr
from dolfinx_cr.common import native
from dolfinx_cr.common.curvature import safe_degree
from support.flows import force, integrate, norm, random_function, smooth_flow, velocity_space
from support.meshes import CELL, WORLD, build, moved, shuffle

#: Dimension, degree of the element, and that of the geometry.
LOW = [(2, 1, 2), (3, 2, 2), (2, 2, 3), (3, 1, 2), (2, 1, 4), (2, 3, 4), (3, 3, 3), (3, 1, 4)]
OFFSET = 1e5


def bend(x):
    return x + 0.1 * np.sin(2.5 * np.roll(x, 1, axis=1) + x)


class Box:
    """The unit square or cube in cells of some degree, which ``shape`` then maps.

    The sides are found before that; ``sides[axis][0]`` is the one at zero.
    """

    def __init__(self, dim, order, n=2, shape=bend, **options):
        points, cells = shuffle(*moved(dim, n))
        cell = basix.CellType[CELL[dim]]
        nodes = basix.create_element(
            basix.ElementFamily.P, cell, order, basix.LagrangeVariant.gll_warped
        ).points
        x = np.c_[1 - nodes.sum(axis=1), nodes] @ points[cells]
        x = x.reshape(-1, dim)
        _, first, numbers = np.unique(
            x.round(9) + 0, axis=0, return_index=True, return_inverse=True
        )
        self.mesh = domain = build(
            x[first], numbers.reshape(len(cells), -1), degree=order, **options
        )
        self.sides = [
            [
                mesh.locate_entities_boundary(
                    domain, dim - 1, lambda x, a=a, v=v: abs(x[a] - v) < 1e-9
                )
                for v in (0, 1)
            ]
            for a in range(dim)
        ]
        self.inlet, self.outlet = self.sides[0]
        self.walls = np.concatenate([facets for pair in self.sides[1:] for facets in pair])
        self.move(shape)

    def move(self, shape):
        x = self.mesh.geometry.x[:, : self.mesh.geometry.dim]
        x[:] = shape(x)

    def integral(self, value, facets):
        facets = np.unique(facets)
        tags = mesh.meshtags(self.mesh, self.mesh.topology.dim - 1, facets, np.ones_like(facets))
        return integrate(
            self.mesh, value * ufl.ds(1, domain=self.mesh, subdomain_data=tags, degree=20)
        )

    def channel(self, kind, degree, pressure, speed=1.0, **options):
        """A flow from the inlet to the outlet, which has this pressure."""
        V, n = velocity_space(self.mesh, degree), ufl.FacetNormal(self.mesh)
        self.inflow = speed * smooth_flow(ufl.SpatialCoordinate(self.mesh))[0]
        bcs = [cr.dirichletbc(V, 0, self.walls), cr.dirichletbc(V, self.inflow, self.inlet)]
        return kind(V, 0, bcs=bcs, tractions=[(self.outlet, -pressure * n)], **options)


def cell_outflows(u, weight=lambda points: 1, is_projected=True):
    """∫ weight Πu · N over each owned cell's boundary, by least squares in monomials."""
    V, dim = u.function_space, len(u)
    domain, degree = V.mesh, V.ufl_element().embedded_subdegree
    count, cell = domain.topology.index_map(dim).size_local, domain.basix_cell()
    facet = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    s, weights = basix.make_quadrature(facet, 16, basix.QuadratureType.gauss_jacobi)
    powers = [k for k in np.ndindex((degree,) * (dim - 1)) if sum(k) < degree]
    monomials, root = np.prod(s[:, None] ** np.array(powers), axis=2), np.sqrt(weights)
    fit = monomials @ np.linalg.pinv(root[:, None] * monomials) * root
    fit = fit if is_projected else np.eye(len(s))
    geometry = domain.ufl_domain().ufl_coordinate_element().basix_element
    nodes = domain.geometry.x[domain.geometry.dofmaps[0][:count], :dim]
    coefficients, total = u.x.array.reshape(-1, dim)[V.dofmap.list[:count]], 0
    for opposite, corners in enumerate(basix.geometry(cell)[basix.topology(cell)[dim - 1]]):
        edges = corners[1:] - corners[0]
        points = corners[0] + s @ edges
        frame = np.vstack([corners[0] - basix.geometry(cell)[opposite], edges])
        J = np.einsum("ba,aqn,cnx->cqbx", frame, geometry.tabulate(1, points)[1:, ..., 0], nodes)
        side = np.sign(np.linalg.det(J))
        J[:, :, 0] = (
            fit @ V.ufl_element().basix_element.tabulate(0, points)[0, ..., 0] @ coefficients
        )
        total += (side * np.linalg.det(J)) @ (weight(points) * weights)
    return total


def largest(values):
    return max(WORLD.allgather(np.abs(values).max(initial=0)))


def assert_offset_is_idle(box, degree, kind, run=lambda problem: problem.solve(), **options):
    pressure, found = fem.Constant(box.mesh, 0.0), []
    problem, n = box.channel(kind, degree, pressure, **options), ufl.FacetNormal(box.mesh)
    for pressure.value in (0.0, OFFSET):
        u, p = run(problem)
        found.append((u.x.array, p.x.array, problem.boundary_force(box.sides[1][0])))
        assert largest(cell_outflows(u)) < 1e-13 * (1 + pressure.value)
    velocity, level, push = (after - before for before, after in zip(*found, strict=True))
    assert largest(velocity) < 1e-12 * OFFSET and largest(level - OFFSET) < 1e-10 * OFFSET
    area = [box.integral(part, box.sides[1][0]) for part in n]
    np.testing.assert_allclose(push / OFFSET, area, atol=1e-11)
    given = box.integral(ufl.dot(box.inflow, n), box.inlet)
    fluxes = [cr.boundary_flux(u, facets) for facets in (box.inlet, box.outlet, box.walls)]
    assert fluxes == pytest.approx([given, -given, 0], abs=1e-12 * OFFSET)


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree", "order"), [*LOW, (2, 2, 2), (3, 3, 2)])
@pytest.mark.sweep(5)
def test_a_pressure_offset_leaves_stokes_flow_as_it_is(dim, degree, order):
    assert_offset_is_idle(Box(dim, order, empty_rank=True), degree, cr.StokesProblem)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "iterative", "reaction": 30.0},
        {"symmetric_gradient": True, "viscosity": lambda x: 2 + x[0]},
        {"quadrature_degree": 1},
    ],
)
@pytest.mark.parametrize(("dim", "order"), [(3, 2), (2, 6)])
@pytest.mark.sweep(6)
def test_with_each_option(dim, order, options):
    assert_offset_is_idle(Box(dim, order), 2, cr.StokesProblem, **options)


@pytest.mark.parametrize("kind", [cr.StokesProblem, cr.NavierStokesProblem])
@pytest.mark.parametrize(("dim", "order"), [(2, 3), (3, 2)])
@pytest.mark.sweep(2)
def test_the_divergence_against_linear_pressures(dim, order, kind):
    box = Box(dim, order)
    u, p = box.channel(kind, 2, fem.Constant(box.mesh, 0.0)).solve()
    Q, count = p.function_space, box.mesh.topology.index_map(dim).size_local
    form = fem.form(ufl.TestFunction(Q) * ufl.div(u) * ufl.dx)
    inside = fem.assemble_vector(form).array[Q.dofmap.list[:count]]
    for axis in range(dim):
        whole, projected = (
            cell_outflows(u, lambda points, a=axis: points[:, a], flag) for flag in (False, True)
        )
        assert largest(whole - projected - inside[:, axis + 1]) < 1e-13 < 1e-5 < largest(inside)


def two_steps(problem):
    return list(problem.evolve(0, 0.2, step=0.1))[-1][1:]


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree", "order"), LOW[:4])
@pytest.mark.sweep(4)
def test_a_pressure_offset_leaves_navier_stokes_flow_as_it_is(dim, degree, order):
    assert_offset_is_idle(Box(dim, order), degree, cr.NavierStokesProblem)


@pytest.mark.parametrize("kind", [cr.NavierStokesProblem, cr.StokesProblem])
@pytest.mark.parametrize("bulge", [0.0, 0.1])
def test_the_last_digits_of_straight_cells_move_no_fluid(bulge, kind):
    """Mesh files round their nodes, and most cells of a curved mesh are meant to be straight."""
    box = Box(2, 3, n=4, shape=lambda x: x + bulge * np.maximum(x[:, ::-1] - 0.8, 0) ** 2)
    box.move(lambda x: x + 2e-13 * np.sin(1e3 * x[:, ::-1]))
    speed = fem.Constant(box.mesh, 0.0)
    u, _ = box.channel(kind, 1, OFFSET, speed).solve()
    assert largest(u.x.array) < 2e-15 * OFFSET


@pytest.mark.ranks3
def test_with_fewer_cells_than_ranks():
    box = Box(2, 2, n=1)
    assert_offset_is_idle(box, 1, cr.NavierStokesProblem)
    speed = fem.Constant(box.mesh, 0.0)
    u, _ = two_steps(box.channel(cr.NavierStokesProblem, 1, OFFSET, speed))
    assert largest(u.x.array) < 1e-12 * OFFSET


def test_without_a_c_compiler(monkeypatch):
    monkeypatch.setattr(native, "is_available", lambda comm: False)
    assert_offset_is_idle(Box(2, 2), 1, cr.NavierStokesProblem)


@pytest.mark.parametrize(("dim", "degree", "order"), LOW[:3])
@pytest.mark.sweep(3)
def test_a_fluid_stays_at_rest_in_time(dim, degree, order):
    box = Box(dim, order)
    u, p = two_steps(
        box.channel(cr.NavierStokesProblem, degree, OFFSET, fem.Constant(box.mesh, 0.0))
    )
    assert largest(u.x.array) < 1e-12 * OFFSET and largest(p.x.array - OFFSET) < 1e-10 * OFFSET


def test_a_pressure_on_the_free_component_alone():
    box = Box(2, 2)
    V, n = velocity_space(box.mesh, 1), ufl.FacetNormal(box.mesh)
    bcs = [
        cr.dirichletbc(V, 0, np.r_[box.walls, box.inlet]),
        cr.dirichletbc(V.sub(1), 0, box.outlet),
    ]
    u, _ = cr.StokesProblem(V, 0, bcs=bcs, tractions=[(box.outlet, (-n[0], 0))]).solve()
    assert largest(u.x.array) < 1e-13


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree", "order"), LOW[:3])
@pytest.mark.sweep(3)
def test_a_rough_load_that_is_a_pressure_in_each_cell(dim, degree, order):
    """Like surface tension on a drop at rest, it acts on the curved facets."""
    box = Box(dim, order, empty_rank=True)
    V = velocity_space(box.mesh, degree)
    levels = random_function(fem.functionspace(box.mesh, ("DG", 0)))
    bcs = [cr.dirichletbc(V, 0, np.r_[box.walls, box.inlet])]
    problem = cr.StokesProblem(V, 0, bcs=bcs, rough_load=lambda v: -levels * ufl.div(v) * ufl.dx)
    u, p = problem.solve()
    assert largest(u.x.array) < 1e-12 and norm(box.mesh, p - levels) < 1e-12


@pytest.mark.parametrize("length", [1e-6, 1e4])
def test_in_any_units(length):
    box = Box(2, 2, shape=lambda x: length * bend(x))
    speed = fem.Constant(box.mesh, 0.0)
    u, _ = box.channel(cr.StokesProblem, 1, 1 / length, speed).solve()
    assert largest(u.x.array) < 1e-13


@pytest.mark.parametrize("how", ["stokes", "steady", "in time"])
@pytest.mark.parametrize(("dim", "degree", "order"), LOW[:3])
@pytest.mark.sweep(5)
def test_an_enclosed_flow_is_balanced(dim, degree, order, how):
    box = Box(dim, order)
    V, x = velocity_space(box.mesh, degree), ufl.SpatialCoordinate(box.mesh)
    # Its net flux is within the tolerance, but far above rounding.
    data = smooth_flow(x)[0] + 1e-7 * x
    kind = cr.StokesProblem if how == "stokes" else cr.NavierStokesProblem
    problem = kind(V, 0, bcs=[cr.dirichletbc(V, data)])
    # A step is not iterated to rounding, and leaves most while the flow starts.
    u, p = list(problem.evolve(0, 0.6, step=0.1))[-1][1:] if how == "in time" else problem.solve()
    assert largest(cell_outflows(u)) < (1e-11 if how == "in time" else 1e-13)
    volume = integrate(box.mesh, 1 * ufl.dx(box.mesh))
    assert problem.info.removed_flux == pytest.approx(1e-7 * dim * volume, rel=1e-6)
    assert abs(integrate(box.mesh, p * ufl.dx)) < 1e-11
    with pytest.raises(ValueError, match="net flux"):
        kind(V, 0, bcs=[cr.dirichletbc(V, data + 1e-3 * x)]).solve()


@pytest.mark.parametrize(("dim", "degree", "order"), LOW[:2])
def test_a_flat_inlet_with_a_curved_rim_gets_its_flux_from_one_component(dim, degree, order):
    box = Box(dim, order, shape=lambda x: np.c_[x[:, 0], bend(x)[:, 1:]])
    V, x = velocity_space(box.mesh, degree), ufl.SpatialCoordinate(box.mesh)
    bcs = [cr.dirichletbc(V, 0, box.walls), cr.dirichletbc(V.sub(0), ufl.exp(x[1]), box.inlet)]
    u, _ = cr.StokesProblem(V, 0, bcs=bcs).solve()
    expected = box.integral(ufl.exp(x[1]), box.inlet)
    assert cr.boundary_flux(u, box.outlet) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", [cr.StokesProblem, cr.NavierStokesProblem])
def test_the_divergence_follows_the_mesh(kind):
    box = Box(2, 2, shape=lambda x: x)
    straight = box.mesh.geometry.x[:, :2].copy()
    problem = box.channel(kind, 1, fem.Constant(box.mesh, 1.0), fem.Constant(box.mesh, 0.0))
    for shape in (lambda x: x, bend, bend, lambda x: straight):
        box.move(shape)
        u, p = problem.solve()
        assert largest(u.x.array) < 1e-13 and largest(p.x.array - 1) < 1e-12


def test_the_force_function_and_the_estimate_ignore_the_offset():
    box = Box(2, 2, n=3)
    forces, estimates = [], []
    pressure = fem.Constant(box.mesh, 0.0)
    problem = box.channel(cr.StokesProblem, 1, pressure)
    for pressure.value in (0.0, OFFSET):
        u, p = problem.solve()
        everywhere = np.r_[box.walls, box.inlet, box.outlet]
        # A constant pressure exerts no force on a closed surface.
        forces.append(cr.boundary_force(u, p, everywhere, viscosity=1.0))
        estimates.append(cr.estimate_error(problem).total)
    assert largest(forces[1] - forces[0]) < 1e-12 * OFFSET
    assert estimates[1] == pytest.approx(estimates[0], rel=1e-8)


@pytest.mark.parametrize(
    ("dim", "degree", "order", "n"), [(2, 1, 2, 8), (2, 2, 3, 6), (3, 2, 2, 3)]
)
@pytest.mark.sweep(3)
def test_the_orders_are_optimal_with_a_curved_traction_boundary(dim, degree, order, n):
    errors = []
    for size in (n, 2 * n):
        box = Box(dim, order, size)
        V, (exact, pressure) = (
            velocity_space(box.mesh, degree),
            smooth_flow(ufl.SpatialCoordinate(box.mesh)),
        )
        stress = ufl.grad(exact) - (pressure + OFFSET) * ufl.Identity(dim)
        u, p = cr.StokesProblem(
            V,
            force(exact, pressure),
            bcs=[cr.dirichletbc(V, exact, np.r_[box.walls, box.inlet])],
            tractions=[(box.outlet, stress * ufl.FacetNormal(box.mesh))],
        ).solve()
        gaps = u - exact, ufl.grad(u - exact), p - pressure - OFFSET
        errors.append([norm(box.mesh, gap, 8) for gap in gaps])
    assert np.all(np.log2(np.divide(*errors)) > degree + np.array([1, 0, 0]) - 0.25)


def squared(x):
    return x + 0.1 * np.roll(x, 1, axis=1) ** 2


def sheared(x):
    """All bends are parallel, so their cross products vanish."""
    return np.c_[x[:, 0] + 0.1 * x[:, 1] ** 2, x[:, 1:]]


@pytest.mark.ranks3
@pytest.mark.parametrize("length", [1e-6, 1e5])
@pytest.mark.parametrize(
    ("dim", "order", "shape", "expected"),
    [
        (2, 1, bend, 1),
        (3, 3, lambda x: x, 1),
        (2, 2, bend, 2),
        (2, 4, bend, 4),
        (2, 4, squared, 2),
        (3, 2, bend, 3),
        (3, 3, bend, 5),
        (3, 3, squared, 3),
        (3, 2, sheared, 2),
    ],
)
def test_safe_degree(dim, order, shape, expected, length):
    box = Box(dim, order, shape=lambda x: length * (shape(x) + 100), empty_rank=True)
    assert safe_degree(box.mesh) == expected


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "order", "shape"), [(2, 3, bend), (3, 2, bend), (3, 2, sheared)])
def test_safe_degree_is_the_first_at_which_the_plain_form_misses_a_constant(dim, order, shape):
    box, seen = Box(dim, order, shape=shape), []
    for degree in (safe_degree(box.mesh) - 1, safe_degree(box.mesh)):
        V = velocity_space(box.mesh, degree)
        image = fem.assemble_vector(fem.form(ufl.div(ufl.TestFunction(V)) * ufl.dx))
        image.scatter_reverse(la.InsertMode.add)
        cr.dirichletbc(V).set(image.array)
        seen.append(largest(image.array[: dim * V.dofmap.index_map.size_local]))
    assert seen[0] > 1e-5 and seen[1] < 1e-13
