"""Describe a mesh: size, boundaries, quality, critical places, and what the theory covers."""

import argparse
from dataclasses import asdict
from typing import Any

from dolfinx_cr.cli.inputs import boundary_masks
from dolfinx_cr.cli.output import Outcome, table
from dolfinx_cr.common.catalogue import MAX_DEGREE
from dolfinx_cr.common.geometry import SIMPLEX, count_facets, facet_mask
from dolfinx_cr.meshes.read import read_mesh
from dolfinx_cr.stability.critical import EXACT, CriticalSet, critical_entities
from dolfinx_cr.stability.mesh_report import mesh_report

LISTED = 10


def _places(found: CriticalSet, exact: bool) -> list[dict[str, Any]]:
    keys = ("vertices", "points", "nearness", "on_boundary")
    chosen = [i for i in range(len(found)) if (found.nearness[i] <= EXACT) == exact]
    chosen.sort(key=lambda i: 0 if exact else found.nearness[i])
    return [{key: getattr(found, key)[i] for key in keys} for i in chosen]


def _describe(title: str, places: list[dict[str, Any]]) -> str:
    if not places:
        return f"{title}: none"
    rows = [(p["points"].squeeze(), p["nearness"], p["on_boundary"]) for p in places[:LISTED]]
    more = f"\n... and {len(places) - LISTED} more; --json lists all" * (len(places) > LISTED)
    return f"{title}: {len(places)}\n{table(rows, ['place', 'nearness', 'on boundary'])}{more}"


def run(arguments: argparse.Namespace) -> Outcome:
    """Carry out the subcommand."""
    data = read_mesh(
        arguments.mesh, facets=arguments.facets, periodic=arguments.periodic, array=arguments.array
    )
    mesh = data.mesh
    report, found = mesh_report(mesh), critical_entities(mesh, arguments.near)
    boundaries, named = (
        [
            {"name": name, "tag": tag, "num_facets": count_facets(mesh, mask)}
            for (name, tag), mask in boundary_masks(data, by_name=by_name).items()
        ]
        for by_name in (False, True)
    )
    untagged = count_facets(
        mesh, facet_mask(mesh, None) & ~facet_mask(mesh, data.facets(*data.facet_groups))
    )
    covered = [p for p in range(1, MAX_DEGREE[SIMPLEX[report.dim].name] + 1) if report.covers(p)]
    kind = "vertices" if report.dim == 2 else "edges"
    critical, nearly = _places(found, exact=True), _places(found, exact=False)

    summary = [
        ("cells", f"{report.num_cells} ({'curved ' * report.curved}{SIMPLEX[report.dim].name})"),
        ("vertices", f"{report.num_vertices} ({report.num_interior_vertices} interior)"),
        ("area" if report.dim == 2 else "volume", report.measure),
        ("connected pieces", report.num_pieces),
        ("boundary facets", f"{report.num_boundary_facets} ({untagged} untagged)"),
        ("largest diameter", report.largest_diameter),
        ("shape regularity", report.shape_regularity),
        ("smallest angle, degrees", report.smallest_angle),
        ("cells without interior vertex", report.cells_without_interior_vertex),
        ("steps to an interior vertex", report.steps_to_interior_vertex),
    ]
    theory = "The stability theory covers every degree on this mesh."
    if gap := report.gap_in_theory(2) or report.gap_in_theory(3):
        extent = (
            "degree 1 and even degrees"
            if 2 in covered
            else "degree 1 only"
            if covered
            else "no degree"
        )
        theory = f"The stability theory covers {extent}: {gap}. Run infsup for a computed answer."
        if report.dim == 3 and report.covers(2, "stable"):
            theory = (
                "The stability theory covers every degree of the stable variant, which solve uses. "
                f"For the basic variant it covers {extent}: {gap}."
            )
    paragraphs = [
        table(summary),
        table((list(b.values()) for b in named), ["boundary", "tag", "facets"])
        if boundaries
        else "No named boundaries.",
        _describe(f"Critical {kind}", critical),
        _describe(f"Nearly critical {kind}", nearly),
        theory,
    ]
    results = {
        "boundaries": boundaries,
        "num_untagged_facets": untagged,
        "covered_degrees": covered,
    }
    results |= {f"critical_{kind}": critical, f"nearly_critical_{kind}": nearly}
    return Outcome(asdict(report) | results, paragraphs)
