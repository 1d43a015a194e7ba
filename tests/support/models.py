"""Problems with random parameters, written in dimensionless terms and posed in any units."""

from collections.abc import Callable
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import dot, inner, sym, tr

import dolfinx_cr as cr
from dolfinx_cr.common.petsc import EXACT_TABLES
from support.flows import LU, norm


class Terms:
    """What a model is written with: scaled coordinates and derivatives, and random numbers."""

    def __init__(self, domain, length, seed):
        self.domain, self.dim = domain, domain.geometry.dim
        self._length, self._rng = fem.Constant(domain, float(length)), np.random.default_rng(seed)
        self.x = ufl.SpatialCoordinate(domain) / self._length

    def number(self, low, high):
        """A constant whose logarithm is uniform; all draws share their compiled code."""
        return fem.Constant(self.domain, float(low * (high / low) ** self._rng.random()))

    def grad(self, u):
        return self._length * ufl.grad(u)

    def source(self):
        return ufl.as_vector(
            [self.number(0.1, 10) * (self.x[(i + 1) % self.dim] - 0.3) for i in range(self.dim)]
        )

    def integral(self, inside, on_boundary=None):
        form = inside / self._length**self.dim * ufl.dx(degree=8)
        if on_boundary is None:
            return form
        return form + on_boundary / self._length ** (self.dim - 1) * ufl.ds(degree=6)


def _flow(t, u, p, v, q, wind):
    stress = t.number(0.03, 1) * t.grad(u) - p * ufl.Identity(t.dim)
    drag = t.grad(u) * wind + t.number(0.01, 100) * u - t.source()
    return t.integral(inner(stress, t.grad(v)) + inner(drag, v) - q * tr(t.grad(u)))


def oseen(t, u, p, v, q):
    return _flow(t, u, p, v, q, t.number(0.1, 3) * ufl.as_vector([1.0] * t.dim))


def navier_stokes(t, u, p, v, q):
    return _flow(t, u, p, v, q, u)


def stokes(t, u, p, v, q):
    stress = t.number(0.01, 100) * t.grad(u) - p * ufl.Identity(t.dim)
    return t.integral(inner(stress, t.grad(v)) - inner(t.source(), v) - q * tr(t.grad(u)))


def elasticity(t, u, v):
    strain = sym(t.grad(u))
    stress = 2 * strain + t.number(1, 1e3) * tr(strain) * ufl.Identity(t.dim)
    return t.integral(inner(stress, t.grad(v)) - inner(t.source(), v))


def hyperelasticity(t, u, v):
    deformation = ufl.Identity(t.dim) + t.grad(u)
    strain = (deformation.T * deformation - ufl.Identity(t.dim)) / 2
    stress = deformation * (2 * strain + t.number(1, 10) * tr(strain) * ufl.Identity(t.dim))
    return t.integral(inner(stress, t.grad(v)) - t.number(1e-6, 3e-3) * inner(t.source(), v))


def mixed_poisson(t, u, p, v, q):
    resistance = t.number(0.01, 100)
    return t.integral(
        resistance * inner(u, v) - p * tr(t.grad(v)) - q * (tr(t.grad(u)) - t.source()[0])
    )


def darcy(t, u, p, v, q):
    law = t.number(0.01, 100) * u + t.grad(p)
    return t.integral(inner(law, v) + inner(u, t.grad(q)) + t.source()[0] * q)


def plate(t, moment, w, m, v):
    """The method of Ciarlet and Raviart; the deflection is the constraint's field."""
    bending = t.number(0.01, 100) * moment * m - dot(t.grad(w), t.grad(m))
    return t.integral(bending - dot(t.grad(moment), t.grad(v)) + t.number(0.1, 10) * v)


def diffusion(t, u, v):
    """Species that share a space and nothing else."""
    total = 0
    for i, source in enumerate(t.source()):
        flux = (1 + t.number(1, 100) * u[i] ** 2) * t.grad(u[i])
        total += dot(flux, t.grad(v[i])) - source * v[i]
    return t.integral(total)


def radiation(t, rise, v):
    heating = t.number(0.1, 10) * (1 + t.x[0])
    conduction = t.number(1, 1e4) * dot(t.grad(rise), t.grad(v))
    return t.integral(conduction - heating * v, (1 + rise) ** 4 * v)


@dataclass(frozen=True)
class Model:
    """A residual, its elements as kinds, and the field that is zero on part of the boundary."""

    residual: Callable
    kinds: tuple[str, ...]
    held: int | None = 0
    is_linear: bool = True


MODELS = {
    "oseen": Model(oseen, ("velocity", "pressure")),
    "stokes": Model(stokes, ("velocity", "pressure")),
    "navier-stokes": Model(navier_stokes, ("velocity", "pressure"), is_linear=False),
    "elasticity": Model(elasticity, ("velocity",)),
    "hyperelasticity": Model(hyperelasticity, ("velocity",), is_linear=False),
    "mixed Poisson": Model(mixed_poisson, ("flux", "pressure"), held=None),
    "darcy": Model(darcy, ("broken", "scalar"), held=1),
    "plate": Model(plate, ("scalar", "scalar"), held=1),
    "diffusion": Model(diffusion, ("velocity",), is_linear=False),
    "radiation": Model(radiation, ("lagrange",), held=None, is_linear=False),
}


def _element(kind, domain, degree):
    cell, shape = domain.basix_cell(), (domain.geometry.dim,)
    return {
        "velocity": lambda: cr.CR(degree, domain, shape=shape, variant="stable"),
        "scalar": lambda: cr.CR(degree, domain),
        "lagrange": lambda: basix.ufl.element("P", cell, degree),
        "pressure": lambda: basix.ufl.element("DG", cell, degree - 1),
        "broken": lambda: basix.ufl.element("DG", cell, degree, shape=shape),
        "flux": lambda: basix.ufl.element("RT", cell, degree),
    }[kind]()


class Posed:
    """A model on a mesh of about unit size, which is scaled.

    With ``orders``, the length, each component and each equation get a random unit within so many
    orders of magnitude.
    """

    def __init__(self, name, domain, degree, seed, orders=0):
        self.model = model = MODELS[name]
        rng, dim = np.random.default_rng([seed, 1]), domain.geometry.dim
        facets = mesh.locate_entities_boundary(domain, dim - 1, lambda x: x[0] < 0.8)
        length = 10 ** (orders * rng.uniform(-0.5, 0.5))
        domain.geometry.x[:] *= length
        elements = [_element(kind, domain, degree) for kind in model.kinds]
        is_mixed = len(elements) > 1
        W = fem.functionspace(
            domain, basix.ufl.mixed_element(elements) if is_mixed else elements[0]
        )
        self.bcs = []
        if model.held is not None:
            self.bcs = [cr.dirichletbc(W.sub(model.held) if is_mixed else W, 0, facets)]

        def in_units(w):
            fields = []
            for field, kind in zip(ufl.split(w) if is_mixed else [w], model.kinds, strict=True):
                count = 1 if kind == "flux" or not field.ufl_shape else dim
                units = fem.Constant(domain, 10 ** (orders * rng.uniform(-0.5, 0.5, count)))
                fields.append(ufl.elem_mult(field, units) if count > 1 else field * units[0])
            return fields

        self.w, self._terms = fem.Function(W), Terms(domain, length, seed)
        self.fields = in_units(self.w)
        self.F = model.residual(self._terms, *self.fields, *in_units(ufl.TestFunction(W)))

    def problem(self, module=cr, **options):
        if self.model.is_linear:
            a, L = ufl.system(
                ufl.replace(self.F, {self.w: ufl.TrialFunction(self.w.function_space)})
            )
            return module.LinearProblem(a, L, bcs=self.bcs, u=self.w, **options)
        return module.NonlinearProblem(self.F, self.w, bcs=self.bcs, **options)

    def solve_with_mumps(self):
        """By DOLFINx's class, to rounding."""
        newton = {"snes_rtol": 1e-13, "snes_stol": 1e-12, "snes_atol": 0, "snes_max_it": 30}
        self.w.x.array[:] = 0
        self.problem(
            petsc,
            petsc_options_prefix="model_",
            petsc_options=LU | ({} if self.model.is_linear else newton),
            form_compiler_options=dict(EXACT_TABLES),
        ).solve()
        return self.w.copy()

    def differences(self, other):
        """The relative L2 distance from another solution, component by component."""
        domain = self.w.function_space.mesh
        pairs = zip(self.w, other, strict=True) if other.ufl_shape else [(self.w, other)]
        return np.array([norm(domain, a - b, 6) / norm(domain, b, 6) for a, b in pairs])

    def figures(self):
        """The dimensionless L2 norm of each component."""
        domain = self.w.function_space.mesh
        parts = [part for f in self.fields for part in (f if f.ufl_shape else [f])]
        squares = [fem.assemble_scalar(fem.form(self._terms.integral(part**2))) for part in parts]
        return np.sqrt(domain.comm.allreduce(np.array(squares)))
