"""The right inverse of the divergence."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.parallel import errors_on_all_ranks, global_sum
from dolfinx_cr.common.subspace import EnrichedLagrange
from dolfinx_cr.flow.load import divergence_source
from dolfinx_cr.flow.stokes.problem import StokesProblem


class _GivenDivergence(StokesProblem):
    divergence: Field

    def _right_hand_side(self) -> np.ndarray:
        load, operator = super()._right_hand_side(), self._operator
        source = divergence_source(operator.velocity_cells, self.Q, self.divergence)
        dofs = operator.unknowns.fields[1].dofs[..., 0]
        load[dofs] = source
        means = source - self._system.constants.spread_imbalance(load.copy())[dofs]
        squares = [np.square(operator.leading.basis.moments(v)).sum() for v in (source, means)]
        whole, part = np.sqrt(global_sum(self.V.mesh.comm, squares))
        if part > 1e-8 * whole:
            raise ValueError(
                f"g must have zero mean on each connected piece, but its mean makes up "
                f"{part / whole:.2g} of its norm; subtract the mean."
            )
        return load


def divergence_right_inverse(
    V: fem.FunctionSpace | EnrichedLagrange, g: FieldLike, **options: Any
) -> fem.Function:
    """Find the velocity of least broken H1 seminorm that has div v = g and zero boundary values.

    Its seminorm is at most the L² norm of g divided by the inf-sup constant.

    Args:
        V: A Crouzeix-Raviart velocity space of degree p, or the result of ``minimal_space``.
        g: A ``Function``, UFL expression or callable with zero mean. What counts is its
            projection onto discontinuous polynomials of degree p - 1. On curved cells, the
            divergence is that of ``StokesProblem``.
        options: ``solver``, ``tolerance`` or the PETSc options of ``StokesProblem``.

    Raises:
        ConvergenceError: If no such velocity exists, because g holds a spurious mode.
    """
    if options.get("symmetric_gradient"):
        raise ValueError("symmetric_gradient would minimise another norm; leave it out.")
    problem = _GivenDivergence(V, 0, bcs=None, viscosity=1.0, reaction=0.0, **options)
    with errors_on_all_ranks(V.mesh.comm):
        problem.divergence = Field(V.mesh, g, (), "divergence g")
    return problem.solve()[0]
