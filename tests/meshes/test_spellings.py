"""A random mesh reads back the same in every format and spelling, and damage is refused."""

import contextlib
import re
import resource
import signal
from pathlib import Path

import numpy as np
import pytest

import dolfinx_cr as cr
from dolfinx_cr.meshes.read import read_and_clean
from support.spellings import OWN_WRITERS, WRITERS, random_sample, respelt

pytestmark = pytest.mark.serial


def written(name, seed, folder):
    rng, (writer, tags) = np.random.default_rng(seed), WRITERS[name]
    (folder := folder / str(seed)).mkdir()
    mesh = random_sample(rng, tags)
    return mesh, folder / name, writer(mesh, rng, folder / name), rng


def centres(points, rows):
    return np.array(sorted(map(tuple, points[rows].mean(axis=1).round(6))))


@pytest.mark.parametrize("name", WRITERS)
def test_a_random_mesh_reads_back(name, tmp_path):
    for seed in range(40 if name in OWN_WRITERS else 2):
        mesh, path, contents, rng = written(name, seed, tmp_path)
        # The content tells the format, whatever the file is called.
        path = (
            path.with_suffix(rng.choice([".msh", ".txt", path.suffix]))
            if name in OWN_WRITERS
            else path
        )
        path.write_bytes(respelt(contents, rng))
        found = read_and_clean(path)
        assert found.warnings == [], seed
        np.testing.assert_allclose(
            centres(found.points, found.cells), centres(mesh.points, mesh.cells), atol=2e-6
        )
        groups, read = found.groups[mesh.dim - 1], {}
        for cell, local, combination in zip(
            groups.cells, groups.local, groups.combination, strict=True
        ):
            nodes = np.delete(found.cells[cell], local)
            (tag,) = groups.members[combination]
            read.setdefault(
                int(found.names[mesh.dim - 1, tag]) if name == "a.inp" else tag, []
            ).append(nodes)
        assert read.keys() == set(mesh.tags), seed
        for tag, rows in read.items():
            expected = centres(mesh.points, mesh.facets[mesh.tags == tag])
            np.testing.assert_allclose(centres(found.points, np.array(rows)), expected, atol=2e-6)


def mutated(data, rng):
    words = [match.span() for match in re.finditer(rb"[-\w.]+", data)]
    start, end = words[rng.integers(len(words))]
    other = slice(*words[rng.integers(len(words))])
    odd = [
        b"",
        b"-1",
        b"0",
        b"2",
        b"99",
        b"1e30",
        b"nan",
        b"0.5",
        b"99999999999999999999",
        b"19999999",
        b"\xff\0",
        b"x",
    ]
    rows, (i, j) = data.split(b"\n"), rng.integers(data.count(b"\n") + 1, size=2)
    return [
        data[:start] + odd[rng.integers(len(odd))] + data[end:],
        data[:start] + odd[rng.integers(len(odd))] + data[end:],
        data[:start] + data[other] + data[end:],
        data[: (at := rng.integers(len(data)))],
        data[:at] + rng.bytes(1) + data[at + 1 :],
        b"\n".join(rows[:i] + rows[i + 1 :]),
        b"\n".join([*rows[:i], rows[j], *rows[i:]]),
    ][rng.integers(7)]


@contextlib.contextmanager
def capped(seconds, gigabytes):
    def stop(*_):
        pytest.fail("The reader hangs.")

    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    handler, limits = signal.signal(signal.SIGALRM, stop), resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (size + gigabytes * 2**30, limits[1]))
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 14), marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", OWN_WRITERS)
def test_a_damaged_file_gives_a_mesh_or_a_mesh_error(name, seeds, tmp_path):
    """No error may come from the last resort, which wraps an exception that nobody foresaw."""
    refused = 0
    for seed in seeds:
        _, path, contents, rng = written(name, seed, tmp_path)
        for _ in range(60):
            path.write_bytes(
                mutated(contents.encode() if isinstance(contents, str) else contents, rng)
            )
            try:
                with capped(seconds=20, gigabytes=2):
                    read_and_clean(path)
            except cr.MeshError as error:
                refused += 1
                if error.__cause__:
                    raise error.__cause__ from None
                assert str(error).isprintable() and "memory" not in str(error)
    assert refused > 20 * len(seeds)
