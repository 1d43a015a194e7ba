"""An operator with its conditions, its scaling and its preconditioner."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.geometry import Orientation
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import ConvergenceError, free_dropped_objects, require_real_double
from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.conditions.flow import FlowConditions, FlowConstants
from dolfinx_cr.conditions.free_constants import FreeConstants
from dolfinx_cr.operators.operator import Operator
from dolfinx_cr.solvers.choice import Choice, Plan, require_solver
from dolfinx_cr.solvers.preconditioners.block import BlockTriangular
from dolfinx_cr.solvers.preconditioners.factors import AssembledFactor, TreeFactor
from dolfinx_cr.solvers.preconditioners.interface import Matrix, Preconditioner, Prefixes
from dolfinx_cr.solvers.preconditioners.roles import UnservedError
from dolfinx_cr.solvers.preconditioners.woodbury import Woodbury
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.scaling import REGULARISATION, Scaling, is_symmetric, unit_ratios
from dolfinx_cr.solvers.stopping import EPSILON, random_signs, ratios

#: From the Dirichlet conditions and the marks of further owned dofs to hold.
type MakeConditions = Callable[[Sequence[fem.DirichletBC], np.ndarray | None], Conditions]

SINGULAR = (
    "The matrix is probably singular, so that the problem has no solution: look for a missing "
    "boundary condition, dofs that no integral reaches, or a pair of spaces that inf_sup finds "
    "unstable. Or its coefficients or lengths differ too much for double precision."
)
NO_CONVERGENCE = "the iteration did not converge with {}"
TOO_HARD = (
    'Try solver="direct", or a larger ksp_max_it. The iterative path slows down under strong '
    "convection on coarse cells, on stretched cells, where coefficients differ by many orders of "
    "magnitude, and for nearly incompressible solids. If the direct path fails too, look for a "
    "missing boundary condition."
)
NOT_UNIQUE = (
    "The matrix is singular, and this is one of many solutions. Look for a missing boundary "
    "condition or a pair of spaces that inf_sup finds unstable, or set a null space on problem.A."
)


class System:
    """It follows the mesh, the conditions and the data, and redoes only what they outdate.

    Args:
        operator: The matrix without conditions.
        make_conditions: Called whenever those or the mesh have changed.
        prefixes: Those of the PETSc options.
        solver: ``"direct"``, ``"iterative"`` or ``"auto"``.

    Attributes:
        matrix: What a preconditioner is made from.
        free: Marks the owned dofs that no condition or gauge fixes.
        fixed_dofs: Lists the others.
        given_dofs: Lists those of them that a condition sets.
        preconditioner: The one that is set up, if any.
        regularisation: That of the constraints in the next factorisation.
        version: Counts the assemblies.
        is_assembled: Whether the last one was for the present mesh and conditions.
    """

    conditions: Conditions
    constants: FreeConstants
    scaling: Scaling
    regularisation = REGULARISATION
    _woodbury: Woodbury | None = None

    def __init__(
        self, operator: Operator, make_conditions: MakeConditions, prefixes: Prefixes, solver: str
    ):
        self.operator = operator
        self.unknowns = unknowns = operator.unknowns
        require_real_double(unknowns.mesh.geometry.x.dtype)
        self.comm = unknowns.comm
        self.prefixes = prefixes
        require_solver(solver)
        self.choice = Choice(solver)
        self._plan: Plan | None = None
        self._solves = 0
        self.preconditioner: Preconditioner | None = None
        self.version = 0
        self._make_conditions = make_conditions
        self._orientation = Orientation(unknowns.mesh)
        self._bcs: list[fem.DirichletBC] | None = None
        self._held: np.ndarray | None = None
        self._mesh_state: object = None
        self.is_assembled = False
        self._prepared = -1
        self._failed: list[type[Preconditioner]] = []
        self._cause = ""
        self._lacks_memory = False
        self._ratios: np.ndarray | None = None

    def hold(self, dofs: np.ndarray | None) -> None:
        """From the next ``update``, fix the marked owned dofs too."""
        self._held = dofs
        self._mesh_state = None

    def assemble_from_now_on(self, reason: str) -> None:
        """Hold the operator as a sparse matrix. The next ``update`` assembles it."""
        if not self.operator.reason:
            self.operator.reason = reason
            self.preconditioner = None
            self.is_assembled = False

    def follow_conditions(self, bcs: Sequence[fem.DirichletBC]) -> None:
        """The first half of ``update``."""
        state = self.operator.mesh_state()
        is_same = self._bcs is not None and list(map(id, bcs)) == list(map(id, self._bcs))
        if not any_rank(self.comm, state != self._mesh_state or not is_same):
            return
        before = self.conditions.fixed if self._bcs is not None else None
        self._bcs = None
        self.is_assembled = False
        self._orientation.require_unchanged()
        self.conditions = conditions = self._make_conditions(bcs, self._held)
        kind = FlowConstants if isinstance(conditions, FlowConditions) else FreeConstants
        self.constants = kind(self.operator, conditions)
        self.free = ~conditions.fixed[: self.unknowns.num_owned]
        self.fixed_dofs = np.flatnonzero(~self.free)
        self.given_dofs = self.fixed_dofs[conditions.given[self.fixed_dofs]]
        if any_rank(self.comm, before is None or np.any(before != conditions.fixed)):
            self.preconditioner = None
        self._bcs = list(bcs)
        self._mesh_state = state

    def update(self, bcs: Sequence[fem.DirichletBC], report: Report) -> None:
        """Follow the conditions, the mesh and the data; assemble only if they have changed."""
        operator = self.operator
        with report.phase("conditions"):
            self.follow_conditions(bcs)
            if self.is_assembled and not operator.is_outdated():
                return
        self.is_assembled = False
        self.version += 1
        self._ratios = self._plan = None
        self._solves = 0
        with report.phase("assembly"):
            operator.room = self.choice.room_for_matrices(self.unknowns)
            operator.assemble()
        with report.phase("scaling"), np.errstate(invalid="ignore", over="ignore"):
            self.scaling = scaling = Scaling(operator, self.free, self.regularisation)
            if not scaling.is_finite:
                raise ValueError(
                    "The matrix has NaN or infinite entries; check the coefficients of the form, "
                    "and the mesh for degenerate cells."
                )
            symmetric = is_symmetric(operator, scaling, self.free)
            self.constants.find(scaling.constraints, symmetric and operator.is_local)
            self.matrix = Matrix(operator, self.conditions, self.constants, scaling, symmetric)
        self.is_assembled = True
        if not scaling.is_complete and not operator.reason:
            self.assemble_from_now_on("the integrals over cells do not reach every dof")
            self.update(bcs, report)

    @property
    def has_whole_factor(self) -> bool:
        """Whether the preconditioner is a factor of the very operator that ``multiply`` applies."""
        operator = self.operator
        is_direct = self.preconditioner is not None and self.preconditioner.solver == "direct"
        is_assembled = operator.lumped is None and not operator.unassembled
        is_whole = (operator.is_local or bool(operator.reason)) and is_assembled
        return is_direct and is_whole and not self.constants.is_curvature_seen

    def is_blind(self, report: Report) -> bool:
        """Whether the tree's factor leaves most of some error, as in a very long channel.

        Its regularisation is the cause. Two steps of the power method find such an error.
        """
        scaling, factor = self.scaling, self.preconditioner
        if not isinstance(factor, TreeFactor):
            return False
        if not scaling.constraints or self.constants.is_curvature_seen:
            return False
        error, sizes = scaling.columns * self.free * random_signs(len(self.free)), []
        for _ in range(2):
            image = self.balanced(self.operator.apply_cells(error, *factor.stand_ins))
            # Those matrices lack the openings, so the factor goes without them too.
            error = error - factor.apply(image, 0.0, Report(report.progress)) * self.free
            self.constants.shift_to_zero_mean(error)
            sizes.append(self.unknowns.by_component(error / scaling.columns).max())
        return bool(sizes[1] > max(sizes[0] / 2, EPSILON**0.5))

    def _choose(self) -> type[Preconditioner] | None:
        if self._plan is None:
            self._plan = self.choice.plan(self.matrix, max(1, self._solves))
        kinds = [kind for kind in self._plan.kinds if kind not in self._failed]
        # What LU with pivoting cannot solve is singular, and a Krylov method would not notice.
        is_singular = AssembledFactor in self._failed and not self._lacks_memory
        return None if is_singular or not kinds else kinds[0]

    def fall_back(self, cause: str, report: Report) -> bool:
        """Give up the present preconditioner; returns whether there is another to try.

        Braces in the ``cause`` stand for its name.
        """
        return self.preconditioner is not None and self._give_up(
            type(self.preconditioner), cause, report
        )

    def _give_up(self, kind: type[Preconditioner], cause: str, report: Report) -> bool:
        self._failed.append(kind)
        if (following := self._choose()) is None:
            # Other data may well be solved by the faster ones.
            self._failed.clear()
            self._lacks_memory = False
            return False
        self.preconditioner = None
        path = "multigrid" if kind is BlockTriangular else "the cell tree"
        self._cause = cause.replace("{}", path)
        if following is AssembledFactor and not self.operator.is_own_form:
            self.assemble_from_now_on(self._cause)
            self.update(self._bcs or [], report)
        return True

    def prepare(self, report: Report, *, may_lag: bool = False) -> Preconditioner:
        """Make the preconditioner fit the operator; with ``may_lag``, an older one will do."""
        self._solves += 1
        if isinstance(self.preconditioner, BlockTriangular) and self._solves > 1:
            # Enough right-hand sides pay for a factorisation.
            self._plan = None
        if not may_lag and type(self.preconditioner) is not self._choose():
            self.preconditioner = None
        while self.preconditioner is None or (self._prepared != self.version and not may_lag):
            self._set_up(report)
        self._choose()
        assert self._plan is not None
        info, chosen = report.info, self.preconditioner
        info.solver = chosen.solver
        info.method = chosen.method
        info.factorisation = chosen.factorisation
        info.choice = self._cause if self._failed else self._plan.why
        is_explained = self._failed or chosen.solver == "iterative"
        info.reason = self.operator.reason or (info.choice if is_explained else "")
        return chosen

    def _set_up(self, report: Report) -> None:
        """Try the first that has not failed, and give it up if it cannot be set up."""
        kind = self._choose() or AssembledFactor
        chosen = self.preconditioner if type(self.preconditioner) is kind else kind(self.prefixes)
        self.preconditioner = self._woodbury = None
        free_dropped_objects(self.comm)
        report.info.solver = chosen.solver
        try:
            chosen.set_up(self.matrix, report)
            if self.operator.lumped is not None:
                self._woodbury = Woodbury(self.matrix, chosen, self.prefixes, report)
        except UnservedError as error:
            failure: Callable[[str], Exception] = UnservedError
            cause = f"the iterative path does not serve this form: {error}"
            message = f'T{cause[1:]}. Use solver="direct".'
            if self._lacks_memory:
                failure, message = MemoryError, f"The factorisation does not fit, and {cause}."
        except MemoryError as error:
            failure, message, cause = MemoryError, str(error), "there was no memory for {}"
            self._lacks_memory = True
            # The further direct methods need more.
            assert self._plan is not None
            self._failed += [k for k in self._plan.kinds if k.solver == kind.solver != "iterative"]
        except ConvergenceError:
            failure, cause = ConvergenceError, "the cell matrices alone gave a zero pivot"
            message = f"The factorisation failed. {SINGULAR}"
            if kind is BlockTriangular:
                cause, message = "multigrid could not be set up", "Multigrid could not be set up."
        else:
            self.preconditioner = chosen
            self._prepared = self.version
            report.info.factorisations += chosen.solver == "direct"
            return
        del chosen
        if not self._give_up(kind, cause, report):
            raise failure(message)

    def advice(self, report: Report) -> str:
        """What to do about a solve that has failed."""
        if report.info.solver != "iterative":
            return SINGULAR
        return (
            TOO_HARD
            if self.choice.solver != "auto"
            else f"{TOO_HARD} It ran since {report.info.choice}."
        )

    def balanced(self, residual: np.ndarray) -> np.ndarray:
        """The free rows, less what free constants leave no solution to balance."""
        # The rows of the gauge count in a sum, although they follow from the others.
        residual = self.constants.spread_imbalance(residual.copy())
        residual[self.fixed_dofs] = 0
        return residual

    def _free_part(self, x: np.ndarray) -> np.ndarray:
        return x * self.free if x[self.fixed_dofs].any() else x

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """The operator, in which a fixed dof has a row and a column of the identity."""
        image = self.constants.spread_imbalance(self.operator.apply(self._free_part(x)))
        image[self.fixed_dofs] = x[self.fixed_dofs]
        return image

    def precondition(
        self, residual: np.ndarray, report: Report, reduction: float = 0.0
    ) -> np.ndarray:
        """An approximate inverse of ``multiply``; after a failed factorisation, NaN."""
        if self.preconditioner is None:
            return np.full_like(residual, np.nan)
        x = (self._woodbury or self.preconditioner).apply(
            self._free_part(residual), reduction, report
        )
        x = self.constants.hide_from_operator(x)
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
        if self.preconditioner is not None and self.preconditioner.solver == "iterative":
            # One cycle may leave a component at zero although a constraint ties it to others.
            largest = (self.unit_ratios() * largest).max(axis=1)
        factors = ratios(np.ones(len(largest)), largest)
        factors[np.isinf(factors)] = factors[np.isfinite(factors)].max(initial=0.0) or 1.0
        return weights * self.unknowns.per_dof(factors)

    def unit_ratios(self) -> np.ndarray:
        """See the function of this name."""
        if self._ratios is None:
            self._ratios = unit_ratios(self.operator, self.scaling)
        return self._ratios
