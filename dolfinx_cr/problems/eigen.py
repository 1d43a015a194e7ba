"""``EigenProblem``: a user's own eigenproblem."""

import cmath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Complex
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_cr.common.options import user_options
from dolfinx_cr.common.parallel import any_rank, one_blas_thread
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.polynomials import require_integer
from dolfinx_cr.operators.compiler import (
    Compiler,
    as_blocks,
    each_form,
    has_parts,
    is_symbolic,
    spaces_of,
)
from dolfinx_cr.operators.form import FormOperator
from dolfinx_cr.operators.operator import Operator
from dolfinx_cr.operators.shifted import ShiftedMatrix
from dolfinx_cr.problems.problem import as_conditions, form_prefixes
from dolfinx_cr.solvers.eigenpairs import find_eigenpairs
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.shift_invert import EigenPencil


@dataclass(frozen=True)
class Eigenpairs:
    """Eigenvalues with their modes, those nearest the shift first.

    Attributes:
        values: Each as often as it occurs. The array is complex only if some value is.
        modes: For each, a function or a list of one for each block; of a complex mode, its real
            part. They have m(w, w) = 1 in magnitude, and are orthogonal in a symmetric problem.
        imaginary_modes: The imaginary parts, likewise.
        residuals: That of each pair, relative to the terms in its equations.
    """

    values: np.ndarray
    modes: list[Any]
    imaginary_modes: list[Any]
    residuals: np.ndarray


def checked_request(count: int, shift: complex) -> tuple[int, complex]:
    """Refuse what is no count or no shift."""
    if not (isinstance(shift, Complex) and cmath.isfinite(shift)):
        raise ValueError(f"The shift must be a finite real or complex number, not {shift!r}.")
    return require_integer(count, "count", 1), complex(shift)


def solve_pencil(
    pencil: EigenPencil, count: int, shift: complex, *, is_blocked: bool
) -> Eigenpairs:
    """Its pairs, with the modes as functions."""
    unknowns = pencil.unknowns
    with one_blas_thread(), Progress(unknowns.comm, "eigenproblem") as progress:
        pairs = find_eigenpairs(pencil, count, shift, Report(progress))

    def functions(x: np.ndarray) -> Any:
        parts = [fem.Function(V, name="mode") for V in unknowns.spaces]
        unknowns.assign(x, parts)
        return parts if is_blocked else parts[0]

    real, imaginary = (
        list(map(functions, own.T)) for own in (pairs.vectors.real, pairs.vectors.imag)
    )
    return Eigenpairs(pairs.values, real, imaginary, pairs.residuals)


class EigenProblem:
    """The problem a(w, v) = λ m(w, v), symmetric or not.

    Dirichlet conditions, the gauge of even degrees, and a pressure with its constant give no
    spurious values. The arguments that are not listed here are those of ``LinearProblem``.

    Args:
        a: A bilinear form, a list of lists of them, or one form on a ``MixedFunctionSpace``.
        m: Another on the same spaces. It may lack some fields, or live on the boundary.
        bcs: Dirichlet conditions. The modes are zero there, whatever their values.
        petsc_options: ``eps_*`` options for SLEPc, without the prefix.
    """

    def __init__(
        self,
        a: Any,
        m: Any,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        petsc_options_prefix: str = "dolfinx_cr_eigen_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ):
        self._a, masses = as_blocks(a, "a"), as_blocks(m, "m")
        size = len(self._a)
        if (
            len(masses) > size
            or (len(masses) < size and not has_parts(m))
            or not any(each_form(masses))
        ):
            raise ValueError(
                f"m must be a form that is not zero, with the {size} by {size} blocks of a."
            )
        if not (is_symbolic(self._a) and is_symbolic(masses)):
            raise TypeError("EigenProblem takes forms in UFL; leave out dolfinx.fem.form.")
        self._m = [row + [None] * (size - len(row)) for row in masses + [[]] * (size - len(masses))]
        spaces = spaces_of(self._a, [None] * size)
        for i, j, form in each_form(self._m):
            if [v.ufl_function_space() for v in form.arguments()] != [spaces[i], spaces[j]]:
                raise ValueError(
                    "a and m lie in different spaces; use the same test and trial functions."
                )
        self._compiler = Compiler(spaces[0].mesh, form_compiler_options, jit_options, entity_maps)
        self._unknowns = Unknowns(spaces, symbol="w")
        self._is_blocked = isinstance(a, Sequence) or has_parts(a)
        self._prefix, self._options = petsc_options_prefix, dict(petsc_options or {})
        self._prefixes = form_prefixes(petsc_options_prefix)
        self.bcs = list(as_conditions(bcs))

    def _operator(self, blocks: Any) -> FormOperator:
        return FormOperator(blocks, self._unknowns, self._compiler)

    def solve(self, count: int, shift: complex = 0) -> Eigenpairs:
        """Find the ``count`` eigenvalues nearest a real or complex shift, which may itself be one.

        Raises:
            ValueError: If there are not so many.
            ConvergenceError: If a pair does not meet its equations.
        """
        count, shift = checked_request(count, shift)
        comm, mass = self._unknowns.comm, self._operator(self._m).sparse().local
        if any_rank(comm, not np.isfinite(mass.data).all()):
            raise ValueError("The form m has NaN or infinite values; check its coefficients.")

        def shifted(value: complex) -> Operator:
            if value.imag:
                plain = self._operator(self._a)
                return ShiftedMatrix(plain, plain.sparse().local, mass, value)
            blocks = [list(row) for row in self._a]
            for i, j, form in each_form(self._m) if value else ():
                term = fem.Constant(form.ufl_domains()[0], -value.real) * form
                blocks[i][j] = term if blocks[i][j] is None else blocks[i][j] + term
            return self._operator(blocks)

        pencil = EigenPencil(self._unknowns, self.bcs, shifted, mass, self._prefixes)
        with user_options(comm, self._prefix, self._options, excused=self._options):
            return solve_pencil(pencil, count, shift, is_blocked=self._is_blocked)
