"""How fast a uniform pressure gradient drives the fluid in each cell."""

from math import factorial

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import (
    barycentric_gradients,
    cell_entities,
    cell_vertices,
    diameter,
)
from dolfinx_cr.common.parallel import from_owners, global_sum, sum_over_sharers
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.operators.coefficients import Transport
from dolfinx_cr.solvers.preconditioners.multigrid import Multigrid


def wall_friction(mesh: Mesh, determinant: np.ndarray, walls: np.ndarray) -> float:
    """The mean drag of the marked facets for unit viscosity, from the hydraulic radius."""
    dim = mesh.topology.dim
    cells, local = np.nonzero(walls[cell_entities(mesh, dim - 1)[: len(determinant)]])
    slopes = barycentric_gradients(cell_vertices(mesh, cells))[np.arange(len(cells)), local]
    area = dim * determinant[cells] @ np.linalg.norm(slopes, axis=1)
    area, volume = global_sum(mesh.comm, [area, determinant.sum()])
    # The factor is 2 for a pipe, and 1.4 for a cube.
    return float(1.7 * (area / volume) ** 2 + diameter(mesh) ** -2)


def mobility(
    mesh: Mesh, determinant: np.ndarray, transport: Transport, walls: np.ndarray, prefix: str
) -> np.ndarray:
    """Roughly the τ with σ τ - div(ν ∇τ) = 1 that vanishes on the marked facets.

    It is 1 / σ in a porous medium, and Poiseuille's profile in a channel. One multigrid cycle for
    the element of degree 1 gives it.
    """
    dim = mesh.topology.dim
    facets, index_map = cell_entities(mesh, dim - 1), mesh.topology.index_map(dim - 1)
    own, volumes = facets[: len(determinant)], determinant / factorial(dim)
    slopes = dim * barycentric_gradients(cell_vertices(mesh))
    viscosity = transport.viscosity
    reaction = transport.reaction + viscosity / diameter(mesh) ** 2

    def matrices(cells: np.ndarray) -> np.ndarray:
        stiffness = viscosity[cells, None, None] * slopes[cells] @ slopes[cells].swapaxes(1, 2)
        mass = reaction[cells, None, None] * np.eye(dim + 1) / (dim + 1)
        return volumes[cells, None, None] * (stiffness + mass)

    layout = Layout(mesh, index_map, facets, walls[:, None], dim + 1)
    cycle = Multigrid(layout, matrices, (1 - np.eye(dim + 1))[..., None] / dim, prefix)
    load = np.bincount(own.ravel(), np.repeat(volumes / (dim + 1), dim + 1), len(walls))
    load = sum_over_sharers(index_map, load)[: index_map.size_local, None]
    means = from_owners(index_map, cycle.solve(load)[:, 0])[own].mean(axis=1)
    # Fluid also moves within a cell whose facets are all at rest.
    least = 1 / (reaction + viscosity * np.square(slopes).sum(axis=(1, 2)))
    return np.clip(means, least, 1 / reaction)
