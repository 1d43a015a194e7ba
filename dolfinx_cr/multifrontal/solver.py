"""Direct solvers for a sum of cell matrices: on a tree of cells, or by MUMPS on the skeleton."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common import native
from dolfinx_cr.common.geometry import cell_entities, cell_vertices, num_owned_cells
from dolfinx_cr.common.options import given_options
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.common.petsc import LinearSolver, free_dropped_objects, ordered_cholesky
from dolfinx_cr.multifrontal.condensation import Condensation, Skeleton
from dolfinx_cr.multifrontal.fronts import CellMatrices, Fronts
from dolfinx_cr.multifrontal.interface import Interface
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.tree import CellTree

#: Cells share one front while they have about this many dofs on their boundaries together;
#: with LU, half as many.
LEAF_DOFS = 72


class DirectSolver(ABC):
    """Solves with a sum of cell matrices, in which the fixed dofs are left out. Collective."""

    name: str
    layout: Layout

    @abstractmethod
    def factorise(self, matrices: CellMatrices) -> None:
        """Factorise, or factorise again with new values."""

    @abstractmethod
    def solve(self, b: np.ndarray) -> np.ndarray:
        """Solve for (owned dof, column). The next call overwrites the result."""


class TreeSolver(DirectSolver):
    """Each rank eliminates its interior on a tree of cells, and MUMPS what ranks share.

    Args:
        layout: The unknowns.
        prefix: Prefix of MUMPS's options.
        symmetric: Whether to use Cholesky's method, and not LU.
        negative: Marks the dofs of a symmetric matrix's negative definite block, if it has one.
        exact: Whether the solves must be accurate whatever the options.
    """

    name = "cell tree"

    def __init__(
        self,
        layout: Layout,
        prefix: str,
        *,
        symmetric: bool = True,
        negative: np.ndarray | None = None,
        exact: bool = False,
    ):
        self.layout, mesh = layout, layout.mesh
        self._symmetric, self._definite = symmetric, negative is None
        self._is_factorised = False
        cells = slice(num_owned_cells(mesh))
        facets = cell_entities(mesh, mesh.topology.dim - 1)[cells]
        dofs, self._interface = layout.dofs(cells), None
        if layout.comm.size > 1:
            touched = np.zeros(layout.num_local, dtype=bool)
            touched[dofs] = True
            interface = Interface(layout, touched & ~layout.fixed.ravel(), prefix, exact)
            self._interface = interface if interface.size else None
        kept = self._interface.dofs if self._interface else np.zeros(0, dtype=np.intp)
        with errors_on_all_ranks(layout.comm):
            dofs[layout.fixed.ravel()[dofs]] = -1
            outer = max(1, layout.num_outer * layout.block)
            leaf_size = max(2, LEAF_DOFS // (outer if symmetric else 2 * outer))
            tree = CellTree(cell_vertices(mesh).mean(axis=1), facets, leaf_size)
            self.fronts = Fronts(
                tree, dofs, layout.num_local, kept, symmetric=symmetric, negative=negative
            )

    def factorise(
        self, matrices: CellMatrices | np.ndarray, weights: Sequence[np.ndarray] | None = None
    ) -> None:
        """The arguments are those of ``Fronts.factorise``."""
        self._is_factorised = False
        with errors_on_all_ranks(self.layout.comm):
            self.fronts.factorise(matrices, weights)
            remainder = self.fronts.remainder()
        if self._interface:
            self._interface.factorise(*remainder, self._symmetric, self._definite)
        self._is_factorised = True

    def solve(self, b: np.ndarray) -> np.ndarray:
        if not self._is_factorised:
            raise ValueError("A solve needs a finished factorisation.")
        return self.fronts.solve(b, self._interface.solve if self._interface else None)


def cholesky(matrix: PETSc.Mat, prefix: str, dim: int, exact: bool = False) -> LinearSolver:
    """Factorise an assembled positive definite matrix with MUMPS."""
    options = ordered_cholesky(dim)
    # Scaling (ICNTL 8) gains nothing without pivoting; ICNTL 15 orders whole blocks.
    options["mat_mumps_icntl_8"] = 0
    if matrix.getBlockSize() > 1:
        options["mat_mumps_icntl_15"] = -matrix.getBlockSize()
    return LinearSolver(matrix, prefix, options, exact=exact)


class SkeletonSolver(DirectSolver):
    """For positive definite matrices: condensation cell by cell, and PETSc on the skeleton."""

    name = "MUMPS"

    def __init__(self, layout: Layout, prefix: str, *, exact: bool = False):
        self.layout, self._prefix, self._exact = layout, prefix, exact
        self._skeleton = Skeleton(layout)
        self._parts: tuple[Condensation, LinearSolver] | None = None

    def factorise(self, matrices: CellMatrices) -> None:
        self._parts = None
        free_dropped_objects(self.layout.comm)
        condensation = Condensation(self._skeleton, matrices, upper=True)
        dim = self.layout.mesh.topology.dim
        self._parts = condensation, cholesky(condensation.matrix, self._prefix, dim, self._exact)

    def solve(self, b: np.ndarray) -> np.ndarray:
        assert self._parts is not None
        return self._parts[0].solve(b, self._parts[1].solve_columns)


def positive_definite_solver(
    layout: Layout, prefix: str, interface: str, *, exact: bool = False
) -> DirectSolver:
    """The tree, unless options with this prefix ask for one of PETSc's solvers.

    Args:
        layout: The unknowns.
        prefix: Prefix of that solver's options.
        interface: That of the tree's MUMPS.
        exact: Whether the solves must be accurate whatever the options.
    """
    given = [name for name in given_options(prefix) if name.startswith(("ksp_", "pc_", "mat_"))]
    if given or not native.is_available(layout.comm):
        return SkeletonSolver(layout, prefix, exact=exact)
    return TreeSolver(layout, interface, exact=exact)
