"""
Nearly incompressible elasticity
================================

With a manufactured displacement, the error of CR(2) does not depend on Poisson's ratio, while
Lagrange elements lock. Degree 1 is no option: Korn's inequality fails for it.

.. image:: /images/elasticity.png
"""

# sphinx_gallery_thumbnail_path = "images/elasticity.png"
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner, pi, sin, sym

import dolfinx_cr as cr

comm = MPI.COMM_WORLD
mesh = cr.read_mesh("square:8" if "--coarse" in sys.argv else "square:32", comm).mesh
x, y = ufl.SpatialCoordinate(mesh)
lame = fem.Constant(mesh, 1.0)  # The shear modulus is one.
swirl = ufl.as_vector([sin(pi * x) ** 2 * sin(2 * pi * y), -sin(2 * pi * x) * sin(pi * y) ** 2])
squeeze = sin(pi * x) * sin(pi * y) * ufl.as_vector([1, 1]) / (1 + lame)
exact = swirl + squeeze
load = -div(2 * sym(grad(exact))) - lame * grad(div(squeeze))

# %%
ratios = np.array([0.3, 0.49, 0.4999, 0.499999, 0.4999999])
computed = {}
for name, element in {"CR(2)": cr.CR(2, mesh, shape=(2,)), "Lagrange(2)": ("P", 2, (2,))}.items():
    V = fem.functionspace(mesh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 * inner(sym(grad(u)), grad(v)) + lame * div(u) * div(v)) * dx
    problem = cr.LinearProblem(a, inner(load, v) * dx, bcs=[cr.dirichletbc(V)])
    error = fem.form(grad(problem.u - exact) ** 2 * dx(degree=8))
    computed[name] = np.zeros(len(ratios))
    for index, ratio in enumerate(ratios):
        lame.value = 2 * ratio / (1 - 2 * ratio)
        problem.solve()
        computed[name][index] = np.sqrt(comm.allreduce(fem.assemble_scalar(error)))
        if comm.rank == 0:
            print(f"{name:12} Poisson's ratio {ratio:<10} H1 error {computed[name][index]:.4e}")

series = {name: (0.5 - ratios, errors) for name, errors in computed.items()}
cr.save_picture(
    "output/elasticity.png", cr.Curves(series, "1/2 - Poisson's ratio", "H1 error", log="xy")
)
