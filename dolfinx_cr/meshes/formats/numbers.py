"""Numbers in text or binary data."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_cr.common.rows import BATCH, slices
from dolfinx_cr.meshes.formats.source import decode
from dolfinx_cr.meshes.raw import MeshError

#: Bytes of text that are worked on at once.
PIECE = 2**18


def truncated(where: str = "") -> MeshError:
    """The error for data that end too early."""
    return MeshError(f"it is truncated{where}, or a count in it is wrong; export it again")


def _not_a_number(text: bytes) -> MeshError:
    number = rb"[-+]?(?:(?:\d+\.?\d*+|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)(?!\S)"
    found = re.search(rb"(?i)(?<!\S)(?!" + number + rb")\S{1,30}", text)
    word = decode(found[0]) if found else ""
    comma = re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", word)
    remedy = "write decimal points, not commas" if comma else "export it again"
    return MeshError(f"it has {word!r} where a number should be; {remedy}")


def pieces(text: bytes) -> Iterator[bytes]:
    """Whole lines, few at a time: each copy of all of a large text would need fresh memory."""
    start = 0
    while end := text.find(b"\n", start + PIECE) + 1:
        yield text[start:end]
        start = end
    yield text[start:]


def parse_numbers(text: bytes) -> np.ndarray:
    """All whitespace-separated numbers, also with Fortran's exponents 1.0D3 and 1.0-100."""
    if len(text) <= PIECE:
        return _parse_piece(text)
    # NumPy would enlarge its result again and again. Room that stays untouched costs nothing.
    values, count = np.empty(len(text) // 2 + 1), 0
    for part in map(_parse_piece, pieces(text)):
        values[count : count + len(part)] = part
        count += len(part)
    values.resize(count, refcheck=False)
    return values


def _parse_piece(text: bytes) -> np.ndarray:
    if not text or text.isspace():
        return np.zeros(0)
    try:
        return np.fromstring(text, sep=" ")
    except ValueError:
        text = re.sub(rb"(?<=[\d.])[dDqQ](?=[-+]?\d)", b"e", text)
        text = re.sub(rb"(\.\d*+)(?=[-+]\d{1,3}(?!\S))", rb"\1e", text)
    try:
        return np.fromstring(text, sep=" ")
    except ValueError:
        raise _not_a_number(text) from None


def integers(values: np.ndarray) -> np.ndarray:
    """Numbers that must be whole."""
    rows = np.atleast_1d(values)
    for part in slices(len(rows), BATCH) if rows.dtype.kind == "f" else ():
        if np.any(rows[part] != np.rint(rows[part])):
            raise MeshError("it has a fraction where a whole number should be; export it again")
        if np.any(np.abs(rows[part]) >= 2**53):
            raise MeshError("it has a whole number past the limit of 2^53; renumber the mesh")
    return values.astype(np.int64)


def parse_integers(text: bytes) -> np.ndarray:
    """Whole numbers, exact in all 64 bits."""
    values = parse_numbers(text)
    is_large = max(values.max(initial=0), -values.min(initial=0)) >= 2**53
    if is_large and re.fullmatch(rb"(?:\s*+-?\d{1,20}+(?!\S))*+\s*", text):
        exact = list(map(int, text.split()))
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(exact) and max(exact) <= np.iinfo(dtype).max:
                return np.array(exact, dtype)
    return integers(values)


def one_integer(text: bytes | str, what: str) -> int:
    """A whole number that stands alone."""
    text = text if isinstance(text, str) else decode(text)
    if not re.fullmatch(r"\s*[-+]?[0-9]{1,18}\s*", text):
        raise MeshError(f"its {what} is {text[:30]!r}, not a whole number; export it again")
    return int(text)


def word_starts(text: bytes) -> np.ndarray:
    """The position of each whitespace-separated word."""
    is_word = np.zeros(len(text) + 1, dtype=bool)
    np.greater(np.frombuffer(text, np.uint8), 32, out=is_word[1:])
    return np.flatnonzero(is_word[1:] > is_word[:-1])


def words_per_line(text: bytes) -> np.ndarray:
    """The number of words on each line that has any."""
    parts = []
    for piece in pieces(text):
        ends = np.append(np.flatnonzero(np.frombuffer(piece, np.uint8) == ord("\n")), len(piece))
        counts = np.diff(np.searchsorted(word_starts(piece), ends), prepend=0)
        parts.append(counts[counts > 0])
    return np.concatenate(parts)


def record_starts(
    values: np.ndarray, key: slice, length: Callable[[np.ndarray], int]
) -> np.ndarray:
    """Where each record begins, and the last one ends. Runs of alike records go in one step.

    Args:
        values: The records, one after the other.
        key: The entries of a record that decide its length.
        length: That length, from these entries.
    """
    strides, counts, start, window = [0], [1], 0, 16
    while start < len(values):
        if start + key.stop > len(values):
            raise truncated(" within an element")
        header = values[start + key.start : start + key.stop]
        if not key.stop <= (stride := int(length(header))) <= len(values) - start:
            raise truncated(" within an element")
        count = min(window, (len(values) - start) // stride)
        rows = values[start : start + count * stride].reshape(count, stride)
        alike = (rows[:, key] == header).all(axis=1)
        count = count if alike.all() else max(1, int(alike.argmin()))
        strides.append(stride)
        counts.append(count)
        start, window = start + count * stride, 4 * count
    return np.cumsum(np.repeat(strides, counts))


def rows_at(values: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """The ``width`` entries from each start on."""
    if not len(starts):
        return np.zeros((0, width), values.dtype)
    return np.lib.stride_tricks.sliding_window_view(values, width)[starts]


class Numbers:
    """A sequence of numbers, read from the front. Binary data need a byte order."""

    def __init__(self, data: bytes, byte_order: str | None = None):
        self._order, self._position = byte_order, 0
        self._data = data if byte_order else parse_numbers(data)

    @property
    def remaining(self) -> int:
        """Numbers left in text, or bytes left in binary data."""
        return len(self._data) - self._position

    def take(self, count: int, dtype: str = "f8") -> np.ndarray:
        """The next numbers; ``dtype`` is how binary data store them."""
        size = int(count) * (np.dtype(dtype).itemsize if self._order else 1)
        if not 0 <= size <= self.remaining:
            raise truncated()
        start, self._position = self._position, self._position + size
        if self._order:
            values = np.frombuffer(self._data, self._order + dtype, count, start)
        else:
            values = np.asarray(self._data[start : self._position])
        return values if dtype == "f8" else integers(values)

    def one(self, dtype: str = "i4") -> int:
        """The next whole number."""
        return int(self.take(1, dtype)[0])

    def require_end(self) -> None:
        """Refuse data beyond what the counts announced."""
        rest = self._data[self._position :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise MeshError("it holds more entries than its counts announce; export it again")
