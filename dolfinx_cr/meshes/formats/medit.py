"""Medit's text format, with the quadratic elements that meshio does not read."""

import re
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_cr.meshes.formats.numbers import Numbers, integers, one_integer
from dolfinx_cr.meshes.formats.source import plain_text
from dolfinx_cr.meshes.raw import (
    Block,
    MeshError,
    RawMesh,
    check_count,
    kind_of,
    listing,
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
_HARMLESS = re.compile(
    r"meshversionformatted|dimension|identifier|geometry|meshsupportofvertices|corners|ridges"
    r"|required\w+|parallel\w+|normal\w+|tangent\w+|\w+ongeometr\w+|\w+onsupport\w+|subdomainfrom\w+"
    r"|angleofcornerbound|boundingbox|time|iterations|[di]?solat\w+|hosolat\w+|\w+globalid|comments"
)
_CELLS = re.compile(
    r"edges|triangle|quad|tetra|prism|penta|pyramid|hexa|polygon|polyhedra|boundarypoly"
)


def _table(body: bytes, width: int, what: str) -> np.ndarray:
    numbers = Numbers(body)
    count = check_count(numbers.one(), what, numbers.remaining)
    table = numbers.take(count * (width + 1)).reshape(count, width + 1)
    numbers.require_end()
    return table


def read_medit(path: Path, data: bytes) -> RawMesh:
    """Read points and elements; reference numbers become tags."""
    text = re.sub(rb'"[^"]*"|#.*', b"", plain_text(data)).lower()
    _, *parts = re.split(rb"([a-z](?<!\S.)(?!an\b|nf\b)\w+)", text)
    sections = list(zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True))
    keywords = [keyword for keyword, _ in sections]
    for keyword in ("Dimension", "Vertices"):
        if (count := keywords.count(keyword.lower())) != 1:
            cause = "it holds several meshes" if count else f"it is truncated, or lacks {keyword}"
            raise MeshError(f"{cause}; export it again")
    if (dim := one_integer(dict(sections)["dimension"], "dimension")) not in (2, 3):
        raise MeshError(f"its dimension is {dim}; give a mesh in 2D or 3D")
    vertices = _table(dict(sections)["vertices"], dim, "vertices")
    raw, unknown = RawMesh(vertices[:, :-1], []), []
    for keyword, body in sections:
        if keyword in _NODES:
            kind, table = kind_of(keyword), integers(_table(body, _NODES[keyword], keyword))
            nodes = to_basix_order(kind, table[:, :-1] - 1, cell_perm_vtk)
            raw.blocks.append(Block(kind, nodes, table[:, -1]))
        elif keyword in ("vertices", "end") or _HARMLESS.fullmatch(keyword):
            continue
        elif _CELLS.match(keyword) and body.strip() != b"0":
            raise MeshError(
                f"its keyword {keyword} is not read; export triangles or tetrahedra of order 1 or "
                "2 in the usual order of nodes, or use Gmsh's format"
            )
        else:
            unknown.append(keyword)
    if unknown:
        raw.warnings.append(f"its keyword {listing(unknown)} is unknown, and is not read")
    # Only vertices of cells have a place in the mesh, and 0 is what all the others have.
    corners = [
        block.nodes[:, : block.dim + 1].ravel() for block in raw.blocks if block.dim == raw.dim
    ]
    marked = np.flatnonzero(vertices[:, -1])
    if corners and len(marked := marked[np.isin(marked, np.concatenate(corners))]):
        raw.blocks.append(Block("point", marked[:, None], integers(vertices[marked, -1])))
    return raw
