"""Errors of the solver on a smooth exact solution, for convergence studies on any mesh."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import cos, div, grad, sin

from dolfinx_cr.common.geometry import bounding_box, num_owned_cells
from dolfinx_cr.common.parallel import lasting_comm
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.conditions.dirichlet import dirichletbc
from dolfinx_cr.elements.family import CR
from dolfinx_cr.flow.stokes.problem import StokesProblem


@dataclass(frozen=True)
class Errors:
    """Errors relative to the exact solution's norms; the H1 norm is the broken seminorm."""

    unknowns: int
    velocity_h1: float
    velocity_l2: float
    pressure_l2: float


def _flow(mesh: Mesh) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """A divergence-free velocity and a pressure that vary on the scale of the mesh."""
    low, high = bounding_box(mesh)
    length = fem.Constant(mesh, np.max(high - low))
    x = 3 * (ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, low)) / length
    if len(x) == 2:
        u = [sin(x[0]) * cos(x[1]) + sin(x[1]), -cos(x[0]) * sin(x[1])]
    else:
        u = [sin(x[1]) * cos(x[2]), sin(x[2]) * cos(x[0]), sin(x[0]) * cos(x[1])]
    return ufl.as_vector(u), 3 * cos(x[0]) * cos(x[1]) / length


def manufactured_errors(mesh: Mesh, degree: int, *, pressure_robust: bool = False) -> Errors:
    """Solve for a trigonometric flow with its own boundary values, in the stable variant."""
    V = fem.functionspace(mesh, CR(degree, mesh, shape=(mesh.geometry.dim,), variant="stable"))
    u, p = _flow(mesh)
    f, bcs = -div(grad(u)) + grad(p), [dirichletbc(V, u)]
    problem = StokesProblem(V, f, bcs=bcs, pressure_robust=pressure_robust)
    uh, ph = problem.solve()
    dx = ufl.dx(domain=mesh, degree=2 * degree + 6)
    comm = lasting_comm(mesh.comm)

    # The computed pressure has zero mean on each piece.
    mean = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    pieces, cells = connected_pieces(mesh, mesh.topology.dim - 1), mean.function_space.dofmap.list
    cells, one = cells[: num_owned_cells(mesh), 0], ufl.TestFunction(mean.function_space)
    integral, volume = (
        pieces.sum(fem.assemble_vector(fem.form(g * one * dx, jit_comm=comm)).array[cells])
        for g in (p, 1)
    )
    mean.x.array[cells] = (integral / volume)[pieces.of_cell]

    def norm(value: ufl.core.expr.Expr) -> float:
        square = fem.form(ufl.inner(value, value) * dx, jit_comm=comm)
        return comm.allreduce(fem.assemble_scalar(square)) ** 0.5

    pairs = [(grad(uh), grad(u)), (uh, u), (ph, p - mean)]
    return Errors(problem.info.unknowns, *(norm(a - b) / norm(b) for a, b in pairs))
