"""Benchmark 2D-3 by NGSolve's H(div) HDG method, with explicit upwind convection and BDF2."""

from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve import Grad, InnerProduct, div, dx

from benchmarks.flow import CYLINDER_VISCOSITY, cylinder_errors, cylinder_times


def _mesh(near: float, far: float, order: int) -> Any:
    ng.SetNumThreads(1)
    ng.SetHeapSize(100_000_000)
    channel = SplineGeometry()
    channel.AddRectangle((0, 0), (2.2, 0.41), bcs=("walls", "outlet", "walls", "inlet"))
    channel.AddCircle((0.2, 0.2), r=0.05, leftdomain=0, rightdomain=1, bc="cylinder", maxh=near)
    mesh = ng.Mesh(channel.GenerateMesh(maxh=far))
    mesh.Curve(order)
    return mesh


def _convection(space: Any, degree: int) -> Any:
    """The operator acts in a discontinuous space, without geometry, as in NGSolve's tutorial."""
    broken = ng.VectorL2(space.mesh, order=degree, piola=True)
    (u, v), normal = broken.TnT(), ng.specialcf.normal(2)
    form = ng.BilinearForm(broken, nonassemble=True)
    form += (-InnerProduct(Grad(v) * u, u)).Compile() * dx
    upwind = ng.IfPos(u * normal, u, u.Other(u))
    form += (u * normal * (upwind * v)).Compile() * dx(element_boundary=True)
    convert = ng.ConvertOperator(space.components[0], broken, geom_free=True) @ space.Restriction(0)
    return convert.T @ form.mat @ convert


def hdg(
    dim: int, degree: int, n: int, near: float, far: float
) -> tuple[dict[str, Any], Callable[[], float]]:
    """Condensed, with projected jumps, divergence-free interior functions and one factorisation."""
    mesh, times, held = _mesh(near, far, degree), cylinder_times(n), "inlet|walls|cylinder"
    cells = ng.HDiv(mesh, order=degree, dirichlet=held, hodivfree=True)
    facets = ng.TangentialFacetFESpace(mesh, order=degree, dirichlet=held, highest_order_dc=True)
    space, normal, rate = cells * facets, ng.specialcf.normal(2), 1.5 / times[0]
    (u, u_facet), (v, v_facet) = space.TnT()
    jump_u, jump_v = (w - (w * normal) * normal for w in (u - u_facet, v - v_facet))
    stabilisation = 4 * degree**2 / ng.specialcf.mesh_size
    on_facets = (
        stabilisation * jump_u * jump_v - Grad(u) * normal * jump_v - Grad(v) * normal * jump_u
    )
    viscous = InnerProduct(Grad(u), Grad(v)) * dx + on_facets * dx(element_boundary=True)
    # The penalty stands for the pressure, and leaves a divergence of 1e-6 times that.
    whole = rate * u * v * dx + CYLINDER_VISCOSITY * viscous + 1e6 * div(u) * div(v) * dx
    a = ng.BilinearForm(whole, condense=True, symmetric=True).Assemble()
    inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    full, mass = (ng.BilinearForm(form).Assemble().mat for form in (whole, u * v * dx))
    convection = _convection(space, degree)

    profile, tests = ng.GridFunction(space), [ng.GridFunction(space) for _ in range(2)]
    profile.components[0].Set(
        (6 * ng.y * (0.41 - ng.y) / 0.41**2, 0), definedon=mesh.Boundaries("inlet")
    )
    for test, direction in zip(tests, [(1, 0), (0, 1)], strict=True):
        for part in test.components:
            part.Set(direction, definedon=mesh.Boundaries("cylinder"))
    rows = [(full * test.vec).Evaluate() for test in tests]
    last, before, work, load, lift = (ng.GridFunction(space).vec for _ in range(5))

    def solve(b: Any, x: Any) -> None:
        work.data = b + a.harmonic_extension_trans * b
        x.data = inverse * work
        x.data += a.harmonic_extension * x
        x.data += a.inner_solve * work

    load.data = full * profile.vec
    solve(load, lift)
    lift *= -1
    lift.data += profile.vec
    forces = []
    for t in times:
        work.data = 2 * last - before
        load.data = convection * work
        work.data = 4 * rate / 3 * last - rate / 3 * before
        load *= -1
        load.data += mass * work
        last, before = before, last
        solve(load, last)
        last.data += float(np.sin(np.pi * t / 8)) * lift
        pairs = zip(tests, rows, strict=True)
        forces.append(
            (t, *(InnerProduct(v.vec, load) - InnerProduct(row, last) for v, row in pairs))
        )
        if not abs(forces[-1][1]) < 1e3:
            raise FloatingPointError(f"The scheme has blown up at t = {t:.2f}; use more steps.")
    return cylinder_errors(forces, space.ndof)
