"""
Convection in the mantle
========================

Blankenbach's case 1a: a creeping fluid in the unit square is heated from below, at the Rayleigh
number 1e4. Only the temperature has a derivative in time; the flow follows it at once. A slight
disturbance grows into one roll, which settles. ``--coarse`` uses fewer cells.

.. image:: /images/mantle.png
"""

# sphinx_gallery_thumbnail_path = "images/mantle.png"
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import dolfinx_cr as cr

comm, degree, rayleigh = MPI.COMM_WORLD, 4, 1e4
data = cr.read_mesh("square:6" if "--coarse" in sys.argv else "square:16", comm)
mesh = data.mesh
elements = [
    cr.CR(degree, mesh, shape=(2,)),
    basix.ufl.element("DG", "triangle", degree - 1),
    basix.ufl.element("Lagrange", "triangle", degree),
]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
# The fluid slips along all walls.
bcs = [
    cr.dirichletbc(W.sub(0).sub(0), 0, data.facets("left", "right")),
    cr.dirichletbc(W.sub(0).sub(1), 0, data.facets("bottom", "top")),
    cr.dirichletbc(W.sub(2), 1, data.facets("bottom")),
    cr.dirichletbc(W.sub(2), 0, data.facets("top")),
]

# %%
# ``w`` holds the first state, and ``w_t`` stands for its derivative in time.
w, w_t = fem.Function(W), fem.Function(W)
w.sub(2).interpolate(lambda x: 1 - x[1] + 0.05 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))
(u, p, T), (v, q, S), T_t = ufl.split(w), ufl.TestFunctions(W), ufl.split(w_t)[2]
flow = inner(grad(u), grad(v)) - p * div(v) - q * div(u) - rayleigh * T * v[1]
heat = (T_t + dot(u, grad(T))) * S + inner(grad(T), grad(S))
problem = cr.TransientProblem((flow + heat) * dx, w, w_t, bcs=bcs)

# %%
# Once the flow is steady, the mean upward flux of heat is the Nusselt number.
forms, times, values = fem.form([(u[1] * T - T.dx(1)) * dx, inner(u, u) * dx]), [], []
for t, _ in problem.evolve(1.0):
    times.append(t)
    values.append([comm.allreduce(fem.assemble_scalar(form)) for form in forms])
computed = np.array([values[-1][0], np.sqrt(values[-1][1])])
if comm.rank == 0:
    print(f"Nusselt number {computed[0]:.6f}  published 4.884409")
    print(f"rms velocity  {computed[1]:.6f}  published 42.864947")

curve = cr.Curves({"mean flux": (times, np.array(values)[:, 0])}, "time", "flux of heat")
cr.save_picture("output/mantle.png", cr.FieldPanel(mesh, T, "temperature"), curve)
