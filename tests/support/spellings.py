"""Random meshes with groups, and the many ways in which each format lets them be written."""

import base64
import gzip
import re
import struct
import zlib
from dataclasses import dataclass
from itertools import combinations

import h5py
import meshio
import numpy as np

from support.meshes import moved, shuffle


@dataclass
class Sample:
    points: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    tags: np.ndarray

    @property
    def dim(self):
        return self.cells.shape[1] - 1

    @property
    def xyz(self):
        return np.pad(self.points, [(0, 0), (0, 3 - self.dim)])

    @property
    def all_tags(self):
        return np.append(self.tags, np.full(len(self.cells), 9))

    def groups(self):
        return {
            int(tag): sorted(
                map(tuple, self.points[self.facets[self.tags == tag]].mean(axis=1).round(8))
            )
            for tag in np.unique(self.tags)
        }


def random_sample(rng, values):
    dim = int(rng.integers(2, 4))
    points, cells = shuffle(*moved(dim, int(rng.integers(1, 6 - dim)), rng), rng)
    facets = np.unique(
        np.sort(cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim)), axis=0
    )
    facets = rng.permutation(facets)[: max(len(values), len(facets) // 3)]
    return Sample(
        points * 10.0 ** rng.integers(-1, 3),
        cells,
        rng.permuted(facets, axis=1),
        np.resize(values, len(facets)),
    )


def lines(*columns, sep=" "):
    rows = zip(*(np.reshape(c, (len(c), -1)).tolist() for c in columns), strict=True)
    return "".join(sep.join(repr(v) for part in row for v in part) + "\n" for row in rows)


def count(array, start=1):
    return np.arange(len(array)) + start


def gmsh_2(mesh, rng, path):
    labels = rng.permutation(3 * len(mesh.points))[: len(mesh.points)] + 1
    facet, cell = {2: (1, 2), 3: (2, 4)}[mesh.dim]
    rows = [
        f"{facet} 2 {t} 1 {lines([labels[f]])}" for t, f in zip(mesh.tags, mesh.facets, strict=True)
    ]
    rows += [f"{cell} 4 9 1 1 {1 + k % 2} {lines([labels[c]])}" for k, c in enumerate(mesh.cells)]
    elements = "".join(f"{k + 1} {rows[i]}" for k, i in enumerate(rng.permutation(len(rows))))
    name, extra = rng.permutation([("Nodes", ""), ("ParametricNodes", " 1 7 0.5")])[0]
    nodes = lines(labels, mesh.xyz).replace("\n", f"{extra}\n")
    names = "".join(f'{mesh.dim - 1} {tag} "side {tag}"\n' for tag in set(mesh.tags))
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Comments\nany\n$EndComments\n"
        f"$PhysicalNames\n{len(set(mesh.tags))}\n{names}$EndPhysicalNames\n"
        f"${name}\n{len(labels)}\n{nodes}$End{name}\n$Elements\n{len(rows)}\n{elements}"
        + "$EndElements\n"
        * int(rng.integers(2))
    )


def gmsh_4(mesh, rng, path):
    values, dim, n = np.unique(mesh.tags), mesh.dim, len(mesh.points)
    entities = "".join(f"{k + 1} 0 0 0 1 1 1 1 {tag} 0\n" for k, tag in enumerate(values))
    sizes = [0] * (dim - 1) + [len(values), 1] + [0] * (3 - dim)
    blocks = [(dim - 1, k + 1, mesh.facets[mesh.tags == tag]) for k, tag in enumerate(values)]
    elements = "".join(
        f"{d} {entity} {2 ** (d - 1)} {len(rows)}\n{lines(count(rows), rows + 1)}"
        for d, entity, rows in [*blocks, (dim, 1, mesh.cells)]
    )
    names = "".join(f'{dim - 1} {tag} "side {tag}"\n' for tag in values)
    total = len(mesh.all_tags)
    return (
        f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(values)}\n"
        f"{names}$EndPhysicalNames\n"
        f"$Entities\n{lines([sizes])}{entities}1 0 0 0 1 1 1 0 0\n$EndEntities\n"
        f"$Nodes\n1 {n} 1 {n}\n{dim} 1 0 {n}\n{lines(count(mesh.xyz))}{lines(mesh.xyz)}$EndNodes\n"
        f"$Elements\n{len(values) + 1} {total} 1 {total}\n{elements}$EndElements\n"
    )


def medit(mesh, rng, path):
    facet, cell = ("Edges", "Triangles", "Tetrahedra")[mesh.dim - 2 :][:2]
    sections = [
        f"Vertices\n{len(mesh.points)}\n{lines(mesh.points, 0 * count(mesh.points))}",
        f"{facet} {len(mesh.facets)}\n{lines(mesh.facets + 1, mesh.tags)}",
        f"# cells\n {cell}\n{len(mesh.cells)}\n{lines(mesh.cells + 1, 0 * count(mesh.cells))}",
        'Identifier\n"Made of Triangles"\nCorners\n1\n1\n',
    ]
    header = f"MeshVersionFormatted 2\nDimension\n{mesh.dim}\n"
    return header + "".join(rng.permutation(sections)) + "End\n" * int(rng.integers(2))


def netgen(mesh, rng, path):
    if mesh.dim == 2:
        cells = "".join(f"2 1 0 0 3 {lines([cell + 1])}" for cell in mesh.cells)
        end = rng.choice([" ", "\n"])
        facets = "".join(
            f"{tag} 0 {a + 1} {b + 1} -1 -1{end}1 0 1 0.0 1 1.0\n"
            for tag, (a, b) in zip(mesh.tags, mesh.facets, strict=True)
        )
        names = "surfaceelements", "edgesegmentsgi2"
    else:
        cells = "".join(f"1 4 {lines([cell + 1])}" for cell in mesh.cells)
        facets = "".join(
            f"1 {tag} 1 0 3 {lines([f + 1])}7 7 7\n"
            for tag, f in zip(mesh.tags, mesh.facets, strict=True)
        )
        names = "volumeelements", "surfaceelementsgi"
    return (
        f"mesh3d\ndimension\n{mesh.dim}\n{names[0]}\n{len(mesh.cells)}\n{cells}  surf1 "
        "surf2 p1 p2\n"
        f"{names[1]}\n{len(mesh.facets)}\n{facets}# x y z\npoints\n{len(mesh.xyz)}\n"
        f"{lines(mesh.xyz)}" + "endmesh\nanything\n" * int(rng.integers(2))
    )


def abaqus(mesh, rng, path):
    """A part that is stored shifted and turned, and that its instance puts back."""
    faces = {2: [{0, 1}, {1, 2}, {2, 0}], 3: [{0, 1, 2}, {0, 1, 3}, {1, 2, 3}, {0, 2, 3}]}[mesh.dim]
    sides = {
        frozenset(cell[list(face)]): f"P-1.{k + 1}, S{s + 1}\n"
        for k, cell in enumerate(mesh.cells)
        for s, face in enumerate(faces)
    }
    surfaces = "".join(
        f'*Surface, name="{tag}",\n type=element\n'
        + "".join(sides[frozenset(facet)] for facet in mesh.facets[mesh.tags == tag])
        for tag in np.unique(mesh.tags)
    )
    x, y, z = mesh.xyz.T
    is_placed = rng.integers(2)
    stored = np.column_stack([y - 1, -x, z]) if is_placed else mesh.xyz
    nodes = re.sub(r", -?0\.0(?=[,\n])", ", ", lines(count(x), stored, sep=", "))
    if rng.integers(2):
        (path.parent / "nodes.txt").write_text(nodes)
        nodes = "*INCLUDE, INPUT=nodes.txt\n"
    cells = lines(count(mesh.cells), mesh.cells + 1, sep=",")
    cells = re.sub(r"(?m)^(\d+,\d+,)", "\\1\n", cells) if rng.integers(2) else cells
    return (
        f"*Heading\n*PART, NAME=P\n*node\n** comment\n{nodes}"
        f"*Element, TY PE={'CPS3' if mesh.dim == 2 else 'C3D4'}\n{cells}*End Part\n"
        "*Assembly, name=A\n*Instance, name=P-1, part=p\n"
        + "1., 0., 0.\n0., 0., 0., 0., 0., 1., 90.\n" * int(is_placed)
        + f"*End Instance\n{surfaces}*End Assembly\n*Material, name=M\n*Elastic\n1., 0.3\n"
    )


def vtk_lists(mesh):
    nodes = np.append(mesh.facets, mesh.cells)
    sizes = np.repeat([mesh.dim, mesh.dim + 1], [len(mesh.facets), len(mesh.cells)])
    return nodes, np.cumsum(sizes), np.array([0, 0, 3, 5, 10])[sizes]


def vtk(mesh, rng, path):
    (nodes, ends, types), is_binary = vtk_lists(mesh), rng.integers(2)

    def array(values, dtype):
        return values.astype(dtype).tobytes() + b"\n" if is_binary else lines(values).encode()

    n, kind = len(types), rng.choice(["double", "vtktypeint64"])
    if rng.integers(2):
        flat = np.insert(nodes, np.append(0, ends[:-1]), np.diff(ends, prepend=0))
        cells = b"CELLS %d %d\n" % (n, len(flat)) + array(flat, ">i4")
    else:
        cells = b"CELLS %d %d\nOFFSETS vtktypeint64\n" % (n + 1, len(nodes))
        cells += (
            array(np.append(0, ends), ">i8") + b"CONNECTIVITY vtktypeint64\n" + array(nodes, ">i8")
        )
    tags = rng.choice(
        [f"SCALARS tag {kind}\nLOOKUP_TABLE default\n", f"FIELD f 1\nmy%20tag 1 {n} {kind}\n"]
    )
    contents = (
        b"# vtk DataFile Version 4.2\n\n%s\nDATASET UNSTRUCTURED_GRID\n"
        % (b"BINARY" if is_binary else b"ASCII")
        + b"POINTS %d double\n" % len(mesh.xyz)
        + array(mesh.xyz, ">f8")
        + b"METADATA\nINFORMATION 0\n\n"
        + cells
        + b"CELL_TYPES %d\n" % n
        + array(types, ">i4")
        + b"CELL_DATA %d\nVECTORS wind float\n" % n
        + array(np.ones((n, 3)), ">f4")
        + tags.encode()
        + array(mesh.all_tags, ">f8" if kind == "double" else ">i8")
    )
    return contents if is_binary else contents.decode()


def vtu(mesh, rng, path):
    style, order = rng.choice(["ascii", "binary", "appended"]), rng.choice(["<", ">"])
    is_packed, is_raw, appended = rng.integers(2), rng.integers(2), bytearray()

    def array(name, values, kind, more=""):
        data = values.astype(np.dtype(kind.lower()).newbyteorder(order)).tobytes()
        sizes = (
            [1, len(data), len(data), len(data := zlib.compress(data))]
            if is_packed
            else [len(data)]
        )
        parts = [struct.pack(f"{order}{len(sizes)}Q", *sizes), data]
        encoded, offset = b"".join(map(base64.b64encode, parts)), len(appended)
        appended.extend(b"".join(parts) if is_raw else encoded)
        text = {"ascii": lines(values), "binary": encoded.decode(), "appended": ""}[style]
        head = f'Name="{name}" type="{kind}" format="{style}" offset="{offset}" {more}'
        return f"<DataArray {head}>{text}</DataArray>\n"

    nodes, ends, types = vtk_lists(mesh)
    text = (
        f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" header_type="UInt64" '
        f'byte_order="{"Big" if order == ">" else "Little"}Endian" '
        + 'compressor="vtkZLibDataCompressor"'
        * int(is_packed)
        + f'><UnstructuredGrid><Piece NumberOfPoints="{len(mesh.xyz)}" '
        f'NumberOfCells="{len(types)}">\n'
        f"<Points>{array('x', mesh.xyz, 'Float64', 'NumberOfComponents="3"')}</Points><Cells>"
        f"{array('connectivity', nodes, 'Int32')}{array('offsets', ends, 'Int64')}"
        f"{array('types', types, 'UInt8')}"
        f"</Cells><CellData>{array('p', types + 0.5, 'Float32')}"
        f"{array('Fläche', mesh.all_tags, rng.choice(['Int64', 'Float64']))}</CellData></Piece>"
        "</UnstructuredGrid>\n"
    )
    if style != "appended":
        return text + "</VTKFile>\n"
    opening = f'<AppendedData encoding="{"raw" if is_raw else "base64"}">\n_'
    return (text + opening).encode() + appended + b"\n</AppendedData></VTKFile>\n"


def xdmf(mesh, rng, path):
    names = (f"d{k}" for k in range(100))

    def item(values):
        style, name = rng.choice(["XML", "HDF", "Binary", "slab"]), next(names)
        kind = "Float" if values.dtype.kind == "f" else "Int"
        text = {"XML": lines(values), "Binary": f"{name}.bin"}.get(style, f"data.h5:/{name}")
        if style == "Binary":
            (path.parent / text).write_bytes(
                b"skip" + values.astype(values.dtype.newbyteorder(">")).tobytes()
            )
        elif style != "XML":
            with h5py.File(path.parent / "data.h5", "a") as file:
                file[name] = (
                    values if style == "HDF" else np.stack([0 * values.ravel(), values.ravel()])
                )
            text += f"|1 0:1 1:1 {values.size}:2 {values.size}" * (style == "slab")
        return (
            f'<DataItem Dimensions="{lines([values.shape]).strip()}" NumberType="{kind}" '
            'Precision="8" '
            f'Endian="Big" Seek="4" Format="{style.replace("slab", "HDF")}">{text}</DataItem>\n'
        )

    def topology(rows):
        name, base = ("Polyline", "Triangle", "Tetrahedron")[rows.shape[1] - 2], rng.integers(2)
        values = rows + base
        if rng.integers(2):
            prefix = {2: [2, 2], 3: [4], 4: [6]}[rows.shape[1]]
            name, values = (
                "Mixed",
                np.column_stack([np.tile(prefix, (len(rows), 1)), values]).ravel(),
            )
        head = f'Type="{name}" NumberOfElements="{len(rows)}" BaseOffset="{base}"'
        return f"<Topology {head}>{item(values)}</Topology>"

    def geometry(points):
        axes, columns = "XYZ"[: mesh.dim], "".join(map(item, points.T))
        terms, shape = ", ".join(f"${k}" for k in range(mesh.dim)), f"{len(points)} {mesh.dim}"
        join = f'<DataItem ItemType="Function" Function="JOIN({terms})" Dimensions="{shape}">'
        kind, items = rng.permutation(
            [(axes, item(points)), ("_".join(axes), columns), (axes, f"{join}{columns}</DataItem>")]
        )[0]
        return f'<Geometry GeometryType="{kind}">{items}</Geometry>'

    order = rng.permutation(len(mesh.points))
    facets = rng.choice(
        [
            "<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)\"/>"
            + topology(mesh.facets),
            '<Geometry Reference="XML">/Xdmf/Domain/Grid[1]/Geometry</Geometry>'
            + topology(mesh.facets),
            geometry(mesh.points[order]) + topology(np.argsort(order)[mesh.facets]),
        ]
    )
    return (
        '<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n'
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>\n'
        f'<Grid Name="mesh">{topology(mesh.cells)}{geometry(mesh.points)}</Grid>\n'
        f'<Grid Name="facets">{facets}<Attribute Name="f" Center="Cell">'
        f"{item(mesh.tags)}</Attribute></Grid>\n"
        "</Domain></Xdmf>\n"
    )


def by_meshio(file_format, key, **options):
    def write(mesh, rng, path):
        facet, cell = ("line", "triangle", "tetra")[mesh.dim - 2 :][:2]
        tags = {name: [mesh.tags, np.full(len(mesh.cells), 9)] for name in key.split()}
        cells = [(facet, mesh.facets), (cell, mesh.cells)]
        meshio.write_points_cells(
            path, mesh.xyz, cells, cell_data=tags, file_format=file_format, **options
        )
        return path.read_bytes()

    return write


ANY_TAGS, PLAIN_TAGS = [0, -6, 6, 2**31 - 1], [3, 1, 700]
#: By file name: a writer that returns text or bytes, and the tags that the format can hold.
OWN_WRITERS = {
    "two.msh": (gmsh_2, ANY_TAGS),
    "four.msh": (gmsh_4, ANY_TAGS),
    "binary.msh": (by_meshio("gmsh22", "gmsh:physical gmsh:geometrical", binary=True), PLAIN_TAGS),
    "a.mesh": (medit, ANY_TAGS),
    "a.vol": (netgen, ANY_TAGS),
    "a.inp": (abaqus, ANY_TAGS),
    "a.vtk": (vtk, ANY_TAGS),
    "a.vtu": (vtu, ANY_TAGS),
    "a.xdmf": (xdmf, ANY_TAGS),
}
WRITERS = OWN_WRITERS | {
    "a.bdf": (by_meshio("nastran", "nastran:ref"), PLAIN_TAGS),
    "a.med": (by_meshio("med", "cell_tags"), ANY_TAGS),
    "a.meshb": (by_meshio("medit", "medit:ref"), ANY_TAGS),
    "a.avs": (by_meshio("avsucd", "avsucd:material"), PLAIN_TAGS),
}


def respelt(contents, rng):
    """Text as other systems save it; anything may be packed."""
    if isinstance(contents, str):
        if rng.integers(2):
            contents = re.sub(r"(?<=\d)(?<!P-1)(\.\d+)(?=[\s,])(?! 0 8|\n\n)", r"\1D+00", contents)
        contents = contents.replace("\n", rng.choice(["\n", "\r\n", "\r"]))
        contents = contents.encode(
            rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
        )
    return gzip.compress(contents, mtime=0) if rng.integers(4) == 0 else contents
