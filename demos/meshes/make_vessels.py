"""Write the meshes of a pipe and of a bifurcation, in cm. Needs Gmsh: pip install gmsh."""

import gzip
from math import dist
from pathlib import Path

import gmsh

type Point = tuple[float, float, float]


def write_vessel(name: str, ends: dict[str, Point], size: float) -> None:
    """Mesh the present solid. The faces with these centres get names, and the rest is wall."""
    occ = gmsh.model.occ
    occ.synchronize()
    faces = {tag: occ.getCenterOfMass(2, tag) for _, tag in occ.getEntities(2)}
    groups = {
        label: [tag for tag, centre in faces.items() if dist(centre, place) < 1e-6]
        for label, place in ends.items()
    }
    groups["wall"] = [tag for tag in faces if [tag] not in groups.values()]
    for tag, (label, surfaces) in enumerate(groups.items(), start=1):
        gmsh.model.addPhysicalGroup(2, surfaces, tag, label)
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in occ.getEntities(3)], 9, "blood")
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.optimize("Netgen")
    gmsh.model.mesh.setOrder(2)
    gmsh.model.mesh.optimize("HighOrder")
    gmsh.write(str(path := Path(__file__).parent / f"{name}.msh"))
    path.with_suffix(".msh.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()
    gmsh.clear()


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    occ.addCylinder(0, 0, 0, 0, 0, 0.4, 0.3)
    write_vessel("pipe", {"inlet": (0, 0, 0), "outlet": (0, 0, 0.4)}, 0.11)

    ends = {"inlet": (-1.2, 0, 0), "large": (1.5, 0.8, 0), "small": (1.2, -1.0, 0)}
    parts = [(3, occ.addCylinder(0, 0, 0, *ends["inlet"], 0.4))]
    parts.append((3, occ.addSphere(0, 0, 0, 0.4)))
    for label, radius in [("large", 0.33), ("small", 0.27)]:
        parts.append((3, occ.addCylinder(0, 0, 0, *ends[label], radius)))
    occ.fuse(parts[:1], parts[1:])
    write_vessel("bifurcation", ends, 0.2)
    gmsh.finalize()
