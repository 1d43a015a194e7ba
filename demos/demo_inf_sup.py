"""
The inf-sup constant against h and p
====================================

It settles as the mesh is refined, and falls slowly with the degree. ``--coarse`` stops early.

.. image:: /images/inf_sup.png
"""

# sphinx_gallery_thumbnail_path = "images/inf_sup.png"
import sys

from mpi4py import MPI

from dolfinx import fem

import dolfinx_cr as cr

comm = MPI.COMM_WORLD
sizes, degrees = (
    ([4, 8], range(1, 5)) if "--coarse" in sys.argv else ([2, 4, 8, 16, 32], range(1, 13))
)


def constant(name: str, degree: int) -> float:
    mesh = cr.read_mesh(name, comm).mesh
    value = cr.inf_sup(fem.functionspace(mesh, cr.CR(degree, mesh, shape=(2,)))).constant
    if comm.rank == 0:
        print(f"{name:18} p = {degree:<3} {value:.6f}")
    return value


by_size = {f"p = {p}": (sizes, [constant(f"square:{n}", p) for n in sizes]) for p in (1, 2, 3, 4)}
by_degree = {
    name: (degrees, [constant(name, p) for p in degrees])
    for name in ("square:4", "square-crossed:4")
}
cr.save_picture(
    "output/inf_sup.png",
    cr.Curves(by_size, "1 / h", "inf-sup constant", log="x"),
    cr.Curves(by_degree, "degree p", "inf-sup constant"),
)
