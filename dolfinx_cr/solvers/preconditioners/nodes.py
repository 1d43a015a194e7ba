"""One field apart from the others: its nodes, and solvers for its components."""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.internals import new_index_map
from dolfinx_cr.common.parallel import equal_rows, lasting_comm
from dolfinx_cr.common.petsc import ArrayMap
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.multifrontal.layout import Layout


class Nodes:
    """The numbering of a field that consists of copies of one scalar element.

    Attributes:
        places: Where each owned and ghost node is in a whole vector, indexed (node, component).
    """

    def __init__(self, unknowns: Unknowns, field: Unknown):
        self.unknowns = unknowns
        self.field = field
        V, places = field.V, unknowns.places[field.block]
        self._own: slice | np.ndarray
        if not len(V.component()):
            self._index_map, self._of_cell = V.dofmap.index_map, V.dofmap.list
            self.places = places.reshape(-1, V.dofmap.index_map_bs)
            self._own = unknowns.owned[field.block]
            return
        # All dofs of a mesh entity have one owner, so the first component can stand for the node.
        dofs = places[component_dofs(V)]
        is_first = np.zeros(unknowns.num_local, dtype=bool)
        is_first[dofs[..., 0]] = True
        number = np.cumsum(is_first, dtype=np.int32) - 1
        self._of_cell = number[dofs[..., 0]]
        self.places = np.empty((int(is_first.sum()), dofs.shape[2]), np.int32)
        self.places[self._of_cell] = dofs
        count = int(is_first[: unknowns.num_owned].sum())
        ghosts = self.places[count:, 0]
        start = lasting_comm(unknowns.comm).exscan(count) or 0
        numbers = unknowns.spread(start + number[: unknowns.num_owned].astype(np.int64))[ghosts]
        owners = unknowns.index_map.owners[ghosts - unknowns.num_owned]
        self._index_map = new_index_map(unknowns.comm, count, numbers, owners)
        self._own = self.places[:count].astype(np.intp).ravel()

    def get(self, vector: np.ndarray) -> np.ndarray:
        """The field's owned entries (node, component); this may be a view."""
        own = vector[self._own] if isinstance(self._own, slice) else vector.take(self._own)
        return own.reshape(-1, self.places.shape[1])

    def put(self, vector: np.ndarray, values: np.ndarray) -> None:
        """Set those entries."""
        vector[self._own] = values.ravel()

    def layout(self, fixed: np.ndarray, *, condensed: bool = True) -> Layout:
        """That of a system with these marks (node, component)."""
        inner = len(self.field.V.ufl_element().basix_element.entity_dofs[-1][0])
        outer = self._of_cell.shape[1] - inner * condensed
        return Layout(self.unknowns.mesh, self._index_map, self._of_cell, fixed, outer)

    def groups(self, fixed: np.ndarray) -> list[tuple[list[int], Layout]]:
        """The components that have the same dofs fixed, and so can share one scalar matrix."""
        groups = equal_rows(self.unknowns.comm, marks := fixed[self.places.T])
        return [(group, self.layout(marks[group[0], :, None].copy())) for group in groups]


def joined(parts: Sequence[tuple[list[int], ArrayMap]]) -> Callable[[np.ndarray], np.ndarray]:
    """Join solvers for some columns each. The next call may overwrite the result."""
    if len(parts) == 1:
        return parts[0][1]

    def inverse(b: np.ndarray) -> np.ndarray:
        x = np.empty(b.shape)
        for group, solve in parts:
            x[:, group] = solve(b[:, group])
        return x

    return inverse
