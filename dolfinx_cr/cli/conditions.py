"""Boundary conditions from the command line."""

import argparse
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.cli.formulas import parse_formula
from dolfinx_cr.cli.inputs import group_mask
from dolfinx_cr.cli.options import CONDITIONS
from dolfinx_cr.common.facets import normal_axes
from dolfinx_cr.common.geometry import count_facets, facet_mask
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.conditions.dirichlet import dirichletbc
from dolfinx_cr.conditions.facet_condition import FacetCondition, Signal
from dolfinx_cr.conditions.flow_boundary import FlowBC
from dolfinx_cr.conditions.inflow import Inflow
from dolfinx_cr.conditions.pressure import Pressure
from dolfinx_cr.conditions.slip import Slip
from dolfinx_cr.conditions.waveform import Waveform, read_waveform
from dolfinx_cr.conditions.windkessel import Windkessel
from dolfinx_cr.meshes.mesh_data import MeshData

_WINDKESSEL = "resistance", "compliance", "distal_resistance", "distal_pressure", "initial_pressure"


@dataclass
class Conditions:
    """The arguments for a flow problem, the facets that options cover or not, and the openings."""

    covered: np.ndarray
    uncovered: np.ndarray
    bcs: list[FlowBC] = field(default_factory=list)
    tractions: list[tuple[np.ndarray, Any]] = field(default_factory=list)
    openings: list[tuple[str, FacetCondition]] = field(default_factory=list)


def _split(data: MeshData, kind: str, text: str) -> tuple[str, str]:
    """The names, and the value."""
    form = CONDITIONS[kind][0]
    if "=" not in form or ("[" in form and ("=" not in text or data.tags_of(text))):
        return text, ""
    # A name may hold the sign, and so may the path of a file.
    names, _, value = text.partition("=")
    if not (kind == "inflow" and data.tags_of(names)):
        names, _, value = text.rpartition("=")
    if not names or not value.strip():
        raise ValueError(f"--{kind} {text}: write it as {form}")
    return names, value


def _rate(
    text: str, mesh: Mesh, time: fem.Constant | None, arguments: argparse.Namespace
) -> Signal:
    has_suffix = re.search(r"\.[A-Za-z]{2,5}$", text)
    if not has_suffix:
        try:
            return parse_formula(text, mesh, time=time)
        except ValueError:
            if not on_root(mesh.comm, Path(text.rpartition("*")[2][:255]).is_file):
                raise
    if arguments.end is None:
        raise ValueError(f"the flow rate from {text} needs --navier-stokes and --end")
    scale = None
    if scaled := re.fullmatch(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\*(.+)", text):
        scale, text = float(scaled[1]), scaled[2]
    waveform = read_waveform(text, mesh.comm, period=arguments.period, scale=scale)
    for t in [arguments.end, *[0.0] * (arguments.restart is None)]:
        waveform(t)  # Rather now than at the end of a long run.
    return waveform


def _windkessel(facets: np.ndarray, text: str, mesh: Mesh, time: fem.Constant | None) -> Windkessel:
    parts = re.split(r",(?![^()]*\))", text)
    if len(parts) == 2 or len(parts) > len(_WINDKESSEL):
        raise ValueError(
            f"--windkessel takes R, or R,C,RD and perhaps PD and P0, but got {text!r}; write "
            "decimal points, not decimal commas"
        )
    values = [parse_formula(part, mesh, time=time) for part in parts]
    return Windkessel(facets, **dict(zip(_WINDKESSEL, values, strict=False)))


def _slip(V: fem.FunctionSpace, mask: np.ndarray, length: str) -> list[FlowBC]:
    mesh = V.mesh
    if length:
        return [Slip(np.flatnonzero(mask), length=parse_formula(length, mesh))]
    # As conditions on components, symmetry planes may lie inside the mesh too.
    planes = normal_axes(mesh, mask)
    if count_facets(mesh, mask & ~planes.any(axis=0)):
        return [Slip(np.flatnonzero(mask))]
    return [
        dirichletbc(V.sub(axis), 0, np.flatnonzero(plane))
        for axis, plane in enumerate(planes)
        if count_facets(mesh, plane)
    ]


def make_conditions(
    data: MeshData, V: fem.FunctionSpace, arguments: argparse.Namespace, time: fem.Constant | None
) -> Conditions:
    """Turn the options into conditions; the rest of the boundary is no-slip."""
    mesh, boundary, given = data.mesh, facet_mask(data.mesh, None), arguments.conditions
    chosen, parts = np.full(len(boundary), -1), [_split(data, *pair) for pair in given]
    for index, ((kind, text), (names, _)) in enumerate(zip(given, parts, strict=True)):
        mask = group_mask(data, names)
        if kind not in ("velocity", "slip", "no-slip") and count_facets(mesh, mask & ~boundary):
            raise ValueError(f"--{kind} {text}: these facets are not all on the boundary")
        chosen[mask] = index

    conditions = Conditions(chosen >= 0, boundary & (chosen < 0))
    walls, bcs = conditions.uncovered.copy(), conditions.bcs
    for index, ((kind, text), (names, value)) in enumerate(zip(given, parts, strict=True)):
        mask = chosen == index
        facets = np.flatnonzero(mask)
        if not count_facets(mesh, mask):
            warn(f"--{kind} {text} has no effect: later conditions override all of it.")
        elif kind == "no-slip":
            walls |= mask
        elif kind == "velocity":
            bcs.append(dirichletbc(V, parse_formula(value, mesh, vector=True, time=time), facets))
        elif kind == "traction":
            conditions.tractions.append(
                (facets, parse_formula(value, mesh, vector=True, time=time))
            )
        elif kind == "slip":
            bcs += _slip(V, mask, value)
        elif kind == "pressure":
            conditions.openings.append(
                (names, Pressure(facets, parse_formula(value, mesh, time=time)))
            )
        elif kind == "inflow":
            conditions.openings.append((names, Inflow(facets, _rate(value, mesh, time, arguments))))
        elif kind == "windkessel":
            conditions.openings.append((names, _windkessel(facets, value, mesh, time)))
    bcs += [condition for _, condition in conditions.openings]
    if arguments.period and not any(isinstance(getattr(bc, "rate", None), Waveform) for bc in bcs):
        raise ValueError("--period needs an --inflow from a file")
    # Walls come last, so that they stay tight at the corners they share with other conditions.
    if count_facets(mesh, walls):
        bcs.append(dirichletbc(V, 0, np.flatnonzero(walls)))
    return conditions
