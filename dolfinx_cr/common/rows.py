"""Rows of arrays: in slices, or grouped where they are equal."""

import numpy as np


def slices(count: int, step: int) -> list[slice]:
    """Consecutive slices of at most ``step`` rows."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def number_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in sorted order, several times faster than ``numpy.unique``.

    Returns:
        The number of each row, and the first row that has each number.
    """
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = np.any(ordered[1:] != ordered[:-1], axis=1)
    number = np.empty(len(rows), dtype=np.intp)
    number[order] = np.cumsum(is_new) - 1
    return number, order[is_new]
