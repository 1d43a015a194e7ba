"""Decoding of text files, and reading numbers from text or binary data."""

import codecs
import gzip
from pathlib import Path

import numpy as np

from dolfinx_cr.meshes.raw import MeshError


def without_bom(data: bytes) -> bytes:
    """Drop a byte-order mark; text that it marks as UTF-16 or UTF-32 becomes UTF-8."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(data: bytes) -> str:
    """Text as UTF-8 or, failing that, Windows-1252. Only names depend on the choice."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_text(path: Path) -> str:
    """A text file, or a gzipped one, with every kind of line end as a newline."""
    data = path.read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    return decode(without_bom(data)).replace("\r\n", "\n").replace("\r", "\n")


def parse_numbers(text: bytes | str) -> np.ndarray:
    """All whitespace-separated numbers."""
    if not text.strip():
        return np.zeros(0)
    try:
        return np.fromstring(text, sep=" ")
    except ValueError:
        raise MeshError("it has text where numbers should be; export it again") from None


def integers(values: np.ndarray) -> np.ndarray:
    """Numbers that must be whole."""
    if values.dtype.kind == "f" and not np.all(np.abs(values) < 2**53) or np.any(values % 1):
        raise MeshError("it has a fraction where a whole number should be; export it again")
    return values.astype(np.int64)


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
        size = count * (np.dtype(dtype).itemsize if self._order else 1)
        if not 0 <= size <= self.remaining:
            raise MeshError("it is truncated, or a count in it is wrong; export it again")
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
