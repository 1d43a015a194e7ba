r"""
2. Is my pair stable on my mesh?
================================

A velocity space :math:`V` and a pressure space :math:`Q` make a good pair only if every pressure
pushes on some velocity. The inf-sup constant measures that:

.. math:: \beta = \inf_{q \in Q} \sup_{v \in V}
          \frac{(q, \operatorname{div} v)}{\|q\| \, \|\nabla v\|}.

The velocities are zero on the boundary, and the constant pressure is left out. If :math:`\beta` is
zero, some pressure is not determined at all: it is a *spurious mode*. If :math:`\beta` is small,
the error of the pressure can grow like :math:`1 / \beta^2`.

Ask for the constant
--------------------

This mesh has four squares, each cut by both of its diagonals. Put the path of your own file in
place of its name.
"""

from mpi4py import MPI

from dolfinx import fem

import dolfinx_cr as cr

mesh = cr.read_mesh("square-crossed:2", MPI.COMM_WORLD).mesh
V = fem.functionspace(mesh, cr.CR(4, mesh, shape=(2,)))
Q = fem.functionspace(mesh, ("DG", 3))
beta = cr.inf_sup(V, Q).constant
print(f"CR(4): {beta:.10f}")

# %%
# The constant is never above 1, so this is a good value. A dense calculation that shares no code
# with FEniCSx gives the same ten digits.

assert abs(beta - 0.4612022601) < 1e-9

# %%
# A pair that fails
# -----------------
#
# ``inf_sup`` takes any two spaces. Keep the pressures, and make the velocity continuous. That is
# the Scott-Vogelius pair.

continuous = fem.functionspace(mesh, ("Lagrange", 4, (2,)))
result = cr.inf_sup(continuous, Q, num_modes=1)
print(f"Scott-Vogelius: {result.constant}, with {result.num_spurious_modes} spurious modes")
cr.save_picture("output/mode.png", cr.FieldPanel(mesh, result.modes[0], "a mode", edges=True))

# %%
# The picture shows where the mesh is at fault. At the centre of each square, all edges lie on two
# lines. Such a vertex is called *critical*, or *singular*, and each one costs this pair a mode.

critical = cr.critical_vertices(mesh)
print(f"{len(critical)} critical vertices")
assert len(critical) == result.num_spurious_modes == 4

# %%
# Refine before you trust it
# --------------------------
#
# A positive constant on one mesh is not enough. A pair is stable if the constant stays away from
# zero as the mesh is refined. ``stokes_pair`` makes the usual pairs by name, and calls CR
# ``"stable"``. For a pair with spurious modes,
# ``reduced_constant`` is the constant of the remaining pressures.

sizes, curves = [2, 4, 8, 16], {}
for name in ["stable", "taylor-hood", "scott-vogelius"]:
    pairs = [cr.stokes_pair(cr.read_mesh(f"square:{n}").mesh, name, 2) for n in sizes]
    curves[name] = sizes, [cr.inf_sup(*pair).reduced_constant for pair in pairs]
    print(f"{name:15}", *(f"{value:.3f}" for value in curves[name][1]))
cr.save_picture("output/constants.png", cr.Curves(curves, "1 / h", "constant", log="xy"))

# %%
# The first two pairs are stable. The constant of Scott-Vogelius at degree 2 halves with each
# refinement.
#
# In three dimensions
# -------------------
#
# On tetrahedra, CR has two variants. The basic one is that of the papers, and has spurious modes.
# Solve with ``variant="stable"``, which is :doc:`proved to be stable </stable-variant>`.

cube = cr.read_mesh("cube:2").mesh
for variant in ["basic", "stable"]:
    result = cr.inf_sup(fem.functionspace(cube, cr.CR(3, cube, shape=(3,), variant=variant)))
    print(f"{variant:7}{result.constant:.3f}, with {result.num_spurious_modes} spurious modes")

# %%
# The command ``dolfinx-cr infsup FILE --degree 1-4`` answers the same question without a script.
# :doc:`/stability` has more tools that explain a failure.
