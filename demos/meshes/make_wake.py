"""Write the mesh of a unit cylinder in a box of 80 by 60. Needs Gmsh: pip install gmsh."""

import gzip
from pathlib import Path

import gmsh

if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    corners = [geo.addPoint(x, y, 0) for x, y in [(-30, -30), (50, -30), (50, 30), (-30, 30)]]
    bottom, outlet, top, inlet = (geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4))
    centre = geo.addPoint(0, 0, 0)
    rim = [geo.addPoint(x, y, 0) for x, y in [(0.5, 0), (0, 0.5), (-0.5, 0), (0, -0.5)]]
    arcs = [geo.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
    loops = [geo.addCurveLoop([bottom, outlet, top, inlet]), geo.addCurveLoop(arcs)]
    fluid = geo.addPlaneSurface(loops)
    geo.synchronize()
    groups = {"inlet": [inlet], "outlet": [outlet], "sides": [bottom, top], "cylinder": arcs}
    for tag, (label, curves) in enumerate(groups.items(), start=1):
        gmsh.model.addPhysicalGroup(1, curves, tag, label)
    gmsh.model.addPhysicalGroup(2, [fluid], 5, "fluid")
    # The cells grow slowly along the wake, and fast away from it.
    size = gmsh.model.mesh.field.add("MathEval")
    formula = "0.12 + 0.08 * Sqrt(x^2 + y^2) + 0.4 * Sqrt(Min(x, 0)^2 + Max(Fabs(y) - 0.7, 0)^2)"
    gmsh.model.mesh.field.setString(size, "F", formula)
    gmsh.model.mesh.field.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path := Path(__file__).parent / "wake.msh"))
    gmsh.finalize()
    path.with_suffix(".msh.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()
