"""The stress of a Newtonian fluid."""

import ufl

type Expr = ufl.core.expr.Expr


def strain(u: Expr, symmetric: bool) -> Expr:
    """What the viscosity multiplies: ∇u, or ∇u + ∇uᵀ."""
    return ufl.grad(u) + ufl.grad(u).T if symmetric else ufl.grad(u)


def stress(u: Expr, p: Expr | float, viscosity: Expr, symmetric: bool) -> Expr:
    """The viscous stress less the pressure."""
    return viscosity * strain(u, symmetric) - p * ufl.Identity(len(u))
