"""Every demo runs, at its coarse setting, and gets its numbers right."""

import runpy
import sys
from pathlib import Path

import dolfinx.jit
import numpy as np
import pytest
import ufl

import dolfinx_cr as cr
from support.flows import norm, velocity_space

DEMOS = Path(__file__).parents[1] / "demos"


@pytest.fixture
def run(folder, monkeypatch):
    def run_demo(name):
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "argv", [name, "--coarse"])
        variables = runpy.run_path(str(DEMOS / f"demo_{name}.py"))
        assert name == "plain_ufl" or (folder / "output" / f"{name}.png").stat().st_size > 5000
        return variables

    return run_demo


def test_stokes(run):
    demo = run("stokes")
    assert [demo["flux_in"], demo["flux_out"]] == pytest.approx([0.082, 0.082], rel=1e-12)
    assert demo["largest_divergence"] < 1e-10


def test_plain_ufl(run):
    assert run("plain_ufl")["error"] < 1e-10


@pytest.mark.parametrize(
    ("name", "published", "tolerance"),
    [
        ("navier_stokes", [5.57953523384, 0.010618948146, 0.11752016697], [1e-3, 2e-2, 1e-2]),
        ("eigenvalues", [52.344691168, 92.124393972, 92.124393972], 1e-4),
        ("cavity", 0.117902311, 1e-3),
        ("slip", 4 * np.pi / (np.log(3) - 20 / 41), 1e-6),
        ("heated_cavity", [2.245, 4.522, 8.825], 3e-4),
        ("moffatt", [16.567, 36268], 2e-3),
        ("duct", 16 * 0.0351442537, 1e-3),
        ("fast_cavity", -0.3885698, 5e-3),
        ("step", [6.10, 4.85, 10.48], 1e-2),
        ("array", [24.83, 51.53, 532.55], 1e-3),
    ],
)
@pytest.mark.sweep(5)
def test_published_value(run, name, published, tolerance):
    assert np.all(np.abs(run(name)["computed"] / np.array(published) - 1) < tolerance)


def test_gravity(run):
    computed = run("gravity")["computed"]
    assert computed["pressure-robust"] < 1e-8 < 1e-3 < computed["plain"]


def test_elasticity(run):
    """The error never exceeds that of the incompressible limit, which is a Stokes problem."""
    demo = run("elasticity")
    computed, domain, swirl = demo["computed"], demo["mesh"], demo["swirl"]
    u, _ = cr.StokesProblem(
        velocity_space(domain, 2), demo["load"], symmetric_gradient=True
    ).solve()
    limit = norm(domain, ufl.grad(u - swirl), 8)
    assert computed["CR(2)"].max() == computed["CR(2)"][-1] == pytest.approx(limit, rel=1e-5)
    assert computed["Lagrange(2)"][-1] > 3 * computed["CR(2)"][-1]


def test_singular_vertex(run):
    demo = run("singular_vertex")
    ours, theirs = (np.array(demo["computed"][name][-4:]) for name in ("basic", "scott-vogelius"))
    assert np.ptp(ours) < 1e-3 < 0.3 < ours.min()
    np.testing.assert_allclose(
        theirs / theirs[0], demo["distances"][-4:] / demo["distances"][-4], rtol=1e-2
    )


def test_inf_sup(run):
    for _, (coarse, fine) in run("inf_sup")["by_size"].values():
        assert 0.2 < fine and abs(fine / coarse - 1) < 0.15


@pytest.mark.slow
def test_adaptive(run):
    orders = run("adaptive")["computed"]
    assert orders["adaptive, p = 2"] > 1.6 and 0.4 < orders["uniform, p = 2"] < 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "published", "tolerance"),
    [
        ("pulse", [2.950921575, 0.47795, -0.1116], [1e-3, 0.1, 5e-2]),
        ("vortex_street", [3.22739, 0.98657, 0.30184], [5e-3, 5e-2, 5e-3]),
        ("onset", 46.5, 1e-2),
        ("mantle", [4.884409, 42.864947], 1e-3),
        ("dye", 1 + 20**2 / 210, 2e-3),
        ("cylinder_3d", [6.18533, 0.009401], [5e-3, 0.2]),
    ],
)
def test_published_value_of_a_long_run(run, monkeypatch, name, published, tolerance):
    """These runs repay the compiler's optimisation, which the other tests do without."""
    flags = (["-O2", "-g0"], "")
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cffi_extra_compile_args", flags)
    assert np.all(np.abs(run(name)["computed"] / np.array(published) - 1) < tolerance)


@pytest.mark.slow
@pytest.mark.serial
def test_womersley(run):
    assert run("womersley")["errors"].max() < 1e-2


@pytest.mark.slow
def test_bifurcation(run, monkeypatch):
    flags = (["-O2", "-g0"], "")
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cffi_extra_compile_args", flags)
    demo = run("bifurcation")
    assert demo["imbalance"] < 1e-6 and demo["split"] == pytest.approx(72 / 110, rel=1e-2)
    # The mean flow of 5.42 ml/s meets the two resistances in parallel.
    assert demo["mean_pressure"] == pytest.approx(5.42 * 38e3 * 72 / 110 / 1333.22, rel=2e-2)
