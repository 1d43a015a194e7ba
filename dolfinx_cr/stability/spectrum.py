"""The low end of the spectrum of a pencil."""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import scipy.linalg

from dolfinx_cr.common.options import prefixed_options
from dolfinx_cr.common.parallel import gather_arrays, on_root
from dolfinx_cr.common.petsc import (
    MUMPS_CHOLESKY,
    ArrayMap,
    ConvergenceError,
    apply,
    eigensolver,
    free_dropped_objects,
)
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.stability.pencil import Pencil
from dolfinx_cr.stability.shifted import ShiftedInverse

#: Below this eigenvalue, the iteration without a shift is not trusted.
_SMALLEST_UNSHIFTED = 1e-4


@dataclass
class Spectrum:
    """The number of spurious modes, some of them, and the lowest eigenpairs above them."""

    num_spurious: int
    spurious: list[np.ndarray]
    values: list[float]
    vectors: list[np.ndarray]


def _columns(operator: ArrayMap, columns: np.ndarray) -> np.ndarray:
    return np.column_stack([operator(column) for column in columns.T])


def _dense_spectrum(pencil: Pencil, zero: float, count: int) -> Spectrum:
    """For spaces too small to hold a Krylov basis."""
    start, stop = pencil.mass.getOwnershipRange()
    identity = np.eye(pencil.size)[start:stop]
    S, M, constants = gather_arrays(
        pencil.comm,
        _columns(pencil.schur, identity),
        _columns(lambda q: apply(pencil.mass, q), identity),
        pencil.constants,
    )

    def eigenpairs() -> tuple[np.ndarray, np.ndarray]:
        basis = scipy.linalg.qr(M @ constants)[0][:, constants.shape[1] :]
        values, vectors = scipy.linalg.eigh(basis.T @ S @ basis, basis.T @ M @ basis)
        return values, basis @ vectors

    values, vectors = on_root(pencil.comm, eigenpairs)
    num_spurious, modes = int(np.sum(values < zero)), list(vectors[start:stop].T)
    wanted = slice(num_spurious, max(count, num_spurious + 1))
    return Spectrum(
        num_spurious, modes[: min(count, num_spurious)], list(values[wanted]), modes[wanted]
    )


class _Search:
    """Finds the lowest eigenpairs by Krylov-Schur, of S + M or of a shifted inverse."""

    def __init__(self, pencil: Pencil, inverse: ShiftedInverse | None, progress: Progress):
        self._pencil, self._inverse = pencil, inverse

        def operator(q: np.ndarray) -> np.ndarray:
            progress.show("searching for eigenvalues")
            if inverse is None:
                # SLEPc starts in the operator's range, which for S alone lacks the zero modes.
                return pencil.schur(q) + apply(pencil.mass, q)
            return apply(pencil.mass, inverse(apply(pencil.mass, q)))

        self._operator = operator

    def _options(self) -> dict[str, object]:
        mass_solver = MUMPS_CHOLESKY
        if self._pencil.Q.ufl_element().discontinuous:
            # With dense diagonal blocks there is no fill, so this is exact.
            mass_solver = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}
        return {
            "eps_tol": 1e-10,
            "eps_max_it": 12 if self._inverse is None else 300,
            "eps_smallest_real" if self._inverse is None else "eps_largest_real": None,
        } | {f"st_{key}": value for key, value in mass_solver.items()}

    def _run(self, count: int, known: list[np.ndarray]) -> list[tuple[float, np.ndarray]]:
        pencil = self._pencil
        deflated = [*pencil.constants.T, *known]
        # The same start again would hold nothing of a copy that the last run missed.
        vector = pencil.mass.createVecRight()
        vector.array_w[:] = _random_columns(pencil, 1, len(known))[:, 0]
        found = []
        with (
            eigensolver(
                pencil.comm, pencil.prefix, pencil.local_size, self._operator, pencil.mass
            ) as eps,
            prefixed_options(pencil.prefix, self._options(), keep=True),
        ):
            eps.setDimensions(count, 2 * count + 22)
            if deflated:
                eps.setDeflationSpace(
                    [PETSc.Vec().createWithArray(q.copy(), comm=pencil.comm) for q in deflated]
                )
            eps.setInitialSpace(vector.copy())
            eps.setFromOptions()
            eps.solve()
            for index in range(min(eps.getConverged(), count)):
                found.append((eps.getEigenpair(index, vector).real, vector.array_r.copy()))
        free_dropped_objects(pencil.comm)
        pairs = [self._confirmed(*pair) for pair in found if self._inverse is None or pair[0] > 0]
        if not pairs:
            raise ConvergenceError(
                "The eigenvalue iteration did not converge; raise eps_max_it or eps_ncv through "
                "petsc_options."
            )
        return pairs

    def _confirmed(self, ritz_value: float, q: np.ndarray) -> tuple[float, np.ndarray]:
        """The Rayleigh quotient, which rests on the Cholesky factor alone."""
        pencil, inverse = self._pencil, self._inverse
        q /= np.sqrt(pencil.inner(q, apply(pencil.mass, q)))
        value = float(pencil.inner(q, pencil.schur(q)))
        claimed = ritz_value - 1 if inverse is None else inverse.shift + 1 / ritz_value
        if not abs(value - claimed) <= 1e-7 * value + 1e-13:
            raise ConvergenceError(
                f"The eigenvalue did not converge: {claimed:.9g} and {value:.9g} should agree. "
                "Check the mesh for degenerate cells."
            )
        return value, q

    def lowest(self, count: int) -> tuple[list[float], list[np.ndarray]]:
        """The lowest eigenpairs, with every copy of a multiple eigenvalue."""
        pairs = self._run(count, [])
        # One run finds the lowest value, but may skip copies: deflate until nothing is new.
        while count > 1:
            highest = pairs[count - 1][0] if len(pairs) >= count else np.inf
            more = self._run(max(1, count - len(pairs)), [q for _, q in pairs])
            pairs = sorted(pairs + more, key=lambda pair: pair[0])
            if more[0][0] >= highest * (1 - 1e-9):
                break
        return [value for value, _ in pairs[:count]], [q for _, q in pairs[:count]]


def _random_columns(pencil: Pencil, count: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, pencil.comm.rank]).standard_normal(
        (pencil.local_size, count)
    )


def _spurious_modes(pencil: Pencil, zero: float, count: int) -> list[np.ndarray]:
    """Orthonormal pressures with eigenvalues below ``zero``, by inverse subspace iteration."""
    if count == 0:
        return []
    inverse = ShiftedInverse(pencil, -zero) if pencil.num_velocities else None

    def mass(q: np.ndarray) -> np.ndarray:
        return apply(pencil.mass, q)

    modes = _random_columns(pencil, count, 0)
    for step in range(200):
        modes = _columns(inverse, _columns(mass, modes)) if inverse else modes
        modes -= pencil.constants @ pencil.inner(pencil.constants, _columns(mass, modes))
        S, M = (pencil.inner(modes, _columns(operator, modes)) for operator in (pencil.schur, mass))
        values, rotation = pencil.comm.bcast(scipy.linalg.eigh(S, M))
        modes = modes @ rotation
        if step >= 3 and values[-1] < zero:
            return list(modes.T)
    raise ConvergenceError("The spurious modes did not converge; try another threshold.")


def _inverse_below_first_nonzero(pencil: Pencil, zero: float, num_spurious: int) -> ShiftedInverse:
    """A shift not far below the wanted eigenvalue, so that the zero modes cannot swamp it."""
    shift = np.pi / 400
    while shift > zero and num_spurious:
        inverse = ShiftedInverse(pencil, shift)
        if inverse.num_below == num_spurious:
            return inverse
        del inverse
        shift /= 100
    return ShiftedInverse(pencil, zero)


def low_spectrum(pencil: Pencil, zero: float, count: int, progress: Progress) -> Spectrum:
    """Count the eigenvalues below ``zero``; find the ``count`` lowest, and the first above."""
    available = pencil.size - pencil.constants.shape[1]
    if available < 4 * count + 60:
        return _dense_spectrum(pencil, zero, count)
    if pencil.num_velocities >= available:
        # A Krylov method may miss copies of the lowest eigenvalue, but not the value itself. If
        # that is well above zero, there is nothing to count.
        try:
            values, vectors = _Search(pencil, None, progress).lowest(max(count, 1))
            if values[0] > max(_SMALLEST_UNSHIFTED, 2 * zero):
                return Spectrum(0, [], values, vectors)
        except ConvergenceError:
            pass
    progress.show("counting spurious modes")
    inverse = ShiftedInverse(pencil, zero) if pencil.num_velocities else None
    num_spurious = inverse.num_below if inverse else available
    values, vectors = [], []
    if num_spurious < available:
        if num_spurious:
            inverse = None
            inverse = _inverse_below_first_nonzero(pencil, zero, num_spurious)
        values, vectors = _Search(pencil, inverse, progress).lowest(max(count - num_spurious, 1))
    del inverse
    return Spectrum(
        num_spurious, _spurious_modes(pencil, zero, min(count, num_spurious)), values, vectors
    )
