"""Compute the inf-sup constant of a pair of spaces, for one degree or several."""

import argparse

import numpy as np

from dolfinx_cr.cli import inputs
from dolfinx_cr.cli.output import Outcome, table
from dolfinx_cr.common.geometry import facet_mask
from dolfinx_cr.output.fields import FieldPanel
from dolfinx_cr.output.plot import Curves, save_picture
from dolfinx_cr.stability.critical import critical_entities
from dolfinx_cr.stability.inf_sup import inf_sup
from dolfinx_cr.stability.pairs import stokes_pair

_COLUMNS = {
    "degree": "degree",
    "velocity_dofs": "velocity dofs",
    "pressure_dofs": "pressure dofs",
    "constant": "constant",
    "num_spurious_modes": "spurious modes",
    "reduced_constant": "reduced constant",
}


def run(arguments: argparse.Namespace) -> Outcome:
    """Carry out the subcommand."""
    picture = (
        None
        if arguments.plot is None
        else inputs.picture_path(arguments, inputs.default_path(arguments, ".png"))
    )
    data = inputs.load_mesh(arguments, arguments.degree[-1])
    mesh, walls = data.mesh, facet_mask(data.mesh, None)
    for names in arguments.outflow:
        walls &= ~inputs.group_mask(data, names)
    pairs = {degree: stokes_pair(mesh, arguments.pair, degree) for degree in arguments.degree}
    options = {"norm": arguments.norm, "threshold": arguments.threshold}
    results = {
        degree: inf_sup(
            *pair, dirichlet_facets=np.flatnonzero(walls), num_modes=int(bool(picture)), **options
        )
        for degree, pair in pairs.items()
    }
    keys = [*list(_COLUMNS)[1:], "num_constant_modes"]
    rows = [
        {"degree": p} | {key: getattr(result, key) for key in keys} for p, result in results.items()
    ]
    unstable = ", ".join(str(p) for p, result in results.items() if result.num_spurious_modes)
    verdict = f"The {arguments.pair} pair has no spurious modes on this mesh."
    if unstable:
        verdict = f"The {arguments.pair} pair is not stable on this mesh at degree {unstable}."
        verdict += " Try --variant stable." * (arguments.pair == "basic" and mesh.topology.dim == 3)
    paragraphs = [
        table(([row[key] for key in _COLUMNS] for row in rows), list(_COLUMNS.values())),
        verdict,
    ]

    if picture:
        series = {"constant": (list(results), [result.constant for result in results.values()])}
        if unstable:
            series["reduced constant"] = (
                list(results),
                [r.reduced_constant for r in results.values()],
            )
        worst = min(reversed(results), key=lambda degree: results[degree].constant)
        title, marks = (
            f"worst pressure, degree {worst}; (nearly) critical marked",
            critical_entities(mesh, 0.1).points,
        )
        modes = [FieldPanel(mesh, q, title, marks=marks, inside=True) for q in results[worst].modes]
        save_picture(
            picture, *modes, Curves(series, "degree", "inf-sup constant", title=arguments.pair)
        )
        paragraphs.append(f"Wrote {picture}")
    document = {
        "pair": arguments.pair,
        **options,
        "results": rows,
        "plot": picture and str(picture),
    }
    return Outcome(document, paragraphs)
