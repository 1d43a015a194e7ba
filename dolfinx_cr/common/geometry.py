"""Cell geometry and facet lists, as arrays over many cells."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_cr.common.parallel import (
    any_rank,
    errors_on_all_ranks,
    from_owners,
    global_indices,
    global_max,
    lasting_comm,
    num_local,
    sum_over_sharers,
)

SIMPLEX = {2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def require_simplex_mesh(mesh: Mesh) -> None:
    """Refuse anything but triangles in the plane and tetrahedra in space."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, got {type(mesh).__name__}.")
    if mesh.basix_cell() not in SIMPLEX.values():
        raise ValueError(
            f"The mesh has {mesh.basix_cell().name} cells; use triangles or tetrahedra."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            "The mesh is a surface in 3D; give a planar mesh with two coordinates per point."
        )


def is_solid(mesh: Mesh) -> bool:
    """Whether the cells fill a plane or a space, and all their facets are of one kind."""
    is_mixed = mesh.basix_cell() in (basix.CellType.prism, basix.CellType.pyramid)
    return mesh.topology.dim == mesh.geometry.dim > 1 and not is_mixed


def is_simplicial(mesh: Mesh) -> bool:
    """Whether they are triangles in a plane, or tetrahedra."""
    return mesh.basix_cell() == SIMPLEX.get(mesh.geometry.dim)


def num_owned_cells(mesh: Mesh) -> int:
    """Number of cells that this rank owns."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def cell_entities(mesh: Mesh, dim: int) -> np.ndarray:
    """Entities of dimension ``dim`` of every owned and ghost cell, in reference order."""
    tdim = mesh.topology.dim
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(tdim, dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    return mesh.topology.connectivity(tdim, dim).array.reshape(-1, per_cell)


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """Geometry nodes of every owned and ghost cell, vertices first."""
    return mesh.geometry.dofmaps[0]


def cell_vertices(mesh: Mesh, cells: np.ndarray | slice | None = None) -> np.ndarray:
    """Vertex coordinates, indexed (cell, vertex, axis); of the owned cells by default."""
    dim = mesh.topology.dim
    cells = slice(num_owned_cells(mesh)) if cells is None else cells
    return mesh.geometry.x[:, :dim].take(cell_nodes(mesh)[cells, : dim + 1], axis=0)


def barycentric(points: np.ndarray) -> np.ndarray:
    """Barycentric coordinates of points on the reference cell, indexed (vertex, point)."""
    return np.vstack([1 - points.sum(axis=1), points.T])


def centroid(dim: int) -> np.ndarray:
    """The centroid of the reference cell, as a list of one point."""
    return np.full((1, dim), 1 / (dim + 1))


def reference_normals(dim: int) -> np.ndarray:
    """Outward normals of the reference cell, with lengths in proportion to the facets' sizes."""
    return np.vstack([np.ones(dim), -np.eye(dim)])


def affine_jacobians(vertices: np.ndarray) -> np.ndarray:
    """Jacobians of the straight cells with these vertices."""
    return (vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)


def invert(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverses and determinants of 2×2 or 3×3 matrices; far faster than LAPACK at this size."""
    J = jacobians
    adjugate = np.empty(J.shape)
    if J.shape[-1] == 2:
        adjugate[..., 0, 0], adjugate[..., 0, 1] = J[..., 1, 1], -J[..., 0, 1]
        adjugate[..., 1, 0], adjugate[..., 1, 1] = -J[..., 1, 0], J[..., 0, 0]
    else:
        for row in range(3):
            adjugate[..., row, :] = np.cross(J[..., (row + 1) % 3], J[..., (row + 2) % 3])
    determinant = np.einsum("...a,...a->...", adjugate[..., 0, :], J[..., 0])
    with np.errstate(divide="ignore", invalid="ignore"):
        return adjugate / determinant[..., None, None], determinant


def cell_sizes(mesh: Mesh, cells: np.ndarray | slice | None = None) -> np.ndarray:
    """The magnitudes of the straight cells' Jacobian determinants; of the owned ones by default."""
    return np.abs(invert(affine_jacobians(cell_vertices(mesh, cells)))[1])


def barycentric_gradients(vertices: np.ndarray) -> np.ndarray:
    """Gradients of the barycentric coordinates, indexed (cell, vertex, axis)."""
    inverse, _ = invert(affine_jacobians(vertices))
    return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)


def _coordinate_basis(mesh: Mesh, derivatives: int, points: np.ndarray) -> np.ndarray:
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return element.tabulate(derivatives, points.astype(element.dtype))[..., 0]


def _node_coordinates(mesh: Mesh, cells: np.ndarray | slice) -> np.ndarray:
    return mesh.geometry.x[cell_nodes(mesh)[cells]][..., : mesh.geometry.dim]


def physical_points(mesh: Mesh, cells: np.ndarray | slice, points: np.ndarray) -> np.ndarray:
    """Images of reference points, indexed (cell, point, axis)."""
    return _coordinate_basis(mesh, 0, points)[0] @ _node_coordinates(mesh, cells)


def snap_tolerance(mesh: Mesh) -> float:
    """Rounding in a mapped point, relative to the largest such coordinate of its cell."""
    return 16 * float(np.finfo(mesh.geometry.x.dtype).eps)


def snap_to_vertices(mesh: Mesh, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Give points (cell, point, axis) the coordinates of a vertex that they miss by rounding."""
    vertices = mesh.geometry.x[cell_nodes(mesh)[cells, : mesh.topology.dim + 1], : x.shape[2]]
    tolerance = snap_tolerance(mesh) * np.abs(vertices).max(axis=1, keepdims=True)
    for vertex in vertices.swapaxes(0, 1)[:, :, None]:
        x = np.where(np.abs(x - vertex) <= tolerance, vertex, x)
    return x


def snapped_coordinate(mesh: Mesh) -> ufl.core.expr.Expr:
    """The same for ``SpatialCoordinate``."""
    vertices, result = ufl.geometry.CellVertices(mesh), []
    for axis, x in enumerate(ufl.SpatialCoordinate(mesh)):
        corners = [vertices[vertex, axis] for vertex in range(vertices.ufl_shape[0])]
        # A complex build compares only what is marked as real.
        tolerance = ufl.real(snap_tolerance(mesh) * reduce(ufl.max_value, map(abs, corners)))
        snapped = x
        for corner in corners:
            snapped = ufl.conditional(ufl.real(abs(x - corner)) <= tolerance, corner, snapped)
        result.append(snapped)
    return ufl.as_vector(result)


def jacobians_at(mesh: Mesh, cells: np.ndarray | slice, points: np.ndarray) -> np.ndarray:
    """Jacobians at reference points, indexed (cell, point, physical axis, reference axis)."""
    nodes = _node_coordinates(mesh, cells)
    derivatives = _coordinate_basis(mesh, 1, points)[1:]
    return np.einsum("aqn,cnx->cqxa", derivatives, nodes - nodes[:, :1], optimize=True)


def cell_bends(mesh: Mesh) -> np.ndarray:
    """How far the owned cells' nodes lie from those of straight cells; rounding counts as zero."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = _node_coordinates(mesh, slice(num_owned_cells(mesh)))
    bends = nodes - barycentric(element.points).T @ nodes[:, : mesh.topology.dim + 1]
    size = np.ptp(nodes, axis=1).max(axis=1)
    rounding = 1e-11 * size + 1e-14 * np.abs(nodes).max(axis=(1, 2))
    return bends * (np.abs(bends) > rounding[:, None, None])


def is_curved(mesh: Mesh) -> bool:
    """Whether any cell departs from the affine image of the reference cell."""
    if mesh.ufl_domain().ufl_coordinate_element().degree == 1:
        return False
    return any_rank(mesh.comm, cell_bends(mesh).any())


@contextmanager
def straightened(mesh: Mesh) -> Iterator[None]:
    """Make the cells straight for a while; their vertices stay."""
    x, nodes = mesh.geometry.x, cell_nodes(mesh)
    curved = x.copy()
    shares = barycentric(mesh.ufl_domain().ufl_coordinate_element().basix_element.points)
    try:
        x[nodes] = shares.T @ curved[nodes[:, : len(shares)]]
        yield
    finally:
        x[:] = curved


def cell_diameters(mesh: Mesh, cells: np.ndarray | slice | None = None) -> np.ndarray:
    """The longest distance between vertices; of the owned cells by default."""
    vertices, (first, second) = (
        cell_vertices(mesh, cells),
        np.triu_indices(mesh.topology.dim + 1, 1),
    )
    edges = vertices[:, first] - vertices[:, second]
    return np.sqrt(np.einsum("cea,cea->ce", edges, edges).max(axis=1))


class Orientation:
    """Remembers which way round the cells are, to notice a motion that tangles the mesh."""

    def __init__(self, mesh: Mesh):
        self._mesh = mesh
        self._signs = self._present()

    def _present(self) -> np.ndarray:
        if not is_solid(self._mesh):
            return np.zeros(0)
        return np.sign(invert(affine_jacobians(cell_vertices(self._mesh)))[1])

    def require_unchanged(self) -> None:
        """Raise if some cells have turned over; a reflection of the whole mesh is fine."""
        kept, comm = self._signs * self._present(), self._mesh.comm
        if any_rank(comm, np.any(kept < 0)) and any_rank(comm, np.any(kept > 0)):
            raise ValueError(
                "The mesh has moved so far that cells have turned inside out; move it less, or "
                "make a new mesh."
            )


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest coordinates."""
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    low = [-global_max(mesh.comm, -axis, -np.inf) for axis in axes]
    return np.array(low), np.array([global_max(mesh.comm, axis, -np.inf) for axis in axes])


def diameter(mesh: Mesh) -> float:
    """Diagonal of the bounding box."""
    return math.dist(*bounding_box(mesh))


def orthonormal(dim: int, degree: int, points: np.ndarray) -> np.ndarray:
    """Orthonormal polynomials on the reference simplex, indexed (polynomial, point)."""
    cell = basix.CellType.interval if dim == 1 else SIMPLEX[dim]
    points = np.ascontiguousarray(points, dtype=np.float64)
    return np.asarray(
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    )


def facet_quadrature(
    dim: int, degree: int | np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rule on the reference facet, with weights that sum to one; for points, equal ones.

    Returns:
        Its points, their images on the cell indexed (facet, point, axis), and the weights.
    """
    facet = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    if isinstance(degree, np.ndarray):
        points, weights = degree, np.ones(len(degree))
    else:
        points, weights = map(np.asarray, basix.make_quadrature(facet, degree))
    corners = np.asarray(basix.geometry(SIMPLEX[dim]))[basix.topology(SIMPLEX[dim])[dim - 1]]
    return points, barycentric(points).T @ corners, weights / weights.sum()


def boundary_facets(mesh: Mesh) -> np.ndarray:
    """The exterior facets that this rank owns."""
    dim = mesh.topology.dim
    mesh.topology.create_entities(dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    return exterior_facet_indices(mesh.topology)


def require_ghost_cells(mesh: Mesh) -> None:
    """Refuse a mesh on which some facet between two ranks has only one of its cells at hand."""
    exterior, dim = boundary_facets(mesh), mesh.topology.dim
    num_cells = np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)
    owned = mesh.topology.index_map(dim - 1).size_local
    if any_rank(mesh.comm, np.count_nonzero(num_cells[:owned] == 1) > len(exterior)):
        raise ValueError(
            "Integrals over interior facets need ghost cells under MPI. Create the mesh with "
            "ghost_mode=GhostMode.shared_facet, or read it with dolfinx_cr.read_mesh."
        )


def facet_mask(mesh: Mesh, facets: npt.ArrayLike | None) -> np.ndarray:
    """Mark facets (``None``: the boundary) on every rank that holds a copy of them."""
    exterior = boundary_facets(mesh)
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    mask = np.zeros(num_local(index_map))
    with errors_on_all_ranks(mesh.comm):
        indices = exterior if facets is None else np.asarray(facets)
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise TypeError(
                "Facets must be a list of facet indices, such as facet_tags.find(tag) or the "
                "result of dolfinx.mesh.locate_entities_boundary."
            )
        if indices.size and not 0 <= indices.min() <= indices.max() < mask.size:
            raise ValueError(
                f"A facet index lies outside 0 to {mask.size - 1}; pass local facet indices of "
                "this mesh."
            )
        mask[indices.astype(np.intp)] = 1
    return sum_over_sharers(index_map, mask) > 0


def count_facets(mesh: Mesh, mask: np.ndarray) -> int:
    """Global number of marked facets."""
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    return lasting_comm(mesh.comm).allreduce(int(mask[:owned].sum()), op=MPI.SUM)


def cell_facet_pairs(mesh: Mesh, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Owned cells at the marked facets, and each facet's number within its cell."""
    facets = cell_entities(mesh, mesh.topology.dim - 1)[: num_owned_cells(mesh)]
    cells, local = np.nonzero(mask[facets])
    return cells.astype(np.int32), local.astype(np.int32)


def from_one_cell(mesh: Mesh, dim: int, values: np.ndarray) -> np.ndarray:
    """Values (owned or ghost cell, entity, ...), as one of each entity's cells has them."""
    entities, index_map = cell_entities(mesh, dim), mesh.topology.index_map(dim)
    single = np.zeros((num_local(index_map), *values.shape[2:]), values.dtype)
    single[entities] = values
    return from_owners(index_map, single)[entities]


def input_vertex_numbers(mesh: Mesh, cells: np.ndarray | slice | None = None) -> np.ndarray:
    """The vertices of some cells, by default the owned ones, numbered as in the input. Collective.

    So they are alike for any partition. A vertex on a periodic seam has one of its numbers.
    """
    vertices = cell_nodes(mesh)[:, : mesh.topology.dim + 1]
    numbers = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)[vertices]
    return from_one_cell(mesh, 0, numbers)[slice(num_owned_cells(mesh)) if cells is None else cells]


def input_cell_numbers(mesh: Mesh) -> np.ndarray:
    """The place of each owned and ghost cell in the input; for a submesh, its global number."""
    try:
        return np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:  # DOLFINx keeps no such list for a submesh.
        return global_indices(mesh.topology.index_map(mesh.topology.dim))


def dihedral_angles(vertices: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Angles between the facets ``first`` and ``second`` of each cell: (cell, pair)."""
    normals = barycentric_gradients(vertices)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    a, b = normals[:, first], normals[:, second]
    return 2 * np.arctan2(np.linalg.norm(a + b, axis=2), np.linalg.norm(a - b, axis=2))
