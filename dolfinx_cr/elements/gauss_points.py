"""Odd degree on triangles: continuity at the Gauss points of the edges."""

import basix
import numpy as np

from dolfinx_cr.elements.definition import Definition, Functionals, lagrange


def gauss_point_element(degree: int) -> Definition:
    """P_p, determined by its values at p Gauss points per edge and at interior nodes."""
    cell = basix.CellType.triangle
    along = (np.polynomial.legendre.leggauss(degree)[0][:, None] + 1) / 2
    ends = np.asarray(basix.geometry(cell))[basix.topology(cell)[1]]
    vertices = [Functionals.point_values(np.zeros((0, 2)))] * 3
    edges = [Functionals.point_values(start + along * (end - start)) for start, end in ends]
    return Definition.full_polynomials(degree, [vertices, edges, lagrange(2, degree).dofs[2]])
