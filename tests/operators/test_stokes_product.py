"""The products of the Stokes iterations equal those of DOLFINx, with the C code and without."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la

import dolfinx_cr as cr
from dolfinx_cr.common import native
from dolfinx_cr.common.petsc import EXACT_TABLES
from dolfinx_cr.operators.stokes import cells
from dolfinx_cr.operators.stokes.compiled import WHOLE
from support.flows import random_function, velocity_space
from support.meshes import all_but_right, unit_mesh


@pytest.mark.filterwarnings("ignore:no compiler")
@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize(
    ("dim", "degree", "empty_rank"), [(2, 1, True), (2, 4, False), (3, 2, False)]
)
def test_products(dim, degree, empty_rank, is_compiled, monkeypatch):
    monkeypatch.setattr(cells, "BATCH_ENTRIES", 0)  # Several batches, the last one short.
    if not is_compiled:
        monkeypatch.setattr(native, "failure", lambda comm: "no compiler")
    domain = unit_mesh(dim, 9 - 2 * dim, empty_rank=empty_rank)
    V = velocity_space(domain, degree)
    bcs = [cr.dirichletbc(V, 0, all_but_right(domain))]
    problem = cr.StokesProblem(
        V, 0, bcs=bcs, viscosity=0.3, reaction=2.0 * (degree > 1), symmetric_gradient=dim == 3
    )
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

    strain = ufl.grad(u) + ufl.grad(u).T if dim == 3 else ufl.grad(u)
    momentum = 0.3 * ufl.inner(strain, ufl.grad(v)) + 2.0 * (degree > 1) * ufl.inner(u, v)
    forms = [(momentum - p * ufl.div(v)) * ufl.dx, -q * ufl.div(u) * ufl.dx]
    expected = unknowns.collect(
        unknowns.assemble(fem.form(forms, form_compiler_options=EXACT_TABLES))
    )
    found = problem._operator.apply(x[: unknowns.num_owned])
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)
    if is_compiled:
        with pytest.raises(ValueError, match="contiguous"):
            term._compiled.add(WHOLE, x.astype(np.float32), x)
