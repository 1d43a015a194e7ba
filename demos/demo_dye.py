"""
A dye in a channel
==================

A computed flow carries a band of dye. Shear stretches the band, and diffusion across the channel
evens it out again. Together they act like a diffusion along the channel that is 1 + Pe² / 210 times
the molecular one, where Pe is the mean speed times the width over the diffusivity. This is the
dispersion of Taylor and Aris. ``--coarse`` uses fewer cells.

.. image:: /images/dye.png
"""

# sphinx_gallery_thumbnail_path = "images/dye.png"
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, create_rectangle, locate_entities_boundary
from ufl import dx, grad, inner

import dolfinx_cr as cr

comm, length, diffusivity = MPI.COMM_WORLD, 16, 1 / 20
n = 2 if "--coarse" in sys.argv else 6
mesh = create_rectangle(
    comm, [(0, 0), (length, 1)], (length * n, 2 * n), ghost_mode=GhostMode.shared_facet
)
inlet = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
walls = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))

# %%
# The flow has the mean speed one.
V, (x, y) = fem.functionspace(mesh, cr.CR(3, mesh, shape=(2,))), ufl.SpatialCoordinate(mesh)
bcs = [cr.dirichletbc(V, 0, walls), cr.dirichletbc(V, (6 * y * (1 - y), 0), inlet)]
u, _ = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.05).solve()

# %%
# Clear water enters.
W = fem.functionspace(mesh, cr.CR(3, mesh))
c, c_t, v = cr.project(ufl.exp(-4 * (x - 3) ** 2), W), fem.Function(W), ufl.TestFunction(W)
F = (c_t * v + diffusivity * inner(grad(c), grad(v))) * dx + cr.convection(u, c, v, inflow=0)
problem = cr.TransientProblem(F, c, c_t)

# %%
# The variance of the band grows at twice the effective diffusivity.
moments, times, variances = fem.form([c * x**k * dx for k in range(3)]), [], []
for t, _ in problem.evolve(4.0):
    mass, first, second = (comm.allreduce(fem.assemble_scalar(form)) for form in moments)
    times.append(t)
    variances.append(second / mass - (first / mass) ** 2)
computed = (variances[-1] - variances[-2]) / (times[-1] - times[-2]) / (2 * diffusivity)
if comm.rank == 0:
    print(f"dispersion over diffusion {computed:.4f}  theory {1 + diffusivity**-2 / 210:.4f}")

curve = cr.Curves({"variance": (times, variances)}, "time", "variance along the channel")
cr.save_picture("output/dye.png", cr.FieldPanel(mesh, c, "dye"), curve)
