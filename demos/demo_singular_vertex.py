"""
A vertex that becomes singular
==============================

As the centre of a square of four triangles moves onto the crossing of the diagonals, the
Scott-Vogelius constant falls in proportion to the distance. That of CR(4) stays put.

.. image:: /images/singular_vertex.png
"""

# sphinx_gallery_thumbnail_path = "images/singular_vertex.png"
from mpi4py import MPI

import numpy as np

import dolfinx_cr as cr

mesh = cr.read_mesh("square-crossed:1", MPI.COMM_WORLD).mesh
centre = np.isclose(mesh.geometry.x[:, 0], 0.5)
distances = np.geomspace(0.3, 3e-5, 9)
computed = {"basic": [], "scott-vogelius": []}
for distance in distances:
    mesh.geometry.x[centre, 0] = 0.5 + distance
    for name, constants in computed.items():
        constants.append(cr.inf_sup(*cr.stokes_pair(mesh, name, 4)).constant)
    nearness = cr.critical_vertices(mesh, 1).nearness.min()
    if mesh.comm.rank == 0:
        figures = (
            f"CR {computed['basic'][-1]:.4f}  Scott-Vogelius {computed['scott-vogelius'][-1]:.2e}"
        )
        print(f"distance {distance:.1e}  nearness {nearness:.1e}  {figures}")

series = {
    "CR(4)": (distances, computed["basic"]),
    "Scott-Vogelius(4)": (distances, computed["scott-vogelius"]),
}
panel = cr.Curves(series, "distance from the singular position", "inf-sup constant", log="xy")
cr.save_picture("output/singular_vertex.png", panel)
