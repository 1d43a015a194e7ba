"""Whether the conditions of a steady flow hold every motion that costs no energy."""

import numpy as np

from dolfinx_cr.common.facets import FacetRule, are_bent, normal_degree
from dolfinx_cr.common.geometry import (
    cell_entities,
    cell_facet_pairs,
    diameter,
    facet_mask,
    physical_points,
)
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.periodicity import find_periods
from dolfinx_cr.common.pieces import Pieces
from dolfinx_cr.conditions.boundary_values import DirichletFacets
from dolfinx_cr.conditions.facet_condition import LumpedCondition
from dolfinx_cr.conditions.flow_boundary import FlowBoundary

#: Below this share of the largest eigenvalue of a Gram matrix, one is rounding.
ROUNDING = 1e-13


class RigidMotions:
    """The translations, and then the rotations, at the points of all facets with a condition."""

    def __init__(self, walls: DirichletFacets, boundary: FlowBoundary, pieces: Pieces):
        mesh, dim = walls.V.mesh, walls.V.mesh.topology.dim
        self._pieces, self._boundary = pieces, boundary
        mask = facet_mask(mesh, walls.facets) | boundary.walls | boundary.openings
        self._rule = rule = FacetRule(mesh, *cell_facet_pairs(mesh, mask), 4 + normal_degree(mesh))
        self._facets = cell_entities(mesh, dim - 1)[rule.cells, rule.local]
        self._held = np.zeros((len(mask), dim), dtype=bool)
        self._held[walls.facets] = walls.held
        x = np.array([physical_points(mesh, rule.cells, points) for points in rule.points])
        x, size = x[rule.local, np.arange(len(rule.cells))], diameter(mesh)
        self.count = pieces.sum(np.ones(len(x)), rule.cells)
        centres = np.transpose([pieces.sum(axis, rule.cells) for axis in x.mean(axis=1).T])
        x = (
            x - (centres / np.maximum(self.count, 1)[:, None])[pieces.of_cell[rule.cells], None]
        ) / size
        unit = np.eye(dim)
        turns = [
            np.outer(unit[b], unit[a]) - np.outer(unit[a], unit[b])
            for a, b in zip(*np.triu_indices(dim, 1), strict=True)
        ]
        self._values = np.array(
            [*(np.broadcast_to(e, x.shape) for e in unit), *(x @ turn.T for turn in turns)]
        )
        # What a motion gains across each period.
        gains = np.array([np.zeros((dim, dim))] * dim + turns) @ find_periods(mesh).T / size
        self._across_seams = np.einsum("iap,jap->ij", gains, gains)
        self.has_bent_wall = any_rank(
            mesh.comm, np.any(are_bent(rule.unit_normals) & boundary.walls[self._facets])
        )

    def _gram(self, values: np.ndarray) -> np.ndarray:
        """That of values (motion, facet, point, component), on each piece."""
        products = np.einsum("ifqc,jfqc,q->ijf", values, values, self._rule.weights)
        sums = [[self._pieces.sum(entry, self._rule.cells) for entry in row] for row in products]
        return np.transpose(sums, (2, 0, 1))

    def resistance(self) -> np.ndarray:
        """For each piece, a matrix that is positive on the motions which the conditions resist."""
        normals, facets, values = self._rule.unit_normals, self._facets, self._values
        across = (values * normals).sum(axis=3, keepdims=True)
        gram = (
            self._gram(values * self._held[facets, None])
            + self.count[:, None, None] * self._across_seams
        )
        for placed in self._boundary.placed:
            own, condition = placed.mask[facets, None, None], placed.condition
            if condition.is_wall:
                gram += self._gram(own * across)
            if not condition.is_wall or condition.slip_length < np.inf:
                gram += self._gram(own * (values - across * normals))
            elif condition.is_wall:
                # Curved cells miss a smooth wall's normal by about the square of their own bend.
                bends = np.linalg.norm(np.ptp(normals, axis=1), axis=1)[:, None, None]
                gram -= self._gram(own * values * bends**2 / 4)
            if isinstance(condition, LumpedCondition) and (
                condition.gives_flow or condition.relation(0.0, 0.0, 0.0).resistance
            ):
                flows = (own * across)[..., 0] @ self._rule.weights
                flows = np.transpose([self._pieces.sum(flow, self._rule.cells) for flow in flows])
                gram += (
                    flows[:, :, None] * flows[:, None] / np.maximum(self.count, 1)[:, None, None]
                )
        return gram


def _free_motion(gram: np.ndarray, scale: float) -> np.ndarray | None:
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, 0] if values[0] <= ROUNDING * scale else None


def require_anchors(
    walls: DirichletFacets,
    boundary: FlowBoundary,
    pieces: Pieces,
    inert: np.ndarray,
    is_symmetric: bool,
) -> None:
    """Refuse conditions that leave the velocity undetermined on one of the marked pieces."""
    inert = inert & ~pieces.containing(walls.cells[walls.held.all(axis=1)])
    if not inert.any():
        return
    motions, dim = RigidMotions(walls, boundary, pieces), walls.held.shape[1]
    if np.any(inert & (motions.count == 0)):
        where = "" if pieces.count == 1 else " on one connected piece of the mesh"
        raise ValueError(
            f"There is no Dirichlet facet{where}, so the velocity is not unique. Add a "
            "condition with dolfinx_cr.dirichletbc, or pass bcs=None for no-slip walls."
        )
    names = " and ".join(placed.name for placed in boundary.placed)
    for gram, count in zip(motions.resistance()[inert], motions.count[inert], strict=True):
        if (direction := _free_motion(gram[:dim, :dim], count)) is not None:
            if not names:
                raise ValueError(
                    f"No Dirichlet facet fixes the {'xyz'[np.argmax(np.abs(direction))]} "
                    "component, so the velocity is not unique. Add a condition on that component."
                )
            along = ", ".join(
                f"{x:g}"
                for x in (direction * np.sign(direction[np.argmax(np.abs(direction))])).round(3) + 0
            )
            raise ValueError(
                f"With {names}, the fluid may glide along ({along}) at any speed, so the steady "
                "flow is not unique. Give a wall a slip length, or give a velocity or an Inflow."
            )
        if (is_symmetric or motions.has_bent_wall) and _free_motion(gram, count) is not None:
            raise ValueError(
                f"With {names}, a rigid rotation is free, so the steady flow is not unique. Give a "
                "wall a slip length, or fix the velocity on some facet."
                if names
                else "The Dirichlet conditions leave a rigid rotation free, so with the symmetric "
                "gradient the velocity is not unique. Fix all components on some facet."
            )
