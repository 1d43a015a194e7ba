"""
A cylinder in a square duct
===========================

Benchmark 3D-1Z of Schäfer and Turek, at Reynolds number 20. The mesh is the half below the plane of
symmetry. ``--coarse`` lowers the degree.

.. image:: /images/cylinder_3d.png
"""

# sphinx_gallery_thumbnail_path = "images/cylinder_3d.png"
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_cr as cr

comm, coarse = MPI.COMM_WORLD, "--coarse" in sys.argv
data = cr.read_mesh(Path(__file__).parent / "meshes" / "duct_cylinder.msh.gz", comm)
mesh, height = data.mesh, 0.41
V = fem.functionspace(mesh, cr.CR(2 if coarse else 3, mesh, shape=(3,), variant="stable"))
_, y, z = ufl.SpatialCoordinate(mesh)
inflow = 16 * 0.45 * y * z * (height - y) * (height - z) / height**4
bcs = [
    cr.dirichletbc(V.sub(2), 0, data.facets("middle")),
    cr.dirichletbc(V, (inflow, 0, 0), data.facets("inlet")),
    cr.dirichletbc(V, 0, data.facets("walls", "cylinder")),
]
problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1e-3)
u, p = problem.solve()

# %%
force = 2 * problem.boundary_force(data.facets("cylinder"))[:2]
computed, published = 2 * force / (0.2**2 * 0.1 * height), np.array([6.18533, 0.009401])
panels = (cr.FieldPanel(mesh, f, name, slice_axis=2) for f, name in [(u, "speed"), (p, "pressure")])
cr.save_picture("output/cylinder_3d.png", *panels)
if comm.rank == 0:
    for name, a, b in zip(["drag", "lift"], computed, published, strict=True):
        print(f"{name:14} {a:.6f}  published {b}  relative error {abs(a / b - 1):.1e}")
