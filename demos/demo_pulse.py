"""
A pulse of flow past a cylinder
===============================

Benchmark 2D-3 of Schäfer and Turek: the inflow rises and falls once. The flow goes to a time series
for ParaView. ``--coarse`` lowers the degree and the accuracy in time.

.. image:: /images/pulse.png
"""

# sphinx_gallery_thumbnail_path = "images/pulse.png"
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.interpolate import CubicSpline

import dolfinx_cr as cr

comm, coarse = MPI.COMM_WORLD, "--coarse" in sys.argv
data = cr.read_mesh(Path(__file__).parent / "meshes" / "channel_curved.msh", comm)
mesh, cylinder = data.mesh, data.facets("cylinder")
V = fem.functionspace(mesh, cr.CR(3 if coarse else 6, mesh, shape=(2,)))
y, time = ufl.SpatialCoordinate(mesh)[1], fem.Constant(mesh, 0.0)
peak = 1.5 * ufl.sin(np.pi * time / 8)
bcs = [
    cr.dirichletbc(V, (4 * peak * y * (0.41 - y) / 0.41**2, 0), data.facets("inlet")),
    cr.dirichletbc(V, 0, data.facets("walls", "cylinder")),
]
problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1e-3)

# %%
# The wake amplifies early errors, so the first steps are kept short.
rows, frames = [], 0
options = (
    {"tolerance": 0.05, "max_step": 0.016} if coarse else {"tolerance": 1e-3, "max_step": 0.005}
)
for t, u, p in problem.evolve(0, 8, time=time, **options):
    rows.append([t, *(20 * problem.boundary_force(cylinder))])
    if t >= 0.25 * (frames + 1):
        cr.write("output/pulse.pvd", u, p, time=t)
        frames += 1
times, drag, lift = np.transpose(rows)

# %%
largest = CubicSpline(times, np.c_[drag, lift])(np.linspace(0, 8, 80001)).max(axis=0)
front, back = cr.point_values(p, [(0.15, 0.2), (0.25, 0.2)])
computed = np.array([*largest, front - back])
published = np.array([2.950921575, 0.47795, -0.1116])
cr.save_picture(
    "output/pulse.png",
    cr.FieldPanel(mesh, u, "speed at t = 8"),
    cr.Curves({"drag": (times, drag), "lift": (times, lift)}, "time", "coefficient"),
)
if comm.rank == 0:
    for name, a, b in zip(
        ["largest drag", "largest lift", "pressure drop"], computed, published, strict=True
    ):
        print(f"{name:14} {a:.6f}  published {b}  relative error {abs(a / b - 1):.1e}")
