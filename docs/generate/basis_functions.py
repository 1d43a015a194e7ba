"""Redraw docs/images/basis_functions.png."""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import basix
import numpy as np
from matplotlib.figure import Figure

import dolfinx_cr as cr

points = basix.create_lattice(basix.CellType.triangle, 60, basix.LatticeType.equispaced, True)
x, y = (points @ [[1, 0], [0.5, np.sqrt(0.75)]]).T
figure = Figure((11, 2.1), layout="constrained")
for degree, axes in enumerate(figure.subplots(1, 6), start=1):
    values = (
        cr.facet_function(degree, 2, points) if degree % 2 else cr.cell_function(degree, points)
    )
    shown = axes.tricontourf(x, y, values, np.linspace(-1.001, 1.001, 41), cmap="RdBu_r")
    gauss = (np.polynomial.legendre.leggauss(degree)[0] + 1) / 2
    for start, end in [(0, 1), (1, 0.5 + 0.75**0.5 * 1j), (0.5 + 0.75**0.5 * 1j, 0)]:
        on_edge = start + gauss * (end - start) + 0j
        axes.plot(on_edge.real, on_edge.imag, "k.", clip_on=False)
    axes.set(aspect="equal", title=f"p = {degree}: $B_{'F' if degree % 2 else 'K'}$")
    axes.set_axis_off()
figure.colorbar(shown, ax=figure.axes, ticks=[-1, 0, 1], shrink=0.7)
figure.savefig(Path(__file__).parents[1] / "images" / "basis_functions.png", dpi=100)
