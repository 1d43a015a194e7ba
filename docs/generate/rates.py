"""Rewrite docs/rates.md."""

from dataclasses import astuple
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh

import dolfinx_cr as cr
from dolfinx_cr.flow.stokes.manufactured import manufactured_errors

INTRODUCTION = """# Convergence rates

Orders of convergence between a mesh with n cells per side and one with 2n, for the
trigonometric flow of `dolfinx-cr convergence`, in the stable variant. Each entry gives the
rates of the velocity in H1, of the velocity in L2, and of the pressure; the optimal ones are
p, p + 1 and p. `make docs-figures` rewrites this page.

The curved meshes are the unit square or cube bent by a sine, with quadratic cells, so that
interior facets are curved too. Errors are measured on the meshed domain with exact boundary
values, so they leave out the error of approximating a curved boundary, which is of the
order of the geometry's degree plus one.

| dimension | p | n | straight cells | pressure-robust | curved cells |
|---|---|---|---|---|---|
"""


def bent(straight: Mesh) -> Mesh:
    dim = straight.topology.dim
    nodes = fem.functionspace(straight, ("Lagrange", 2))
    x = nodes.tabulate_dof_coordinates()[:, :dim]
    x += 0.12 * np.sin(np.pi * np.roll(x, 1, axis=1))
    domain = ufl.Mesh(basix.ufl.element("Lagrange", straight.basix_cell(), 2, shape=(dim,)))
    return create_mesh(MPI.COMM_SELF, nodes.dofmap.list, domain, x)


def rates(meshes: list[Mesh], degree: int, robust: bool = False) -> str:
    coarse, fine = (
        astuple(manufactured_errors(m, degree, pressure_robust=robust))[1:] for m in meshes
    )
    return ", ".join(f"{rate:.2f}" for rate in np.log2(np.divide(coarse, fine)))


lines = []
for dim, sizes in ((2, [32, 16, 16, 12, 8, 6]), (3, [6, 4, 3, 3])):
    for degree, n in enumerate(sizes, start=1):
        names = [f"{'square' if dim == 2 else 'cube'}:{size}" for size in (n, 2 * n)]
        meshes = [cr.read_mesh(name, MPI.COMM_SELF).mesh for name in names]
        columns = (
            rates(meshes, degree),
            rates(meshes, degree, True),
            rates(list(map(bent, meshes)), degree),
        )
        lines.append(f"| {dim} | {degree} | {n} | {' | '.join(columns)} |\n")
(Path(__file__).parents[1] / "rates.md").write_text(INTRODUCTION + "".join(lines))
