"""
A stratified fluid at rest
==========================

Gravity is a gradient, so the pressure balances it and nothing moves. The plain method turns its
pressure error into a flow of size 1 / viscosity; the pressure-robust one does not.

.. image:: /images/gravity.png
"""

# sphinx_gallery_thumbnail_path = "images/gravity.png"
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_cr as cr

comm = MPI.COMM_WORLD
mesh = cr.read_mesh("lshape:3" if "--coarse" in sys.argv else "lshape:8", comm).mesh
V = fem.functionspace(mesh, cr.CR(2, mesh, shape=(2,)))
gravity = (0, -ufl.exp(-1 - ufl.SpatialCoordinate(mesh)[1]))

computed, panels = {}, []
for name, robust in [("plain", False), ("pressure-robust", True)]:
    u, _ = cr.StokesProblem(V, gravity, viscosity=1e-4, pressure_robust=robust).solve()
    computed[name] = np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(u**2 * ufl.dx))))
    panels.append(cr.FieldPanel(mesh, u, f"speed, {name}"))
    if comm.rank == 0:
        print(f"{name:16} L2 norm of the velocity {computed[name]:.1e}  exact 0")
cr.save_picture("output/gravity.png", *panels)
