"""The library's advice names Python calls; on the command line it must name options."""

import re
from typing import Any

_IN_OPTIONS: dict[str, Any] = {
    r"Add a condition with dolfinx_cr\.dirichletbc, or pass bcs=None for no-slip walls\.": (
        "Leave a boundary out of --outflow and --traction, or give it --no-slip or --velocity."
    ),
    r"Add a condition on that component": "Give a boundary --no-slip or --velocity",
    r"Fix all components on some facet": "Give a boundary --no-slip or --velocity",
    r"leave the outlet without a Dirichlet condition": "give the outlet --outflow",
    r"create the element with variant=": "use variant=",
    r' or a larger ksp_max_it': "",
    r'\b(variant|solver)=["\'](\w+)["\']': r"--\1 \2",
    r"or pressure_robust=False": "or leave out --pressure-robust",
    r"\btolerance and flux_tolerance\b|\bflux_tolerance\b": "--flux-tolerance",
    r"\bwith inf_sup\b": "with dolfinx-cr infsup",
    r"as read_mesh\(mesh, facets=\.\.\.\) or ": "",
    r"\bmax_unknowns =": "--max-unknowns",
    r"with evolve\(\)": "with --end",
    r"raise tolerance, or give a step": "raise --tolerance, or give --step",
    r"^tolerance must": "--tolerance must",
    r"name its facets in outlets=": "give it --outflow",
    r"Give a shorter step, or leave step out": "Give a shorter --step, or leave it out",
    r"\b([Gg]ive it) a Pressure instead": r"\1 --pressure instead",
    r"bcs\[\d+\] \((Slip|Pressure|Inflow|Windkessel)\)": lambda found: f"--{found[1].lower()}",
    r"a Pressure, a Windkessel or a boundary without a condition": (
        "--pressure, --windkessel or --outflow"
    ),
    r"give a velocity or an Inflow": "give --velocity or --inflow",
    r"Windkessel\(facets, 0, distal_pressure=value\)": "--windkessel NAME=0,0,0,P",
    r"Pass symmetric_gradient=True": "Pass --symmetric-gradient",
    r"\buse estimate_error": "leave out --guaranteed",
    r"with period=True": "with --period",
    r", or name one with column=": "",
    r"The ViscosityLaw must": "--viscosity must",
    r"give it a traction, even of 0": "give it --traction NAME=0",
}  # fmt: skip


def in_options(message: str) -> str:
    """A message of the library, as the command prints it."""
    for pattern, replacement in _IN_OPTIONS.items():
        message = re.sub(pattern, replacement, message)
    return message
