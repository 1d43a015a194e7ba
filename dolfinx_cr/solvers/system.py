"""The linear system of a bilinear form and its conditions, and the choice of its solver."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.geometry import Orientation
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import ConvergenceError, free_dropped_objects, require_real_double
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.conditions.free_constants import FreeConstants
from dolfinx_cr.operators.action import Action
from dolfinx_cr.operators.compiler import (
    Blocks,
    Compiler,
    data_digest,
    each_form,
    is_symbolic,
    mesh_digest,
)
from dolfinx_cr.operators.coupling import Coupling
from dolfinx_cr.operators.operator import KernelOperator, Operator, obstacle_to_cell_matrices
from dolfinx_cr.operators.probes import Probes
from dolfinx_cr.operators.sparse import SparseOperator
from dolfinx_cr.solvers.preconditioners.factors import Factor, MumpsFactor, TreeFactor
from dolfinx_cr.solvers.preconditioners.pressure_cg import ComponentwiseFactor, is_componentwise
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.scaling import REGULARISATION, Scaling, unit_ratios
from dolfinx_cr.solvers.stopping import EPSILON, random_signs, ratios

SINGULAR = (
    "The matrix is probably singular, so that the problem has no solution: look for a missing "
    "boundary condition, dofs that no integral reaches, or a pair of spaces that inf_sup finds "
    "unstable. Or its coefficients or lengths differ too much for double precision."
)
NOT_UNIQUE = (
    "The matrix is singular, and this is one of many solutions. Look for a missing boundary "
    "condition or a pair of spaces that inf_sup finds unstable, or set a null space on problem.A."
)


class System:
    """An operator on the free dofs, with a factorisation as its preconditioner.

    Args:
        blocks: The bilinear form.
        spaces: The space of each of its rows.
        compiler: Compiles it.
        prefix: Prefix of the PETSc options.

    Attributes:
        free: Marks the owned dofs that no condition or gauge fixes.
        fixed_dofs: Lists the others.
        given_dofs: Lists those of them that a condition sets.
        action: The product of the form itself, unless it came compiled.
        reason: Why the operator is assembled, if it is.
        is_local: Whether the form has no integral over interior facets.
        regularisation: That of the constraints in the next factorisation.
        version: Counts the assemblies.
    """

    operator: Operator
    conditions: Conditions
    constants: FreeConstants
    scaling: Scaling
    regularisation = REGULARISATION
    coupling: Coupling | None = None

    def __init__(
        self, blocks: Blocks, spaces: Sequence[fem.FunctionSpace], compiler: Compiler, prefix: str
    ):
        require_real_double(spaces[0].mesh.geometry.x.dtype)
        self.blocks, self.compiler, self.prefix = blocks, compiler, prefix
        self.unknowns = unknowns = Unknowns(spaces)
        self.comm, self._orientation = unknowns.comm, Orientation(unknowns.mesh)
        self._bcs: list[fem.DirichletBC] | None = None
        self._mesh_state = self._data_state = b""
        self._factor: Factor | None = None
        self.version, self._factorised = 0, -1
        self._held: np.ndarray | None = None
        self._ratios: np.ndarray | None = None
        self.action = Action(each_form(blocks), unknowns, compiler) if is_symbolic(blocks) else None
        self.is_local = is_symbolic(blocks) and not any(
            form.integrals_by_type("interior_facet") for *_, form in each_form(blocks)
        )
        self.probes = Probes(blocks, unknowns, compiler, self.action)
        self.reason = obstacle_to_cell_matrices(blocks, unknowns, compiler)
        self._is_made, self._may_part = False, True

    @cached_property
    def sparse(self) -> SparseOperator:
        """The form as a sparse matrix; it follows the data only if it is the ``operator``."""
        return SparseOperator(self.blocks, self.unknowns, self.compiler)

    def hold(self, dofs: np.ndarray | None) -> None:
        """From the next ``update``, fix the marked owned dofs too."""
        self._held, self._mesh_state = dofs, b""

    def assemble_from_now_on(self, reason: str) -> None:
        """Hold the operator as a sparse matrix. The next ``update`` assembles it."""
        if not self.reason:
            self.reason, self._factor, self._is_made, self._data_state = reason, None, False, b""

    def _update_conditions(self, bcs: Sequence[fem.DirichletBC]) -> None:
        state = mesh_digest(self.blocks)
        is_same = self._bcs is not None and list(map(id, bcs)) == list(map(id, self._bcs))
        if any_rank(self.comm, state != self._mesh_state or not is_same):
            before = self.conditions.fixed if self._bcs is not None else None
            self._bcs, self._data_state = None, b""
            self._orientation.require_unchanged()
            self.probes.warn_of_low_degree()
            self.conditions = Conditions(self.unknowns, bcs, self.coupling is not None, self._held)
            self.constants = FreeConstants(
                self.unknowns, self.conditions, self.compiler, self.probes
            )
            self.free = ~self.conditions.fixed[: self.unknowns.num_owned]
            self.fixed_dofs = np.flatnonzero(~self.free)
            self.given_dofs = self.fixed_dofs[self.conditions.given[self.fixed_dofs]]
            if any_rank(self.comm, before is None or np.any(before != self.conditions.fixed)):
                self._factor = None
            self._bcs, self._mesh_state = list(bcs), state

    def update(self, bcs: Sequence[fem.DirichletBC], report: Report) -> None:
        """Follow the conditions, the mesh and the data; assemble only if they have changed."""
        with report.phase("conditions"):
            self._update_conditions(bcs)
        state = data_digest(self.blocks)
        if not any_rank(self.comm, state != self._data_state):
            return
        self._data_state, self.version = b"", self.version + 1
        self._ratios = None
        with report.phase("assembly"):
            if not self._is_made:
                vars(self).pop("operator", None)
                free_dropped_objects(self.comm)
                if self.reason:
                    self.operator = self.sparse
                else:
                    self.operator = KernelOperator(self.blocks, self.unknowns, self.compiler)
                self._is_made = True
            self.operator.assemble(self.coupling)
        with report.phase("scaling"), np.errstate(invalid="ignore", over="ignore"):
            self.scaling = Scaling(self.operator, self.free, self.regularisation)
            if not self.scaling.is_finite:
                raise ValueError(
                    "The matrix has NaN or infinite entries; check the coefficients of the form, "
                    "and the mesh for degenerate cells."
                )
            self._is_symmetric = self._test_symmetry()
            self.constants.find(
                self.operator, self.scaling.constraints, self._is_symmetric and self.is_local
            )
        self._data_state = state
        if not self.scaling.is_complete and not self.reason:
            self.assemble_from_now_on("the integrals over cells do not reach every dof")
            self.update(bcs, report)

    def _test_symmetry(self) -> bool:
        """Whether the scaled cell matrices equal their transposes, on a random vector."""
        if not isinstance(self.operator, KernelOperator):
            return False
        rows, columns = self.scaling.rows * self.free, self.scaling.columns * self.free
        # One cell is enough to rule out most forms.
        matrices, dofs = self.operator.matrices.whole(), self.operator.dofs[:1]
        sample = (
            matrices[:1] if isinstance(matrices, np.ndarray) else matrices(np.arange(len(dofs)))
        )
        left, right = (self.unknowns.spread(weights)[dofs] for weights in (rows, columns))
        sample = left[:, :, None] * sample * right[:, None]
        if any_rank(self.comm, np.any(np.abs(sample - sample.swapaxes(1, 2)) > 1e-9)):
            return False
        x = np.random.default_rng(self.comm.rank).random(len(rows)) - 0.5
        image = rows * self.operator.apply_cells(columns * x)
        other = columns * self.operator.apply_cells(rows * x, transposed=True)
        return not any_rank(self.comm, np.any(np.abs(image - other) > 1e-11 * (1 + np.abs(image))))

    @property
    def has_whole_factor(self) -> bool:
        """Whether the factorisation is of the very operator that ``multiply`` applies."""
        return (self.is_local or bool(self.reason)) and not self.constants.is_curvature_seen

    def is_blind(self) -> bool:
        """Whether the tree's factor leaves most of some error, as in a very long channel.

        Its regularisation is the cause. Two steps of the power method find such an error.
        """
        operator, scaling = self.operator, self.scaling
        if not (isinstance(operator, KernelOperator) and isinstance(self._factor, TreeFactor)):
            return False
        if not scaling.constraints or self.constants.is_curvature_seen:
            return False
        error, sizes = scaling.columns * self.free * random_signs(len(self.free)), []
        for _ in range(2):
            error = error - self.precondition(self.balanced(operator.apply_cells(error)))
            self.constants.shift_to_zero_mean(error)
            sizes.append(self.unknowns.by_component(error / scaling.columns).max())
        return bool(sizes[1] > max(sizes[0] / 2, EPSILON**0.5))

    def drop_factor(self) -> None:
        """Make the preconditioner fail until the next factorisation."""
        self._factor = None

    def fall_back(self, reason: str, report: Report) -> bool:
        """Change to a more robust factorisation; returns whether there was one."""
        if isinstance(self._factor, ComponentwiseFactor):
            self._factor, self._may_part = None, False
            return True
        if self.reason:
            return False
        self.assemble_from_now_on(reason)
        self.update(self._bcs or [], report)
        return True

    def factorise(self, report: Report, *, may_lag: bool = False) -> None:
        """Make the preconditioner fit the operator; with ``may_lag``, an older one will do."""
        if self._factor is None or (self._factorised != self.version and not may_lag):
            failure = self._try_to_factorise(report)
            if failure and self.fall_back("the cell matrices alone gave a zero pivot", report):
                failure = self._try_to_factorise(report)
            if failure:
                raise ConvergenceError(f"The factorisation failed. {SINGULAR}")
        assert self._factor is not None
        info = report.info
        info.solver, info.factorisation, info.reason = "direct", self._factor.name, self.reason
        info.method = f"FGMRES with {self._factor.method}"

    def _try_to_factorise(self, report: Report) -> bool:
        factor, self._factor, operator = self._factor, None, self.operator
        fixed, springs = (
            self.conditions.fixed,
            self.constants.anchors(with_constraints=bool(self.reason)),
        )
        if isinstance(operator, SparseOperator):
            factor = factor or MumpsFactor(operator, fixed, self.prefix)
        else:
            assert isinstance(operator, KernelOperator)
            is_plain = (
                self._may_part
                and self.is_local
                and self._is_symmetric
                and not any_rank(self.comm, springs.any())
            )
            kind = (
                ComponentwiseFactor
                if is_plain and is_componentwise(operator, fixed)
                else TreeFactor
            )
            if not isinstance(factor, kind):
                with report.phase("analysis"):
                    factor = kind(operator, fixed, self.prefix)
            if isinstance(factor, ComponentwiseFactor):
                factor.constants = self.constants
        assert factor is not None
        try:
            factor.factorise(self.scaling, springs, self._is_symmetric, report)
        except ConvergenceError:
            return True
        self._factor, self._factorised = factor, self.version
        report.info.factorisations += 1
        return False

    def balanced(self, residual: np.ndarray) -> np.ndarray:
        """The free rows, less what free constants leave no solution to balance."""
        # The rows of the gauge count in a sum, although they follow from the others.
        residual = self.constants.spread_imbalance(residual.copy())
        residual[self.fixed_dofs] = 0
        return residual

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """The operator, in which a fixed dof has a row and a column of the identity."""
        image = self.balanced(self.operator.apply(x * self.free))
        image[self.fixed_dofs] = x[self.fixed_dofs]
        return image

    def precondition(self, residual: np.ndarray, reduction: float = 0.0) -> np.ndarray:
        """An approximate inverse of ``multiply``; after a failed factorisation, NaN.

        ``reduction`` is all that a factor that iterates by itself need gain.
        """
        if self._factor is None:
            return np.full_like(residual, np.nan)
        x = self.constants.hide_from_curvature(self._factor.solve(residual * self.free, reduction))
        x[self.fixed_dofs] = residual[self.fixed_dofs]
        return x

    def row_weights(self, terms: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Weights under which the largest terms of every component's equations are one.

        Each row is first divided by its size, so that heavy ones such as a penalty's hide no
        others. A row's terms include a little of its own unknown, as those of a constraint vanish
        in a fluid at rest.
        """
        weights = self.scaling.columns**2
        largest = self.unknowns.by_component((weights * terms + 1e-3 * np.abs(x)) * self.free)
        factors = ratios(np.ones(len(largest)), largest)
        factors[np.isinf(factors)] = factors[np.isfinite(factors)].max(initial=0.0) or 1.0
        return weights * factors[self.unknowns.component_of]

    def unit_ratios(self) -> np.ndarray:
        """See the function of this name."""
        if self._ratios is None:
            self._ratios = unit_ratios(self.operator, self.scaling)
        return self._ratios
