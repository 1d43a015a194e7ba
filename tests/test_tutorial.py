"""Each chapter runs as it stands, and checks its own number."""

import runpy
from pathlib import Path

import pytest

from support.meshes import WORLD

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "name",
    [
        "1_first_flow",
        "2_stability",
        pytest.param("4_blood_flow", marks=pytest.mark.slow),
        pytest.param("3_vortex_shedding", marks=[pytest.mark.slow, pytest.mark.serial]),
        pytest.param("5_errors", marks=[pytest.mark.slow, pytest.mark.serial]),
    ],
)
def test_chapter(name, folder, monkeypatch):
    if WORLD.rank == 0:
        (folder / "demos").symlink_to(ROOT / "demos")
        (folder / "tutorial").mkdir()
    WORLD.barrier()
    monkeypatch.chdir(folder / "tutorial")
    script = ROOT / "tutorial" / f"{name}.py"
    assert "\nassert " in script.read_text()
    runpy.run_path(str(script))
    assert list(Path("output").glob("*.png"))
