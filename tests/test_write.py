"""Output for ParaView is exact, and never destroys an earlier file."""

from xml.etree import ElementTree

import numpy as np
import pytest
from dolfinx import fem, io

import dolfinx_cr as cr
from support.flows import velocity_space
from support.meshes import WORLD, unit_mesh


def cubic(dim, **options):
    u = fem.Function(velocity_space(unit_mesh(dim, 2, **options), 3), name="u")
    u.interpolate(lambda x: x[:dim] ** 3)
    return u


@pytest.mark.ranks3
@pytest.mark.parametrize("dim", [2, 3])
def test_values_in_the_file(folder, dim):
    u = cubic(dim, empty_rank=True)
    p = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)), name="p")
    p.x.array[:] = 7
    for _ in range(2):
        cr.write(folder / "new folder" / "flow.pvd", u, p)
    index = ElementTree.parse(folder / "new folder" / "flow.pvd").find(".//DataSet").get("file")
    pieces = ElementTree.parse(folder / "new folder" / index).findall(".//Piece")
    assert len(list((folder / "new folder").iterdir())) == 2 + WORLD.size
    cells = 0
    for piece in pieces:
        tree = ElementTree.parse(folder / "new folder" / piece.get("Source"))
        x, velocity, pressure = (
            np.array((tree.find(path).text or "").split(), dtype=float)
            for path in (".//Points/DataArray", ".//*[@Name='u']", ".//*[@Name='p']")
        )
        np.testing.assert_allclose(velocity, x**3, atol=1e-12)
        np.testing.assert_allclose(pressure, 7)
        cells += int(tree.find(".//Piece").get("NumberOfCells"))
    assert cells == {2: 8, 3: 48}[dim]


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
