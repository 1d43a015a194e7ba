# %% [markdown]
# # Stokes eigenvalues of the unit square
#
# -Δu + ∇p = λu with no-slip walls, by SLEPc. `--coarse` lowers the degree.

# %%
import sys

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

comm = MPI.COMM_WORLD
degree = 4 if "--coarse" in sys.argv else 8
mesh = cr.read_mesh("square-crossed:5", comm).mesh
elements = [cr.CR(degree, mesh, shape=(2,)), basix.ufl.element("DG", "triangle", degree - 1)]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))

# %% One pinned dof removes the constant pressure.
first_pressure = W.sub(1).dofmap.list[: int(comm.rank == 0), :1].ravel()
bcs = [cr.dirichletbc(W.sub(0)), fem.dirichletbc(0.0, first_pressure, W.sub(1))]
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
A = assemble_matrix(fem.form((inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx), bcs)
M = assemble_matrix(fem.form(inner(u, v) * dx), bcs, diag=0.0)
A.assemble()
M.assemble()

# %%
eps = SLEPc.EPS().create(comm)
eps.setOptionsPrefix("square_")
eps.setOperators(A, M)
PETSc.Options().insertString(
    "-square_eps_nev 6 -square_eps_tol 1e-13 -square_eps_gen_non_hermitian -square_eps_target 0 "
    "-square_st_type sinvert -square_st_pc_type lu -square_st_pc_factor_mat_solver_type mumps "
    "-square_st_mat_mumps_icntl_14 400"
)
eps.setFromOptions()
eps.solve()
if eps.getConverged() < 3:
    raise cr.ConvergenceError("The eigenvalues did not converge.")

# %% One function serves all modes. The rank that compiles an expression holds on to its functions,
# and the ranks would hang if only the others dropped one with its PETSc vector.
computed, panels, mode = np.zeros(3), [], fem.Function(W)
for index in range(3):
    computed[index] = eps.getEigenpair(index, mode.x.petsc_vec).real
    mode.x.scatter_forward()
    panels.append(cr.FieldPanel(mesh, ufl.split(mode)[0], f"speed, λ = {computed[index]:.6f}"))
published = np.array([52.344691168, 92.124393972, 92.124393972])
cr.save_picture("output/eigenvalues.png", *panels)
if comm.rank == 0:
    for a, b in zip(computed, published, strict=True):
        print(f"eigenvalue {a:.9f}  published {b:.9f}  relative error {abs(a / b - 1):.1e}")
