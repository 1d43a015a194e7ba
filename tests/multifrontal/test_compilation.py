"""The C code is compiled once and safely, can be interrupted, and can be done without."""

import shutil

import pytest

from dolfinx_cr.common import native
from support.processes import run_python

pytestmark = pytest.mark.serial
SOLVE = """
import dolfinx_cr as cr
from dolfinx import fem
data = cr.read_mesh("square:3")
V = fem.functionspace(data.mesh, cr.CR(2, shape=(2,)))
for _ in range(2):
    problem = cr.StokesProblem(V, (12, 0), bcs=[cr.dirichletbc(V, 0, data.facets("top", "bottom"))])
    u, _ = problem.solve()
    assert abs(u.x.array.max() - 1.5) < 1e-12 or data.mesh.comm.size > 1
print(problem.info.factorisation)
"""
#: Each rank works alone, so that all compile at once.
RACE = SOLVE.replace('"square:3"', '"square:3", cr.common.parallel.MPI.COMM_SELF')


@pytest.mark.slow
def test_ranks_that_race_leave_one_whole_library_and_a_damaged_one_is_rebuilt(tmp_path):
    environment = {"XDG_CACHE_HOME": str(tmp_path), "DOLFINX_CR_CFLAGS": "-O0"}
    run = run_python(RACE, ranks=3, environment=environment)
    assert (run.stdout.count("cell tree"), run.stderr) == (3, "")
    (library,) = (tmp_path / "dolfinx_cr").iterdir()
    library.write_bytes(library.read_bytes()[:10_000])
    run = run_python(SOLVE, environment=environment)
    assert (run.stdout, run.stderr) == ("cell tree\n", "")


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "dolfinx_cr").touch()
    run = run_python(
        SOLVE, environment={"XDG_CACHE_HOME": str(tmp_path), "DOLFINX_CR_CFLAGS": "-O0"}
    )
    assert (run.stdout, run.stderr) == ("cell tree\n", "")


def test_without_a_compiler_mumps_solves_after_one_warning(tmp_path):
    environment = {"XDG_CACHE_HOME": str(tmp_path), "CC": "false", "PYTHONWARNINGS": "always"}
    run = run_python(SOLVE, ranks=2, environment=environment)
    assert (run.stdout.count("MUMPS"), run.stderr.count("could not compile")) == (2, 1)


WIDE_INTEGERS = """
import ctypes
from dolfinx_cr import StokesProblem  # SciPy's own modules check the signatures as they load.
from scipy.linalg import cython_lapack
signature = b"void (int64_t *, int64_t *, double *, int64_t *, int64_t *, int64_t *)"
new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
capsule = new(("PyCapsule_New", ctypes.pythonapi))(ctypes.CDLL(None).abort, signature, None)
cython_lapack.__pyx_capi__["dgetrf"] = capsule
"""


def test_with_64_bit_integers_in_scipy_mumps_solves_after_one_warning():
    run = run_python(WIDE_INTEGERS + SOLVE, environment={"PYTHONWARNINGS": "always"})
    assert (run.stdout, run.stderr.count("32-bit integers")) == ("MUMPS\n", 1)


@pytest.mark.parametrize(("portable", "count"), [("", 4), ("x86-64-v2", 2)])
def test_other_flags_or_processors_get_another_file(monkeypatch, portable, count):
    monkeypatch.setenv("DOLFINX_CR_MARCH", portable)
    names = set()
    for processor in ("avx2", "avx512f"):
        monkeypatch.setattr(native, "_processor", processor.lower)
        names |= {native.library_name([flag, *native.processor_flags()]) for flag in "ab"}
    assert len(names) == count


OWN_FORM = """
import dolfinx_cr as cr
from dolfinx import fem
from ufl import TestFunction, TrialFunction, dx, grad, inner
from dolfinx_cr.common import native
native._processor = lambda: "{}"
V = fem.functionspace(cr.read_mesh("square:2").mesh, cr.CR(1))
u, v = TrialFunction(V), TestFunction(V)
options = dict(bcs=[cr.dirichletbc(V)], jit_options=dict(cffi_extra_compile_args=["-O2", "-g0"]))
problem = cr.LinearProblem(inner(grad(u), grad(v)) * dx, v * dx, **options)
problem.solve()
print(problem.info.factorisation)
"""


@pytest.mark.slow
def test_a_portable_build_serves_a_node_without_a_compiler(tmp_path):
    compiler = tmp_path / "cc"
    compiler.symlink_to(shutil.which("cc"))
    login = {"XDG_CACHE_HOME": str(tmp_path), "DOLFINX_CR_CFLAGS": "-O0", "CC": str(compiler)}
    portable = login | {"DOLFINX_CR_MARCH": "x86-64-v2"}
    assert run_python(OWN_FORM.format("login"), environment=portable).stdout == "cell tree\n"
    compiler.unlink()
    run = run_python(OWN_FORM.format("node"), environment=portable)
    assert (run.stdout, run.stderr) == ("cell tree\n", "")
    run = run_python(OWN_FORM.format("node"), environment=login)
    assert run.returncode and "DOLFINX_CR_MARCH" in run.stderr.splitlines()[-1]


INTERRUPT = """
import signal, numpy as np, dolfinx_cr
from dolfinx_cr.multifrontal.fronts import Fronts, PivotError
from dolfinx_cr.multifrontal.tree import CellTree
size = 6000
tree = CellTree(np.zeros((1, 2)), np.zeros((1, 3), int), 1)
fronts = Fronts(tree, np.arange(size)[None], size, np.zeros(0, int), symmetric=True)
matrix = np.eye(size)

def matrices(cells):
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.05)
    return matrix[None]

try:  # Gets the memory ready, so that the signal falls into the C code.
    fronts.factorise(-matrix[None])
except PivotError:
    matrix[-1, -1] = 4
try:
    fronts.factorise(matrices)
except KeyboardInterrupt:
    # The last pivot is untouched, so the one long call was left in its middle.
    print(fronts._arrays["factor"][size**2 - 1])
"""


@pytest.mark.slow
def test_ctrl_c_ends_a_long_factorisation_of_one_front():
    assert run_python(INTERRUPT).stdout == "4.0\n"
