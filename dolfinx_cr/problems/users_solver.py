"""The Krylov method that users see and steer, on the system as DOLFINx would assemble it."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.options import given_options
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import Shell
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.operators.form import FormOperator
from dolfinx_cr.problems.users_matrices import Matrices
from dolfinx_cr.solvers.correctors import Corrector, NullSpaces
from dolfinx_cr.solvers.krylov import require_convergence
from dolfinx_cr.solvers.matrices import solver_vector
from dolfinx_cr.solvers.preconditioners.interface import MAX_ITERATIONS
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.stopping import MEASURING
from dolfinx_cr.solvers.system import System

REASON = "the options choose another preconditioner"
#: The Krylov method's tolerance until the user sets one.
FIRST_RTOL = 1e-8


class Steered:
    """What a KSP or SNES adds to PETSc's class for the problem that owns it.

    Attributes:
        must_converge: What the user has asked for, if anything. PETSc itself never raises, as our
            message is better.
        on_matrices: Gives a function, while the problem lives, that attaches its matrices.
    """

    must_converge: bool | None = None
    on_matrices: Callable[[], Callable[[], object] | None] = staticmethod(lambda: None)

    def setErrorIfNotConverged(self, flag: bool) -> None:
        """Choose whether a failure raises."""
        self.must_converge = bool(flag)

    def keep_from_raising(self: Any) -> None:
        """Note what an option has asked of PETSc, and leave the raising to us."""
        self.must_converge = self.getErrorIfNotConverged()
        super().setErrorIfNotConverged(False)  # type: ignore[misc]

    def _attach(self) -> None:
        if attach := self.on_matrices():
            attach()


class KSP(Steered, PETSc.KSP):
    """Its matrices are assembled when they are first asked for."""

    def getOperators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The matrix, and that of the preconditioner."""
        self._attach()
        return super().getOperators()


class UsersSolver(Corrector, NullSpaces):
    """Until the user chooses another, its preconditioner is the system's factorisation.

    Attributes:
        ksp: PETSc's object.
        operators: Its matrices; the system itself, until ``attach`` assembles them.
        matrices: The assembled ones, once there are any.
        is_default: Whether a form ``P`` has gone to PETSc's default preconditioner, as in DOLFINx,
            because the options name a Krylov method alone.
    """

    is_default = False
    _limit = MAX_ITERATIONS

    def __init__(
        self, system: System, preconditioner: FormOperator | None = None, kind: Any = None
    ):
        self._system = system
        self._preconditioner = preconditioner
        self._kind = kind
        self.matrices: Matrices | None = None
        self._vectors: list[PETSc.Vec] = []
        self.ksp = KSP().create(system.comm)
        self.ksp.setOptionsPrefix(system.prefixes.own)
        self.ksp.setType("fgmres")
        self.ksp.setGMRESRestart(MAX_ITERATIONS)
        self.ksp.setTolerances(rtol=FIRST_RTOL, max_it=MAX_ITERATIONS)
        own, uncounted = weakref.proxy(system), Report(Progress(system.comm, "linear problem"))
        self._shells = (
            Shell(lambda x: own.multiply(x)),
            Shell(lambda r: own.precondition(r, uncounted)),
        )
        self.operators = (self._shells[0].as_matrix(system.comm, system.unknowns.num_owned),) * 2
        self.ksp.setOperators(*self.operators)
        self._shells[1].precondition(self.ksp)
        self._context = self.ksp.getPC().getPythonContext()

    def read_options(self, outer: Any) -> None:
        """Set up the method that holds this one."""
        outer.setFromOptions()
        for name, method in {"ksp": self.ksp, "snes": outer}.items():
            if f"{name}_error_if_not_converged" in given_options(self._system.prefixes.own):
                method.keep_from_raising()

    @property
    def has_own_preconditioner(self) -> bool:
        """Whether the user has left it to us."""
        pc = self.ksp.getPC()
        return pc.getType() == "python" and pc.getPythonContext() is self._context

    @property
    def is_direct(self) -> bool:
        """Whether the preconditioner is one of PETSc's factorisations."""
        return self.ksp.getPC().getType() in ("lu", "cholesky")

    @property
    def tolerance(self) -> float | None:
        """The relative error that the user has asked for."""
        rtol = self.ksp.getTolerances()[0]
        is_unset = rtol == FIRST_RTOL or self.ksp.getType() == "preonly" or self.is_direct
        return None if is_unset else rtol

    def vector(self) -> PETSc.Vec:
        """A new one for the solver's matrices."""
        return solver_vector(self._system.unknowns, self._kind)

    def attach(self) -> Matrices:
        """Work on assembled matrices from now on; ``follow`` gives them their values."""
        if self.matrices is None:
            self.matrices = Matrices(self._system, self._preconditioner, self._kind)
            self.operators = self.matrices.A, self.matrices.P or self.matrices.A
            self.ksp.setOperators(*self.operators)
        return self.matrices

    def follow(self, bcs: Sequence[fem.DirichletBC]) -> Matrices:
        """Attach matrices that hold the present data, for the user to look at."""
        matrices = self.attach()
        if not self.has_own_preconditioner:
            self._system.assemble_from_now_on(REASON)
        # The data may not be in place yet. If they are still bad then, the solve says so.
        with suppress(ValueError), Progress(self._system.comm, "matrix") as progress:
            self._system.update(bcs, Report(progress))
            matrices.update(self.is_direct)
        return matrices

    def prepare(self, report: Report, *, may_lag: bool = False) -> None:
        ksp, info = self.ksp, report.info
        if self.has_own_preconditioner:
            chosen = self._system.prepare(report, may_lag=may_lag)
            if self._is_limit_ours():
                self._limit = chosen.krylov["ksp_max_it"]
                ksp.setTolerances(max_it=self._limit)
        else:
            self.attach()
            # The user has changed the preconditioner by hand, and our limit does not fit it.
            if self._is_limit_ours():
                ksp.setTolerances(max_it=10_000)
            info.solver = "direct" if self.is_direct else "iterative"
            info.method, info.reason = f"{ksp.getType()} with {ksp.getPC().getType()}", REASON
        if self.matrices is not None:
            self.matrices.update(self.is_direct)

    def _is_limit_ours(self) -> bool:
        is_given = "ksp_max_it" in PETSc.Options(self._system.prefixes.own)
        return self.ksp.getTolerances()[3] == self._limit and not is_given

    def require_limit(self, report: Report) -> None:
        """After a run that took all iterations: the user's limit binds the iterative path."""
        if report.info.solver == "iterative" and not self._is_limit_ours():
            require_convergence(self.ksp, report)

    def run(self, right: np.ndarray, report: Report) -> np.ndarray:
        """One solve as the user has set it up, whatever its outcome."""
        self._vectors = self._vectors or [self.vector(), self.vector()]
        b, x = self._vectors
        with b as array:
            array[:] = right
        x.zeroEntries()
        self.ksp.solve(b, x)
        report.info.iterations += self.ksp.getIterationNumber()
        return x.array_r.copy()

    def estimate(self, residual: np.ndarray, report: Report, reduction: float = 0.0) -> np.ndarray:
        return self.solve(residual, MEASURING, report, None)

    def solve(
        self, residual: np.ndarray, reduction: float, report: Report, estimate: np.ndarray | None
    ) -> np.ndarray:
        if estimate is not None and (reduction >= MEASURING or self.is_direct):
            return estimate
        if not any_rank(self._system.comm, residual.any()):
            return residual
        own = self.ksp.getTolerances()
        # The more digits the user wants, the deeper a slow mode can hide in the residual.
        self.ksp.setTolerances(rtol=min(reduction, own[0] ** 0.5 or 1), atol=0, divtol=1e300)
        try:
            step = self.run(residual, report)
        finally:
            self.ksp.setTolerances(*own)
        require_convergence(self.ksp, report)
        return step * self._system.free

    def _projected(self, space: PETSc.NullSpace | None, values: np.ndarray) -> np.ndarray:
        if space is None:
            return values
        basis, free = space.getVecs(), self._system.free
        vector = basis[0].duplicate() if basis else self.vector()
        with vector as array:
            array[:] = values * free
        space.remove(vector)
        return np.where(free, vector.array_r, values)

    def compatible(self, residual: np.ndarray) -> np.ndarray:
        return self._projected(self.matrices and self.matrices.left_null_space(), residual)

    def normalised(self, x: np.ndarray) -> np.ndarray:
        return self._projected(self.matrices and self.matrices.users_null_space(), x)
