"""The explicit functions of the papers as discontinuous functions on a mesh."""

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_cr as cr
from support.flows import integrate


def piecewise(domain, degree, formula):
    """``formula(λ)`` on each cell, where λ maps input vertex numbers to barycentric values."""
    V = fem.functionspace(domain, ("DG", degree))
    points, function = V.element.interpolation_points, fem.Function(V)
    values = [1 - points.sum(axis=1), *points.T]
    numbers = np.asarray(domain.geometry.input_global_indices)[domain.geometry.dofmaps[0]]
    for dofs, vertices in zip(V.dofmap.list, numbers, strict=True):
        function.x.array[dofs] = formula(dict(zip(vertices, values, strict=True)))
    return function


def facet_function(domain, degree, facet):
    def formula(barycentric):
        opposite = [value for vertex, value in barycentric.items() if vertex not in facet]
        return cr.jacobi_q(degree, len(facet), 1 - 2 * opposite[0]) if len(opposite) == 1 else 0

    return piecewise(domain, degree, formula)


def cell_function(domain, degree, cell):
    def formula(barycentric):
        points = np.array(list(barycentric.values()))[1:].T
        return cr.cell_function(degree, points) if set(barycentric) == set(cell) else 0

    return piecewise(domain, degree, formula)


def divergence_pairing(pressure, scalar, direction):
    """(pressure, div(scalar * direction))."""
    domain = scalar.function_space.mesh
    direction = fem.Constant(domain, np.asarray(direction, dtype=float))
    return integrate(domain, pressure * ufl.dot(ufl.grad(scalar), direction) * ufl.dx)


def against_basis(V, pressure):
    """(pressure, div v) for the owned basis functions v that vanish on the boundary."""
    vector = fem.petsc.assemble_vector(fem.form(pressure * ufl.div(ufl.TestFunction(V)) * ufl.dx))
    vector.ghostUpdate(addv=True, mode=True)
    cr.dirichletbc(V).set(vector.array_w)
    return np.concatenate(V.mesh.comm.allgather(vector.array_r))


def star(radii, angles):
    """Points and cells of a patch whose centre, vertex 0, has these outer vertices."""
    rim = np.asarray(radii)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    count = len(rim)
    return np.vstack([[0, 0], rim]), np.array(
        [[0, 1 + j, 1 + (j + 1) % count] for j in range(count)]
    )


def crossing(rng):
    """Four triangles whose common vertex is critical."""
    turn = rng.uniform(0.6, 2.4)
    return star(
        rng.uniform(0.5, 1.5, 4), rng.uniform(0, 6) + np.array([0, turn, np.pi, np.pi + turn])
    )


def fan(rng, count):
    """A patch whose outer vertices 2 to count + 1 are critical, as they lie on one line."""
    angles = np.linspace(-1, 1, count + 2) + rng.uniform(-0.1, 0.1, count + 2)
    return star([*(1 / np.cos(angles)), 1.2, 0.8], [*angles, 2.5, 4.0])


def around_edge(rng, count):
    """Tetrahedra round the critical edge (0, 1), which is interior for four of them."""
    ring = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * rng.uniform(0.7, 1.3, (4, 1))
    points = np.vstack([[0, 0, -1], [0, 0, 1], np.column_stack([ring, rng.uniform(-0.3, 0.3, 4)])])
    cells = [[0, 1, 2 + j, 2 + (j + 1) % 4] for j in range(count)]
    # A cap on the face of the first cell opposite vertex 0 makes that face interior.
    points = np.vstack([points[: count + 3], 1.6 * points[[1, 2, 3]].mean(axis=0)])
    cells = np.array([*cells, [1, 2, 3, len(points) - 1]])
    return points @ (np.eye(3) + rng.uniform(-0.2, 0.2, (3, 3))), cells


def angle(points, at, first, second):
    a, b = points[first] - points[at], points[second] - points[at]
    return np.arccos(a @ b / np.linalg.norm(a) / np.linalg.norm(b))


def left_normal(points, start, end):
    tangent = points[end] - points[start]
    return np.array([-tangent[1], tangent[0]]) / np.linalg.norm(tangent)
