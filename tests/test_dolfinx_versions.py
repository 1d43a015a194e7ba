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
PACKAGE = Path(cr.__file__).parent
PRETEND = "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '{}'\n"

#: The class as it is in 0.12: three arguments, and Python wrappers for the space and the value.
NEW_CONDITIONS = """
import numpy as np
from dolfinx import fem
from dolfinx.fem import bcs

class DirichletBC(bcs.DirichletBC):
    def __init__(self, bc, V, g):
        self._cpp_object, self._V, self._g = bc, V, g
    function_space = property(lambda self: self._V)
    g = property(lambda self: self._g)

def dirichletbc(value, dofs, V=None):
    if isinstance(value, np.ndarray | float):
        value = fem.Constant(V.mesh, value)
    compiled = bcs.dirichletbc(value, dofs, V)._cpp_object
    return DirichletBC(compiled, V or value.function_space, value)

fem.DirichletBC, fem.dirichletbc = DirichletBC, dirichletbc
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


def test_conditions_of_the_next_release():
    run = run_python(PRETEND.format("0.11.0") + NEW_CONDITIONS)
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
