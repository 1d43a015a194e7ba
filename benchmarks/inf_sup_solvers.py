"""The inf-sup constant of CR(p) on the unit square, our way and the textbook way."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.fenics_solvers import make_mesh


def ours(dim: int, degree: int, n: int) -> tuple[dict[str, Any], Callable[[], None]]:
    result = cr.inf_sup(*cr.stokes_pair(make_mesh(dim, n), "stable", degree))
    return {"constant": result.constant, "unknowns": result.velocity_dofs}, lambda: None


def textbook(dim: int, degree: int, n: int) -> tuple[dict[str, Any], Callable[[], None]]:
    """Shift-and-invert on the saddle-point pencil with MUMPS LU; the lowest mode is constant."""
    domain = make_mesh(dim, n)
    pressure = basix.ufl.element("DG", domain.basix_cell(), degree - 1)
    W = fem.functionspace(
        domain, basix.ufl.mixed_element([cr.CR(degree, domain, shape=(dim,)), pressure])
    )
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    saddle = fem.form((inner(grad(u), grad(v)) + p * div(v) + q * div(u)) * dx)
    A, B = (
        assemble_matrix(saddle, [cr.dirichletbc(W.sub(0))]),
        assemble_matrix(fem.form(-p * q * dx)),
    )
    A.assemble()
    B.assemble()
    eps = SLEPc.EPS().create(domain.comm)
    eps.setOperators(A, B)
    eps.setDimensions(2)
    PETSc.Options().insertString(
        "-eps_gen_non_hermitian -eps_target -1e-3 -eps_target_magnitude -st_type sinvert "
        "-st_pc_type lu -st_pc_factor_mat_solver_type mumps -st_mat_mumps_icntl_14 100"
    )
    eps.setFromOptions()
    eps.solve()
    values = sorted(eps.getEigenvalue(i).real for i in range(eps.getConverged()))
    return {"constant": values[1] ** 0.5, "unknowns": A.getSize()[0]}, lambda: None
