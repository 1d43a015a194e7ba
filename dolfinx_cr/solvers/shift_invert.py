"""The map (A - shift M)⁻¹ M, whose largest eigenvalues belong to those nearest the shift."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_cr.common.parallel import any_rank, global_max
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.operators.operator import Operator
from dolfinx_cr.solvers.correctors import NullSpaces
from dolfinx_cr.solvers.equations import LinearEquations
from dolfinx_cr.solvers.linear import LinearSolve
from dolfinx_cr.solvers.preconditioners.interface import Prefixes
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.system import System


@dataclass(frozen=True)
class EigenPencil:
    """A w = λ M w, where w is zero at the dofs of the conditions.

    Attributes:
        shifted: Makes the operator A - shift M.
        mass: This rank's part of M.
    """

    unknowns: Unknowns
    bcs: Sequence[fem.DirichletBC]
    shifted: Callable[[complex], Operator]
    mass: csr_array
    prefixes: Prefixes

    def times_mass(self, x: np.ndarray, *, in_magnitude: bool = False) -> np.ndarray:
        """For owned entries, which may be complex."""
        if np.iscomplexobj(x):
            return self.times_mass(x.real) + 1j * self.times_mass(x.imag)
        matrix = abs(self.mass) if in_magnitude else self.mass
        return self.unknowns.collect(matrix @ self.unknowns.spread(x))


class _Homogeneous(Conditions):
    def values(self) -> list[np.ndarray]:
        return [np.zeros(len(places)) for places in self._unknowns.places]


class ShiftInvert:
    """Its vectors are scaled, so that all fields count alike.

    Attributes:
        scale: Turns such a vector into coefficients.
        free: Marks the owned dofs that have an equation.
    """

    def __init__(self, pencil: EigenPencil, shift: complex, report: Report):
        self.pencil, self.shift, self._report = pencil, shift, report
        operator, size = pencil.shifted(shift), pencil.unknowns.num_owned
        self._system = system = System(
            operator, lambda bcs, _: _Homogeneous(operator.unknowns, bcs), pencil.prefixes, "direct"
        )
        system.update(pencil.bcs, report)
        self.scale, self.free = system.scaling.columns[:size], system.free[:size]
        self._linear = LinearSolve(LinearEquations(system, NullSpaces()), 1e-6, None)

    def stacked(self, x: np.ndarray) -> np.ndarray:
        """As a real vector."""
        return np.concatenate([x.real, x.imag]) if self.shift.imag else x.real

    def joined(self, x: np.ndarray) -> np.ndarray:
        """The reverse."""
        return x[: len(x) // 2] + 1j * x[len(x) // 2 :] if self.shift.imag else x

    def spectral_size(self) -> float:
        """Roughly that of the largest eigenvalues."""
        comm, x = self.pencil.unknowns.comm, self.scale * self.free
        masses = global_max(comm, x * self.pencil.times_mass(x, in_magnitude=True))
        if masses == 0:
            raise ValueError("The form m is zero on all free dofs, so there is no eigenvalue.")
        return global_max(comm, x * self.product(x)[1]) / masses

    def require_regular(self) -> None:
        """A constant that the shifted matrix leaves free is a mode, unless M leaves it free too."""
        for constant in self._system.constants.found:
            image = self.pencil.times_mass(self.joined(constant.vector(1.0 * constant.unseen)))
            if any_rank(self.pencil.unknowns.comm, image[self.free].any()):
                raise ConvergenceError("The shift is an eigenvalue.")

    def product(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(A - shift M) x for coefficients, and the size of its terms."""
        if np.iscomplexobj(x) and not self.shift.imag:
            (real, first), (imaginary, second) = self.product(x.real), self.product(x.imag)
            return real + 1j * imaginary, first + second
        image, sizes = self._system.operator.product(self.stacked(x))
        return self.joined(image), np.abs(self.joined(sizes))

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """The image of a scaled vector; for a real shift, of a real one."""
        load = self.stacked(self.pencil.times_mass(y * self.scale * self.free))
        if (lumped := self._system.operator.lumped) is not None:
            load = lumped.load(load, np.zeros(len(lumped.is_given)))
        # Each pair is checked in the end, so the rounding of one solve needs no warning.
        self._report.has_warned = True
        self._report.progress.show("searching for eigenvalues")
        return self.joined(self._linear.solve(load, self._report)) / self.scale

    def balanced(self, residual: np.ndarray) -> np.ndarray:
        """What the pressures of any given flows leave of a residual, at the free dofs."""
        if np.iscomplexobj(residual) and not self.shift.imag:
            return self.balanced(residual.real) + 1j * self.balanced(residual.imag)
        return self.joined(self._system.balanced(self.stacked(residual)))

    def weighted_mass(self, x: np.ndarray) -> np.ndarray:
        """M x for coefficients, as it enters the equations beside any openings."""
        image = self.pencil.times_mass(x)
        if (lumped := self._system.operator.lumped) is None:
            return image
        if np.iscomplexobj(x) and not self.shift.imag:
            return self.weighted_mass(x.real) + 1j * self.weighted_mass(x.imag)
        return self.joined(lumped.load(self.stacked(image), np.zeros(len(lumped.is_given))))
