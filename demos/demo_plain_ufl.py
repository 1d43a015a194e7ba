"""
Stokes with DOLFINx's own solver
================================

A Taylor-Hood script with its two element lines swapped; all else is stock DOLFINx. The exact
solution is Poiseuille flow, which every degree from 2 reproduces to rounding.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dx, grad, inner

from dolfinx_cr import CR

domain = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
velocity = CR(3, domain, shape=(2,))
pressure = basix.ufl.element("DG", "triangle", 2)
W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))

# %%
# Inflow and walls; the side x = 1 is a natural outlet.
V, _ = W.sub(0).collapse()
poiseuille = fem.Function(V)
poiseuille.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[1]]))
facets = mesh.locate_entities_boundary(
    domain, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0) | np.isclose(x[1], 1)
)
bc = fem.dirichletbc(poiseuille, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))

# %%
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
L = inner(fem.Constant(domain, (0.0, 0.0)), v) * dx
options = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "ksp_error_if_not_converged": True,
}
w = LinearProblem(a, L, bcs=[bc], petsc_options_prefix="stokes_", petsc_options=options).solve()

# %%
uh, ph = ufl.split(w)
x = ufl.SpatialCoordinate(domain)
squared = fem.form(((uh - poiseuille) ** 2 + (ph - 8 * (1 - x[0])) ** 2) * dx)
error = np.sqrt(domain.comm.allreduce(fem.assemble_scalar(squared)))
if domain.comm.rank == 0:
    print(f"L2 error of velocity and pressure: {error:.1e}")
