"""Removal of the redundant coefficient of even-degree spaces."""

import math
import weakref

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.geometry import input_cell_numbers, num_owned_cells
from dolfinx_cr.common.parallel import any_rank, num_local, sum_over_sharers
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.conditions.dirichlet import scalar_type
from dolfinx_cr.elements.family import Element, element_info, holds_cr

_made = weakref.WeakSet[fem.DirichletBC]()


def redundant_direction(element: Element) -> np.ndarray:
    """The coefficients on one cell that give the zero function, at even degree."""
    coefficients = element.basix_element.coefficient_matrix
    direction = np.linalg.svd(coefficients.astype(np.float64))[0][:, -1]
    return direction / direction[np.argmax(np.abs(direction))]


def _gauge_node(element: Element) -> int:
    interior = np.array(element.basix_element.entity_dofs[-1][0])
    return int(interior[np.argmax(np.abs(redundant_direction(element)[interior]).round(4))])


def gauged_constant(element: Element) -> np.ndarray:
    """Coefficients on one cell that give the function one, and are zero where a gauge would be."""
    one, info = element.basix_element.interpolation_matrix.sum(axis=1), element_info(element)
    if info is None or not info.is_redundant:
        return one
    direction, node = redundant_direction(element), _gauge_node(element)
    return one - one[node] / direction[node] * direction


def without_redundancy(unknowns: Unknowns, pinned: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Owned coefficients of the same functions that are zero at the ``pinned`` dofs of a gauge."""
    if not any_rank(unknowns.comm, x[pinned[: len(x)]].any()):
        return x.copy()
    local, (sums, counts) = unknowns.spread(x), np.zeros((2, unknowns.num_local))
    for field in unknowns.fields:
        if (info := element_info(field.V)) is None or not info.is_redundant:
            continue
        element, pieces = field.V.ufl_element(), connected_pieces(field.V.mesh, 0)
        direction, node = redundant_direction(element), _gauge_node(element)
        for dofs in np.moveaxis(field.dofs, 2, 0):
            heights = pieces.sum(local[dofs[:, node]] * pinned[dofs[:, node]]) / direction[node]
            sums[dofs], counts[dofs] = np.outer(heights[pieces.of_cell], direction), 1
    shift = unknowns.collect(sums) / np.maximum(unknowns.collect(counts), 1)
    return np.where(pinned[: len(x)], 0, x - shift)


def is_gauge(bc: fem.DirichletBC) -> bool:
    """Whether ``gauge`` made this condition."""
    return bc in _made


def gauge_dofs(V: fem.FunctionSpace, fixed: np.ndarray | None = None) -> np.ndarray:
    """One interior dof per piece and component in which no dof is marked as ``fixed``."""
    info = element_info(V)
    if info is None or not info.is_redundant:
        return np.zeros(0, dtype=np.int32)
    # The cell functions do not vanish at vertices, so a shared vertex already links cells.
    pieces = connected_pieces(V.mesh, 0)
    element = V.ufl_element()
    dofs = component_dofs(V, slice(num_owned_cells(V.mesh)))
    needed = np.ones((pieces.count, element.block_size), dtype=bool)
    if fixed is not None:
        touched = np.flatnonzero(fixed.take(dofs))
        cells, components = touched // math.prod(dofs.shape[1:]), touched % element.block_size
        for component in range(element.block_size):
            needed[:, component] = ~pieces.containing(cells[components == component])
    if not needed.any():
        return np.zeros(0, dtype=np.int32)
    cells = pieces.first_cells(input_cell_numbers(V.mesh)[: len(dofs)])
    return dofs[cells, _gauge_node(element)][needed[pieces.of_cell[cells]]]


def gauge(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Conditions that make the coefficients unique when there is no Dirichlet facet.

    At even degree one combination of coefficients per connected piece and component is the
    zero function. Pinning one coefficient removes it and leaves the space as it is. Do not
    combine the result with Dirichlet conditions on the same piece and component: they remove
    the redundancy already, and the pin would then constrain the function.

    Args:
        V: Any space, mixed or not, or a part of one such as ``W.sub(0)``.

    Returns:
        The conditions; an empty list if the space has no redundancy.
    """
    element = V.ufl_element()
    if not holds_cr(element):
        return []
    if element.is_mixed or element.block_size > 1:
        return [bc for part in range(V.num_sub_spaces) for bc in gauge(V.sub(part))]
    info = element_info(element)
    if info is None or not info.is_redundant:
        return []
    # Ghost cells hold copies of the pinned dofs, and must leave them out as well.
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    pinned = np.zeros((num_local(index_map), block))
    pinned.ravel()[gauge_dofs(V)] = 1
    dofs = np.flatnonzero(sum_over_sharers(index_map, pinned)).astype(np.int32)
    if len(V.component()) == 0:
        bc = fem.dirichletbc(fem.Function(V, dtype=scalar_type(V)), dofs)
    else:
        zero = fem.Function(fem.functionspace(V.mesh, element), dtype=scalar_type(V))
        bc = fem.dirichletbc(zero, [dofs, np.zeros_like(dofs)], V)
    _made.add(bc)
    return [bc]
