r"""
3. From a Gmsh file to vortex shedding
======================================

Fluid flows past a cylinder of diameter :math:`D = 0.1` in a channel, with the mean speed
:math:`U = 1` and the viscosity :math:`\nu = 0.001`. At this Reynolds number, 100, the wake does not
settle, but sheds vortices. This is benchmark 2D-2 of Schäfer and Turek. The weak form of the
Navier-Stokes equations is

.. math:: (\partial_t u + u \cdot \nabla u, v) + \nu (\nabla u, \nabla v)
          - (p, \operatorname{div} v) - (q, \operatorname{div} u) = 0.

``NavierStokesProblem`` holds this form, with the terms on facets that keep the convection stable.
You give it the velocity space and the data. Its pressure is divided by the density.

The mesh
--------

In Gmsh, give each part of the boundary a physical group with a name. Ask for curved cells, here of
order 3, so that the cylinder is round. The mesh of this chapter got both from these lines of
``demos/meshes/make_channel.py``:

.. literalinclude:: /../demos/meshes/make_channel.py
   :start-at: groups = {
   :end-at: gmsh.write
   :dedent:
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.interpolate import CubicSpline

import dolfinx_cr as cr

data = cr.read_mesh("../demos/meshes/channel_curved.msh", MPI.COMM_WORLD)
mesh = data.mesh
print(list(data.physical_groups))

# %%
# The problem
# -----------
#
# A parabola enters on the left, and the fluid sticks to the walls and to the cylinder. A boundary
# without a condition is an outlet.

V = fem.functionspace(mesh, cr.CR(3, mesh, shape=(2,)))
y = ufl.SpatialCoordinate(mesh)[1]
bcs = [
    cr.dirichletbc(V, (6 * y * (0.41 - y) / 0.41**2, 0), data.facets("inlet")),
    cr.dirichletbc(V, 0, data.facets("walls", "cylinder")),
]
force = (0, 0)
problem = cr.NavierStokesProblem(V, force, bcs=bcs, viscosity=0.001)

# %%
# The run
# -------
#
# ``evolve`` takes the first velocity, here rest, and the last time. It chooses its steps to meet
# ``tolerance``, and yields the flow after each. We record the force on the cylinder, as the
# coefficients :math:`2 F / (U^2 D)` of drag and lift. The last steps go into a series for ParaView.

rows = []
for t, u, p in problem.evolve(0, 4.2, tolerance=0.01):
    rows.append([t, *(2 * problem.boundary_force(data.facets("cylinder")) / 0.1)])
    if t > 4:
        cr.write("output/shedding.pvd", u, p, time=t)
times, drag, lift = np.transpose(rows)
print(f"{len(times)} steps")

# %%
# A picture
# ---------
#
# The sudden start gives a huge force, so the plot leaves the first moments out.

late = times > 0.3
curves = {"drag": (times[late], drag[late]), "lift": (times[late], lift[late])}
cr.save_picture(
    "output/shedding.png",
    cr.FieldPanel(mesh, ufl.curl(u), "vorticity"),
    cr.Curves(curves, "time", "coefficient"),
)

# %%
# The check
# ---------
#
# The lift passes through zero twice in each period :math:`T`. The Strouhal number is
# :math:`D / (U T)`, and FeatFlow's reference value is 0.30184.

zeros = CubicSpline(times, lift).roots(extrapolate=False)
strouhal = 0.1 / (zeros[-1] - zeros[-3])
print(f"Strouhal number {strouhal:.4f}")
assert abs(strouhal / 0.30184 - 1) < 0.005

# %%
# To see whether such a number has converged, raise the degree and lower the tolerance. The mesh
# can stay as it is. ``problem.solve()`` would find the steady flow instead, which is unstable
# here. :doc:`/navier-stokes` and :doc:`/in-time` go on from this chapter.
