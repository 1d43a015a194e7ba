"""The three ways to compute a correction from a residual."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_cr.common.geometry import diameter
from dolfinx_cr.common.options import given_options
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.flow.stokes.coordinates import SubspaceCoordinates
from dolfinx_cr.flow.stokes.darcy import darcy_correction
from dolfinx_cr.flow.stokes.system import StokesSystem
from dolfinx_cr.flow.stokes.velocity import VelocitySolvers, in_coordinates
from dolfinx_cr.solvers.krylov import Krylov
from dolfinx_cr.solvers.report import Report


class Method(ABC):
    """Computes corrections with a Krylov method on the whole system."""

    solver: str
    name: str
    _krylov: Krylov

    @abstractmethod
    def __init__(
        self, system: StokesSystem, velocity: VelocitySolvers, prefix: str, report: Report
    ):
        """Assemble, and factorise or build the preconditioner."""

    def plain_step(self, residual: np.ndarray) -> np.ndarray | None:
        """A correction without the Krylov method, if one step as a rule gains several digits."""
        return None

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
    smooth_mode = system.operator.viscosity + system.operator.reaction * diameter(mesh) ** 2 / 20
    return strength * smooth_mode / system.operator.pressure_weight


class AugmentedLagrangian(Method):
    """Steps of the augmented Lagrangian iteration in residual form.

    Three steps are the rule. FGMRES combines them where they gain little, as when the
    inf-sup constant is small.
    """

    solver, name = "direct", "augmented Lagrangian"

    def __init__(
        self, system: StokesSystem, velocity: VelocitySolvers, prefix: str, report: Report
    ):
        by_cell = choose_penalty(system)
        inverse = velocity.augmented(system, by_cell, report)
        penalty = np.empty(system.num_pressures)
        for batch, block in system.blocks(penalty):
            block[:] = by_cell[batch.cells]

        def step(residual: np.ndarray) -> np.ndarray:
            momentum, mass = np.split(residual, [system.num_velocities])
            if any_rank(system.comm, mass.any()):
                pushed = system.gradient(penalty * mass)
                momentum = np.add(pushed, momentum, out=pushed)
            u = inverse(momentum)
            p = system.divergence(u)
            p -= mass
            p *= penalty
            return np.concatenate([u, system.remove_constants(p)])

        options = {"ksp_type": "fgmres", "ksp_gmres_restart": 50, "ksp_max_it": 150}
        self._krylov = Krylov.create(
            system.comm, system.size, system.multiply, step, prefix, options
        )
        self._step = step
        self._needs_krylov = any(name.startswith("ksp_") for name in given_options(prefix))

    def plain_step(self, residual: np.ndarray) -> np.ndarray | None:
        return None if self._needs_krylov else self._step(residual)


class PressureCG(Method):
    """Conjugate gradients on the pressure, with one scalar factorisation for all components."""

    solver, name = "direct", "pressure CG"

    def __init__(
        self, system: StokesSystem, velocity: VelocitySolvers, prefix: str, report: Report
    ):
        self._system = system
        inverse = velocity.laplace_on_dofs(system, report)
        self._inverse = in_coordinates(system, inverse)
        self._krylov = Krylov.create(
            system.comm,
            system.num_pressures,
            lambda p: system.divergence_of_dofs(inverse(system.gradient_at_dofs(p))),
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

    def __init__(
        self, system: StokesSystem, velocity: VelocitySolvers, prefix: str, report: Report
    ):
        cycle = velocity.laplace_cycle(system, report)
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
        self._krylov = Krylov.create(
            system.comm, system.size, system.multiply, precondition, prefix, options
        )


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
        return PressureCG if solver == "direct" or velocities <= 1e6 else BlockMultigrid
    return AugmentedLagrangian if solver == "direct" or velocities <= 1.5e5 else BlockMultigrid
