"""The stress and the loads of a solution, as the equilibration takes them."""

from dataclasses import dataclass
from math import comb

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.facets import FacetRule, are_bent
from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.geometry import invert, is_curved, jacobians_at, orthonormal
from dolfinx_cr.common.parallel import errors_on_all_ranks, global_sum
from dolfinx_cr.common.rows import slices
from dolfinx_cr.elements.definition import quadrature, sound_degree
from dolfinx_cr.elements.family import polynomial_degree
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.errors.equilibration import Tractions
from dolfinx_cr.errors.held import Held
from dolfinx_cr.flow.load import traction_values
from dolfinx_cr.flow.solution import Solution

#: By dimension, the degrees of the rules beyond a product of the stress's polynomials.
EXTRA_DEGREES = {2: 6, 3: 2}


@dataclass(frozen=True)
class Loads:
    """The arguments of ``Equilibration.balance``, and what else the cells' terms need.

    Attributes:
        oscillation: The norm of the force beyond the degree, on each cell.
        viscosity: Its mean there.
        reaction: The least and the greatest value of that coefficient there.
    """

    stress: np.ndarray
    force: np.ndarray
    tractions: Tractions
    oscillation: np.ndarray
    viscosity: np.ndarray
    reaction: np.ndarray


class Tabulated:
    """A function's values and reference derivatives, at some points of any cells."""

    def __init__(self, w: fem.Function, points: np.ndarray):
        self._w = w
        self._table = w.ufl_element().basix_element.tabulate(1, points)[..., 0]

    def _coefficients(self, cells: slice) -> np.ndarray:
        return self._w.x.array[component_dofs(self._w.function_space, cells)]

    def values(self, cells: slice) -> np.ndarray:
        """Indexed (cell, point, component)."""
        return np.tensordot(self._coefficients(cells), self._table[0], (1, 1)).swapaxes(1, 2)

    def gradients(self, cells: slice, inverses: np.ndarray) -> np.ndarray:
        """Indexed (cell, point, component, axis), for inverse Jacobians (cell, point or one)."""
        slopes = np.tensordot(self._coefficients(cells), self._table[1:], (1, 2))
        return product(np.moveaxis(slopes, 3, 1), inverses)


def product(tensors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """That at each point of each cell; it is quicker if all points have the same matrix."""
    if matrices.shape[1] > 1:
        return tensors @ matrices
    count, points, rows, columns = tensors.shape
    return (tensors.reshape(count, points * rows, columns) @ matrices[:, 0]).reshape(tensors.shape)


def _given_tractions(
    solution: Solution, cells: StraightCells, rule: FacetRule, degree: int
) -> np.ndarray:
    mesh, n, facets = cells.mesh, rule.unit_normals, cells.facets[rule.cells, rule.local]
    u, given = rule.traces_of(solution.u), np.zeros(n.shape)
    for mask, traction in solution.load.tractions:
        own = mask[facets]
        part = FacetRule(mesh, rule.cells[own], rule.local[own], degree)
        given[own] += traction_values(part, traction)
    for placed, pressure in solution.lumped_pressures():
        given -= pressure * placed.mask[facets, None, None] * n
    if solution.outlets is not None:
        entering = np.minimum((u * n).sum(axis=2), 0) * solution.outlets[facets, None]
        given += entering[..., None] * u / 2
    if (weak := solution.conditions.boundary.weak) is not None:
        field = solution.material.viscosity
        on_wall = rule.evaluate(Field(mesh, field.value, (), field.name))
        given -= (weak.friction[facets, None] * on_wall)[..., None] * u
        if not solution.material.symmetric:
            slopes = rule.evaluate(Field(mesh, ufl.grad(solution.u), (cells.dim,) * 2, "velocity"))
            is_bent = (weak.walls[facets] & are_bent(n))[:, None]
            given -= (is_bent * on_wall)[..., None] * (slopes * n[..., None]).sum(axis=2)
    return given


def _is_known(solution: Solution, cells: StraightCells, rule: FacetRule) -> np.ndarray | bool:
    """Where a developed flow enters, its momentum changes the traction."""
    if solution.outlets is None or (openings := solution.conditions.openings) is None:
        return True
    values, facets = rule.traces_of(solution.u), cells.facets[rule.cells, rule.local]
    is_lumped = np.any([placed.mask[facets] for placed in openings.placed], axis=0)
    return ~(is_lumped & ((values * rule.normals).sum(axis=2) < 0).any(axis=1))[:, None, None, None]


def _mean_pressure(solution: Solution, cells: StraightCells) -> float:
    """Roughly. It is taken out, as on curved cells a constant stress is no polynomial."""
    means = solution.p.x.array[solution.p.function_space.dofmap.list[: cells.count]].mean(axis=1)
    return float(np.divide(*global_sum(cells.mesh.comm, [means @ cells.sizes, cells.sizes.sum()])))


def read_loads(
    solution: Solution, cells: StraightCells, held: Held, potential: fem.Function | None = None
) -> Loads:
    """Those of a solution, less the gradient of a continuous ``potential``."""
    mesh, dim, material, u = cells.mesh, cells.dim, solution.material, solution.u
    degree, top = u.ufl_element().embedded_subdegree, polynomial_degree(u.ufl_element())
    rule_degree = max(2 * max(degree + 1, top) + EXTRA_DEGREES[dim], solution.load.force_degree)
    if (
        solution.load.force.constant is not None
        and material.is_constant
        and solution.outlets is None
    ):
        rule_degree = 2 * max(degree + 1, top) + 2 * is_curved(mesh)
    points, weights = quadrature(dim, sound_degree(dim, rule_degree))
    basis = orthonormal(dim, degree + 1, points)
    tests, low, lowest = basis * weights, comb(degree + dim, dim), comb(degree - 1 + dim, dim)
    data = [f.at(points) for f in (solution.load.force, material.viscosity, material.reaction)]
    velocity, pressure = Tabulated(u, points), Tabulated(solution.p, points)
    taken = None if potential is None else Tabulated(potential, points)
    level, curved = _mean_pressure(solution, cells) * (taken is None), is_curved(mesh)
    stress, force = np.empty((cells.count, len(basis), dim, dim)), np.empty((cells.count, low, dim))
    oscillation, viscosity, *reaction = numbers = np.empty((4, cells.count))
    with errors_on_all_ranks(mesh.comm):
        for part in slices(cells.count, max(1, 2**14 // len(points))):
            inverses, sizes = cells.inverses[part, None], cells.sizes[part, None]
            if curved:
                inverses, sizes = invert(jacobians_at(mesh, part, points))
                sizes = np.abs(sizes)
            f, nu, sigma = (at(np.arange(part.start, part.stop)) for at in data)
            solution.load.force.require_finite(f)
            gradient, p = velocity.gradients(part, inverses), pressure.values(part) - level
            if sigma.any():
                f = f - sigma[..., None] * velocity.values(part)
            if solution.outlets is not None:
                f = f - (gradient * velocity.values(part)[:, :, None]).sum(axis=3)
            if taken is not None:
                f = f - taken.gradients(part, inverses)[:, :, 0]
                p = p - basis[:lowest].T @ (tests[:lowest] @ taken.values(part))
            tensor = gradient + gradient.swapaxes(2, 3) if material.symmetric else gradient
            tensor *= nu[..., None, None]
            tensor[..., range(dim), range(dim)] -= p
            tensor = product(tensor, inverses.swapaxes(2, 3) * sizes[..., None, None])
            stress[part] = np.moveaxis(np.tensordot(tests, tensor, (1, 1)), 0, 1)
            f = f * sizes[..., None]
            force[part] = moments = tests[:low] @ f
            rest = np.square(f - basis[:low].T @ moments).sum(axis=2) / sizes
            oscillation[part], viscosity[part] = (
                np.sqrt(rest @ weights),
                nu @ weights / weights.sum(),
            )
            reaction[0][part], reaction[1][part] = sigma.min(axis=1), sigma.max(axis=1)
    facet_degree = rule_degree + 8
    is_loaded = cells.is_outer & (held.is_weak | ~held.components.all(axis=2))
    loaded, local = np.nonzero(is_loaded)
    rule = FacetRule(mesh, loaded, local, facet_degree)
    given = _given_tractions(solution, cells, rule, facet_degree)
    given += level * rule.unit_normals
    if potential is not None:
        given += rule.traces_of(potential) * rule.unit_normals
    tractions = Tractions(
        rule, given, held.free_directions(rule) * _is_known(solution, cells, rule)
    )
    return Loads(stress, force, tractions, oscillation, viscosity, numbers[2:])
