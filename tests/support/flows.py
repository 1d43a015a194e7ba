"""Exact solutions, norms, and a Stokes solve that uses only stock DOLFINx."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import cos, div, dx, grad, inner, pi, sin

import dolfinx_cr as cr

LU = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 400,
    "mat_mumps_icntl_20": 0,
    "ksp_error_if_not_converged": True,
}


def velocity_space(mesh, degree, variant="stable"):
    element = cr.CR(degree, mesh, shape=(mesh.geometry.dim,), variant=variant)
    return fem.functionspace(mesh, element)


def integrate(mesh, form):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def norm(mesh, expression, degree=None):
    measure = dx(mesh) if degree is None else dx(mesh, degree=degree)
    return np.sqrt(abs(integrate(mesh, inner(expression, expression) * measure)))


def mean(mesh, expression):
    return integrate(mesh, expression * dx(mesh)) / integrate(mesh, 1 * dx(mesh))


def random_function(V, seed=0):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng([seed, V.mesh.comm.rank]).uniform(-1, 1, u.x.array.size)
    u.x.scatter_forward()
    return u


def interpolant(V, expression):
    g = fem.Function(V)
    g.interpolate(fem.Expression(expression, V.element.interpolation_points))
    return g


def smooth_flow(x):
    """Divergence-free and not polynomial; the pressure has zero mean on the unit box."""
    if len(x) == 2:
        u = [sin(2 * x[0]) * cos(2 * x[1]) + sin(x[1]), -cos(2 * x[0]) * sin(2 * x[1])]
    else:
        u = [sin(x[1] + 2 * x[2]), cos(2 * x[0] + x[2]), sin(x[0] - 2 * x[1])]
    return ufl.as_vector(u), cos(pi * x[0]) * cos(x[1])


def polynomial_flow(x, degree):
    """A velocity of this degree without divergence, and a pressure of one degree less."""
    s, t = (x[0] + 2 * x[1] + 0.5) / 3, (x[len(x) - 1] - x[0] + 0.3) / 2
    along = ufl.as_vector([2, -1, 0][: len(x)]), ufl.as_vector([1, 1, 1][: len(x)])
    return along[0] * s**degree + along[1] * t**degree, (x[0] - 0.4 * x[1]) ** (degree - 1)


def force(u, p, viscosity=1.0):
    return -div(viscosity * grad(u)) + grad(p) if p != 1 else -div(viscosity * grad(u))


def pulsing(domain, viscosity=0.05, degree=2, **options):
    """A flow that the space holds exactly, so that all error comes from the steps."""
    V, t = velocity_space(domain, degree), fem.Constant(domain, 0.0)
    shape, pressure = polynomial_flow(ufl.SpatialCoordinate(domain), degree)
    u, p = (1 + ufl.sin(3 * t)) * shape, ufl.cos(2 * t) * pressure
    f = 3 * ufl.cos(3 * t) * shape + grad(u) * u - viscosity * div(grad(u)) + grad(p)
    return (
        cr.NavierStokesProblem(V, f, bcs=[cr.dirichletbc(V, u)], viscosity=viscosity, **options),
        t,
        u,
        p,
    )


def solve(a, L, bcs, **more):
    return LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="test_", petsc_options=LU, **more
    ).solve()


def plain_stokes(V, f, value, facets, viscosity=1.0, reaction=0.0, symmetric=False):
    """The monolithic solution with Dirichlet data on some facets, through ``collapse``."""
    mesh, degree = V.mesh, V.ufl_element().embedded_subdegree
    pressure = basix.ufl.element("DG", mesh.basix_cell(), degree - 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element(), pressure]))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    strain = grad(u) + grad(u).T if symmetric else grad(u)
    a = (viscosity * inner(strain, grad(v)) + reaction * inner(u, v) - p * div(v) - q * div(u)) * dx
    collapsed, _ = W.sub(0).collapse()
    g = interpolant(collapsed, value)
    dofs = fem.locate_dofs_topological((W.sub(0), collapsed), mesh.topology.dim - 1, facets)
    w = solve(a, inner(f, v) * dx, [fem.dirichletbc(g, dofs, W.sub(0))])
    return w.sub(0).collapse(), w.sub(1).collapse()


def boundary_layer_problem(data, degree, thickness):
    """Stokes flow with a layer along y = 0. The mesh keeps the velocity as ``exact``."""
    x = ufl.SpatialCoordinate(data.mesh)
    stream = ufl.sin(2 * x[0]) * ufl.exp(-x[1] / thickness) * thickness + ufl.sin(3 * x[0] + x[1])
    data.mesh.exact = u = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    V = velocity_space(data.mesh, degree)
    return cr.StokesProblem(V, -ufl.div(ufl.grad(u)), bcs=[cr.dirichletbc(V, u)])
