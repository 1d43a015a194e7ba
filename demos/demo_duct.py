"""
Flow through a square duct
==========================

A unit pressure drop drives the flow along z through the duct [-1, 1]² × [0, 1]. Two symmetry planes
leave a quarter to solve. ``--coarse`` lowers the degree.

.. image:: /images/duct.png
"""

# sphinx_gallery_thumbnail_path = "images/duct.png"
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_cr as cr

comm = MPI.COMM_WORLD
degree = 2 if "--coarse" in sys.argv else 4
data = cr.read_mesh("cube:4", comm)
mesh = data.mesh
V = fem.functionspace(mesh, cr.CR(degree, mesh, shape=(3,), variant="stable"))
bcs = [
    cr.dirichletbc(V, 0, data.facets("right", "back")),
    cr.dirichletbc(V.sub(0), 0, data.facets("left")),
    cr.dirichletbc(V.sub(1), 0, data.facets("front")),
]
inlet = (data.facets("bottom"), -ufl.FacetNormal(mesh))
problem = cr.StokesProblem(V, 0, bcs=bcs, tractions=[inlet])
u, p = problem.solve()

# %%
# The analytic flow rate is the classical series for a rectangle.
outlet = ufl.ds(data.physical_groups["top"].tag, domain=mesh, subdomain_data=data.facet_tags)
computed = 4 * comm.allreduce(fem.assemble_scalar(fem.form(u[2] * outlet)))
odd = np.arange(1.0, 2000, 2)
published = 4 / 3 * (1 - 192 / np.pi**5 * np.sum(np.tanh(odd * np.pi / 2) / odd**5))

cr.save_picture(
    "output/duct.png", cr.FieldPanel(mesh, u, "speed"), cr.FieldPanel(mesh, p, "pressure")
)
if comm.rank == 0:
    error = abs(computed / published - 1)
    print(f"flow rate {computed:.9f}  analytic {published:.9f}  relative error {error:.1e}")
