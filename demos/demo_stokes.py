"""
Stokes flow past a cylinder
===========================

Reads a Gmsh file, solves with CR(4) by named boundaries, and writes a file for ParaView. Run it as
``mpirun -n 2 python demos/demo_stokes.py``.

.. image:: /images/stokes.png
"""

# sphinx_gallery_thumbnail_path = "images/stokes.png"
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_cr as cr

comm = MPI.COMM_WORLD
data = cr.read_mesh(Path(__file__).parent / "meshes" / "channel.msh", comm)
mesh = data.mesh


def inflow(x: np.ndarray) -> np.ndarray:
    return np.array([4 * 0.3 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]])


# %%
# The outlet has no condition, and so gets the natural one.
start = time.perf_counter()
V = fem.functionspace(mesh, cr.CR(4, mesh, shape=(2,)))
bcs = [
    cr.dirichletbc(V, inflow, data.facets("inlet")),
    cr.dirichletbc(V, 0, data.facets("walls", "cylinder")),
]
problem = cr.StokesProblem(V, (0, 0), bcs=bcs, viscosity=1e-3)
u, p = problem.solve()
seconds = time.perf_counter() - start


# %%
def outward_flux(name: str) -> float:
    ds = ufl.ds(data.physical_groups[name].tag, domain=mesh, subdomain_data=data.facet_tags)
    return comm.allreduce(fem.assemble_scalar(fem.form(ufl.dot(u, ufl.FacetNormal(mesh)) * ds)))


flux_in, flux_out = -outward_flux("inlet"), outward_flux("outlet")
divergence = fem.Function(problem.Q)
divergence.interpolate(fem.Expression(ufl.div(u), problem.Q.element.interpolation_points))
largest_divergence = comm.allreduce(np.abs(divergence.x.array).max(initial=0), op=MPI.MAX)
cr.write("output/stokes.pvd", u, p)
cr.save_picture(
    "output/stokes.png", cr.FieldPanel(mesh, u, "speed"), cr.FieldPanel(mesh, p, "pressure")
)

if comm.rank == 0:
    print(f"unknowns            {problem.info.unknowns}")
    print(f"time                {seconds:.2f} s on {comm.size} rank(s)")
    print(f"inflow flux         {flux_in:.12f} (exact {2 / 3 * 0.3 * 0.41:.12f})")
    print(f"outflow flux        {flux_out:.12f}")
    print(f"largest divergence  {largest_divergence:.1e} in any cell")
    print("for ParaView        output/stokes.pvd")
