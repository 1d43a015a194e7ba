"""Macro-elements: the pressures that velocities supported on a set of cells do not see."""

from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.geometry import (
    affine_jacobians,
    cell_entities,
    cell_vertices,
    input_vertex_numbers,
    invert,
    num_owned_cells,
    require_simplex_mesh,
)
from dolfinx_cr.common.parallel import (
    errors_on_all_ranks,
    gather_arrays,
    global_indices,
    num_local,
    on_root,
    one_blas_thread,
    send_to_owners,
    sum_over_sharers,
)
from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.elements.definition import expand
from dolfinx_cr.elements.family import CR, polynomial_degree

#: Most pressure dofs on one macro-element, which is treated with dense algebra.
MAX_PRESSURES = 5000
#: Singular values below this, which are local inf-sup constants, count as zero.
THRESHOLD = 1e-5


class KernelDimensions(NamedTuple):
    """dim N and dim N^CR. The constant pressure is counted, so 1 means stable."""

    lagrange: int
    cr: int


@dataclass(frozen=True)
class PatchKernels:
    """Kernel dimensions on all vertex patches, sorted by vertex and the same on every rank.

    Attributes:
        vertices: The centre of each patch, numbered as in the input to the mesh.
        points: Its coordinates.
        on_boundary: Whether it lies on the boundary.
        lagrange: dim N, for continuous velocities. The constant pressure is counted.
        cr: dim N^CR, for Crouzeix-Raviart velocities.
    """

    vertices: np.ndarray
    points: np.ndarray
    on_boundary: np.ndarray
    lagrange: np.ndarray
    cr: np.ndarray


def _spaces(mesh: Mesh, degree: int, variant: str) -> list[fem.FunctionSpace]:
    require_simplex_mesh(mesh)
    crouzeix_raviart = fem.functionspace(mesh, CR(degree, mesh, variant=variant))
    return [fem.functionspace(mesh, ("Lagrange", degree)), crouzeix_raviart]


def _cell_records(spaces: list[fem.FunctionSpace], cells: np.ndarray) -> list[np.ndarray]:
    """Vertex coordinates, global facets, and the global dofs in each space."""
    mesh = spaces[0].mesh
    facets = cell_entities(mesh, mesh.topology.dim - 1)[cells]
    facets = global_indices(mesh.topology.index_map(mesh.topology.dim - 1))[facets]
    dofs = [global_indices(V.dofmap.index_map)[V.dofmap.list[cells]] for V in spaces]
    return [cell_vertices(mesh, cells), facets, *dofs]


def _within_patches(patch: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct pairs of patch and number; also give the patch of each."""
    patches = np.repeat(patch, numbers.shape[1])
    pair, first = number_rows(np.column_stack([patches, numbers.ravel()]))
    return pair.reshape(numbers.shape), patches[first]


def _outer_facets(patch: np.ndarray, facets: np.ndarray) -> np.ndarray:
    pair, _ = _within_patches(patch, facets)
    return np.bincount(pair.ravel())[pair] == 1


def _ranks(
    derivatives: np.ndarray, num_pressures: int, x: np.ndarray, dofs: np.ndarray
) -> np.ndarray:
    """Rank of the divergence on patches of equal size; ``dofs`` is -1 where it is fixed."""
    count, cells, size = *dofs.shape[:2], dofs.max() + 1
    inverse, determinant = invert(affine_jacobians(x.reshape(-1, *x.shape[2:])))
    weighted = inverse * np.sqrt(np.abs(determinant))[:, None, None]
    gradients = np.einsum("kax,aim->kixm", weighted, derivatives)
    flat = gradients.reshape(count, cells, dofs.shape[2], -1)
    patch = np.arange(count)[:, None, None]
    # The extra last row and column take the contributions of the fixed dofs.
    A = np.zeros((count, size + 1, size + 1))
    np.add.at(A, (patch[..., None], dofs[..., None], dofs[:, :, None]), flat @ flat.swapaxes(2, 3))
    B = np.zeros((count, size + 1, cells, x.shape[3], num_pressures))
    B[patch, dofs, np.arange(cells)[:, None]] = gradients[..., :num_pressures].reshape(
        *dofs.shape, *B.shape[3:]
    )
    factor = np.linalg.cholesky(A[:, :size, :size])
    whitened = np.linalg.solve(factor, B[:, :size].swapaxes(2, 3).reshape(count, size, -1))
    values = np.linalg.svd(whitened.reshape(count, -1, cells * num_pressures), compute_uv=False)
    return np.sum(values > THRESHOLD, axis=1)


def _kernel_dimensions(
    V: fem.FunctionSpace, patch: np.ndarray, x: np.ndarray, outer: np.ndarray, dofs: np.ndarray
) -> np.ndarray:
    """The kernel's dimension on each patch, from records that are sorted by patch."""
    dim, element = V.mesh.topology.dim, V.ufl_element().basix_element
    num_pressures = comb(element.embedded_subdegree - 1 + dim, dim)
    derivatives = expand(
        dim,
        polynomial_degree(V.ufl_element()) - 1,
        lambda points: element.tabulate(1, points)[1:, :, :, 0].swapaxes(1, 2),
    )
    pair, patch_of_pair = _within_patches(patch, dofs)
    free = np.ones(len(patch_of_pair), dtype=bool)
    cells, local = np.nonzero(outer)
    free[pair[cells[:, None], np.array(element.entity_closure_dofs[dim - 1])[local]]] = False
    num_cells = np.bincount(patch)
    num_free = np.bincount(patch_of_pair[free], minlength=len(num_cells))
    number = np.cumsum(free) - 1 - (np.cumsum(num_free) - num_free)[patch_of_pair]
    dofs = np.where(free, number, -1)[pair]

    dimensions, start = num_cells * num_pressures, np.cumsum(num_cells) - num_cells
    for count, size in np.unique(np.column_stack([num_cells, num_free])[num_free > 0], axis=0):
        if count * num_pressures > MAX_PRESSURES:
            raise ValueError(
                f"A macro-element has {count * num_pressures} pressure dofs, past the limit of "
                f"{MAX_PRESSURES}; use fewer cells or a lower degree, or call inf_sup."
            )
        alike = np.flatnonzero((num_cells == count) & (num_free == size))
        step = max(1, 2**21 // (count * derivatives.size * (1 + size // element.dim)))
        for group in np.split(alike, np.arange(step, len(alike), step)):
            rows = start[group, None] + np.arange(count)
            dimensions[group] -= _ranks(derivatives, num_pressures, x[rows], dofs[rows])
    return dimensions


def patch_kernels(mesh: Mesh, degree: int, *, variant: str = "basic") -> PatchKernels:
    """Compute the dimensions of N and N^CR on the patch of every vertex.

    N holds the pressures of degree p - 1 on a patch that are orthogonal to the divergence of
    all continuous velocities of degree p that vanish on its boundary. N^CR is the same for
    Crouzeix-Raviart velocities. Curved cells count as straight.

    Args:
        mesh: The mesh.
        degree: The velocity degree p.
        variant: That of ``CR``.
    """
    spaces, corners = _spaces(mesh, degree, variant), mesh.topology.dim + 1
    cells, corner = np.divmod(np.arange(num_owned_cells(mesh) * corners), corners)
    records = send_to_owners(
        mesh.comm,
        mesh.topology.index_map(0),
        cell_entities(mesh, 0)[cells, corner],
        corner,
        input_vertex_numbers(mesh).ravel(),
        *_cell_records(spaces, cells),
    )
    order = np.argsort(records[0])
    vertex, corner, numbers, x, facets, *dofs = (record[order] for record in records)
    _, start, patch = np.unique(vertex, return_index=True, return_inverse=True)
    outer = _outer_facets(patch, facets)
    at_centre = np.any(outer & (np.arange(corners) != corner[:, None]), axis=1)
    with errors_on_all_ranks(mesh.comm), one_blas_thread():
        kernels = [
            _kernel_dimensions(V, patch, x, outer, d) for V, d in zip(spaces, dofs, strict=True)
        ]
    on_boundary = np.bincount(patch, at_centre) > 0
    arrays = gather_arrays(
        mesh.comm, numbers[start], x[start, corner[start]], on_boundary, *kernels
    )
    return PatchKernels(*(array[np.argsort(arrays[0])] for array in arrays))


def macro_element_kernel(
    mesh: Mesh, degree: int, cells: npt.ArrayLike, *, variant: str = "basic"
) -> KernelDimensions:
    """Compute the dimensions of N and N^CR on one set of cells; see ``patch_kernels``.

    Args:
        mesh: The mesh.
        degree: The velocity degree p.
        cells: Local cell indices. The macro-element is their union over the ranks.
        variant: That of ``CR``.
    """
    spaces, index_map = _spaces(mesh, degree, variant), mesh.topology.index_map(mesh.topology.dim)
    marks = np.zeros(num_local(index_map))
    with errors_on_all_ranks(mesh.comm):
        indices = np.asarray(cells)
        if indices.size and (
            indices.dtype.kind not in "iu" or not 0 <= indices.min() <= indices.max() < len(marks)
        ):
            raise ValueError("cells must be local cell indices of this mesh.")
        marks[indices.astype(np.intp)] = 1
    owned = np.flatnonzero(sum_over_sharers(index_map, marks)[: index_map.size_local])
    x, facets, *dofs = gather_arrays(mesh.comm, *_cell_records(spaces, owned))
    if len(x) == 0:
        raise ValueError("The macro-element is empty; give one or more cells.")

    def compute() -> KernelDimensions:
        patch = np.zeros(len(x), dtype=np.intp)
        outer = _outer_facets(patch, facets)
        pairs = zip(spaces, dofs, strict=True)
        return KernelDimensions(
            *(int(_kernel_dimensions(V, patch, x, outer, d)[0]) for V, d in pairs)
        )

    return on_root(mesh.comm, compute)
