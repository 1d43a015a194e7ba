"""The residuals of a solution in its boundary conditions, as squares summed by owned cell."""

import basix
import numpy as np
import ufl

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.facets import NORMAL_TOLERANCE, FacetRule, are_bent
from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.geometry import (
    cell_diameters,
    cell_entities,
    cell_facet_pairs,
    cell_vertices,
    count_facets,
    facet_mask,
    num_owned_cells,
)
from dolfinx_cr.conditions.boundary_values import set_values
from dolfinx_cr.errors.residuals import Residuals
from dolfinx_cr.flow.load import traction_values
from dolfinx_cr.flow.solution import Solution
from dolfinx_cr.operators.convection import Expr


def _by_cell(rule: FacetRule, squares: np.ndarray) -> np.ndarray:
    integrals = (squares * np.linalg.norm(rule.normals, axis=2)).sum(axis=1)
    return np.bincount(rule.cells, integrals, num_owned_cells(rule.mesh))


def _velocity(residuals: Residuals, rule: FacetRule) -> np.ndarray:
    u = residuals.solution.u
    coefficients = u.x.array[component_dofs(u.function_space, rule.cells)]
    return rule.traces(u.ufl_element().basix_element, coefficients)


def _unbalanced_slope(
    rule: FacetRule, degree: int, force: np.ndarray, pressure: np.ndarray
) -> np.ndarray:
    """The square of force - ∇ pressure along the facets, both given at the rule's points."""
    dim = rule.mesh.topology.dim
    facet = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    values, *slopes = basix.polynomials.tabulate_polynomial_set(
        facet, basix.PolysetType.standard, degree, 1, rule.facet_points
    )
    expansion = pressure @ (values * rule.weights).T / (values[0] ** 2 @ rule.weights)
    corners = np.array(basix.topology(rule.mesh.basix_cell())[dim - 1])[rule.local]
    x = np.take_along_axis(cell_vertices(rule.mesh, rule.cells), corners[..., None], axis=1)
    edges = (x[:, 1:] - x[:, :1]).swapaxes(0, 1)[:, :, None]
    gaps = (force * edges).sum(axis=3) - expansion @ np.array(slopes)
    return (gaps**2 / (edges**2).sum(axis=3)).sum(axis=0)


def _free_directions(solution: Solution, facets: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The projection onto what no condition holds, indexed (facet, point, axis, axis)."""
    walls, boundary, unit = (
        solution.conditions.walls,
        solution.conditions.boundary,
        np.eye(n.shape[2]),
    )
    held = np.zeros((len(boundary.walls), n.shape[2]), dtype=bool)
    held[walls.facets] = walls.held
    across = n[..., None] * n[:, :, None]
    kinds = (mask[facets, None, None, None] for mask in (boundary.walls, boundary.openings))
    return np.select(list(kinds), [unit - across, across], unit * ~held[facets, None, None])


def _given_tractions(
    residuals: Residuals, rule: FacetRule, facets: np.ndarray, degree: int
) -> np.ndarray:
    solution, mesh, n = residuals.solution, residuals.mesh, rule.unit_normals
    u, given = _velocity(residuals, rule), np.zeros(n.shape)
    for mask, traction in solution.load.tractions:
        own = mask[facets]
        given[own] += traction_values(
            FacetRule(mesh, rule.cells[own], rule.local[own], degree), traction
        )
    for placed, pressure in solution.lumped_pressures():
        given -= pressure * placed.mask[facets, None, None] * n
    if solution.outlets is not None:
        entering = np.minimum((u * n).sum(axis=2), 0) * solution.outlets[facets, None]
        given += entering[..., None] * u / 2
    if (weak := solution.conditions.boundary.weak) is not None:
        viscosity = rule.evaluate(
            Field(mesh, residuals.from_inside(residuals.viscosity), (), "viscosity")
        )
        given -= (weak.friction[facets, None] * viscosity)[..., None] * u
        if not solution.material.symmetric:
            slopes = rule.evaluate(Field(mesh, ufl.grad(solution.u), (len(n.T),) * 2, "velocity"))
            is_curved = (weak.walls[facets] & are_bent(n))[:, None]
            given -= (is_curved * viscosity)[..., None] * (slopes * n[..., None]).sum(axis=2)
    return given


def _gap_weights(residuals: Residuals, rule: FacetRule) -> np.ndarray:
    """The data need no derivative: the gap is like the Legendre polynomial of degree p."""
    p, dim = residuals.info.degree, residuals.info.dim
    widths = ((dim - 1) * np.linalg.norm(rule.normals, axis=2).sum(axis=1)) ** (1 / (dim - 1))
    return (2 * (p + 1) * (2 * p + 1) * cell_diameters(rule.mesh, rule.cells) / widths**2)[:, None]


def dirichlet_squares(residuals: Residuals) -> np.ndarray:
    """What the velocity lacks in the directions that a condition holds."""
    solution, mesh = residuals.solution, residuals.mesh
    walls, weak = solution.conditions.walls, solution.conditions.boundary.weak
    rule, data = walls.prescribed(set_values(walls.V, walls.bcs))
    gaps = (_velocity(residuals, rule) - data) * walls.held[:, None]
    squares = _by_cell(rule, _gap_weights(residuals, rule) * (gaps**2).sum(axis=2))
    if weak is None:
        return squares
    rule = FacetRule(mesh, *cell_facet_pairs(mesh, weak.walls | weak.openings), residuals.degree)
    facets, u = (
        cell_entities(mesh, mesh.topology.dim - 1)[rule.cells, rule.local],
        _velocity(residuals, rule),
    )
    gaps = u - (_free_directions(solution, facets, rule.unit_normals) @ u[..., None])[..., 0]
    return squares + _by_cell(rule, _gap_weights(residuals, rule) * (gaps**2).sum(axis=2))


def traction_squares(residuals: Residuals) -> np.ndarray:
    """What the stress lacks of the traction, in the directions that no condition holds."""
    solution, mesh, dim = residuals.solution, residuals.mesh, residuals.info.dim
    walls, boundary = solution.conditions.walls, facet_mask(mesh, None)
    is_open = boundary & ~facet_mask(mesh, walls.facets[walls.held.all(axis=1)])
    if not count_facets(mesh, is_open):
        return np.zeros(num_owned_cells(mesh))
    degree = residuals.info.polynomial_degree + 2 + 8 * residuals.is_robust
    rule = FacetRule(mesh, *cell_facet_pairs(mesh, is_open), 2 * degree)
    facets, n = cell_entities(mesh, dim - 1)[rule.cells, rule.local], rule.unit_normals
    free = _free_directions(solution, facets, n)

    def evaluate(value: Expr) -> np.ndarray:
        return rule.evaluate(Field(mesh, residuals.from_inside(value), value.ufl_shape, "stress"))

    weight = residuals.width / residuals.resistance**2
    values = evaluate(ufl.as_tensor([[*residuals.stress[i, :], weight] for i in range(dim)]))
    lack = _given_tractions(residuals, rule, facets, 2 * degree)
    lack -= (values[..., :dim] * n[:, :, None]).sum(axis=3)
    lack, n = ((free @ vector[..., None])[..., 0] for vector in (lack, n))
    if not residuals.is_robust:
        return _by_cell(rule, values[..., 0, dim] * (lack**2).sum(axis=2))
    # The pressure acts along the free part of the normal, so the lack there tells it (times that
    # part's length). Its slope along the facet must balance the residual.
    share = np.linalg.norm(n, axis=2, keepdims=True)
    share[share <= NORMAL_TOLERANCE] = 0
    direction = np.divide(n, share, out=np.zeros_like(n), where=share > 0)
    pressure = -(lack * direction).sum(axis=2)
    slope = _unbalanced_slope(rule, degree, share * evaluate(residuals.residual), pressure)
    h = cell_diameters(mesh, rule.cells)[:, None] / residuals.info.polynomial_degree
    squares = ((lack + pressure[..., None] * direction) ** 2).sum(axis=2) + h**2 * slope
    return _by_cell(rule, values[..., 0, dim] * squares)
