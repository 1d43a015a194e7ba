"""The package pickles only on communicators that are never freed; ``lasting_comm`` says why."""

import ast
from pathlib import Path

from mpi4py import MPI

import pytest
import ufl

import dolfinx_cr as cr
from support.flows import velocity_space
from support.meshes import side, unit_mesh
from support.processes import run_python

PACKAGE = Path(cr.__file__).parent
PICKLING = {
    *("allgather", "allreduce", "alltoall", "bcast", "exscan", "gather", "reduce", "scan"),
    *("scatter", "neighbor_allgather", "neighbor_alltoall", "recv", "sendrecv"),
}
#: DOLFINx pickles on the mesh's communicator when it compiles, unless this argument names another.
COMPILING = {"fem.form": "jit_comm", "fem.Expression": "comm"}
#: These objects hold a lasting communicator.
HOLDERS = ("system.comm", "layout.comm", "pencil.comm")


def is_lasting(node, scope):
    """Whether this is a call of ``lasting_comm``, or a name that the scope gives to one."""
    text = ast.unparse(node)
    if text.startswith("lasting_comm(") or text.endswith(HOLDERS):
        return True
    values = []
    for line in ast.walk(scope):
        if isinstance(line, ast.Assign) and line.lineno < node.lineno:
            sides = [getattr(part, "elts", [part]) for part in (line.targets[0], line.value)]
            values += [b for a, b in zip(*sides, strict=False) if ast.unparse(a) == text]
    return bool(values) and all(is_lasting(value, scope) for value in values)


def unsafe_lines(node, function=None, top=None):
    function = function or (node if isinstance(node, ast.FunctionDef) else None)
    top = top or (node if isinstance(node, ast.ClassDef) else function)
    if isinstance(node, ast.Call):
        name, comms = ast.unparse(node.func), None
        if name in COMPILING:
            comms = [given.value for given in node.keywords if given.arg == COMPILING[name]]
        elif getattr(node.func, "attr", "") in PICKLING and not name.startswith(("np.", "funct")):
            comms = [node.func.value]
        if comms is not None and not any(
            is_lasting(comm, (function if isinstance(comm, ast.Name) else top) or node)
            for comm in comms
        ):
            yield node.lineno
    for child in ast.iter_child_nodes(node):
        yield from unsafe_lines(child, function, top)


@pytest.mark.serial
def test_every_call_that_pickles_goes_through_lasting_comm():
    unsafe = [
        f"{path.relative_to(PACKAGE)}:{line}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for line in unsafe_lines(ast.parse(path.read_text()))
    ]
    assert unsafe == []


@pytest.mark.serial
@pytest.mark.parametrize(
    ("body", "count"),
    [
        ("mesh.comm.allreduce(1)", 1),
        ("comm.bcast(1)", 1),
        ("comm, n = mesh.comm, lasting_comm(comm).size\n comm.exscan(n)", 1),
        ("fem.form(a), fem.Expression(f, x, comm=mesh.comm)", 2),
        ("comm = lasting_comm(comm)\n comm.bcast(fem.form(a, jit_comm=comm))", 0),
    ],
)
def test_the_search_for_them(body, count):
    assert len(list(unsafe_lines(ast.parse(f"def f(mesh, comm):\n {body}")))) == count


def test_a_mesh_is_left_without_the_locks_of_mpi4py(folder):
    domain = unit_mesh(2, 3)
    V, x = velocity_space(domain, 2), ufl.SpatialCoordinate(domain)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(V, (x[1], 0))]
    cr.LinearProblem(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v[0] * ufl.dx, bcs=bcs).solve()
    u, _ = cr.StokesProblem(V, x, bcs=bcs).solve()
    cr.boundary_flux(u, side(domain, 0, 0))
    cr.inf_sup(V, num_modes=1)
    cr.mesh_report(domain)
    cr.write(folder / "u.pvd", cr.project(x, V))
    for mesh in (domain, cr.refine(domain).mesh, cr.read_mesh("square:2", domain.comm).mesh):
        assert MPI._comm_lock_table(mesh.comm) == {}


FREED_BY_AN_ERROR = """
import dolfinx_cr as cr

def used_mesh():
    mesh = cr.read_mesh("square:2").mesh
    cr.mesh_report(mesh)
    return mesh

try:
    [used_mesh(), used_mesh(), 1 / 0]
except ZeroDivisionError:
    print("caught")
"""


@pytest.mark.serial
def test_an_error_may_free_meshes_on_its_way():
    run = run_python(FREED_BY_AN_ERROR, timeout=60)
    assert (run.stdout, run.stderr) == ("caught\n", "")
