"""The residuals of a solution in the cells and on the interior facets, as UFL."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, div, dot, grad, inner, jump
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfinx_cr.common.facets import NORMAL_TOLERANCE
from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.geometry import (
    affine_jacobians,
    cell_diameters,
    cell_vertices,
    facet_mask,
    invert,
    num_owned_cells,
    orthonormal,
)
from dolfinx_cr.common.parallel import gather_arrays
from dolfinx_cr.elements.definition import quadrature, sound_degree
from dolfinx_cr.elements.family import require_velocity_space
from dolfinx_cr.flow.solution import Solution
from dolfinx_cr.flow.stress import strain, stress
from dolfinx_cr.operators.convection import Expr

#: The highest degree to which a callable force is interpolated, by dimension.
_HIGHEST_DEGREE = {2: 20, 3: 12}


def _square(value: Expr) -> Expr:
    return inner(value, value)


class Residuals:
    """Every term is divided by the resistance, and so has the units of the velocity's gradient.

    A pressure-robust velocity does not depend on the pressure, which must then not count. So the
    residual's curl and its tangential jumps take its place (Lederer, Merdon and Schöberl).

    Attributes:
        space: DG0, for the indicators.
        width: Each cell's diameter over the highest degree of its functions.
        resistance: The viscosity, plus the reaction coefficient times the squared width.
        stress: Without the pressure, if that does not count.
        residual: That of the momentum equation, likewise.
    """

    def __init__(self, solution: Solution):
        u, material, load = solution.u, solution.material, solution.load
        self.solution, self.mesh, self.is_robust = solution, material.mesh, load.pressure_robust
        self.info = info = require_velocity_space(u.function_space)
        self.space = fem.functionspace(self.mesh, ("DG", 0))
        self.width = fem.Function(self.space)
        self.width.x.array[self.space.dofmap.list[:, 0]] = (
            cell_diameters(self.mesh, slice(None)) / info.polynomial_degree
        )

        degree = info.polynomial_degree + 2
        self.viscosity, reaction = (
            f.as_ufl(degree) for f in (material.viscosity, material.reaction)
        )
        h = self.width
        self._has_reaction = material.reaction.constant is None or material.reaction.constant.any()
        self.resistance = self.viscosity + reaction * h**2 if self._has_reaction else self.viscosity
        self._strain = strain(u, material.symmetric)
        self.stress = stress(
            u, 0 if self.is_robust else solution.p, self.viscosity, material.symmetric
        )
        if self.is_robust:
            degree = max(degree, min(load.force_degree - info.degree, _HIGHEST_DEGREE[info.dim]))
        self._operator = div(self.stress) - (reaction * u if self._has_reaction else 0 * u)
        if solution.outlets is not None:
            self._operator -= dot(grad(u), u)
            degree = max(degree, 2 * info.degree - 1)
        self.residual = load.force.as_ufl(degree) + self._operator
        self.degree = sound_degree(info.dim, 2 * info.polynomial_degree + 2)
        self._centres: fem.Function | None = None

    def from_inside(self, value: Expr) -> Expr:
        """For use on facets: a formula that switches there takes the branch of its own cell."""
        expanded, x = expand_derivatives(value), ufl.SpatialCoordinate(self.mesh)
        if not extract_type(expanded, ufl.classes.Conditional):
            return value
        if self._centres is None:
            self._centres = fem.Function(fem.functionspace(self.mesh, ("DG", 0, x.ufl_shape)))
            rows = self._centres.x.array.reshape(-1, len(x))
            centres = cell_vertices(self.mesh, slice(None)).mean(axis=1)
            rows[self._centres.function_space.dofmap.list[:, 0]] = centres
        return ufl.replace(expanded, {x: x + 1e-11 * (self._centres - x)})

    def _in_cells(self) -> Expr:
        weight = self.width / self.resistance
        if self.is_robust:
            h = self.width
            return _square(weight * h * ufl.curl(self.residual)) + div(self.solution.u) ** 2
        return _square(weight * self.residual) + div(self.solution.u) ** 2

    def _beyond_pressure(self, force: Expr, free: Expr, is_partly_held: bool) -> Expr:
        """The squares of the jumps that no jump of the pressure explains.

        That jump acts along the free part of the normal, so the force there tells it. Its slope
        along the facet must be the jump of the residual.
        """
        n = ufl.FacetNormal(self.mesh)("+")
        share, direction = 1.0, n
        if is_partly_held:
            share = ufl.sqrt(_square(free * n))
            is_free = ufl.conditional(share > NORMAL_TOLERANCE, 1, 0)
            direction = free * n * is_free / ufl.max_value(share, NORMAL_TOLERANCE)
        slope = share * jump(self.from_inside(self.residual))
        if is_partly_held:
            slope -= dot(n, dot(direction, jump(self.from_inside(grad(self.stress)))))
        elif self.solution.material.viscosity.constant is None:
            # Only the viscosity's jump: the normal strain jumps with the velocity, counted already.
            nu, nu_slope = map(self.from_inside, (self.viscosity, grad(self.viscosity)))
            slope -= jump(nu_slope) * dot(n, dot(n, avg(self._strain)))
            slope -= jump(nu) * dot(n, dot(n, avg(grad(self._strain))))
        return _square(force - dot(force, direction) * direction) + _square(
            avg(self.width) * (slope - dot(slope, n) * n)
        )

    def _on_facets(self, held: tuple[bool, ...], mark: Expr) -> Expr:
        """A held component takes any force, as at a wall inside the domain."""
        u, n, h = self.solution.u, ufl.FacetNormal(self.mesh)("+"), self.width
        along = ufl.Identity(len(u)) - ufl.outer(n, n)
        free = ufl.diag(ufl.as_vector([float(not each) for each in held]))
        total = avg(h * mark) * _square(jump(grad(u)) * along)
        if all(held):
            return total
        force = free * (jump(self.from_inside(self.stress)) * n)
        squares = (
            self._beyond_pressure(force, free, any(held)) if self.is_robust else _square(force)
        )
        if self.solution.outlets is not None:
            squares += _square(dot(avg(u), n) * jump(u))
        return total + avg(h * mark) * squares / avg(self.from_inside(self.resistance)) ** 2

    def form(self) -> ufl.Form:
        """The squared indicators, as a linear form on ``space``."""
        mesh, mark, walls = (
            self.mesh,
            ufl.TestFunction(self.space),
            self.solution.conditions.walls,
        )
        form = self._in_cells() * mark * ufl.dx(mesh, degree=self.degree)
        dS, interior = ufl.dS(mesh, degree=self.degree - 2), ~facet_mask(mesh, None)
        (held,) = gather_arrays(mesh.comm, np.unique(walls.held[interior[walls.facets]], axis=0))
        kinds, nowhere = sorted(set(map(tuple, held.tolist()))), (False,) * self.info.dim
        if not kinds:
            return form + self._on_facets(nowhere, mark) * dS
        masks = [facet_mask(mesh, walls.facets[(walls.held == k).all(axis=1)]) for k in kinds]
        parts = [
            fem.compute_integration_domains(
                fem.IntegralType.interior_facet,
                mesh.topology,
                np.flatnonzero(mask & interior).astype(np.int32),
            )
            for mask in (*masks, ~np.any(masks, axis=0))
        ]
        dS = dS(subdomain_data=list(enumerate(parts)), degree=self.degree - 2)
        for number, kind in enumerate([*kinds, nowhere]):
            form += self._on_facets(kind, mark) * dS(number)
        return form

    def inconsistency(self) -> np.ndarray:
        """By owned cell, the square of what is lost as the load alone meets the reconstruction."""
        mesh, info, cells = self.mesh, self.info, np.arange(num_owned_cells(self.mesh))
        is_plain = self.solution.material.viscosity.constant is not None and not self._has_reaction
        if not self.is_robust or (is_plain and not info.has_bubbles):
            return np.zeros(len(cells))
        points, weights = quadrature(info.dim, self.degree)
        kept = orthonormal(info.dim, info.degree - 2, points) if info.degree > 1 else points.T[:0]
        rest = np.eye(len(points)) - kept.T @ (kept * weights)
        scaled = ufl.as_vector([*self._operator, self.width / self.resistance])
        evaluate, squares = Field(mesh, scaled, scaled.ufl_shape, "residual").at(points), []
        for part in np.array_split(cells, 1 + len(cells) * len(points) // 2**16):
            values = evaluate(part)
            squares.append(
                ((values[..., -1:] * (rest @ values[..., :-1])) ** 2).sum(axis=2) @ weights
            )
        return np.concatenate(squares) * np.abs(invert(affine_jacobians(cell_vertices(mesh)))[1])
