"""What the Dirichlet conditions fix: dofs, facets, and whether a piece of mesh is enclosed."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.curvature import is_too_curved
from dolfinx_cr.common.geometry import cell_vertices, diameter
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.conditions.boundary_values import DirichletFacets, set_values
from dolfinx_cr.conditions.gauge import gauge_dofs
from dolfinx_cr.conditions.net_flux import Enclosure, NetFlux
from dolfinx_cr.operators.stokes.material import Material


class Constraints:
    """Dirichlet conditions on a vector-valued space.

    Attributes:
        fixed: Marks the constrained coefficients, ghosts included.
        facets: The facets that they cover.
        enclosure: The pieces of mesh that they seal off.
        flux: The net flux out of those.
    """

    def __init__(self, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]):
        self.V, self.facets = V, DirichletFacets(V, bcs, is_too_curved(V))
        self.enclosure = Enclosure(self.facets)
        self.flux = NetFlux(self.facets, self.enclosure.pieces, self.enclosure.enclosed)
        self.fixed = self.facets.fixed.copy()
        cells, held, pieces = self.facets.cells, self.facets.held, self.enclosure.pieces
        if not all(pieces.containing(cells[column]).all() for column in held.T):
            self.fixed[gauge_dofs(V, self.fixed)] = True

    def require_anchors(self, material: Material) -> None:
        """Refuse conditions that leave a motion without energy free."""
        cells, local, held = self.facets.cells, self.facets.local, self.facets.held
        pieces, dim = self.enclosure.pieces, held.shape[1]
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

    def values(self, flux_tolerance: float) -> tuple[np.ndarray, float]:
        """Present boundary values, zero elsewhere, and the net flux that was taken out of them."""
        values = set_values(self.V, self.facets.bcs)
        self._given = values[self.facets.fixed]
        self.facets.restore_means(values)
        return values, self.flux.remove(values, flux_tolerance)

    def have_changed(self) -> bool:
        """Whether the data differ from those of the last call of ``values``."""
        given = set_values(self.V, self.facets.bcs)[self.facets.fixed]
        return any_rank(self.V.mesh.comm, np.any(given != self._given))
