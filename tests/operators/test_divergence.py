"""B and Bᵀ of the Stokes iterations equal DOLFINx's assembly, with the C code and without it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la

import dolfinx_cr as cr
from dolfinx_cr.common import native
from dolfinx_cr.operators.stokes import cells
from dolfinx_cr.operators.stokes.divergence import CompiledDivergence
from support.flows import random_function, velocity_space
from support.meshes import all_but_right, unit_mesh


@pytest.mark.filterwarnings("ignore:no compiler")
@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize(
    ("dim", "degree", "empty_rank"), [(2, 1, True), (2, 4, False), (3, 2, False)]
)
def test_divergence_and_gradient(dim, degree, empty_rank, is_compiled, monkeypatch):
    monkeypatch.setattr(cells, "BATCH_ENTRIES", 0)  # Several batches, the last one short.
    if not is_compiled:
        monkeypatch.setattr(native, "failure", lambda comm: "no compiler")
    domain = unit_mesh(dim, 9 - 2 * dim, empty_rank=empty_rank)
    V = velocity_space(domain, degree)
    bcs = [cr.dirichletbc(V, 0, all_but_right(domain))]
    problem = cr.StokesProblem(V, 0, bcs=bcs, viscosity=0.3)
    problem.solve()
    term, unknowns = problem._operator.leading, problem._operator.unknowns
    assert (term._compiled is not None) == is_compiled

    u, p = random_function(V), random_function(problem.Q)
    x = unknowns.join([u.x.array, p.x.array])
    v, q = ufl.TestFunction(V), ufl.TestFunction(problem.Q)
    for row, form in enumerate([-p * ufl.div(v) * ufl.dx, -q * ufl.div(u) * ufl.dx]):
        expected = fem.assemble_vector(fem.form(form))
        expected.scatter_reverse(la.InsertMode.add)
        y = np.zeros_like(x)
        term.add_block_product(unknowns.fields[row], unknowns.fields[1 - row], x, y)
        found = unknowns.collect(y)[unknowns.owned[row]]
        np.testing.assert_allclose(found, expected.array[: len(found)], rtol=0, atol=1e-12)


@pytest.mark.serial
def test_arrays_that_would_take_the_c_code_out_of_bounds_are_refused():
    table, first, maps = np.ones((2, 1, 3)), np.array([[0, 2, 4]]), np.ones((2, 2, 1))
    with pytest.raises(ValueError, match="integers from 0 to 3"):
        CompiledDivergence(table, first, 5, maps)
    with pytest.raises(ValueError, match="one row of nodes"):
        CompiledDivergence(table, first, 6, maps[..., :0])
    compiled = CompiledDivergence(table, first, 6, maps)
    with pytest.raises(ValueError, match="Expected 6 contiguous"):
        compiled.divergence(slice(1), np.zeros(5))
    with pytest.raises(ValueError, match="Expected 6 contiguous"):
        compiled.add_gradient(slice(1), np.zeros((1, 0)), np.zeros(6))
