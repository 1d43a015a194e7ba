"""What a user sees before DOLFINx is there, and the order of the package's imports."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_cr as cr

pytestmark = pytest.mark.serial
PACKAGE = Path(cr.__file__).parent
LAYERS = [
    "common",
    "elements",
    "multifrontal",
    "operators",
    "conditions",
    "functions",
    "solvers",
    "problems",
    "meshes",
    "flow",
    "errors",
    "stability",
    "output",
    "cli",
]


def test_import_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import dolfinx_cr"
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=PACKAGE.parent
    )
    assert run.returncode != 0 and "[binary]" in run.stderr and "conda-forge" in run.stderr


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    text = "".join(path.read_text() for path in (PACKAGE / layer).rglob("*.py"))
    assert text
    assert set(re.findall(r"from dolfinx_cr\.(\w+)", text)) <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )


def test_the_citation_has_the_version():
    assert (
        f"version: {cr.__version__}\n" in (Path(__file__).parents[1] / "CITATION.cff").read_text()
    )
