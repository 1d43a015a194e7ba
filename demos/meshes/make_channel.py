"""Write the channel meshes of the demos. Needs Gmsh: pip install gmsh.

The geometry is that of the Schäfer-Turek benchmark. The cylinder is made of four arcs, so
that its front and back, where the benchmark reads the pressure, are vertices.
"""

from pathlib import Path

import gmsh


def write_channel(name: str, order: int, near: float, far: float) -> None:
    """Mesh with cells of size ``near`` at the cylinder and ``far`` at the outlet."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    middle = (near + far) / 2
    outline = [(0, 0, middle), (2.2, 0, far), (2.2, 0.41, far), (0, 0.41, middle)]
    corners = [geo.addPoint(x, y, 0, size) for x, y, size in outline]
    bottom, outlet, top, inlet = (geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4))
    centre = geo.addPoint(0.2, 0.2, 0)
    rim = [
        geo.addPoint(x, y, 0, near) for x, y in [(0.25, 0.2), (0.2, 0.25), (0.15, 0.2), (0.2, 0.15)]
    ]
    arcs = [geo.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
    fluid = geo.addPlaneSurface(
        [geo.addCurveLoop([bottom, outlet, top, inlet]), geo.addCurveLoop(arcs)]
    )
    geo.synchronize()
    groups = {"inlet": [inlet], "outlet": [outlet], "walls": [bottom, top], "cylinder": arcs}
    for tag, (label, curves) in enumerate(groups.items(), start=1):
        gmsh.model.addPhysicalGroup(1, curves, tag, label)
    gmsh.model.addPhysicalGroup(2, [fluid], 5, "fluid")
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(Path(__file__).parent / name))
    gmsh.finalize()


if __name__ == "__main__":
    write_channel("channel.msh", order=1, near=0.01, far=0.08)
    write_channel("channel_curved.msh", order=3, near=0.012, far=0.13)
