"""Stokes forms in 3D: one scalar factor for all components, and CG on the pressure.

The scalar factor takes a 27th of the operations of the coupled one, which pays for the iteration.
"""

import weakref

import numpy as np
import scipy.linalg
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs, num_owned_dofs
from dolfinx_cr.common.geometry import affine_jacobians, cell_vertices, invert
from dolfinx_cr.common.parallel import any_rank, global_sum, num_local
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.conditions.free_constants import FreeConstants
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.solver import TreeSolver
from dolfinx_cr.operators.combinations import Block, CombinedMatrices
from dolfinx_cr.operators.operator import KernelOperator
from dolfinx_cr.solvers.krylov import Krylov
from dolfinx_cr.solvers.preconditioners.factors import Factor
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.scaling import Scaling

LEAST_VELOCITIES = 5000
#: A stable pair on a compact domain needs 40 to 80; past this, the coupled factor takes over.
MAX_ITERATIONS = 150


def _blocks(operator: KernelOperator) -> tuple[Block, Block, Block] | None:
    """The scalar Laplacian, the gradient and the divergence, if those are the whole form."""
    matrices, fields = operator.matrices, operator.unknowns.fields
    if not isinstance(matrices, CombinedMatrices) or len(fields) != 2 or len(matrices.blocks) != 3:
        return None
    (viscous, gradient, divergence), (velocity, pressure) = matrices.blocks, fields
    info, element = element_info(velocity.V), pressure.V.ufl_element()
    if (
        info is None
        or info.may_be_unstable
        or (info.dim, velocity.dofs.shape[2], pressure.dofs.shape[2]) != (3, 3, 1)
        or not (element.discontinuous and element.embedded_superdegree < info.degree)
        or (viscous.columns, divergence.columns) != (velocity.rows,) * 2
    ):
        return None
    scalar, noise = viscous.terms[:, ::3, ::3], 1e-12 * np.abs(viscous.terms).max()
    one = velocity.V.ufl_element().basix_element.interpolation_matrix.sum(axis=1)
    if (
        max(np.abs(np.kron(scalar, np.eye(3)) - viscous.terms).max(), np.abs(scalar @ one).max())
        > noise
    ):
        return None
    return (
        Block(viscous.rows, viscous.columns, viscous.factors, scalar.copy()),
        gradient,
        divergence,
    )


def is_componentwise(operator: KernelOperator, fixed: np.ndarray) -> bool:
    """Whether a symmetric operator is a large 3D Stokes problem whose components are alike."""
    unknowns = operator.unknowns
    marks = fixed[unknowns.fields[0].dofs]
    fits = _blocks(operator) is not None and bool(np.all(marks == marks[..., :1]))
    fits = fits and not fixed[unknowns.fields[1].dofs].any()
    return not any_rank(unknowns.comm, not fits) and (
        unknowns.by_field(np.ones(unknowns.num_owned))[0] > LEAST_VELOCITIES
    )


class ComponentwiseFactor(Factor):
    """Solves as accurately as it is asked to, so that no outer Krylov method is needed."""

    name, method = TreeSolver.name, "pressure CG"
    constants: FreeConstants

    def __init__(self, operator: KernelOperator, fixed: np.ndarray, prefix: str):
        self._operator, unknowns = operator, operator.unknowns
        velocity, pressure = unknowns.fields
        V = fem.functionspace(unknowns.mesh, velocity.V.ufl_element().sub_elements[0])
        places = np.zeros((num_local(V.dofmap.index_map), 3), dtype=np.intp)
        places[V.dofmap.list] = unknowns.places[velocity.block][component_dofs(velocity.V)]
        outer = V.dofmap.list.shape[1] - V.ufl_element().num_entity_dofs[-1][0]
        layout = Layout(
            unknowns.mesh, V.dofmap.index_map, V.dofmap.list, fixed[places[:, :1]], outer
        )
        self._solver, self._velocities = (
            TreeSolver(layout, prefix + "interface_"),
            places[: num_owned_dofs(V)],
        )
        self._pressures = pressure.dofs[..., 0]
        weak_self = weakref.proxy(self)
        options = {"ksp_type": "cg", "ksp_max_it": MAX_ITERATIONS}
        self._krylov = Krylov.create(
            unknowns.comm,
            self._pressures.size,
            lambda p: weak_self._schur(p),
            None,
            prefix + "pressure_",
            options,
        )

    def factorise(
        self, scaling: Scaling, springs: np.ndarray, is_symmetric: bool, report: Report
    ) -> None:
        blocks, unknowns = _blocks(self._operator), self._operator.unknowns
        assert blocks is not None
        laplacian, self._gradient, self._divergence = blocks
        self._scaling, self._signs, self._progress = scaling, np.sign(scaling.rows), report.progress
        sign = np.sign(unknowns.by_field(self._signs)[0])
        with report.phase("factorisation"):
            self._solver.factorise(lambda cells: sign * laplacian.matrices(cells))
        # In a basis that is orthonormal in L², the Schur complement is near a multiple of one.
        coefficients = unknowns.fields[1].V.ufl_element().basix_element.coefficient_matrix
        self._basis = scipy.linalg.inv(coefficients)
        self._lengths = (
            np.abs(invert(affine_jacobians(cell_vertices(unknowns.mesh)))[1])[:, None] ** -0.5
        )

    def _apply(self, block: Block, x: np.ndarray) -> np.ndarray:
        unknowns, y = self._operator.unknowns, np.zeros(self._operator.unknowns.num_local)
        assert isinstance(self._operator.matrices, CombinedMatrices)
        self._operator.matrices.add_block_product(block, unknowns.spread(x), y)
        return unknowns.collect(y)

    def _velocity(self, force: np.ndarray) -> np.ndarray:
        # The two dofmaps need not give a node to the same rank.
        unknowns, u = self._operator.unknowns, np.zeros(self._operator.unknowns.num_local)
        force = unknowns.spread(self._signs * force)
        u[self._velocities] = self._solver.solve(force.take(self._velocities))
        return unknowns.collect(u)

    def _pressure(self, p: np.ndarray) -> np.ndarray:
        x = np.zeros(self._operator.unknowns.num_local)
        x[self._pressures] = (p.reshape(self._pressures.shape) * self._lengths) @ self._basis
        return self._operator.unknowns.collect(x)

    def _tested(self, residual: np.ndarray) -> np.ndarray:
        residual = self.constants.spread_imbalance(self._signs * residual)
        residual = self._operator.unknowns.spread(residual)
        return (residual.take(self._pressures) @ self._basis.T * self._lengths).ravel()

    def _schur(self, p: np.ndarray) -> np.ndarray:
        u = self._velocity(self._apply(self._gradient, self._pressure(p)))
        return self._tested(self._apply(self._divergence, u))

    def _solve_scaled(self, b: np.ndarray) -> np.ndarray:
        residual, report = b / self._scaling.rows, Report(self._progress)
        right = self._tested(self._apply(self._divergence, self._velocity(residual)) - residual)
        size = np.sqrt(global_sum(self._operator.unknowns.comm, right @ right))
        target = float(self.reduction * size)
        try:
            p = self._pressure(self._krylov.solve(right, target, report))
        except ConvergenceError:
            # NaN ends the outer method at once; an exception would leave it in mid-step.
            return np.full_like(b, np.nan)
        return (
            p + self._velocity(residual - self._apply(self._gradient, p))
        ) / self._scaling.columns
