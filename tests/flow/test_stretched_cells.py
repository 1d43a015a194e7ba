"""A small disturbance of a stable flow decays, also on cells that are long in its direction."""

from collections import deque

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from support.channels import Box
from support.flows import norm, velocity_space


def disturbed(V, exact):
    u, points = fem.Function(V), V.element.interpolation_points
    u.interpolate(fem.Expression(exact, points))
    u.x.array[:] += 1e-5 * np.random.default_rng(V.mesh.comm.rank).standard_normal(len(u.x.array))
    u.x.scatter_forward()
    return u


@pytest.mark.parametrize(
    ("dim", "degree", "n", "slips"),
    [(2, 2, 8, False), (2, 3, 6, True), (2, 4, 4, False), (3, 3, 3, True), (2, 2, 8, True)],
)
@pytest.mark.sweep(4)
def test_a_channel_at_reynolds_number_1000(dim, degree, n, slips):
    box = Box((10.0, 1.0, 1.0)[:dim], n, is_turned=False, amount=0)
    V, y, sides = velocity_space(box.mesh, degree), box.x[1], box.ends(*range(1, dim))
    exact = (1 if slips else 4 * y * (1 - y)) * box.axes[0]
    walls = cr.Slip(sides) if slips else cr.dirichletbc(V, 0, sides)
    bcs = [cr.dirichletbc(V, exact, box.low[0]), walls]
    first, problem = disturbed(V, exact), cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1e-3)
    _, u, _ = deque(problem.evolve(first, 15, step=0.25), 1)[0]
    assert norm(box.mesh, u - exact) < norm(box.mesh, first - exact) / 2


def test_an_own_form():
    box = Box((10.0, 1.0), 8, is_turned=False, amount=0)
    elements = [cr.CR(2, box.mesh, shape=(2,)), basix.ufl.element("DG", "triangle", 1)]
    W, y = fem.functionspace(box.mesh, basix.ufl.mixed_element(elements)), box.x[1]
    exact, w, w_t = 4 * y * (1 - y) * box.axes[0], fem.Function(W), fem.Function(W)
    w.sub(0).interpolate(disturbed(velocity_space(box.mesh, 2), exact))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = inner(ufl.split(w_t)[0], v) + 1e-3 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    bcs = [cr.dirichletbc(W.sub(0), exact, np.concatenate([box.low[0], box.ends(1)]))]
    problem = cr.TransientProblem(F * dx + cr.convection(u, u, v, inflow=exact), w, w_t, bcs=bcs)
    first = norm(box.mesh, u - exact)
    _, last = deque(problem.evolve(15, step=0.25), 1)[0]
    assert norm(box.mesh, last.sub(0) - exact) < first / 2
