"""PETSc matrices, matrix-free operators and checked solves."""

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse import csr_array

from dolfinx_cr.common.options import given_options, prefixed_options
from dolfinx_cr.common.parallel import any_rank, global_max, lasting_comm

type ArrayMap = Callable[[np.ndarray], np.ndarray]

#: Parallel MUMPS has been seen to crash on a distributed right-hand side (ICNTL 20).
#: ICNTL 14 is spare workspace in per cent, which costs nothing while it is untouched.
MUMPS_CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_20": 0,
    "mat_mumps_icntl_14": 50,
}

#: By default FFCx rounds table entries within 1e-6 of one, which shows in exact results.
EXACT_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-13}


class ConvergenceError(RuntimeError):
    """A solve failed or did not reach its tolerance."""


def ordered_cholesky(dim: int) -> dict[str, Any]:
    """Options for MUMPS Cholesky, ordered by minimum degree in 2D and by METIS in 3D."""
    return {**MUMPS_CHOLESKY, "mat_mumps_icntl_7": 0 if dim == 2 else 5}


def spare_workspace(matrix: PETSc.Mat) -> int:
    """MUMPS's ICNTL 14, in per cent, for a matrix that needs pivoting.

    Delayed pivots can enlarge the factors of a small matrix many times over. It is generous at
    once: untouched pages cost nothing, and a failed parallel factorisation aborts a later one.
    """
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    return int(np.clip(2e9 / max(entries, 1), 300, 20000))


def require_real_double(geometry_dtype: np.dtype) -> None:
    """Refuse the builds and meshes that the solvers cannot handle."""
    if np.dtype(PETSc.ScalarType) != np.float64 or geometry_dtype != np.float64:
        raise ValueError("This needs a float64 mesh and a real, double-precision PETSc build.")


def free_dropped_objects(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects that all ranks have dropped; under MPI nothing else does."""
    PETSc.garbage_cleanup(lasting_comm(comm))


class _Callback:
    def __init__(self, shell: "Shell"):
        # PETSc loses what is released during its clean-up, so it must hold no last reference.
        self._shell = weakref.proxy(shell)

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._shell.action(x.array_r)

    apply = mult


class Shell:
    """A function of the owned entries, lent to PETSc. Keep it for as long as PETSc uses it."""

    def __init__(self, action: ArrayMap):
        self.action = action

    def as_matrix(self, comm: MPI.Comm, size: int) -> PETSc.Mat:
        """A square operator with ``size`` rows on this rank."""
        sizes = (size, None), (size, None)
        matrix = PETSc.Mat().createPython(sizes, _Callback(self), comm=lasting_comm(comm))
        matrix.setUp()
        return matrix

    def precondition(self, ksp: PETSc.KSP) -> None:
        """Become the preconditioner of a Krylov method."""
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Callback(self))


@contextmanager
def eigensolver(
    comm: MPI.Comm, prefix: str, size: int, action: ArrayMap, mass: PETSc.Mat | None = None
) -> Iterator[SLEPc.EPS]:
    """SLEPc for a symmetric function of the owned entries, destroyed after the block.

    An exception would leave SLEPc in a state in which it cannot be destroyed. So after an error
    that all ranks share, it is left to finish on the identity.
    """
    failures: list[Exception] = []

    def guarded(x: np.ndarray) -> np.ndarray:
        if not failures:
            try:
                return action(x)
            except (ValueError, ConvergenceError, PETSc.Error) as error:
                failures.append(error)
        return x if mass is None else apply(mass, x)

    shell, eps = Shell(guarded), SLEPc.EPS().create(lasting_comm(comm))
    eps.setOptionsPrefix(prefix)
    eps.setOperators(shell.as_matrix(comm, size), mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP if mass is None else SLEPc.EPS.ProblemType.GHEP)
    try:
        yield eps
    except SystemError as error:  # This is how slepc4py reports any other exception.
        raise error.__cause__ or error from None
    eps.destroy()
    if failures:
        raise failures.pop()


def reason_name(ksp: PETSc.KSP | PETSc.SNES) -> str:
    """PETSc's name for the way in which the last solve ended."""
    names = {code: name for name, code in vars(ksp.ConvergedReason).items() if name.isupper()}
    return names.get(ksp.getConvergedReason(), "an unknown reason")


def by_columns(solve: ArrayMap, b: np.ndarray) -> np.ndarray:
    """Apply a map, which may reuse its result, to each column."""
    x = np.empty(b.shape)
    for column in range(b.shape[1]):
        x[:, column] = solve(b[:, column])
    return x


class LinearSolver:
    """A KSP that is set up once, takes arrays, and raises when it fails.

    Args:
        matrix: The operator.
        prefix: Prefix of the options that override ``defaults``.
        defaults: PETSc options, without the prefix.
        configure: Called on the preconditioner before it is set up.
        exact: No outer iteration checks the result. Where options may have made the solver
            inexact, correct each solution until it is as good as that of a factorisation.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        defaults: Mapping[str, Any],
        configure: Callable[[PETSc.PC], None] | None = None,
        *,
        exact: bool = False,
    ):
        self._comm = lasting_comm(matrix.comm.tompi4py())
        self._doubtful = [prefix + name for name in given_options(prefix)] if exact else []
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix)
        self._x, self._b = matrix.createVecs()
        self._columns: tuple[PETSc.Mat, PETSc.Mat] | None = None
        with prefixed_options(prefix, defaults, keep=True):
            self.ksp.setFromOptions()
            if configure is not None:
                configure(self.ksp.getPC())
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        pc = self.ksp.getPC()
        self._is_factorisation = self.ksp.getType() == "preonly" and pc.getType() in (
            "cholesky",
            "lu",
        )
        if failure := self._comm.allreduce(abs(pc.getFailedReason()), op=MPI.MAX):
            raise ConvergenceError(
                f"PETSc could not set up the {pc.getType()} solver (PCFailedReason {failure}): "
                "the matrix is singular, or memory ran out. Check the mesh for degenerate cells, "
                f"or raise the option {prefix}mat_mumps_icntl_14."
            )

    def _check(self) -> None:
        reason = self.ksp.getConvergedReason()
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            raise ConvergenceError(f"An inner solve did not converge: {reason_name(self.ksp)}.")

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Solve for one right-hand side. The next call overwrites the result."""
        return self._corrected(b) if self._doubtful else self._solve(b)

    def _corrected(self, b: np.ndarray) -> np.ndarray:
        matrix = self.ksp.getOperators()[0]
        size = matrix.norm(PETSc.NormType.INFINITY)
        x, residual, previous = np.zeros(len(b)), b, np.inf
        while (error := global_max(self._comm, np.abs(residual))) < previous / 2 and error > 0:
            x += self._solve(residual)
            residual, previous = b - apply(matrix, x), error
        if any_rank(self._comm, not np.isfinite(x).all()) or error > 1e-14 * size * global_max(
            self._comm, np.abs(x)
        ):
            raise ValueError(
                f"With the options {self._doubtful} the solves are too inexact for a right "
                "result; tighten or remove them."
            )
        return x

    def _solve(self, b: np.ndarray) -> np.ndarray:
        self._b.array_w[:] = b
        self.ksp.solve(self._b, self._x)
        self._check()
        return self._x.array_r

    def solve_columns(self, b: np.ndarray) -> np.ndarray:
        """Solve for each column; a factorisation takes them all in one sweep."""
        if not self._is_factorisation or b.shape[1] == 1 or self._doubtful:
            return by_columns(self.solve, b)
        if self._columns is None or self._columns[0].getSize()[1] != b.shape[1]:
            dense = PETSc.Mat().createDense(
                ((len(b), None), (None, b.shape[1])), comm=self.ksp.comm
            )
            dense.setUp()
            dense.assemble()
            self._columns = dense, dense.duplicate()
        self._columns[0].getDenseArray()[:] = b
        self.ksp.matSolve(*self._columns)
        self._check()
        return self._columns[1].getDenseArray().copy()


def from_scipy(
    comm: MPI.Comm,
    rows: csr_array,
    owned_columns: int,
    block: tuple[int, int] = (1, 1),
    *,
    upper: bool = False,
) -> PETSc.Mat:
    """A distributed matrix from each rank's rows, which have global column numbers.

    With ``upper`` they are the upper triangle of a symmetric matrix.
    """
    rows.sum_duplicates()
    csr = *(np.asarray(part, PETSc.IntType) for part in (rows.indptr, rows.indices)), rows.data
    sizes = (rows.shape[0], None), (owned_columns, rows.shape[1])
    if upper:
        return PETSc.Mat().createSBAIJ(sizes, 1, csr=csr, comm=lasting_comm(comm))
    return PETSc.Mat().createAIJ(sizes, bsize=block, csr=csr, comm=lasting_comm(comm))


def assembled_matrix(form: fem.Form, bcs: Sequence[fem.DirichletBC] = ()) -> PETSc.Mat:
    """The matrix of a form, moved off the mesh's communicator so that it may outlive it."""
    original = assemble_matrix(form, list(bcs))
    original.assemble()
    (rows, _), (columns, width) = original.getSizes()
    matrix = csr_array(original.getValuesCSR()[::-1], shape=(rows, width))
    original.destroy()
    return from_scipy(form.mesh.comm, matrix, columns)


def submatrix(matrix: PETSc.Mat, rows: np.ndarray | None, columns: np.ndarray) -> PETSc.Mat:
    """Keep the marked owned rows (``None``: all) and columns."""
    index_sets = []
    for marks, owned in (
        (rows, matrix.getOwnershipRange()),
        (columns, matrix.getOwnershipRangeColumn()),
    ):
        indices = np.arange(*owned, dtype=PETSc.IntType)
        indices = indices if marks is None else indices[marks]
        index_sets.append(PETSc.IS().createGeneral(indices, comm=matrix.comm))
    return matrix.createSubMatrix(*index_sets)


def apply(matrix: PETSc.Mat, x: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The product with a vector of owned entries."""
    source, result = matrix.createVecs()[:: -1 if transpose else 1]
    source.array_w[:] = x
    (matrix.multTranspose if transpose else matrix.mult)(source, result)
    return result.array_r.copy()
