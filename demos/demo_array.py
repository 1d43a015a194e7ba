"""
A periodic array of cylinders
=============================

A uniform pressure gradient drives Stokes flow through a square array. One periodic cell is enough,
and the gradient becomes a force in it. ``--coarse`` lowers the degree.

.. image:: /images/array.png
"""

# sphinx_gallery_thumbnail_path = "images/array.png"
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_cr as cr

comm, degree = MPI.COMM_WORLD, 3 if "--coarse" in sys.argv else 6
published = {10: 24.83, 20: 51.53, 50: 532.55}  # Sangani and Acrivos, by percent of the area.
computed, panels = [], []
for percent in published:
    path = Path(__file__).parent / "meshes" / f"array_{percent}.msh.gz"
    data = cr.read_mesh(path, comm, periodic=True)
    V = fem.functionspace(data.mesh, cr.CR(degree, data.mesh, shape=(2,)))
    problem = cr.StokesProblem(V, (1, 0))
    u, _ = problem.solve()
    # The pressure that the force stands for pushes on the cylinder too, in proportion to its area.
    drag = problem.boundary_force(data.facets("cylinder"))[0] + percent / 100
    speed = comm.allreduce(fem.assemble_scalar(fem.form(u[0] * ufl.dx)))
    computed.append(drag / speed)
    panels.append(cr.FieldPanel(data.mesh, u, f"speed, {percent}% solid"))
computed = np.array(computed)

# %%
cr.save_picture("output/array.png", *panels)
if comm.rank == 0:
    for (percent, b), a in zip(published.items(), computed, strict=True):
        print(f"{percent}%: F / (μU) {a:.4f}  published {b}  relative error {abs(a / b - 1):.1e}")
