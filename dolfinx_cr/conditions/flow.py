"""What the conditions of a velocity mean for an incompressible flow, known without a probe."""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.curvature import needs_projection
from dolfinx_cr.common.geometry import cell_facet_pairs, cell_vertices, diameter, facet_mask
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import apply, submatrix
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.common.subspace import EnrichedLagrange
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.conditions.boundary_values import DirichletFacets, set_values
from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.conditions.constant import Constant
from dolfinx_cr.conditions.free_constants import FreeConstants
from dolfinx_cr.conditions.net_flux import NetFlux, sealed_rows
from dolfinx_cr.operators.stokes.material import Material

#: The fields of the flow problems.
NAMES = ["the velocity", "the pressure"]


class FlowConditions(Conditions):
    """Dirichlet conditions on the velocity of a velocity and a pressure.

    Attributes:
        walls: The facets that they cover.
        pieces: The parts of the mesh between which no fluid can pass.
        enclosed: Marks those whose pressure is fixed only up to a constant.
        flux: The net flux out of these.
    """

    def __init__(self, unknowns: Unknowns, bcs: Sequence[fem.DirichletBC]):
        V, mesh = unknowns.spaces[0], unknowns.mesh
        is_projected = needs_projection(V)
        super().__init__(unknowns, bcs, is_projected=is_projected)
        self.walls = self.facets.get(unknowns.fields[0]) or DirichletFacets(V, [], is_projected)
        sealed = facet_mask(mesh, self.walls.facets[sealed_rows(self.walls)])
        self.pieces = connected_pieces(mesh, mesh.topology.dim - 1, sealed)
        leaking_cells, _ = cell_facet_pairs(mesh, facet_mask(mesh, None) & ~sealed)
        self.enclosed = ~self.pieces.containing(leaking_cells)
        self.flux = NetFlux(self.walls, self.pieces, self.enclosed)

    def require_anchors(self, material: Material) -> None:
        """Refuse conditions that leave a motion without energy free."""
        cells, local, held = self.walls.cells, self.walls.local, self.walls.held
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
        x = cell_vertices(self.walls.V.mesh, cells)[np.arange(len(cells))[:, None], corners[local]]
        count = pieces.sum(np.ones(len(cells)), cells)
        centre = np.array([pieces.sum(axis, cells) / count for axis in x.mean(axis=1).T]).T
        x = (x - centre[pieces.of_cell[cells], None]) / diameter(self.walls.V.mesh)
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

    def _data(self) -> np.ndarray:
        return set_values(self.walls.V, self.walls.bcs)[self.walls.fixed]

    def _read(self) -> list[np.ndarray]:
        values = super()._read()
        self._last_data = values[0][self.walls.fixed]
        return values

    def have_changed(self) -> bool:
        """Whether the data differ from those of the last call of ``values``."""
        return any_rank(self._unknowns.comm, np.any(self._data() != self._last_data))


class SubspaceConditions(FlowConditions):
    """They hold on the subspace's Lagrange functions, and fix no dof of the ambient space."""

    def __init__(
        self, unknowns: Unknowns, bcs: Sequence[fem.DirichletBC], subspace: EnrichedLagrange
    ):
        super().__init__(Unknowns([subspace.lagrange, unknowns.spaces[1]], NAMES), bcs)
        self._ambient = unknowns
        self._embedding = subspace.embedding()
        self.basis = submatrix(self._embedding, None, subspace.free_coordinates(self.walls.fixed))
        self.given = self.fixed = np.zeros(unknowns.num_local, dtype=bool)

    def _keeps_means(self, field: Unknown) -> bool:
        return True

    def join(self, values: list[np.ndarray]) -> np.ndarray:
        own, x = self._unknowns.owned[0], np.zeros(self._ambient.num_owned)
        coordinates = np.zeros(self._embedding.getLocalSize()[1])
        coordinates[own] = values[0][own]
        x[self._ambient.owned[0]] = apply(self._embedding, coordinates)
        return x


class EnclosedPressure(FreeConstants):
    """The free constants of a flow: its pressure's, on the enclosed pieces."""

    _conditions: FlowConditions
    has_sources = False

    def _each_candidate(self) -> Iterator[Constant]:
        unknowns, conditions = self._unknowns, self._conditions
        if conditions.enclosed.any():
            constant = Constant(
                unknowns, unknowns.fields[1], 0, conditions.pieces, conditions.given
            )
            constant.unseen = constant.untested = conditions.enclosed
            yield constant

    def find(self, constraints: list[Unknown], is_symmetric: bool) -> None:
        self.found = self._candidates
        self._constraints = constraints

    def remove_net_flux(
        self, values: list[np.ndarray], load: np.ndarray, tolerance: float
    ) -> float:
        return self._conditions.flux.remove(values[0], tolerance)
