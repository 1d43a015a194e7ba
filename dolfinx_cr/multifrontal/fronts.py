"""The part of a factorisation that one rank does alone: dense fronts on its tree of cells."""

import ctypes
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_cr.common.native import (
    ROUTINES,
    address,
    allocate,
    blas_routine,
    call,
    prepare_to_write,
    require_indices,
)
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.multifrontal.tree import CellTree

#: From some owned cells to their matrices, indexed (cell, row, column).
type CellMatrices = Callable[[np.ndarray], np.ndarray]

#: Entries of the cell matrices that are asked for at a time; they then stay in the cache.
CHUNK_ENTRIES = 2**17
#: So many right-hand sides go through a front together, in one register.
_GROUP = 4
#: Doubles in a cache line. The products read whole lines, also at the end of an array.
_LINE = 8
_BAD_PIVOT, _NO_ROOM, _REPEATED = 1, 3, 4


def _aligned(array: np.ndarray) -> np.ndarray:
    """All but a line's worth of some doubles, from the start of a cache line."""
    return array[-array.ctypes.data // 8 % _LINE :][: len(array) - _LINE]


def _room(size: int) -> np.ndarray:
    return _aligned(allocate(size + 2 * _LINE, "the factorisation"))


class PivotError(ConvergenceError):
    """A factorisation met a pivot that is zero, not finite, or of the wrong sign."""

    def __init__(self, message: str = "The factorisation met a bad pivot: the matrix is singular."):
        super().__init__(message)


class _Struct(ctypes.Structure):
    """``Fronts`` of c/fronts.h, which says what the arrays hold."""

    _fields_ = [(name, ctypes.c_int64) for name in ("num_nodes", "cell_size", "sides")] + [
        (name, ctypes.c_void_p)
        for name in (
            *("subtree", "cell", "dofs", "first", "row_start", "rows", "factor_start", "factor"),
            *("upper", "update_start", "updates", "swaps", "place", "map"),
            *("gemm", "syrk", "getrf", "interrupted"),
        )
    ]


class Fronts:
    """Eliminates all dofs but some kept ones, each at the lowest node that holds all its cells.

    Args:
        tree: The cells.
        dofs: Those of each cell, distinct but for -1, which marks a row to leave out.
        num_dofs: A bound on their numbers.
        kept: The dofs that are not eliminated.
        symmetric: Whether to factorise as L S Lᵀ without pivoting, or else as L U.
        negative: For a symmetric matrix, marks the dofs whose pivots are negative.

    Attributes:
        number: The unknown of each dof, in the order of elimination, or -1. Kept dofs come last.
        num_pivots: How many unknowns are eliminated.
        num_unknowns: These and the kept ones.
        operations: Floating-point operations of a factorisation.
        entries: Size of the factor.
    """

    def __init__(
        self,
        tree: CellTree,
        dofs: np.ndarray,
        num_dofs: int,
        kept: np.ndarray,
        *,
        symmetric: bool,
        negative: np.ndarray | None = None,
    ):
        require_indices(dofs, -1, num_dofs, "dofs")
        require_indices(kept, 0, num_dofs, "dofs")
        if dofs.ndim != 2 or len(dofs) != len(tree.order) or len(np.unique(kept)) != len(kept):
            raise ValueError("Each cell needs one row of dofs, and the kept dofs must be distinct.")
        self._tree, self._arrays = tree, dict[str, np.ndarray]()
        self._nodes, self._size, self._sides = len(tree.subtree), dofs.shape[1], 2 - symmetric
        self._struct = _Struct(self._nodes, self._size, self._sides)
        self._pointer = ctypes.byref(self._struct)
        for name in ROUTINES:
            setattr(self._struct, name, blas_routine(f"d{name}"))
        self._struct.interrupted = ctypes.cast(ctypes.pythonapi.PyErr_CheckSignals, ctypes.c_void_p)
        self._share("subtree", tree.subtree, np.int32, self._nodes)
        self._share("cell", tree.cell, np.int32, self._nodes)
        self._dofs = np.ascontiguousarray(dofs.take(tree.order, axis=0), np.int32)
        self._share("dofs", self._dofs.copy(), np.int32, dofs.size)
        self._number_unknowns(num_dofs, kept, negative)
        self._find_rows()
        self._plan_memory()
        self._x = self._result = np.empty((0, 0))
        self._is_factorised = False

    def _share(self, name: str, array: np.ndarray, dtype: type, size: int) -> ctypes.c_void_p:
        """Show an array to the C code, and keep it alive."""
        self._arrays[name], pointer = array, address(array, dtype, size)
        setattr(self._struct, name, pointer.value)
        return pointer

    def _number_unknowns(
        self, num_dofs: int, kept: np.ndarray, negative: np.ndarray | None
    ) -> None:
        nodes, dofs = self._nodes, self._arrays["dofs"]
        require_indices(kept[:0], 0, 2 * nodes + 2, "fronts")
        group = np.full(num_dofs, -1, np.int32)
        group[kept] = nodes
        parent = address(self._tree.parent, np.int32, nodes)
        call("find_homes", self._pointer, parent, address(group, np.int32, num_dofs))
        group *= 2
        if negative is not None:
            group += negative.astype(bool)
        sizes = np.bincount(group + 2, minlength=2 * nodes + 2)[2 : 2 * nodes + 2]
        first = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        self._share("first", first, np.int32, 2 * nodes + 1)
        self.num_pivots, self.num_unknowns = int(first[-1]), int(first[-1]) + len(kept)
        self.number = np.full(num_dofs, -1, np.int32)
        self.number[kept] = np.arange(self.num_pivots, self.num_unknowns)
        call(
            "number_unknowns",
            dofs.size,
            address(dofs, np.int32, dofs.size),
            address(group, np.int32, num_dofs),
            address(first.copy(), np.int32, 2 * nodes),
            address(self.number, np.int32, num_dofs),
        )

    def _find_rows(self) -> None:
        nodes, dofs = self._nodes, self._arrays["dofs"]
        start = self._share("row_start", np.zeros(nodes + 1, np.int64), np.int64, nodes + 1)
        size = self.num_unknowns + self._size
        work = self._share("place", np.empty(size, np.int32), np.int32, size)
        capacity, status = 2 * dofs.size, _NO_ROOM
        while status == _NO_ROOM:
            capacity *= 2
            rows = self._share("rows", np.empty(capacity, np.int32), np.int32, capacity)
            status = call("find_rows", self._pointer, start, rows, capacity, work)
        if status == _REPEATED:
            raise ValueError("A cell lists one dof twice.")

    def _plan_memory(self) -> None:
        nodes, sides = self._nodes, self._sides
        k = np.diff(self._arrays["first"][::2]).astype(np.int64)
        m = np.diff(self._arrays["row_start"])
        n = k + m
        self.operations = sides * float(k @ (m**2.0 + k * m + k**2.0 / 3))
        self._largest = int(n.max(initial=self._size))
        start = np.concatenate([[0], np.cumsum(k * n - k * (k - 1) // 2)])
        self._share("factor_start", start, np.int64, nodes)
        self.entries = sides * int(start[-1])
        self._factor_size = int(np.max(start[:-1] + k * n, initial=0))
        start, peak = np.empty(nodes, np.int64), np.zeros(2, np.int64)
        depth = address(self._tree.depth, np.int32, nodes)
        pointer = self._share("update_start", start, np.int64, nodes)
        call("place_updates", self._pointer, depth, pointer, address(peak, np.int64, 2))
        start += peak[0] * (self._tree.depth % 2)
        self._updates_size = int(peak.sum())

    def _allocate(self) -> None:
        self._triangles = [_room(self._factor_size) for _ in range(self._sides)]
        self._share("factor", self._triangles[0], np.float64, self._factor_size)
        self._share("upper", self._triangles[-1], np.float64, self._factor_size)
        self._share("updates", _room(self._updates_size), np.float64, self._updates_size)
        prepare_to_write(self._arrays["updates"])
        for name, size in (("swaps", self.num_pivots), ("map", 2 * self._largest)):
            self._share(name, np.empty(size, np.int32), np.int32, size)

    def factorise(
        self, matrices: CellMatrices | np.ndarray, weights: Sequence[np.ndarray] | None = None
    ) -> None:
        """Factorise the sum of the cell matrices. Later calls reuse the memory.

        Args:
            matrices: Those of all cells, or a function that gives some.
            weights: Three arrays over the dofs: factors of the rows, factors of the columns, and
                terms that each cell then adds to its diagonal.
        """
        if is_fresh := "map" not in self._arrays:
            self._allocate()
        self._is_factorised = False
        order, size, starts = self._tree.order, self._size, self._arrays["factor_start"]
        if weights is not None and [w.shape for w in weights] != [self.number.shape] * 3:
            raise ValueError("Expected three weights for each dof.")
        others = (
            *(
                [address(w, np.float64, len(self.number)) for w in weights]
                if weights
                else [None] * 3
            ),
            address(self._dofs, np.int32, len(order) * size),
            address(np.empty(3 * size), np.float64, 3 * size),
        )
        step = max(1, CHUNK_ENTRIES // max(size, 1) ** 2)
        bounds = [*self._tree.leaves[::step].tolist(), self._nodes]
        for chunk, (start, stop) in enumerate(itertools.pairwise(bounds)):
            index = order[chunk * step : (chunk + 1) * step]
            if isinstance(matrices, np.ndarray):
                values, count = matrices, len(order)
            else:
                values, count = np.ascontiguousarray(matrices(index)), len(index)
                index = np.arange(count, dtype=np.int32)
            if values.shape != (count, size, size):
                raise ValueError(f"Expected matrices of size {size}, got the shape {values.shape}.")
            for triangle in self._triangles if is_fresh else ():
                prepare_to_write(triangle[starts[start] : starts[stop]])
            cells = (
                address(values, np.float64, values.size),
                address(np.append(index, index[-1:]), np.int32, len(index) + 1),
            )
            if call("factorise", self._pointer, start, stop, *cells, *others) == _BAD_PIVOT:
                raise PivotError
        self._is_factorised = True

    def remainder(self) -> tuple[np.ndarray, np.ndarray]:
        """The places in ``kept`` of the dofs that cells touch, and the Schur complement on them.

        That is a view of the workspace. If it is symmetric, only its upper triangle is set.
        """
        if self._nodes == 0:
            return np.zeros(0, np.int32), np.zeros((0, 0))
        rows = self._arrays["rows"][slice(*self._arrays["row_start"][-2:])]
        where, m = np.empty(2, np.int64), len(rows)
        call("locate_last_update", self._pointer, address(where, np.int64, 2))
        start, step = where
        columns = self._arrays["updates"][start : start + m * step].reshape(m, step)[:, :m]
        return rows - self.num_pivots, columns if self._sides == 1 else columns.T

    def _move_rows(self, rows: np.ndarray, x: np.ndarray, *, inwards: bool) -> None:
        """Copy between rows of dofs and rows of unknowns."""
        size, count = rows.shape
        number, values = address(self.number, np.int32, size), address(rows, np.float64, rows.size)
        work = address(x, np.float64, self.num_unknowns * x.shape[1])
        call("move_rows", size, number, count, values, x.shape[1], work, int(inwards))

    def _sweep(self, name: str) -> None:
        x, group = self._x, min(self._x.shape[1], _GROUP)
        work = _aligned(np.zeros(group * self._largest + _LINE))
        arrays = address(x, np.float64, x.size), address(work, np.float64, group * self._largest)
        call(f"{name}_{group}", self._pointer, x.shape[1] // group, *arrays)

    def solve(
        self, b: np.ndarray, solve_remainder: Callable[[np.ndarray], None] | None = None
    ) -> np.ndarray:
        """Solve for right-hand sides on the first dofs. The next call overwrites the result.

        Args:
            b: Indexed (dof, column); the right-hand side of any further dofs is zero.
            solve_remainder: Replaces the reduced right-hand sides of the kept dofs by solutions.
        """
        if not self._is_factorised or b.ndim != 2 or len(b) > len(self.number) or not b.shape[1]:
            raise ValueError("A solve needs a finished factorisation, and columns of values.")
        count = b.shape[1]
        if self._result.shape != b.shape:
            width = count if count == 1 else -(-count // _GROUP) * _GROUP
            self._x = _aligned(np.zeros(self.num_unknowns * width + _LINE)).reshape(-1, width)
            self._result = np.empty(b.shape)
        self._x[:] = 0
        self._move_rows(np.ascontiguousarray(b, np.float64), self._x, inwards=True)
        self._sweep("forward")
        if solve_remainder is not None:
            solve_remainder(self._x[self.num_pivots :, :count])
        self._sweep("backward")
        self._move_rows(self._result, self._x, inwards=False)
        return self._result
