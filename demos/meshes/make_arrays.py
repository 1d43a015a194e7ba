"""Write the periodic unit cells of square arrays of cylinders. Needs Gmsh: pip install gmsh."""

import gzip
from math import pi, sqrt
from pathlib import Path

import gmsh

#: The shares of the area that the cylinder takes, in percent.
FRACTIONS = 10, 20, 50


def write_cell(percent: int) -> None:
    gmsh.clear()
    geo, radius = gmsh.model.geo, sqrt(percent / 100 / pi)
    size = min(0.15, 0.9 * (0.5 - radius))
    square = [(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]
    corners = [geo.addPoint(x, y, 0, size) for x, y in square]
    bottom, right, top, left = (
        geo.addLine(corners[i], corners[j]) for i, j in [(0, 1), (1, 2), (3, 2), (0, 3)]
    )
    centre = geo.addPoint(0, 0, 0)
    rim = [
        geo.addPoint(sqrt(2) * radius * x, sqrt(2) * radius * y, 0, radius / 4) for x, y in square
    ]
    arcs = [geo.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
    loops = [geo.addCurveLoop([bottom, right, -top, -left]), geo.addCurveLoop(arcs)]
    fluid = geo.addPlaneSurface(loops)
    geo.synchronize()
    for side, partner, x, y in [(right, left, 1, 0), (top, bottom, 0, 1)]:
        translation = [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, 0, 0, 0, 0, 1]
        gmsh.model.mesh.setPeriodic(1, [side], [partner], translation)
    gmsh.model.addPhysicalGroup(1, arcs, 1, "cylinder")
    gmsh.model.addPhysicalGroup(2, [fluid], 2, "fluid")
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(3)
    gmsh.write(str(path := Path(__file__).parent / f"array_{percent}.msh"))
    path.with_suffix(".msh.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    for percent in FRACTIONS:
        write_cell(percent)
    gmsh.finalize()
