"""Where the rows of cell matrices belong in a distributed vector."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_cr.common.parallel import lasting_comm, num_local


@dataclass(frozen=True, eq=False)
class Layout:
    """The unknowns of a system that is a sum of matrices on the owned cells of a mesh.

    A vector has ``block`` dofs for each node, next to each other. A cell matrix has the first dof
    of all its nodes, then the second, and so on.

    Attributes:
        mesh: Says which cells are neighbours.
        index_map: The distribution of the nodes.
        nodes: Those of each owned cell, and for a ``Skeleton`` of each ghost cell too.
        fixed: Marks the dofs that stay zero, indexed (node, dof of the block).
        num_outer: Only the first so many nodes of a cell may belong to other cells too.
    """

    mesh: Mesh
    index_map: IndexMap
    nodes: np.ndarray
    fixed: np.ndarray
    num_outer: int

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator for PETSc objects."""
        return lasting_comm(self.mesh.comm)

    @property
    def block(self) -> int:
        """Dofs per node."""
        return self.fixed.shape[1]

    @property
    def num_owned(self) -> int:
        """Owned dofs."""
        return self.index_map.size_local * self.block

    @property
    def num_local(self) -> int:
        """Owned and ghost dofs."""
        return num_local(self.index_map) * self.block

    def dofs(self, cells: np.ndarray | slice) -> np.ndarray:
        """The dof of each row of some cells' matrices."""
        nodes = self.nodes[cells]
        dofs = nodes[:, None] * self.block + np.arange(self.block, dtype=nodes.dtype)[:, None]
        return dofs.reshape(len(nodes), self.block * nodes.shape[1])
