"""The tree needs hardly more operations than METIS's ordering, also on awkward meshes."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_cr as cr
from dolfinx_cr.common.options import prefixed_options
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.solver import SkeletonSolver, TreeSolver
from support.meshes import boundary_layer, build, graded, islands, moved, spiral

pytestmark = pytest.mark.serial
MESHES = {
    "square": lambda: moved(2, 50),
    "cube": lambda: moved(3, 8),
    "spiral": lambda: spiral(400, 10, turns=8),
    "layers": lambda: boundary_layer(40, 80),
    "graded": lambda: graded(3000),
    "islands": lambda: islands(5, 24),
}


@pytest.mark.parametrize("name", MESHES)
def test_fill_against_metis(name):
    domain = build(*MESHES[name](), MPI.COMM_SELF)
    V = fem.functionspace(domain, cr.CR(3, domain))
    nodes, fixed = V.dofmap.list, np.zeros((V.dofmap.index_map.size_local, 1), dtype=bool)
    outer = nodes[:, : nodes.shape[1] - V.ufl_element().num_entity_dofs[-1][0]]
    layout = Layout(domain, V.dofmap.index_map, nodes, fixed, outer.shape[1])
    mumps, matrix = SkeletonSolver(layout, "metis_"), np.eye(nodes.shape[1]) + 1
    with prefixed_options("metis_", {"mat_mumps_icntl_7": 5}, keep=False):
        mumps.factorise(lambda cells: np.tile(matrix, (len(cells), 1, 1)))
    factor = mumps._parts[1].ksp.getPC().getFactorMatrix()
    fronts = TreeSolver(layout, "").fronts
    assert fronts.entries < 1.1 * factor.getMumpsInfog(29)
    assert fronts.operations < 1.25 * factor.getMumpsRinfog(1)
