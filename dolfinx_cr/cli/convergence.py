"""Measure errors and rates on a manufactured solution, under refinement in h or in p."""

import argparse
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from dolfinx.mesh import Mesh

from dolfinx_cr.cli import inputs
from dolfinx_cr.cli.output import Outcome, table
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.flow.stokes.manufactured import manufactured_errors
from dolfinx_cr.meshes.builtin import builtin_size
from dolfinx_cr.meshes.read import read_mesh
from dolfinx_cr.meshes.refinement import refine
from dolfinx_cr.output.plot import Curves, save_picture
from dolfinx_cr.stability.mesh_report import mesh_report

_NORMS = {"velocity_h1": "velocity H1", "velocity_l2": "velocity L2", "pressure_l2": "pressure L2"}


def _meshes(name: str, mesh: Mesh, levels: int) -> Iterator[Mesh]:
    yield mesh
    for level in range(1, levels):
        if inputs.is_builtin_mesh(name):
            mesh = read_mesh(f"{name.partition(':')[0]}:{builtin_size(name)[1] * 2**level}").mesh
        else:
            mesh = refine(mesh).mesh
        yield mesh


def _add_rates(row: dict[str, Any], previous: dict[str, Any] | None, study: str) -> None:
    """The order in h, or the factor by which each degree divides the error."""
    for key in _NORMS:
        rate = None
        if previous is not None:
            gain, steps = previous[key] / row[key], row["degree"] - previous["degree"]
            rate = math.log2(gain) if study == "h" else gain ** (1 / steps)
        row[f"{key}_rate"] = rate


def run(arguments: argparse.Namespace) -> Outcome:
    """Carry out the subcommand."""
    study = arguments.study or ("p" if len(arguments.degree) > 1 else "h")
    levels = arguments.levels if study == "h" else 1
    if study == "h" and not 2 <= levels <= 12:
        raise ValueError(f"--levels must lie between 2 and the limit of 12, not {levels}")
    picture = inputs.optional_picture(arguments, inputs.default_path(arguments, ".png"))
    coarsest = inputs.load_mesh(arguments, arguments.degree[-1], levels - 1).mesh
    meshes = list(_meshes(arguments.mesh, coarsest, levels))
    rows: list[dict[str, Any]] = []
    with Progress(coarsest.comm, "convergence") as progress:
        for degree in arguments.degree:
            for level, mesh in enumerate(meshes):
                progress.show(f"degree {degree}, mesh {level + 1} of {levels}")
                errors = manufactured_errors(
                    mesh, degree, pressure_robust=arguments.pressure_robust
                )
                row = {"degree": degree, "h": mesh_report(mesh).largest_diameter} | asdict(errors)
                _add_rates(row, rows[-1] if rows and (level or study == "p") else None, study)
                rows.append(row)

    header = ["degree", "h", "unknowns"]
    header += [
        text for name in _NORMS.values() for text in (name, "rate" if study == "h" else "factor")
    ]
    lines = [
        [row["degree"], f"{row['h']:.4g}", row["unknowns"]]
        + [
            text
            for key in _NORMS
            for text in (f"{row[key]:.3e}", row[f"{key}_rate"] and f"{row[f'{key}_rate']:.2f}")
        ]
        for row in rows
    ]
    paragraphs = [table(lines, header), "Errors are relative; rounding stops them near 1e-13."]
    if picture:
        x = "h" if study == "h" else "degree"
        runs = {f", p = {p}": [r for r in rows if r["degree"] == p] for p in arguments.degree}
        series = {
            name + label: ([row[x] for row in run], [row[key] for row in run])
            for label, run in (runs if study == "h" else {"": rows}).items()
            for key, name in _NORMS.items()
        }
        save_picture(
            picture, Curves(series, x, "relative error", log="xy" if study == "h" else "y")
        )
        paragraphs.append(f"Wrote {picture}")
    return Outcome({"study": study, "results": rows, "plot": picture and str(picture)}, paragraphs)
