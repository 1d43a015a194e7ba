"""Generated problems have the solutions that DOLFINx finds with MUMPS."""

import numpy as np
import pytest

from dolfinx_cr.operators.compiler import kernel_flags
from support.meshes import curved_mesh, unit_mesh
from support.models import MODELS, Posed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def compare(name, domain, degree, seed, **options):
    posed = Posed(name, domain, degree, seed)
    expected = posed.solve_with_mumps()
    posed.w.x.array[:] = 0
    problem = posed.problem(**options)
    problem.solve()
    assert posed.differences(expected).max() < 1e-8
    assert 0 < problem.info.error < 1e-8
    return problem.info


@pytest.mark.ranks3
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep(2)
def test_on_few_cells(name):
    compare(name, unit_mesh(2, 4, empty_rank=True), 3, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(1, 4))
def test_on_both_sides_of_the_change_to_fitted_matrices(name, seed):
    compare(name, unit_mesh(2, (9, 10, 24)[seed % 3], seed=seed), 3, seed)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep(10)
def test_on_curved_cells(name):
    compare(name, curved_mesh(2, 5), 2, seed=7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["oseen", "elasticity", "darcy", "radiation"])
def test_in_3d(name):
    compare(name, unit_mesh(3, 2), 2, seed=8)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "method"), [(3, "Cholesky"), (4, "pressure CG")])
def test_on_both_sides_of_the_change_to_a_scalar_factor(n, method):
    posed = Posed("stokes", unit_mesh(3, n), 2, seed=9)
    expected = posed.solve_with_mumps()
    problem = posed.problem()
    problem.solve()
    assert posed.differences(expected).max() < 1e-8
    assert problem.info.method.endswith(method)


@pytest.mark.parametrize("name", ["radiation", "stokes", "navier-stokes", "hyperelasticity"])
@pytest.mark.sweep(4)
def test_with_the_compiler_flags_that_users_get(name):
    flags = {"cffi_extra_compile_args": kernel_flags()}
    compare(name, unit_mesh(2, 11), 3, seed=10, jit_options=flags)


@pytest.mark.parametrize("name", ["oseen", "diffusion"])
def test_the_error_follows_the_tolerance(name):
    posed = Posed(name, unit_mesh(2, 4), 3, seed=0)
    expected, errors = posed.solve_with_mumps(), []
    for tolerance in (1e-2, 1e-6, 1e-11):
        posed.w.x.array[:] = 0
        problem = posed.problem(tolerance=tolerance)
        problem.solve()
        errors.append(problem.info.error)
        assert posed.differences(expected).max() < tolerance and errors[-1] <= tolerance
    assert np.all(np.diff(errors) <= 0) and (errors[-1] < errors[0] or posed.model.is_linear)
