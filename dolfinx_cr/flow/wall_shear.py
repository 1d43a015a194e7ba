"""The wall shear stress, as a function on the mesh of some facets.

It comes from the velocity's gradient. Point by point, the residual converges no faster.
"""

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import create_submesh

from dolfinx_cr.common.dofs import component_dofs, sum_at_dofs
from dolfinx_cr.common.facets import FacetRule, facets_key, normal_degree
from dolfinx_cr.common.fields import Field, Snapshot
from dolfinx_cr.common.geometry import (
    barycentric,
    cell_entities,
    cell_facet_pairs,
    count_facets,
    facet_mask,
    invert,
    jacobians_at,
    orthonormal,
)
from dolfinx_cr.flow.solution import Solution


class Wall:
    """The mesh of some facets, and what it takes to get the stress there."""

    def __init__(self, V: fem.FunctionSpace, facets: npt.ArrayLike, viscosity: Field):
        mesh, element = V.mesh, V.ufl_element()
        dim, degree, mask = mesh.topology.dim, element.embedded_subdegree, facet_mask(mesh, facets)
        if facets is None or count_facets(mesh, mask) == 0:
            raise ValueError(
                "There is no facet in the list; check the tag or marker that selects them."
            )
        self.shape = Snapshot(Field(mesh, 0, (), "mesh"))
        self._viscosity = Field(mesh, viscosity.value, (), viscosity.name)
        exact = degree + element.embedded_superdegree + normal_degree(mesh)
        self._rule = rule = FacetRule(mesh, *cell_facet_pairs(mesh, mask), exact)
        self._dofs = component_dofs(V, rule.cells)
        self._slopes = [element.basix_element.tabulate(1, x)[1:, ..., 0] for x in rule.points]

        surface, to_facets, to_vertices, _ = create_submesh(
            mesh, dim - 1, np.flatnonzero(mask).astype(np.int32)
        )
        self._space = fem.functionspace(surface, ("DG", degree, (dim,)))
        numbers = cell_entities(mesh, dim - 1)[rule.cells, rule.local]
        own = to_facets.sub_topology_to_topology(numbers, inverse=True)
        self._own_dofs = component_dofs(self._space, own)
        # A facet, as a cell of the surface, has its vertices in another order.
        corners = to_vertices.sub_topology_to_topology(
            cell_entities(surface, 0)[own].ravel(), inverse=False
        ).reshape(-1, dim)
        local = np.array(basix.topology(mesh.basix_cell())[dim - 1])[rule.local]
        vertices = cell_entities(mesh, 0)[rule.cells[:, None], local]
        orders, self._order = np.unique(
            np.argmax(vertices[:, :, None] == corners[:, None], axis=2), axis=0, return_inverse=True
        )
        nodes = barycentric(self._space.ufl_element().basix_element.points)
        tests = orthonormal(dim - 1, degree, rule.facet_points)
        tests = tests * rule.weights / (tests[0] ** 2 @ rule.weights)
        self._projections = [
            orthonormal(dim - 1, degree, nodes[order][1:].T).T @ tests for order in orders
        ]

    def shear_stress(self, u: fem.Function) -> fem.Function:
        """The tangential part of -ν (∇u + ∇uᵀ) n; inside the mesh, the sum for both sides."""
        rule, normals = self._rule, self._rule.unit_normals
        values = np.empty(normals.shape)
        for facet, (points, slopes) in enumerate(zip(rule.points, self._slopes, strict=True)):
            rows = rule.local == facet
            inverse, _ = invert(jacobians_at(rule.mesh, rule.cells[rows], points))
            coefficients = u.x.array[self._dofs[rows]]
            gradient = np.einsum("aqn,fnc->fqca", slopes, coefficients, optimize=True) @ inverse
            values[rows] = ((gradient + gradient.swapaxes(2, 3)) @ normals[rows, ..., None])[..., 0]
        values -= (values * normals).sum(axis=2, keepdims=True) * normals
        values *= -rule.evaluate(self._viscosity)[..., None]
        at_nodes = np.empty(self._own_dofs.shape)
        for order, projection in enumerate(self._projections):
            at_nodes[self._order == order] = projection @ values[self._order == order]
        stress = fem.Function(self._space, name="wall shear stress")
        stress.x.array[:] = sum_at_dofs(self._space, self._own_dofs, at_nodes)
        return stress


class Walls:
    """Those of one problem. They are kept, so that the stresses of a run share one space."""

    def __init__(self) -> None:
        self._known: dict[bytes, Wall] = {}

    def shear_stress(self, solution: Solution, facets: npt.ArrayLike) -> fem.Function:
        """That of a solution."""
        V = solution.u.function_space
        key = facets_key(V.mesh, facets)
        if key not in self._known or self._known[key].shape.is_outdated():
            self._known[key] = Wall(V, facets, solution.material.viscosity)
        return self._known[key].shear_stress(solution.u)
