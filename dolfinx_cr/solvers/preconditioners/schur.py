"""The pressure convection-diffusion approximation of a Schur complement.

    S⁻¹ ≈ ν M⁻¹ + L⁻¹ (σ + C M⁻¹)

M is the pressure's mass matrix, L its Laplacian and C its upwind convection, with zero inflow. This
is the method of Kay, Loghin and Wathen in Blechta's variant BRM2; without a wind it is that of
Cahouet and Chabard. Here σ includes the friction of the walls, which smooth pressures in a long
channel work against.
"""

from math import factorial

import basix
import numpy as np
from dolfinx import la

from dolfinx_cr.common.geometry import barycentric, diameter, facet_mask, orthonormal
from dolfinx_cr.common.parallel import global_max, global_sum
from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.conditions.net_flux import sealed_rows
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.solvers.preconditioners.facet_polynomials import FacetPolynomials
from dolfinx_cr.solvers.preconditioners.laplacian import PressureLaplacian, polynomial_derivatives
from dolfinx_cr.solvers.preconditioners.mobility import mobility
from dolfinx_cr.solvers.preconditioners.saddle_point import SaddlePoint

#: Darcy's term is left out if the smoothest pressure has at least this eigenvalue without it.
COMPACT = 0.04
#: Coefficients that differ by less than this factor count as the same.
ALIKE = 1.5
#: The approximation bounds the Schur complement from above; this centres the spectrum on one.
OVERRELAXATION = 2.0


class PressureConvection:
    """C M⁻¹ on orthonormal pressures, for the linear wind of each cell."""

    def __init__(self, saddle: SaddlePoint, traces: FacetPolynomials):
        mesh, transport = saddle.unknowns.mesh, saddle.transport
        dim, degree = mesh.topology.dim, saddle.pressure.V.ufl_element().embedded_superdegree
        self._inverse_roots = saddle.basis.determinant[:, None] ** -0.5
        points, weights = quadrature(dim, 2 * degree + 1)
        values = orthonormal(dim, degree, points)
        products = np.einsum("iq,mq,nq->imn", barycentric(points) * weights, values, values)
        terms = products[:, None] @ polynomial_derivatives(dim, degree) * factorial(dim)
        self._inside = np.tensordot(transport.nodal_wind()[..., 1:], terms, 2)
        self._moments = traces.moments(degree).reshape(-1, len(values))
        points, weights, self._at_points = traces.rule()
        corners = np.array(basix.topology(mesh.basix_cell())[dim - 1])
        outward = -dim * transport.nodal_wind()[:, corners, np.arange(dim + 1)[:, None]]
        self._inflow = np.maximum(-outward @ barycentric(points), 0) * weights
        count = len(outward)
        places = traces.facets[:count, :, None] * traces.count + traces.order[:count]
        self._places = places.reshape(count, len(self._moments)).astype(np.intp)
        self._sums = la.vector(mesh.topology.index_map(dim - 1), traces.count, dtype=np.float64)

    def apply(self, p: np.ndarray) -> np.ndarray:
        """Both the argument and the result are indexed (cell, polynomial)."""
        p, sums = p * self._inverse_roots, self._sums
        own = p @ self._moments.T
        sums.array[:] = np.bincount(self._places.ravel(), own.ravel(), len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        jumps = 2 * own - sums.array.take(self._places)
        table = self._at_points
        entering = jumps.reshape(-1, len(table)) @ table * self._inflow.reshape(-1, table.shape[1])
        image = np.einsum("kmn,kn->km", self._inside, p)
        image += (entering @ table.T).reshape(own.shape) @ self._moments
        return image * self._inverse_roots


class SchurComplement:
    """It keeps its Laplacians while viscosity and reaction stay alike, as in Newton's method."""

    def __init__(self, prefix: str):
        self._prefix = prefix
        self._conditions: Conditions | None = None

    def _follow_friction(self, drags: np.ndarray) -> None:
        saddle, conditions = self._saddle, self._conditions
        assert conditions is not None
        mesh, velocity = saddle.unknowns.mesh, saddle.velocity.field
        self._drags = drags
        self._laplacians: dict[bool, PressureLaplacian] = {}
        self._traces: FacetPolynomials | None = None
        self._is_open, walls = facet_mask(mesh, None), facet_mask(mesh, [])
        if given := conditions.facets.get(velocity):
            self._is_open = self._is_open & ~facet_mask(mesh, given.facets[sealed_rows(given)])
            walls = facet_mask(mesh, given.facets[given.held.all(axis=1)])
        sizes = saddle.basis.determinant
        self._mobility = mobility(mesh, sizes, saddle.transport, walls, self._prefix)
        values = 1, self._mobility, self._mobility * saddle.transport.viscosity
        volume, speed, area = global_sum(saddle.unknowns.comm, [np.sum(sizes * v) for v in values])
        self._mean_drag = volume / speed
        self._is_compact = area / volume * (np.pi / diameter(mesh)) ** 2 > COMPACT

    def _facet_polynomials(self) -> FacetPolynomials:
        V = self._saddle.velocity.field.V
        self._traces = self._traces or FacetPolynomials(
            V.mesh, V.ufl_element().embedded_subdegree - 1
        )
        return self._traces

    def _laplacian(self, *, is_plain: bool) -> PressureLaplacian:
        if is_plain not in self._laplacians:
            saddle = self._saddle
            self._laplacians[is_plain] = PressureLaplacian(
                saddle.velocity.field,
                self._facet_polynomials(),
                saddle.pressure.height,
                np.ones_like(self._mobility) if is_plain else self._mobility,
                self._is_open,
                self._prefix,
            )
        return self._laplacians[is_plain]

    def set_up(self, saddle: SaddlePoint, conditions: Conditions) -> None:
        """Follow the coefficients of the velocity block."""
        transport, mesh, comm = saddle.transport, saddle.unknowns.mesh, saddle.unknowns.comm
        self._saddle = saddle
        viscosity, reaction = transport.viscosity, transport.reaction
        # A weaker reaction than this is lost beside the friction of any wall.
        drags = np.log([viscosity, reaction + 30 * viscosity / diameter(mesh) ** 2])
        if conditions is not self._conditions or (
            global_max(comm, np.abs(drags - self._drags)) > np.log(ALIKE)
        ):
            self._conditions = conditions
            self._follow_friction(drags)
        self._viscosity = viscosity[:, None]
        self._darcy = self._plain = self._convection = None
        self._drag = 0.0
        if transport.wind is not None:
            self._convection = PressureConvection(saddle, self._facet_polynomials())
            self._plain = self._laplacian(is_plain=True)
            # Upwinding adds a viscosity of about the wind times the spacing of the nodes.
            degree = saddle.velocity.field.V.ufl_element().embedded_subdegree
            lengths = saddle.basis.determinant ** (1 - 2 / mesh.topology.dim)
            spread = np.abs(transport.fluxes()).sum(axis=1) / (10 * degree**2 * lengths)
            self._viscosity = (viscosity + spread)[:, None]
            # Unless a porous part stands out, one Laplacian does for both terms.
            speed = global_max(
                comm,
                np.abs(transport.fluxes()).max(axis=1)
                / saddle.basis.determinant ** (1 - 1 / mesh.topology.dim),
            )
            drag = np.log(np.exp(drags[1]) + speed / diameter(mesh))
            if global_max(comm, drag, -np.inf) + global_max(comm, -drag, -np.inf) < np.log(30):
                self._drag = self._mean_drag
        if not (self._is_compact or self._drag):
            self._darcy = self._laplacian(is_plain=False)

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """Apply the approximate inverse to an array (cell, orthonormal polynomial)."""
        p, balanced = self._viscosity * moments, self._saddle.without_constants
        if self._darcy:
            p += self._darcy.solve(balanced(moments))
        if self._plain and self._convection:
            p += self._plain.solve(balanced(self._drag * moments + self._convection.apply(moments)))
        return OVERRELAXATION * p
