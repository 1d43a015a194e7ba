"""The eigenpairs nearest a shift, by SLEPc's Krylov-Schur method on the shifted inverse."""

from collections.abc import Iterator
from dataclasses import dataclass

from slepc4py import SLEPc

import numpy as np
import scipy.linalg

from dolfinx_cr.common.options import prefixed_options
from dolfinx_cr.common.parallel import global_max, global_sum
from dolfinx_cr.common.petsc import ConvergenceError, eigensolver, free_dropped_objects
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.shift_invert import EigenPencil, ShiftInvert

#: The residual of a pair, relative to the terms in its equations, that is accepted.
RESIDUAL = 1e-9
#: Beside a nearer one, a value at over this many times its distance loses digits.
SPREAD = 1e4
#: Below this share of the largest, a value of the inverse is a rounded zero, and λ is infinite.
INFINITE = 1e-7
#: Values that differ by less than this share are copies of each other.
SAME = 1e-8


class TooFewEigenvalues(ValueError):
    """There are only ``count`` finite ones."""

    count = 0


@dataclass(frozen=True)
class Pairs:
    """The values, their owned coefficients as columns, and their relative residuals."""

    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray


class _Search:
    """It collects an invariant subspace of one inverse.

    One run finds only one copy of a multiple value, so further runs search what is left.
    """

    def __init__(self, inverse: ShiftInvert):
        self._inverse, self._comm = inverse, inverse.pencil.unknowns.comm
        self._parts = 1 + bool(inverse.shift.imag)
        self._free = np.tile(inverse.free, self._parts)
        self._size = int(global_sum(self._comm, self._free.sum()))
        self._basis = self._images = np.zeros((len(self._free), 0))
        self._random = np.random.default_rng(self._comm.rank)
        self.is_complete = self._size == 0

    def _apply(self, y: np.ndarray) -> np.ndarray:
        return self._inverse.stacked(self._inverse(self._inverse.joined(y)))

    def _products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        real = global_sum(self._comm, (product := a.conj().T @ b).real)
        return (
            real + 1j * global_sum(self._comm, product.imag) if np.iscomplexobj(product) else real
        )

    def _rest(self, y: np.ndarray) -> np.ndarray:
        y = (y.T * self._free).T
        for _ in range(2):
            y = y - self._basis @ self._products(self._basis, y)
        return y

    def _krylov_schur(self, count: int) -> np.ndarray:
        prefix, size = self._inverse.pencil.prefixes.own, len(self._free)
        defaults = {"eps_tol": 1e-12, "eps_max_it": 200}
        with (
            eigensolver(
                self._comm, prefix, size, lambda y: self._rest(self._apply(self._rest(y)))
            ) as eps,
            prefixed_options(prefix, defaults, keep=True),
        ):
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setDimensions(count, 2 * count + 15)
            start = eps.getOperators()[0].createVecRight()
            start.array_w[:] = self._rest(self._random.standard_normal(size))
            eps.setInitialSpace(start)
            eps.setFromOptions()
            eps.solve()
            found = (
                [own.array_r.copy() for own in eps.getInvariantSubspace()]
                if eps.getConverged()
                else []
            )
        free_dropped_objects(self._comm)
        if not found:
            raise ConvergenceError(
                "The eigenvalue iteration did not converge. Choose a shift nearer to the wanted "
                "values, or raise eps_max_it or eps_ncv through petsc_options."
            )
        return np.transpose(found)

    def extend(self, count: int) -> float:
        """Find so many more; returns the distance from the shift within which none is left."""
        count, left = count * self._parts, self._size - self._basis.shape[1]
        if left <= 4 * count + 40:
            self.is_complete = True
            new = self._random.standard_normal((len(self._free), left + 10))
        else:
            new = self._krylov_schur(count)
        for _ in range(2):
            new = self._rest(new)
            squares, turns = np.linalg.eigh(self._products(new, new))
            kept = np.arange(len(squares)) >= len(squares) - left
            new = new @ (turns[:, kept] / np.sqrt(squares[kept]))
        images = np.reshape([self._apply(y) for y in new.T], new.T.shape).T
        self._basis, self._images = np.hstack([self._basis, new]), np.hstack([self._images, images])
        largest = np.abs(np.linalg.eigvals(self._products(new, images))).max(initial=0)
        return np.inf if self.is_complete or largest == 0 else 1 / largest

    def ritz(self) -> tuple[np.ndarray, np.ndarray]:
        """The finite λ less the shift, nearest first, and their scaled vectors."""
        basis, images = self._inverse.joined(self._basis), self._inverse.joined(self._images)
        # For a complex shift, a vector and i times it are both in the real basis.
        squares, turns = np.linalg.eigh(self._products(basis, basis))
        turns = turns[:, squares > 0.1] / np.sqrt(squares[squares > 0.1])
        values, shares = np.linalg.eig(self._products(basis @ turns, images @ turns))
        order = np.argsort(-np.abs(values), kind="stable")
        order = order[np.abs(values[order]) > 0]
        return 1 / values[order], images @ turns @ shares[:, order] / values[order]


def _inverses(pencil: EigenPencil, shift: complex, report: Report) -> Iterator[ShiftInvert]:
    """That for the shift, and then for ones beside it in case it is an eigenvalue."""
    first = ShiftInvert(pencil, shift, report)
    size = first.spectral_size()
    yield first
    del first
    for share in (1e-12, 1e-9, 1e-6):
        yield ShiftInvert(pencil, shift - max(share * size, 1e3 * share * abs(shift)), report)


def _start(
    pencil: EigenPencil, count: int, shift: complex, report: Report
) -> tuple[ShiftInvert, _Search, float]:
    """A first run, with a shift that is not so near a value as to drown the others."""
    for inverse in _inverses(pencil, shift, report):
        try:
            inverse.require_regular()
            reach = (search := _Search(inverse)).extend(count + 1)
            break
        except ConvergenceError as error:
            if "eps_max_it" in (cause := str(error)):
                raise
    else:
        raise ConvergenceError(
            f"a - shift m is singular for every shift that was tried. {cause} Look for a missing "
            "boundary condition, or an unstable pair."
        )
    distances = np.abs(search.ritz()[0][: count + 1])
    jumps = np.flatnonzero(distances[1:] > SPREAD * distances[:1])
    if len(jumps) and (gap := distances[jumps[0] + 1]) < inverse.spectral_size():
        del inverse, search
        inverse = ShiftInvert(pencil, shift - gap / 20, report)
        reach = (search := _Search(inverse)).extend(count + 1)
    return inverse, search, reach


def _nearest(
    pencil: EigenPencil, count: int, shift: complex, report: Report
) -> tuple[ShiftInvert, np.ndarray, np.ndarray]:
    inverse, search, reach = _start(pencil, count, shift, report)
    moved, size = abs(inverse.shift - shift), inverse.spectral_size()
    while True:
        gaps, vectors = search.ritz()
        limit = min(np.abs(gaps[:1]).max(initial=0) / INFINITE, 1e3 * size)
        is_finite = np.abs(gaps) <= limit
        values = gaps[is_finite] + inverse.shift
        order = np.lexsort([-values.imag, np.abs(values - shift)])[:count]
        radius = np.abs(values[order] - shift).max(initial=0)
        is_full = len(order) == count
        is_settled = reach >= (radius + moved) * (1 - SAME) or radius <= SAME * moved
        if search.is_complete or reach > limit or (is_full and is_settled):
            break
        reach = search.extend(max(1, count - len(order)))
    if not is_full:
        error = TooFewEigenvalues(
            f"The problem has only {len(order)} finite eigenvalues; ask for fewer."
        )
        error.count = len(order)
        raise error
    return inverse, values[order], inverse.scale[:, None] * vectors[:, is_finite][:, order]


def _gram(pencil: EigenPencil, vectors: np.ndarray, images: list[np.ndarray]) -> np.ndarray:
    return global_sum(pencil.unknowns.comm, vectors.T @ np.reshape(images, vectors.T.shape).T)


def _made_real(
    inverse: ShiftInvert, values: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Real values get real vectors. Those of a symmetric problem are made orthonormal under M."""
    pencil, comm = inverse.pencil, inverse.pencil.unknowns.comm
    is_real = np.abs(values.imag) <= SAME * (np.abs(values) + np.abs(values - inverse.shift))
    squares = np.square(vectors / inverse.scale[:, None]).sum(axis=0)
    vectors = vectors * np.exp(-0.5j * np.arctan2(*global_sum(comm, [squares.imag, squares.real])))
    # Rounding can make two copies of a real value a conjugate pair.
    vectors = np.where(is_real, vectors.real + vectors.imag, vectors)
    values = np.where(is_real, values.real, values)
    if not is_real.all():
        return values, vectors
    values, vectors = values.real, vectors.real
    mass = _gram(pencil, vectors, [pencil.times_mass(x) for x in vectors.T])
    roots = np.sqrt(np.abs(mass.diagonal()))
    if np.all(mass.diagonal() > 0):
        mass, units = mass / roots / roots[:, None], vectors / roots
        stiffness, size = mass * values, np.abs(values - inverse.shift).max()
        is_symmetric = np.abs(stiffness - stiffness.T).max() <= SAME * size
        if (
            is_symmetric
            and np.abs(mass - mass.T).max() <= SAME
            and np.linalg.eigvalsh(mass)[0] > SAME
        ):
            vectors = scipy.linalg.solve_triangular(np.linalg.cholesky(mass), units.T, lower=True).T
    return values, vectors


def _checked(inverse: ShiftInvert, value: complex, x: np.ndarray) -> tuple[np.ndarray, float]:
    """The vector with |m(x, x)| = 1, and its residual."""
    pencil, comm, gap = inverse.pencil, inverse.pencil.unknowns.comm, value - inverse.shift
    (image, terms), mass = inverse.product(x), inverse.weighted_mass(x)
    terms = terms + (abs(gap) + abs(value)) * pencil.times_mass(np.abs(x), in_magnitude=True)
    left = inverse.balanced(image - (gap if gap.imag else gap.real) * mass)
    residual, size = (
        global_max(comm, np.abs(own) * inverse.scale * inverse.free) for own in (left, terms)
    )
    if not residual <= RESIDUAL * size:
        raise ConvergenceError(
            f"The eigenvalue {value:.9g} leaves a relative residual of {residual / size:.1e}. "
            "Choose a shift nearer to it, or ask for fewer values."
        )
    square = np.vdot(x, pencil.times_mass(x))
    norm = np.sqrt(np.hypot(*global_sum(comm, [square.real, square.imag])))
    return x / (norm or global_max(comm, np.abs(x))), residual / size


def find_eigenpairs(pencil: EigenPencil, count: int, shift: complex, report: Report) -> Pairs:
    """Those nearest the shift first, each as often as it occurs."""
    inverse, values, vectors = _nearest(pencil, count, shift, report)
    values, vectors = _made_real(inverse, values, vectors)
    columns, residuals = zip(
        *map(lambda v, x: _checked(inverse, v, x), values, vectors.T), strict=True
    )
    return Pairs(values, np.transpose(columns), np.array(residuals))
