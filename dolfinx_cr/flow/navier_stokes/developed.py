"""The flow in an endless straight pipe that has the section of an opening, and its flow rate.

With the speed w along the pipe and a pressure gradient G, rate (w - past) - div(ν ∇w) = G.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.linalg import splu

from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.flow.navier_stokes.sections import Sections
from dolfinx_cr.operators.sparse import entries_of

#: From shear rates (facet, point) to the viscosity, and to its derivative over the rate.
type Law = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

#: A correction below this share of the speed is the last; a factor is kept while they shrink so.
FINAL, BRISK = 1e-11, 0.03
MAX_STEPS = 200


class DevelopedFlow:
    """Its methods are not collective, and give the same on all ranks.

    Args:
        sections: The openings.
        is_held: Marks the nodes at which a wall gives the speed.
        friction: The weights of the rim over the slip length, indexed (facet, node).
        inverse_lengths: One over that length at each node.

    Attributes:
        speed: The last solution.
        response: Its derivative by the flow rate of each node's own piece.
        viscosity: Its values at the points, or a law.
        walls: The speeds at the held nodes.
    """

    viscosity: np.ndarray | Law
    _factor: tuple[object, float, Callable[[np.ndarray], np.ndarray]] | None = None

    def __init__(
        self,
        sections: Sections,
        is_held: np.ndarray,
        friction: np.ndarray,
        inverse_lengths: np.ndarray,
    ):
        self._sections = own = sections
        self._free, self._friction = np.flatnonzero(~is_held), friction
        self.walls, self.speed, self.response = np.zeros((3, own.count))
        self._rate, self._past = 0.0, np.zeros(own.count)
        self._masses = np.einsum("fqi,fqj,fq->fij", own.shapes, own.shapes, own.measures)
        self._fluxes = csr_array((own.moments(1.0), (own.pieces, np.arange(own.count))))
        self._is_held, self._inverse_lengths = is_held, inverse_lengths

    def pose(self, rate: float, past: np.ndarray) -> None:
        """Those of the next step."""
        self._rate, self._past = rate, past

    def _material(self, w: np.ndarray) -> tuple[np.ndarray, ...]:
        """The gradient, the viscosity with its derivative, and the rim's drag with its own."""
        own = self._sections
        gradient = np.einsum("fqna,fn->fqa", own.slopes, w[own.nodes])
        if not callable(law := self.viscosity):
            drag = self._friction * law.mean(axis=1, keepdims=True)
            return gradient, law, 0 * law, drag, drag
        viscosity, thinning = law(np.linalg.norm(gradient, axis=2))
        # On a wall with slip, the shear rate is the speed over the slip length.
        rates = np.abs(w[own.nodes]) * self._inverse_lengths[own.nodes]
        on_rim, slope = law(rates)
        return (
            gradient,
            viscosity,
            thinning,
            self._friction * on_rim,
            self._friction * (on_rim + slope * rates**2),
        )

    def _forces(self, w: np.ndarray) -> np.ndarray:
        own, (gradient, viscosity, _, drag, _) = self._sections, self._material(w)
        stress = gradient * (viscosity * own.measures)[..., None]
        inertia = np.einsum("fij,fj->fi", self._masses, self._rate * (w - self._past)[own.nodes])
        return own.sums(
            np.einsum("fqna,fqa->fn", own.slopes, stress) + inertia + drag * w[own.nodes]
        )

    def _solver(self, matrices: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From forces and then flow rates to the change of the speed that they need."""
        own, free = self._sections, self._free
        rows, columns, values = entries_of(own.nodes, matrices)
        matrix, fluxes = csr_array((values, (rows, columns)))[free][:, free], self._fluxes[:, free]
        # A piece whose nodes are all held has no say in its flow rate.
        is_idle = fluxes.sum(axis=1) == 0
        size = np.abs(values).max() or 1.0
        scale = 1e-3 / np.where(
            is_idle, np.inf, abs(fluxes).max(axis=1).toarray().ravel() if len(free) else 1
        )
        border = csr_array(fluxes.multiply(scale[:, None]))
        whole = block_array(
            [[matrix / size, border.T], [border, csr_array(np.diag(1.0 * is_idle))]], format="csc"
        )
        factor, count = splu(whole, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-4), own.count

        def solve(right: np.ndarray) -> np.ndarray:
            change = np.zeros(count)
            change[free] = factor.solve(np.append(right[free] / size, scale * right[count:]))[
                : len(free)
            ]
            return change

        return solve

    def _factorise(self, w: np.ndarray) -> None:
        own, (gradient, viscosity, thinning, _, drag) = self._sections, self._material(w)
        along = np.einsum("fqna,fqa->fqn", own.slopes, gradient)
        weighted = own.slopes * (viscosity * own.measures)[..., None, None]
        matrices = np.einsum("fqia,fqja->fij", weighted, own.slopes, optimize=True)
        matrices += along.swapaxes(1, 2) @ (along * (thinning * own.measures)[..., None])
        solve = self._solver(
            matrices + self._rate * self._masses + drag[..., None] * np.eye(drag.shape[1])
        )
        self._factor = self.viscosity, self._rate, solve
        self.response = solve(np.append(np.zeros(own.count), np.ones(own.num_pieces)))

    def nearest(self, values: np.ndarray, flows: np.ndarray) -> np.ndarray:
        """The speed nearest to values at the points, with these flow rates."""
        own, w = self._sections, self.walls * self._is_held
        lack = np.append(own.moments(values - own.values(w)), flows - self._fluxes @ w)
        return w + self._solver(self._masses)(lack)

    def _length(self, w: np.ndarray, step: np.ndarray, slope: float) -> float:
        """The flow minimises a convex energy, so halve the step until it hardly overshoots."""
        length = 1.0
        while length > 1e-12 and not self._forces(w + length * step) @ step <= slope / 2:
            length /= 2
        return length

    def solve(self, flows: np.ndarray) -> np.ndarray:
        """The speed for a flow rate through each piece."""
        w, is_linear = np.where(self._is_held, self.walls, self.speed), not callable(self.viscosity)
        known, before = self._factor, np.inf
        if known is None or known[0] is not self.viscosity or known[1] != self._rate:
            self._factorise(w)
        w += self.response * (flows - self._fluxes @ w)[self._sections.pieces]
        for _ in range(MAX_STEPS):
            assert self._factor is not None
            forces = self._forces(w)
            step = self._factor[2](np.append(-forces, flows - self._fluxes @ w))
            size = np.abs(step).max()
            if is_linear or size <= FINAL * np.abs(w).max():
                self.speed = w + step
                return self.speed
            if not np.isfinite(size):
                return w + step
            if size > BRISK * before or size > BRISK * np.abs(w).max():
                self._factorise(w)
                step = self._factor[2](np.append(-forces, flows - self._fluxes @ w))
            is_small = np.abs(step).max() < np.sqrt(FINAL) * np.abs(w).max()
            w, before = w + (1 if is_small else self._length(w, step, -forces @ step)) * step, size
        raise ConvergenceError(
            "No developed profile was found at an Inflow or Windkessel. The stress of the "
            "ViscosityLaw, which is the viscosity times the rate, must rise with the rate."
        )
