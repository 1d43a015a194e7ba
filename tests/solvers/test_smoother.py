"""The compiled cycle against PETSc's, and the compiled condensation against NumPy's."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_cr.common import native
from dolfinx_cr.common.options import prefixed_options
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.reference import reference_cell
from dolfinx_cr.solvers.preconditioners.coarse_space import coarse_functions
from dolfinx_cr.solvers.preconditioners.multigrid import Multigrid
from dolfinx_cr.solvers.preconditioners.nodes import Nodes
from support.flows import velocity_space
from support.meshes import WORLD, unit_mesh


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("dim", "degree", "has_wind", "is_simple"),
    [
        (3, 3, True, False),
        (2, 3, False, True),
        (2, 4, False, False),
        (2, 4, True, False),
        (2, 6, False, False),
    ],
)
def test_one_cycle_is_that_of_petsc(monkeypatch, dim, degree, has_wind, is_simple):
    # PETSc's Gauss-Seidel has no overlap between ranks, nor on the levels of GAMG.
    comm = MPI.COMM_SELF if is_simple else WORLD
    V = velocity_space(
        unit_mesh(dim, 36 if is_simple else 8 - 2 * dim, comm, empty_rank=WORLD.size > 2), degree
    )
    unknowns, mass = Unknowns([V]), reference_cell(V.ufl_element()).mass
    nodes = Nodes(unknowns, unknowns.fields[0])
    layout = nodes.layout(np.zeros((len(nodes.places), 1), dtype=bool))
    matrix = mass + mass.max() * (np.eye(len(mass)) + 0.1 * has_wind * np.tri(len(mass)))
    options = {"is_definite": not has_wind, "has_wind": has_wind, "is_simple": is_simple}

    def cycle():
        def matrices(cells):
            return np.tile(matrix, (len(cells), 1, 1))

        coarse = coarse_functions(unknowns.fields[0])
        with prefixed_options(
            "test_", {} if is_simple else {"mg_coarse_pc_type": "jacobi"}, keep=False
        ):
            return Multigrid(layout, matrices, coarse, "test_", **options)

    compiled = cycle()
    monkeypatch.setattr(native, "failure", lambda comm: "a test")
    plain = cycle()
    for count in (1, 2, 3):
        b = np.random.default_rng(WORLD.rank).standard_normal((layout.num_owned, count))
        expected = plain.solve(b)
        # The factors are in single precision.
        assert np.allclose(compiled.solve(b), expected, rtol=0, atol=1e-5 / mass.max())
        assert WORLD.allreduce(np.abs(expected).sum()) > 1 / mass.max()
