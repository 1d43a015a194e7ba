"""
Adaptive beside uniform refinement
==================================

At the notch of an L-shaped domain the flow behaves like r^0.544, and uniform refinement has that
order at every degree. ``--coarse`` stops earlier.

.. image:: /images/adaptive.png
"""

# sphinx_gallery_thumbnail_path = "images/adaptive.png"
import sys
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import cos, sin

import dolfinx_cr as cr

comm, coarse = MPI.COMM_WORLD, "--coarse" in sys.argv
limit = 6e3 if coarse else 2e5


def exact_flow(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
    a, angle = 0.5444837367824639, ufl.atan2(x[0] - x[1], -x[0] - x[1]) + 0.75 * np.pi
    odd = np.cos(1.5 * np.pi * a) * (
        sin((1 + a) * angle) / (1 + a) - sin((1 - a) * angle) / (1 - a)
    )
    stream = ufl.dot(x, x) ** ((1 + a) / 2) * (odd - cos((1 + a) * angle) + cos((1 - a) * angle))
    return ufl.as_vector([stream.dx(1), -stream.dx(0)])


def make_problem(data: cr.MeshData, degree: int) -> cr.StokesProblem:
    V = fem.functionspace(data.mesh, cr.CR(degree, data.mesh, shape=(2,)))
    bcs = [
        cr.dirichletbc(V, exact_flow(ufl.SpatialCoordinate(data.mesh)), data.facets(1, 2, 3, 4)),
        cr.dirichletbc(V, 0, data.facets("notch")),
    ]
    return cr.StokesProblem(V, 0, bcs=bcs)


def error(u: fem.Function) -> float:
    gap = ufl.grad(u - exact_flow(ufl.SpatialCoordinate(u.function_space.mesh)))
    return comm.allreduce(fem.assemble_scalar(fem.form(gap**2 * ufl.dx(degree=14)))) ** 0.5


# %%
tables, data = {}, cr.read_mesh("lshape:2", comm)
for degree in [2] if coarse else [1, 2, 3, 4]:
    rows = []
    for level in cr.adapt(partial(make_problem, degree=degree), data, max_unknowns=limit):
        rows.append([level.unknowns, error(level.u), level.estimate.total])
        if level.unknowns < 1e4:
            shown = level
    tables[f"adaptive, p = {degree}"] = np.transpose(rows)
rows = []
while not rows or 4 * rows[-1][0] < limit:
    problem = make_problem(data, degree)
    u, _ = problem.solve()
    rows.append([problem.info.unknowns, error(u), cr.estimate_error(problem).total])
    data = cr.refine(data)
tables[f"uniform, p = {degree}"] = np.transpose(rows)

# %%
# The order counts in h, which is like the inverse root of the unknowns.
computed = {}
for name, (unknowns, errors, estimates) in tables.items():
    late, ratios = unknowns > unknowns[-1] / 12, estimates / errors
    computed[name] = -2 * np.polyfit(np.log(unknowns[late]), np.log(errors[late]), 1)[0]
    if comm.rank == 0:
        print(
            f"{name:16} order {computed[name]:.2f}  estimate / error {ratios.min():.1f} to "
            f"{ratios.max():.1f}"
        )
cr.save_picture(
    "output/adaptive.png",
    cr.Curves({name: (t[0], t[1]) for name, t in tables.items()}, "unknowns", "H1 error", log="xy"),
    cr.FieldPanel(shown.data.mesh, shown.u, f"speed, p = {degree}", edges=True),
)
