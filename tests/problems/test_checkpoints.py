"""A run goes on from a checkpoint as if it had not stopped, on any number of ranks."""

import json
import zipfile
from collections import deque
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import cos, dx, inner, sin

import dolfinx_cr as cr
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.problems import cell_tables, checkpoints
from support.flows import integrate, norm, pulsing, velocity_space
from support.meshes import WORLD, curved_mesh, unit_mesh
from support.processes import run_python

SAMPLE = Path(__file__).parents[1] / "data" / "version_1.checkpoint"


def last(run):
    return deque(run, 1)[0]


def stirred(domain, degree=2, **options):
    V, t, x = (
        velocity_space(domain, degree),
        fem.Constant(domain, 0.0),
        ufl.SpatialCoordinate(domain),
    )
    f = ufl.as_vector([sin(3 * t + 4 * x[1]), cos(2 * t) * x[0] ** 2, x[1]][: len(x)])
    return cr.NavierStokesProblem(V, 10 * f, bcs=[cr.dirichletbc(V)], viscosity=0.02, **options), t


def moments(*functions):
    """Numbers that do not depend on the ranks."""
    x = ufl.SpatialCoordinate(domain := functions[0].function_space.mesh)
    return [integrate(domain, (1 + x[0] + 2 * x[1]) * inner(w, w) * dx) for w in functions]


def saved_on_the_way(problem, run, path, record):
    """What follows the eighth step, that one included."""
    states = []
    for count, state in enumerate(run, start=1):
        if count == 8:
            problem.save_checkpoint(path)
        states += [[state[0], *record(*state[1:])]] * (count >= 8)
    return states


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("refined", {"tolerance": 1e-3}),
        ("curved", {"step": 0.04}),
        ("3D", {"step": 0.04}),
        ("empty rank", {"tolerance": 1e-5}),
    ],
)
@pytest.mark.sweep(2)
@pytest.mark.filterwarnings("ignore:The velocity jumps")
def test_a_flow_goes_on_unchanged_on_other_ranks(folder, monkeypatch, kind, options):
    monkeypatch.setattr(cell_tables, "PART_ENTRIES", 1000)

    def make(comm):
        if kind == "refined":
            return stirred(cr.refine(cr.read_mesh("square:2", comm)).mesh, 3)
        if kind == "curved":
            return stirred(curved_mesh(2, 3, comm))
        is_empty = kind == "empty rank" and comm.size == 2
        return stirred(unit_mesh(2 + (kind == "3D"), 2, comm, empty_rank=is_empty))

    for writer, reader in [(WORLD, MPI.COMM_SELF), (MPI.COMM_SELF, WORLD)][: WORLD.size]:
        path = folder / f"run{WORLD.rank - writer.rank}"
        problem, time = make(writer)
        whole = saved_on_the_way(
            problem, problem.evolve(0, 0.5, time=time, **options), path, moments
        )
        WORLD.barrier()
        problem, time = make(reader)
        t, u, p = problem.load_checkpoint(folder / "run0")
        rest = [[t, *moments(u, p)]]
        rest += [[t, *moments(u, p)] for t, u, p in problem.evolve(u, 0.5, time=time, **options)]
        np.testing.assert_allclose(rest, whole, rtol=1e-7)
        WORLD.barrier()


@pytest.mark.slow
def test_the_iterative_path_goes_on_within_its_error(folder):
    domain = unit_mesh(3, 2)
    problem, time = stirred(domain, solver="iterative")
    whole = saved_on_the_way(
        problem, problem.evolve(0, 0.2, time=time, step=0.01), folder / "run", moments
    )
    error = problem.info.error
    problem, time = stirred(domain, solver="iterative")
    t, u, p = problem.load_checkpoint(folder / "run")
    np.testing.assert_allclose([t, *moments(u, p)], whole[0], rtol=1e-12)
    _, u, p = last(problem.evolve(u, 0.2, time=time, start=t, step=0.01))
    assert moments(u) == pytest.approx(whole[-1][1:2], rel=error)


def decaying(domain):
    """Its element has dofs that change with the numbering of the vertices.

    The field never passes through zero, where the rounding of a chosen time would dominate it.
    """
    V = fem.functionspace(domain, basix.ufl.element("N1curl", domain.basix_cell(), 2))
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    w, w_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = inner(w_t + (1 + inner(w, w)) * w - (2 + cos(5 * t)) * ufl.perp(x), v) * dx(degree=5)
    return cr.TransientProblem(F, w, w_t), t, w_t


@pytest.mark.ranks3
@pytest.mark.sample
def test_an_own_form_goes_on_unchanged(folder):
    problem, time, w_t = decaying(unit_mesh(2, 3))
    whole = saved_on_the_way(problem, problem.evolve(1, time=time), folder / "run", moments)
    problem, time, w_t = decaying(unit_mesh(2, 3, MPI.COMM_SELF))
    t, w = problem.load_checkpoint(folder / "run")
    rest = [[t, *moments(w)], *([t, *moments(w)] for t, w in problem.evolve(1, time=time))]
    np.testing.assert_allclose(rest, whole, rtol=1e-7)


def test_new_data_start_the_steps_afresh(folder):
    """Differences across the change would be of first order."""
    domain = unit_mesh(2, 2)
    V, speed = fem.functionspace(domain, ("DG", 0)), fem.Constant(domain, 1.0)
    c, c_t = fem.Function(V), fem.Function(V)
    problem = cr.TransientProblem((c_t - speed) * ufl.TestFunction(V) * dx, c, c_t)
    last(problem.evolve(1, step=0.1))
    problem.save_checkpoint(folder / "run")
    speed.value, c.x.array[:] = 3.0, 0
    problem.load_checkpoint(folder / "run")
    last(problem.evolve(2, step=0.1))
    assert np.allclose(c.x.array, 4, rtol=1e-9)


def test_the_stored_sample_of_version_1_goes_on():
    problem, time, exact, _ = pulsing(domain := unit_mesh(2, 2))
    t, u, _ = problem.load_checkpoint(SAMPLE)
    time.value = t
    assert 0.5 < t < 0.6 and norm(domain, u - exact) < 1e-6
    times = [
        t
        for t, u, _ in problem.evolve(u, 1, time=time, tolerance=1e-6)
        if norm(domain, u - exact) < 2e-6
    ]
    # A fresh start would begin with far shorter steps.
    assert len(times) == problem.info.time_steps and times[0] - t > 0.01


@pytest.fixture
def stored(folder):
    problem, time = stirred(unit_mesh(2, 2))
    with pytest.raises(RuntimeError, match="no step"):
        problem.save_checkpoint(folder / "run")
    last(problem.evolve(0, 0.1, time=time, step=0.05))
    problem.save_checkpoint(folder / "run")
    return problem, folder / "run"


def test_one_of_another_problem_is_refused(stored):
    _, path = stored
    for (problem, *_), words in [
        (stirred(unit_mesh(2, 3)), "another mesh, as it has"),
        (stirred(unit_mesh(2, 2, scale=1 + 1e-9)), "another mesh, as its cells lie elsewhere"),
        (stirred(curved_mesh(2, 2)), "another mesh"),
        (stirred(unit_mesh(2, 2), 3), r"another space.*CR\(2\)"),
        (decaying(unit_mesh(2, 2)), "NavierStokesProblem"),
    ]:
        with pytest.raises(ValueError, match=words):
            problem.load_checkpoint(path)
    with pytest.raises(FileNotFoundError):
        problem.load_checkpoint(path.with_name("none"))


def with_header(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[checkpoints.HEADER] = json.dumps(json.loads(members[checkpoints.HEADER]) | changes)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def test_damage_is_refused_or_harmless(stored):
    problem, path = stored
    whole, expected = path.read_bytes(), moments(*problem.load_checkpoint(path)[1:])
    cut = [whole[:size] for size in np.linspace(0, len(whole) - 1, 8, dtype=int)]
    places = [*range(0, len(whole), 397), *range(len(whole) - 200, len(whole), 7)]
    flipped = [whole[:k] + bytes([whole[k] ^ 0x55]) + whole[k + 1 :] for k in places]
    refused = 0
    for data in cut + flipped:
        on_root(WORLD, lambda data=data: path.write_bytes(data))
        try:
            assert moments(*problem.load_checkpoint(path)[1:]) == expected and data not in cut
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > len(cut) + len(whole) // 397 - 2
    for changes, words in [
        ({"version": 2}, "upgrade"),
        ({"times": [0, 1]}, "damaged"),
        ({"control": 3}, "damaged"),
    ]:
        on_root(WORLD, lambda: path.write_bytes(whole))
        on_root(WORLD, lambda changes=changes: with_header(path, **changes))
        with pytest.raises(ValueError, match=words):
            problem.load_checkpoint(path)


def test_a_failed_write_loses_nothing(stored, monkeypatch):
    problem, path = stored
    whole, notes, write = path.read_bytes(), path.with_name("notes"), zipfile.ZipFile.writestr
    on_root(WORLD, lambda: notes.write_text("mine"))
    with pytest.raises(FileExistsError, match="no checkpoint"):
        problem.save_checkpoint(notes)

    def fill_the_disk(archive, name, data):
        if name.startswith("1/"):
            raise OSError("No space left on device")
        write(archive, name, data)

    monkeypatch.setattr(zipfile.ZipFile, "writestr", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        problem.save_checkpoint(path)
    WORLD.barrier()
    assert sorted(path.parent.iterdir()) == [notes, path]
    assert (path.read_bytes(), notes.read_text()) == (whole, "mine")


KILLED = """
import os, signal, zipfile
from mpi4py import MPI
from support.flows import pulsing
from support.meshes import unit_mesh
problem = pulsing(unit_mesh(2, 2))[0]
problem.load_checkpoint("run")
write = zipfile.ZipFile.writestr
def kill(archive, name, data):
    os.kill(os.getpid(), signal.SIGKILL) if name == "1/0" else write(archive, name, data)
zipfile.ZipFile.writestr = kill
problem.save_checkpoint("run")
"""


@pytest.mark.serial
def test_a_kill_during_the_write_leaves_the_earlier_one(folder):
    (path := folder / "run").write_bytes(SAMPLE.read_bytes())
    root = Path(__file__).parents[1]
    run = run_python(KILLED, cwd=folder, environment={"PYTHONPATH": f"{root}:{root.parent}"})
    assert run.returncode == -9 and path.read_bytes() == SAMPLE.read_bytes()
    problem = pulsing(unit_mesh(2, 2))[0]
    problem.load_checkpoint(path)
    problem.save_checkpoint(path)
    assert list(folder.iterdir()) == [path]


def test_changes_of_the_state_count_before_saving_and_after_loading(folder):
    V, time = fem.functionspace(domain := unit_mesh(2, 2), ("DG", 0)), fem.Constant(domain, 0.0)
    c, c_t = fem.Function(V), fem.Function(V)
    problem = cr.TransientProblem((c_t - 2 * time) * ufl.TestFunction(V) * dx, c, c_t)
    last(problem.evolve(1, time=time))
    c.x.array[:] += 10
    problem.save_checkpoint(folder / "run")
    problem.load_checkpoint(folder / "run")
    c.x.array[:] += 100
    last(problem.evolve(2, time=time))
    assert np.allclose(c.x.array, 114, rtol=1e-6)
