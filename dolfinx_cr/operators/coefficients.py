"""What a form's terms amount to on each cell, read from its matrices.

A form does not name its viscosity or its wind, but its values on polynomials of low degree tell
them. They only shape preconditioners, so they need not be exact.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

from dolfinx_cr.common.geometry import (
    barycentric,
    barycentric_gradients,
    cell_entities,
    cell_sizes,
    cell_vertices,
    facet_mask,
)
from dolfinx_cr.common.parallel import any_rank, global_max, global_sum
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.multifrontal.fronts import CHUNK_ENTRIES
from dolfinx_cr.operators.term import CellTerm

#: Below this share of the flux through a cell, a reaction cannot be told from the wind's curvature.
WIND_NOISE = 0.1


@dataclass(frozen=True)
class Transport:
    """The coefficients in reaction u + wind · ∇u - div(viscosity ∇u), on each owned cell.

    Attributes:
        wind: For a linear b, ∫ λ_i b · ∇λ_j with the barycentric coordinates, indexed (cell, i, j).
            ``None`` if there is none on any rank.
        by_parts: The share of the convective term that is integrated by parts.
    """

    viscosity: np.ndarray
    reaction: np.ndarray
    wind: np.ndarray | None = None
    by_parts: float = 0.0

    def nodal_wind(self) -> np.ndarray:
        """The cell's volume times b · ∇λ_j at the vertex i."""
        assert self.wind is not None
        count = self.wind.shape[1]
        return count * ((count + 1) * self.wind - self.wind.sum(axis=1, keepdims=True))

    def fluxes(self) -> np.ndarray:
        """The wind's flux out of each cell through each facet."""
        nodal = self.nodal_wind()
        return np.einsum("kii->ki", nodal) - nodal.sum(axis=1)


def _functions(term: CellTerm, field: Unknown) -> np.ndarray:
    """The barycentric coordinates in each component: (component, vertex, row)."""
    element, rows = field.V.ufl_element().basix_element, term.rows(field) - field.rows.start
    coefficients = barycentric(element.points) @ element.interpolation_matrix.T
    functions = np.zeros((rows.shape[1], len(coefficients), field.height))
    for own, places in zip(functions, rows.T, strict=True):
        own[:, places] = coefficients
    return functions


def divergence_factors(term: CellTerm, velocity: Unknown, pressure: Unknown) -> list[np.ndarray]:
    """Those of -(q, div u) and of -(p, div v) on each cell, in either order of integration."""
    vertices = cell_vertices(term.unknowns.mesh)
    count, corners, dim = vertices.shape
    x = vertices - vertices.mean(axis=1, keepdims=True)
    volumes = cell_sizes(term.unknowns.mesh) / factorial(dim)
    flows = _functions(term, velocity).reshape(dim * corners, -1)
    (hats,) = _functions(term, pressure)
    blocks = (
        term.tested(pressure, velocity, hats, flows),
        term.tested(velocity, pressure, flows, hats).swapaxes(1, 2),
    )
    factors = []
    for block in blocks:
        block = block.reshape(count, corners, dim, corners)
        spreading = np.einsum("kicj,kjc->k", block, x)
        pushing = np.einsum("kicj,kic->k", block, x)
        factors.append((pushing - spreading) / (dim * volumes))
    return factors


def _on_quadratics(term: CellTerm, field: Unknown, sign: float) -> list[np.ndarray]:
    """a(λ_j, λ_i), a(λ_i λ_j, 1) and a(1, λ_i λ_j), each indexed (cell, i, j)."""
    element, count = field.V.ufl_element().basix_element, len(field.dofs)
    at_points, interpolate = barycentric(element.points), element.interpolation_matrix.T
    hats = at_points @ interpolate
    products = ((at_points[:, None] * at_points) @ interpolate).reshape(-1, element.dim)
    matrices = term.scalar_matrices(field, range(field.dofs.shape[2]), sign)
    linear, rows, columns = np.empty((3, count, len(hats), len(hats)))
    for part in slices(count, max(1, CHUNK_ENTRIES // element.dim**2)):
        own = matrices(np.arange(part.start, part.stop))
        images = (own.reshape(-1, element.dim) @ hats.T).reshape(len(own), element.dim, -1)
        linear[part] = hats @ images
        rows[part] = (hats.sum(axis=0) @ own @ products.T).reshape(-1, *linear.shape[1:])
        columns[part] = (images.sum(axis=2) @ products.T).reshape(-1, *linear.shape[1:])
    return [linear, rows, columns]


def read_transport(term: CellTerm, field: Unknown, sign: float) -> Transport:
    """Those of the mean of a field's components, whose equations have this sign."""
    mesh, comm = term.unknowns.mesh, term.unknowns.comm
    vertices = cell_vertices(mesh)
    volumes, corners = cell_sizes(mesh) / factorial(mesh.topology.dim), vertices.shape[1]
    slopes = np.square(barycentric_gradients(vertices)).sum(axis=(1, 2)) * volumes
    linear, rows, columns = _on_quadratics(term, field, sign)
    # Convection is all of the antisymmetric part, however it is integrated.
    even, odd = (rows + columns) / 2, rows - columns
    flows = odd.sum(axis=1)
    squares, total = np.einsum("kii->k", even), even.sum(axis=(1, 2))
    inner = ~facet_mask(mesh, None)[cell_entities(mesh, corners - 2)[: len(volumes)]].any(axis=1)
    if field.V.ufl_element().embedded_subdegree > 1:
        # In a(λ, λ) - a(λ², 1), all terms but the viscous one cancel.
        viscous = np.einsum("kii->k", linear) - squares
        # Terms on the boundary miss 2 / corners - Σ λ², which has no linear moments on facets.
        inside = np.clip((2 * total - corners * squares) * (corners + 1) / 2, 0, np.abs(total))
        reaction = np.where(inner, total, inside) / volumes
        wind = (odd + linear - linear.swapaxes(1, 2)) / 2
    else:
        # Terms on the boundary look like a reaction here.
        reaction = np.minimum(total / volumes, global_max(comm, (total / volumes)[inner]))
        viscous = np.einsum("kii->k", linear) - 2 * total / (corners + 1)
        wind = np.repeat(flows[:, None] / corners, corners, axis=1)
    rounding = 1e-11 * np.abs(linear).sum(axis=(1, 2))
    viscosity = np.maximum(np.abs(viscous), rounding) / slopes
    noise = rounding + WIND_NOISE * np.abs(flows).sum(axis=1)
    sums = global_sum(comm, [reaction @ volumes, volumes.sum(), rounding.sum()])
    mean = sums[0] / sums[1] * (sums[0] > sums[2])
    reaction = np.where(np.abs(reaction - mean) * volumes > noise, reaction, mean)
    reaction *= reaction * volumes > np.where(reaction == mean, 0, noise)
    if not any_rank(comm, np.any(np.abs(flows).sum(axis=1) > 1e3 * rounding)):
        return Transport(viscosity, reaction)
    # The symmetric part has (1 / 2 - by_parts) ∫ b · ∇λ.
    along, size = global_sum(comm, [np.vdot(v[inner], flows[inner]) for v in (even.sum(1), flows)])
    return Transport(viscosity, reaction, wind, float(np.clip(0.5 - along / (size or 1), 0, 1)))
