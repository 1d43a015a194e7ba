"""The command's periodic sides, openings, slip, viscosity laws and wall shear stress."""

import csv

import numpy as np
import pytest

from dolfinx_cr.cli.options import parse
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.output.series import read_index
from support.meshes import WORLD

QUIET = " --no-plot --no-estimate"


def test_a_periodic_channel_with_a_slip_length(results):
    """The speed (y - y²) + y / 2 has the slope -1 / 2 at the top, which is -u / length."""
    found = results("solve square:3 -p 2 --periodic left,right --force 2,0 --slip top=1" + QUIET)
    assert found["mean_velocity"] == pytest.approx([1 / 6 + 1 / 4, 0], abs=1e-12)
    assert [row["force"][0] for row in found["boundaries"]] == pytest.approx([1.5, 0.5])
    found = results("solve square:3 -p 2 --periodic left,right --no-slip left --force 1,0" + QUIET)
    assert [row["force"][0] for row in found["boundaries"]] == pytest.approx(
        [1, 1, 0, 0], abs=1e-12
    )
    joined = results("check square:3 --periodic left=right --periodic top,bottom")
    assert joined["num_boundary_facets"] == 0


def test_openings_and_the_shear_stress(results, folder):
    line = "solve square:2 -p 2 --inflow left=1/2 --windkessel right=10,1,30,5 --wall-shear top"
    found = results(line + " --adapt 1")
    assert found["openings"] == [
        {"name": "left", "pressure": pytest.approx(31), "outflow": pytest.approx(-0.5)},
        {"name": "right", "pressure": pytest.approx(25), "outflow": pytest.approx(0.5)},
    ]
    assert (folder / found["wall_shear"]).exists() and found["mean_wall_shear"] is None


def test_a_viscosity_law(results):
    """With the stress (1 + rate) rate = 12 |y - 1 / 2|, the flow is 2 ∫ rate s ds up to ½."""
    line = "solve square:4 -p 4 --navier-stokes --pressure left=12 --pressure right=0"
    found, s = results(line + " --viscosity 1+rate" + QUIET), np.linspace(0, 0.5, 10001)
    exact = np.trapezoid((np.sqrt(1 + 48 * s) - 1) * s, s)
    assert found["openings"][1]["outflow"] == pytest.approx(exact, rel=1e-3)


def test_a_rate_from_a_file_with_a_restart(results, folder):
    """A plug flow through a resistance, in which P = 3 Q."""
    text = "Pump 1\n\nt;Q\n0;0\n0,25;-15\n0,5;0\n"
    on_root(WORLD, lambda: (folder / "q=1.csv").write_text(text))
    line = "solve square:2 -p 2 --navier-stokes --inflow left=-.1*q=1.csv --period "
    line += "--slip top,bottom "
    line += "--windkessel right=3 --step 0.125 --wall-shear top --checkpoint-every 2 -o run.pvd "
    assert results(line + "--end 0.5 --average-from 0.2")["averaged_from"] == 0.2
    found = results(line + "--end 0.75 --restart --no-plot")
    assert found["openings"][1]["pressure"] == pytest.approx(4.5)
    with (folder / "run.csv").open() as stream:
        rows = {float(row["time"]): row for row in csv.DictReader(stream)}
    assert float(rows[0.25]["pressure at right"]) == pytest.approx(4.5)
    times = [[t for t, _ in read_index(folder / f"run{end}.pvd")] for end in ("", "_shear")]
    assert times[0] == times[1] and times[0][0] < 0.25 and times[0][-1] == 0.75


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--inflow left=1", "With --inflow, a net flow of 1 enters"),
        ("--inflow left=y --outflow right", "not on the place"),
        ("--inflow left=q.csv --outflow right", "needs --navier-stokes and --end"),
        ("--inflow left=q.csv --outflow right --navier-stokes --end 1", "q.csv: no such file"),
        ("--inflow left=t --outflow right --navier-stokes --end 1 --period", "from a file"),
        ("--windkessel left=1,5", "not decimal commas"),
        ("--viscosity 1+rate", "needs --navier-stokes"),
        ("--viscosity rate^-0.5 --navier-stokes", "--viscosity must be positive and finite"),
        ("--periodic left", "with two names"),
        ("--periodic", "no periodic links"),
        ("--wall-shear lid", "unknown boundary 'lid'"),
    ],
)
def test_errors_name_the_options(cli, options, message):
    status, out, err = cli("solve square:2 -p 2 " + options)
    assert status in (1, 2) and not out and message in err and err.count("\n") == 1


def test_released_abbreviations_keep_their_meaning():
    for words in ("square:2 --pr", "--pressure square:2", "square:2 --pressure --outflow top"):
        assert parse(f"solve -p 2 {words}".split()).pressure_robust
    arguments = parse(
        ["solve", "square:2", "-p", "2", "--navier-stokes", "--end", "1", "--in", "1,0"]
    )
    assert arguments.initial == "1,0"
    assert parse(["solve", "m", "-p", "2", "--a", "1"]).adapt == 1
    assert parse(["check", "--periodic", "a.msh"]).periodic is True


def test_refinement_stops_on_the_bound(results, cli):
    found = results("solve lshape:1 -p 3 --force y,-x --adapt 5e-3 --guaranteed --no-plot")
    assert found["guaranteed"] and found["estimate"] <= 5e-3 < found["levels"][-2]["estimate"]
    status, _, err = cli("solve square:2 -p 2 --viscosity 1+x --guaranteed")
    assert status == 1 and "leave out --guaranteed" in err
