"""Medit's text format, with the quadratic elements that meshio does not read."""

import re
from pathlib import Path

from dolfinx.io.utils import cell_perm_vtk

from dolfinx_cr.meshes.formats.text import Numbers, integers, read_text
from dolfinx_cr.meshes.raw import (
    MeshError,
    RawMesh,
    check_count,
    kind_of,
    split_by_tag,
    to_basix_order,
)

_NODES = {
    "edges": 2,
    "edgesp2": 3,
    "triangles": 3,
    "trianglesp2": 6,
    "quadrilaterals": 4,
    "quadrilateralsq2": 9,
    "tetrahedra": 4,
    "tetrahedrap2": 10,
    "prisms": 6,
    "pyramids": 5,
    "hexahedra": 8,
    "hexahedraq2": 27,
}


def read_medit(path: Path) -> RawMesh:
    """Read points and elements; reference numbers become tags."""
    text = re.sub(r"#.*", "", read_text(path)).lower()
    _, *parts = re.split(r"(?<!\S)(?!nan|inf)([a-z]\w+)(?!\S)", text)
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    header = dict(sections)
    if not {"meshversionformatted", "dimension", "vertices"} <= header.keys():
        raise MeshError("it is truncated, or not a Medit file; export it again")
    widths = _NODES | {"vertices": Numbers(header["dimension"].encode()).one()}
    blocks = []
    for keyword, body in sections:
        if re.fullmatch(r"(triangles|tetrahedra)p[3-9]", keyword):
            raise MeshError("it has Medit cells beyond order 2; export it in Gmsh format")
        if keyword not in widths:
            continue
        numbers = Numbers(body.encode())
        count = check_count(numbers.one(), keyword, numbers.remaining)
        table = numbers.take(count * (widths[keyword] + 1)).reshape(count, widths[keyword] + 1)
        numbers.require_end()
        if keyword == "vertices":
            points = table[:, :-1]
        else:
            kind, table = kind_of(keyword), integers(table)
            blocks += split_by_tag(
                kind, to_basix_order(kind, table[:, :-1] - 1, cell_perm_vtk), table[:, -1]
            )
    return RawMesh(points, blocks)
