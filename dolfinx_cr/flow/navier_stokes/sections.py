"""Continuous functions on the facets of some openings. Every rank holds all of them."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.geometry import (
    cell_entities,
    cell_facet_pairs,
    input_cell_numbers,
    invert,
    jacobians_at,
)
from dolfinx_cr.common.parallel import gather_arrays, global_indices, num_local, sum_over_sharers


class Sections:
    """Facets and nodes have the same order for any partition. Two openings share no node.

    Args:
        W: A scalar Lagrange space.
        masks: Those of the openings' facets.
        degree: That of the quadrature.

    Attributes:
        rule: That on this rank's facets.
        own: Their places among all.
        nodes: Those of each facet.
        pieces: The connected piece of each node.
        measures: The weights of the rule, indexed (facet, point).
        shapes: The nodes' functions there: (facet, point, node).
        slopes: Their gradients along the facet, with a last axis.
    """

    def __init__(self, W: fem.FunctionSpace, masks: Sequence[np.ndarray], degree: int):
        mesh, self._element = W.mesh, W.ufl_element().basix_element
        self._W, self._dim = W, (dim := mesh.topology.dim)
        self.rule = rule = FacetRule(mesh, *cell_facet_pairs(mesh, np.any(masks, axis=0)), degree)
        self._closure = np.array(self._element.entity_closure_dofs[dim - 1])
        facets = cell_entities(mesh, dim - 1)[rule.cells, rule.local]
        (keys,) = gather_arrays(
            mesh.comm, own := input_cell_numbers(mesh)[rule.cells] * 4 + rule.local
        )
        self._order = np.argsort(keys)
        self.own = np.searchsorted(keys[self._order], own)

        self._numbers = self.of_all_ranks(self.numbers_on(rule))
        opening = self.of_all_ranks(np.array(masks)[:, facets].argmax(axis=0))
        keys = self._numbers * len(masks) + opening[:, None]
        _, first, number = np.unique(keys, return_index=True, return_inverse=True)
        self.nodes = np.argsort(np.argsort(first))[number].reshape(keys.shape)
        self.count = len(first)
        links = self.nodes.ravel(), self.nodes[:, :1].repeat(keys.shape[1])
        graph = coo_array((np.ones(keys.size), links), shape=(self.count,) * 2)
        self.num_pieces, self.pieces = connected_components(graph, directed=False)

        n, slopes = rule.unit_normals, np.empty((*rule.normals.shape[:2], keys.shape[1], dim))
        for facet, (points, nodes) in enumerate(zip(rule.points, self._closure, strict=True)):
            rows = rule.local == facet
            table = np.moveaxis(self._element.tabulate(1, points)[1:, :, nodes, 0], 0, 2)
            slopes[rows] = table @ invert(jacobians_at(mesh, rule.cells[rows], points))[0]
        self.slopes = self.of_all_ranks(slopes - slopes @ n[..., None] * n[:, :, None])
        tables = np.take_along_axis(rule.tabulate(self._element), self._closure[:, None], axis=2)
        self.shapes = self.of_all_ranks(tables[rule.local])
        self.measures = self.of_all_ranks(np.linalg.norm(rule.normals, axis=2))
        self._normals = self.of_all_ranks(n.mean(axis=1))

    def of_all_ranks(self, values: np.ndarray) -> np.ndarray:
        """From this rank's facets to all."""
        return gather_arrays(self._W.mesh.comm, values)[0][self._order]

    def numbers_on(self, rule: FacetRule) -> np.ndarray:
        """The global numbers of the nodes on any facets."""
        nodes = self._W.dofmap.list[rule.cells[:, None], self._closure[rule.local]]
        return global_indices(self._W.dofmap.index_map)[nodes]

    def places_of(self, numbers: np.ndarray) -> tuple[csr_array, np.ndarray]:
        """A matrix that adds values with these global numbers up at the nodes; also the normals."""
        known, normals = np.empty(self.count, np.int64), np.empty((self.count, self._dim))
        known[self.nodes], normals[self.nodes] = self._numbers, self._normals[:, None]
        labels = np.unique(np.append(known, numbers), return_inverse=True)[1]
        marks = csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
        return marks[: self.count] @ marks[self.count :].T, normals

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add values (facet, node) up at the nodes."""
        return np.bincount(self.nodes.ravel(), values.ravel(), self.count)

    def values(self, w: np.ndarray) -> np.ndarray:
        """Those of a function at the points."""
        return np.einsum("fqn,fn->fq", self.shapes, w[self.nodes])

    def moments(self, values: np.ndarray | float) -> np.ndarray:
        """Those of values at the points."""
        return self.sums(np.einsum("fqn,fq->fn", self.shapes, self.measures * values))

    def rim_weights(self, factors: np.ndarray) -> np.ndarray:
        """Lobatto's weights (facet, node) on the ridges, times a factor of the facet beyond."""
        mesh, dim, rule, element = self._W.mesh, self._dim, self.rule, self._element
        links = basix.cell.sub_entity_connectivity(mesh.basix_cell())[dim - 1]
        ridges_of, ridges = np.array([own[dim - 2] for own in links]), cell_entities(mesh, dim - 2)
        cells, local = cell_facet_pairs(mesh, factors > 0)
        index_map = mesh.topology.index_map(dim - 2)
        beyond = np.zeros(num_local(index_map))
        own = factors[cell_entities(mesh, dim - 1)[cells, local], None]
        np.add.at(beyond, ridges[cells[:, None], ridges_of[local]], own)
        beyond = sum_over_sharers(index_map, beyond)[ridges[rule.cells]]
        weights = np.zeros((len(rule.cells), element.dim))
        for ridge, nodes in enumerate(element.entity_closure_dofs[dim - 2]):
            lengths = np.ones(1)
            if dim == 3:
                points, along = element.points[nodes], np.diff(element.points[nodes[:2]], axis=0)[0]
                powers = np.polynomial.legendre.legvander(
                    2 * (points - points[0]) @ along / (along @ along) - 1, len(nodes) - 1
                )
                lengths = np.linalg.norm(jacobians_at(mesh, rule.cells, points) @ along, axis=2)
                lengths = lengths * np.linalg.inv(powers)[0]
            is_own = (ridges_of[rule.local] == ridge).any(axis=1)
            weights[:, nodes] += (is_own * beyond[:, ridge])[:, None] * lengths
        return self.of_all_ranks(np.take_along_axis(weights, self._closure[rule.local], axis=1))
