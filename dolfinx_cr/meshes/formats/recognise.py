"""Tells a file's format by its content and, where that says nothing, by its extension."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from dolfinx_cr.meshes.formats.abaqus import read_abaqus
from dolfinx_cr.meshes.formats.dolfin import read_dolfin_hdf5, read_dolfin_xml
from dolfinx_cr.meshes.formats.gmsh import read_gmsh
from dolfinx_cr.meshes.formats.medit import read_medit
from dolfinx_cr.meshes.formats.netgen import read_netgen
from dolfinx_cr.meshes.formats.source import PACKED_SUFFIXES, decode, plain_text
from dolfinx_cr.meshes.formats.through_meshio import MESHIO_FORMATS, read_with_meshio
from dolfinx_cr.meshes.formats.vtk import read_vtk
from dolfinx_cr.meshes.formats.vtu import read_vtu
from dolfinx_cr.meshes.formats.xdmf import read_xdmf
from dolfinx_cr.meshes.raw import MeshError, RawMesh

type Reader = Callable[[Path, bytes], RawMesh]

_COMMENTS = rb"(?:\s*+#.*+)*+\s*+"
_XML = rb"(?s:\s*+(?:(?:<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>\[]*+(?:\[.*?\])?\s*>)\s*+)*+)"
_IN_GMSH = "open it in Gmsh, and export it as a .msh file"
_DOWNLOAD = "download the raw file again"


def _foreign(name: str, remedy: str) -> str:
    return f"it is {name}, which is not read; {remedy}"


#: How files begin, each with its reader or with the reason to refuse it. The first match counts.
_BEGINNINGS: list[tuple[bytes, Reader | str]] = [
    (rb"version https://git-lfs", "it is a Git LFS pointer, not the mesh; run git lfs pull"),
    (rb"\S*/annex/objects/", "it is a git-annex pointer, not the mesh; run git annex get"),
    (
        rb"(?i)\s*(?:<\?xml.*?>\s*)?(?:<!--(?s:.*?)-->\s*)*<(?:!doctype\s+html|html|head|body)\b",
        f"it is a web page (HTML), not the mesh; {_DOWNLOAD}",
    ),
    (
        rb"\s*(?:40[0134]\b:? [A-Z]|Not Found|\{\s*\"(?:message|error|payload)\")|"
        + _XML
        + b"<Error>",
        f"it is a server's error message, not the mesh; {_DOWNLOAD}",
    ),
    (
        rb"bplist00|\0\x05\x16\x07|L\0\0\0\x01\x14\x02",
        "it is a placeholder or a shortcut; download or copy the file itself",
    ),
    (
        rb"PK\x03\x04|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|(?s:.{257})ustar",
        "it is an archive (zip, tar or the like); unpack it first",
    ),
    (
        rb"\s*\$NOD\s",
        _foreign("a mesh of Gmsh format 1", "open it in Gmsh, and export it as version 4.1"),
    ),
    (rb"(?i)\s*#\s*vtk\s+DataFile", read_vtk),
    (rb"\s*\$(?:MeshFormat|PhysicalNames|Nodes)\b|(?s:.*?)\n\$MeshFormat\s", read_gmsh),
    (_XML + rb"<VTKFile\b", read_vtu),
    (_XML + rb"<Xdmf\b", read_xdmf),
    (_XML + rb"<dolfin\b", read_dolfin_xml),
    (b"(?i)" + _COMMENTS + rb"MeshVersionFormatted\b", read_medit),
    (rb"\x01\0\0\0[\x01-\x04]\0\0\0\x03\0\0\0", partial(read_with_meshio, ".meshb")),
    (_COMMENTS + rb"mesh3d\b", read_netgen),
    (
        rb"(?i)(?:\s*+\$.*+)*+\s*\*(?:KEYWORD|TITLE)\b",
        _foreign("an LS-DYNA file", "export it for Abaqus or Nastran"),
    ),
    (
        rb"(?i)(?:\s*+\*\*.*+)*+\s*\* *(?:heading|node|element|part|include|preprint|system|"
        rb"parameter)\b",
        read_abaqus,
    ),
    (_COMMENTS + rb"MFEM\b", _foreign("an MFEM mesh", "save it with MFEM's Mesh::PrintVTK")),
    (
        rb"\s*\(\d{1,2}[\s(\"]",
        _foreign(
            "a Fluent mesh",
            "export it for Abaqus or Nastran, or convert it with OpenFOAM's fluentMeshToFoam and "
            "foamToVTK",
        ),
    ),
    (rb"\s*-1\s*\n\s*\d{2,4}\s*\n", _foreign("an I-DEAS universal (UNV) file", _IN_GMSH)),
    (
        rb"\s*CONTROL INFO|(?s:.{0,200})GAMBIT NEUTRAL",
        _foreign("a Gambit neutral file", "export it for Abaqus or Nastran"),
    ),
    (
        rb"(?s:.{0,2000})FoamFile\s*\{",
        _foreign("an OpenFOAM file", "convert the case with foamToVTK"),
    ),
    (
        rb"# Created by COMSOL|" + _COMMENTS + rb"0 1\s[^$]{0,200}# number of tags",
        _foreign("a COMSOL mesh", "export it for Nastran"),
    ),
    (
        rb"(?i)\s*/(?:COM|PREP7|BATCH)\b|(?s:.*?)\nNBLOCK,",
        _foreign("an ANSYS (CDB) file", "export it for Abaqus or Nastran"),
    ),
    (
        b"(?i)" + _COMMENTS + rb"MESH\s.{0,80}dimension",
        _foreign("a GiD mesh", "export it for Abaqus or Nastran"),
    ),
    (
        rb"\s*ISO-10303-21|\s*(?:DBRep_DrawableShape|CASCADE Topology)|.{72}S {0,6}0*1\n",
        "it is a CAD geometry (STEP, IGES or BREP), not a mesh; mesh it with Gmsh",
    ),
    (
        rb"(?s:.*?)(?<![^\n])[ \t]*(?:SetFactory\(|Point ?\(\w+\) ?=)",
        "it is a Gmsh geometry script, not a mesh; run gmsh -2 or gmsh -3 on it",
    ),
    (
        rb"\s*(?:algebraic3d|splinecurves2d)",
        "it is a Netgen geometry, not a mesh; mesh it, and save a .vol file",
    ),
    (rb"(?i)(?s:.*?)(?<![^\n])(?:BEGIN BULK|GRID[*, ] *\d)", partial(read_with_meshio, ".bdf")),
    (rb"(?:\s*+%.*+)*+\s*NDIME\s*=", partial(read_with_meshio, ".su2")),
]
#: The same for beginnings that tell formats apart only beside an extension.
_BY_EXTENSION: list[tuple[str, bytes, Reader | str]] = [
    (
        ".msh",
        rb"\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*\n",
        _foreign("a FreeFEM mesh", 'save it as .mesh, with savemesh(Th, "name.mesh")'),
    ),
    (".mesh", rb"\s*\d+[ \t]*\n", _foreign("a mesh in Netgen's neutral format", "save it as .vol")),
    (".mesh", rb"(?is).*?\bVertices\s+\d", read_medit),
    (".inp", _COMMENTS + rb"(?:\d+[ \t]+){4}\d+[ \t]*\n", partial(read_with_meshio, ".avs")),
    (".inp", rb"(?s:.*?)(?<![^\n])[ \t]*\*", read_abaqus),
    (".h5 .hdf5", rb"\x89HDF", read_dolfin_hdf5),
    (".vtkhdf .hdf", rb"\x89HDF", _foreign("a VTKHDF file", "save it as .vtu")),
    (".xml", rb"", "it is XML, but neither DOLFIN's nor VTK's nor XDMF; export it in one of those"),
]
_OWN = {
    ".msh": ("Gmsh", b"$MeshFormat"),
    ".xdmf": ("XDMF", b"<Xdmf"),
    ".xmf": ("XDMF", b"<Xdmf"),
    ".vtk": ("VTK", b"# vtk DataFile"),
    ".vtu": ("VTU", b"<VTKFile"),
    ".mesh": ("Medit", b"MeshVersionFormatted"),
    ".inp": ("Abaqus", b"*Heading"),
    ".vol": ("Netgen", b"mesh3d"),
}


def _unrecognised(suffix: str, head: bytes) -> str:
    if not head.strip():
        return "the file is empty; export it again"
    if re.fullmatch(rb"[\w./ -]*/[\w./ -]+\.\w+\s*", head):
        return f"it only names the file {decode(head).strip()}, as a link does; give that file"
    begins = f"it begins with {decode(head.strip()[:24])!r}"
    if suffix not in _OWN:
        return f"unknown file type, and {begins}; export it as one of {', '.join(_OWN)}"
    name, mark = _OWN[suffix]
    if mark.startswith(head.strip()) or (head.startswith(b"<?") and len(head) < 200):
        return "it is truncated within its first lines; export it again"
    return f"it is not a {name} file: {begins}, and lacks {mark.decode()}; export it again"


def reader_for(path: Path, data: bytes) -> Reader:
    """The reader of this file, or an error that says what the file is."""
    head, name = plain_text(data[:65536]), path.name.lower()
    for packed in PACKED_SUFFIXES:
        name = name.removesuffix(packed)
    suffix = Path(name).suffix
    if data and not data[:65536].strip(b"\0"):
        raise MeshError("it holds only zero bytes, as an unfinished download does; copy it again")
    rules = _BEGINNINGS + [
        (start, how) for ends, start, how in _BY_EXTENSION if suffix in ends.split()
    ]
    for start, how in rules * bool(head.strip()):
        if re.match(start, data[:12] if start.startswith(rb"\x01") else head):
            if isinstance(how, str):
                raise MeshError(how)
            return how
    if suffix in MESHIO_FORMATS and head.strip():
        return partial(read_with_meshio, suffix)
    raise MeshError(_unrecognised(suffix, head))
