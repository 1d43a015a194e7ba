"""The bytes of a file, unpacked and in one encoding, and the files that it refers to."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dolfinx_cr.meshes.raw import MeshError

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
#: No mesh shrinks by more than this when it is packed.
MAX_PACKING = 2000


def _unpacked(data: bytes) -> bytes:
    for magic, opener in _PACKED.items():
        if data.startswith(magic):
            try:
                unpacked = opener(io.BytesIO(data)).read(limit := MAX_PACKING * len(data))
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise MeshError(f"it is truncated or corrupt ({error}); copy it again") from None
            if len(unpacked) == limit:
                raise MeshError(f"it unpacks to over {MAX_PACKING} times its size, as no mesh does")
            return unpacked
    return data


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for pattern, encoding in (
        (rb"(?:[\t-~]\0){8}", "utf-16-le"),
        (rb"(?:\0[\t-~]){8}", "utf-16-be"),
    ):
        if re.match(pattern, data):
            return encoding
    return None


def load(path: Path) -> bytes:
    """The contents; text in UTF-16 or UTF-32 becomes UTF-8, and a byte-order mark goes."""
    data = _unpacked(path.read_bytes())
    if encoding := _wide_encoding(data):
        data = data.decode(encoding, errors="replace").encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    return data


def plain_stem(path: Path) -> str:
    """The file's name without its extension, and without that of its packing."""
    return (path.with_suffix("") if path.suffix.lower() in PACKED_SUFFIXES else path).stem


def decode(data: bytes) -> str:
    """Text as UTF-8 or, failing that, Windows-1252. Only names depend on the choice."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def plain_text(data: bytes) -> bytes:
    """Text with every kind of line end as a newline, and without the padding that may follow it."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\0\x1a")


def companion(path: Path, name: str, what: str) -> Path:
    """The file that ``path`` refers to by this name."""
    spellings = name, name.replace("\\", "/"), re.split(r"[\\/]", name)[-1]
    for candidate in (path.parent / spelling for spelling in spellings):
        try:
            if candidate.is_file():
                return candidate
        except OSError:  # The name is too long.
            continue
    raise MeshError(f"its {what} {name[:200]} is missing; keep the files together")


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root element; an encoding that the text declares but does not have is overlooked."""
    data = plain_text(data).lstrip()
    declaration = re.match(rb"<\?xml[^>]*?(?:encoding\s*=\s*[\"']([\w-]+)[^>]*)?\?>", data)
    data, encoding = (data[declaration.end() :], declaration[1]) if declaration else (data, None)
    try:
        text = data.decode(encoding.decode()) if encoding and b"utf" not in encoding.lower() else ""
    except (LookupError, ValueError):
        text = ""
    # Many writers use XInclude without declaring it.
    text = (text or decode(data)).replace("<xi:", "<xi_").replace("</xi:", "</xi_")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        raise MeshError(f"its XML is truncated or corrupt ({error}); export it again") from None
