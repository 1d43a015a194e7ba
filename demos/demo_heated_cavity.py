"""
The heated cavity
=================

De Vahl Davis's benchmark: air in the unit square, with a hot left wall and a cold right one.
Velocity, pressure and temperature are solved together, each Rayleigh number starting from the one
before. ``--coarse`` uses fewer cells.

.. image:: /images/heated_cavity.png
"""

# sphinx_gallery_thumbnail_path = "images/heated_cavity.png"
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import dolfinx_cr as cr

comm, degree, prandtl = MPI.COMM_WORLD, 4, 0.71
data = cr.read_mesh("square:6" if "--coarse" in sys.argv else "square:20", comm)
mesh = data.mesh
# The cells shrink towards the walls, where the layers are thin.
mesh.geometry.x[:, :2] = np.sin(np.pi / 2 * mesh.geometry.x[:, :2]) ** 2

elements = [
    cr.CR(degree, mesh, shape=(2,)),
    basix.ufl.element("DG", "triangle", degree - 1),
    basix.ufl.element("Lagrange", "triangle", degree),
]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
bcs = [
    cr.dirichletbc(W.sub(0)),
    cr.dirichletbc(W.sub(2), 0.5, data.facets("left")),
    cr.dirichletbc(W.sub(2), -0.5, data.facets("right")),
]

# %%
w, rayleigh = fem.Function(W), fem.Constant(mesh, 0.0)
(u, p, T), (v, q, S) = ufl.split(w), ufl.TestFunctions(W)
F = prandtl * (inner(grad(u), grad(v)) - rayleigh * T * v[1]) - p * div(v) - q * div(u)
F = (F + inner(grad(T), grad(S)) + dot(u, grad(T)) * S) * dx + cr.convection(u, u, v)
problem = cr.NonlinearProblem(F, w, bcs=bcs)

# %%
# The mean Nusselt number is the mean heat flux from left to right.
flux, computed = fem.form((u[0] * T - T.dx(0)) * dx), []
for rayleigh.value, published in [(1e4, 2.245), (1e5, 4.522), (1e6, 8.825)]:
    problem.solve()
    computed.append(comm.allreduce(fem.assemble_scalar(flux)))
    if comm.rank == 0:
        print(f"Ra = {rayleigh.value:.0e}  Nusselt {computed[-1]:.5f}  published {published}")

panels = cr.FieldPanel(mesh, u, "speed"), cr.FieldPanel(mesh, T, "temperature")
cr.save_picture("output/heated_cavity.png", *panels)
