"""Tetrahedra: one function per face in place of the vertex functions of S_p."""

import numpy as np

from dolfinx_cr.elements.definition import Definition, Functionals, lagrange_element
from dolfinx_cr.elements.polynomials import cell_function, facet_function


def facet_function_element(degree: int) -> Definition:
    """S'_p + span(B_F - B_K), where S'_p is the part of S_p that vanishes at the vertices.

    The dofs are the coefficients in this basis. Subtracting B_K makes each of them depend
    only on the values on its own entity, so that the space contains S_p.
    """
    lagrange = lagrange_element(3, degree)
    nodes = np.asarray(lagrange.points)

    # Values of the basis at the nodes. Face z takes the column of the vertex z opposite.
    values = np.eye(len(nodes))
    for face in range(4):
        values[:, face] = facet_function(degree, face, nodes) - cell_function(degree, nodes)
    coefficients = np.linalg.inv(values)

    def functionals(dim: int, entity: int) -> Functionals:
        rows = lagrange.entity_dofs[dim][entity] if dim > 0 else []
        rows = [entity, *rows] if dim == 2 else rows
        closure = lagrange.entity_closure_dofs[dim][entity]
        used = [n for n in closure if np.abs(coefficients[rows, n]).max(initial=0) > 1e-12]
        return Functionals(nodes[used], coefficients[np.ix_(rows, used)])

    dofs = [
        [functionals(dim, entity) for entity in range(len(entities))]
        for dim, entities in enumerate(lagrange.entity_dofs)
    ]
    return Definition.full_polynomials(degree, dofs)
