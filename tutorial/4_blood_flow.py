r"""
4. Blood flow in 3D, under MPI, with a restart
==============================================

Blood pulses through a short piece of an artery. The weak form is that of the last chapter, but the
boundaries are those of a model of the circulation. At the inlet we know only the flow rate
:math:`Q`. The vessels behind the outlet act like two resistances and a compliance, which is called
a *Windkessel*. They set the outlet's pressure to :math:`R Q + P`, where

.. math:: C \, \frac{dP}{dt} = Q - \frac{P}{R_d}.

Run this chapter on two ranks with ``mpirun -n 2 python 4_blood_flow.py``. Every rank makes every
call of ``dolfinx_cr``, and gets the same numbers back. Only ``print`` needs a look at the rank.

The mesh and the units
----------------------

Any consistent units work. This mesh is in cm, so we use cm, g and s. In 3D, take the stable
variant of the element.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp

import dolfinx_cr as cr

comm = MPI.COMM_WORLD
radius, density, viscosity, mmhg = 0.3, 1.06, 0.035, 1333.22
data = cr.read_mesh("../demos/meshes/pipe.msh.gz", comm)
mesh, wall = data.mesh, data.facets("wall")
V = fem.functionspace(mesh, cr.CR(2, mesh, shape=(3,), variant="stable"))

# %%
# The boundaries
# --------------
#
# The flow rate comes from a CSV file with one heartbeat, which ``period=True`` repeats. The
# solver's pressures are divided by the density. So divide the viscosity and the resistances by it
# too, and multiply the compliance.

pulse = cr.read_waveform("../demos/inflow.csv", comm, period=True)
R, C, R_d, P_0 = 2000, 4e-5, 23_000, 85 * mmhg
inlet = cr.Inflow(data.facets("inlet"), pulse)
outlet = cr.Windkessel(
    data.facets("outlet"),
    R / density,
    compliance=C * density,
    distal_resistance=R_d / density,
    initial_pressure=P_0 / density,
)


def make_problem() -> cr.NavierStokesProblem:
    bcs = [cr.dirichletbc(V, 0, wall), inlet, outlet]
    return cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=viscosity / density)


# %%
# The first job
# -------------
#
# We run half a beat from rest, with steps of a given length, and save a checkpoint after each. If
# the job is killed, even while it writes, the last complete checkpoint is still there.

problem = make_problem()
for _ in problem.evolve(u0=0, end=pulse.period / 2, step=0.02):
    problem.save_checkpoint("output/artery.checkpoint")

# %%
# The restart
# -----------
#
# A later job makes the same problem, on any number of ranks, and loads the checkpoint. The run goes
# on as if it had not stopped. For one whole beat, we write the flow for ParaView, record the
# pressure at the outlet, and average the shear stress on the wall.

problem = make_problem()
start, stored, _ = problem.load_checkpoint("output/artery.checkpoint")
shear, rows = cr.TimeAverage(), []
for t, u, p in problem.evolve(stored, start + 0.02 + pulse.period, step=0.02):
    cr.write("output/artery.pvd", u, p, time=t)
    shear.add(t, problem.wall_shear_stress(wall))
    rows.append([t, problem.opening(outlet).pressure * density / mmhg])
times, pressures = np.transpose(rows)

# %%
# A picture
# ---------
#
# The mean stress is a function on the wall alone, and gets a file of its own. The picture of a 3D
# flow shows a slice.

stress = shear.mean()
cr.write("output/wall.pvd", stress, shear.oscillatory_index())
cr.save_picture(
    "output/artery.png",
    cr.FieldPanel(mesh, u, "speed in cm/s, at the end"),
    cr.Curves({"outlet": (times, pressures)}, "time in s", "pressure in mmHg"),
)

# %%
# The check
# ---------
#
# All that enters must leave, so SciPy can solve the Windkessel's equation on its own.

ode = solve_ivp(lambda t, P: (pulse(t) - P / R_d) / C, (0, t), [P_0], t_eval=times, rtol=1e-8)
rates = np.array([pulse(t) for t in times])
gap = np.abs(pressures - (R * rates + ode.y[0]) / mmhg).max()

# %%
# In a straight pipe, the mean of a periodic flow is Poiseuille's. Its wall shear stress is
# :math:`4 \mu \bar Q / (\pi r^3)`.

expected = 4 * viscosity * rates[1:].mean() / (np.pi * radius**3)
on_wall = ufl.dx(stress.function_space.mesh)
total, area = (comm.allreduce(fem.assemble_scalar(fem.form(f * on_wall))) for f in (stress[2], 1))
computed = density * total / area
if comm.rank == 0:
    print(f"pressure from {pressures.min():.0f} to {pressures.max():.0f} mmHg, off by {gap:.2f}")
    print(f"mean wall shear stress {computed:.2f} dyn/cm², by Poiseuille {expected:.2f}")
assert gap < 0.5 and abs(computed / expected - 1) < 0.03

# %%
# A real vessel needs a larger mesh, but no other script: the solver changes to its
# :doc:`iterative path </iterative>` by itself. :doc:`/boundaries` describes all conditions, and
# :doc:`/clusters` has a job script.
