"""Sparse matrices between spaces, from what they do on each cell."""

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_cr.common.dofs import cell_dofs, num_owned_dofs


def embedding_rows(
    ambient: fem.FunctionSpace, local: np.ndarray, columns: np.ndarray, width: int
) -> csr_array:
    """The owned rows of a matrix that maps into ``ambient``.

    Args:
        ambient: The target space.
        local: The matrix on each cell, (cell, row, column), or one for all cells. Cells that
            share a row must agree on it.
        columns: Global columns of each owned and ghost cell; negative ones are left out.
        width: Global number of columns.
    """
    dofs = cell_dofs(ambient)
    owned = num_owned_dofs(ambient)
    cell, row = np.divmod(np.unique(dofs, return_index=True)[1][:owned], dofs.shape[1])
    values = local[cell, row] if local.ndim == 3 else local[row]
    rows, slots = np.nonzero((np.abs(values) > 1e-13) & (columns[cell] >= 0))
    return csr_array(
        (values[rows, slots], (rows, columns[cell[rows], slots])), shape=(owned, width)
    )
