# %% [markdown]
# # Steady Navier-Stokes flow round a cylinder
#
# Benchmark 2D-1 of Schäfer and Turek, at Reynolds number 20, in plain UFL on cubic cells.
# `--coarse` lowers the degree.

# %%
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

comm, viscosity = MPI.COMM_WORLD, 1e-3
degree = 3 if "--coarse" in sys.argv else 6
data = cr.read_mesh(Path(__file__).parent / "meshes" / "channel_curved.msh", comm)
mesh = data.mesh
elements = [cr.CR(degree, mesh, shape=(2,)), basix.ufl.element("DG", "triangle", degree - 1)]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))

y = ufl.SpatialCoordinate(mesh)[1]
bcs = [
    cr.dirichletbc(W.sub(0), (4 * 0.3 * y * (0.41 - y) / 0.41**2, 0), data.facets("inlet")),
    cr.dirichletbc(W.sub(0), 0, data.facets("walls", "cylinder")),
]

# %%
w = fem.Function(W)
(u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
F = viscosity * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u)
cr.NonlinearProblem(F * dx(degree=3 * degree), w, bcs=bcs).solve()
pressure = w.sub(1).collapse()


# %%
def pressure_at(x: float) -> float:
    """The mean over the cells at a vertex, as the pressure is discontinuous."""
    point = np.array([[x, 0.2, 0.0]])
    owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    tree = geometry.bb_tree(mesh, 2, entities=owned, padding=1e-9)
    candidates = geometry.compute_collisions_points(tree, point)
    cells = geometry.compute_colliding_cells(mesh, candidates, point).array
    values = [pressure.eval(point, [cell]).item() for cell in cells]
    return float(np.mean(comm.allreduce(values)))


force = cr.boundary_force(w.sub(0), p, data.facets("cylinder"), viscosity=viscosity, f=-grad(u) * u)
computed = np.array([*(2 * force / (0.2**2 * 0.1)), pressure_at(0.15) - pressure_at(0.25)])
published = np.array([5.57953523384, 0.010618948146, 0.11752016697])
panels = cr.FieldPanel(mesh, u, "speed"), cr.FieldPanel(mesh, p, "pressure")
cr.save_picture("output/navier_stokes.png", *panels)
if comm.rank == 0:
    for name, a, b in zip(["drag", "lift", "pressure drop"], computed, published, strict=True):
        print(f"{name:14} {a:.11f}  published {b:.11f}  relative error {abs(a / b - 1):.1e}")
