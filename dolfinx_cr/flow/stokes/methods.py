"""The three ways to compute a correction from a residual."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.geometry import diameter
from dolfinx_cr.common.options import prefixed_options
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import (
    ArrayMap,
    ConvergenceError,
    Shell,
    reason_name,
)
from dolfinx_cr.flow.stokes.coordinates import SubspaceCoordinates
from dolfinx_cr.flow.stokes.darcy import darcy_correction
from dolfinx_cr.flow.stokes.report import Report
from dolfinx_cr.flow.stokes.system import StokesSystem
from dolfinx_cr.flow.stokes.velocity import augmented_inverse, laplace_inverse


class Krylov:
    """A PETSc Krylov method on functions of arrays."""

    def __init__(
        self,
        system: StokesSystem,
        size: int,
        operator: ArrayMap,
        preconditioner: ArrayMap | None,
        prefix: str,
        defaults: dict[str, object],
    ):
        self._operator = Shell(operator)
        matrix = self._operator.as_matrix(system.comm, size)
        self._x, self._b = matrix.createVecs()
        self._ksp = PETSc.KSP().create(system.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(matrix)
        self._ksp.getPC().setType("none")
        if preconditioner is not None:
            self._preconditioner = Shell(preconditioner)
            self._preconditioner.precondition(self._ksp)
        with prefixed_options(prefix, defaults, keep=True):
            self._ksp.setFromOptions()
        self._reports: list[Report] = []
        # The monitor must not refer to self: PETSc would hide that cycle from the collector.
        reports = self._reports
        self._ksp.setMonitor(
            lambda _, count, norm: reports[0].progress.show(
                f"iteration {reports[0].info.iterations + count}, residual {norm:.1e}"
            )
        )

    def solve(self, b: np.ndarray, target: float, report: Report) -> np.ndarray:
        """Reduce the residual's norm to ``target``."""
        self._reports[:] = [report]
        self._b.array_w[:] = b
        # One run cannot gain more; the outer iteration restarts from the true residual.
        self._ksp.setTolerances(rtol=1e-13, atol=target)
        self._ksp.solve(self._b, self._x)
        report.info.iterations += self._ksp.getIterationNumber()
        reason, reasons = self._ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        # After a breakdown the outer iteration judges the result by its true residual.
        if reason < 0 and reason not in (reasons.DIVERGED_BREAKDOWN, reasons.DIVERGED_NULL):
            raise ConvergenceError(
                f"The Stokes iteration did not converge: {reason_name(self._ksp)} after "
                f"{report.info.iterations} iterations."
            )
        return self._x.array_r


class Method(ABC):
    """Computes corrections with a Krylov method on the whole system."""

    solver: str
    name: str
    _krylov: Krylov

    @abstractmethod
    def __init__(self, system: StokesSystem, prefix: str, report: Report):
        """Assemble, and factorise or build the preconditioner."""

    def correction(self, residual: np.ndarray, target: float, report: Report) -> np.ndarray:
        """A correction that leaves a residual of about the norm ``target``."""
        return self._krylov.solve(residual, target, report)


def choose_penalty(system: StokesSystem) -> np.ndarray:
    """One penalty per cell, relative to the pressure's scaling.

    A step gains a factor of about the penalty, and rounding in the factorisation loses one of
    about the penalty times the condition number. The choice balances the two.
    """
    mesh, reference = system.V.mesh, system.reference
    condition = system.comm.allreduce(system.num_velocities) ** (2 / reference.dim)
    strength = min(1e7, 2e8 / np.sqrt(max(condition, 1)))
    smooth_mode = (
        system.per_cell("viscosity") + system.per_cell("reaction") * diameter(mesh) ** 2 / 20
    )
    return strength * smooth_mode / system.per_cell("pressure_weight")


class AugmentedLagrangian(Method):
    """Steps of the augmented Lagrangian iteration in residual form, combined by FGMRES.

    Three steps are the rule. FGMRES matters when the inf-sup constant is small.
    """

    solver, name = "direct", "augmented Lagrangian"

    def __init__(self, system: StokesSystem, prefix: str, report: Report):
        by_cell = choose_penalty(system)
        inverse = augmented_inverse(system, by_cell, prefix + "velocity_", report)
        penalty = np.empty(system.num_pressures)
        for batch, block in system.blocks(penalty):
            block[:] = by_cell[batch.cells]

        def step(residual: np.ndarray) -> np.ndarray:
            momentum, mass = np.split(residual, [system.num_velocities])
            u = inverse(momentum + system.gradient(penalty * mass))
            p = system.remove_constants(penalty * (system.divergence(u) - mass))
            return np.concatenate([u, p])

        options = {"ksp_type": "fgmres", "ksp_gmres_restart": 50, "ksp_max_it": 150}
        self._krylov = Krylov(system, system.size, system.multiply, step, prefix, options)


class PressureCG(Method):
    """Conjugate gradients on the pressure, with one scalar factorisation for all components."""

    solver, name = "direct", "pressure CG"

    def __init__(self, system: StokesSystem, prefix: str, report: Report):
        self._system = system
        self._inverse = inverse = laplace_inverse(system, prefix + "velocity_", report, exact=True)
        self._krylov = Krylov(
            system,
            system.num_pressures,
            lambda p: system.divergence(inverse(system.gradient(p))),
            None,
            prefix,
            {"ksp_type": "cg", "ksp_max_it": 5000},
        )

    def correction(self, residual: np.ndarray, target: float, report: Report) -> np.ndarray:
        system = self._system
        momentum, mass = np.split(residual, [system.num_velocities])
        p = self._krylov.solve(system.divergence(self._inverse(momentum)) - mass, target, report)
        return np.concatenate([self._inverse(momentum - system.gradient(p)), p])


class BlockMultigrid(Method):
    """GMRES with a block-triangular preconditioner and multigrid for the velocity."""

    solver, name = "iterative", "GMRES with multigrid"

    def __init__(self, system: StokesSystem, prefix: str, report: Report):
        cycle = laplace_inverse(system, prefix + "velocity_", report, exact=False)
        darcy = None
        if any_rank(system.comm, system.material.reactive_cells.size):
            with report.phase("preconditioner"):
                darcy = darcy_correction(system, prefix + "pressure_")

        def precondition(residual: np.ndarray) -> np.ndarray:
            momentum, mass = np.split(residual, [system.num_velocities])
            p = -mass if darcy is None else -mass - darcy(mass)
            return np.concatenate([cycle(momentum - system.gradient(p)), p])

        options = {
            "ksp_type": "gmres",
            "ksp_pc_side": "right",
            "ksp_gmres_restart": 30,
            "ksp_max_it": 5000,
        }
        self._krylov = Krylov(system, system.size, system.multiply, precondition, prefix, options)


def choose_method(system: StokesSystem, solver: str) -> type[Method]:
    """The method for ``"direct"``, ``"iterative"`` or ``"auto"``."""
    reference, material = system.reference, system.material
    velocities = system.comm.allreduce(system.num_velocities)
    if isinstance(system.coordinates, SubspaceCoordinates):
        return AugmentedLagrangian
    if solver == "iterative":
        return BlockMultigrid
    if reference.dim == 2:
        return AugmentedLagrangian if solver == "direct" or velocities <= 5e6 else BlockMultigrid
    # The pressure iteration needs a stable pair and an operator that is close to the Laplacian.
    if reference.info.may_be_unstable or velocities <= 5e3:
        return AugmentedLagrangian
    if material.is_constant and not material.reaction.constant and not material.symmetric:
        return PressureCG if solver == "direct" or velocities <= 4e5 else BlockMultigrid
    return AugmentedLagrangian if solver == "direct" or velocities <= 1e5 else BlockMultigrid
