"""``Pressure``, ``Inflow`` and ``Windkessel``, against exact flows in channels."""

from collections import deque
from contextlib import nullcontext

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp

import dolfinx_cr as cr
from support.channels import Box
from support.flows import norm, velocity_space
from support.meshes import WORLD

STOKES, NAVIER_STOKES = cr.StokesProblem, cr.NavierStokesProblem


def last(run):
    return deque(run, 1)[0]


def channel(box, degree, *bcs, kind=NAVIER_STOKES, **options):
    """Without slip at y = 0 and at the top; in 3D, the further walls have no friction."""
    V = velocity_space(box.mesh, degree)
    walls = [
        cr.dirichletbc(V, 0, box.ends(1)),
        *(cr.Slip(box.ends(a)) for a in range(2, len(box.x))),
    ]
    return kind(V, 0, bcs=[*walls, *bcs], **options)


@pytest.mark.parametrize(
    ("dim", "kind", "solver", "is_turned"),
    [
        (2, NAVIER_STOKES, "direct", True),
        (2, STOKES, "iterative", False),
        (3, STOKES, "direct", False),
        (3, NAVIER_STOKES, "iterative", True),
        (2, STOKES, "direct", True),
        (2, NAVIER_STOKES, "iterative", False),
    ],
)
@pytest.mark.sweep(3)
def test_steady_blood_flow_from_its_rate(dim, kind, solver, is_turned):
    sizes, nu = (0.02, 0.004, 0.004)[:dim], 3.3e-6
    box, depth = Box(sizes, 3, is_turned, empty_rank=WORLD.size == 2), 0.004 ** (dim - 2)
    rate, y = 2e-4 * depth, box.x[1] / 0.004
    inlet = cr.Inflow(box.low[0], rate)
    outlet = cr.Windkessel(
        box.high[0], 1 / rate, compliance=rate, distal_resistance=9 / rate, distal_pressure=2.6
    )
    problem = channel(box, 2, inlet, outlet, kind=kind, viscosity=nu, solver=solver)
    exact = 0.05 * 6 * y * (1 - y) * box.axes[0]
    assert norm(box.mesh, problem.solve()[0] - exact, 4) < 1e-8 * norm(box.mesh, exact, 4)
    drop = 12 * nu * 0.05 * 0.02 / 0.004**2
    np.testing.assert_allclose(problem.opening(outlet), [12.6, rate], rtol=1e-10)
    np.testing.assert_allclose(problem.opening(inlet), [12.6 + drop, -rate], rtol=1e-10)


@pytest.mark.parametrize(
    ("degree", "n", "is_turned", "options"),
    [
        (3, 6, True, {}),
        (3, 6, False, {"step": 0.002}),
        (2, 8, True, {"step": 0.005}),
        (4, 5, False, {}),
    ],
)
@pytest.mark.sweep(2)
@pytest.mark.filterwarnings("ignore:The velocity jumps")
def test_a_pressure_starts_a_fast_flow_on_stretched_cells(degree, n, is_turned, options):
    """The Reynolds number reaches 830, and the exact flow stays parallel."""
    length, height, nu, drop, end = 0.06, 0.006, 5e-6, 0.2, 0.3
    box, k = (
        Box((length, height), n, is_turned, amount=np.array([0, 0.15])),
        np.pi * np.arange(1, 199, 2),
    )
    inlet = cr.Pressure(box.low[0], 12 + drop)
    problem = channel(box, degree, inlet, cr.Pressure(box.high[0], 12), viscosity=nu)
    last(problem.evolve(0, end, **options))
    share = 1 - (96 / k**4 * np.exp(-nu * end * (k / height) ** 2)).sum()
    exact = drop * height**3 / (12 * nu * length) * share
    np.testing.assert_allclose(problem.opening(inlet), [12 + drop, -exact], rtol=5e-3)


@pytest.mark.parametrize("kind", [cr.Pressure, cr.Windkessel])
@pytest.mark.sweep(2)
@pytest.mark.filterwarnings("ignore:The velocity jumps")
def test_backflow_stays_bounded(kind):
    """The inflow's largest speed is 16 / 9, and it reverses at a Reynolds number of 1000."""
    box = Box((2.0, 1.0), 6)
    V, t, y = velocity_space(box.mesh, 3), fem.Constant(box.mesh, 0.0), box.x[1]
    inflow = cr.dirichletbc(V, 12 * y**2 * (1 - y) * ufl.sin(t) * box.axes[0], box.low[0])
    bcs = [cr.dirichletbc(V, 0, box.ends(1)), inflow, kind(box.high[0], 1.0)]
    run = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1e-3).evolve(0, 6.5, time=t, step=0.05)
    assert WORLD.allreduce(max(np.abs(u.x.array).max(initial=0) for _, u, _ in run), MPI.MAX) < 3


@pytest.mark.parametrize(
    ("resistance", "options"),
    [(1e3, {"step": 0.1}), (1e3, {"solver": "iterative"}), (1e9, {}), (10.0, {"step": 1e3})],
)
@pytest.mark.sweep(2)
def test_a_resistance_is_stable_for_any_step(resistance, options):
    box, solver = Box((1.0, 1.0), 3), options.get("solver", "direct")
    outlet = cr.Windkessel(box.high[0], resistance)
    problem = channel(box, 3, cr.Pressure(box.low[0], 12), outlet, viscosity=0.04, solver=solver)
    step = options.get("step")
    last(problem.evolve(0, max(8, 8 * (step or 0)), step=step))
    flow = 12 / (12 * 0.04 + resistance)
    np.testing.assert_allclose(problem.opening(outlet), [resistance * flow, flow], rtol=1e-5)


def plug(box, solver="direct", **options):
    """A plug of 2 by 1 obeys 2 Q' = p_in - p_out, so all error is that of the steps."""
    t = fem.Constant(box.mesh, 0.0)
    outlet = cr.Windkessel(
        box.high[0], 0.5, compliance=0.2, distal_resistance=3, distal_pressure=100, **options
    )
    bcs = [cr.Slip(box.ends(1)), cr.Pressure(box.low[0], 102 + ufl.sin(3 * t)), outlet]
    return cr.NavierStokesProblem(velocity_space(box.mesh, 2), 0, bcs=bcs, solver=solver), outlet, t


def exact_plug(end, first=100.0):
    def slopes(t, y):
        return [(102 + np.sin(3 * t) - 0.5 * y[0] - y[1]) / 2, (y[0] - (y[1] - 100) / 3) / 0.2]

    flow, stored = solve_ivp(slopes, (0, end), [0, first], rtol=1e-12, atol=1e-12).y[:, -1]
    return np.array([0.5 * flow + stored, flow])


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.sweep(2)
def test_a_windkessel_has_the_order_of_the_run(solver):
    box, errors = Box((2.0, 1.0), 2), []
    problem, outlet, t = plug(box, solver, initial_pressure=101)
    for options in ({"step": 0.04}, {"step": 0.02}, {"tolerance": 1e-6}):
        last(problem.evolve(0, 2, time=t, **options))
        errors.append(np.abs(problem.opening(outlet) - exact_plug(2, 101)).max())
    assert 3.5 < errors[0] / errors[1] < 4.5
    assert errors[2] < 1e-5 and problem.info.time_steps < 150


def test_the_steps_follow_a_windkessel_behind_a_steady_flow():
    """The velocity never changes, while P = 3 (1 - exp(-t / 0.006))."""
    box = Box((2.0, 1.0), 2)
    outlet = cr.Windkessel(box.high[0], 0, compliance=0.002, distal_resistance=3)
    bcs = [cr.Slip(box.ends(1)), cr.Inflow(box.low[0], 1), outlet]
    problem = cr.NavierStokesProblem(velocity_space(box.mesh, 2), 0, bcs=bcs)
    for t, _, _ in problem.evolve(0, 1):
        assert problem.opening(outlet).pressure == pytest.approx(
            3 * (1 - np.exp(-t / 0.006)), abs=5e-4
        )


@pytest.mark.ranks3
@pytest.mark.sample
def test_a_windkessel_goes_on_from_a_checkpoint(folder):
    problem, outlet, t = plug(Box((2.0, 1.0), 2))
    for count, _ in enumerate(problem.evolve(0, 1, time=t, step=0.05), start=1):
        if count == 8:
            problem.save_checkpoint(folder / "run")
    whole, box = problem.opening(outlet), Box((2.0, 1.0), 2, comm=MPI.COMM_SELF)
    problem, outlet, t = plug(box)
    _, u, _ = problem.load_checkpoint(folder / "run")
    with pytest.raises(RuntimeError, match="checkpoint does not hold the opening"):
        problem.opening(outlet)
    end, u, _ = last(problem.evolve(u, 1, time=t, step=0.05))
    np.testing.assert_allclose(problem.opening(outlet), whole, rtol=1e-9)
    # A changed velocity starts the steps afresh, but not the Windkessel.
    u.x.array[:] *= 1 + 1e-9
    last(problem.evolve(u, 1.2, time=t, start=end))
    np.testing.assert_allclose(problem.opening(outlet), exact_plug(1.2), atol=1e-2)
    with pytest.raises(ValueError, match="for Inflows and Windkessels"):
        channel(box, 2).load_checkpoint(folder / "run")


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.sweep(2)
def test_a_pulsing_rate_gets_womersleys_profile(solver):
    box, omega, nu = Box((1.0, 2.0), 5), 2 * np.pi, 0.25
    k = np.sqrt(1j * omega / nu)

    def exact(x, t=0.0):
        y = box.turn[:, 1] @ x[:2] - 1
        wave = (1 - np.cosh(k * y) / np.cosh(k)) / (2 - 2 * np.tanh(k) / k)
        return np.outer(box.turn[:, 0], (5 * wave * np.exp(1j * omega * t)).real)

    inlet = cr.Inflow(box.low[0], lambda t: 5 * np.cos(omega * t))
    problem = channel(box, 4, inlet, cr.Pressure(box.high[0], 0), viscosity=nu, solver=solver)
    points = np.array([[0.01, 0.1], [0.01, 1.0], [0.9, 1.7]]) @ box.turn.T
    for t, u, _ in problem.evolve(exact, 0.6):
        assert cr.boundary_flux(u, box.low[0]) == pytest.approx(-5 * np.cos(omega * t), abs=1e-11)
    np.testing.assert_allclose(cr.point_values(u, points), exact(points.T, t).T, atol=3e-3)


def slanted(slope):
    """A channel of 4 by 1, whose first side is cut at a slant."""
    box = Box((4.0, 1.0), 8, is_turned=False, amount=0)
    x = box.mesh.geometry.x
    x[:, 0] += slope * (x[:, 1] - 0.5) * (1 - x[:, 0] / 4)
    return box


@pytest.mark.ranks3
@pytest.mark.parametrize("kind", ["Inflow", "Windkessel"])
def test_a_slanted_inlet_feeds_no_jet(kind):
    """At Re = 200 the parabola, whose peak is 3 / 2, comes back soon."""
    box = slanted(0.2)
    inlet, outlet = cr.Inflow(box.low[0], 1), cr.Pressure(box.high[0], 0)
    if kind == "Windkessel":
        inlet, outlet = cr.Windkessel(box.low[0], 5), cr.Inflow(box.high[0], -1)
    problem = channel(box, 3, inlet, outlet, viscosity=5e-3)
    speeds = cr.point_values(problem.solve()[0], [(x, 0.5) for x in (0.3, 1, 3)])[:, 0]
    np.testing.assert_allclose(speeds, 1.5, rtol=0.1)
    assert problem.info.newton_steps < 15


@pytest.mark.filterwarnings("ignore:The velocity jumps", "ignore:The nonlinear equations")
def test_a_jet_through_a_pressure_gets_a_warning():
    box = slanted(0.5)
    bcs = cr.Pressure(box.low[0], 0), cr.Inflow(box.high[0], -1)
    with pytest.warns(UserWarning, match="jet.*Windkessel"):
        last(channel(box, 2, *bcs, viscosity=5e-3).evolve(0, 6, step=0.1))


def test_a_moving_wall_shapes_the_entering_profile():
    box = Box((2.0, 1.0), 3)
    V, y = velocity_space(box.mesh, 2), box.x[1]
    bcs = [cr.dirichletbc(V, 0, box.low[1]), cr.dirichletbc(V, box.turn[:, 0], box.high[1])]
    bcs += [cr.Inflow(box.low[0], 1), cr.Pressure(box.high[0], 0)]
    u, _ = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.01).solve()
    assert norm(box.mesh, u - (y + 3 * y * (1 - y)) * box.axes[0]) < 1e-10


def test_a_start_that_is_rounded_anew_keeps_the_windkessel():
    box, u = Box((2.0, 1.0), 2), 0
    outlet = cr.Windkessel(box.high[0], 1, compliance=0.5, distal_resistance=4)
    problem = channel(box, 2, cr.Inflow(box.low[0], 1), outlet)
    for k in range(8):
        t, u, _ = last(problem.evolve(u, 0.1 * k + 0.1, start=0.1 * k, step=0.05))
    assert problem.opening(outlet).pressure == pytest.approx(5 - 4 * np.exp(-t / 2), rel=1e-3)


def test_flows_at_all_openings_must_balance():
    box = Box((2.0, 1.0), 2)
    rate = fem.Constant(box.mesh, -1.0)
    inlet, outlet = cr.Inflow(box.low[0], 1), cr.Inflow(box.high[0], rate)
    problem = channel(box, 2, inlet, outlet, kind=STOKES)
    problem.solve()
    np.testing.assert_allclose(
        [problem.opening(own) for own in (inlet, outlet)], [[24, -1], [0, 1]], atol=1e-10
    )
    rate.value = -0.9
    with pytest.raises(ValueError, match=r"bcs\[1\] \(Inflow\) and bcs\[2\].*0.1 enters"):
        problem.solve()


@pytest.mark.ranks3
def test_bad_conditions_are_refused_by_name():
    box = Box((2.0, 1.0), 2)
    inlet = box.low[0]
    for bcs, options, message in [
        ([cr.Pressure(box.low[1], 0)], {}, r"bcs\[1\] \(Pressure\) and bcs\[0\].*contradict"),
        ([cr.Inflow(inlet, 1), cr.Slip(inlet)], {}, r"Inflow.*Slip.*contradict"),
        ([cr.Windkessel(inlet, 1)], {"tractions": [(inlet, 0)]}, r"tractions\[0\] contradict"),
        ([cr.Pressure(inlet[:0], 0)], {}, "Pressure.*one or more facets"),
        ([cr.Pressure(inlet, (1, 0))], {}, r"value of bcs\[1\] \(Pressure\) has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            channel(box, 2, *bcs, **options)
    with pytest.raises(ValueError, match="not on the place"):
        cr.Inflow(inlet, box.x[1])
    with pytest.raises(ValueError, match="resistance of a Windkessel must not be negative"):
        cr.Windkessel(inlet, -1)


@pytest.mark.parametrize("lean", [0, 0.4])
def test_jumps_that_grow_in_obtuse_cells_get_a_warning(lean):
    data = cr.read_mesh("square:12")
    x, y = data.mesh.geometry.x.T[:2]
    y[:] = 0.3 * y + 0.35 * (1 - np.cos(np.pi * y))
    x[:] = 5 * x + lean * (y - 0.5) * np.sin(np.pi * x)
    V = velocity_space(data.mesh, 2)
    bcs = [cr.dirichletbc(V, 0, data.facets("top", "bottom")), cr.Inflow(data.facets("left"), 1)]
    problem = cr.NavierStokesProblem(
        V, 0, bcs=[*bcs, cr.Pressure(data.facets("right"), 0)], viscosity=1e-3
    )
    run = problem.evolve(
        lambda x: (6 * x[1] * (1 - x[1]) * (1 + 1e-2 * np.sin(x[0])), 0 * x[0]), 6, step=0.1
    )
    with pytest.warns(UserWarning, match="jumps between stretched") if lean else nullcontext():
        _, u, _ = last(run)
    y = ufl.SpatialCoordinate(data.mesh)[1]
    assert (norm(data.mesh, u[0] - 6 * y * (1 - y)) > 1e-3) == bool(lean)
