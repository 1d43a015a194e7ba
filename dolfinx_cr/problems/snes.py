"""PETSc's SNES on a user's equations, for scripts that steer it as they do in DOLFINx."""

import weakref
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import ConvergenceError, reason_name
from dolfinx_cr.problems.users_solver import KSP, Steered, UsersSolver
from dolfinx_cr.solvers.equations import NonlinearEquations
from dolfinx_cr.solvers.newton import ADVICE

REASONS = PETSc.SNES.ConvergedReason
#: PETSc's defaults.
STOCK_TOLERANCE, STOCK_STEPS = 1e-8, 50


class SNES(Steered, PETSc.SNES):
    """Its matrices are assembled when they are first asked for."""

    linear_solver: KSP

    def getJacobian(self) -> tuple[PETSc.Mat, PETSc.Mat, object]:
        """The matrix, that of the preconditioner, and the function that fills them."""
        self._attach()
        return super().getJacobian()

    def getKSP(self) -> PETSc.KSP:
        """The Krylov method."""
        ksp = super().getKSP()
        return self.linear_solver if ksp == self.linear_solver else ksp


class SteeredNewton:
    """The residual is DOLFINx's: unscaled, and linearised in the boundary values not yet met.

    Args:
        equations: They are set up before each run.
        users: The Krylov method.
        set_up: Gives a function that does so at a point, for a script that calls PETSc itself.

    Attributes:
        snes: PETSc's object.
    """

    def __init__(
        self,
        equations: NonlinearEquations,
        users: UsersSolver,
        set_up: Callable[[], Callable[[np.ndarray], object] | None],
    ):
        self._equations = equations
        self._set_up = set_up
        self._is_running = False
        self._failure: str | None = None
        self._users = users
        self.snes = SNES().create(equations.system.comm)
        self.snes.linear_solver = users.ksp
        self.snes.setKSP(users.ksp)
        self.snes.setOptionsPrefix(equations.system.prefixes.own)
        self._x = users.vector()
        # PETSc would hide a reference cycle from the collector.
        own = weakref.proxy(self)
        self.snes.setFunction(lambda _, x, f: own.fill_residual(x, f), users.vector())
        self._fill_jacobian = lambda _, x, *__: own.linearise(x.array_r.copy())
        self.follow_matrices()

    def follow_matrices(self) -> None:
        """Use those that the Krylov method has now."""
        self.snes.setJacobian(self._fill_jacobian, *self._users.operators)

    @property
    def tolerance(self) -> float | None:
        """The relative error that the user has asked for."""
        rtol, _, stol, _ = self.snes.getTolerances()
        return min((t for t in (rtol, stol) if t not in (0, STOCK_TOLERANCE)), default=None)

    @property
    def has_bounds(self) -> bool:
        """Whether it solves a variational inequality."""
        return (self.snes.getType() or "").startswith("vi")

    @property
    def is_stock(self) -> bool:
        """Whether the user has left the method, its line search and its limit as they were."""
        snes = self.snes
        return (
            snes.getType() in (None, "newtonls")
            and snes.getLineSearch().getType() in (None, "bt")
            and snes.getTolerances()[3] == STOCK_STEPS
        )

    def fill_residual(self, vector: PETSc.Vec, f: PETSc.Vec) -> None:
        """PETSc's callback for the function."""
        equations, system = self._equations, self._equations.system
        x = vector.array_r.copy()
        if not self._is_running and (set_up := self._set_up()):
            set_up(x)
        residual = equations.residual(x)
        gap, left = equations.gap(residual), equations.lifted(residual)
        with f as array:
            array[:] = -gap - system.balanced(left)

    def linearise(self, x: np.ndarray) -> None:
        """PETSc's callback for the Jacobian."""
        equations = self._equations
        try:
            equations.update(x)
            self._users.prepare(equations.report)
        except (ValueError, ConvergenceError) as error:
            # An exception would leave SNES in the middle of a step.
            self._failure = self._failure or str(error)
            equations.system.preconditioner = None
            self.snes.setConvergedReason(REASONS.DIVERGED_JACOBIAN_DOMAIN)

    def run(self, x: np.ndarray) -> np.ndarray:
        """Its last point, whatever the outcome."""
        snes, info = self.snes, self._equations.report.info
        with self._x as array:
            array[:] = x
        self._is_running, self._failure = True, None
        try:
            # A step that overflows is judged by its norm.
            with np.errstate(invalid="ignore", over="ignore"):
                snes.solve(None, self._x)
        finally:
            self._is_running = False
        info.newton_steps += snes.getIterationNumber()
        info.iterations += snes.getLinearSolveIterations()
        x = self._x.array_r.copy()
        if any_rank(self._equations.system.comm, not np.isfinite(x).all()):
            snes.setConvergedReason(
                min(snes.getConvergedReason(), REASONS.DIVERGED_FUNCTION_NANORINF)
            )
        return x

    def cause(self) -> str:
        """Why the last run failed, and what to do."""
        advice = f"{self._failure or ''} {ADVICE}".strip()
        if self.snes.getConvergedReason() == REASONS.DIVERGED_LINEAR_SOLVE and not self._failure:
            advice = f"The Jacobian may be singular; else try it without petsc_options. {advice}"
        return f"PETSc's SNES ended with {reason_name(self.snes)}. {advice}"
