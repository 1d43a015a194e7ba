"""Boundary conditions from the command line."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.cli.formulas import parse_formula
from dolfinx_cr.cli.inputs import group_mask
from dolfinx_cr.cli.options import CONDITIONS
from dolfinx_cr.common.facets import normal_axes
from dolfinx_cr.common.geometry import count_facets, facet_mask
from dolfinx_cr.common.messages import warn
from dolfinx_cr.conditions.dirichlet import dirichletbc
from dolfinx_cr.meshes.mesh_data import MeshData


@dataclass
class Conditions:
    """The arguments for a flow problem, and the boundary facets left to the default."""

    uncovered: np.ndarray
    bcs: list[fem.DirichletBC] = field(default_factory=list)
    tractions: list[tuple[np.ndarray, Any]] = field(default_factory=list)


def make_conditions(
    data: MeshData, V: fem.FunctionSpace, given: list[tuple[str, str]], time: fem.Constant | None
) -> Conditions:
    """Turn pairs of a kind and its text into conditions; the rest of the boundary is no-slip."""
    mesh, boundary = data.mesh, facet_mask(data.mesh, None)
    chosen, values = np.full(len(boundary), -1), []
    for index, (kind, text) in enumerate(given):
        names, formula = text, "0"
        if "=" in CONDITIONS[kind][0]:
            names, _, formula = text.rpartition("=")
            if not names:
                raise ValueError(f"--{kind} {text}: write it as {CONDITIONS[kind][0]}")
        mask = group_mask(data, names)
        if kind in ("traction", "outflow") and count_facets(mesh, mask & ~boundary):
            raise ValueError(f"--{kind} {text}: these facets are not all on the boundary")
        chosen[mask] = index
        values.append(parse_formula(formula, mesh, vector=True, time=time))

    conditions = Conditions(boundary & (chosen < 0))
    walls = conditions.uncovered.copy()
    for index, ((kind, text), value) in enumerate(zip(given, values, strict=True)):
        mask = chosen == index
        if not count_facets(mesh, mask):
            warn(f"--{kind} {text} has no effect: later conditions override all of it.")
            continue
        if kind == "no-slip":
            walls |= mask
        elif kind == "velocity":
            conditions.bcs.append(dirichletbc(V, value, np.flatnonzero(mask)))
        elif kind == "traction":
            conditions.tractions.append((np.flatnonzero(mask), value))
        elif kind == "slip":
            planes = normal_axes(mesh, mask)
            if count_facets(mesh, mask & ~planes.any(axis=0)):
                raise ValueError(f"--slip {text}: every facet must be normal to a coordinate axis")
            conditions.bcs += [
                dirichletbc(V.sub(axis), 0, np.flatnonzero(plane))
                for axis, plane in enumerate(planes)
                if count_facets(mesh, plane)
            ]
    # Walls come last, so that they stay tight at the corners they share with other conditions.
    if count_facets(mesh, walls):
        conditions.bcs.append(dirichletbc(V, 0, np.flatnonzero(walls)))
    return conditions
