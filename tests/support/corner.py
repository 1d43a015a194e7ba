"""The singular Stokes flow at the notch of the built-in L-shape, after Verfürth."""

import numpy as np
import ufl
from ufl import cos, sin

import dolfinx_cr as cr
from support.flows import norm, velocity_space

EXPONENT, ANGLE = 0.5444837367824639, 1.5 * np.pi


def corner_flow(x):
    """It vanishes on both sides of the notch."""
    a, c = EXPONENT, np.cos(EXPONENT * ANGLE)
    turn = ufl.atan2(x[0] - x[1], -x[0] - x[1]) + ANGLE / 2
    shape = c * (sin((1 + a) * turn) / (1 + a) - sin((1 - a) * turn) / (1 - a))
    stream = (x[0] ** 2 + x[1] ** 2) ** ((1 + a) / 2) * (
        shape - cos((1 + a) * turn) + cos((1 - a) * turn)
    )
    return ufl.as_vector([stream.dx(1), -stream.dx(0), 0][: len(x)])


def corner_problem(data, degree):
    V, exact = velocity_space(data.mesh, degree), corner_flow(ufl.SpatialCoordinate(data.mesh))
    outer = data.facets("left", "right", "bottom", "top")
    bcs = [cr.dirichletbc(V, exact, outer), cr.dirichletbc(V, 0, data.facets("notch"))]
    return cr.StokesProblem(V, 0, bcs=bcs)


def corner_error(u):
    domain = u.function_space.mesh
    return norm(
        domain, ufl.grad(u - corner_flow(ufl.SpatialCoordinate(domain))), 14 if len(u) == 2 else 9
    )
