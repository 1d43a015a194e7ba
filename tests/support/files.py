"""Small mesh files in every format, all of the same rectangle."""

import struct

import meshio
import numpy as np

# [0, 2] × [0, 1]. Tag 1 is x = 0, tag 2 is x = 2, and tag 3 the interior line x = 1.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], dtype=float)
CELLS = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
LINES = np.array([[0, 3], [2, 5], [1, 4]])
NAMES = ["entrée", "way out", "screen"]


def rows(array, start=None, sep=" "):
    labels = [[] if start is None else [start + k] for k in range(len(array))]
    return "".join(sep.join(map(str, [*a, *b])) + "\n" for a, b in zip(labels, array, strict=True))


def physical_names():
    return (
        "$PhysicalNames\n3\n"
        + "".join(f'1 {k + 1} "{n}"\n' for k, n in enumerate(NAMES))
        + "$EndPhysicalNames\n"
    )


def gmsh_2(points=POINTS, cells=CELLS, lines=LINES, extra=(), cell_type=2):
    """``extra`` holds further elements as (type, tag, *nodes), with nodes counted from zero."""
    elements = [(1, k + 1, *line) for k, line in enumerate(lines)]
    elements += [(cell_type, 9, *cell) for cell in cells] + list(extra)
    table = [[kind, 2, tag, 1, *(n + 1 for n in nodes)] for kind, tag, *nodes in elements]
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{physical_names()}"
        f"$Nodes\n{len(points)}\n{rows(points, 1)}$EndNodes\n"
        f"$Elements\n{len(table)}\n{rows(table, 1)}$EndElements\n"
    ).encode()


def gmsh_4(binary):
    """The surface is in no physical group, and the nodes are numbered from 11."""

    def numbers(layout, *values):
        return struct.pack("<" + layout, *values) if binary else rows([values]).encode()

    def section(name, *parts):
        return b"$%s\n%s\n$End%s\n" % (name, b"".join(parts), name)

    box = [0.0] * 6
    curves = [numbers("i6dQiQ", tag, *box, 1, tag, 0) for tag in (1, 2, 3)]
    lines = [numbers("3i4Q", 1, k + 1, 1, 1, k + 1, *(line + 11)) for k, line in enumerate(LINES)]
    cells = [numbers("4Q", k + 4, *(cell + 11)) for k, cell in enumerate(CELLS)]
    return (
        section(b"MeshFormat", b"4.1 1 8\n\x01\x00\x00\x00" if binary else b"4.1 0 8")
        + physical_names().encode()
        + section(b"Entities", numbers("4Q", 0, 3, 1, 0), *curves, numbers("i6dQQ", 1, *box, 0, 0))
        + section(
            b"Nodes",
            numbers("4Q3i7Q18d", 1, 6, 11, 16, 2, 1, 0, 6, *range(11, 17), *POINTS.ravel()),
        )
        + section(
            b"Elements", numbers("4Q", 4, 7, 1, 7), *lines, numbers("3iQ", 2, 1, 2, 4), *cells
        )
    )


def abaqus():
    """One boundary each as a set of elements, a surface, and a set of nodes."""
    return (
        f"*Heading\n** comment\n*Node\n{rows(POINTS[:, :2], 1, ', ')}"
        f"*Element, type=CPE3, elset=Fluid\n{rows(CELLS + 1, 1, ', ')}"
        f"*Element, type=T2D3\n7, 2, 1, 5\n*Elset, elset={NAMES[2]}, generate\n7, 7, 1\n"
        f'*Surface, type=ELEMENT, name="{NAMES[1]}"\n3, S2\n*Nset, nset={NAMES[0]}\n1, 4\n'
    ).encode()


def netgen():
    cells = [[2, 1, 0, 0, 3, *cell] for cell in CELLS + 1]
    lines = [[*line, -1, -1, 0.0, 1.0, k] for k, line in enumerate(LINES + 1)]
    return (
        f"mesh3d\ndimension\n2\nfacedescriptors\n1\n1 0 0 1 1\n\n# comment\n"
        f"surfaceelements\n4\n{rows(cells)}"
        f"volumeelements\n0\nedgesegmentsgi3\n3\n{rows(lines)}points\n6\n{rows(POINTS)}"
        f"bcnames\n3\n{rows([[name] for name in NAMES], 1)}endmesh\n"
    ).encode()


def through_meshio(writer, tags, **options):
    def write(path):
        data = {name: [np.array([1, 2, 3]), np.full(4, 9)] for name in tags}
        points = POINTS[:, :2] if path.suffix == ".vol" else POINTS
        mesh = meshio.Mesh(points, [("line", LINES), ("triangle", CELLS)], cell_data=data)
        writer(path, mesh, **options)

    return write


GMSH_TAGS = ["gmsh:physical", "gmsh:geometrical"]
#: By file name: the contents, or a function that writes them.
SAMPLES = {
    "text2.msh": gmsh_2(),
    "text4.msh": gmsh_4(False),
    "binary4.msh": gmsh_4(True),
    "binary2.msh": through_meshio(meshio.gmsh.write, GMSH_TAGS, fmt_version="2.2", binary=True),
    "text.vtk": through_meshio(
        meshio.vtk.write, ["CellEntityIds"], fmt_version="4.2", binary=False
    ),
    "binary.vtk": through_meshio(meshio.vtk.write, ["CellEntityIds"]),
    "text.vtu": through_meshio(meshio.vtu.write, ["region"], binary=False),
    "binary.vtu": through_meshio(meshio.vtu.write, GMSH_TAGS),
    "text.xdmf": through_meshio(meshio.xdmf.write, ["region"], data_format="XML"),
    "binary.xdmf": through_meshio(meshio.xdmf.write, ["region"]),
    "text.mesh": through_meshio(meshio.medit.write, ["medit:ref"]),
    "text.inp": abaqus(),
    "text.vol": netgen(),
    "text_old.vol": through_meshio(meshio.netgen.write, ["netgen:index"]),
}


def put(path, contents):
    if callable(contents):
        contents(path)
    else:
        path.write_bytes(contents)
    return path
