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
from dolfinx_cr.common.parallel import any_rank, global_max, global_sum
from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.conditions.flow import FlowConditions
from dolfinx_cr.conditions.net_flux import sealed_rows
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.solvers.preconditioners.facet_polynomials import FacetPolynomials
from dolfinx_cr.solvers.preconditioners.laplacian import PressureLaplacian, polynomial_derivatives
from dolfinx_cr.solvers.preconditioners.mobility import mobility, wall_friction
from dolfinx_cr.solvers.preconditioners.saddle_point import SaddlePoint

#: Darcy's term is left out if the smoothest pressure has at least this eigenvalue without it.
COMPACT = 0.04
#: Coefficients count as unchanged within the first factor, and as uniform within the second.
ALIKE, CONTRAST = 1.5, 30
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

    _darcy: PressureLaplacian | None
    _plain: PressureLaplacian | None
    _convection: PressureConvection | None
    _viscosity: np.ndarray

    def __init__(self, prefix: str):
        self._prefix = prefix
        self._conditions: Conditions | None = None

    def _follow_friction(self, conditions: Conditions) -> None:
        saddle = self._saddle
        mesh, transport, sizes = saddle.unknowns.mesh, saddle.transport, saddle.basis.determinant
        self._conditions = conditions
        self._laplacians: dict[bool, PressureLaplacian] = {}
        self._traces: FacetPolynomials | None = None
        self._is_open, walls = facet_mask(mesh, None), facet_mask(mesh, [])
        if given := conditions.facets.get(saddle.velocity.field):
            self._is_open = self._is_open & ~facet_mask(mesh, given.facets[sealed_rows(given)])
            walls = facet_mask(mesh, given.facets[given.held.all(axis=1)])
        if isinstance(conditions, FlowConditions):
            self._is_open = self._is_open & ~conditions.sealed
        drag = transport.reaction + transport.viscosity * wall_friction(mesh, sizes, walls)
        # That of the smoothest pressure, without Darcy's term.
        eigenvalues = (np.pi / diameter(mesh)) ** 2 * transport.viscosity / drag
        self._is_compact = not any_rank(mesh.comm, np.any(eigenvalues < COMPACT))
        if self._is_compact:
            self._mobility = 1 / drag
        else:
            self._mobility = mobility(mesh, sizes, transport, walls, self._prefix)
        volume, flow = global_sum(mesh.comm, [sizes.sum(), sizes @ self._mobility])
        self._mean_drag = volume / flow

    def _facet_polynomials(self) -> FacetPolynomials:
        V = self._saddle.velocity.field.V
        degree = V.ufl_element().embedded_subdegree
        self._traces = self._traces or FacetPolynomials(V.mesh, degree - 1)
        return self._traces

    def _laplacian(self, *, is_plain: bool) -> PressureLaplacian:
        if is_plain not in self._laplacians:
            self._laplacians[is_plain] = PressureLaplacian(
                self._saddle.velocity.field,
                self._facet_polynomials(),
                self._saddle.pressure.height,
                np.ones_like(self._mobility) if is_plain else self._mobility,
                self._is_open,
                self._prefix,
            )
        return self._laplacians[is_plain]

    def _follow_wind(self, drag: np.ndarray) -> None:
        saddle = self._saddle
        mesh, sizes = saddle.unknowns.mesh, saddle.basis.determinant
        self._convection = PressureConvection(saddle, self._facet_polynomials())
        self._plain = self._laplacian(is_plain=True)
        lengths = sizes ** (1 / mesh.topology.dim)
        speeds = np.abs(saddle.transport.fluxes()).sum(axis=1) * lengths / sizes
        # Upwinding adds a viscosity of about the wind times the spacing of the nodes.
        degree = saddle.velocity.field.V.ufl_element().embedded_subdegree
        self._viscosity = self._viscosity + (speeds * lengths / (10 * degree**2))[:, None]
        # Unless a porous part stands out, one Laplacian does for both terms.
        drag = drag + global_max(mesh.comm, speeds) / diameter(mesh)
        if global_max(mesh.comm, drag) * global_max(mesh.comm, 1 / drag) < CONTRAST:
            self._drag = self._mean_drag

    def set_up(self, saddle: SaddlePoint, conditions: Conditions) -> None:
        """Follow the coefficients of the velocity block."""
        transport, mesh = saddle.transport, saddle.unknowns.mesh
        self._saddle = saddle
        # A weaker reaction than this is lost beside the friction of any wall.
        drag = transport.reaction + 30 * transport.viscosity / diameter(mesh) ** 2
        levels = np.log([transport.viscosity, drag])
        is_known = conditions is self._conditions
        if not is_known or global_max(mesh.comm, np.abs(levels - self._levels)) > np.log(ALIKE):
            self._levels: np.ndarray = levels
            self._follow_friction(conditions)
        self._viscosity = transport.viscosity[:, None]
        self._drag = 0.0
        self._darcy = self._plain = self._convection = None
        if transport.wind is not None:
            self._follow_wind(drag)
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
