"""Run the benchmarks, each case in its own process, and write JSON, tables and a plot.

A wrong result fails the run. A missed speed or memory target is only reported.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.cases import SUITES, Case, Target, quick

FORMAT_VERSION = 1
type Results = dict[str, dict[str, Any]]


def run_case(case: Case) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.worker", json.dumps(asdict(case))]
    if case.ranks > 1:
        command = ["mpirun", "-n", str(case.ranks), *command]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    output = subprocess.run(command, env=os.environ | threads, stdout=subprocess.PIPE, check=True)
    result = asdict(case) | json.loads(output.stdout.splitlines()[-1])
    # A bound on the manufactured solution's interpolation error, with a floor for rounding.
    if (
        result["error"] is not None
        and not result["error"] < 20 * (2 / case.n) ** case.degree + 1e-7
    ):
        raise SystemExit(f"{case.name}: the H1 error {result['error']:.1e} is too large")
    result["seconds_per_unknown"] = result["seconds"] / result["unknowns"]
    result["memory_per_unknown"] = (result["memory_gib"] - result["idle_gib"]) / result["unknowns"]
    return result


def judge(target: Target, results: Results) -> dict[str, Any]:
    value = min(results[case.name][target.figure] for case in target.cases)
    title = target.title
    if target.reference is not None:
        reference = results[target.reference.name]
        value /= reference[target.figure]
        if target.peers and any(
            results[c.name]["error"] < reference["error"] for c in target.cases
        ):
            title += " (a peer is more accurate)"
    bounds = [f"≥ {target.least:.8g}"] * (target.least > 0)
    bounds += [f"≤ {target.most:.8g}"] * (target.most < float("inf"))
    met = target.least <= value <= target.most
    return {
        "title": title,
        "figure": target.figure,
        "value": value,
        "target": ", ".join(bounds),
        "met": met,
    }


def tables(results: Results, verdicts: list[dict[str, Any]]) -> str:
    lines = ["| quantity | measured | target | met |", "|---|---|---|---|"]
    lines += [
        f"| {v['title']} | {v['value']:.3g} | {v['target']} | {'yes' if v['met'] else '**no**'} |"
        for v in verdicts
    ]
    lines += ["", "| case | unknowns | seconds | GiB | H1 error | iterations |", "|---" * 6 + "|"]
    for name, r in results.items():
        error = "" if r["error"] is None else f"{r['error']:.1e}"
        figures = f"{r['unknowns']:,} | {r['seconds']:.2f} | {r['memory_gib']:.2f} | {error}"
        lines.append(f"| {name} | {figures} | {r.get('iterations', '')} |")
    return "\n".join(lines) + "\n"


def plot(results: Results, targets: list[Target], path: Path) -> None:
    from matplotlib.figure import Figure

    cases = {c for t in targets if t.peers for c in (*t.cases, t.reference) if c is not None}
    figure = Figure((10, 4), layout="constrained")
    labels = sorted(
        {case.label for case in cases}, key=lambda label: (label != "dolfinx_cr", label)
    )
    dims = sorted({case.dim for case in cases})
    for dim, axes in zip(dims, figure.subplots(1, len(dims), squeeze=False)[0], strict=True):
        for index, label in enumerate(labels):
            rows = [results[c.name] for c in cases if (c.dim, c.label) == (dim, label)]
            if rows:
                x, y = [r["error"] for r in rows], [r["seconds"] for r in rows]
                axes.loglog(x, y, "osD^v<>"[index], color=f"C{index}", label=label)
                axes.legend(fontsize="small")
        axes.set(title=f"{dim}D", xlabel="H1 error", ylabel="seconds from mesh to solution")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="only check that everything works")
    parser.add_argument("--output", type=Path, default=Path("output/benchmarks"))
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - SUITES.keys():
        parser.error(f"unknown suite {unknown.pop()}")
    suites = [quick] if arguments.quick else [SUITES[name] for name in arguments.suites or SUITES]
    targets = [target for suite in suites for target in suite()]
    results: Results = {}
    verdicts = []
    for target in targets:
        for case in (target.reference, *target.cases):
            if case is not None and case.name not in results:
                results[case.name] = run_case(case)
                print(
                    f"{case.name}: {results[case.name]['seconds']:.2f} s",
                    file=sys.stderr,
                    flush=True,
                )
        verdicts.append(judge(target, results))

    folder = arguments.output / "-".join(
        ["quick"] if arguments.quick else arguments.suites or ["all"]
    )
    folder.mkdir(parents=True, exist_ok=True)
    machine = {
        "system": platform.platform(),
        "cores": os.cpu_count(),
        "ngsolve": version("ngsolve"),
    }
    report = {"version": FORMAT_VERSION, "machine": machine, "targets": verdicts, "cases": results}
    (folder / "results.json").write_text(json.dumps(report, indent=1))
    (folder / "results.md").write_text(tables(results, verdicts))
    if any(target.peers for target in targets):
        plot(results, targets, folder / "time_against_error.png")
    print(tables(results, verdicts))
    if wrong := [
        v["title"] for v in verdicts if v["figure"] in ("error", "constant") and not v["met"]
    ]:
        raise SystemExit(f"wrong results: {'; '.join(wrong)}")


if __name__ == "__main__":
    main()
