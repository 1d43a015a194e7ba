"""The product of a bilinear form with a vector, by FFCx's kernels and without a matrix."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.operators.compiler import Compiler
from dolfinx_cr.operators.term import Term


class Action(Term):
    """It differentiates the function before it integrates, so an offset costs few digits.

    Args:
        forms: The row, the column and the form of each block. They stay apart, so that each keeps
            the quadrature of its matrix.
        unknowns: Their spaces.
        compiler: Compiles each one when it is first needed.
    """

    is_local = False

    def __init__(
        self, forms: Iterable[tuple[int, int, ufl.Form]], unknowns: Unknowns, compiler: Compiler
    ):
        self._forms = list(forms)
        self._unknowns = unknowns
        self._compiler = compiler
        self._functions: dict[int, fem.Function] = {}
        self._compiled: dict[tuple[int, bool], fem.Form] = {}

    def _form(self, number: int, transposed: bool, row: int, column: int) -> fem.Form:
        if (number, transposed) not in self._compiled:
            form = self._forms[number][2]
            kept, replaced = form.arguments()[:: -1 if transposed else 1]
            change = {
                kept: ufl.TestFunction(self._unknowns.spaces[row]),
                replaced: self._functions[column],
            }
            self._compiled[number, transposed] = self._compiler(ufl.replace(form, change))
        return self._compiled[number, transposed]

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        unknowns = self._unknowns
        for number, (i, j, _) in enumerate(self._forms):
            row, column = (j, i) if transposed else (i, j)
            values = x.take(unknowns.places[column])
            if not any_rank(unknowns.comm, values.any()):
                continue
            if column not in self._functions:
                self._functions[column] = fem.Function(unknowns.spaces[column])
            self._functions[column].x.array[:] = values
            part = np.zeros(len(unknowns.places[row]))
            fem.assemble_vector(part, self._form(number, transposed, row, column))
            y[unknowns.places[row]] += part
            if sizes is not None:
                sizes[unknowns.places[row]] += np.abs(part)

    def apply(self, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """A x, for owned entries."""
        y = np.zeros(self._unknowns.num_local)
        self.add_product(self._unknowns.spread(x), y, None, transposed)
        return self._unknowns.collect(y)
