"""A bound on the degree of quadrature, which UFL's estimate for a user's formula lacks."""

import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

MAX_QUADRATURE_DEGREE = 30


def highest_degree(V: fem.FunctionSpace) -> int:
    """The highest degree that data are integrated with, beside functions of this space."""
    return max(MAX_QUADRATURE_DEGREE, 2 * V.ufl_element().embedded_superdegree + 4)


def with_bounded_degree(form: ufl.Form, V: fem.FunctionSpace) -> ufl.Form:
    """The form, with that degree for each integral whose estimate is higher."""
    bound = highest_degree(V)
    return ufl.Form(
        [
            integral.reconstruct(metadata={"quadrature_degree": bound})
            if estimate_total_polynomial_degree(expand_derivatives(integral.integrand())) > bound
            else integral
            for integral in form.integrals()
        ]
    )
