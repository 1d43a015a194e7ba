"""The levels of multigrid in c/smoother.c, for all components of a velocity at once."""

import ctypes

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.common.native import address, aligned, call, require_indices
from dolfinx_cr.common.petsc import ArrayMap
from dolfinx_cr.common.rows import put_rows


class _Smoother(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("rows", "first", "last")),
        ("arrays", ctypes.c_void_p * 10),
    ]


def _csr(matrix: PETSc.Mat) -> list[np.ndarray]:
    starts, columns, values = matrix.getValuesCSR()
    require_indices(starts, 0, len(values) + 1, "matrix entries")
    return [starts.astype(np.int32, copy=False), columns, values]


class _Window:
    """Some rows of a distributed vector with a few columns: the owned ones, and others around them.

    Attributes:
        own: The place of the owned ones.
    """

    def __init__(self, comm: PETSc.Comm, owned: tuple[int, int], numbers: np.ndarray):
        self._comm = comm
        self.size = len(numbers)
        self.own = slice(*np.searchsorted(numbers, owned).tolist())
        self._others = np.r_[: self.own.start, self.own.stop : len(numbers)]
        self._numbers = numbers[self._others].astype(PETSc.IntType)
        self._scatters: dict[int, tuple[PETSc.Scatter, PETSc.Vec, PETSc.Vec]] = {}

    def _exchange(self, x: np.ndarray, *, is_reverse: bool) -> None:
        width = x.shape[1]
        if width not in self._scatters:
            whole = PETSc.Vec().createMPI((x[self.own].size, None), comm=self._comm)
            others = PETSc.Vec().createSeq(len(self._others) * width)
            wanted = PETSc.IS().createBlock(width, self._numbers, comm=PETSc.COMM_SELF)
            self._scatters[width] = (
                PETSc.Scatter().create(whole, wanted, others, None),
                whole,
                others,
            )
        scatter, whole, others = self._scatters[width]
        whole.placeArray(x[self.own].reshape(-1))
        if is_reverse:
            others.array_w[:] = x[self._others].ravel()
            scatter(others, whole, addv=True, mode=True)
        else:
            scatter(whole, others)
            x[self._others] = others.array_r.reshape(-1, width)
        whole.resetArray()

    def spread(self, x: np.ndarray) -> None:
        """Fill in the other rows."""
        if self._comm.size > 1:
            self._exchange(x, is_reverse=False)

    def collect(self, x: np.ndarray) -> None:
        """Add the other rows to their owners'."""
        if self._comm.size > 1:
            self._exchange(x, is_reverse=True)


class Smoother:
    """Incomplete LU or symmetric Gauss-Seidel, in a restricted Schwarz method with overlap.

    It copies the matrix, and takes arrays (owned row, column) of up to four columns.
    """

    def __init__(self, matrix: PETSc.Mat):
        owned, local = matrix.getOwnershipRange(), matrix
        numbers = np.arange(*owned, dtype=PETSc.IntType)
        if matrix.comm.size > 1:
            chosen = PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF)
            matrix.increaseOverlap(chosen)
            numbers = chosen.sort().indices
            (local,) = matrix.createSubMatrices([chosen])
        self._window = window = _Window(matrix.comm, owned, numbers)
        starts, columns, values = _csr(local)
        columns = columns.astype(np.int32, copy=False)
        require_indices(columns, 0, window.size, "columns")
        rows = np.repeat(np.arange(window.size, dtype=np.int32), np.diff(starts))
        self._arrays = [starts, columns, values]
        for count in (np.count_nonzero(side(columns, rows)) for side in (np.less, np.greater)):
            self._arrays += [
                np.empty_like(starts),
                np.empty(count, np.int32),
                np.empty(count, np.float32),
            ]
        self._arrays.append(np.empty(window.size))
        pointers = (ctypes.c_void_p * 10)(*(array.ctypes.data for array in self._arrays))
        self._data = _Smoother(window.size, window.own.start, window.own.stop, pointers)
        self._work: dict[int, np.ndarray] = {}
        self._coarse: tuple[_Window, list[ctypes.c_void_p], ArrayMap] | None = None

    def factorise(self, share: float, *, eliminates: bool) -> None:
        """With the diagonal enlarged by this share; Gauss-Seidel if it ``eliminates`` nothing."""
        row = np.zeros(self._window.size)
        arguments = (
            ctypes.byref(ctypes.c_double(share)),
            int(eliminates),
            address(row, np.float64, 0),
        )
        call("smoother_factorise", ctypes.byref(self._data), *arguments)

    def add_coarse_level(self, prolongation: PETSc.Mat, solve: ArrayMap) -> None:
        """``solve`` takes the owned rows of all columns."""
        starts, columns, values = _csr(prolongation)
        owned = prolongation.getOwnershipRangeColumn()
        is_other = (columns < owned[0]) | (columns >= owned[1])
        numbers = np.union1d(np.arange(*owned), columns[is_other])
        arrays = [starts, np.searchsorted(numbers, columns).astype(np.int32), values]
        matrix = [address(array, array.dtype.type, 0) for array in arrays]
        self._coarse = _Window(prolongation.comm, owned, numbers), matrix, solve

    def _call(self, name: str, *vectors: np.ndarray | None) -> None:
        assert vectors[0] is not None
        width = vectors[0].shape[1]
        size = self._window.size * width
        pointers = (None if v is None else address(v, np.float64, size) for v in vectors)
        call(f"smoother_{name}", ctypes.byref(self._data), width, *pointers)

    def _residual(self, b: np.ndarray, x: np.ndarray, r: np.ndarray) -> None:
        self._window.spread(x)
        self._call("residual", b, x, r)

    def _correct(self, count: int, r: np.ndarray, x: np.ndarray) -> None:
        """Add the coarse correction of the first columns."""
        assert self._coarse is not None
        window, matrix, solve = self._coarse
        coarse = np.zeros((window.size, x.shape[1]))

        def transfer(fine: np.ndarray, *, transposed: bool) -> None:
            own = fine[self._window.own]
            vectors = (address(v, np.float64, 0) for v in (coarse, own))
            call("smoother_transfer", own.shape[1], int(transposed), len(own), *matrix, *vectors)

        transfer(r, transposed=True)
        window.collect(coarse)
        coarse[window.own, :count] = solve(coarse[window.own, :count])
        window.spread(coarse)
        transfer(x, transposed=False)

    def cycle(self, right: np.ndarray, sweeps: int = 1, repeats: int = 1) -> np.ndarray:
        """With so many sweeps on either side of the coarse level. The next call overwrites it."""
        window, count = self._window, right.shape[1]
        if count not in self._work:
            width = count + (count == 3)
            room = aligned(3 * window.size * width, np.float64)
            self._work[count] = room.reshape(3, window.size, width)
        b, x, r = self._work[count]
        put_rows(b[:, :count], window.own, right)
        window.spread(b)
        self._call("sweeps", b, x, None)
        for sweep in range(1, 2 * sweeps * repeats if self._coarse else 0):
            self._residual(b, x, r)
            if sweep % (2 * sweeps) == sweeps:
                self._correct(count, r, x)
                self._residual(b, x, r)
            window.spread(r)
            self._call("sweeps", r, r, x)
        return x[window.own, :count]
