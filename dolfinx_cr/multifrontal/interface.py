"""The dofs that ranks share: what is left when each has eliminated its own goes to MUMPS."""

import itertools

from petsc4py import PETSc

import numpy as np
from dolfinx import la
from scipy.sparse import csr_array

from dolfinx_cr.common.internals import new_index_map
from dolfinx_cr.common.parallel import from_owners, sum_over_sharers
from dolfinx_cr.common.petsc import MUMPS_CHOLESKY, LinearSolver, free_dropped_objects, from_scipy
from dolfinx_cr.multifrontal.layout import Layout


class Interface:
    """Numbers the shared dofs, and solves with the sum of the ranks' Schur complements.

    Args:
        layout: The unknowns.
        touched: Marks the free dofs of this rank's own cells.
        prefix: Prefix of the PETSc options.
        exact: Whether the solves must be accurate whatever those are.

    Attributes:
        dofs: The shared dofs that this rank owns or touches, in the order of their numbers.
        size: Their global number.
    """

    def __init__(self, layout: Layout, touched: np.ndarray, prefix: str, exact: bool):
        self._exact = exact
        self._comm, self._prefix, owned = layout.comm, prefix, layout.num_owned
        foreign = touched.copy()
        foreign[:owned] = False
        shared = sum_over_sharers(layout.index_map, foreign.reshape(-1, layout.block)).ravel() > 0
        mine, theirs = np.flatnonzero(shared[:owned]), np.flatnonzero(foreign)
        dofs, self._num_owned = np.concatenate([mine, theirs]), len(mine)
        self._starts = np.cumsum([0, *self._comm.allgather(len(mine))])
        self.size = int(self._starts[-1])
        numbers = self._starts[self._comm.rank] + np.cumsum(shared, dtype=np.int64) - 1
        numbers = from_owners(layout.index_map, numbers.reshape(-1, layout.block)).ravel()[dofs]
        self._order, ghosts = np.argsort(numbers), numbers[len(mine) :]
        self.dofs, self._numbers = dofs[self._order], numbers[self._order].astype(PETSc.IntType)
        owners = np.searchsorted(self._starts, ghosts, side="right") - 1
        self._index_map = new_index_map(self._comm, len(mine), ghosts, owners)
        self._vectors: dict[int, la.Vector] = {}
        self._solver: LinearSolver | None = None

    def _owned_rows(self, places: np.ndarray, block: np.ndarray, upper: bool) -> csr_array:
        """Send the rows of a dense block to their owners, and add up what arrives."""
        numbers, rank = self._numbers[places], self._comm.rank
        parts = [
            (numbers[a:b], numbers[a * upper :], block[a:b, a * upper :]) if a < b else None
            for a, b in itertools.pairwise(np.searchsorted(numbers, self._starts))
        ]
        own, parts[rank] = parts[rank], None
        shape, terms = (self._num_owned, self.size), []
        for rows, columns, values in filter(None, [own, *self._comm.alltoall(parts)]):
            used = (values != 0) & (columns >= rows[:, None] * upper)
            lengths = np.zeros(self._num_owned + 1, dtype=np.int64)
            lengths[rows - self._starts[rank] + 1] = np.count_nonzero(used, axis=1)
            starts = np.cumsum(lengths)
            # SciPy would widen all indices to the type of these.
            starts = starts.astype(columns.dtype) if starts[-1] < 2**31 else starts
            columns = np.broadcast_to(columns, used.shape)[used]
            terms.append(csr_array((values[used], columns, starts), shape=shape))
        return sum(terms[1:], terms[0]) if terms else csr_array(shape)

    def factorise(
        self, places: np.ndarray, block: np.ndarray, symmetric: bool, definite: bool
    ) -> None:
        """Factorise the sum of dense blocks, one from each rank, on these places in ``dofs``."""
        self._solver = None
        free_dropped_objects(self._comm)
        rows = self._owned_rows(places, block, symmetric)
        matrix = from_scipy(self._comm, rows, self._num_owned, upper=symmetric)
        if symmetric and definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        # The matrix is a few dense blocks, so the cheapest ordering does. Workspace for delayed
        # pivots is ample at once, as a failed parallel factorisation cannot be repeated.
        options = MUMPS_CHOLESKY | {"mat_mumps_icntl_7": 0, "mat_mumps_icntl_14": 200}
        options["pc_type"] = "cholesky" if symmetric else "lu"
        self._solver = LinearSolver(matrix, self._prefix, options, exact=self._exact)

    def solve(self, x: np.ndarray) -> None:
        """Replace this rank's share of the right-hand sides, (dof, column), by the solution."""
        assert self._solver is not None
        count = x.shape[1]
        if count not in self._vectors:
            self._vectors[count] = la.vector(self._index_map, count, dtype=np.float64)
        vector = self._vectors[count]
        values = vector.array.reshape(-1, count)
        values[self._order] = x
        vector.scatter_reverse(la.InsertMode.add)
        values[: self._num_owned] = self._solver.solve_columns(values[: self._num_owned])
        vector.scatter_forward()
        x[:] = values[self._order]
