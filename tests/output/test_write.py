"""Output for ParaView is exact, and never destroys an earlier file."""

import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from math import factorial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from dolfinx import fem, io

import dolfinx_cr as cr
from dolfinx_cr.cli.in_time import Record
from support.flows import velocity_space
from support.meshes import WORLD, unit_mesh
from support.processes import run_python

VTK_TYPE, NODES = {2: 69, 3: 71}, {2: 10, 3: 20}
EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
FACES = [(0, 1, 3), (1, 2, 3), (0, 2, 3), (0, 1, 2)]


def checked_measure(nodes):
    """The size of cells (cell, node, axis); cubic ones must have their nodes in VTK's order."""
    dim = nodes.shape[2]
    edges, faces = (EDGES[:3], FACES[3:]) if dim == 2 else (EDGES, FACES)
    triples = [(a, middle, b) for a, b in edges for middle in (a, b)] + faces
    if nodes.shape[1] == NODES[dim]:
        np.testing.assert_allclose(nodes[:, dim + 1 :], nodes[:, triples].mean(axis=2), atol=1e-12)
    return np.abs(np.linalg.det(nodes[:, 1 : dim + 1] - nodes[:, :1])).sum() / factorial(dim)


def cubic(dim, variant="basic", **options):
    u = fem.Function(velocity_space(unit_mesh(dim, 2, **options), 3, variant), name="u")
    u.interpolate(lambda x: x[:dim] ** 3)
    return u


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "variant"), [(2, "basic"), (3, "basic"), (3, "stable")])
def test_values_in_the_file(folder, dim, variant):
    u, size = cubic(dim, variant, empty_rank=True), NODES[dim] if variant == "basic" else 56
    p = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)), name="p")
    p.x.array[:] = 7
    for _ in range(2):
        cr.write(folder / "new folder" / "flow.pvd", u, p)
    index = ElementTree.parse(folder / "new folder" / "flow.pvd").find(".//DataSet").get("file")
    pieces = ElementTree.parse(folder / "new folder" / index).findall(".//Piece")
    assert len(list((folder / "new folder").iterdir())) == 2 + WORLD.size
    cells, measure = 0, 0.0
    for piece in pieces:
        tree = ElementTree.parse(folder / "new folder" / piece.get("Source"))
        x, velocity, pressure = (
            np.array((tree.find(path).text or "").split(), dtype=float)
            for path in (".//Points/DataArray", ".//*[@Name='u']", ".//*[@Name='p']")
        )
        np.testing.assert_allclose(velocity, x**3, atol=1e-12)
        np.testing.assert_allclose(pressure, 7)
        cells += int(tree.find(".//Piece").get("NumberOfCells"))
        nodes, ends, types = (
            np.array((tree.find(f".//Cells/*[@Name='{name}']").text or "").split(), dtype=int)
            for name in ("connectivity", "offsets", "types")
        )
        assert set(types) <= {VTK_TYPE[dim]} and set(np.diff(ends, prepend=0)) <= {size}
        measure += checked_measure(x.reshape(-1, 3)[nodes.reshape(-1, size), :dim])
    assert cells == {2: 8, 3: 48}[dim]
    assert measure == pytest.approx(1)


READ_ADIOS = """
import sys, adios2, numpy
with adios2.Stream(sys.argv[1], "r") as stream:
    for _ in stream.steps():
        blocks = range(len(stream.all_blocks_info("geometry")[0]))
        arrays = {
            f"{name}{block}": stream.read(name, block_id=block)
            for block in blocks for name in ("geometry", "connectivity", "u")
        }
        numpy.savez(sys.argv[2], types=stream.read("types"), count=len(blocks), **arrays)
"""


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.sample
def test_values_in_the_adios_file(folder, tmp_path, dim):
    cr.write(folder / "flow.bp", cubic(dim, ghosts=False))
    # A process of its own, as the reader brings another copy of the library.
    command = [sys.executable, "-c", READ_ADIOS, folder / "flow.bp", tmp_path / "read.npz"]
    subprocess.run(command, check=True)
    read, measure = np.load(tmp_path / "read.npz"), 0.0
    assert read["types"] == VTK_TYPE[dim]
    for block in range(read["count"]):
        x, cells = read[f"geometry{block}"], read[f"connectivity{block}"]
        np.testing.assert_allclose(read[f"u{block}"], x**3, atol=1e-12)
        assert set(cells[:, 0]) == {NODES[dim]}
        measure += checked_measure(x[cells[:, 1:], :dim])
    assert measure == pytest.approx(1)


def test_adios_output_replaces_its_own_kind_only(folder):
    u = cubic(2)
    for _ in range(2):
        cr.write(folder / "flow.bp", u)
    assert [path.name for path in folder.iterdir()] == ["flow.bp"]
    assert (folder / "flow.bp" / "md.idx").exists()
    WORLD.barrier()
    (folder / "notes.bp").mkdir(exist_ok=True)
    with pytest.raises(FileExistsError, match="not an earlier output"):
        cr.write(folder / "notes.bp", u)
    with pytest.raises(ValueError, match=r"use \.pvd"):
        cr.write(folder / "flow.xdmf", u)


def test_an_interrupted_write_keeps_the_earlier_output(folder, monkeypatch):
    u = cubic(2)
    cr.write(folder / "flow.pvd", u)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    WORLD.barrier()
    write_function = io.VTKFile.write_function

    def interrupted(self, functions):
        write_function(self, functions)
        WORLD.barrier()
        raise KeyboardInterrupt

    monkeypatch.setattr(io.VTKFile, "write_function", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cr.write(folder / "flow.pvd", u)
    WORLD.barrier()
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("name", "writer", "method"),
    [("flow.pvd", io.VTKFile, "write_function"), ("flow.bp", io.VTXWriter, "write")],
)
def test_a_failure_on_one_rank_is_raised_on_all(folder, monkeypatch, name, writer, method):
    u, original = cubic(2), getattr(writer, method)

    def fails_on_the_last_rank(self, argument):
        original(self, argument)
        if WORLD.rank == WORLD.size - 1:
            raise OSError("disk on fire")

    monkeypatch.setattr(writer, method, fails_on_the_last_rank)
    with pytest.raises(OSError, match="disk on fire"):
        cr.write(folder / name, u)
    WORLD.barrier()
    assert list(folder.iterdir()) == []


FAILS_INSIDE_ADIOS = """
import dolfinx_cr as cr
from dolfinx import fem, io
import dolfinx_cr.common.parallel
cr.common.parallel.PATIENCE = 1
mesh = cr.read_mesh("square:4").mesh
if mesh.comm.rank == 1:
    io.VTXWriter.write = lambda *_: open("/")
cr.write("flow.bp", fem.Function(fem.functionspace(mesh, cr.CR(3))))
"""


@pytest.mark.serial
@pytest.mark.slow
def test_a_rank_that_fails_inside_the_writer_leaves_none_waiting(tmp_path):
    run = run_python(FAILS_INSIDE_ADIOS, ranks=2, cwd=tmp_path)
    assert run.returncode != 0 and "Is a directory" in run.stderr
    assert list(tmp_path.iterdir()) == []


def series(path):
    """The time of each step, and the value of u in it."""
    steps = []
    for entry in ElementTree.parse(path).iter("DataSet"):
        index = path.parent / entry.get("file")
        pieces = [
            index.parent / piece.get("Source") for piece in ElementTree.parse(index).iter("Piece")
        ]
        text = " ".join(
            ElementTree.parse(piece).find(".//*[@Name='u']").text or "" for piece in pieces
        )
        steps.append((float(entry.get("timestep")), round(float(text.split()[0]), 9)))
    return steps


@pytest.fixture
def add_step():
    u = fem.Function(fem.functionspace(unit_mesh(2, 2, empty_rank=True), cr.CR(1)), name="u")

    def add(path, time, value, **options):
        u.x.array[:] = value
        WORLD.barrier()
        cr.write(path, u, time=time, **options)
        return series(path)

    return add


@pytest.mark.ranks3
@pytest.mark.sample
def test_a_series_grows_goes_back_and_starts_anew(folder, add_step):
    path = folder / 'a & "b" <c>.pvd'
    add_step(path, None, 9)
    assert add_step(path, 0, 1) == [(0, 1)]
    add_step(path, 0.1, 2)
    assert add_step(path, 1 / 3, 3) == [(0, 1), (0.1, 2), (1 / 3, 3)]
    assert add_step(path, 0.05, 4) == [(0, 1), (0.05, 4)]
    assert len(list(folder.rglob("*"))) == 2 + 2 * (1 + WORLD.size)
    assert add_step(path, 0, 5) == [(0, 5)]
    assert add_step(path, 7, 6, append=False) == [(7, 6)]
    assert len(list(folder.rglob("*"))) == 2 + (1 + WORLD.size)
    assert add_step(path, None, 7) == [(0, 7)]
    assert len(list(folder.rglob("*"))) == 1 + (1 + WORLD.size)


@pytest.mark.parametrize("time", [0, 1, 2])
def test_an_interrupted_step_leaves_the_series_as_it_was(folder, add_step, monkeypatch, time):
    add_step(folder / "a.pvd", 0, 1)
    before, files = add_step(folder / "a.pvd", 1, 2), sorted(folder.rglob("*"))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(io.VTKFile, "write_function", interrupt)
    with pytest.raises(KeyboardInterrupt):
        add_step(folder / "a.pvd", time, 3)
    WORLD.barrier()
    assert (series(folder / "a.pvd"), sorted(folder.rglob("*"))) == (before, files)


def contents(folder):
    WORLD.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    WORLD.barrier()
    return found


@contextmanager
def files_of_at_most(size):
    """A stand-in for a full disk."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.fixture(params=[None, 0, 0.5, 2], ids=["single", "anew", "back", "on"])
def rewrite(request, folder):
    """Writes to an output that is there already."""
    u = cubic(2)
    for time in (0, 1):
        cr.write(folder / "a.pvd", u, time=time)
    return lambda: cr.write(folder / "a.pvd", u, time=request.param)


def test_a_full_disk_leaves_the_folder_as_it_was(folder, rewrite):
    before = contents(folder)
    with pytest.raises(OSError, match="in full"), files_of_at_most(1000):
        rewrite()
    assert contents(folder) == before


def test_so_does_a_data_file_that_could_not_be_created(folder, rewrite, monkeypatch):
    before, close = contents(folder), io.VTKFile.close

    def close_and_lose_a_file(self):
        close(self)
        if WORLD.rank == 0:
            min(set(folder.rglob("*_p0_*.vtu")) - set(before)).unlink()

    monkeypatch.setattr(io.VTKFile, "close", close_and_lose_a_file)
    with pytest.raises(OSError, match="in full"):
        rewrite()
    assert contents(folder) == before


def refuse(*_):
    raise PermissionError("read-only")


def test_so_does_an_index_that_cannot_be_replaced(folder, rewrite, monkeypatch):
    before = contents(folder)
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(PermissionError):
        rewrite()
    assert contents(folder) == before


def test_a_failure_to_remove_old_data_keeps_the_new(folder, add_step, monkeypatch):
    add_step(folder / "a.pvd", 0, 1)
    monkeypatch.setattr(shutil, "rmtree", refuse)
    with pytest.raises(PermissionError):
        add_step(folder / "a.pvd", 0, 2)
    assert series(folder / "a.pvd") == [(0, 2)]


@pytest.mark.parametrize("failing", [0, 1])
def test_adios_output_that_cannot_be_moved_leaves_the_earlier(folder, monkeypatch, failing):
    u, rename = cubic(2), Path.rename
    cr.write(folder / "a.bp", u)
    before, moves = contents(folder), iter([rename] * failing + [refuse, rename])
    monkeypatch.setattr(Path, "rename", lambda *paths: next(moves)(*paths))
    with pytest.raises(PermissionError):
        cr.write(folder / "a.bp", u)
    assert contents(folder) == before


@pytest.mark.serial
def test_adios_output_on_a_full_disk_leaves_the_earlier(folder):
    u = cubic(2)
    cr.write(folder / "a.bp", u)
    before = contents(folder)
    with pytest.raises((OSError, RuntimeError)), files_of_at_most(1000):
        cr.write(folder / "a.bp", u)
    assert contents(folder) == before


@pytest.mark.serial
def test_a_full_disk_leaves_no_part_of_a_line_in_the_record(folder):
    record, rows = Record(folder / "a.csv"), [{"name": "a", "tag": 1, "flux": 1 / 3, "force": []}]
    record.add(0, rows, [])
    before = record.path.read_bytes()
    with pytest.raises(OSError), files_of_at_most(len(before) + 5):
        record.add(1, rows, [])
    assert record.path.read_bytes() == before


def test_a_backslash_in_the_name_loses_no_steps(folder, add_step):
    add_step(folder / "a\\b.pvd", 0, 1)
    assert add_step(folder / "a\\b.pvd", 1, 2) == [(0, 1), (1, 2)]


@pytest.mark.parametrize("append", [None, True])
def test_steps_whose_folder_is_gone_are_not_listed(folder, add_step, append):
    add_step(folder / "a.pvd", 0, 1)
    WORLD.barrier()
    if WORLD.rank == 0:
        shutil.rmtree(next(folder.glob("a-steps-*")))
    assert add_step(folder / "a.pvd", 1, 2, append=append) == [(1, 2)]


def test_a_series_needs_its_own_kind_of_file(folder, add_step):
    with pytest.raises(ValueError, match="use .pvd"):
        add_step(folder / "a.bp", 0, 1)
    with pytest.raises(ValueError, match="finite"):
        add_step(folder / "a.pvd", np.nan, 1)
    add_step(folder / "a.pvd", None, 1)
    with pytest.raises(ValueError, match="no series"):
        add_step(folder / "a.pvd", 1, 1, append=True)
