r"""
5. How wrong is it? Bounds and refinement
=========================================

A computed flow :math:`u_h` has two errors. The solver leaves one in the discrete equations, and the
mesh causes a far larger one. This chapter measures both, without the exact flow :math:`u`. The
problem is Stokes flow with a force :math:`f` between walls,

.. math:: (\nabla u, \nabla v) - (p, \operatorname{div} v) - (q, \operatorname{div} u) = (f, v).

``StokesProblem`` holds this form. The error of the mesh is :math:`\|\nabla (u - u_h)\|`, the H1
error.

A flow that we know
-------------------

To put the bound to the test, we first choose a vortex, and compute the force that drives it.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, pi, sin

import dolfinx_cr as cr

mesh = cr.read_mesh("square:4", MPI.COMM_WORLD).mesh
x, y = ufl.SpatialCoordinate(mesh)
stream = (sin(pi * x) * sin(pi * y)) ** 2
exact = ufl.as_vector([stream.dx(1), -stream.dx(0)])

V = fem.functionspace(mesh, cr.CR(4, mesh, shape=(2,)))
problem = cr.StokesProblem(V, -div(grad(exact)))  # Without bcs, all boundaries are walls.
u, p = problem.solve()

# %%
# Every solve reports its own error, relative to the size of the solution.

print(f"the solver's error is {problem.info.error:.0e}")

# %%
# The check
# ---------
#
# ``error_bound`` gives a number that the H1 error cannot exceed. It sees only the problem's data
# and the computed flow.

bound = cr.error_bound(problem).total
error = np.sqrt(mesh.comm.allreduce(fem.assemble_scalar(fem.form(grad(u - exact) ** 2 * dx))))
print(f"the H1 error is {error:.4f}, and its bound {bound:.4f}")
assert error <= bound < 2 * error

# %%
# A flow that we do not know
# --------------------------
#
# In an L-shaped domain, the gradient of the flow is infinite at the inner corner. Refining all
# cells then helps little, whatever the degree.


def make_problem(data: cr.MeshData) -> cr.StokesProblem:
    V = fem.functionspace(data.mesh, cr.CR(3, data.mesh, shape=(2,)))
    return cr.StokesProblem(V, lambda x: (x[1], -x[0]))


data, uniform = cr.read_mesh("lshape:2"), []
for _ in range(4):
    problem = make_problem(data)
    problem.solve()
    uniform.append([problem.info.unknowns, cr.error_bound(problem).total])
    data = cr.refine(data)
print("uniform:  {} unknowns, error below {:.1e}".format(*uniform[-1]))

# %%
# Refine where the error is
# -------------------------
#
# The bound is a sum over the cells, so it also tells which cells are too large. ``adapt`` refines
# those and solves again, until the bound is below the tolerance.

adaptive = []
for level in cr.adapt(make_problem, cr.read_mesh("lshape:2"), tolerance=1e-3, guaranteed=True):
    adaptive.append([level.unknowns, level.estimate.total])
print("adaptive: {} unknowns, error below {:.1e}".format(*adaptive[-1]))
assert adaptive[-1][1] <= 1e-3

curves = {"uniform": np.transpose(uniform), "adaptive": np.transpose(adaptive)}
cr.save_picture(
    "output/adapted.png",
    cr.Curves(curves, "unknowns", "bound of the H1 error", log="xy"),
    cr.FieldPanel(level.data.mesh, level.u, "speed", edges=True),
)

# %%
# The bound is :doc:`proved </bounds>` for Stokes flow on straight cells. For curved cells or steady
# Navier-Stokes flow, call ``estimate_error``, and leave out ``guaranteed``. The result is then an
# :doc:`estimate </errors>`, which is usually as close, but has no proof.
