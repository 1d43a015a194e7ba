"""VTK's legacy format, as text or binary. meshio reads neither its Lagrange cells nor POLYDATA."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from dolfinx_cr.meshes.formats.numbers import (
    integers,
    one_integer,
    parse_integers,
    parse_numbers,
    record_starts,
    truncated,
    word_starts,
)
from dolfinx_cr.meshes.formats.source import decode, plain_text
from dolfinx_cr.meshes.formats.vtk_cells import POLYDATA_TYPES, Cells, structured, vtk_mesh
from dolfinx_cr.meshes.raw import MeshError, RawMesh, check_count

_TYPES = {"bit": "u1", "char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": "u" + dtype[1] for name, dtype in _TYPES.items()}
_TYPES |= {"float": "f4", "double": "f8", "vtkidtype": "i4"}
_TYPES |= {f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_POLYDATA = dict(
    zip(("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"), POLYDATA_TYPES, strict=True)
)
#: Numbers per point or cell of the attributes that have only a name and a type.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(["GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS", "PROCESS_IDS"], 1)


class _Cursor:
    """Reads words and arrays from the front."""

    def __init__(self, data: bytes, is_binary: bool):
        self._data, self._at, self.is_binary = data, 0, is_binary
        self._starts = None if is_binary else np.append(word_starts(data), len(data))

    def match(self, pattern: bytes) -> bytes:
        """Pass over the pattern if it comes next, and return it."""
        found = re.compile(pattern, re.IGNORECASE).match(self._data, self._at)
        self._at = found.end() if found else self._at
        return found[0] if found else b""

    def word(self) -> str:
        return decode(self.match(rb"\s*\S+").strip())

    def count(self, what: str) -> int:
        count = one_integer(self.word(), f"count of {what}")
        check_count(count / 40 if what == "entries" else count, what, len(self._data))
        return count

    def _texts(self, count: int) -> np.ndarray:
        self.match(rb"[ \t]*\r?\n")
        for _ in range(count):
            if not self.is_binary:
                self.match(rb".*\n?")
            elif first := self.match(rb"(?s:.)"):  # Its two high bits give the size of the length.
                size = 2 ** (3 - (first[0] >> 6)) - 1
                length = bytes([first[0] & 63]) + self._data[self._at : self._at + size]
                self._at = min(len(self._data), self._at + size + int.from_bytes(length))
        return np.zeros(0, dtype=str)

    def array(self, count: int, name: str) -> np.ndarray:
        """So many numbers of the type that VTK calls ``name``."""
        if (name := name.lower()) in ("string", "utf8_string", "variant"):
            return self._texts(count)
        if name not in _TYPES:
            raise MeshError(f"it has data of the unknown type {name[:30]!r}; export it again")
        dtype, start = np.dtype(">" + _TYPES[name]), self._at
        if self._starts is not None:
            if (last := int(np.searchsorted(self._starts, start)) + count) >= len(self._starts):
                raise truncated()
            self._at = int(self._starts[last])
            text = self._data[start : self._at]
            values = (parse_numbers if dtype.kind == "f" else parse_integers)(text)
        else:
            start += len(self.match(rb"[ \t]*\r?\n"))
            self._at = start + ((count + 7) // 8 if name == "bit" else count * dtype.itemsize)
            if self._at > len(self._data):
                raise truncated()
            values = np.frombuffer(self._data[start : self._at], dtype)
            values = np.unpackbits(values)[:count] if name == "bit" else values
        if len(values) != count:
            raise truncated()
        self.match(rb"\s*METADATA(?s:.*?)(?:\n[ \t\r]*\n|\Z)")
        return values

    def numbers(self, count: int, name: str) -> np.ndarray:
        if (values := self.array(count, name)).dtype.kind == "U":
            raise MeshError("it has text where numbers should be; export it again")
        return values


def _connectivity(cursor: _Cursor) -> tuple[np.ndarray, np.ndarray]:
    count, size = cursor.count("cells"), cursor.count("entries")
    if cursor.match(rb"\s*OFFSETS\b"):
        offsets = integers(cursor.numbers(count, cursor.word()))
        if not cursor.match(rb"\s*CONNECTIVITY\b"):
            raise truncated(" within its cells")
        return offsets if count else np.zeros(1, int), integers(cursor.numbers(size, cursor.word()))
    values = integers(cursor.numbers(size, "int"))
    starts = record_starts(values, slice(0, 1), lambda header: 1 + header[0])
    if len(starts) != count + 1:
        raise truncated(" within its cells")
    return starts - np.arange(len(starts)), np.delete(values, starts[:-1])


def _attributes(cursor: _Cursor, keyword: str, count: int) -> dict[str, np.ndarray]:
    """Read one attribute or field, and return those of its arrays that are scalar."""
    name, colour = unquote(cursor.word()), "unsigned_char" if cursor.is_binary else "float"
    if keyword == "SCALARS":
        # FreeFEM leaves out the space between the type and the number of components.
        dtype, digits = cursor.word(), cursor.match(rb"[ \t]+\d+(?=[ \t\r]*\n|\s+LOOKUP)")
        if dtype[:-1].lower() in _TYPES and dtype[-1].isdecimal():
            dtype, digits = dtype[:-1], dtype[-1].encode()
        cursor.match(rb"\s*LOOKUP_TABLE\s+\S+")
        width = one_integer(digits or b"1", "number of components")
        values = cursor.array(count * width, dtype)
        return {name: values} if width == 1 else {}
    arrays: dict[str, np.ndarray] = {}
    if keyword == "FIELD":
        for _ in range(cursor.count("arrays")):
            if (name := unquote(cursor.word())) != "NULL_ARRAY":
                width, length = cursor.count("components"), cursor.count("entries")
                values = cursor.array(width * length, cursor.word())
                arrays |= {name: values} if (width, length) == (1, count) else {}
    elif keyword == "LOOKUP_TABLE":
        cursor.array(4 * cursor.count("colours"), colour)
    elif keyword == "COLOR_SCALARS":
        cursor.array(count * cursor.count("components"), colour)
    elif keyword == "TEXTURE_COORDINATES":
        cursor.array(count * cursor.count("components"), cursor.word())
    elif keyword in _WIDTHS:
        cursor.array(count * _WIDTHS[keyword], cursor.word())
    else:
        raise MeshError(
            f"it has {keyword[:30]!r} where a keyword should be, so that is unknown or a count is "
            "wrong; export it again"
        )
    return arrays


def read_vtk(path: Path, data: bytes) -> RawMesh:
    """Read an unstructured grid or POLYDATA; cell data become tags."""
    header = re.search(rb"(?i)[\r\n]\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", data[:65536])
    if not header:
        raise MeshError("it is truncated or corrupt: its header names no DATASET; export it again")
    if (dataset := header[2].decode().upper()) not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        raise structured(dataset) if data[header.end() :].strip() else truncated()
    is_binary, data = header[1].upper() == b"BINARY", data[header.end() :]
    cursor = _Cursor(data if is_binary else plain_text(data), is_binary)
    parts, arrays, section, count = dict[str, tuple[np.ndarray, ...]](), {}, "", 0
    while keyword := cursor.word().upper():
        if keyword in parts:
            raise MeshError(f"it has {keyword} twice; export one mesh to a file")
        if keyword == "POINTS":
            parts[keyword] = (cursor.numbers(3 * cursor.count("points"), cursor.word()),)
        elif keyword == "CELLS" or keyword in _POLYDATA:
            parts[keyword] = _connectivity(cursor)
        elif keyword == "CELL_TYPES":
            parts[keyword] = (integers(cursor.numbers(cursor.count("cells"), "int")),)
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            section, count = keyword, cursor.count("values")
        else:
            for name, values in _attributes(cursor, keyword, count).items():
                if section == "CELL_DATA":
                    arrays[f"{name} (again)" if name in arrays else name] = values
    needed = ["POINTS"] + ["CELLS", "CELL_TYPES"] * (dataset != "POLYDATA")
    if missing := [keyword for keyword in needed if keyword not in parts]:
        raise MeshError(f"it is truncated, or lacks {missing[0]}; export it again")
    lists: list[Cells] = [
        (np.full(len(parts[keyword][0]) - 1, number), parts[keyword][0], parts[keyword][1])
        for keyword, number in _POLYDATA.items()
        if keyword in parts
    ]
    if "CELL_TYPES" in needed:
        lists.append((parts["CELL_TYPES"][0], parts["CELLS"][0], parts["CELLS"][1]))
    return vtk_mesh([(parts["POINTS"][0].reshape(-1, 3), lists, arrays)], [])
