"""
The lid-driven cavity at Reynolds number 1000
=============================================

One call finds the steady flow from rest. ``--coarse`` uses fewer cells.

.. image:: /images/fast_cavity.png
"""

# sphinx_gallery_thumbnail_path = "images/fast_cavity.png"
import sys

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.interpolate import CubicSpline

import dolfinx_cr as cr

comm, coarse = MPI.COMM_WORLD, "--coarse" in sys.argv
data = cr.read_mesh("square-crossed:6" if coarse else "square-crossed:16", comm)
mesh = data.mesh
# The cells shrink towards the walls.
mesh.geometry.x[:, :2] = (1 - np.cos(np.pi * mesh.geometry.x[:, :2])) / 2
V = fem.functionspace(mesh, cr.CR(5, mesh, shape=(2,)))
bcs = [cr.dirichletbc(V), cr.dirichletbc(V, (1, 0), data.facets("top"))]
u, p = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1e-3).solve()

# %%
y = np.linspace(0, 1, 401)
profile = cr.point_values(u, np.c_[np.full_like(y, 0.5), y])[:, 0]
computed, published = [CubicSpline(y, profile)(np.linspace(0, 0.5, 50001)).min()], [-0.3885698]
cr.save_picture(
    "output/fast_cavity.png",
    cr.FieldPanel(mesh, u, "speed"),
    cr.Curves({"x = 0.5": (profile, y)}, "horizontal velocity", "y"),
)
if comm.rank == 0:
    for name, a, b in zip(["least u"], computed, published, strict=True):
        print(f"{name:14} {a:.7f}  published {b}  relative error {abs(a / b - 1):.1e}")
