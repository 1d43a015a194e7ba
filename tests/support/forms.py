"""Spaces and forms that the tests of users' own problems share."""

import basix.ufl
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr


def mixed_space(domain, degree, *more):
    velocity = cr.CR(degree, domain, shape=(domain.geometry.dim,), variant="stable")
    pressure = basix.ufl.element("DG", domain.basix_cell(), degree - 1)
    return fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure, *more]))


def stokes_form(W, viscosity=1.0):
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    return (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
