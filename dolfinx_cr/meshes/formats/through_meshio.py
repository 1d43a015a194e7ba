"""The formats that meshio reads for us, with checks for what it would skip without a word."""

import itertools
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_cr.meshes.formats.cell_data import Indexed, with_tags
from dolfinx_cr.meshes.formats.source import companion, decode, load, plain_text
from dolfinx_cr.meshes.raw import Block, MeshError, RawMesh, kind_of, listing, to_basix_order

#: meshio's module and the name of the format, by extension.
MESHIO_FORMATS = {
    suffix: (module, name)
    for module, name, suffixes in [
        ("tetgen", "TetGen", ".node .ele"),
        ("nastran", "Nastran", ".bdf .nas .fem"),
        ("medit", "binary Medit", ".meshb"),
        ("med", "Salome MED", ".med"),
        ("exodus", "Exodus", ".e .exo .ex2"),
        ("cgns", "CGNS", ".cgns"),
        ("su2", "SU2", ".su2"),
        ("avsucd", "AVS UCD", ".avs .ucd"),
        ("flac3d", "FLAC3D", ".f3grid"),
        ("h5m", "MOAB", ".h5m"),
        ("hmf", "HMF", ".hmf"),
        ("mdpa", "Kratos", ".mdpa"),
        ("permas", "PERMAS", ".post .dato"),
        ("tecplot", "Tecplot", ".dat .tec"),
        ("ugrid", "UGRID", ".ugrid"),
        ("obj", "OBJ", ".obj"),
        ("off", "OFF", ".off"),
        ("ply", "PLY", ".ply"),
        ("stl", "STL", ".stl"),
        ("wkt", "WKT", ".wkt"),
    ]
    for suffix in suffixes.split()
}
_TEXT = [
    "tetgen",
    "nastran",
    "su2",
    "avsucd",
    "mdpa",
    "permas",
    "tecplot",
    "obj",
    "off",
    "wkt",
]
_CONVERT = "convert it to Gmsh's format 4.1 or to XDMF"
#: meshio is stopped after this many seconds, and as many again for every two megabytes.
PATIENCE = 8
_NASTRAN_READ = (
    "CELAS1|CBEAM|CBUSH|CROD|CGAP|CBAR|CTRIAR|CTRIA3|CTRIA6|CQUAD[R489]|CSHEAR|"
    "CTETRA|CPYRA|CPENTA|CHEXA"
)
#: Where VTK's nodes stand in PERMAS; meshio reorders them only when it writes.
_PERMAS_ORDER = {"triangle6": [0, 2, 4, 1, 3, 5], "tetra10": [0, 2, 4, 9, 1, 3, 5, 6, 7, 8]}
_KRATOS_SHAPES = {b"2D3": b"Triangle2D3", b"3D4": b"Tetrahedra3D4"}
_ZONES = {"tecplot": rb"(?im)^[ \t]*ZONE\b", "su2": rb"(?m)^[ \t]*NPOIN\b"}
#: Records that make groups or facets, and that meshio passes over without a word.
_SKIPPED = {
    "nastran": r"(?im)^[ \t]*(CTUBE|CONROD|CBEND|PLOTEL|CHBDY[EGP]|SET[13]|BSURFS?"
    r"|C(?:ROD|BAR|BEAM)\*)(?!\w)",
    "permas": r"(?im)^[ \t]*(\$(?:[NE]SET|SURFACE))\b",
    "obj": r"(?m)^[ \t]*(l)[ \t]",
}


def _run(module: str, name: str, files: Mapping[str, bytes]) -> tuple[dict[str, Any], list[str]]:
    """What meshio reads from the first of some files, and what it warns of."""
    limit = PATIENCE * (1 + sum(map(len, files.values())) / 2e6)
    with tempfile.TemporaryDirectory() as folder:
        for file, data in files.items():
            Path(folder, file).write_bytes(data)
        script, target = Path(__file__).with_name("meshio_process.py"), Path(folder, "result")
        try:
            run = subprocess.run(
                [sys.executable, "-P", script, module, Path(folder, next(iter(files))), target],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=limit,
                env=os.environ | {"COLUMNS": "1000", "NO_COLOR": "1", "PYTHONUTF8": "1"},
            )
        except subprocess.TimeoutExpired:
            raise MeshError(
                f"meshio did not finish reading it as {name} in {limit:.0f} s, as happens when a "
                f"file is cut short; export it again, or {_CONVERT}"
            ) from None
        result = pickle.loads(target.read_bytes()) if run.returncode == 0 else ("", "it crashed")
    if isinstance(result, dict):
        return result, re.findall(r"(?m)^Warning: (.*?)\s*$", decode(run.stderr))
    kind, text = result
    if "MemoryError" in kind:
        raise MemoryError
    if kind == "ModuleNotFoundError":
        raise MeshError(f"meshio needs the package {text} to read {name}; pip install {text}")
    detail = " ".join(f"{kind} {text}".split())[:120]
    raise MeshError(f"meshio cannot read it as {name} ({detail}); {_CONVERT}")


def _elements(cells: list[tuple[str, Any]]) -> list[Indexed]:
    parts, start = [], 0
    for name, nodes in cells:
        if len(nodes):
            kind = kind_of(name)
            rows = (
                np.zeros((len(nodes), 1), int)
                if kind == "polyhedron"
                else np.asarray(nodes, np.int64)
            )
            kind = "triangle" if (kind, rows.shape[1]) == ("polygon", 3) else kind
            block = Block(kind, to_basix_order(kind, rows, cell_perm_vtk))
            parts.append((block, np.arange(start, start := start + len(rows))))
    return parts


def _by_group(families: Mapping[int, list[str]]) -> dict[str, list[int]]:
    """In MED each element or node has one family, which lists the groups that it is in."""
    groups: dict[str, list[int]] = {}
    for tag, names in families.items():
        for name in names:
            groups.setdefault(name, []).append(tag)
    return groups


def _add_families(raw: RawMesh, families: Mapping[int, list[str]]) -> None:
    blocks = [block for block in raw.blocks if block.tags is not None]
    for name, tags in _by_group(families).items():
        raw.add_group(
            name, [Block(b.kind, b.nodes[np.isin(np.asarray(b.tags), tags)]) for b in blocks]
        )
    for block in blocks:
        block.tags = None


def read_copy(module: str, name: str, files: Mapping[str, bytes]) -> RawMesh:
    """Read the first of some files, given by name and contents, with one of meshio's modules."""
    mesh, warnings = _run(module, name, files)
    points = np.asarray(mesh["points"], dtype=float)
    raw = RawMesh(points if points.ndim == 2 else np.zeros((0, 3)), [])
    raw.warnings = [f"meshio says: {text}" for text in warnings if "experimental" not in text]
    if np.any(mesh["point_data"].get("nastran:ref", 0)):
        raise MeshError(
            "its GRID cards use coordinate systems, which are not read; export them in the "
            "basic one"
        )
    if module == "permas":
        mesh["cells"] = [
            (kind, nodes[:, _PERMAS_ORDER.get(kind, slice(None))] if len(nodes) else nodes)
            for kind, nodes in mesh["cells"]
        ]
    parts, arrays = _elements(mesh["cells"]), {}
    sizes = [len(nodes) for _, nodes in mesh["cells"]]
    for key, values in mesh["cell_data"].items():
        if [np.size(part) for part in values] == sizes and sizes:
            arrays[key] = np.concatenate([np.ravel(part) for part in values])
        elif [len(part) for part in values] != sizes:
            raw.warnings.append(f"its cell data {key} cover only some elements, and are not read")
    raw.blocks = with_tags(parts, arrays, raw.warnings)
    if mesh["families"]:
        _add_families(raw, mesh["families"])
    for key, members in mesh["cell_sets"].items():
        chosen = [
            np.asarray([] if m is None else m, int)
            for m, n in zip(members, sizes, strict=True)
            if n
        ]
        # FLAC3D's reader counts through all blocks, and the others within each.
        chosen = [
            m - at[0] * (module == "flac3d") for m, (_, at) in zip(chosen, parts, strict=True)
        ]
        raw.add_group(
            key, [Block(b.kind, b.nodes[m]) for m, (b, _) in zip(chosen, parts, strict=True)]
        )
    raw.node_sets = {key: np.asarray(nodes, np.int64) for key, nodes in mesh["point_sets"].items()}
    for key, tags in _by_group(mesh["node_families"]).items():
        raw.node_sets[key] = np.flatnonzero(np.isin(mesh["point_data"].get("point_tags", []), tags))
    return raw


def _tetgen_files(path: Path, data: bytes, warnings: list[str]) -> dict[str, bytes]:
    files = {}
    for suffix in (".node", ".ele"):
        is_given = path.suffix.lower() == suffix
        name = path.stem + (suffix.upper() if path.suffix.isupper() else suffix)
        text = data if is_given else plain_text(load(companion(path, name, "other half")))
        text = re.sub(rb"#.*", b"", text).replace(b"\t", b" ").strip()
        if not text:
            raise MeshError(f"its {suffix} file holds no data; export it again")
        files["mesh" + suffix] = text + b"\n"
    if files["mesh.node"].split()[1:2] == [b"2"]:
        raise MeshError(f"it is a 2D mesh of Triangle, which meshio does not read; {_CONVERT}")
    if (faces := path.with_suffix(".face")).is_file():
        warnings.append(
            f"the boundary markers in {faces.name} are not read; export with tetgen -g, and read "
            "the .mesh file"
        )
    return files


def _nastran_bulk(data: bytes) -> bytes:
    """The bulk data between the marks that meshio needs, if it reads all that defines the mesh."""
    data = re.sub(rb"\$.*", b"", data).upper().rpartition(b"BEGIN BULK")[2].partition(b"ENDDATA")[0]
    # A tab leads to the next field of eight columns; meshio would skip the card.
    data = re.sub(rb"(?<=[\d.])D(?=[-+]?\d)", b"E", data.expandtabs(8))
    pattern = (
        r"(?m)^ {0,7}(INCLUDE|GRDSET|EGRID|BEGIN|=|(?:C(?:TRIA|TRAX|QUAD|TETRA|PLST)\w*\*)|"
        rf"(?!{_NASTRAN_READ})C(?:TRI|TRA|QUAD|PLST|TET)\w*)"
    )
    if card := re.search(pattern.encode(), data):
        raise MeshError(f"it has {card[1].decode()} cards, which meshio does not read; {_CONVERT}")
    return b"BEGIN BULK\n" + data + b"\nENDDATA\n"


def _numbered_markers(data: bytes) -> tuple[bytes, dict[int, str]]:
    """SU2's markers as numbers, and their names; meshio's own numbers may be taken already."""
    parts = re.split(r"(?m)^[ \t]*MARKER_TAG[ \t]*=[ \t]*(.*?)[ \t]*$", decode(data))
    numbers = {text: int(text) for text in parts[1::2] if re.fullmatch(r"[-+]?[0-9]{1,9}", text)}
    taken, names = set(numbers.values()), {}
    free = (number for number in itertools.count(1) if number not in taken)
    for at in range(1, len(parts), 2):
        if (tag := numbers.get(parts[at])) is None:
            names[tag := next(free)] = parts[at]
        parts[at] = f"MARKER_TAG= {tag}"
    return "".join(parts).encode(), names


def read_with_meshio(suffix: str, path: Path, data: bytes) -> RawMesh:
    """Read a file of the format that has this extension."""
    (module, name), warnings = MESHIO_FORMATS[suffix], list[str]()
    if module in _TEXT:
        data = decode(plain_text(data)).encode()
    if module in _ZONES and (zones := len(re.findall(_ZONES[module], data))) > 1:
        raise MeshError(f"it has {zones} zones, and meshio reads only one; {_CONVERT}")
    if module in _SKIPPED and (skipped := re.findall(_SKIPPED[module], decode(data))):
        what = "lines" if module == "obj" else f"{listing(dict.fromkeys(skipped))} records"
        warnings.append(f"meshio does not read its {what}; to keep their groups, {_CONVERT}")
    if module == "permas":  # meshio fails on sets, and on comments within a table.
        data = re.sub(rb"(?im)^[ \t]*(?:!.*\n?|\$[NE]SET\b[^$]*)", b"", data)
    if module == "mdpa":  # meshio would guess the shape from the number of nodes alone.
        for ending, shape in _KRATOS_SHAPES.items():
            data = re.sub(rb"(?<=Begin Elements )\s*\w*" + ending + rb"N?\b", shape, data)
    data, markers = _numbered_markers(data) if module == "su2" else (data, {})
    # The last but one extension tells meshio how a UGRID file stores its numbers.
    files = {"mesh" + "".join(path.suffixes[-2:-1] * (module == "ugrid")) + suffix: data}
    if module == "tetgen":
        files = _tetgen_files(path, data, warnings)
    elif module == "nastran":
        files = {"mesh.bdf": _nastran_bulk(data)}
        if b"ENDDATA" not in data.upper():
            warnings.append("it lacks ENDDATA, so it may be truncated")
    elif module in ("exodus", "cgns", "mdpa", "h5m"):
        warnings.append(f"meshio reads no boundary sets of {name} files; to keep them, {_CONVERT}")
    raw = read_copy(module, name, files)
    if not raw.dim:
        raise MeshError(f"meshio finds no elements that it knows in this {name} file; {_CONVERT}")
    raw.names |= {(raw.dim - 1, tag): text for tag, text in markers.items()}
    raw.warnings += warnings
    return raw
