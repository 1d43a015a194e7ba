"""A term between a velocity and a pressure that UFL cannot express, given by cell matrices."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import coo_array

from dolfinx_cr.common.unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class Coupling:
    """It is added to the second field's equations and, transposed, to those of the first.

    Attributes:
        cells: Distinct owned cells.
        matrices: Indexed (cell, dof of the second field, node of the first, component).
    """

    cells: np.ndarray
    matrices: np.ndarray
    _sparse: WeakKeyDictionary[Unknowns, coo_array] = field(
        default_factory=WeakKeyDictionary, init=False, repr=False
    )

    def _dofs(self, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        velocity, pressure = unknowns.fields
        return pressure.dofs[self.cells][..., None], velocity.dofs[self.cells][:, None]

    def sparse(self, unknowns: Unknowns) -> coo_array:
        """Both blocks, on the owned and ghost dofs. They are kept, as each residual needs them."""
        if unknowns not in self._sparse:
            self._sparse[unknowns] = self._assembled(unknowns)
        return self._sparse[unknowns]

    def _assembled(self, unknowns: Unknowns) -> coo_array:
        *dofs, values = (
            a.ravel() for a in np.broadcast_arrays(*self._dofs(unknowns), self.matrices)
        )
        indices = np.concatenate(dofs), np.concatenate(dofs[::-1])
        return coo_array((np.tile(values, 2), indices), shape=(unknowns.num_local,) * 2)

    def add_to(self, matrices: np.ndarray, dofs: np.ndarray, unknowns: Unknowns) -> None:
        """Add both blocks to the owned cells' matrices, whose rows belong to these dofs."""
        own = dofs[self.cells, None, None, None]
        rows, columns = ((own == d[..., None]).argmax(axis=-1) for d in self._dofs(unknowns))
        cells = self.cells[:, None, None, None]
        matrices[cells, rows, columns] += self.matrices
        matrices[cells, columns, rows] += self.matrices
