"""Steady Navier-Stokes flow from rest, by us and by Taylor-Hood: a backward step, and 3D-1Z."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.fenics_solvers import FAST_KERNELS, MUMPS, Outcome
from benchmarks.flow import WARM_UP

DUCT = Path(__file__).parents[1] / "demos" / "meshes" / "duct_cylinder.msh.gz"
#: Where Gartling's flow reattaches; the drag of 3D-1Z by Braack and Richter, as half a force.
REATTACHMENT, DRAG = 6.10, 6.18533 * 0.2**2 * 0.1 * 0.41 / 4
#: The Schur complement is taken with the velocity's diagonal, and factorised, as the pressure's
#: mass matrix misses the convection.
FIELD_SPLIT = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 200,
    "ksp_rtol": 1e-2,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "ilu",
    "fieldsplit_0_pc_factor_mat_ordering_type": "rcm",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "lu",
    "fieldsplit_1_pc_factor_mat_solver_type": "mumps",
}
#: Triples of facets, a value, and the components that get it.
type Data = list[tuple[np.ndarray, Any, Sequence[int]]]


def _taylor_hood(
    domain: mesh.Mesh, degree: int, data: Data, viscosities: Sequence[float], is_direct: bool
) -> tuple[fem.Function, Callable[[Any], ufl.Form], dict[str, Any]]:
    """Newton's method for one viscosity after another; also gives the momentum's residual."""
    dim = domain.topology.dim
    V, Q = cr.stokes_pair(domain, "taylor-hood", degree)
    u, p, viscosity = fem.Function(V), fem.Function(Q), fem.Constant(domain, 1.0)
    bcs = []
    for facets, value, components in data:
        given = fem.Function(V)
        if value is not None:
            given.interpolate(fem.Expression(value, V.element.interpolation_points))
        dofs = fem.locate_dofs_topological(V, dim - 1, facets)
        if len(components) == dim:
            bcs.append(fem.dirichletbc(given, dofs))
        else:
            part = V.sub(components[0])
            bcs.append(fem.dirichletbc(0.0, dim * dofs + components[0], part))
    measure = dx(degree=3 * degree - 1)

    def momentum(v: Any) -> ufl.Form:
        return (viscosity * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v)) * measure

    q = ufl.TestFunction(Q)
    F = [momentum(ufl.TestFunction(V)), -q * div(u) * measure]
    options: dict[str, Any] = {"snes_error_if_not_converged": True, "snes_linesearch_type": "none"}
    options |= MUMPS | {"pc_type": "lu"} if is_direct else FIELD_SPLIT
    kind = "mpi" if is_direct else "nest"
    problem = NonlinearProblem(
        F, [u, p], bcs=bcs, kind=kind, petsc_options_prefix="peer_", jit_options=FAST_KERNELS
    )
    database, steps = PETSc.Options("peer_"), 0
    for key, value in options.items():
        database[key] = value
    problem.solver.setFromOptions()
    for viscosity.value in viscosities:
        # Only the last stage needs to converge.
        problem.solver.setTolerances(rtol=1e-7 if viscosity.value == viscosities[-1] else 0.1)
        problem.solve()
        steps += problem.solver.getIterationNumber()
    return u, momentum, {"unknowns": problem.A.getSize()[0], "iterations": steps}


def _ours(domain: mesh.Mesh, degree: int, data: Data, viscosity: float, **options: Any) -> Any:
    dim = domain.topology.dim
    V = fem.functionspace(domain, cr.CR(degree, domain, shape=(dim,), variant="stable"))
    bcs = [
        cr.dirichletbc(V if len(axes) == dim else V.sub(axes[0]), 0 if g is None else g, facets)
        for facets, g, axes in data
    ]
    nu = fem.Constant(domain, viscosity)
    return cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=nu, **options)


def _figures(problem: Any) -> dict[str, Any]:
    info = problem.info
    return {"unknowns": info.unknowns, "iterations": info.newton_steps, "phases": info.timings}


def step(_: int, degree: int, n: int, stages: Sequence[float] = ()) -> Outcome:
    """Gartling's at Re = 800, n cells long; with ``stages``, Taylor-Hood takes those first."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, -0.5], [1, 0.5]], [n, 8])
    share = domain.geometry.x[:, 0]
    share[:] = 30 * (0.45 * share + 0.55 * share**3)
    y = ufl.SpatialCoordinate(domain)[1]
    walls, inlet = (
        mesh.locate_entities_boundary(domain, 1, marker)
        for marker in (
            lambda x: np.isclose(abs(x[1]), 0.5) | (x[0] == 0),
            lambda x: (x[0] == 0) & (x[1] > -1e-9),
        )
    )
    data: Data = [(walls, None, [0, 1]), (inlet, ufl.as_vector([24 * y * (0.5 - y), 0]), [0, 1])]
    numbers = [1] if n == WARM_UP else [*stages, 800]
    if stages:
        u, _, figures = _taylor_hood(domain, degree, data, [1 / r for r in numbers], True)
    else:
        problem = _ours(domain, degree, data, 1 / numbers[-1])
        u, figures = problem.solve()[0], _figures(problem)

    def error() -> float:
        shear = cr.project(u[0].dx(1), fem.functionspace(domain, ("DG", degree - 1)))
        x = np.linspace(1, 15, 14001)
        values = np.ravel(cr.point_values(shear, np.c_[x, 0 * x - 0.5]))
        return float(abs(x[values < 0].max(initial=0) / REATTACHMENT - 1))

    return figures, error


def duct(_: int, degree: int, n: int, peer: str = "", **options: Any) -> Outcome:
    """3D-1Z at Re = n on the demo's mesh; the ``peer`` is ``"MUMPS"`` or ``"field split"``."""
    file = cr.read_mesh(DUCT)
    domain, height = file.mesh, 0.41
    _, y, z = ufl.SpatialCoordinate(domain)
    inflow = ufl.as_vector([16 * 0.45 * y * z * (height - y) * (height - z) / height**4, 0, 0])
    data: Data = [(file.facets("middle"), None, [2]), (file.facets("inlet"), inflow, [0, 1, 2])]
    data.append((file.facets("walls", "cylinder"), None, [0, 1, 2]))
    if peer:
        u, momentum, figures = _taylor_hood(domain, degree, data, [0.02 / n], peer == "MUMPS")
        V, test = u.function_space, fem.Function(u.function_space)
        test.x.array[3 * fem.locate_dofs_topological(V, 2, file.facets("cylinder"))] = 1
        drag = -domain.comm.allreduce(fem.assemble_scalar(fem.form(momentum(test))))
    else:
        problem = _ours(domain, degree, data, 0.02 / n, **options)
        problem.solve()
        drag, figures = problem.boundary_force(file.facets("cylinder"))[0], _figures(problem)
    return figures, lambda: float(abs(drag / DRAG - 1))
