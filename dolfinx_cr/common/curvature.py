"""The degree that Crouzeix-Raviart velocities need on curved cells."""

from math import comb

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.facets import FacetRule, bent_cells, normal_degree
from dolfinx_cr.common.geometry import (
    cell_diameters,
    cell_vertices,
    is_curved,
    orthonormal,
    snap_tolerance,
)
from dolfinx_cr.common.parallel import global_max
from dolfinx_cr.common.rows import slices


def _degree_of_normals(mesh: Mesh, cells: np.ndarray) -> int:
    """The highest degree that the weighted normals of some cells have beyond rounding."""
    dim, top = mesh.topology.dim, normal_degree(mesh)
    rule = FacetRule.around(mesh, cells, 2 * top)
    expansion = np.abs(orthonormal(dim - 1, top, rule.facet_points) @ rule.normals).max(axis=2)
    # By Markov's inequality, a derivative magnifies the nodes' rounding by the squared degree.
    rounding = snap_tolerance(mesh) * np.abs(cell_vertices(mesh, rule.cells)).max(axis=(1, 2))
    rounding *= 2 * top**2 * cell_diameters(mesh, rule.cells) ** (dim - 2)
    last = np.flatnonzero((expansion > rounding[:, None]).any(axis=0)).max(initial=0)
    return next(degree for degree in range(top + 1) if last < comb(degree + dim - 1, degree))


def safe_degree(mesh: Mesh) -> int:
    """The least Crouzeix-Raviart degree at which (q, div v) does not see a constant q. Collective.

    Jumps are orthogonal to the polynomials below that degree, which must hold each facet's normal.
    """
    found, top = 0, normal_degree(mesh)
    if top == 0:
        return 1
    bent = bent_cells(mesh)
    for part in slices(len(bent), 2**10):
        if found < top:
            found = max(found, _degree_of_normals(mesh, bent[part]))
    return 1 + int(global_max(mesh.comm, np.array(found)))


def is_too_curved(V: fem.FunctionSpace) -> bool:
    """Whether the degree of a space is below ``safe_degree``. Collective."""
    degree = V.ufl_element().embedded_subdegree
    return degree <= normal_degree(V.mesh) and degree < safe_degree(V.mesh)


def needs_projection(V: fem.FunctionSpace) -> bool:
    """Whether the flow problems project traces, as in ``facet_projection``. Collective.

    On a curved mesh no cell counts as straight: under a large pressure, even the last digits of
    its nodes would move fluid.
    """
    return V.ufl_element().embedded_subdegree <= normal_degree(V.mesh) and is_curved(V.mesh)
