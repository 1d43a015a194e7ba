"""
Womersley flow from its flow rate
=================================

Blood pulses through a pipe of 6 mm, in cgs units. Only the flow rate is given, and the run starts
from rest. In the second period, the profile at the inlet and the wall shear stress are compared
with Womersley's solution. ``--coarse`` lowers the degree.

.. image:: /images/womersley.png
"""

# sphinx_gallery_thumbnail_path = "images/womersley.png"
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import jv

import dolfinx_cr as cr

comm, degree = MPI.COMM_WORLD, 3 if "--coarse" in sys.argv else 4
radius, viscosity, omega, mean, swing = 0.3, 0.035, 2 * np.pi, 1.0, 2.0
data = cr.read_mesh(Path(__file__).parent / "meshes" / "pipe.msh.gz", comm)
mesh, wall = data.mesh, data.facets("wall")
V = fem.functionspace(mesh, cr.CR(degree, mesh, shape=(3,), variant="stable"))
bcs = [
    cr.dirichletbc(V, 0, wall),
    cr.Inflow(data.facets("inlet"), lambda t: mean + swing * np.sin(omega * t)),
    cr.Pressure(data.facets("outlet"), 0),
]
problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=viscosity)

# %%
# The exact flow is Poiseuille's, plus a wave in Bessel functions.
k, area = 1j**1.5 * radius * np.sqrt(omega / viscosity), np.pi * radius**2
amplitude = swing / (area * (jv(0, k) - 2 * jv(1, k) / k))


def exact_speed(r: np.ndarray, t: float) -> np.ndarray:
    wave = amplitude * (jv(0, k) - jv(0, k * r / radius)) * np.exp(1j * omega * t)
    return 2 * mean / area * (1 - (r / radius) ** 2) + wave.imag


def exact_shear(t: float) -> float:
    wave = -amplitude * k * jv(1, k) * np.exp(1j * omega * t)
    return viscosity / radius * (4 * mean / area + wave.imag)


# %%
# Both errors are root mean squares over the period; that of the stress also over the wall.
x = np.linspace(-0.98, 0.98, 41) * radius
squares, rows, profiles, forms = cr.TimeAverage(start=1.0), [], {}, None
for t, u, _ in problem.evolve(0, 2, step=0.01):
    if t < 0.95:
        continue
    stress = problem.wall_shear_stress(wall)
    if forms is None:
        present, shear = stress.copy(), fem.Constant(stress.function_space.mesh, 0.0)
        gap = present - ufl.as_vector([0, 0, shear])
        forms = [fem.form(own * ufl.dx) for own in (ufl.inner(gap, gap), present[2])]
    present.x.array[:], shear.value = stress.x.array, exact_shear(t)
    gaps, along = (comm.allreduce(fem.assemble_scalar(f)) / (0.8 * np.pi * radius) for f in forms)
    speed, exact = cr.point_values(u, np.c_[x, 0 * x, 0 * x + 0.01])[:, 2], exact_speed(x, t)
    squares.add(t, [np.mean((speed - exact) ** 2), gaps, np.mean(exact**2), exact_shear(t) ** 2])
    rows.append([t, along, exact_shear(t)])
    if t >= 1.2 + 0.25 * len(profiles):
        profiles[f"t = {t:.2f}"] = x, speed
errors = np.sqrt(squares.mean()[:2] / squares.mean()[2:])

# %%
times, along, exact = np.transpose(rows)
stresses = {"computed": (times, along), "exact": (times, exact)}
cr.save_picture(
    "output/womersley.png",
    cr.Curves(profiles, "x in cm", "speed at the inlet in cm/s"),
    cr.Curves(stresses, "time in s", "wall shear stress over the density"),
)
if comm.rank == 0:
    print("relative error of the profile {:.1e}, of the wall shear stress {:.1e}".format(*errors))
