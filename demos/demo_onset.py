"""
The onset of vortex shedding
============================

The steady wake of a cylinder loses its stability when a pair of its modes starts to grow. Their
rates of growth at two Reynolds numbers show where they do. ``--coarse`` lowers the degree.

.. image:: /images/onset.png
"""

# sphinx_gallery_thumbnail_path = "images/onset.png"
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import dolfinx_cr as cr

comm, degree = MPI.COMM_WORLD, 3 if "--coarse" in sys.argv else 4
data = cr.read_mesh(Path(__file__).parent / "meshes" / "wake.msh.gz", comm)
V = fem.functionspace(data.mesh, cr.CR(degree, data.mesh, shape=(2,)))
bcs = [
    cr.dirichletbc(V, (1, 0), data.facets("inlet")),
    cr.dirichletbc(V, 0, data.facets("cylinder")),
    cr.Slip(data.facets("sides")),
]
viscosity = fem.Constant(data.mesh, 1.0)
problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=viscosity)

# %%
# The shift is a guess of the angular frequency, a little into the unstable half-plane.
numbers, values, u = [46.0, 47.0], [], None
for number in numbers:
    viscosity.value = 1 / number
    u, _ = problem.solve(u)
    result = problem.modes(1, 0.03 + 0.74j)
    values.append(result.values[0])
computed = np.interp(0, np.real(values), numbers, left=np.nan, right=np.nan)
strouhal = np.interp(computed, numbers, np.imag(values)) / (2 * np.pi)

# %%
cr.save_picture(
    "output/onset.png",
    cr.FieldPanel(data.mesh, u, "steady speed"),
    cr.FieldPanel(data.mesh, result.modes[0][0][1], "cross flow of the mode"),
)
if comm.rank == 0:
    print(f"critical Reynolds number {computed:.3f}, Strouhal number {strouhal:.4f}")
