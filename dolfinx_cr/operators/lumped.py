"""Openings whose pressure follows from their flow: a term of rank one for each."""

import numpy as np
from scipy.sparse import block_diag, csr_array

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.common.unknowns import Unknowns


class LumpedTerm:
    """With the flux Q = c · x out of an opening, its pressure p adds p c to the equations.

    Either p = level + resistance Q, or the resistance is infinite and Q = level. Then p takes up
    the part of the equations along c, and stiffness (Q - level) stands in its place.

    Args:
        unknowns: The fields.
        fluxes: The owned entries of each c, as rows.
        free: Marks the owned dofs that have an equation.
        is_given: Marks the openings with a given flow.

    Attributes:
        loads: The fluxes at the free dofs.
        resistances: The present ones; those of the given flows do not count.
        stiffness: That of the velocity's equations, roughly.
    """

    stiffness = 1.0

    def __init__(
        self, unknowns: Unknowns, fluxes: csr_array, free: np.ndarray, is_given: np.ndarray
    ):
        self._unknowns, self._comm = unknowns, unknowns.comm
        self._fluxes, self._free = fluxes, free
        self.loads = csr_array(fluxes.multiply(free))
        self.is_given = is_given
        self.resistances = np.zeros(len(is_given))
        self._gram = global_sum(self._comm, (self.loads @ self.loads.T).toarray())
        self._spreading = np.zeros_like(self._gram)
        given = np.ix_(is_given, is_given)
        self._spreading[given] = np.linalg.inv(self._gram[given])

    def doubled(self) -> "LumpedTerm":
        """The same for a real and an imaginary part."""
        fluxes = block_diag([self._fluxes] * 2, "csr")
        term = LumpedTerm(self._unknowns, fluxes, np.tile(self._free, 2), np.tile(self.is_given, 2))
        term.resistances, term.stiffness = np.tile(self.resistances, 2), self.stiffness
        return term

    def flows(self, x: np.ndarray) -> np.ndarray:
        """Those of owned entries."""
        return global_sum(self._comm, self._fluxes @ x)

    def _along(self, y: np.ndarray) -> np.ndarray:
        return global_sum(self._comm, self.loads @ y)

    def _add(self, y: np.ndarray, pressures: np.ndarray, flows: np.ndarray) -> np.ndarray:
        pressures = np.where(self.is_given, 0, pressures)
        left = self.stiffness * flows - self._along(y) - self._gram @ pressures
        y += (pressures + self._spreading @ left) @ self.loads
        return y

    def complete(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Turn the other terms' product y into the whole one, in place."""
        flows = self.flows(x)
        return self._add(y, self.resistances * flows, flows)

    def add_sizes(self, x: np.ndarray, sizes: np.ndarray) -> None:
        """Those of its terms in that product."""
        gross = global_sum(self._comm, abs(self._fluxes) @ np.abs(x))
        factors = np.where(
            self.is_given, self.stiffness * self._spreading.diagonal(), self.resistances
        )
        sizes += (factors * gross) @ abs(self.loads)

    def load(self, others: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The whole right-hand side."""
        return self._add(others.copy(), -levels, levels)

    def multipliers(self, unbalanced: np.ndarray) -> np.ndarray:
        """The pressures that balance the other terms' residual best."""
        return np.linalg.solve(self._gram, self._along(unbalanced))

    def split(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its part that no pressures balance, and the right-hand side for ``weights``."""
        pressures = self.multipliers(residual)
        right = np.where(self.is_given, self._gram @ pressures / self.stiffness, pressures)
        return residual - pressures @ self.loads, right

    def weights(self, right: np.ndarray, x: np.ndarray, conductances: np.ndarray) -> np.ndarray:
        """How much of each opening's own flow completes x, as in Woodbury's formula.

        Args:
            right: From ``split``.
            x: The other terms' solution for the rest.
            conductances: Entry (i, j) is the flow at i in their solution for the load of j.
        """
        factors = np.where(self.is_given, 1, self.resistances)
        matrix = np.diag(1.0 * ~self.is_given) + factors[:, None] * conductances
        scale = 1 / np.abs(matrix).max(axis=1)
        return np.linalg.solve(scale[:, None] * matrix, scale * (right - factors * self.flows(x)))
