"""What scripts do with DOLFINx's two classes gives the same result with ours."""

import itertools

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from support.flows import LU, norm
from support.meshes import WORLD, side, unit_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DIRECT = {name: value for name, value in LU.items() if "error" not in name}
_prefixes = (f"like{number}_" for number in itertools.count())


def options(*given, **more):
    merged = {name: value for part in (*given, more) for name, value in part.items()}
    return {"petsc_options_prefix": next(_prefixes), "petsc_options": merged}


def assert_alike(script, tolerance=1e-9):
    """Run it with both pairs of classes; it returns functions and other figures."""
    for found, expected in zip(script(cr), script(petsc), strict=True):
        if isinstance(expected, fem.Function):
            domain = expected.function_space.mesh
            assert norm(domain, found - expected) < tolerance * norm(domain, expected)
        else:
            assert found == pytest.approx(expected)


class Membrane:
    def __init__(self):
        self.mesh = unit_mesh(2, 5)
        self.V = fem.functionspace(self.mesh, ("P", 1))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.a = inner(grad(self.u), grad(self.v)) * dx
        dofs = fem.locate_dofs_topological(self.V, 1, side(self.mesh, 0, 0, 1))
        self.bcs = [fem.dirichletbc(0.1, dofs, self.V)]

    def residual(self):
        w = fem.Function(self.V)
        return ((1 + w**2) * inner(grad(w), grad(self.v)) - 10 * self.v) * dx, w

    def nonlinear(self, module, *given, **more):
        return module.NonlinearProblem(*self.residual(), bcs=self.bcs, **options(*given, **more))


def stokes_blocks(domain):
    V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    (u, p), (v, q) = map(ufl.TrialFunction, (V, Q)), map(ufl.TestFunction, (V, Q))
    viscous, y = inner(grad(u), grad(v)) * dx, ufl.SpatialCoordinate(domain)[1]
    a = [[viscous, p * div(v) * dx], [q * div(u) * dx, None]]
    L = [y * v[0] * dx, fem.Constant(domain, 0.0) * q * dx]
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, side(domain, 0, 0)), V)]
    return a, L, [[viscous, None], [None, p * q * dx]], bcs, (V, Q)


@pytest.mark.ranks3
def test_compiled_forms():
    membrane, (a, L, _, bcs, spaces) = Membrane(), stokes_blocks(unit_mesh(2, 3))

    def script(module):
        F, w = membrane.residual()
        J = fem.form(ufl.derivative(F, w))
        tight = options(DIRECT, snes_rtol=1e-12) if module is petsc else {}
        yield module.NonlinearProblem(fem.form(F), w, J=J, bcs=membrane.bcs, **tight).solve()
        u, direct = [fem.Function(V) for V in spaces], options(DIRECT) if module is petsc else {}
        yield from module.LinearProblem(fem.form(a), fem.form(L), bcs=bcs, u=u, **direct).solve()

    assert_alike(script)
    with pytest.raises(ValueError, match="pass the Function"):
        cr.LinearProblem(fem.form(a), fem.form(L))
    with pytest.raises(TypeError, match="pass J"):
        F, w = membrane.residual()
        cr.NonlinearProblem(fem.form(F), w)


def test_a_compiled_form_follows_its_data():
    V = Membrane().V
    k, v = fem.Function(V), ufl.TestFunction(V)
    problem = cr.LinearProblem(fem.form(k * ufl.TrialFunction(V) * v * dx), v * dx)
    for value in (2.0, 4.0):
        k.x.array[:] = value
        assert np.allclose(problem.solve().x.array, 1 / value, rtol=1e-13)


@pytest.mark.ranks3
@pytest.mark.parametrize("cells", ["intervals", "prisms", "hexahedra", "surface"])
@pytest.mark.parametrize("family", ["P", "DG"])
@pytest.mark.sweep(3)
def test_other_cells(cells, family):
    if cells == "intervals":
        domain = mesh.create_unit_interval(WORLD, 12)
    else:
        kinds = {"prisms": "prism", "hexahedra": "hexahedron", "surface": "tetrahedron"}
        domain = mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType[kinds[cells]])
    if cells == "surface":
        domain.topology.create_connectivity(2, 3)
        domain = mesh.create_submesh(domain, 2, mesh.exterior_facet_indices(domain.topology))[0]
    V, x = fem.functionspace(domain, (family, 1)), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = (inner(grad(u), grad(v)) + u * v) * dx, x[0] * v * dx
    expected = petsc.LinearProblem(a, L, **options(DIRECT)).solve()
    assert norm(domain, cr.LinearProblem(a, L).solve() - expected) < 1e-11


def test_a_field_on_the_boundary_with_the_measure_of_the_whole_mesh():
    domain = unit_mesh(2, 3)
    wall, cell_map, *_ = mesh.create_submesh(domain, 1, side(domain, 1, 0, 1))
    V, ds = fem.functionspace(wall, ("DG", 1)), ufl.ds(domain=domain)
    tags = mesh.meshtags(domain, 1, np.sort(side(domain, 1, 0, 1)), 1)
    u, v, ds = ufl.TrialFunction(V), ufl.TestFunction(V), ds(1, subdomain_data=tags)
    L = ufl.SpatialCoordinate(domain)[0] * v * ds
    found = cr.LinearProblem(u * v * ds, L, entity_maps=[cell_map]).solve()
    assert norm(wall, found - ufl.SpatialCoordinate(wall)[0]) < 1e-14


@pytest.mark.parametrize("has_form", [True, False])
def test_a_krylov_method_alone(has_form):
    a, L, P, bcs, _ = stokes_blocks(unit_mesh(2, 3))

    def script(module):
        own = P if has_form or module is petsc else None
        chosen = options(ksp_type="minres", ksp_rtol=1e-12)
        problem = module.LinearProblem(a, L, bcs=bcs, P=own, **chosen)
        return *problem.solve(), problem.solver.getConvergedReason() > 0

    assert_alike(script)


@pytest.mark.ranks3
@pytest.mark.parametrize("is_balanced", [True, False])
def test_null_spaces_on_the_matrix(is_balanced):
    membrane = Membrane()
    L = (ufl.SpatialCoordinate(membrane.mesh)[0] - 0.5 * is_balanced) * membrane.v * dx

    def script(module):
        chosen = options(ksp_type="cg", pc_type="jacobi", ksp_rtol=1e-12)
        problem = module.LinearProblem(membrane.a, L, **chosen)
        constants = PETSc.NullSpace().create(constant=True)
        problem.A.setNullSpace(constants)
        if not is_balanced:
            problem.A.setTransposeNullSpace(constants)
        return problem.solve(), constants.test(problem.A)

    assert_alike(script)


def test_the_matrix_is_there_before_the_first_solve_and_scripts_may_call_petsc():
    membrane = Membrane()

    def script(module):
        problem = membrane.nonlinear(module, {} if module is cr else DIRECT, snes_rtol=1e-12)
        matrix, x = problem.solver.getJacobian()[0], problem.x
        yield "aij" in matrix.getType()
        problem.solver.solve(None, x)
        petsc.assign(x, problem.u)
        problem.u.x.scatter_forward()
        yield from (problem.u, problem.solver.getIterationNumber(), round(matrix.norm(), 3))

    assert_alike(script)


@pytest.mark.ranks3
@pytest.mark.parametrize("method", ["vinewtonrsls", "vinewtonssls"])
@pytest.mark.parametrize("has_options", [True, False])
def test_variational_inequalities(method, has_options):
    membrane = Membrane()
    lower, upper = fem.Function(membrane.V), fem.Function(membrane.V)
    upper.x.array[:] = 0.6

    def script(module):
        if module is cr:
            problem = membrane.nonlinear(cr, DIRECT if has_options else {}, snes_type=method)
        else:
            problem = membrane.nonlinear(petsc, DIRECT, snes_type="vinewtonrsls", snes_rtol=1e-13)
        problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
        for _ in range(2):
            problem.u.x.array[:] = 0
            yield problem.solve().copy()

    assert_alike(script)


@pytest.mark.ranks3
def test_a_failure_that_the_user_has_allowed_returns_the_last_iterate():
    membrane = Membrane()

    def script(module):
        problem = membrane.nonlinear(
            module, DIRECT, snes_max_it=2, snes_error_if_not_converged=False
        )
        yield from (problem.solve(), problem.solver.getConvergedReason())
        chosen = options(pc_type="jacobi", ksp_max_it=2, ksp_error_if_not_converged=False)
        problem = module.LinearProblem(
            membrane.a + membrane.u * membrane.v * dx, membrane.v * dx, **chosen
        )
        yield from (problem.solve(), problem.solver.getConvergedReason())
        assert module is petsc or problem.info.error == np.inf

    assert_alike(script)
    with pytest.raises(cr.ConvergenceError, match="DIVERGED_MAX_IT"):
        membrane.nonlinear(cr, DIRECT, snes_max_it=2).solve()


@pytest.mark.parametrize(
    "chosen",
    [
        {"snes_type": "ksponly"},
        {"snes_type": "newtontr", "snes_rtol": 1e-12},
        {"snes_linesearch_type": "basic", "snes_linesearch_damping": 0.5, "snes_rtol": 1e-11},
    ],
)
def test_other_methods_take_the_same_steps(chosen):
    membrane = Membrane()

    def script(module):
        problem, norms = membrane.nonlinear(module, DIRECT, chosen, snes_stol=0), []
        problem.solver.setMonitor(lambda _, count, norm: norms.append(norm))
        return problem.solve(), problem.solver.getIterationNumber(), norms[0]

    assert_alike(script)
