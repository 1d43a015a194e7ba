"""The coarse level of multigrid: continuous linear functions, given by their values at vertices."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dolfinx_cr.common.geometry import barycentric, cell_entities, cell_vertices
from dolfinx_cr.common.parallel import from_owners, num_local, sum_over_sharers
from dolfinx_cr.common.petsc import from_scipy
from dolfinx_cr.common.unknowns import Unknown
from dolfinx_cr.conditions.gauge import redundant_direction
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.multifrontal.condensation import Skeleton


def coarse_functions(field: Unknown) -> np.ndarray:
    """Their coefficients on the boundary of a cell, indexed (node, vertex, coarse field).

    At even degree, the redundant direction times a smooth function has little energy, and no
    smoother removes it. Those modes form a second coarse field beside the hat functions.
    """
    element, info = field.V.ufl_element().basix_element, element_info(field.V)
    hats = barycentric(element.points).T
    fields = [element.interpolation_matrix @ hats]
    if info and info.is_redundant:
        weights = np.abs(element.interpolation_matrix)
        at_nodes = weights @ hats / weights.sum(axis=1, keepdims=True)
        fields.append(redundant_direction(field.V.ufl_element())[:, None] * at_nodes)
    return np.stack(fields, axis=2)[: element.dim - len(element.entity_dofs[-1][0])]


class CoarseSpace:
    """The coarse functions that vanish at all fixed dofs.

    Args:
        skeleton: The fine space.
        local: The functions on a cell, indexed (outer node, vertex, coarse field).

    Attributes:
        prolongation: From the coarse dofs, which are sorted by vertex, field and component.
        is_held: Marks the owned ones that are left out; their columns are zero.
    """

    def __init__(self, skeleton: Skeleton, local: np.ndarray):
        layout, comm = skeleton.layout, skeleton.layout.comm
        self._mesh, index_map = layout.mesh, layout.mesh.topology.index_map(0)
        self._shape = fields, block = local.shape[2], layout.block
        local = np.where(np.abs(local) > 1e-12, local, 0)

        # Any one cell at a node gives its row, because the coarse functions are single-valued.
        nodes = layout.nodes[:, : len(local)]
        source = np.zeros(len(layout.fixed), dtype=np.intp)
        source[nodes.ravel()] = np.arange(nodes.size)
        cell, dof = np.divmod(source[skeleton.nodes], len(local))
        vertices, values = cell_entities(layout.mesh, 0)[cell], local[dof]

        touched = np.zeros((num_local(index_map), block))
        rows, corner, component = np.nonzero(
            layout.fixed[skeleton.nodes, None] & values.any(axis=2)[..., None]
        )
        touched[vertices[rows, corner], component] = 1
        held = sum_over_sharers(index_map, touched) > 0
        kept = ~held.all(axis=1)
        self._kept = np.flatnonzero(kept[: index_map.size_local])
        self.is_held = np.tile(held[self._kept], fields).ravel()
        number = from_owners(index_map, (comm.exscan(len(self._kept)) or 0) + np.cumsum(kept) - 1)
        rows, corner, field, component = np.nonzero(values[..., None] * ~held[vertices][:, :, None])
        columns = (number[vertices[rows, corner]] * fields + field) * block + component
        shape = len(values) * block, comm.allreduce(len(self.is_held))
        matrix = csr_array(
            (values[rows, corner, field], (rows * block + component, columns)), shape
        )
        self.prolongation = from_scipy(comm, matrix, len(self.is_held), (block, fields * block))

    def galerkin(self, matrix: PETSc.Mat, has_wind: bool) -> PETSc.Mat:
        """The coarse matrix. Under a wind it gains Kuzmin's discrete upwinding."""
        product = matrix.ptap(self.prolongation)
        (start, stop), size = product.getOwnershipRange(), product.getSize()[0]

        def own_rows(whole: PETSc.Mat) -> csr_array:
            return csr_array(whole.getValuesCSR()[::-1], shape=(stop - start, size))

        rows, diagonal = own_rows(product), 1.0 * self.is_held
        if has_wind:
            columns = own_rows(product.transpose(PETSc.Mat()))
            diffusion = (abs(rows - columns) + (rows + columns).minimum(0)).maximum(0) / 2
            rows, diagonal = rows - diffusion, diagonal + diffusion.sum(axis=1)
        rows += csr_array(
            (diagonal, np.arange(start, stop), np.arange(len(diagonal) + 1)), rows.shape
        )
        width = self._shape[0] * self._shape[1]
        coarse = from_scipy(matrix.comm.tompi4py(), rows, stop - start, (width, width))
        if self._shape[1] == self._mesh.topology.dim:
            coarse.setNearNullSpace(self._rigid_motions(coarse))
        return coarse

    def _rigid_motions(self, coarse: PETSc.Mat) -> PETSc.NullSpace:
        """The constants of each coarse field, and the rotations of the first."""
        mesh, (fields, dim) = self._mesh, self._shape
        x = np.zeros((num_local(mesh.topology.index_map(0)), dim))
        x[cell_entities(mesh, 0)] = cell_vertices(mesh, slice(None))
        x, pairs = x[self._kept], np.transpose(np.triu_indices(dim, 1))
        modes = np.zeros((fields * dim + len(pairs), len(x), fields * dim))
        modes[range(fields * dim), :, range(fields * dim)] = 1
        for mode, (a, b) in zip(modes[fields * dim :], pairs, strict=True):
            mode[:, a], mode[:, b] = x[:, b], -x[:, a]
        vectors: list[PETSc.Vec] = []
        for mode in modes:
            vector = coarse.createVecLeft()
            vector.array_w[:] = mode.ravel()
            for earlier in 2 * vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            vectors += [vector] * (vector.normalize() > 0)
        return PETSc.NullSpace().create(vectors=vectors, comm=coarse.comm)
