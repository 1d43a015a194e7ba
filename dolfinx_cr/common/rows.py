"""Rows of arrays: in slices, or grouped where they are equal."""

import numpy as np

#: Rows that are worked on at once: few enough to stay in the cache.
BATCH = 2**13


def slices(count: int, step: int) -> list[slice]:
    """Consecutive slices of at most ``step`` rows."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def as_index(places: np.ndarray) -> np.ndarray | slice:
    """Flat indices, or a slice if they are consecutive, which NumPy follows far more quickly."""
    flat = places.ravel()
    if len(flat) and np.all(np.diff(flat) == 1):
        return slice(int(flat[0]), int(flat[-1]) + 1)
    return flat.astype(np.intp)


def put_rows(target: np.ndarray, rows: np.ndarray | slice, values: np.ndarray) -> None:
    """``target[rows] = values``. Each row moves as one item, as NumPy is slow on short rows."""
    if values.dtype != target.dtype or values.strides[1] != values.itemsize:
        values = np.ascontiguousarray(values, target.dtype)
    item = np.dtype((np.void, target.itemsize * target.shape[1]))
    target.view(item)[:, 0][rows] = values.view(item)[:, 0]


def distinct(values: np.ndarray) -> np.ndarray:
    """Like ``numpy.unique``, whose hash table takes 40 times as long for a million integers."""
    ordered = np.sort(values, axis=None)
    is_new = np.ones(len(ordered), dtype=bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new]


def _sort_keys(rows: np.ndarray) -> list[np.ndarray]:
    """The columns, those of integers packed into as few keys as keep their order."""
    if rows.dtype.kind != "i" or not rows.size:
        return list(rows.T)
    least = int(rows.min())
    span = int(rows.max()) - least + 1
    if span > 2**31:
        return list(rows.T)
    keys, bound = list[np.ndarray](), 2**63
    for column in rows.T:
        if bound * span >= 2**63:
            keys.append(np.subtract(column, least, dtype=np.int64))
            bound = span
        else:
            keys[-1] *= span
            keys[-1] += column
            keys[-1] -= least
            bound *= span
    return keys


def number_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in sorted order, several times faster than ``numpy.unique``.

    Returns:
        The number of each row, and the first row that has each number.
    """
    keys = _sort_keys(rows)
    order = np.lexsort(keys[::-1])
    is_new = np.zeros(len(rows), dtype=bool)
    is_new[:1] = True
    number, last = np.empty(len(rows), dtype=np.intp), -1
    # In parts, as fresh memory for the whole would cost more than the work.
    for part in slices(len(rows), 2**16):
        start = max(part.start - 1, 0)
        for key in keys:
            ordered = key.take(order[start : part.stop])
            is_new[start + 1 : part.stop] |= ordered[1:] != ordered[:-1]
        numbers = last + np.cumsum(is_new[part])
        number[order[part]], last = numbers, numbers[-1]
    return number, order[is_new]
