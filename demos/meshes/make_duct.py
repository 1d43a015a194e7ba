"""Write the mesh of the cylinder in a duct. Needs Gmsh: pip install gmsh.

The geometry is that of Schäfer and Turek's benchmark 3D-1Z, up to its plane of symmetry. Triangles
are swept along the cylinder, in layers that thin out towards the wall.
"""

import gzip
from pathlib import Path

import gmsh

HEIGHT, NEAR, FAR = 0.41, 0.018, 0.3
#: Where the layers end, as shares of the half height.
LAYERS = [0.1, 0.32, 0.64, 1.0]

if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    outline = [(0, 0, 0.14), (0.5, 0, 0.07), (2.5, 0, FAR)]
    outline += [(x, HEIGHT, size) for x, _, size in reversed(outline)]
    corners = [geo.addPoint(x, y, 0, size) for x, y, size in outline]
    sides = [geo.addLine(corners[i], corners[(i + 1) % 6]) for i in range(6)]
    centre = geo.addPoint(0.5, 0.2, 0)
    rim = [
        geo.addPoint(x, y, 0, NEAR) for x, y in [(0.55, 0.2), (0.5, 0.25), (0.45, 0.2), (0.5, 0.15)]
    ]
    arcs = [geo.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
    floor = geo.addPlaneSurface([geo.addCurveLoop(sides), geo.addCurveLoop(arcs)])
    swept = geo.extrude([(2, floor)], 0, 0, HEIGHT / 2, [1] * len(LAYERS), LAYERS)
    middle, fluid, *faces = (tag for _, tag in swept)
    geo.synchronize()
    groups = {
        "inlet": [faces[5]],
        "outlet": [faces[2]],
        "walls": [floor, *faces[:2], *faces[3:5]],
        "cylinder": faces[6:],
        "middle": [middle],
    }
    for tag, (label, surfaces) in enumerate(groups.items(), start=1):
        gmsh.model.addPhysicalGroup(2, surfaces, tag, label)
    gmsh.model.addPhysicalGroup(3, [fluid], 6, "fluid")
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path := Path(__file__).parent / "duct_cylinder.msh"))
    gmsh.finalize()
    path.with_suffix(".msh.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()
