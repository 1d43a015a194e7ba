"""
Flow over a backward step
=========================

Gartling's benchmark at Reynolds number 800, from rest in one call. The flow enters through the
upper half of a channel. ``--coarse`` uses fewer cells.

.. image:: /images/step.png
"""

# sphinx_gallery_thumbnail_path = "images/step.png"
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, create_rectangle, locate_entities_boundary

import dolfinx_cr as cr

comm, degree = MPI.COMM_WORLD, 4
cells = [40, 6] if "--coarse" in sys.argv else [70, 8]
mesh = create_rectangle(comm, [[0, -0.5], [1, 0.5]], cells, ghost_mode=GhostMode.shared_facet)
# The channel is 30 long, and its cells grow downstream.
share = mesh.geometry.x[:, 0]
share[:] = 30 * (0.45 * share + 0.55 * share**3)

V = fem.functionspace(mesh, cr.CR(degree, mesh, shape=(2,)))
y = ufl.SpatialCoordinate(mesh)[1]
walls = locate_entities_boundary(mesh, 1, lambda x: np.isclose(abs(x[1]), 0.5) | (x[0] == 0))
inlet = locate_entities_boundary(mesh, 1, lambda x: (x[0] == 0) & (x[1] > -1e-9))
bcs = [cr.dirichletbc(V, 0, walls), cr.dirichletbc(V, (24 * y * (0.5 - y), 0), inlet)]
u, p = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1 / 800).solve()

# %%
# The flow leaves a wall, or meets it again, where the shear changes sign.
shear = cr.project(u[0].dx(1), fem.functionspace(mesh, ("DG", degree - 1)))
x = np.linspace(1, 15, 5601)
lower, upper = (np.ravel(cr.point_values(shear, np.c_[x, 0 * x + side])) for side in (-0.5, 0.5))
reversed_below, reversed_above = x[lower < 0], x[upper > 0]
computed = [reversed_below.max(), reversed_above.min(), reversed_above.max()]
published = [6.10, 4.85, 10.48]
cr.save_picture(
    "output/step.png",
    cr.FieldPanel(mesh, u, "speed"),
    cr.Curves({"lower wall": (x, lower), "upper wall": (x, -upper)}, "x", "shear"),
)
if comm.rank == 0:
    names = "reattachment", "bubble's start", "bubble's end"
    for name, a, b in zip(names, computed, published, strict=True):
        print(f"{name:14} {a:.3f}  published {b}  relative error {abs(a / b - 1):.1e}")
