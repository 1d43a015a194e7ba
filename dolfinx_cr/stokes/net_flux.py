"""The net flux of Dirichlet data through the walls of an enclosed piece."""

from math import comb, factorial

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.geometry import is_curved
from dolfinx_cr.common.parallel import global_max, global_sum
from dolfinx_cr.elements.definition import orthonormal
from dolfinx_cr.elements.dirichlet import FacetBC
from dolfinx_cr.stokes.constraints import Constraints
from dolfinx_cr.stokes.coordinates import VelocityArray


def _traces(V: fem.FunctionSpace, rule: FacetRule, coefficients: np.ndarray) -> np.ndarray:
    """Values of a function on the facets, indexed (facet, point, component)."""
    tables = rule.tabulate(V.ufl_element().basix_element)
    by_cell = coefficients.reshape(-1, V.dofmap.bs)[V.dofmap.list[rule.cells]]
    values = np.empty(rule.normals.shape)
    for facet, table in enumerate(tables):
        values[rule.local == facet] = table @ by_cell[rule.local == facet]
    return values


def _flux_of_interpolant(
    constraints: Constraints, coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flux by facet and component, and an estimate of the error that interpolation made.

    The estimate continues the decay of the orthogonal expansion on each facet by one degree.
    """
    rule, dim = constraints.walls, constraints.V.dofmap.bs
    degree = constraints.V.ufl_element().embedded_subdegree
    values = _traces(constraints.V, rule, coefficients)
    highest = orthonormal(dim - 1, degree, rule.facet_points)[comb(degree + dim - 2, dim - 1) :]
    top = np.linalg.norm((highest * rule.weights) @ values, axis=1) / np.sqrt(factorial(dim - 1))
    comm = constraints.V.mesh.comm
    spread = max(
        global_max(comm, part, -np.inf) + global_max(comm, -part, -np.inf) for part in values.T
    )
    decay = np.minimum(1, top / spread) ** (1 / degree) if spread > 0 else 0
    return (values * rule.normals).sum(axis=1), 4 * top * decay * np.abs(rule.normals).sum(axis=1)


def _flux_of_formula(constraints: Constraints, bc: FacetBC, held: np.ndarray) -> list[np.ndarray]:
    """Flux by facet and component, and its change from one quadrature rule to another."""
    walls, used = constraints.walls, held.any(axis=1)
    degree = 2 * constraints.V.ufl_element().embedded_subdegree
    fluxes = np.zeros((3, *held.shape))
    for flux, extra in zip(fluxes, (18, 12, 8), strict=True):
        rule = FacetRule(walls.mesh, walls.cells[used], walls.local[used], degree + extra)
        values = rule.evaluate(bc.data)
        flux[used] = ((values if bc.data.shape else values[..., None]) * rule.normals).sum(axis=1)
    return [fluxes[0], 4 * np.abs(fluxes[1:] - fluxes[0]).max(axis=0)]


def _require_balanced_data(constraints: Constraints, values: np.ndarray, tolerance: float) -> None:
    """Refuse a net flux that is in the data themselves, not just in their interpolant."""
    walls, pieces = constraints.walls, constraints.pieces
    flux, error = _flux_of_interpolant(constraints, values)
    for bc in constraints.bcs:
        held = constraints.held_components(constraints.marked_dofs([bc]), walls.cells, walls.local)
        if isinstance(bc, FacetBC) and not isinstance(bc.data.value, fem.Function):
            own_flux, own_error = _flux_of_formula(constraints, bc, held)
        else:
            own = np.zeros_like(values)
            bc.set(own)
            _fill_from_function(constraints.V, bc, own)
            own_flux, own_error = _flux_of_interpolant(constraints, own)
        flux[held], error[held] = own_flux[held], own_error[held]
    net = pieces.sum(flux.sum(axis=1), walls.cells)
    through = pieces.sum(np.abs(flux.sum(axis=1)), walls.cells)
    speed = np.abs(_traces(constraints.V, walls, values)).max(axis=2, keepdims=True)
    rounding = 1e-12 * pieces.sum((speed * np.abs(walls.normals)).sum(axis=(1, 2)), walls.cells)
    excess = np.abs(net) - pieces.sum(error.sum(axis=1), walls.cells) - tolerance * through
    if np.any(excess > rounding):
        piece = np.argmax(excess - rounding)
        raise ValueError(
            f"The Dirichlet data have a net flux of {net[piece]:.6g} out of an enclosed domain "
            f"({abs(net[piece]) / through[piece]:.2%} of the flux through its boundary), so no "
            "divergence-free velocity matches them. Balance inflow and outflow, leave the outlet "
            "without a Dirichlet condition, or raise flux_tolerance to have it removed."
        )


def _fill_from_function(V: fem.FunctionSpace, bc: fem.DirichletBC, values: np.ndarray) -> None:
    """Copy all coefficients of the condition's data, as traces depend on free dofs too."""
    component = list(bc.function_space.component())
    target = values.reshape(-1, V.dofmap.bs)[:, component or slice(None)]
    if not hasattr(bc.g, "x"):
        target[:] = np.ravel(bc.g.value)
    elif len(bc.g.function_space.component()) == 0:
        source = np.asarray(bc.g.x.array).reshape(-1, target.shape[1])
        target[V.dofmap.list] = np.nan_to_num(source[bc.g.function_space.dofmap.map()])
    values.reshape(-1, V.dofmap.bs)[:, component or slice(None)] = target


def remove_net_flux(constraints: Constraints, values: np.ndarray, tolerance: float) -> float:
    """Make boundary values compatible with div u = 0, in place, or refuse them.

    Each node's normal velocity changes in proportion to its size, so that walls stay tight.

    Returns:
        The magnitude of the flux that was removed.
    """
    V, walls, pieces = constraints.V, constraints.walls, constraints.pieces
    dim = V.dofmap.bs
    dofs = V.dofmap.list[walls.cells][..., None] * dim + np.arange(dim)
    weights = walls.moments(V.ufl_element().basix_element, walls.normals) * constraints.fixed[dofs]

    def imbalance() -> np.ndarray:
        terms = weights * values[dofs]
        net = pieces.sum(terms.sum(axis=(1, 2)), walls.cells)
        size = np.abs(weights).sum(axis=(1, 2)) * np.abs(values[dofs]).max(axis=(1, 2))
        return net * (np.abs(net) > 2e-15 * pieces.sum(size, walls.cells))

    geometry_degree = V.mesh.ufl_domain().ufl_coordinate_element().degree
    too_curved = (dim - 1) * (geometry_degree - 1) >= V.ufl_element().embedded_subdegree
    if too_curved and constraints.enclosed.any() and is_curved(V.mesh):
        # Free dofs carry flux through such facets too, so the fixed ones cannot be balanced.
        # The solver spreads what is left evenly over the piece.
        _require_balanced_data(constraints, values, tolerance)
        return 0.0
    net = initial = imbalance()
    if not net.any():
        return 0.0
    _require_balanced_data(constraints, values, tolerance)
    # Pieces that share dofs disturb each other's balance, so they may need several sweeps.
    for _ in range(100):
        for piece in np.flatnonzero(net):
            assembled, own = VelocityArray(V), pieces.of_cell[walls.cells] == piece
            assembled.add(dofs[own], weights[own])
            owned = len(assembled.collect()) // dim
            normals = assembled.spread().reshape(-1, dim)
            flux = (normals * values.reshape(-1, dim)).sum(axis=1)
            total, size = global_sum(V.mesh.comm, [flux[:owned].sum(), np.abs(flux[:owned]).sum()])
            if size > 0:
                length = np.maximum((normals**2).sum(axis=1), np.finfo(float).tiny)
                values -= (total / size * (np.abs(flux) / length)[:, None] * normals).ravel()
        if not (net := imbalance()).any():
            break
    return float(np.abs(initial).sum())
