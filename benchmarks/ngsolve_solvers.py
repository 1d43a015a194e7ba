"""NGSolve's condensed H(div) HDG and Scott-Vogelius methods, by the iterated penalty method."""

from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
from netgen import meshing
from ngsolve import Grad, InnerProduct, div, dx

from benchmarks.flow import exact_solution
from benchmarks.meshes import graded_square, unit_box

PENALTY = 1e5
#: A third step does not lower the error of any case.
STEPS = 2


def _mesh(dim: int, n: int, graded: bool) -> Any:
    """From arrays, as NGSolve's own structured meshes are built in slow Python loops."""
    ng.SetNumThreads(1)
    ng.SetHeapSize(100_000_000)
    points, cells = graded_square(n) if graded else unit_box(dim, n)
    on_sides = np.hstack([points == 0, points == 1]) @ 2 ** np.arange(2 * dim)
    facets = np.vstack([np.delete(cells, vertex, axis=1) for vertex in range(dim + 1)])
    facets = facets[np.bitwise_and.reduce(on_sides[facets], axis=1) > 0]
    mesh = meshing.Mesh(dim=dim)
    mesh.AddPoints(np.pad(points, [(0, 0), (0, 3 - dim)]))
    for rows, name in ((cells, "fluid"), (facets, "wall")):
        region = mesh.AddRegion(name, dim=rows.shape[1] - 1)
        mesh.AddElements(dim=rows.shape[1] - 1, index=region, data=rows.astype(np.int32), base=0)
    return ng.Mesh(mesh)


def _solve(
    space: Any, viscous: Any, u: Any, v: Any, degree: int
) -> tuple[dict[str, Any], Callable[[], float]]:
    mesh = space.mesh
    coordinates = [ng.x, ng.y, ng.z][: mesh.dim]
    velocity, _, force = exact_solution(ng, coordinates, mesh.dim)
    penalty = PENALTY * div(u) * div(v) * dx
    a = ng.BilinearForm(viscous + penalty, condense=True, symmetric=True).Assemble()
    penalised = ng.BilinearForm(penalty, nonassemble=True).mat
    load = ng.LinearForm(ng.CF(tuple(force)).Compile() * v * dx(bonus_intorder=2)).Assemble().vec
    inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    solution, residual = ng.GridFunction(space), load.CreateVector()
    for step in range(STEPS):
        if step:
            load.data -= penalised * solution.vec
        residual.data = load + a.harmonic_extension_trans * load
        solution.vec.data = inverse * residual
        solution.vec.data += a.harmonic_extension * solution.vec
        solution.vec.data += a.inner_solve * residual

    # Freeing the matrices is no part of the time.
    def error(kept: Any = (a, inverse)) -> float:
        computed = solution if isinstance(space, ng.VectorH1) else solution.components[0]
        exact = tuple(ng.CF(part).Diff(x) for part in velocity for x in coordinates)
        difference = Grad(computed) - ng.CF(exact, dims=(mesh.dim, mesh.dim))
        return ng.Integrate(InnerProduct(difference, difference), mesh, order=2 * degree + 4) ** 0.5

    return {"unknowns": space.ndof, "iterations": STEPS}, error


def scott_vogelius(
    dim: int, degree: int, n: int, graded: bool = False
) -> tuple[dict[str, Any], Callable[[], float]]:
    space = ng.VectorH1(_mesh(dim, n, graded), order=degree, dirichlet=".*")
    u, v = space.TnT()
    return _solve(space, InnerProduct(Grad(u), Grad(v)) * dx, u, v, degree)


def hdg(
    dim: int, degree: int, n: int, graded: bool = False
) -> tuple[dict[str, Any], Callable[[], float]]:
    """With projected jumps and divergence-free interior functions, its two cheapest options."""
    mesh = _mesh(dim, n, graded)
    cells = ng.HDiv(mesh, order=degree, dirichlet=".*", hodivfree=True)
    facets = ng.TangentialFacetFESpace(mesh, order=degree, dirichlet=".*", highest_order_dc=True)
    space = cells * facets
    (u, u_facet), (v, v_facet) = space.TnT()
    normal = ng.specialcf.normal(dim)
    jump_u, jump_v = (w - (w * normal) * normal for w in (u - u_facet, v - v_facet))
    stabilisation = (
        2 * (dim - 1) ** 2 * (degree + 1) * (degree + dim) / dim / ng.specialcf.mesh_size
    )
    on_facets = (
        stabilisation * jump_u * jump_v - Grad(u) * normal * jump_v - Grad(v) * normal * jump_u
    )
    viscous = InnerProduct(Grad(u), Grad(v)) * dx + on_facets.Compile() * dx(element_boundary=True)
    return _solve(space, viscous, u, v, degree)
