"""
Vortex shedding behind a cylinder
=================================

Benchmark 2D-2 of Schäfer and Turek, at Reynolds number 100. The flow starts suddenly, and its last
period is measured. ``--coarse`` lowers the degree, and stops earlier.

.. image:: /images/vortex_street.png
"""

# sphinx_gallery_thumbnail_path = "images/vortex_street.png"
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
V = fem.functionspace(mesh, cr.CR(3 if coarse else 5, mesh, shape=(2,)))
y, peak = ufl.SpatialCoordinate(mesh)[1], 1.5
bcs = [
    cr.dirichletbc(V, (4 * peak * y * (0.41 - y) / 0.41**2, 0), data.facets("inlet")),
    cr.dirichletbc(V, 0, data.facets("walls", "cylinder")),
]
problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1e-3)

# %%
# The way to the periodic flow need not be accurate; a run goes on from any yielded state.
t, u, rows = 0.0, 0, []
for end, tolerance in [(3.5, 3e-2), (4.2, 1e-2)] if coarse else [(5.5, 1e-2), (8, 1e-3)]:
    for state in problem.evolve(u, end, start=t, tolerance=tolerance):
        t, u, _ = state
        rows.append([t, *(20 * problem.boundary_force(cylinder))])
times, drag, lift = np.transpose(rows)

# %%
curve = CubicSpline(times, lift)
crossings = curve.roots(extrapolate=False)
first, last = crossings[-3], crossings[-1]
period = np.linspace(first, last, 4001)
largest = CubicSpline(times, np.c_[drag, lift])(period).max(axis=0)
computed = np.array([*largest, 0.1 / (last - first)])
published = np.array([3.22739, 0.98657, 0.30184])
late = times > 0.3
cr.save_picture(
    "output/vortex_street.png",
    cr.FieldPanel(mesh, ufl.curl(u), "vorticity"),
    cr.Curves(
        {"drag": (times[late], drag[late]), "lift": (times[late], lift[late])},
        "time",
        "coefficient",
    ),
)
if comm.rank == 0:
    for name, a, b in zip(
        ["largest drag", "largest lift", "Strouhal"], computed, published, strict=True
    ):
        print(f"{name:14} {a:.5f}  published {b}  relative error {abs(a / b - 1):.1e}")
