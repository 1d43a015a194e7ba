"""
Slip on a curved wall
=====================

A cylinder of radius 1 moves at unit speed inside one of radius 3, along which the fluid slips
freely. Nitsche's method imposes u·n = 0 there. By symmetry, half of the ring is enough.
``--coarse`` uses fewer cells.

.. image:: /images/slip.png
"""

# sphinx_gallery_thumbnail_path = "images/slip.png"
import sys

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square, locate_entities_boundary, meshtags
from ufl import div, dot, dx, grad, inner, sym
from ufl.core.expr import Expr

import dolfinx_cr as cr

comm, degree, radius = MPI.COMM_WORLD, 4, 3.0
size = 3 if "--coarse" in sys.argv else 12
cells = fem.coordinate_element(CellType.triangle, degree, basix.LagrangeVariant.gll_warped)
mesh = fem.interpolate_geometry(create_unit_square(comm, size, 3 * size), cells)
core, wall, axis = (
    locate_entities_boundary(mesh, 1, marker)
    for marker in (
        lambda x: np.isclose(x[0], 0),
        lambda x: np.isclose(x[0], 1),
        lambda x: np.isclose(x[1] * (1 - x[1]), 0),
    )
)
r, angle = radius ** mesh.geometry.x[:, 0], np.pi * mesh.geometry.x[:, 1]
mesh.geometry.x[:, :2] = np.column_stack([r * np.cos(angle), r * np.sin(angle)])

elements = [cr.CR(degree, mesh, shape=(2,)), basix.ufl.element("DG", "triangle", degree - 1)]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
bcs = [cr.dirichletbc(W.sub(0).sub(1), 0, axis), cr.dirichletbc(W.sub(0), (1, 0), core)]

# %%
# The shear stress on the wall is natural; only the normal stress enters.
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
# FFCx has no CellDiameter on curved cells.
n, penalty = ufl.FacetNormal(mesh), 20 * degree**2 / abs(ufl.JacobianDeterminant(mesh)) ** 0.5
on_wall = ufl.ds(1, domain=mesh, subdomain_data=meshtags(mesh, 1, wall, 1))


def normal_stress(velocity: Expr, pressure: Expr) -> Expr:
    return 2 * dot(n, grad(velocity) * n) - pressure


a = (2 * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u)) * dx(degree=2 * degree + 2)
a -= (normal_stress(u, p) * dot(v, n) + normal_stress(v, q) * dot(u, n)) * on_wall
a += penalty * dot(u, n) * dot(v, n) * on_wall
uh, ph = ufl.split(cr.LinearProblem(a, ufl.ZeroBaseForm((ufl.TestFunction(W),)), bcs=bcs).solve())

# %%
# At unit speed the drag equals the dissipation. The formula is that of Happel's cell model.
dissipation = fem.form(2 * sym(grad(uh)) ** 2 * dx(degree=2 * degree + 2))
computed = 2 * comm.allreduce(fem.assemble_scalar(dissipation))
exact = 4 * np.pi / (np.log(radius) - (radius**4 - 1) / (radius**4 + 1) / 2)

panels = cr.FieldPanel(mesh, uh, "speed"), cr.FieldPanel(mesh, ph, "pressure")
cr.save_picture("output/slip.png", *panels)
if comm.rank == 0:
    print(f"drag {computed:.9f}  exact {exact:.9f}  relative error {abs(computed / exact - 1):.1e}")
