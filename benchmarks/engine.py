"""The rates of our C code, and those of BLAS, which are their limits."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.linalg.blas import dgemm, dsyrk

import dolfinx_cr as cr
from benchmarks.fenics_solvers import make_mesh
from dolfinx_cr.conditions.flow_boundary import FlowBoundary
from dolfinx_cr.flow.load import Load
from dolfinx_cr.flow.navier_stokes.equations import Equations
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.solver import TreeSolver
from dolfinx_cr.operators.stokes.material import Material


def _rate(operations: float, action: Callable[[], object]) -> float:
    """GFlop/s of a second run, which finds its memory in place."""
    action()
    start = time.perf_counter()
    action()
    return operations / (time.perf_counter() - start) / 1e9


def factorisation(dim: int, degree: int, n: int) -> tuple[dict[str, Any], Callable[[], None]]:
    """With the pattern that StokesProblem factorises: all components in 2D, and one in 3D."""
    domain, block = make_mesh(dim, n), 2 if dim == 2 else 1
    V = fem.functionspace(domain, cr.CR(degree, domain, variant="stable"))
    fixed = np.zeros((V.dofmap.index_map.size_local, block), dtype=bool)
    fixed[cr.dirichletbc(V).dof_indices()[0]] = True
    nodes, interior = V.dofmap.list, V.ufl_element().num_entity_dofs[-1][0]
    solver = TreeSolver(
        Layout(domain, V.dofmap.index_map, nodes, fixed, nodes.shape[1] - interior), ""
    )
    matrix = np.eye(nodes.shape[1] * block) + 1

    def factorise() -> None:
        solver.factorise(lambda cells: np.broadcast_to(matrix, (len(cells), *matrix.shape)))

    fronts = solver.fronts
    figures = {"gflops": _rate(fronts.operations, factorise), "operations": fronts.operations}
    return figures | {"unknowns": fronts.num_unknowns}, lambda: None


def flow_kernel(dim: int, degree: int, n: int) -> tuple[dict[str, Any], Callable[[], None]]:
    """The residual of a step in time. Only the operations of its matrix products count."""
    domain = make_mesh(dim, n)
    V = fem.functionspace(domain, cr.CR(degree, domain, shape=(dim,), variant="stable"))
    load = Load(domain, 0, (), False, None)
    flow = Equations(V, Material(domain, 1.0, 0.0, False), load, FlowBoundary(V, None), None, 0.0)
    flow.update(0.0)
    x = np.random.default_rng(0).random(flow.unknowns.num_local)
    flow.pose(rate=1.0, past=x / 2, is_newton=True)
    operations = flow.operator.kernel.operations
    rate = max(_rate(operations, lambda: flow.operator.value(x)) for _ in range(5))
    return {"gflops": rate, "unknowns": len(x)}, lambda: None


def blas(dim: int, degree: int, n: int) -> tuple[dict[str, Any], Callable[[], None]]:
    a, c = np.ones((n, n), order="F"), np.zeros((n, n), order="F")
    rate = _rate(float(n) ** 3, lambda: dsyrk(1.0, a, c=c, overwrite_c=True))
    return {"gflops": rate, "unknowns": n}, lambda: None


def multiplication(dim: int, degree: int, n: int) -> tuple[dict[str, Any], Callable[[], None]]:
    a, c = np.ones((n, n), order="F"), np.zeros((n, n), order="F")
    rate = _rate(2.0 * n**3, lambda: dgemm(1.0, a, a, c=c, overwrite_c=True))
    return {"gflops": rate, "unknowns": n}, lambda: None
