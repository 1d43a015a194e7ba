"""VTK and VTU files, through meshio."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_cr.meshes.formats.text import without_bom
from dolfinx_cr.meshes.raw import (
    MeshError,
    RawMesh,
    check_count,
    kind_of,
    split_by_tag,
    to_basix_order,
)

_TAG_NAMES = ("gmsh:physical", "CellEntityIds", "medit:ref", "netgen:index", "name_to_read")


def _check_counts(data: bytes, is_xml: bool) -> None:
    """meshio allocates what a header asks for."""
    if is_xml:
        counts = re.findall(rb'NumberOf(Points|Cells)="\s*(\d+)', data)
        if len(counts) > 2:
            raise MeshError("it has several pieces; merge them into one")
    else:
        counts = re.findall(rb"(?im)^(POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA)\s+(\d+)", data)
        for size in re.findall(rb"(?im)^CELLS\s+\d+\s+(\d+)", data):
            if int(size) > len(data):
                raise MeshError(
                    f"it is truncated, or its count {int(size)} is wrong; export it again"
                )
    for what, count in counts:
        check_count(int(count), what.decode().lower(), np.inf if is_xml else len(data))


def read_vtk(path: Path) -> RawMesh:
    """Read an unstructured grid; integer cell data become tags."""
    import meshio

    data, is_xml = without_bom(path.read_bytes()).lstrip(), path.suffix.lower() == ".vtu"
    _check_counts(data, is_xml)
    # DOLFINx writes version 2.2, which meshio refuses and which differs only for hexahedra.
    data = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", data, count=1)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as log:
        (copy := Path(folder, "mesh")).write_bytes(data)
        mesh = (meshio.vtu if is_xml else meshio.vtk).read(str(copy))
    if "cannot handle" in " ".join(log.getvalue().split()):
        raise MeshError("it has cells of an unknown type; mesh with triangles or tetrahedra only")

    announced = re.search(rb'(?im)(?:^CELL_TYPES\s+|NumberOfCells=")(\d+)', data)
    if announced and int(announced[1]) != sum(len(block) for block in mesh.cells):
        raise MeshError("it is truncated, or its count of cells is wrong; export it again")

    candidates = [
        name
        for name, parts in mesh.cell_data.items()
        if not name.startswith("vtk")
        and parts[0].dtype.kind in "iu"
        and parts[0].size == len(parts[0])
    ]
    chosen = [name for name in _TAG_NAMES if name in candidates] or candidates
    raw = RawMesh(mesh.points, [])
    if len(chosen) > 1 and chosen[0] not in _TAG_NAMES:
        raw.warnings.append(f"of its integer cell data, {chosen[0]!r} is taken for the tags")
    for index, block in enumerate(mesh.cells):
        kind = kind_of(block.type)
        nodes = (
            np.zeros((1, 1), dtype=int)
            if kind == "polyhedron"
            else np.asarray(block.data, dtype=np.int64)
        )
        kind = "triangle" if (kind, nodes.shape[1]) == ("polygon", 3) else kind
        tags = mesh.cell_data[chosen[0]][index].ravel() if chosen and kind != "polyhedron" else None
        raw.blocks += split_by_tag(kind, to_basix_order(kind, nodes, cell_perm_vtk), tags)
    return raw
