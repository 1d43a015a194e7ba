"""Rewrite docs/stability-table.md."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from scipy.spatial import Delaunay

import dolfinx_cr as cr

INTRODUCTION = """# Stability table

Inf-sup constants in the broken H1 seminorm, with no-slip walls and discontinuous pressures of
degree p - 1. "0 (4; 0.42)" stands for an unstable pair with 4 spurious modes and the reduced
constant 0.42. On triangles the stable variant is the basic one. `make docs-figures` rewrites
this page.

The unstructured meshes are Delaunay meshes of a lattice whose points are moved at random along
the boundary and inside, from a fixed seed.
"""


def unstructured(dim: int) -> Mesh:
    if dim == 2:
        points = np.indices((5, 5)).reshape(2, -1).T / 4
    else:
        # A body-centred lattice has no slivers, which a cubic one would give.
        points = np.vstack(
            [
                np.indices((3,) * 3).reshape(3, -1).T / 2,
                np.indices((2,) * 3).reshape(3, -1).T / 2 + 0.25,
            ]
        )
    shift = np.random.default_rng(1).uniform(-0.07, 0.07, points.shape)
    points += shift * (points > 0) * (points < 1)
    cell = "triangle" if dim == 2 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    return create_mesh(MPI.COMM_SELF, Delaunay(points).simplices, domain, points)


def entry(mesh: Mesh, pair: str, degree: int) -> str:
    result = cr.inf_sup(*cr.stokes_pair(mesh, pair, degree))
    if result.num_spurious_modes:
        return f"0 ({result.num_spurious_modes}; {result.reduced_constant:.2g})"
    return f"{result.constant:.3g}"


def section(name: str, mesh: Mesh) -> str:
    report = cr.mesh_report(mesh)
    pairs = {"Lagrange": "scott-vogelius", "basic": "basic", "stable": "stable"}
    lines = [
        f"## {report.dim}D, {name}\n",
        f"{report.num_cells} cells, smallest angle {report.smallest_angle:.0f}°.\n",
        f"| p | {' | '.join(pairs)} |",
        "|---|---|---|---|",
    ]
    for degree in range(1, 11 if report.dim == 2 else 6):
        lines.append(
            f"| {degree} | {' | '.join(entry(mesh, pair, degree) for pair in pairs.values())} |"
        )
    return "\n".join(lines) + "\n"


sections = [INTRODUCTION]
for dim, names in ((2, ["square:4", "square-crossed:4"]), (3, ["cube:2"])):
    sections += [section(f"`{name}`", cr.read_mesh(name, MPI.COMM_SELF).mesh) for name in names]
    sections.append(section("unstructured", unstructured(dim)))
(Path(__file__).parents[1] / "stability-table.md").write_text("\n".join(sections))
