"""
Steady Navier-Stokes flow round a cylinder
==========================================

Benchmark 2D-1 of Schäfer and Turek, at Reynolds number 20, on cubic cells. ``--coarse`` lowers the
degree.

.. image:: /images/navier_stokes.png
"""

# sphinx_gallery_thumbnail_path = "images/navier_stokes.png"
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_cr as cr

comm, coarse = MPI.COMM_WORLD, "--coarse" in sys.argv
data = cr.read_mesh(Path(__file__).parent / "meshes" / "channel_curved.msh", comm)
mesh, cylinder = data.mesh, data.facets("cylinder")
V = fem.functionspace(mesh, cr.CR(4 if coarse else 6, mesh, shape=(2,)))
y, peak = ufl.SpatialCoordinate(mesh)[1], 0.3
bcs = [
    cr.dirichletbc(V, (4 * peak * y * (0.41 - y) / 0.41**2, 0), data.facets("inlet")),
    cr.dirichletbc(V, 0, data.facets("walls", "cylinder")),
]
problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1e-3)
u, p = problem.solve()

# %%
front, back = cr.point_values(p, [(0.15, 0.2), (0.25, 0.2)])
computed = np.array([*(2 * problem.boundary_force(cylinder) / (0.2**2 * 0.1)), front - back])
published = np.array([5.57953523384, 0.010618948146, 0.11752016697])
panels = cr.FieldPanel(mesh, u, "speed"), cr.FieldPanel(mesh, p, "pressure")
cr.save_picture("output/navier_stokes.png", *panels)
if comm.rank == 0:
    for name, a, b in zip(["drag", "lift", "pressure drop"], computed, published, strict=True):
        print(f"{name:14} {a:.11f}  published {b}  relative error {abs(a / b - 1):.1e}")
