"""Run the benchmarks, each case in its own process, and write JSON, tables and a plot.

A wrong result fails the run. A missed speed or memory target is only reported.
"""

import argparse
import json
import math
import os
import platform
import signal
import subprocess
import sys
import tempfile
from dataclasses import asdict
from importlib.metadata import version
from itertools import groupby, product
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.cases import SUITES, Case, Target, quick
from benchmarks.flow import WARM_UP

FORMAT_VERSION = 1
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
type Results = dict[str, dict[str, Any]]


def run_once(case: Case, check: bool, scratch: str) -> dict[str, Any]:
    """One run in a new process; with ``check``, its error is computed afterwards."""
    task = json.dumps(asdict(case) | {"check": check})
    command = [sys.executable, "-m", "benchmarks.worker", task]
    if case.ranks > 1:
        command = ["mpirun", "-n", str(case.ranks), *command]
    settings = ONE_THREAD | {"TMPDIR": scratch}
    output = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE)
    if case.limit and output.returncode == -signal.SIGALRM:
        return asdict(case) | {"seconds": case.limit, "stopped": True, "error": None}
    output.check_returncode()
    result = asdict(case) | json.loads(output.stdout.splitlines()[-1]) | {"stopped": False}
    # A bound on the manufactured solution's interpolation error, with a floor for rounding.
    bound = 20 * (2 / case.n) ** case.degree + 1e-7
    if case.problem in ("2D-3", "step", "3D-1Z", "Womersley"):
        bound = math.inf if case.n == WARM_UP else 0.1
    if result["error"] is not None and not result["error"] < bound:
        raise SystemExit(f"{case.name}: the error {result['error']:.1e} is too large")
    result["seconds_per_unknown"] = result["seconds"] / result["unknowns"]
    result["memory_per_unknown"] = (result["memory_gib"] - result["idle_gib"]) / result["unknowns"]
    result["kilobytes_each"] = result["memory_gib"] * 2**30 / 1e3 / result["unknowns"]
    return result


def run_in_turns(targets: list[Target], results: Results, scratch: str) -> None:
    """Spread each case's runs over the same rounds, so that a slow spell meets all alike.

    A result is that of the best run, with the times of all runs and their mean.
    """
    cases = {c.name: c for t in targets for c in (t.reference, *t.cases) if c is not None}
    cases = {name: case for name, case in cases.items() if name not in results}
    turns = max((case.repeats for case in cases.values()), default=0)
    for turn, (name, case) in product(range(turns), cases.items()):
        if turn * case.repeats % turns >= case.repeats or (turn and results[name]["stopped"]):
            continue
        result = run_once(case, turn == 0, scratch)
        print(f"{name}: {result['seconds']:.2f} s", file=sys.stderr, flush=True)
        best = results.get(name, result)
        times = [*best.get("times", []), result["seconds"]]
        if result["seconds"] < best["seconds"]:
            best = best | result | {"error": best["error"]}
        results[name] = best | {"times": times, "mean_seconds": fmean(times)}


def judge(target: Target, results: Results) -> dict[str, Any]:
    runs = [results[case.name] for case in target.cases]
    best = min(runs, key=lambda run: run.get(target.figure, math.inf))
    value, title = best.get(target.figure, math.nan), target.title
    if target.reference is not None:
        reference = results[target.reference.name]
        value /= reference[target.figure]
        if best["stopped"]:
            title += f" (at least: the peer was stopped after {best['limit']} s)"
        elif target.peers and any(
            best[key] < 0.999 * reference[key] for key in ("error", "drag_error") if key in best
        ):
            title += " (the peer is more accurate)"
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
    lines += [
        "",
        "| case | unknowns | seconds | mean | GiB | error | iterations |",
        "|---" * 7 + "|",
    ]
    for name, r in results.items():
        if r["stopped"]:
            lines.append(f"| {name} | | stopped after {r['limit']} | | | | |")
            continue
        error = "" if r["error"] is None else f"{r['error']:.1e}"
        error += f" in lift, {r['drag_error']:.1e} in drag" if "drag_error" in r else ""
        times = f"{r['seconds']:.2f} | {r['mean_seconds']:.2f}"
        figures = f"{r['unknowns']:,} | {times} | {r['memory_gib']:.2f} | {error}"
        lines.append(f"| {name} | {figures} | {r.get('iterations', '')} |")
    lines += [
        f"\n{name}: {r['gflops']:.1f} GFlop/s" for name, r in results.items() if "gflops" in r
    ]
    return "\n".join(lines) + "\n"


def plot(results: Results, targets: list[Target], path: Path) -> None:
    from matplotlib.figure import Figure

    cases = {c for t in targets if t.peers for c in (*t.cases, t.reference) if c is not None}
    figure = Figure((14, 4), layout="constrained")
    labels = sorted(
        {case.label for case in cases}, key=lambda label: (label != "dolfinx_cr", label)
    )
    problems = sorted({case.problem for case in cases})
    for problem, axes in zip(
        problems, figure.subplots(1, len(problems), squeeze=False)[0], strict=True
    ):
        for index, label in enumerate(labels):
            rows = [results[c.name] for c in cases if (c.problem, c.label) == (problem, label)]
            if rows := [row for row in rows if not row["stopped"]]:
                x, y = [r["error"] for r in rows], [r["seconds"] for r in rows]
                axes.loglog(x, y, "osD^v<>ph*"[index % 10], color=f"C{index}", label=label)
                axes.legend(fontsize="small")
        names = {"2D-3": "the largest lift", "step": "the reattachment", "3D-1Z": "the drag"}
        names["Womersley"] = "the velocity in L2"
        error = f"relative error of {names[problem]}" if problem in names else "H1 error"
        axes.set(title=problem, xlabel=error, ylabel="seconds from mesh to solution")
    figure.savefig(path, dpi=100)


def report(results: Results, targets: list[Target], folder: Path) -> list[dict[str, Any]]:
    """Write the files, and return the verdicts."""
    verdicts = [judge(target, results) for target in targets]
    machine = {
        "system": platform.platform(),
        "cores": os.cpu_count(),
        "ngsolve": version("ngsolve"),
    }
    content = {"version": FORMAT_VERSION, "machine": machine, "targets": verdicts, "cases": results}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "results.json").write_text(json.dumps(content, indent=1))
    (folder / "results.md").write_text(tables(results, verdicts))
    if any(target.peers for target in targets):
        plot(results, targets, folder / "time_against_error.png")
    return verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="only check that everything works")
    parser.add_argument("--output", type=Path, default=Path("output/benchmarks"))
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - SUITES.keys():
        parser.error(f"unknown suite {unknown.pop()}")
    suites = [quick] if arguments.quick else [SUITES[name] for name in arguments.suites or SUITES]
    names = ["quick"] if arguments.quick else arguments.suites or ["all"]
    results: Results = {}
    targets: list[Target] = []
    with tempfile.TemporaryDirectory() as scratch:
        for suite in suites:
            targets += (own := suite())
            # Targets with one reference follow each other, and their cases take turns.
            for _, group in groupby(own, key=lambda target: target.reference):
                run_in_turns(list(group), results, scratch)
            # After each suite, so that a long run that stops keeps what it has measured.
            verdicts = report(results, targets, arguments.output / "-".join(names))
    print(tables(results, verdicts))
    if wrong := [
        v["title"] for v in verdicts if v["figure"] in ("error", "constant") and not v["met"]
    ]:
        raise SystemExit(f"wrong results: {'; '.join(wrong)}")


if __name__ == "__main__":
    main()
