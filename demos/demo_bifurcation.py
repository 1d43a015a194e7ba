"""
Blood in a bifurcation
======================

A pulse from a CSV file enters an artery whose two branches end in Windkessels, at about 100 mmHg.
The blood thins by Carreau's law. Units are cm, g and s. ``--coarse`` runs for one beat in place of
three, with longer steps.

.. image:: /images/bifurcation.png
"""

# sphinx_gallery_thumbnail_path = "images/bifurcation.png"
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

import dolfinx_cr as cr

comm, coarse, here = MPI.COMM_WORLD, "--coarse" in sys.argv, Path(__file__).parent
density, mmhg = 1.06, 1333.22
data = cr.read_mesh(here / "meshes" / "bifurcation.msh.gz", comm)
mesh, wall = data.mesh, data.facets("wall")
V = fem.functionspace(mesh, cr.CR(2, mesh, shape=(3,), variant="stable"))


def carreau(rate: Expr) -> Expr:
    return (0.0345 + (0.56 - 0.0345) * (1 + (3.313 * rate) ** 2) ** ((0.3568 - 1) / 2)) / density


# %%
# The solver's pressures are over the density, and so are its resistances.
pulse = cr.read_waveform(here / "inflow.csv", comm, period=True)
openings = {"inlet": cr.Inflow(data.facets("inlet"), pulse)}
resistances = {"large": 38_000.0, "small": 72_000.0}
for (name, total), proximal in zip(resistances.items(), (0.06, 0.1), strict=True):
    openings[name] = cr.Windkessel(
        data.facets(name),
        proximal * total / density,
        compliance=1.0 / total * density,
        distal_resistance=(1 - proximal) * total / density,
        initial_pressure=85 * mmhg / density,
    )
bcs = [cr.dirichletbc(V, 0, wall), *openings.values()]
problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=cr.ViscosityLaw(carreau))

# %%
# The means are those of the last beat.
end = pulse.period * (1.125 if coarse else 3)
shear, means, rows = cr.TimeAverage(end - pulse.period), cr.TimeAverage(end - pulse.period), []
for t, _, _ in problem.evolve(0, end, step=0.025 if coarse else 0.01):
    pressures, flows = np.transpose([problem.opening(own) for own in openings.values()])
    rows.append([t, pressures[0] * density / mmhg, *flows])
    means.add(t, rows[-1][1:])
    shear.add(t, problem.wall_shear_stress(wall))
times, pressure, *flows = np.transpose(rows)

# %%
# Over a beat the compliances store nothing, so the flow divides as the conductances do.
imbalance = np.abs((flows[1] + flows[2]) / list(map(pulse, times)) - 1).max()
mean_pressure, inflow, large, _ = means.mean()
split, expected = -large / inflow, resistances["small"] / sum(resistances.values())
on_wall = shear.mean(), shear.mean_magnitude(), shear.oscillatory_index()
cr.write("output/bifurcation_wall.pvd", *on_wall)
curves = {name: (times, np.abs(flow)) for name, flow in zip(openings, flows, strict=True)}
cr.save_picture(
    "output/bifurcation.png",
    cr.FieldPanel(mesh, on_wall[1], "mean shear stress over the density"),
    cr.FieldPanel(on_wall[2].function_space.mesh, abs(on_wall[2]), "oscillatory shear index"),
    cr.Curves(curves, "time in s", "flow in ml/s"),
    cr.Curves({"inlet": (times, pressure)}, "time in s", "pressure in mmHg"),
)
if comm.rank == 0:
    print(f"mean pressure {mean_pressure:.1f} mmHg; largest imbalance of mass {imbalance:.1e}")
    print(f"share of the large branch {split:.4f}  from the resistances {expected:.4f}")
