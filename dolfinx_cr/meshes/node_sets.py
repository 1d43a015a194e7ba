"""Boundaries from sets of nodes.

A facet belongs to a set that has all its nodes. That is ambiguous where a boundary is one facet
wide, or at its corners: the facet may only touch the set's nodes.
"""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_cr.common.rows import distinct, number_rows
from dolfinx_cr.meshes.raw import SIMPLICES, Block, RawMesh, listing, place

#: Normals whose scalar product is below this meet in a corner.
SHARP = 0.8


def _normals(corners: np.ndarray) -> np.ndarray:
    edges = corners[:, 1:] - corners[:, :1]
    normals = np.cross(edges[:, 0], edges[:, 1]) if edges.shape[1] == 2 else edges[:, 0]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _between_corners(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Mark the facets that meet others of the list in a corner at each of their vertices."""
    count, dim = facets.shape
    entries = np.ones(facets.size), (facets.ravel(), np.repeat(np.arange(count), dim))
    pairs = csr_array(entries, shape=(len(points), count))[facets.ravel()].tocoo()
    normals = _normals(points[facets])
    is_sharp = np.abs((normals[pairs.row // dim] * normals[pairs.col]).sum(axis=1)) < SHARP
    return (np.bincount(pairs.row, is_sharp, facets.size) > 0).reshape(count, dim).all(axis=1)


class NodeSets:
    """Turns the node sets of a valid mesh into groups.

    Args:
        raw: The mesh, which gets the groups and the warnings.
        points: Its coordinates, without a constant z.
        facets: All nodes of each facet, vertices first.
        is_outer: Marks the facets on the boundary.
    """

    def __init__(self, raw: RawMesh, points: np.ndarray, facets: np.ndarray, is_outer: np.ndarray):
        self._raw, self._points, self._facets, self._is_outer = raw, points, facets, is_outer
        self._dim = dim = points.shape[1]
        self._vertices = facets[:, :dim]
        self._is_vertex = np.bincount(self._vertices.ravel(), minlength=len(points)) > 0
        self._is_outer_node = np.bincount(facets[is_outer].ravel(), minlength=len(points)) > 0
        entries = np.ones(len(facets)), (facets[:, 0], np.arange(len(facets)))
        self._starting_at = csr_array(entries, shape=(len(points), len(facets)))

    def _spanned(self, nodes: np.ndarray) -> np.ndarray:
        """The facets within a set; if it has nodes inside facets, those must be in it too."""
        near = distinct(self._starting_at[nodes].indices)
        needed = self._vertices if self._is_vertex[nodes].all() else self._facets
        return near[np.isin(needed[near], nodes).all(axis=1)]

    def _stated_groups(self) -> dict[str, np.ndarray]:
        """The facets of the groups that the file gives element by element."""
        dim, groups = self._dim, {}
        blocks = [
            b for b in self._raw.blocks if b.kind == SIMPLICES[dim - 1] and b.tags is not None
        ]
        if blocks:
            listed = [np.sort(block.nodes[:, :dim], axis=1) for block in blocks]
            numbers, first = number_rows(np.concatenate([np.sort(self._vertices, axis=1), *listed]))
            facets = first[numbers[len(self._facets) :]]
            tags = np.concatenate([block.tags for block in blocks])
            for tag in np.unique(tags).tolist():
                own = facets[(tags == tag) & (facets < len(self._facets))]
                groups[self._raw.names.get((dim - 1, tag), str(tag))] = np.unique(own)
        return groups

    def _without_neighbours(
        self, name: str, facets: np.ndarray, others: dict[str, np.ndarray]
    ) -> np.ndarray:
        """Leave out facets of smaller groups, if the set has their nodes without them."""
        size, dropped = len(facets), list[str]()
        for other, theirs in sorted(others.items(), key=lambda item: len(item[1])):
            shared = np.isin(facets, theirs)
            is_explained = shared.any() and (
                np.isin(self._facets[facets[shared]], self._facets[facets[~shared]]).all()
            )
            if is_explained and len(theirs) <= size:
                facets, dropped = facets[~shared], [*dropped, other]
        if dropped:
            self._raw.warnings.append(
                f"the node set {name} is ambiguous: {size - len(facets)} facets have all their "
                f"nodes in it, but are taken to belong only to {listing(dropped)}; define "
                "boundaries as surfaces to be sure"
            )
        return facets

    def _warn_of_corners(self, name: str, facets: np.ndarray) -> None:
        doubtful = facets[_between_corners(self._points, self._vertices[facets])]
        is_whole = len(facets) == self._is_outer.sum() and 2 * len(doubtful) < len(facets)
        if len(doubtful) and not is_whole:
            self._raw.warnings.append(
                f"the node set {name} is ambiguous: {len(doubtful)} facets, the first at "
                f"{place(self._points[self._vertices[doubtful[0]]])}, are taken to belong to it, "
                "but may only touch it; define boundaries as surfaces to be sure"
            )

    def add_groups(self) -> None:
        """Each set becomes a group of facets or, if it is no boundary, of vertices."""
        raw, stated = self._raw, self._stated_groups()
        boundaries, rest = dict[str, np.ndarray](), dict[str, np.ndarray]()
        for name, nodes in raw.node_sets.items():
            nodes = distinct(nodes[nodes >= 0])
            facets = self._spanned(nodes)
            if same := [known for known in stated if known.casefold() == name.casefold()]:
                own = self._vertices[stated[same[0]]]
                if np.array_equal(distinct(own), nodes[self._is_vertex[nodes]]):
                    continue
                raw.warnings.append(
                    f"the node set {name} differs from the boundary of that name, and is called "
                    f"{(name := name + ':nodes')}"
                )
            outer, is_flat = facets[self._is_outer[facets]], self._is_outer_node[nodes].all()
            if len(outer) and not is_flat and len(nodes) < self._is_vertex.sum():
                raw.warnings.append(
                    f"the node set {name} reaches inside the mesh; only its facets on the boundary "
                    "are taken"
                )
            if len(outer):
                boundaries[name] = outer
            else:
                rest[name] = nodes[self._is_vertex[nodes]]
                if len(facets):
                    raw.warnings.append(
                        f"the node set {name} spans no facet on the boundary, and is taken as a "
                        "group of vertices; define inner walls as surfaces"
                    )
        for name, facets in boundaries.items():
            facets = self._without_neighbours(name, facets, stated | boundaries)
            self._warn_of_corners(name, facets)
            raw.add_group(name, [Block(SIMPLICES[self._dim - 1], self._vertices[facets])])
        for name, nodes in rest.items():
            raw.add_group(name, [Block("point", nodes[:, None])])
