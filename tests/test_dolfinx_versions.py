"""Older and newer releases of DOLFINx, and the private names that could differ between them."""

import re
from pathlib import Path

import basix.ufl
import ffcx
import pytest
import ufl
from ffcx.compiler import compile_ufl_objects

import dolfinx_cr as cr
from dolfinx_cr.common.internals import columns_innermost
from support.processes import run_python

pytestmark = pytest.mark.serial
PACKAGE, TESTS = Path(cr.__file__).parent, Path(__file__).parent
PRETEND = "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '{}'\n"

NEXT_RELEASE = f"import runpy; runpy.run_path({str(TESTS / 'support/next_release.py')!r})\n"

NEW_CONDITIONS = """
import numpy as np
from dolfinx import fem
import dolfinx_cr as cr

data = cr.read_mesh("square:4")
V = fem.functionspace(data.mesh, cr.CR(2, data.mesh, shape=(2,)))
plug, scalars = fem.Function(V), V.sub(0).collapse()[0]
plug.interpolate(lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
one = fem.Function(scalars)
one.x.array[:] = 1
ends, walls = data.facets("left", "right"), data.facets("top", "bottom")
dofs = fem.locate_dofs_topological(V, 1, ends)
pairs = fem.locate_dofs_topological((V.sub(0), scalars), 1, ends)
for inlet in (
    [cr.dirichletbc(V, (1, 0), ends)],
    [fem.dirichletbc(plug, dofs)],
    [fem.dirichletbc(np.array([1.0, 0.0]), dofs, V)],
    [fem.dirichletbc(one, pairs, V.sub(0)), cr.dirichletbc(V.sub(1), 0, ends)],
):
    assert isinstance(inlet[0].function_space, fem.FunctionSpace)
    u, _ = cr.StokesProblem(V, 0, bcs=[*inlet, cr.dirichletbc(V, 0, walls)]).solve()
    assert abs(cr.boundary_flux(u, data.facets("right")) - 1) < 1e-12
leaking = fem.dirichletbc(plug, fem.locate_dofs_topological(V, 1, data.facets("left")))
try:
    cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(V), leaking]).solve()
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
def test_the_next_release_passes_a_sample_of_the_tests():
    arguments = [str(TESTS), "-m", "sample and not slow and not serial"]
    program = f"import pytest, sys; sys.exit(pytest.main({arguments!r}))"
    run = run_python(NEXT_RELEASE + program, ranks=2, timeout=500)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_sample_touches_every_subpackage():
    sampled = {p.parent.name for p in TESTS.glob("*/*.py") if "mark.sample" in p.read_text()}
    assert sampled == {path.parent.name for path in PACKAGE.glob("*/__init__.py")} - {"common"}


def test_conditions_of_the_next_release():
    run = run_python(NEXT_RELEASE + NEW_CONDITIONS, ranks=2)
    assert run.returncode == 0, run.stderr
    assert "net flux of -1 " in run.stdout


def test_an_old_release_is_refused_in_one_line():
    run = run_python(PRETEND.format("0.9.0") + "import dolfinx_cr")
    assert run.stderr.splitlines()[-1] == (
        "ImportError: dolfinx_cr needs DOLFINx 0.11 or later, but found 0.9.0; upgrade DOLFINx."
    )


@pytest.mark.parametrize(("version", "count"), [("0.11.2", 0), ("0.12.0.dev0", 1), ("1.0", 1)])
@pytest.mark.sweep(3)
def test_a_newer_release_gets_one_warning(version, count):
    run = run_python(PRETEND.format(version) + "import dolfinx_cr", ranks=2)
    assert (run.returncode, run.stderr.count("UserWarning")) == (0, count)


def test_private_names_stay_in_one_module_and_the_manual_lists_its_functions():
    private = re.compile(
        r"_cpp|\bcpp\b|ufl_cargo|\bbc\.(g|function_space)\b"
        r"|\bIndexMap\(|cell_partitioner|\.(create|get)_\w+_permutation"
        r"|(?<!self)(?<!super\(\))\._(?!_|workarounds|public)[a-z]"
    )
    users = {path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text())}
    assert users == {"internals.py"}
    manual = (Path(__file__).parents[1] / "docs" / "development.md").read_text()
    functions = re.findall(r"(?m)^def ([a-z]\w+)", (PACKAGE / "common/internals.py").read_text())
    assert [name for name in functions if f"`{name}`" not in manual] == []


def test_ffcx_loops_over_the_columns_innermost():
    """Else our matrix kernels would lose their vectorisation without a sign."""
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    rows, columns = (
        ufl.FunctionSpace(domain, basix.ufl.element("P", "triangle", p)) for p in (2, 3)
    )
    form = ufl.TestFunction(rows) * ufl.TrialFunction(columns) * ufl.dx

    def lengths():
        code = "".join(compile_ufl_objects([form], ffcx.get_options())[0])
        return re.findall(r"for \(int [ij] = 0; [ij] < (\d+)", code)[-2:]

    with columns_innermost():
        assert lengths() == ["6", "10"]
    assert lengths() == ["10", "6"]
