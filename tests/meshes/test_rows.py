"""Rows are numbered as ``numpy.unique`` numbers them, however their keys are packed."""

import numpy as np
import pytest

from dolfinx_cr.common.rows import distinct, number_rows

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("columns", [1, 2, 3, 7])
@pytest.mark.parametrize(
    "values",
    [
        np.array([-128, 0, 127], dtype=np.int8),
        np.array([0, 1, 2**21 - 1], dtype=np.int32),
        np.array([-1, 5, 2**31 - 2]),
        np.array([2**63 - 2**31, 2**63 - 2, 2**63 - 1]),
        np.array([-(2**63), 0, 2**63 - 1]),
        np.array([-0.5, 0.25, 1e300]),
    ],
)
def test_rows_are_numbered_in_sorted_order(values, columns):
    rows = np.random.default_rng(0).choice(values, (300, columns))
    _, first, number = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(number_rows(rows)[0], number.ravel())
    np.testing.assert_array_equal(number_rows(rows)[1], first)
    assert [len(part) for part in number_rows(rows[:0])] == [0, 0]


@pytest.mark.parametrize("count", [1, 3, 1000])
def test_many_rows_are_numbered_across_the_parts(count):
    rows = np.random.default_rng(0).integers(count, size=(200_000, 2))
    _, first, number = np.unique(rows @ [count, 1], return_index=True, return_inverse=True)
    np.testing.assert_array_equal(number_rows(rows)[0], number)
    np.testing.assert_array_equal(number_rows(rows)[1], first)


@pytest.mark.parametrize("shape", [(0,), (1,), (50, 3)])
def test_distinct_values_are_sorted(shape):
    values = np.random.default_rng(0).integers(-20, 20, shape)
    assert distinct(values).tolist() == sorted(set(values.ravel().tolist()))
