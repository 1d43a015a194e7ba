"""The linear system of a bilinear form and its conditions, and the choice of its solver."""

import weakref
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_cr.algebra.krylov import Krylov
from dolfinx_cr.algebra.refinement import EPSILON
from dolfinx_cr.algebra.report import Report
from dolfinx_cr.common.geometry import Orientation
from dolfinx_cr.common.parallel import any_rank, global_sum
from dolfinx_cr.common.petsc import ConvergenceError, free_dropped_objects, require_real_double
from dolfinx_cr.forms.compiler import Blocks, Compiler, data_digest, each_form, mesh_digest
from dolfinx_cr.forms.componentwise import ComponentwiseFactor, is_componentwise
from dolfinx_cr.forms.conditions import Conditions
from dolfinx_cr.forms.constants import FreeConstants
from dolfinx_cr.forms.coupling import Coupling
from dolfinx_cr.forms.factors import Factor, MumpsFactor, TreeFactor
from dolfinx_cr.forms.operator import (
    KernelOperator,
    Operator,
    SparseOperator,
    obstacle_to_cell_matrices,
)
from dolfinx_cr.forms.scaling import REGULARISATION, Scaling
from dolfinx_cr.forms.unknowns import Unknowns

#: A larger pointwise residual, relative to its terms, was hidden by heavy rows.
POINTWISE_LIMIT = 1e-10
#: Terms that outgrow those of the data by more than this may belong to a function in the kernel.
SUSPECT_GROWTH = 4e6
SINGULAR = (
    "The matrix is probably singular, so that the problem has no solution: look for a missing "
    "boundary condition, dofs that no integral reaches, or a pair of spaces that inf_sup finds "
    "unstable."
)

BLOWN_UP = "The solution has blown up, so that rounding decides it."


class System:
    """An operator on the free dofs, with a factorisation as its preconditioner.

    Args:
        blocks: The bilinear form.
        spaces: The space of each of its rows.
        compiler: Compiles it.
        prefix: Prefix of the PETSc options.

    Attributes:
        free: Marks the owned dofs that no condition or gauge fixes.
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
        self.blocks, self.compiler, self._prefix = blocks, compiler, prefix
        self.unknowns = unknowns = Unknowns(spaces)
        self.comm, self._orientation = unknowns.comm, Orientation(unknowns.mesh)
        self._bcs: list[fem.DirichletBC] | None = None
        self._mesh_state = self._data_state = b""
        self._factor: Factor | None = None
        self.version, self._factorised = 0, -1
        self.is_local = not any(
            form.integrals_by_type("interior_facet") for *_, form in each_form(blocks)
        )
        self.reason = obstacle_to_cell_matrices(blocks, unknowns, compiler)
        self._is_made, self._may_part = False, True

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
            self.conditions = Conditions(self.unknowns, bcs, self.coupling is not None)
            self.constants = FreeConstants(self.unknowns, self.conditions, self.compiler)
            self.free = ~self.conditions.fixed[: self.unknowns.num_owned]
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
        with report.phase("assembly"):
            if not self._is_made:
                vars(self).pop("operator", None)
                free_dropped_objects(self.comm)
                kind = SparseOperator if self.reason else KernelOperator
                self.operator, self._is_made = kind(self.blocks, self.unknowns, self.compiler), True
            self.operator.assemble(self.coupling)
        with report.phase("scaling"), np.errstate(invalid="ignore", over="ignore"):
            self.scaling = Scaling(self.operator, self.free, self.regularisation)
            if not self.scaling.is_finite:
                raise ValueError(
                    "The matrix has NaN or infinite entries; check the coefficients of the form, "
                    "and the mesh for degenerate cells."
                )
            self._is_symmetric = self._test_symmetry()
            self.constants.find(self.operator, self.scaling, self._is_symmetric and self.is_local)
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
            factor = factor or MumpsFactor(operator, fixed, self._prefix)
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
                    factor = kind(operator, fixed, self._prefix)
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

    def lend_to(self, krylov: Krylov) -> None:
        """Give a Krylov method the operator and the preconditioner, without a reference cycle."""
        system = weakref.proxy(self)
        krylov.use(
            self.unknowns.num_owned, lambda x: system.multiply(x), lambda r: system.precondition(r)
        )

    def _row_weights(self, pointwise: bool) -> np.ndarray:
        return self.scaling.columns**2 if pointwise else self.scaling.columns

    def set_weights(self, by_field: np.ndarray | None = None, *, pointwise: bool = False) -> None:
        """Weight the rows as in ``field_norms``, and by a further factor for each field."""
        self._all_weights = self._row_weights(pointwise)
        if by_field is not None:
            self._all_weights = (
                self._all_weights * by_field[self.unknowns.field_of[: len(self.free)]]
            )
        self._fixed = fixed = np.flatnonzero(~self.free)
        self._fixed_weights = self._all_weights[fixed] / self.scaling.columns[fixed] ** 2

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """The weighted operator; a fixed dof has a row of its own."""
        image = self.operator.apply(x * self.free)
        if self.constants.may_be_faint:
            self.constants.spread_imbalance(image, constraints_only=True)
        return self.weighted(image, x)

    def weighted(self, residual: np.ndarray, at_fixed: np.ndarray) -> np.ndarray:
        """The rows of ``multiply``, from a residual and from the values of the fixed dofs."""
        rows = self._all_weights * residual
        rows[self._fixed] = at_fixed[self._fixed] * self._fixed_weights
        return rows

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """An approximate inverse of ``multiply``; after a failed factorisation, NaN."""
        if self._factor is None:
            return np.full_like(residual, np.nan)
        x = self._factor.solve(residual * self.free / self._all_weights)
        # The mean can be so large that one pass leaves some of it, which the operator would see.
        for _ in range(2 * self.constants.may_be_faint):
            self.constants.shift_to_zero_mean(x, constraints_only=True)
        x[self._fixed] = residual[self._fixed] / self._fixed_weights
        return x

    def is_blown_up(self, x: np.ndarray, sizes: np.ndarray, first_sizes: np.ndarray) -> bool:
        """Whether rounding decides a solution, whose terms have grown from the first sizes.

        A pivot that is only rounding turns a slight imbalance of the data into a huge multiple of
        a function in the kernel, and the rounding of that hides the imbalance in the residual.
        """
        weights = self.scaling.columns * self.free

        def norm(vector: np.ndarray) -> float:
            return float(np.sqrt(global_sum(self.comm, vector @ vector)))

        if self._factor is None or (
            norm(weights * sizes) <= SUSPECT_GROWTH * norm(weights * first_sizes)
        ):
            return False
        noise = self.constants.spread_imbalance(EPSILON * sizes * np.sign(x))
        change = self.precondition(self.weighted(noise, np.zeros_like(x)))
        return norm(change / self.scaling.columns) > 1e-2 * norm(x / self.scaling.columns)

    def field_norms(
        self, residual: np.ndarray, sizes: np.ndarray, x: np.ndarray, *, pointwise: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scaled norm of a residual in each field, and that of the terms that make it up.

        A constraint's terms include a little of its own unknown, as they vanish in a fluid at rest.
        The norms are like energies, which a few heavy rows such as a penalty's can dominate.
        ``pointwise`` divides each row by its whole size instead, so that all count alike.
        """
        weights, terms = self._row_weights(pointwise) * self.free, np.abs(x)
        terms *= self.scaling.sizes
        terms *= 1e-3
        terms += sizes
        terms *= weights
        weights *= residual
        norms, bounds = (
            np.sqrt(self.unknowns.by_field(np.square(v, out=v))) for v in (weights, terms)
        )
        return norms, bounds


def balancing_factors(bounds: np.ndarray) -> np.ndarray | None:
    """Factors under which the terms of all fields are equally large, once none of them is zero."""
    return bounds.max() / bounds if np.all(bounds > 0) else None
