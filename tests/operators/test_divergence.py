"""B and Bᵀ of the Stokes iterations equal DOLFINx's assembly, with the C code and without it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la

import dolfinx_cr as cr
from dolfinx_cr.common import native
from dolfinx_cr.elements.reference import reference_cell
from dolfinx_cr.flow.stokes import system as system_module
from dolfinx_cr.operators.stokes.divergence import CompiledDivergence
from support.flows import random_function, velocity_space
from support.meshes import WORLD, all_but_right, unit_mesh


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize(
    ("dim", "degree", "empty_rank"), [(2, 1, True), (2, 4, False), (3, 2, False)]
)
def test_divergence_and_gradient(dim, degree, empty_rank, is_compiled, monkeypatch):
    monkeypatch.setattr(system_module, "BATCH_ENTRIES", 0)  # Several batches, the last one short.
    if not is_compiled:
        monkeypatch.setattr(native, "failure", lambda comm: "no compiler")
    domain = unit_mesh(dim, 9 - 2 * dim, empty_rank=empty_rank)
    V = velocity_space(domain, degree)
    bcs = [cr.dirichletbc(V, 0, all_but_right(domain))]
    problem = cr.StokesProblem(V, 0, bcs=bcs, viscosity=0.3)
    system = problem._current_system()
    assert (system._compiled is not None) == is_compiled

    p = np.random.default_rng(WORLD.rank).uniform(-1, 1, system.num_pressures)
    pressure = problem._pressure_function(system, p)
    expected = fem.assemble_vector(fem.form(-pressure * ufl.div(ufl.TestFunction(V)) * ufl.dx))
    expected.scatter_reverse(la.InsertMode.add)
    gradient = system.gradient_at_dofs(p)
    expected = expected.array[: len(gradient)]
    np.testing.assert_allclose(gradient, expected, rtol=0, atol=1e-12)

    u = random_function(V).x.array[: len(gradient)]
    work = WORLD.allreduce(p @ system.divergence_of_dofs(u))
    assert work == pytest.approx(WORLD.allreduce(expected @ u), rel=1e-11)


@pytest.mark.serial
def test_arrays_that_would_take_the_c_code_out_of_bounds_are_refused():
    reference = reference_cell(cr.CR(1, shape=(2,)))
    nodes, maps = np.array([[0, 1, 2]]), np.ones((2, 2, 1))
    with pytest.raises(ValueError, match="integers from 0 to 1"):
        CompiledDivergence(reference, nodes, 2, maps)
    with pytest.raises(ValueError, match="one row of nodes"):
        CompiledDivergence(reference, nodes, 3, maps[..., :0])
    compiled = CompiledDivergence(reference, nodes, 3, maps)
    with pytest.raises(ValueError, match="Expected 6 contiguous"):
        compiled.divergence(slice(1), np.zeros(5))
    with pytest.raises(ValueError, match="Expected 6 contiguous"):
        compiled.add_gradient(slice(1), np.zeros((1, 0)), np.zeros(6))
