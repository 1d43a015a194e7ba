"""Solve a flow problem, print fluxes and forces, and write the solution."""

import argparse
import re
import warnings
from dataclasses import asdict
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.cli import inputs
from dolfinx_cr.cli.boundaries import Boundaries
from dolfinx_cr.cli.conditions import Conditions, make_conditions
from dolfinx_cr.cli.formulas import parse_formula
from dolfinx_cr.cli.in_time import Record, check_record_path, checkpoint_path, follow
from dolfinx_cr.cli.output import Outcome, table
from dolfinx_cr.cli.wall_shear import WallShear
from dolfinx_cr.common.facets import normal_degree
from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.geometry import count_facets, invert, jacobians_at, num_owned_cells
from dolfinx_cr.common.parallel import global_sum, on_root
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.elements.family import CR, polynomial_degree
from dolfinx_cr.errors.adaptivity import Level, adapt
from dolfinx_cr.errors.estimate import FlowProblem, error_bound, estimate_error, require_boundable
from dolfinx_cr.flow.navier_stokes.problem import NavierStokesProblem
from dolfinx_cr.flow.stokes.problem import StokesProblem
from dolfinx_cr.flow.viscosity_law import ViscosityLaw
from dolfinx_cr.meshes.mesh_data import MeshData
from dolfinx_cr.output.fields import flow_panels
from dolfinx_cr.output.plot import Curves, Panel, save_picture
from dolfinx_cr.output.write import check_output_path, check_series_path, write
from dolfinx_cr.problems.checkpoints import check_checkpoint_path


class _Problems:
    """Makes the command line's problem on any mesh, and notes its default walls and conditions."""

    def __init__(self, arguments: argparse.Namespace, time: fem.Constant | None):
        self._arguments, self._time, self.uncovered = arguments, time, list[int]()
        self.conditions: WeakKeyDictionary[FlowProblem, Conditions] = WeakKeyDictionary()

    def _viscosity(self, mesh: Mesh) -> Any:
        formula = partial(parse_formula, self._arguments.viscosity, mesh, time=self._time)
        if self._arguments.navier_stokes and re.search(r"\brate\b", self._arguments.viscosity):
            formula(rate=fem.Constant(mesh, 1.0))  # For the formula's own errors.
            return ViscosityLaw(lambda rate: formula(rate=rate))
        return formula()

    def __call__(self, data: MeshData) -> FlowProblem:
        arguments, mesh = self._arguments, data.mesh
        force = parse_formula(arguments.force, mesh, vector=True, time=self._time)
        element = CR(arguments.degree, mesh, shape=(mesh.topology.dim,), variant=arguments.variant)
        V = fem.functionspace(mesh, element)
        with warnings.catch_warnings():
            if self.uncovered:  # The first mesh has given them.
                warnings.simplefilter("ignore", UserWarning)
            conditions = make_conditions(data, V, arguments, self._time)
            self.uncovered.append(count_facets(mesh, conditions.uncovered))
            options = {
                "bcs": conditions.bcs,
                "tractions": conditions.tractions,
                "viscosity": self._viscosity(mesh),
                "symmetric_gradient": arguments.symmetric_gradient,
                "flux_tolerance": arguments.flux_tolerance,
                "solver": arguments.solver,
            }
            problem: FlowProblem = (
                NavierStokesProblem(V, force, **options)
                if arguments.navier_stokes
                else StokesProblem(V, force, pressure_robust=arguments.pressure_robust, **options)
            )
        self.conditions[problem] = conditions
        return problem


def _adapt(
    arguments: argparse.Namespace, problems: _Problems, data: MeshData
) -> tuple[Level, list[dict[str, Any]]]:
    rows, limit = [], min(arguments.max_unknowns or 1e6, inputs.MAX_UNKNOWNS)
    for level in adapt(
        problems,
        data,
        tolerance=arguments.adapt,
        max_unknowns=limit,
        guaranteed=arguments.guaranteed,
    ):
        topology = level.data.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        rows.append(
            {"num_cells": cells, "unknowns": level.unknowns, "estimate": level.estimate.total}
        )
    return level, rows


def _estimate(problem: FlowProblem, guaranteed: bool) -> float | None:
    try:
        return (error_bound if guaranteed else estimate_error)(problem).total
    except ValueError as error:
        warnings.warn(
            f"there is no error {'bound' if guaranteed else 'estimate'}. {error}", stacklevel=1
        )
        return None


def _mean_velocity(u: fem.Function) -> list[float]:
    """Over the fluid. It stands for the flux through the periodic sides."""
    mesh = u.function_space.mesh
    points, weights = quadrature(
        len(u), polynomial_degree(u.ufl_element()) + 2 * normal_degree(mesh)
    )
    cells = np.arange(num_owned_cells(mesh))
    weights = weights * np.abs(invert(jacobians_at(mesh, cells, points))[1])
    values = Field(mesh, u, u.ufl_shape, "velocity").at(points)(cells)
    sums = global_sum(mesh.comm, np.append(np.tensordot(weights, values, 2), weights.sum()))
    return (sums[:-1] / sums[-1]).tolist()


def _summary(document: dict[str, Any], dim: int) -> str:
    element = f"CR({document['degree']})" + f", {document['variant']} variant" * (dim == 3)
    effort = f"{document['iterations']} iterations"
    if document["end"] is not None:
        effort = f"{document['time_steps']} steps to t = {document['end']:g}, {effort}"
    else:
        effort += f", residual {document['residual']:.0e}"
        effort = f"{document['newton_steps']} Newton steps, " * document["navier_stokes"] + effort
    walls = f"{document['num_default_no_slip_facets']} facets that no condition covers"
    rows = [
        ("element", element),
        ("unknowns", document["unknowns"]),
        ("solver", f"{document['solver']}, {effort}"),
        ("no-slip by default", walls),
    ]
    if document["removed_flux"] > 0:
        rows.append(("net flux removed", document["removed_flux"]))
    if document["mean_velocity"] is not None:
        rows.append(("mean velocity", document["mean_velocity"]))
    if document["averaged_from"] is not None:
        rows.append(("shear averaged from", document["averaged_from"]))
    if document["estimate"] is not None:
        rows.append(
            (
                "error bound" if document["guaranteed"] else "error estimate",
                f"{document['estimate']:.2e}, of the velocity in H1",
            )
        )
    return table(rows)


def run(arguments: argparse.Namespace) -> Outcome:
    """Carry out the subcommand."""
    data, comm = inputs.load_mesh(arguments, arguments.degree), MPI.COMM_WORLD
    time = None if arguments.end is None else fem.Constant(data.mesh, 0.0)
    problems = _Problems(arguments, time)
    output = arguments.output or inputs.default_path(arguments, ".pvd")
    record = None if time is None else Record(output.with_suffix(".csv"))
    if record is not None:
        check_series_path(output)
        on_root(comm, lambda: check_record_path(record.path))
    checkpoint = checkpoint_path(output) if arguments.checkpoint_every else None
    if checkpoint is not None:
        on_root(comm, lambda: check_checkpoint_path(checkpoint))
    on_root(comm, lambda: check_output_path(output))
    picture = inputs.optional_picture(arguments, output.with_suffix(".png"))
    shear = None if arguments.wall_shear is None else WallShear(arguments, data, output)

    estimate, levels, curves = None, list[dict[str, Any]](), list[Panel]()
    if arguments.adapt is not None:
        last, levels = _adapt(arguments, problems, data)
        data, problem, u, p, estimate = last.data, last.problem, last.u, last.p, last.estimate.total
        series = {
            "estimate": ([row["unknowns"] for row in levels], [row["estimate"] for row in levels])
        }
        curves.append(Curves(series, "unknowns", "H1 error", log="xy" * (estimate > 0)))
    else:
        problem = problems(data)
        if arguments.guaranteed:
            require_boundable(problem)
    level = max(len(levels) - 1, 0)
    boundaries = Boundaries(data, problem, problems.conditions[problem])
    if record is not None:
        assert isinstance(problem, NavierStokesProblem)
        u, p = follow(arguments, problem, boundaries, time, output, record, shear)
        curves += record.panels()
    elif not levels:
        u, p = problem.solve()
        estimate = None if arguments.no_estimate else _estimate(problem, arguments.guaranteed)
    rows, openings = boundaries.measure(u), boundaries.openings()
    if record is None:
        write(output, u, p)
    if shear and record is None:
        shear.follow(data)
        shear.measure(problem)
    on_wall = shear.finish() if shear else []
    if picture:
        save_picture(picture, *flow_panels(u, p, edges=bool(levels)), *on_wall, *curves)

    files = {
        "output": output,
        "csv": record and record.path,
        "plot": picture,
        "checkpoint": checkpoint,
        "wall_shear": shear and shear.path,
        "mean_wall_shear": shear and shear.mean_path,
    }
    document = {
        name: getattr(arguments, name)
        for name in ("degree", "variant", "navier_stokes", "end", "guaranteed")
    }
    document |= asdict(problem.info) | {"estimate": estimate, "levels": levels, "boundaries": rows}
    document["num_default_no_slip_facets"] = problems.uncovered[level]
    document["openings"] = openings
    document["mean_velocity"] = _mean_velocity(u) if arguments.periodic else None
    document["averaged_from"] = shear and shear.average and shear.average.start
    lines = [
        [k, row["num_cells"], row["unknowns"], f"{row['estimate']:.2e}"]
        for k, row in enumerate(levels)
    ]
    if len({row["name"] for row in rows}) < len(rows):
        rows = Boundaries(data, problem, problems.conditions[problem], by_name=True).measure(u)
    tables = [
        (rows, ["boundary", "tag", "facets", "outward flux", "force on it"]),
        (openings, ["opening", "pressure", "outflow"]),
    ]
    paragraphs = [table(lines, ["level", "cells", "unknowns", "estimate"])] * bool(levels) + [
        _summary(document, data.mesh.topology.dim),
        *(table((list(row.values()) for row in own), header) for own, header in tables if own),
        "Wrote " + " and ".join(str(path) for path in files.values() if path),
    ]
    return Outcome(document | {key: path and str(path) for key, path in files.items()}, paragraphs)
