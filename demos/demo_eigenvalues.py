"""
Stokes eigenvalues of the unit square
=====================================

-Δu + ∇p = λu with no-slip walls. ``--coarse`` lowers the degree.

.. image:: /images/eigenvalues.png
"""

# sphinx_gallery_thumbnail_path = "images/eigenvalues.png"
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

comm = MPI.COMM_WORLD
degree = 4 if "--coarse" in sys.argv else 8
mesh = cr.read_mesh("square-crossed:5", comm).mesh
elements = [cr.CR(degree, mesh, shape=(2,)), basix.ufl.element("DG", "triangle", degree - 1)]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
result = cr.EigenProblem(a, inner(u, v) * dx, bcs=[cr.dirichletbc(W.sub(0))]).solve(3)

# %%
computed, published = result.values, np.array([52.344691168, 92.124393972, 92.124393972])
panels = [
    cr.FieldPanel(mesh, ufl.split(mode)[0], f"speed, λ = {value:.6f}")
    for value, mode in zip(computed, result.modes, strict=True)
]
cr.save_picture("output/eigenvalues.png", *panels)
if comm.rank == 0:
    for a, b in zip(computed, published, strict=True):
        print(f"eigenvalue {a:.9f}  published {b:.9f}  relative error {abs(a / b - 1):.1e}")
