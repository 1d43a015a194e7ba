"""Positions in coefficient arrays, and the exchange of coefficients between ranks."""

import numpy as np
import numpy.typing as npt
from dolfinx import fem, la

from dolfinx_cr.common.parallel import double_type


def cell_dofs(V: fem.FunctionSpace, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Positions in the coefficient array, with blocks written out: (cell, dof)."""
    nodes, block = V.dofmap.list[cells], V.dofmap.bs
    if block == 1:
        return nodes.copy()
    dofs = nodes[:, :, None] * block + np.arange(block, dtype=nodes.dtype)
    return dofs.reshape(len(nodes), nodes.shape[1] * block)


def component_dofs(V: fem.FunctionSpace, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The same for copies of one scalar element, indexed (cell, node, component)."""
    dofs, block = cell_dofs(V, cells), V.ufl_element().block_size
    return dofs.reshape(len(dofs), dofs.shape[1] // block, block)


def num_owned_dofs(V: fem.FunctionSpace) -> int:
    """Number of coefficients that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


class Coefficients:
    """Owned and ghost coefficients, with the exchanges between them.

    For a part of a mixed space, they are those of the whole space.
    """

    def __init__(self, V: fem.FunctionSpace, dtype: npt.DTypeLike = np.float64):
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=dtype)
        self.array = self._vector.array
        self.owned = self.array[: num_owned_dofs(V)]

    def add(self, dofs: np.ndarray, values: np.ndarray) -> None:
        """Add cell contributions."""
        np.add.at(self.array, dofs.ravel(), values.ravel())

    def collect(self) -> np.ndarray:
        """Add the ghosts' contributions to their owners, and return the owned part."""
        self._vector.scatter_reverse(la.InsertMode.add)
        return self.owned

    def spread(self) -> np.ndarray:
        """Copy the owners' values to the ghosts, and return the whole array."""
        self._vector.scatter_forward()
        return self.array


def sum_at_dofs(V: fem.FunctionSpace, dofs: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    """Add up the contributions of all ranks, and give the sums to owners and ghosts."""
    total = Coefficients(V, double_type(values))
    total.add(dofs, np.broadcast_to(values, dofs.shape))
    total.collect()
    return total.spread()
