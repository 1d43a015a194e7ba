"""XDMF's elements, with their includes and references followed, and the arrays in them."""

import re
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Self
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_cr.meshes.formats.numbers import integers, one_integer, parse_integers, parse_numbers
from dolfinx_cr.meshes.formats.source import companion, load, parse_xml, plain_text
from dolfinx_cr.meshes.raw import MeshError, check_count

MAX_DEPTH = 20
_STEP = r"(//?)([\w*]+)((?:\[[^\]]*\])*)"


def _select(root: Element, path: str) -> list[Element]:
    """The part of XPath and XPointer that writers of XDMF use."""
    path = re.sub(r"(?s)^xpointer\((.*)\)$", r"\1", path.strip())
    if numbered := re.fullmatch(r"element\(((?:/\d+)+)\)", path):
        path = re.sub(r"\d+", r"*[\g<0>]", numbered[1])
    if not re.fullmatch(f"(?:{_STEP})+", path):
        raise MeshError(f"its pointer {path[:80]} is not understood; write the data in its place")
    (document := Element("")).append(root)
    found = [document]
    for axis, tag, conditions in re.findall(_STEP, path):
        parents = found if axis == "/" else [inner for outer in found for inner in outer.iter()]
        found = []
        for parent in dict.fromkeys(parents):
            chosen = [child for child in parent if tag in ("*", child.tag)]
            for condition in re.findall(r"\[\s*([^\]]*?)\s*\]", conditions):
                if pair := re.fullmatch(r"""@(\w+)\s*=\s*(["'])(.*)\2""", condition):
                    chosen = [child for child in chosen if child.get(pair[1]) == pair[3]]
                elif tags := re.findall(r"self::(\w+)", condition):
                    chosen = [child for child in chosen if child.tag in tags]
                else:
                    chosen = chosen[one_integer(condition, "condition in a pointer") - 1 :][:1]
            found += chosen
    return found


def _slab(values: np.ndarray, selection: np.ndarray) -> np.ndarray:
    """Apply starts, strides and counts."""
    if selection.size != 3 * values.ndim or selection.min(initial=0) < 0:
        raise MeshError("a hyperslab does not fit its data; export it again")
    starts, strides, counts = integers(selection).reshape(3, -1).tolist()
    result = values[tuple(slice(a, None, b or 1) for a, b in zip(starts, strides, strict=True))]
    result = result[tuple(map(slice, counts))]
    if list(result.shape) != counts:
        raise MeshError("a hyperslab reaches beyond its data; export it again")
    return result


@dataclass(frozen=True)
class Item:
    """An element, with the document and the file that hold it."""

    element: Element
    root: Element
    path: Path
    depth: int = 0

    def get(self, *names: str, default: str = "") -> str:
        """The first of these attributes that is given, in lower case."""
        given = {name.lower(): value for name, value in self.element.attrib.items()}
        return next(
            (given[n.lower()].strip().lower() for n in names if n.lower() in given), default
        )

    @property
    def name(self) -> str:
        """Its name as written."""
        return self.element.get("Name", "")

    def below(self, element: Element) -> Self:
        if self.depth > MAX_DEPTH:
            raise MeshError("its includes or references go round in a circle; export it again")
        return replace(self, element=element, depth=self.depth + 1)

    def _included(self, include: Element) -> list[Self]:
        home = self
        if include.get("parse") == "text":
            return []
        if name := include.get("href"):
            path = companion(self.path, name, "included file")
            home = replace(self, root=parse_xml(load(path)), path=path)
        pointer = include.get("xpointer")
        return [
            home.below(found) for found in (_select(home.root, pointer) if pointer else [home.root])
        ]

    def children(self, tag: str) -> list[Self]:
        """Those with this tag, whether they stand here or are included or referred to."""
        items = []
        for child in self.element:
            items += self._included(child) if child.tag.endswith("include") else [self.below(child)]
        return [item.referent() for item in items if item.element.tag == tag]

    def referent(self) -> Self:
        if not (reference := self.element.get("Reference")):
            return self
        path = self.element.text or "" if reference.upper() == "XML" else reference
        if not (found := _select(self.root, path)):
            raise MeshError(f"its reference {path.strip()[:80]} leads nowhere; export it again")
        return self.below(found[0]).referent()

    def numbers(self, name: str) -> np.ndarray:
        """The numbers in an attribute."""
        return parse_numbers(self.get(name).encode())

    def array(self) -> np.ndarray:
        """The values of the only data item of this element."""
        if len(items := self.children("DataItem")) != 1:
            raise MeshError(f"its {self.element.tag} has {len(items)} data items; export it again")
        return items[0].values()

    def values(self) -> np.ndarray:
        """The values of this data item."""
        shape = integers(self.numbers("Dimensions")).tolist()
        check_count(max(shape[0] if len(shape) > 1 else 0, prod(shape) // 40), "rows of data")
        kind, parts = self.get("ItemType", default="uniform"), self.children("DataItem")
        function = re.sub(r"\s", "", self.get("Function"))
        if kind == "uniform" and not function:
            values = self._stored(prod(shape))
        elif kind == "hyperslab" and len(parts) == 2:
            values = _slab(parts[1].values(), parts[0].values())
        elif re.fullmatch(r"join\(\$\d((,\$\d)*|(;\$\d)*)\)", function):
            order = list(map(int, re.findall(r"\d", function)))
            arrays = [parts[index].values().ravel() for index in order if index < len(parts)]
            if len(arrays) != len(order) or ("," in function and len(set(map(len, arrays))) > 1):
                raise MeshError("the arrays of a JOIN do not match; export it again")
            values = np.column_stack(arrays) if "," in function else np.concatenate(arrays)
        else:
            raise MeshError(
                f"its data item of the type {kind} {function[:40]} is not read; write the "
                "values out"
            )
        if not shape:
            return values
        if values.size != prod(shape) or min(shape) < 0 or len(shape) > 8:
            raise MeshError(
                "it is truncated, or its Dimensions do not match its data; export it again"
            )
        is_by_column = self.get("Major") == "column" and values.ndim == 1
        return values.reshape(shape, order="F" if is_by_column else "C")

    def _stored(self, count: int) -> np.ndarray:
        style, number = self.get("Format", default="xml"), self.get("NumberType", "DataType")
        text = " ".join([self.element.text or "", *(child.tail or "" for child in self.element)])
        if style == "hdf":
            return self._from_hdf5(text.strip())
        if style == "xml":
            names = [
                child.get("href", "") for child in self.element if child.get("parse") == "text"
            ]
            files = [
                plain_text(load(companion(self.path, name, "included file"))) for name in names
            ]
            is_whole = number in ("int", "uint", "char", "uchar")
            return (parse_integers if is_whole else parse_numbers)(
                b" ".join([text.encode(), *files])
            )
        size = "1" if "char" in number else self.get("Precision", default="4")
        letter = {"int": "i", "char": "i", "uint": "u", "uchar": "u"}.get(number, "f")
        if style != "binary" or letter + size not in [
            "i1",
            "i2",
            "i4",
            "i8",
            "u1",
            "u2",
            "u4",
            "u8",
            "f4",
            "f8",
        ]:
            raise MeshError(f"its data of the format {style[:30]} are not read; write them to HDF5")
        dtype = np.dtype({"big": ">", "little": "<"}.get(self.get("Endian"), "=") + letter + size)
        path = companion(self.path, text.strip(), "data file")
        data = path.read_bytes() if self.get("Compression", default="raw") == "raw" else load(path)
        data = data[one_integer(self.get("Seek", default="0"), "Seek") :]
        return np.frombuffer(data, dtype, min(count, len(data) // dtype.itemsize))

    def _from_hdf5(self, text: str) -> np.ndarray:
        import h5py

        # The names of DOLFINx's mesh tags are part of the location, and may hold : and |.
        slab = re.fullmatch(r"(?s)(.*)\|([\d\s]*:[\d\s:]*)", text)
        text, selection = slab.groups() if slab else (text, "")
        rooted = re.fullmatch(r"(?s)((?:FILE:)?+..+?):\s*(/.*)", text)
        name, location = rooted.groups() if rooted else text.rpartition(":")[::2]
        path = companion(self.path, name.strip().removeprefix("FILE:"), "data file")
        try:
            with h5py.File(path, "r") as file:
                dataset = file.get(location.strip() or "/")
                if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
                    raise MeshError(f"{name} has no array {location[:80]}; export both files again")
                check_count(dataset.size // 40, "rows of data")
                values = np.asarray(dataset[()])
        except (OSError, KeyError, RuntimeError, TypeError) as error:
            cause = " ".join(str(error).split())[:100]
            if path.read_bytes().startswith(b"version https://git-lfs"):
                cause = "it is a Git LFS pointer: run git lfs pull"
            raise MeshError(f"its data file {name} cannot be read as HDF5 ({cause})") from None
        if selection:
            return _slab(values, parse_numbers(" ".join(selection.split(":")[:3]).encode()))
        return values
