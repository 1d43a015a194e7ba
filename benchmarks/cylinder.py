"""Schäfer and Turek's benchmark 2D-3 in n steps, by us and by Taylor-Hood in DOLFINx.

Every solver gives the force after each step; the maxima are those of a cubic spline.
"""

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy.sparse import csr_matrix
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.flow import CHANNEL, CYLINDER_VISCOSITY, WARM_UP, cylinder_errors, cylinder_times
from dolfinx_cr.operators.compiler import kernel_flags

#: With sums in any order, the compiler evaluates functions in vectors.
REORDERING = ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]

type Result = tuple[dict[str, Any], Callable[[], float]]
NU = CYLINDER_VISCOSITY


def _inflow(mesh: Any, time: fem.Constant) -> Any:
    y = ufl.SpatialCoordinate(mesh)[1]
    return ufl.as_vector([6 * ufl.sin(np.pi * time / 8) * y * (0.41 - y) / 0.41**2, 0])


def ours(dim: int, degree: int, n: int, tolerance: float) -> Result:
    """No step is longer than 8 / n."""
    data = cr.read_mesh(CHANNEL)
    V, time = (
        fem.functionspace(data.mesh, cr.CR(degree, data.mesh, shape=(2,))),
        fem.Constant(data.mesh, 0.0),
    )
    bcs = [
        cr.dirichletbc(V, _inflow(data.mesh, time), data.facets("inlet")),
        cr.dirichletbc(V, 0, data.facets("walls", "cylinder")),
    ]
    problem, cylinder = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=NU), data.facets("cylinder")
    end = 8e-3 if n == WARM_UP else 8
    run = problem.evolve(0, end, time=time, tolerance=tolerance, max_step=end / n)
    forces = [(t, *problem.boundary_force(cylinder)) for t, _, _ in run]
    return cylinder_errors(forces, problem.info.unknowns)


def _factorised(a: ufl.Form, bcs: list[fem.DirichletBC], package: str) -> Callable[..., None]:
    """A solver for a constant symmetric matrix, with the values of the conditions as they are."""
    compiled = fem.form(a)
    matrix, whole = (petsc.assemble_matrix(compiled, bcs=own) for own in (bcs, []))
    matrix.assemble(), whole.assemble()
    factor = PETSc.PC().create(matrix.comm)
    factor.setOperators(matrix)
    factor.setType("cholesky" if package == "mumps" else "lu")
    factor.setFactorSolverType(package)
    lift, rhs = matrix.createVecs()
    fixed = np.concatenate([bc.dof_indices()[0] for bc in bcs])

    def solve(load: np.ndarray, result: fem.Function) -> None:
        for bc in bcs:
            bc.set(lift.array_w)
        whole.mult(lift, rhs)
        rhs.array_w[:] = load - rhs.array_r
        rhs.array_w[fixed] = lift.array_r[fixed]
        factor.apply(rhs, result.x.petsc_vec)

    return solve


def _matrix(a: ufl.Form) -> Any:
    matrix = petsc.assemble_matrix(fem.form(a))
    matrix.assemble()
    return csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.size)


class _TaylorHood:
    """BDF2 with extrapolated convection, so that every matrix is factorised once."""

    def __init__(self, degree: int, n: int, refinements: int):
        self.data = cr.read_mesh(CHANNEL)
        for _ in range(refinements):
            self.data = cr.refine(self.data)
        mesh, self.times = self.data.mesh, cylinder_times(n)
        self.V, self.Q = (
            fem.functionspace(mesh, ("P", degree, (2,))),
            fem.functionspace(mesh, ("P", degree - 1)),
        )
        self.rate, self.dx = fem.Constant(mesh, 1.5 / self.times[0]), dx(degree=3 * degree - 1)
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.wind, self.given = fem.Function(self.V), fem.Function(self.V)
        self.given.interpolate(
            lambda x: (6 * x[1] * (0.41 - x[1]) / 0.41**2 * (x[0] < 1e-9), 0 * x[0])
        )
        self._profile = self.given.x.array.copy()
        self.held = self.data.facets("inlet", "walls", "cylinder")
        self.mass = _matrix(inner(u, v) * self.dx)
        self.divergence = _matrix(ufl.TestFunction(self.Q) * div(u) * self.dx)
        self.gradient = self.divergence.T.tocsr()
        self._convection = fem.form(
            inner(grad(self.wind) * self.wind, v) * self.dx,
            jit_options={"cffi_extra_compile_args": kernel_flags() + REORDERING},
        )
        rim = fem.locate_dofs_topological(self.V, 1, self.data.facets("cylinder"))
        self._rim = 2 * rim + np.arange(2)[:, None]
        operator = _matrix(self.momentum(u, v))
        self._rows = [
            np.array([m[r].sum(axis=0).A1 for r in self._rim]) for m in (operator, self.gradient)
        ]

    def momentum(self, u: Any, v: Any) -> ufl.Form:
        return (self.rate * inner(u, v) + NU * inner(grad(u), grad(v))) * self.dx

    def run(
        self, step: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[tuple[float, ...]]:
        """``step`` gives the new velocity and pressure for a load."""
        last = before = np.zeros_like(self._profile)
        for t in self.times:
            self.given.x.array[:] = np.sin(np.pi * t / 8) * self._profile
            self.wind.x.array[:] = 2 * last - before
            load = self.mass @ ((4 * last - before) * (float(self.rate) / 3))
            load -= fem.assemble_vector(self._convection).array
            (last, p), before = step(load), last
            yield t, *(load[self._rim].sum(axis=1) - self._rows[0] @ last + self._rows[1] @ p)


def pressure_correction(dim: int, degree: int, n: int, refinements: int) -> Result:
    """The incremental scheme, with PETSc's own LU, whose solves are faster than those of MUMPS."""
    own = _TaylorHood(degree, n, refinements)
    V, Q, mesh, rate = own.V, own.Q, own.data.mesh, float(own.rate)
    bcs = [fem.dirichletbc(own.given, fem.locate_dofs_topological(V, 1, own.held))]
    outlet = fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 1, own.data.facets("outlet")), Q)
    viscous = _factorised(own.momentum(ufl.TrialFunction(V), ufl.TestFunction(V)), bcs, "petsc")
    laplace = inner(grad(ufl.TrialFunction(Q)), grad(ufl.TestFunction(Q))) * dx(
        mesh, degree=2 * degree
    )
    poisson, u, change = _factorised(laplace, [outlet], "petsc"), fem.Function(V), fem.Function(Q)
    p, older = np.zeros((2, len(change.x.array)))

    def step(load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The projected velocity is eliminated, after Guermond, which saves a solve.
        predicted = p + (4 * change.x.array - older) / 3
        viscous(load + own.gradient @ predicted, u)
        older[:] = change.x.array
        poisson(-rate * (own.divergence @ u.x.array), change)
        p[:] += change.x.array
        return u.x.array.copy(), predicted

    return cylinder_errors(list(own.run(step)), len(u.x.array) + len(p))


def coupled(dim: int, degree: int, n: int, refinements: int) -> Result:
    """Velocity and pressure together, by MUMPS."""
    own = _TaylorHood(degree, n, refinements)
    W = fem.functionspace(
        own.data.mesh, basix.ufl.mixed_element([own.V.ufl_element(), own.Q.ufl_element()])
    )
    (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    bc = fem.dirichletbc(
        own.given, fem.locate_dofs_topological((W.sub(0), own.V), 1, own.held), W.sub(0)
    )
    solve = _factorised(own.momentum(u, v) - (p * div(v) + q * div(u)) * own.dx, [bc], "mumps")
    places = []
    for index, space in enumerate([own.V, own.Q]):
        block = space.dofmap.bs
        dofs = (space.dofmap.list[..., None] * block + np.arange(block)).ravel()
        places.append(np.empty(dofs.max() + 1, dtype=np.intp))
        places[-1][dofs] = W.sub(index).dofmap.list.ravel()
    rhs = np.zeros_like(w.x.array)

    def step(load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rhs[places[0]] = load
        solve(rhs, w)
        return w.x.array[places[0]], w.x.array[places[1]]

    return cylinder_errors(list(own.run(step)), len(rhs))
