"""What the Dirichlet conditions fix: dofs, facets, and whether a piece of mesh is enclosed."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.facets import NORMAL_TOLERANCE, FacetRule
from dolfinx_cr.common.geometry import (
    cell_entities,
    cell_vertices,
    diameter,
    facet_mask,
    num_owned_cells,
)
from dolfinx_cr.common.parallel import errors_on_all_ranks, num_local, sum_over_sharers
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.elements.dirichlet import FacetBC
from dolfinx_cr.elements.gauge import gauge_dofs
from dolfinx_cr.stokes.coordinates import VelocityArray
from dolfinx_cr.stokes.material import Material


class Constraints:
    """Dirichlet conditions on a vector-valued space.

    Attributes:
        fixed: Marks the constrained coefficients, ghosts included.
        sealed_facets: Marks the facets through which the flux is given.
        pieces: The parts of the mesh between which no fluid can pass.
        enclosed: Marks the pieces whose pressure is fixed only up to a constant.
        walls: A rule on the facets round the enclosed pieces.
    """

    def __init__(self, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], material: Material):
        mesh, dim = V.mesh, V.mesh.topology.dim
        self.V, self.bcs = V, bcs
        self._closure = np.array(V.ufl_element().basix_element.entity_closure_dofs[dim - 1])
        self.fixed = self.marked_dofs(bcs)

        facets = cell_entities(mesh, dim - 1)[: num_owned_cells(mesh)]
        nodes = self.fixed.reshape(-1, dim).any(axis=1)[V.dofmap.list[: len(facets)]]
        candidates = facet_mask(mesh, None)[facets] | nodes[:, self._closure].all(axis=2)
        cells, local = np.nonzero(candidates)
        held = self.held_components(self.fixed, cells, local)

        # A facet is sealed if the components that it leaves free are tangential to it.
        normals = np.abs(FacetRule(mesh, cells, local, 2).normals).max(axis=1)
        sealed = np.all(
            held | (normals <= NORMAL_TOLERANCE * normals.max(axis=1, keepdims=True)), axis=1
        )
        index_map = mesh.topology.index_map(dim - 1)
        is_wall = np.zeros(num_local(index_map))
        is_wall[facets[cells[sealed], local[sealed]]] = 1
        self.sealed_facets = sum_over_sharers(index_map, is_wall) > 0
        self.pieces = connected_pieces(mesh, dim - 1, self.sealed_facets)
        leaks = ~sealed & facet_mask(mesh, None)[facets[cells, local]]
        self.enclosed = ~self.pieces.containing(cells[leaks])
        around = sealed & self.enclosed[self.pieces.of_cell[cells]]
        geometry_degree = mesh.ufl_domain().ufl_coordinate_element().degree
        degree = 2 * V.ufl_element().embedded_subdegree + (dim - 1) * (geometry_degree - 1)
        self.walls = FacetRule(mesh, cells[around], local[around], degree)

        self._require_anchors(cells, local, held, material)
        if not all(self.pieces.containing(cells[column]).all() for column in held.T):
            pinned = np.zeros(self.fixed.size)
            pinned[gauge_dofs(V, self.fixed)] = 1
            self.fixed |= pinned > 0

    def marked_dofs(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """Mark the coefficients that these conditions set."""
        marks = VelocityArray(self.V)
        with errors_on_all_ranks(self.V.mesh.comm):
            for bc in bcs:
                if not isinstance(bc, fem.DirichletBC):
                    raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
                if not self.V._cpp_object.contains(bc.function_space):
                    raise ValueError(
                        "A boundary condition belongs to another function space; make it with "
                        "dolfinx_cr.dirichletbc(V, ...) on the velocity space or on V.sub(i)."
                    )
                marks.array[bc.dof_indices()[0]] = 1
        return marks.spread() > 0

    def held_components(
        self, fixed: np.ndarray, cells: np.ndarray, local: np.ndarray
    ) -> np.ndarray:
        """Mark, for each facet, the components in which all its dofs are fixed."""
        nodes = self.V.dofmap.list[cells[:, None], self._closure[local]]
        return fixed.reshape(-1, self.V.dofmap.bs)[nodes].all(axis=1)

    def _require_anchors(
        self, cells: np.ndarray, local: np.ndarray, held: np.ndarray, material: Material
    ) -> None:
        """Refuse conditions that leave a motion without energy free."""
        pieces, dim = self.pieces, held.shape[1]
        inert = ~pieces.containing(material.reactive_cells)
        anchored = np.array([pieces.containing(cells[column]) for column in held.T])
        if np.any(inert & ~anchored.any(axis=0)):
            where = "" if pieces.count == 1 else " on one connected piece of the mesh"
            raise ValueError(
                f"There is no Dirichlet facet{where}, so the velocity is not unique. Add a "
                "condition with dolfinx_cr.dirichletbc, or pass bcs=None for no-slip walls."
            )
        if np.any(inert & ~anchored):
            axis = "xyz"[np.argwhere(inert & ~anchored)[0, 0]]
            raise ValueError(
                f"No Dirichlet facet fixes the {axis} component, so the velocity is not unique. "
                "Add a condition on that component."
            )
        clamped = pieces.containing(cells[held.all(axis=1)])
        if not material.symmetric or np.all(clamped | ~inert):
            return
        # Gram matrix of the rigid motions, restricted to the fixed components at vertices.
        corners = np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])
        x = cell_vertices(self.V.mesh, cells)[np.arange(len(cells))[:, None], corners[local]]
        count = pieces.sum(np.ones(len(cells)), cells)
        centre = np.array([pieces.sum(axis, cells) / count for axis in x.mean(axis=1).T]).T
        x = (x - centre[pieces.of_cell[cells], None]) / diameter(self.V.mesh)
        unit = np.eye(dim)
        motions = [np.broadcast_to(direction, x.shape) for direction in unit]
        motions += [
            x[..., a, None] * unit[b] - x[..., b, None] * unit[a]
            for a, b in zip(*np.triu_indices(dim, 1), strict=True)
        ]
        gram = [
            [pieces.sum((a * b * held[:, None]).sum(axis=(1, 2)), cells) for a in motions]
            for b in motions
        ]
        eigenvalues = np.linalg.eigvalsh(np.transpose(gram, (2, 0, 1)))
        if np.any(inert & (eigenvalues[:, 0] < 1e-13 * eigenvalues[:, -1])):
            raise ValueError(
                "The Dirichlet conditions leave a rigid rotation free, so with the symmetric "
                "gradient the velocity is not unique. Fix all components on some facet."
            )

    def values(self) -> np.ndarray:
        """Present boundary values, zero elsewhere; later conditions override earlier ones."""
        values = VelocityArray(self.V)
        for bc in self.bcs:
            if isinstance(bc, FacetBC):
                bc.update()
            bc.set(values.array)
        with errors_on_all_ranks(self.V.mesh.comm):
            if not np.isfinite(values.owned).all():
                raise ValueError(
                    "The Dirichlet data have NaN or infinite values; make them finite."
                )
        return values.spread().copy()
