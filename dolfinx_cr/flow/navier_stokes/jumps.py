"""How far a velocity is from continuous in stretched cells, where its jumps can feed on shear."""

import basix
import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.geometry import cell_entities, cell_vertices, num_owned_cells
from dolfinx_cr.common.parallel import any_rank, global_max, global_sum, num_local, sum_over_sharers

#: By dimension, the least ratio of a stretched cell's extents. A square's half has 1.7.
STRETCHED = {2: 2.5, 3: 5.0}


class Jumps:
    """The true velocity has one value at a vertex, so the spread there bounds the error from below.

    Attributes:
        count: That of the stretched cells on all ranks.
    """

    def __init__(self, u: fem.Function):
        self._u, mesh = u, u.function_space.mesh
        dim, owned = mesh.topology.dim, slice(num_owned_cells(mesh))
        corners = cell_vertices(mesh)[owned, :, :dim]
        arms = corners - corners.mean(axis=1, keepdims=True)
        squares = np.linalg.eigvalsh(arms.swapaxes(1, 2) @ arms)
        self._is_stretched = squares[:, -1] > STRETCHED[dim] ** 2 * squares[:, 0]
        self._widths = np.sqrt(np.abs(squares[self._is_stretched, 0]))
        self.count = int(global_sum(mesh.comm, self._is_stretched.sum()))
        self._vertices = cell_entities(mesh, 0)[owned]

    def share(self, viscosity: np.ndarray) -> float:
        """The root mean square of that spread in the stretched cells, over the largest speed.

        It is zero if the owned cells' viscosity dominates in all of them, as it does at rest.
        """
        if not self.count:
            return 0.0
        V, vertices = self._u.function_space, self._vertices
        index_map, points = V.mesh.topology.index_map(0), basix.geometry(V.mesh.basix_cell())
        table = V.ufl_element().basix_element.tabulate(0, np.asarray(points))[0, ..., 0]
        values = table @ self._u.x.array[component_dofs(V, slice(len(vertices)))]
        columns = *np.moveaxis(values, 2, 0), np.ones(vertices.shape)
        size = num_local(index_map)
        sums = np.column_stack([np.bincount(vertices.ravel(), c.ravel(), size) for c in columns])
        sums = sum_over_sharers(index_map, sums.astype(np.float64))[vertices]
        means = sums[..., :-1] / sums[..., -1:]
        spread = np.square(values - means)[self._is_stretched].sum() / vertices.shape[1]
        speed = global_max(V.mesh.comm, np.linalg.norm(values, axis=2))
        if not any_rank(V.mesh.comm, np.any(speed * self._widths > viscosity[self._is_stretched])):
            return 0.0
        return float(np.sqrt(global_sum(V.mesh.comm, spread) / self.count) / speed)
