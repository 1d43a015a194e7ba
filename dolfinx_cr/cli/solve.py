"""Solve a Stokes problem, print fluxes and forces, and write the solution."""

import argparse
from dataclasses import asdict

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_cr.cli import inputs
from dolfinx_cr.cli.conditions import make_conditions
from dolfinx_cr.cli.formulas import parse_formula
from dolfinx_cr.cli.output import Outcome, table
from dolfinx_cr.common.geometry import count_facets, facet_mask
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.elements.family import CR
from dolfinx_cr.flow.forces import boundary_flux
from dolfinx_cr.flow.stokes.problem import StokesProblem
from dolfinx_cr.output.fields import flow_panels
from dolfinx_cr.output.plot import save_picture
from dolfinx_cr.output.write import check_output_path, write


def run(arguments: argparse.Namespace) -> Outcome:
    """Carry out the subcommand."""
    data = inputs.load_mesh(arguments, arguments.degree)
    mesh, dim = data.mesh, data.mesh.topology.dim
    force, viscosity = (
        parse_formula(arguments.force, mesh, vector=True),
        parse_formula(arguments.viscosity, mesh),
    )
    V = fem.functionspace(mesh, CR(arguments.degree, mesh, shape=(dim,), variant=arguments.variant))
    conditions = make_conditions(data, V, arguments.conditions)
    output = arguments.output or inputs.default_path(arguments, ".pvd")
    on_root(MPI.COMM_WORLD, lambda: check_output_path(output))
    picture = inputs.optional_picture(arguments, output.with_suffix(".png"))

    passed = ("pressure_robust", "symmetric_gradient", "solver", "flux_tolerance")
    options = {name: getattr(arguments, name) for name in passed}
    problem = StokesProblem(
        V, force, bcs=conditions.bcs, tractions=conditions.tractions, viscosity=viscosity, **options
    )
    u, p = problem.solve()

    boundary = facet_mask(mesh, None)
    groups: dict[tuple[str, int | None], np.ndarray] = {
        (name, tag): facet_mask(mesh, data.facets(tag)) for tag, name in data.facet_names().items()
    }
    groups["(untagged)", None] = boundary & ~facet_mask(mesh, data.facets(*data.facet_groups))
    rows = []
    for (name, tag), mask in groups.items():
        if count := count_facets(mesh, mask):
            facets = np.flatnonzero(mask)
            # Interior facets have no outward side.
            flux = None if count_facets(mesh, mask & ~boundary) else boundary_flux(u, facets)
            rows.append(
                {
                    "name": name,
                    "tag": tag,
                    "num_facets": count,
                    "flux": flux,
                    "force": problem.boundary_force(facets),
                }
            )
    write(output, u, p)
    if picture:
        save_picture(picture, *flow_panels(u, p))

    info, uncovered = problem.info, count_facets(mesh, conditions.uncovered)
    summary = [
        ("element", f"CR({arguments.degree})" + f", {arguments.variant} variant" * (dim == 3)),
        ("unknowns", info.unknowns),
        ("solver", f"{info.solver}, {info.iterations} iterations, residual {info.residual:.0e}"),
        ("no-slip by default", f"{uncovered} facets that no condition covers"),
    ] + [("net flux removed", info.removed_flux)] * (info.removed_flux > 0)
    paragraphs = [
        table(summary),
        table(
            (list(row.values()) for row in rows),
            ["boundary", "tag", "facets", "outward flux", "force on it"],
        ),
        f"Wrote {output}" + f" and {picture}" * bool(picture),
    ]
    document = {"degree": arguments.degree, "variant": arguments.variant} | asdict(info)
    document |= {"num_default_no_slip_facets": uncovered, "boundaries": rows}
    return Outcome(document | {"output": str(output), "plot": picture and str(picture)}, paragraphs)
