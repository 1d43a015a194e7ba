"""The ``dolfinx-cr`` command."""

import csv
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl

import dolfinx_cr as cr
from dolfinx_cr.cli.formulas import parse_formula
from dolfinx_cr.cli.options import COMMANDS
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.output.series import read_index, series_folder
from support.files import gmsh_2
from support.meshes import REFERENCE, WORLD, unit_mesh
from support.processes import run_python

CHANNEL = Path(__file__).parents[2] / "demos" / "meshes" / "channel.msh"
FILES = Path(__file__).parents[1] / "data" / "meshes"


def test_help_and_version(cli):
    assert cr.__version__ in cli("--version")[1]
    assert all(f"dolfinx-cr {name} " in cli(f"{name} --help")[1] for name in COMMANDS)


@pytest.mark.parametrize(
    "example", [line for command in COMMANDS.values() for line in command.examples]
)
@pytest.mark.slow
def test_the_examples_of_the_help_run(cli, example):
    status, out, err = cli(example.replace("channel.msh", str(CHANNEL)))
    assert (status, err) == (0, "") and out


@pytest.mark.serial
@pytest.mark.parametrize("line", ["--help", "--version", "solve --help", "solve square --wrong"])
def test_help_and_wrong_options_do_not_load_dolfinx(line):
    run = run_python(
        "import atexit, runpy, sys\n"
        "atexit.register(lambda: print({'dolfinx', 'petsc4py', 'scipy'} & set(sys.modules)))\n"
        f"sys.argv[1:] = {line.split()}\n"
        "runpy.run_module('dolfinx_cr', run_name='__main__')"
    )
    assert "dolfinx-cr" in run.stdout + run.stderr and run.stdout.endswith("set()\n")


@pytest.mark.slow
def test_facet_files_and_awkward_names(results):
    found = results(f"check {FILES / 'pair_mesh.xdmf'} --facets {FILES / 'pair_facets.xdmf'}")
    assert [(b["tag"], b["num_facets"]) for b in found["boundaries"]] == [(1, 1), (2, 1)]
    for name, inlet, outlet in [
        ("gmsh_names.msh", "in <a> & 'b' = c, d", 'out "x" y'),
        ("salome_negative.vtu", "-6", "-7"),
    ]:
        words = ["solve", str(FILES / name), "--velocity", f"{inlet}=1,0", "--outflow", outlet]
        fluxes = {
            b["name"]: b["flux"]
            for b in results(shlex.join(words) + " -p 2 --no-plot")["boundaries"]
        }
        assert (fluxes[inlet], fluxes[outlet]) == pytest.approx((-1, 1))


def test_plot_leaves_the_mesh_alone(results):
    assert results("infsup --plot square:2 -p 2")["plot"] == "square-2_infsup.png"


@pytest.mark.slow
@pytest.mark.serial
def test_a_long_sum_is_solved(results):
    """The forces on the walls balance the load, ∫ 400 x y."""
    found = results(f"solve square:2 -p 2 --no-plot --force {'+'.join(['x*y'] * 400)},0")
    assert sum(b["force"][0] for b in found["boundaries"]) == pytest.approx(100)


def test_check(results):
    found = results("check square:3")
    assert (found["num_cells"], found["measure"], found["smallest_angle"]) == pytest.approx(
        (18, 1, 45)
    )
    assert [(b["name"], b["num_facets"]) for b in found["boundaries"]] == [
        (name, 3) for name in ("left", "right", "bottom", "top")
    ]
    assert (len(found["critical_vertices"]), found["covered_degrees"]) == (2, list(range(1, 21)))
    assert results("check cube:1")["covered_degrees"] == [1]


def test_infsup(results, folder):
    found = results("infsup square-crossed:2 --degree 3-4 --pair scott-vogelius --plot")["results"]
    expected = [row[3:] for row in REFERENCE["crossed-2"]["results"] if row[0] == "lagrange"][2:4]
    np.testing.assert_allclose(
        [[r["num_spurious_modes"], r["reduced_constant"]] for r in found], expected
    )
    assert (folder / "square-crossed-2_infsup.png").exists()
    (row,) = results("infsup square:10 -p 2 --pair taylor-hood --outflow left,right")["results"]
    assert row["constant"] == pytest.approx(0.6051627263949)
    assert results("infsup cube:1 -p 2 --plot mode.svg")["results"][0]["num_spurious_modes"] == 3


@pytest.mark.ranks3
@pytest.mark.sample
def test_solve_poiseuille_flow(results, folder):
    """With viscosity 1/2, u = 6 y (1 - y) has the wall stress 3 and the pressure 6 (1 - x)."""
    found = results("solve square:2 -p 3 --velocity 1=6*y-6*y^2,0 --outflow right --viscosity 1/2")
    np.testing.assert_allclose([b["flux"] for b in found["boundaries"]], [-1, 1, 0, 0], atol=1e-12)
    forces = [[-6, 0], [0, 0], [3, -3], [3, 3]]
    np.testing.assert_allclose([b["force"] for b in found["boundaries"]], forces, atol=1e-11)
    assert found["num_default_no_slip_facets"] == 4 and 0 < found["error"] < 1e-9
    assert {"square-2_solve.pvd", "square-2_solve.png"} <= {path.name for path in folder.iterdir()}


@pytest.mark.slow
def test_solve_with_tractions_and_symmetry_planes_in_3d(results):
    """Half a plane channel: a unit pressure drop drives the flux 1/3."""
    found = results(
        "solve cube:2 -p 2 --traction left=1,0,0 --outflow right --slip front,back,bottom"
    )
    assert found["boundaries"][1]["flux"] == pytest.approx(1 / 3)
    assert (found["variant"], found["plot"]) == ("stable", "cube-2_solve.png")


@pytest.mark.slow
def test_convergence(results):
    last = results("convergence square:4 -p 3 --levels 3")["results"][-1]
    rates = [last[f"{name}_rate"] for name in ("velocity_h1", "velocity_l2", "pressure_l2")]
    assert np.all(np.array(rates) > np.array([3, 4, 3]) - 0.2)
    low, high = results("convergence square:4 -p 2,3")["results"]
    assert high["velocity_h1_rate"] == pytest.approx(low["velocity_h1"] / high["velocity_h1"])
    assert high["velocity_h1"] < low["velocity_h1"]


@pytest.mark.slow
def test_convergence_on_a_mesh_file_and_at_high_degrees(results):
    last = results(f"convergence {CHANNEL} -p 2 --levels 2 --no-plot")["results"][-1]
    assert last["velocity_h1_rate"] > 1.8
    assert results("convergence lshape:1 -p 6,10")["results"][1]["velocity_h1"] < 1e-8


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("check nothing.msh", "nothing.msh: no such file"),
        ("solve square:2 -p 2 --velocity lid=1,0", "'lid'; the known ones are left (1), right (2)"),
        ("solve square:2 -p 2 --velocity left=1,0", "net flux of -1 "),
        ("solve square:2 -p 2 --velocity left", "NAME=UX,UY"),
        ("solve square:2 -p 2 --force -1", "2 components"),
        ("solve square:2 -p 2 --force sqrt(x-2),0", "NaN"),
        ("solve square:2 -p 2 --viscosity -1", "positive"),
        ("solve square:2 -p 2 --output a.txt", ".pvd"),
        ("solve square:2 -p 2 --plot a.txt", ".png"),
        ("solve square:2 -p 0", "positive integer"),
        ("solve cube:2 -p 11", "limit of 10"),
        ("solve square:3000 -p 20", "limit of 50,000,000"),
        ("infsup square:2 -p 1-999999999", "limit"),
        ("convergence --levels 40", "limit"),
        ("check", "MESH"),
        (
            "solve square:2 -p 2 --force ((x^30)^30)^30,0",
            "power of 27000 is past the limit of 1000",
        ),
        ("solve square:2 -p 2 --viscosity 0,01", "decimal comma"),
        ("solve square:2 -p 2 --velocity top=0,5,0", "decimal comma"),
        ("solve square:2 -p 2 --flux-tolerance 0,1", "decimal comma"),
        ("solve square:2 -p 2 --outflow left,right,top,bottom --force 1,0", "give it --no-slip"),
        ("solve square:2 -p 2 --outflow left,right --slip top,bottom", "boundary --no-slip"),
        ("solve square:2 -p 2 --velocity left=1,0", "--outflow, or raise --flux-tolerance"),
        (
            f"solve {CHANNEL.with_stem('channel_curved')} -p 2 --pressure-robust",
            "out --pressure-robust",
        ),
        (f"check {FILES / 'pair_facets.xdmf'}", "beside its mesh, with --facets"),
    ],
)
def test_errors_are_one_line(cli, folder, line, cause):
    status, out, err = cli(line)
    assert status != 0 and out == ""
    assert cause in err and err.count("\n") == 1
    assert not list(folder.iterdir())


def test_a_failed_run_keeps_the_earlier_output(cli, folder):
    assert cli("solve square:2 -p 2 --velocity top=1,0")[0] == 0
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert cli("solve square:2 -p 2 --velocity left=1,0")[0] == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_without_matplotlib(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    for option, expected in [("", 0), ("--plot", 1)]:
        status, _, err = cli(f"solve square:2 -p 2 {option}")
        assert status == expected and "pip install matplotlib" in err


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 1.5),
        ("-y^2", -0.0625),
        ("2^3^2", 512),
        ("1 - x - y + 2 - 4 - 8 + x", -9.25),
        ("1 / x / y * 2 / 4 / 8 * x", 0.25),
        ("sin(pi*x) / 1e1", 0.1),
        ("max(x, y) - log(e)", -0.5),
    ],
)
def test_formulas(text, expected):
    domain = unit_mesh(2, 1)
    assert ufl.as_ufl(parse_formula(text, domain))((0.5, 0.25)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "(lambda: 1)()",
        "z",
        "'a'",
        "2x",
        "",
        "1/0",
        "9^9^9",
        "1e999",
        "sqrt(-1)",
    ]
    + ["sin()", "x if y else 1", "True", "1j", "-" * 1900 + "x", "x," * 2, "x+" * 2000 + "x"],
    ids=lambda text: text[:20],
)
def test_anything_else_is_no_formula(text):
    with pytest.raises(ValueError, match="formula"):
        parse_formula(text, unit_mesh(2, 1))


@pytest.mark.serial
def test_as_a_process_under_mpirun(tmp_path):
    def run(*words):
        launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        command = [launcher, "-n", "2", sys.executable, "-m", "dolfinx_cr", *words]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=120, stdin=subprocess.DEVNULL
        )

    (tmp_path / "a.msh").write_bytes(gmsh_2())
    assert json.loads(run("check", tmp_path / "a.msh", "--json").stdout)["num_untagged_facets"] == 4
    (tmp_path / "a.msh").write_bytes(gmsh_2()[:150])
    failed = run("check", tmp_path / "a.msh")
    assert failed.returncode != 0 and failed.stderr.count("truncated") == 1
    assert "Traceback" not in failed.stderr


def test_steady_navier_stokes_flow(results):
    """The strain u = (x, -y) needs no force, and its pressure is 1/3 - (x² + y²) / 2."""
    flow = "solve square:2 -p 3 --navier-stokes --velocity left,right,top,bottom=x,-y --no-plot"
    found = results(flow)
    forces = {row["name"]: row["force"] for row in found["boundaries"]}
    assert forces["right"] == pytest.approx([-1 - 1 / 3, 0], abs=1e-10)
    assert found["estimate"] < 1e-10 and found["newton_steps"] > 0


def test_a_run_in_time(results, folder):
    """Plug flow of speed t² between symmetry planes has the pressure 2 t (1 - x)."""
    line = "solve square:2 -p 2 --navier-stokes --velocity left=t^2,0 --slip top,bottom"
    found = results(f"{line} --outflow right --end 1 --step 0.125 --frames 4 -o run.pvd")
    with (folder / found["csv"]).open() as stream:
        rows = list(csv.DictReader(stream))
    t, flux, force = (
        np.array([row[key] for row in rows], dtype=float)
        for key in ("time", "flux of right", "force x on left")
    )
    np.testing.assert_allclose([t, flux, force], [np.arange(1, 9) / 8, t**2, -2 * t], atol=1e-6)
    assert (folder / "run.pvd").read_text().count("<DataSet") == 4
    assert (folder / "run.png").exists() and found["time_steps"] == 8


def test_a_run_in_time_spares_other_tables(cli, folder):
    (folder / "run.csv").write_text("time,measured\n0,1\n")
    WORLD.barrier()
    status, _, err = cli("solve square:2 -p 2 --navier-stokes --end 1 -o run.pvd")
    assert status == 1 and "no earlier record" in err


@pytest.mark.slow
def test_adaptive_solve(results, cli):
    found = results("solve lshape:1 -p 2 --force y,-x --adapt 0.05")
    estimates = [level["estimate"] for level in found["levels"]]
    assert found["estimate"] == estimates[-1] <= 0.05 < estimates[-2]
    assert (
        sum(row["num_facets"] for row in found["boundaries"]) == found["num_default_no_slip_facets"]
    )
    _, out, err = cli("solve lshape:1 -p 2 --force y,-x --adapt 1e-9 --max-unknowns 400 --no-plot")
    assert "--max-unknowns 400" in err and out.startswith("level")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--end 1", "--end needs --navier-stokes"),
        ("--navier-stokes --step 1", "--step needs --end"),
        ("--navier-stokes --pressure-robust", "do not go together"),
        ("--navier-stokes --end 1 --adapt 1", "do not go together"),
        ("--navier-stokes --end -1", "positive"),
        ("--force t,0", "needs --navier-stokes and --end"),
        ("--t left", "--traction left"),
    ],
)
def test_options_that_do_not_fit(cli, options, message):
    status, _, err = cli(f"solve square:2 -p 2 {options}")
    assert status and message in err


RUN = "solve square:3 -p 2 --navier-stokes --viscosity 0.05 --velocity top=sin(3*t),0 --no-plot"


def _record_and_series(path):
    with path.with_suffix(".csv").open() as stream:
        rows = np.array(list(csv.reader(stream))[1:], dtype=float)
    steps = read_index(path)
    assert len(list(series_folder(path, steps).glob("*.pvtu"))) == len(steps)
    return rows, [t for t, _ in steps]


def test_a_restart_continues_the_series_and_the_record(cli, results, folder):
    results(f"{RUN} --step 0.05 --end 0.6 -o whole.pvd")
    first = results(f"{RUN} --step 0.05 --end 0.2 -o parts.pvd --checkpoint-every 3")
    assert first["checkpoint"] == "parts.checkpoint"
    # This part gets further than its checkpoint, and ends within a line.
    results(f"{RUN} --step 0.02 --end 0.3 -o parts.pvd --restart")
    record = folder / "parts.csv"
    on_root(WORLD, lambda: record.write_bytes(record.read_bytes()[:-40]))
    assert results(f"{RUN} --step 0.05 --end 0.6 -o parts.pvd --restart")["time_steps"] == 8
    whole, parts = (_record_and_series(folder / name) for name in ("whole.pvd", "parts.pvd"))
    for expected, found in zip(whole, parts, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-11)
    elsewhere = f"{RUN} --step 0.05 --end 0.3 --restart parts.checkpoint --solver iterative"
    assert results(f"{elsewhere} -o new.pvd")["solver"] == "iterative"
    before = (folder / "new.csv").read_bytes()
    for line, words in [
        (f"{elsewhere} -o new.pvd", "no record of this run"),
        (f"{RUN} --end 0.2 -o parts.pvd --restart", "later --end"),
        (f"{RUN} --end 1 -o whole.pvd --restart", "no such file"),
        (f"{RUN} --end 1 -o parts.pvd --restart -p 3", "another space"),
        (f"{RUN} --restart", "needs --end"),
    ]:
        status, _, err = cli(line)
        assert status and words in err
    assert (folder / "new.csv").read_bytes() == before
