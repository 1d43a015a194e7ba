"""The kinds of terms in an operator.

Vectors hold owned and ghost dofs. Results are one rank's share, which the operator exchanges.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.multifrontal.fronts import CellMatrices


class Term(ABC):
    """A summand of an operator.

    Attributes:
        is_local: Whether it links only the dofs of each cell, and so has cell matrices.
    """

    is_local = True

    @abstractmethod
    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        """y += A x and sizes += |A| |x|, or the same with the transpose."""

    def add_to_cells(self, leading: "CellTerm", cells: np.ndarray, matrices: np.ndarray) -> None:
        """Add a local term to some of the leading term's matrices."""
        raise NotImplementedError


class LeadingTerm(Term):
    """The first term, by which the system is scaled."""

    @abstractmethod
    def add_block_sizes(self, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        """Add the diagonal, and each row's norm within the columns of its own field."""

    @abstractmethod
    def add_couplings(
        self, field: Unknown, weights: np.ndarray, sums: np.ndarray, sizes: np.ndarray
    ) -> None:
        """For the rows i of a field, add Σ A_ij A_ji weights_j and the sum of magnitudes."""


class CellTerm(LeadingTerm):
    """A matrix on each owned cell, for all fields in turn.

    Args:
        unknowns: The fields.
        by_component: Those whose rows are sorted by component, and not by node.
    """

    def __init__(self, unknowns: Unknowns, by_component: Collection[Unknown] = ()):
        self.unknowns = unknowns
        self._by_component = by_component

    def rows(self, field: Unknown) -> np.ndarray:
        """Those of a field, indexed (node, component)."""
        rows, shape = np.arange(field.rows.start, field.rows.stop), field.dofs.shape[1:]
        return rows.reshape(shape[::-1]).T if field in self._by_component else rows.reshape(shape)

    def component_rows(self, field: Unknown, component: int) -> slice:
        """Those of one component."""
        rows = self.rows(field)[:, component]
        return slice(rows[0], rows[-1] + 1, int(np.diff(rows).max(initial=1)))

    @cached_property
    def dofs(self) -> np.ndarray:
        """The dof of each row, indexed (cell, row)."""
        parts = [
            (f.dofs.swapaxes(1, 2) if f in self._by_component else f.dofs).reshape(-1, f.height)
            for f in self.unknowns.fields
        ]
        return np.ascontiguousarray(np.hstack(parts), np.int32)

    @abstractmethod
    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """New arrays for some cells, indexed (cell, row, column)."""

    def all_matrices(self) -> CellMatrices | np.ndarray:
        """The matrices in the form that is quickest to read."""
        return self.matrices

    @abstractmethod
    def add_block_product(
        self, row: Unknown, column: Unknown, x: np.ndarray, y: np.ndarray
    ) -> None:
        """y += the product with the block between two fields."""

    @abstractmethod
    def scalar_matrices(
        self, field: Unknown, components: Sequence[int], sign: float
    ) -> CellMatrices:
        """The mean of the blocks that link each of some components with itself, times a sign."""

    def tested(
        self, row: Unknown, column: Unknown, tests: np.ndarray, trials: np.ndarray
    ) -> np.ndarray:
        """The block of two fields on some functions (function, row): (cell, test, trial)."""
        raise NotImplementedError

    def is_vector_laplacian(self, field: Unknown) -> bool:
        """Whether the field's own block is known to be a constant times that."""
        return False
