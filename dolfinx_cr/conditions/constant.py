"""One constant that an operator may not see, and sums over its dofs."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dolfinx_cr.common.parallel import any_rank, global_sum
from dolfinx_cr.common.pieces import Pieces
from dolfinx_cr.common.rows import as_index
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.conditions.gauge import gauged_constant
from dolfinx_cr.operators.operator import Pair

#: Below this share of its terms' magnitudes, a sum is within their rounding.
ROUNDING = 1e-12
#: The same in another field's equation. Such a coupling acts on the constant by its square, so
#: this is far below what any solver can see.
COUPLED_ROUNDING = 1e-10


class Constant:
    """One component of a field, constant on each connected piece.

    Attributes:
        number: That of its component among those of all fields.
        unpinned: Marks the pieces in which no condition sets one of its dofs.
        unseen: Marks the pieces whose constant the operator does not see.
        untested: Marks those of them whose equations add up to zero on the left-hand side.
        stiffness: For those in which a term too weak for the matrix fixes it, the form's value
            on the constant; else zero.
    """

    def __init__(
        self, unknowns: Unknowns, field: Unknown, component: int, pieces: Pieces, given: np.ndarray
    ):
        self.field, self.pieces, self._unknowns = field, pieces, unknowns
        self.component, self._given = component, given
        self.number = unknowns.component(field, component)
        self.name = unknowns.component_names[self.number]
        self._cell_dofs = dofs = field.dofs[..., component]
        self.unpinned = ~pieces.touching(given, dofs)
        self.unseen = self.untested = np.zeros(pieces.count, dtype=bool)
        self.stiffness = np.zeros(pieces.count)

    @cached_property
    def pins(self) -> np.ndarray:
        """How many of its dofs the conditions set in each piece."""
        return self.plain_sums(1.0 * self._given[: self._unknowns.num_owned])

    @property
    def is_free(self) -> np.ndarray:
        """Marks the pieces in which nothing fixes it."""
        return self.unseen & self.unpinned & (self.stiffness == 0)

    @cached_property
    def ones(self) -> csr_array:
        """The owned coefficients of the function one on each piece, as rows."""
        unknowns, dofs = self._unknowns, self._cell_dofs
        # With a share in the gauge's row, the remaining equations would be left out of balance.
        shapes = gauged_constant(self.field.V.ufl_element())
        shape = self.pieces.count, unknowns.num_owned
        if self.field.is_discontinuous:
            order = np.argsort(self.pieces.of_cell, kind="stable")
            ends = np.cumsum([0, *np.bincount(self.pieces.of_cell, minlength=shape[0])])
            values = np.tile(shapes, len(dofs))
            return csr_array((values, dofs[order].ravel(), ends * len(shapes)), shape=shape)
        local = np.zeros(unknowns.num_local)

        def gathered(values: np.ndarray | float) -> np.ndarray:
            local[:], local[dofs] = 0, values
            return unknowns.collect(local)

        own = np.flatnonzero(gathered(1))
        count = local[own]
        piece = np.rint(gathered(self.pieces.of_cell[:, None])[own] / count).astype(np.intp)
        return csr_array((gathered(shapes)[own] / count, (piece, own)), shape=shape)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Test owned entries with the function one on each piece."""
        return global_sum(self.pieces.comm, self.ones @ values)

    def plain_sums(self, values: np.ndarray) -> np.ndarray:
        """Add up the entries at its dofs, piece by piece."""
        return global_sum(self.pieces.comm, self._pattern @ values)

    @cached_property
    def _pattern(self) -> csr_array:
        ones = self.ones
        return csr_array((np.ones(ones.nnz), ones.indices, ones.indptr), shape=ones.shape)

    def add(
        self, target: np.ndarray, heights: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        """Add a function with these heights; ``weights`` replace the coefficients of one."""
        shape = self.ones.data if weights is None else weights[self._index]
        each = heights if len(heights) == 1 else np.repeat(heights, np.diff(self.ones.indptr))
        target[self._index] += each * shape

    @cached_property
    def _index(self) -> np.ndarray | slice:
        return as_index(self.ones.indices)

    def vector(self, heights: np.ndarray) -> np.ndarray:
        """Owned coefficients of the function that has one height on each piece."""
        vector = np.zeros(self._unknowns.num_owned)
        self.add(vector, heights)
        return vector

    @cached_property
    def _pinning(self) -> tuple[np.ndarray, np.ndarray]:
        """Marks the owned dofs that conditions set; one over the sum of its coefficients there."""
        marks = 1.0 * self._given[: self._unknowns.num_owned]
        return marks, 1 / np.where(self.unpinned, np.inf, self.sums(marks))

    def with_pinned_equation(self, residual: np.ndarray) -> np.ndarray:
        """A copy with the equation of a pinned dof put back; it follows from the others."""
        (marks, scale), completed = self._pinning, residual.copy()
        self.add(completed, -scale * self.untested * self.sums(residual), marks)
        return completed

    def shift_to_pin(self, x: np.ndarray) -> None:
        """Add, in place, the constant that makes a pinned dof zero."""
        marks, scale = self._pinning
        self.add(x, -scale * self.untested * self.plain_sums(marks * x))

    def vanishing(self, product: Pair, free: np.ndarray) -> np.ndarray:
        """Mark the pieces on which the free rows of a product are zero, to rounding."""
        unknowns, seen = self._unknowns, np.zeros(self.pieces.count, dtype=bool)
        image, sizes = unknowns.spread(np.abs(product[0]) * free), unknowns.spread(product[1])
        for field in unknowns.fields:
            zero = ROUNDING if field is self.field else COUPLED_ROUNDING
            # Judged cell by cell, as the terms of a single row may be rounding themselves.
            cells = np.flatnonzero((image > zero * sizes).take(field.dofs)) // field.height
            cells = np.unique(cells)
            cells = cells[field.largest(image, cells) > zero * field.largest(sizes, cells)]
            if field.V.mesh is self.field.V.mesh:
                seen |= self.pieces.containing(cells)
            else:
                seen |= any_rank(unknowns.comm, len(cells))
        return ~seen

    def anchors(self, chosen: np.ndarray) -> np.ndarray:
        """One dof in each chosen piece at which the constant is not zero, on one of the ranks."""
        cells = self.pieces.first_cells()
        node = np.argmax(np.abs(gauged_constant(self.field.V.ufl_element())))
        return self._cell_dofs[cells[chosen[self.pieces.of_cell[cells]]], node]
