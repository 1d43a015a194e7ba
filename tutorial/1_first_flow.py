r"""
1. A first Stokes flow
======================

A viscous fluid fills the unit square, and the lid drags it along with the speed :math:`\sin \pi x`.
The fluid sticks to the bottom, and slides along the two sides. Its velocity :math:`u` and its
pressure :math:`p` solve the Stokes equations

.. math:: -\Delta u + \nabla p = 0, \qquad \operatorname{div} u = 0.

Multiply them by test functions :math:`v` and :math:`q`, and integrate by parts in each cell
:math:`K`. That gives the weak form

.. math:: \sum_K \int_K \nabla u : \nabla v - p \operatorname{div} v - q \operatorname{div} u = 0.

The mesh
--------

``read_mesh`` takes a file, or the name of a built-in mesh. Its result holds a DOLFINx mesh, and
finds the facets of a boundary by name. Import ``mpi4py`` before DOLFINx.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner, pi, sin, sinh

import dolfinx_cr as cr

data = cr.read_mesh("square:8", MPI.COMM_WORLD)
mesh = data.mesh
x, y = ufl.SpatialCoordinate(mesh)

# %%
# The elements
# ------------
#
# A Crouzeix-Raviart velocity of degree 3 is a cubic polynomial in each triangle. It may jump
# across an edge, but it is continuous at the edge's three Gauss points. That freedom lets the
# pressure be any quadratic polynomial in each triangle. In general, ``CR(p)`` goes with ``DG`` of
# degree p - 1.

velocity = cr.CR(3, mesh, shape=(2,))
pressure = basix.ufl.element("DG", "triangle", 2)

# %%
# The conditions and the form
# ---------------------------
#
# ``cr.dirichletbc`` takes a space, a value and facets. On the sides, only the first component of
# the velocity is given. The weak form then makes the shear stress zero there.
#
# The form is ordinary UFL, and ``cr.LinearProblem`` needs no solver options. The equations fix the
# pressure only up to a constant. The solver notices that, and gives it the mean zero.


def solve(*elements: ufl.AbstractFiniteElement) -> tuple[fem.Function, ...]:
    W = fem.functionspace(mesh, basix.ufl.mixed_element(list(elements)))
    bcs = [
        cr.dirichletbc(W.sub(0), (sin(pi * x), 0), data.facets("top")),
        cr.dirichletbc(W.sub(0), 0, data.facets("bottom")),
        cr.dirichletbc(W.sub(0).sub(0), 0, data.facets("left", "right")),
    ]
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = inner(fem.Constant(mesh, (0.0, 0.0)), v) * dx
    return cr.LinearProblem(a, L, bcs=bcs).solve().split()


u, p = solve(velocity, pressure)

# %%
# A picture
# ---------
#
# ``cr.write`` makes a file for ParaView. Use it in place of DOLFINx's writers, which take every
# function for a Lagrange one. ``cr.save_picture`` draws with Matplotlib.

cr.write("output/first_flow.pvd", u, p)
cr.save_picture(
    "output/first_flow.png", cr.FieldPanel(mesh, u, "speed"), cr.FieldPanel(mesh, p, "pressure")
)

# %%
# The check
# ---------
#
# This flow has a stream function in closed form, so we can measure the error. Under MPI, each rank
# integrates over its own cells, and ``allreduce`` adds the parts.

profile = sinh(pi) * (y - 1) * sinh(pi * y) + pi * y * sinh(pi * (1 - y))
stream = sin(pi * x) * profile / (sinh(pi) ** 2 - pi**2)
exact = ufl.as_vector([stream.dx(1), -stream.dx(0)])


def norm(field: ufl.core.expr.Expr) -> float:
    part = fem.assemble_scalar(fem.form(inner(field, field) * dx(degree=10)))
    return np.sqrt(mesh.comm.allreduce(part))


error, divergence = norm(u - exact), norm(div(u))
print(f"CR(3): error {error:.1e}, divergence {divergence:.1e}")
assert error < 1e-3 * norm(exact) and divergence < 1e-12

# %%
# What differs from Taylor-Hood
# -----------------------------
#
# Only the two elements change. Taylor-Hood has a continuous velocity and a continuous pressure.

u_th, _ = solve(
    basix.ufl.element("P", "triangle", 3, shape=(2,)), basix.ufl.element("P", "triangle", 2)
)
print(f"P3-P2: error {norm(u_th - exact):.1e}, divergence {norm(div(u_th)):.1e}")

# %%
# The errors are alike, but only the Crouzeix-Raviart velocity conserves mass in each cell.
#
# There is one more difference to remember. The entries of ``u.x.array`` are not always values at
# points, so ask ``cr.point_values`` for those. :doc:`/taylor-hood` lists the rarer differences.

print(cr.point_values(u, [(0.5, 0.5)]).round(4))
