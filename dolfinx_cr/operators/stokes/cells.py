"""The owned cells of a velocity space, in batches."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.curvature import needs_projection
from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.geometry import is_curved, num_owned_cells
from dolfinx_cr.common.parallel import lasting_comm
from dolfinx_cr.common.rows import slices
from dolfinx_cr.elements.reference import reference_cell

#: Velocity coefficients per batch: enough to hide Python's overhead, few enough for the cache.
BATCH_ENTRIES = 2**15


class Batch(NamedTuple):
    """Consecutive owned cells, and their velocity dofs indexed (dof, component, cell)."""

    cells: slice
    dofs: np.ndarray


class VelocityCells:
    """They follow the mesh as it is now. Collective.

    Attributes:
        is_projected: Whether the divergence is that of ``facet_projection``.
    """

    def __init__(self, V: fem.FunctionSpace):
        self.V = V
        self.comm = lasting_comm(V.mesh.comm)
        self.curved = is_curved(V.mesh)
        self.is_projected = needs_projection(V)
        self.reference = reference_cell(V.ufl_element())
        step = max(16, BATCH_ENTRIES // (self.reference.num_dofs * self.reference.dim))
        self.batches = [
            Batch(cells, component_dofs(V, cells).transpose(1, 2, 0).astype(np.intp, order="C"))
            for cells in slices(num_owned_cells(V.mesh), step)
        ]
