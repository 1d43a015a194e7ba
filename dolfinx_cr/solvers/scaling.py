"""Weights that free a system from its units, found from the operator alone."""

from functools import cached_property

import numpy as np

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.operators.operator import Operator

#: A constraint's diagonal gets this share of its Schur complement's, so that a front can take it
#: as a pivot. The outer iteration removes the error; with less, rounding would slow it down.
REGULARISATION = 2e-7


class Scaling:
    """Scales each field by its own block and by the Schur complement of the larger fields.

    All arrays hold owned entries.

    Attributes:
        sizes: The size of each diagonal entry, after the larger fields have been eliminated.
        columns: Weights that make those sizes one.
        signs: That of each field's own diagonal.
        shift: What to add to the scaled diagonal before a factorisation without pivot search.
        negative: Marks the dofs whose scaled pivots are negative.
        constraints: The fields whose own block is zero.
        is_constraint: Marks their components.
        is_complete: Whether every free dof has a size.
        is_finite: Whether the operator is.
    """

    def __init__(self, operator: Operator, free: np.ndarray, regularisation: float):
        unknowns = operator.unknowns
        diagonal, self.sizes = operator.block_sizes()
        fields = unknowns.field_of_component
        has_block, trace = unknowns.by_field(self.sizes) != 0, np.sign(unknowns.by_field(diagonal))
        self.constraints = [f for f, own in zip(unknowns.fields, has_block, strict=True) if not own]
        self.is_constraint = ~has_block[fields]
        heights = [field.height for field in unknowns.fields]
        inverse = np.zeros(unknowns.num_owned)
        self.shift = np.zeros(unknowns.num_owned)
        signs, pivots = np.zeros((2, len(heights)))
        last_pivot = 1.0
        for count, number in enumerate(np.lexsort([np.negative(heights), ~has_block])):
            own = unknowns.per_dof(fields == number)
            sign, pivot = trace[number] or 1.0, 1.0
            if count:
                sums, schur = operator.couplings(unknowns.fields[number], inverse)
                # The field's Schur complement is about its own block minus the sums.
                if coupling := np.sign(unknowns.by_field(sums)[number]):
                    sign, pivot = coupling * last_pivot, -last_pivot
                    is_weak = own & (self.sizes < regularisation * schur)
                    np.copyto(self.shift, pivot * regularisation, where=is_weak)
                self.sizes += schur
            signs[number], pivots[number], last_pivot = sign, pivot, pivot
            if count + 1 < len(heights):
                known = own & free & (self.sizes > 0)
                np.divide(sign * pivot, self.sizes, out=inverse, where=known)
        self.negative = unknowns.per_dof(pivots[fields] < 0)
        self.is_complete = not any_rank(unknowns.comm, np.any(free & (self.sizes == 0)))
        self.is_finite = not any_rank(unknowns.comm, not np.isfinite(self.sizes).all())
        self.columns = np.where(self.sizes > 0, self.sizes, 1)
        np.reciprocal(np.sqrt(self.columns, out=self.columns), out=self.columns)
        self.signs = np.where(trace < 0, -1.0, 1.0)
        self._row_signs = signs[fields]
        self._unknowns = unknowns

    @cached_property
    def rows(self) -> np.ndarray:
        """The ``columns``, with a sign for each field that makes a Stokes system symmetric."""
        return self._unknowns.per_dof(self._row_signs) * self.columns

    @cached_property
    def typical_roots(self) -> np.ndarray:
        """For each component, the geometric mean of the square roots of its sizes.

        Times these, all components have one unit. A few heavy rows, as of a penalty, count little.
        """
        logs = np.log(self.columns)
        sums = self._unknowns.component_sums
        return np.exp(-sums(logs) / np.maximum(sums(np.ones_like(logs)), 1))


def is_symmetric(operator: Operator, scaling: Scaling, free: np.ndarray) -> bool:
    """Whether the scaled cell matrices equal their transposes, on a random vector."""
    if operator.is_symmetric or operator.reason:
        return operator.is_symmetric
    unknowns = operator.unknowns
    rows, columns = scaling.rows * free, scaling.columns * free
    # One cell is enough to rule out most forms.
    dofs = operator.cells.dofs[:1]
    left, right = (unknowns.spread(weights)[dofs] for weights in (rows, columns))
    sample = left[:, :, None] * operator.cells.matrices(np.arange(len(dofs))) * right[:, None]
    if any_rank(unknowns.comm, np.any(np.abs(sample - sample.swapaxes(1, 2)) > 1e-9)):
        return False
    x = np.random.default_rng(unknowns.comm.rank).random(len(rows)) - 0.5
    image = rows * operator.apply_cells(columns * x)
    other = columns * operator.apply_cells(rows * x, transposed=True)
    return not any_rank(unknowns.comm, np.any(np.abs(image - other) > 1e-11 * (1 + np.abs(image))))


def unit_ratios(operator: Operator, scaling: Scaling) -> np.ndarray:
    """Entry (i, j) converts a size of component j into one of i, or is zero if nothing does.

    Components of one field have a common unit if a constraint adds them up, as the divergence
    does. The constraint's rows give one ratio and the components' own rows another; the smaller
    one counts, so that a term that is only weak is not taken for a small unit.
    """
    unknowns = operator.unknowns
    fields, is_constraint = unknowns.field_of_component, scaling.is_constraint
    is_related = (fields[:, None] == fields) & ~is_constraint
    weights = np.zeros((len(fields), is_constraint.sum()))
    for component in np.flatnonzero((is_related.sum(axis=1) > 1) & is_constraint.any()):
        terms = operator.product(unknowns.per_dof(np.eye(len(fields))[component]))[1]
        weights[component] = unknowns.by_component(terms)[is_constraint]
    with np.errstate(divide="ignore", invalid="ignore"):
        tied = np.where(weights[:, None] > 0, weights / weights[:, None], 0).max(axis=2, initial=0)
    own = scaling.typical_roots
    result = is_related * np.minimum(tied, own / own[:, None])
    np.fill_diagonal(result, 1)
    return result
