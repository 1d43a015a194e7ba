"""VTK's XML formats for unstructured grids and polygons, in any number of pieces."""

import base64
import binascii
import lzma
import re
import zlib
from bisect import bisect_right
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_cr.meshes.formats.numbers import (
    integers,
    one_integer,
    parse_integers,
    parse_numbers,
    truncated,
)
from dolfinx_cr.meshes.formats.source import companion, load, parse_xml
from dolfinx_cr.meshes.formats.vtk_cells import POLYDATA_TYPES, Cells, DataSet, structured, vtk_mesh
from dolfinx_cr.meshes.raw import MeshError, RawMesh, check_count, listing

_POLYDATA = dict(zip(("Verts", "Lines", "Polys", "Strips"), POLYDATA_TYPES, strict=True))
_KNOWN = {"Points", "Cells", "CellData", "PointData", "FieldData", *_POLYDATA}
_UNPACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def _from_base64(text: bytes) -> bytes:
    """A header may be encoded on its own, with padding after it."""
    try:
        return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
    except binascii.Error:
        raise MeshError("its binary data are truncated or corrupt; export it again") from None


class _File:
    """The XML of a file, and the arrays in it."""

    def __init__(self, data: bytes):
        self._appended, self._is_raw = b"", False
        if tag := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            self._is_raw, self._appended = b"raw" in tag[1], data[tag.end() :]
            data = data[: tag.start()] + b"</VTKFile>"
        self.root = root = parse_xml(data)
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        offsets = {one_integer(item.get("offset", "0"), "offset") for item in root.iter()}
        self._offsets = sorted(offsets)

    def _dtype(self, name: str) -> np.dtype:
        if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", name):
            raise MeshError(f"it has data of the type {name[:30]!r}, which is not read")
        return np.dtype(name.lower()).newbyteorder(self._order)  # type: ignore[arg-type]

    def _payload(self, data: bytes | memoryview, size: int) -> bytes | memoryview:
        """The ``size`` bytes behind a header."""
        word = self._dtype(self.root.get("header_type", "UInt32"))
        if not (compressor := self.root.get("compressor")):
            return data[word.itemsize : word.itemsize + size]
        if compressor not in _UNPACKERS:
            raise MeshError(f"it is packed by {compressor[:40]}; save it with ZLib, or unpacked")
        words = np.frombuffer(data, word, len(data) // word.itemsize)
        if not len(words) or not 0 <= words[0] <= len(words) - 3:
            raise truncated(" within its binary data")
        unpacked, start = bytearray(), (3 + int(words[0])) * word.itemsize
        for length in integers(words[3 : 3 + int(words[0])]).tolist():
            try:
                block = data[start : (start := start + length)]
                unpacked += _UNPACKERS[compressor]().decompress(block, max(1, size - len(unpacked)))
            except (zlib.error, lzma.LZMAError):
                raise MeshError("its packed data are corrupt; export it again") from None
        return memoryview(unpacked)

    def array(self, item: Element | None, count: int) -> np.ndarray:
        """The values of a ``DataArray``, which must be so many."""
        if item is None or not count:
            if count:
                raise MeshError("it lacks an array of its points or cells; export it again")
            return np.zeros(0, dtype=np.int64)
        dtype, style = self._dtype(item.get("type", "")), item.get("format", "ascii").lower()
        text = " ".join([item.text or "", *(child.tail or "" for child in item)]).encode()
        data: bytes | memoryview
        if style == "ascii":
            values = (parse_numbers if dtype.kind == "f" else parse_integers)(text)
        else:
            start = one_integer(item.get("offset", "0"), "offset")
            if style == "appended" and self._is_raw:
                data = memoryview(self._appended)[start:]
            else:
                end = [*self._offsets, None][bisect_right(self._offsets, start)]
                text = self._appended[start:end].partition(b"<")[0] if style == "appended" else text
                data = _from_base64(text)
            data = self._payload(data, count * dtype.itemsize)
            values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        if len(values) != count:
            raise truncated(f" within its array {item.get('Name', '')[:40]}")
        return values


def _count(element: Element, what: str) -> int:
    text = element.get(f"NumberOf{what}", "1" if what == "Components" else "0")
    return check_count(one_integer(text, f"NumberOf{what}"), what.lower())


def _cells(file: _File, piece: Element, tag: str) -> Cells:
    count = _count(piece, tag)
    items = {item.get("Name", "").lower(): item for item in piece.findall(f"{tag}/DataArray")}
    if not count and (items.get("offsets", piece).text or "").strip().strip("A=0").isdecimal():
        raise truncated(" within its cells")
    offsets = np.append(0, integers(file.array(items.get("offsets"), count)))
    check_count(offsets[-1] / 40, "cells")
    nodes = integers(file.array(items.get("connectivity"), int(offsets[-1])))
    if tag in _POLYDATA:
        return np.full(count, _POLYDATA[tag]), offsets, nodes
    return integers(file.array(items.get("types"), count)), offsets, nodes


def _read_piece(file: _File, piece: Element, tags: list[str], warnings: list[str]) -> DataSet:
    item = piece.find("Points/DataArray")
    width = (
        3 if item is None or "NumberOfComponents" not in item.attrib else _count(item, "Components")
    )
    if width not in (2, 3):
        raise MeshError(f"its points have {width} coordinates; give a mesh in 2D or 3D")
    points = file.array(item, _count(piece, "Points") * width).reshape(-1, width)
    lists, arrays = [_cells(file, piece, tag) for tag in tags], {}
    for item in piece.findall("CellData/*"):
        name = item.get("Name", "")
        name += " (again)" * (name in arrays)
        if item.get("type") in ("String", "Bit"):
            arrays[name] = np.zeros(0, dtype=str)
        elif _count(item, "Components") == 1:
            arrays[name] = file.array(item, sum(len(types) for types, *_ in lists))
    if unknown := [child.tag for child in piece if child.tag not in _KNOWN]:
        warnings.append(f"its element {listing(unknown)} is unknown, and is not read")
    return points, lists, arrays


def _pieces(path: Path, data: bytes, warnings: list[str], is_piece: bool) -> list[DataSet]:
    file = _File(data)
    dataset = file.root.get("type", "")
    pieces = file.root.findall("*/Piece")
    if dataset in ("UnstructuredGrid", "PolyData"):
        tags = list(_POLYDATA) if dataset == "PolyData" else ["Cells"]
        meshes = [_read_piece(file, piece, tags, warnings) for piece in pieces]
    elif dataset in ("PUnstructuredGrid", "PPolyData") and not is_piece:
        files = [companion(path, piece.get("Source", ""), "piece") for piece in pieces]
        meshes = [part for other in files for part in _pieces(other, load(other), warnings, True)]
    elif entries := [item.attrib["file"] for item in file.root.findall(".//*[@file]")]:
        raise MeshError(
            f"it is only an index of other files; give one of them, such as {entries[0]}"
        )
    else:
        raise structured(repr(dataset[:40]))
    if not meshes:
        raise MeshError("it has no piece with points and cells; export it again")
    return meshes


def read_vtu(path: Path, data: bytes) -> RawMesh:
    """Read all pieces, also those in other files; cell data become tags."""
    warnings = list[str]()
    return vtk_mesh(_pieces(path, data, warnings, False), warnings)
