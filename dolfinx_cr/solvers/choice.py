"""Which preconditioner to try, and which after that one has failed."""

from collections.abc import Iterator

from dolfinx_cr.operators.stokes.term import StokesTerm
from dolfinx_cr.solvers.preconditioners.augmented import AugmentedLagrangian
from dolfinx_cr.solvers.preconditioners.block import BlockTriangular
from dolfinx_cr.solvers.preconditioners.factors import AssembledFactor, TreeFactor
from dolfinx_cr.solvers.preconditioners.interface import Matrix, Preconditioner
from dolfinx_cr.solvers.preconditioners.pressure_cg import PressureCG, fits_pressure_cg


def candidates(matrix: Matrix, solver: str) -> Iterator[type[Preconditioner]]:
    """Those for ``"direct"``, ``"iterative"`` or ``"auto"``, the quickest first."""
    operator = matrix.operator
    if matrix.conditions.basis is not None:
        yield AugmentedLagrangian
        return
    if not operator.reason:
        is_stokes = isinstance(operator.leading, StokesTerm)
        is_scalar = fits_pressure_cg(matrix)
        if is_stokes and solver != "direct":
            dim = operator.unknowns.mesh.topology.dim
            most = 5e6 if dim == 2 else 1e6 if is_scalar else 1.5e5
            size = dim * operator.unknowns.spaces[0].dofmap.index_map.size_global
            if solver == "iterative" or size > most:
                yield BlockTriangular
                return
        if is_scalar:
            yield PressureCG
        yield AugmentedLagrangian if is_stokes else TreeFactor
    yield AssembledFactor
