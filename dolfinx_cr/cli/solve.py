"""Solve a Stokes problem, print fluxes and forces, and write the solution."""

import argparse
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_cr.cli import inputs
from dolfinx_cr.cli.conditions import add_condition_options, make_conditions
from dolfinx_cr.cli.formulas import parse_formula
from dolfinx_cr.cli.output import Outcome, table
from dolfinx_cr.common.geometry import count_facets, facet_mask
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.elements.family import CR, VARIANTS
from dolfinx_cr.flow.forces import boundary_flux
from dolfinx_cr.flow.stokes.problem import StokesProblem
from dolfinx_cr.output.plot import FieldPanel, save_picture
from dolfinx_cr.output.write import check_output_path, write

EXAMPLES = [
    'solve channel.msh --degree 4 --velocity "inlet=y*(0.41-y),0" --outflow outlet',
    "solve square:16 --degree 3 --velocity top=1,0 --output cavity.pvd",
    'solve cube:3 --degree 2 --force "0,0,sin(pi*x)^2" --viscosity 0.01',
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of this subcommand."""
    add = parser.add_argument
    add("--degree", "-p", type=inputs.one_degree, required=True, help="velocity degree")
    add("--force", default="0", metavar="FX,FY", help="formulas in x, y, z (default 0)")
    add("--viscosity", default="1", metavar="NU", help="a formula in x, y, z (default 1)")
    add("--variant", choices=VARIANTS, default="stable", help="matters in 3D (default stable)")
    add("--pressure-robust", action="store_true", help="keep gradient forces out of the velocity")
    add("--symmetric-gradient", action="store_true", help="use the strain in the viscous term")
    add("--solver", choices=("auto", "direct", "iterative"), default="auto")
    add(
        "--flux-tolerance", type=float, default=1e-6, help="relative net flux to remove, not refuse"
    )
    add("--output", "-o", type=Path, metavar="FILE", help=".pvd or .bp (default MESH_solve.pvd)")
    inputs.add_plot_option(parser, "the picture; in 2D one goes beside the output by default")
    add("--no-plot", action="store_true", help="draw no picture")
    add_condition_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    """Carry out the subcommand."""
    data = inputs.load_mesh(arguments.mesh, arguments.degree)
    mesh, dim = data.mesh, data.mesh.topology.dim
    force, viscosity = (
        parse_formula(arguments.force, mesh, vector=True),
        parse_formula(arguments.viscosity, mesh),
    )
    V = fem.functionspace(mesh, CR(arguments.degree, mesh, shape=(dim,), variant=arguments.variant))
    conditions = make_conditions(data, V, arguments.conditions)
    output = arguments.output or inputs.default_path(arguments, ".pvd")
    on_root(MPI.COMM_WORLD, lambda: check_output_path(output))
    picture = None
    if dim == 2 or arguments.plot is not None:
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
        save_picture(picture, FieldPanel(mesh, u, "speed"), FieldPanel(mesh, p, "pressure"))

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
