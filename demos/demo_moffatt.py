"""
Moffatt's eddies
================

A right-angled corner of a Stokes flow holds an endless row of eddies. Each is 16.567 times the size
of the next, and has 36268 times its stream function. They are too weak to steer a global error
estimate, so the mesh is refined by the distance from the corner. ``--coarse`` finds fewer.

.. image:: /images/moffatt.png
"""

# sphinx_gallery_thumbnail_path = "images/moffatt.png"
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities
from scipy.interpolate import CubicSpline

import dolfinx_cr as cr

comm, coarse = MPI.COMM_WORLD, "--coarse" in sys.argv
data = cr.read_mesh("square-crossed:4", comm)
depth = 13 if coarse else 21
for halvings in range(depth):
    reach = 1.01 / 2**halvings
    data = cr.refine(data, locate_entities(data.mesh, 2, lambda x, r=reach: x.max(axis=0) < r))
mesh = data.mesh
V, x = (
    fem.functionspace(mesh, cr.CR(4 if coarse else 7, mesh, shape=(2,))),
    ufl.SpatialCoordinate(mesh),
)
lid = cr.dirichletbc(V, (16 * x[0] ** 2 * (1 - x[0]) ** 2, 0), data.facets("top"))
u, _ = cr.StokesProblem(V, 0, bcs=[lid, cr.dirichletbc(V, 0, data.facets(1, 2, 3))]).solve()

# %%
# Along the diagonal (s, s), the stream function has the slope u_x - u_y, and peaks in each eddy.
s = np.geomspace(2.0 ** -(depth + 1), 0.2, 40 * depth)
slope = cr.point_values(u, np.c_[s, s]) @ [1, -1]
in_log = CubicSpline(np.log(s), slope * s)
centres = np.exp(in_log.roots(extrapolate=False))[::-1][: 2 if coarse else 4]
stream = in_log.antiderivative()
peaks = stream(np.log(centres))
computed, published = [centres[-2] / centres[-1], -peaks[-2] / peaks[-1]], [16.567, 36268]
cr.save_picture(
    "output/moffatt.png",
    cr.FieldPanel(mesh, u, "speed", edges=True),
    cr.Curves(
        {"on the diagonal": (s[9:], np.abs(stream(np.log(s[9:]))))},
        "x = y",
        "|stream function|",
        log="xy",
    ),
)
if comm.rank == 0:
    for centre, peak in zip(centres, peaks, strict=True):
        print(f"eddy at x = y = {centre:.5e}, stream function {peak:.5e}")
if comm.rank == 0:
    for name, a, b in zip(["size ratio", "strength ratio"], computed, published, strict=True):
        print(f"{name:14} {a:.3f}  published {b}  relative error {abs(a / b - 1):.1e}")
