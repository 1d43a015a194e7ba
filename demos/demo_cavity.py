"""
The lid-driven cavity
=====================

Stokes flow in [-1, 1]² with a lid of unit speed. Odd degrees have no dofs at vertices, so the lid
and the walls do not compete for the corners. ``--coarse`` uses fewer cells.

.. image:: /images/cavity.png
"""

# sphinx_gallery_thumbnail_path = "images/cavity.png"
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags

import dolfinx_cr as cr

comm = MPI.COMM_WORLD
data = cr.read_mesh("square-crossed:6" if "--coarse" in sys.argv else "square-crossed:24", comm)
mesh = data.mesh
# Stretch to [-1, 1]², with cells that shrink towards the walls and so towards the corners.
mesh.geometry.x[:, :2] = np.sin(np.pi * (mesh.geometry.x[:, :2] - 0.5))

V = fem.functionspace(mesh, cr.CR(5, mesh, shape=(2,)))
bcs = [cr.dirichletbc(V), cr.dirichletbc(V, (1, 0), data.facets("top"))]
u, p = cr.StokesProblem(V, 0, bcs=bcs).solve()

# %%
# The stream function at the centre is the flux through the line from there to the bottom.
line = locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0) & (x[1] < 1e-12))
dS = ufl.dS(1, domain=mesh, subdomain_data=meshtags(mesh, 1, line, 1))
computed = abs(comm.allreduce(fem.assemble_scalar(fem.form(ufl.avg(u[0]) * dS))))
published = 0.117902311

panels = cr.FieldPanel(mesh, u, "speed"), cr.FieldPanel(mesh, p, "pressure")
cr.save_picture("output/cavity.png", *panels)
if comm.rank == 0:
    error = abs(computed / published - 1)
    print(f"stream function {computed:.9f}  published {published}  relative error {error:.1e}")
