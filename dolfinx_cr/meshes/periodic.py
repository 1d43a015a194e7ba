"""Joins the sides of a mesh that are translations of each other, on one rank."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_cr.common.geometry import SIMPLEX
from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.meshes.cleaning import CleanMesh, Groups, geometry_element
from dolfinx_cr.meshes.mesh_data import tags_of, unknown_boundary
from dolfinx_cr.meshes.raw import Link, MeshError, place

#: A node matches its partner within this share of the shortest edge there, and is then put on it.
MATCH = 1e-3

type Pairs = Sequence[Sequence[str | int]]


@dataclass(frozen=True)
class Side:
    """Some boundary facets: their nodes, vertices first, and the further vertex of their cells."""

    name: str
    nodes: np.ndarray
    apexes: np.ndarray


def require_pairs(periodic: object) -> None:
    """Refuse what is no value of that argument."""
    is_list = isinstance(periodic, list | tuple) and all(
        isinstance(pair, list | tuple)
        and len(pair) == 2
        and all(isinstance(name, str | int | np.integer) for name in pair)
        for pair in periodic
    )
    if not (is_list or periodic is None or isinstance(periodic, bool)):
        raise TypeError(
            "periodic must be True, or a list of pairs of boundary names such as "
            f'[("left", "right")], not {periodic!r}.'
        )


class Boundary:
    """That of a mesh whose sides are not joined yet."""

    def __init__(self, data: CleanMesh):
        self._data = data
        self._dim = dim = data.points.shape[1]
        self._closure = np.array(geometry_element(dim, data.degree).entity_closure_dofs[dim - 1])
        vertices = data.cells[:, self._closure[:, :dim]].reshape(-1, dim)
        number = number_rows(np.sort(vertices, axis=1))[0]
        self._is_outer = (np.bincount(number) == 1)[number].reshape(-1, dim + 1)

    def _side(self, name: str, cells: np.ndarray, local: np.ndarray) -> Side:
        nodes = self._data.cells
        return Side(name, nodes[cells[:, None], self._closure[local]], nodes[cells, local])

    def named(self, name: str | int) -> Side:
        """A group of facets."""
        facets, dim = self._data.groups.get(self._dim - 1), self._dim - 1
        tags = sorted({tag for own in (facets.members if facets else []) for tag in own})
        names = {tag: self._data.names.get((dim, tag), str(tag)) for tag in tags}
        if facets is None or not (wanted := set(tags_of(names, name))):
            raise MeshError(unknown_boundary(names, name))
        is_own = np.array([not wanted.isdisjoint(own) for own in facets.members])
        cells, local = (a[is_own[facets.combination]] for a in (facets.cells, facets.local))
        if not self._is_outer[cells, local].all():
            raise MeshError(f"{name!r} is not all on the boundary, so it cannot be periodic")
        return self._side(repr(name), cells, local)

    def linked(self, links: list[Link]) -> Iterator[tuple[Side, Side]]:
        """The facets at the two ends of each translation in a file's links."""
        points, dim = self._data.points, self._dim
        rounding = 1e-5 * np.ptp(points, axis=0).max()
        for link in links:
            shifts = link.points[:, 1] - link.points[:, 0]
            if link.dim == dim - 1 and len(shifts) and np.ptp(shifts, axis=0).max() > rounding:
                raise MeshError(
                    f"its periodic sides at {place(link.points[:, 0, :dim])} and "
                    f"{place(link.points[:, 1, :dim])} are rotated or reflected; only "
                    "translations are served"
                )
        pairs = np.concatenate([np.zeros((0, 2, 3)), *(link.points for link in links)])[..., :dim]
        is_new = np.repeat([k.dim == dim - 1 for k in links], [len(k.points) for k in links])
        pairs, is_new = np.concatenate([pairs, pairs[:, ::-1]]), np.tile(is_new, 2).astype(bool)
        cells, local = np.nonzero(self._is_outer)
        corners = points[self._side("", cells, local).nodes[:, :dim]]
        while is_new.any():
            shifts = pairs[:, 1] - pairs[:, 0]
            is_own = np.abs(shifts - shifts[np.argmax(is_new)]).max(axis=1) <= rounding
            is_new &= ~is_own & ~np.roll(is_own, len(is_own) // 2)
            ends = [
                (KDTree(x).query(corners)[0] == 0).all(axis=1) for x in pairs[is_own].swapaxes(0, 1)
            ]
            if ends[0].any() or ends[1].any():
                first, second = (self._side("a linked side", cells[e], local[e]) for e in ends)
                yield first, second


def _mismatch(sides: Sequence[Side], own: int, what: str, x: np.ndarray) -> MeshError:
    return MeshError(
        f"its periodic sides do not match: the {what} at {place(x)} on {sides[own].name} has no "
        f"partner on {sides[1 - own].name}. One must be a translation of the other, with the same "
        "mesh; in Gmsh, use Periodic Curve or Periodic Surface"
    )


def _partners(points: np.ndarray, sides: Sequence[Side]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of the second side, and the partner of each on the first."""
    dim, nodes = points.shape[1], [np.unique(side.nodes) for side in sides]
    for own, other in enumerate(nodes[::-1]):
        if not len(other):
            raise _mismatch(sides, own, "facet", points[sides[own].nodes[0]])
    centred = [points[own] - (points[own].min(0) + points[own].max(0)) / 2 for own in nodes]
    for own, side in enumerate(sides):
        x, shortest = points[side.nodes[:, :dim]], np.full(len(points), np.inf)
        edges = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).min(axis=1)
        np.minimum.at(shortest, side.nodes, edges[:, None])
        distances, nearest = KDTree(centred[1 - own]).query(centred[own])
        misses = distances / shortest[nodes[own]]
        if misses.max() > MATCH:
            raise _mismatch(sides, own, "node", points[nodes[own][[np.argmax(misses)]]])
    return nodes[1], nodes[0][nearest]


def _require_facing(points: np.ndarray, sides: Sequence[Side], partner: np.ndarray) -> None:
    """The facets must be the same, and have their cells on different sides."""
    dim = points.shape[1]
    keys = [np.sort(sides[0].nodes[:, :dim]), np.sort(partner[sides[1].nodes[:, :dim]])]
    number = number_rows(np.concatenate(keys))[0]
    turns = []
    for side, order in zip(sides, (np.arange(len(points)), partner), strict=True):
        vertices = side.nodes[:, :dim]
        vertices = np.take_along_axis(vertices, np.argsort(order[vertices]), axis=1)
        turns.append(np.sign(np.linalg.det(points[vertices] - points[side.apexes, None])))
    if np.any(lone := (np.bincount(number, np.concatenate(turns)) != 0)[number]):
        own = int(np.argmax(lone) >= len(keys[0]))
        raise _mismatch(
            sides, own, "facet", points[sides[own].nodes[np.argmax(lone) - own * len(keys[0])]]
        )


def _require_three_cells(data: CleanMesh, joined: np.ndarray, on_seam: np.ndarray) -> None:
    """An edge is known by its vertices, so no two different ones may get the same."""
    dim = data.points.shape[1]
    near = data.cells[on_seam[data.cells].any(axis=1)]
    edges = near[:, list(combinations(range(dim + 1), 2))].reshape(-1, 2)
    edges = np.take_along_axis(edges, np.argsort(joined[edges]), axis=1)
    (number, examples), along = (
        number_rows(joined[edges]),
        np.diff(data.points[edges], axis=1)[:, 0],
    )
    differs = np.abs(along - along[examples[number]]).max(axis=1) > MATCH * np.abs(along).max(
        axis=1
    )
    if np.any(bad := differs | (joined[edges[:, 0]] == joined[edges[:, 1]])):
        raise MeshError(
            f"near {place(data.points[edges[np.argmax(bad)]])} its periodic sides are fewer than "
            "three cells apart; use a finer mesh"
        )


def _joined_groups(data: CleanMesh, joined: np.ndarray, dim: int) -> Groups:
    """An entity of the seam is listed once, with the tags of all its places."""
    groups = data.groups[dim]
    corners = np.array(basix.topology(SIMPLEX[data.points.shape[1]])[dim])[groups.local]
    number, examples = number_rows(np.sort(joined[data.cells[groups.cells[:, None], corners]]))
    order = np.lexsort((groups.combination, number))
    slots = np.arange(len(order)) - np.searchsorted(number[order], number[order])
    table = np.full((len(examples), slots.max(initial=0) + 1), -1)
    table[number[order], slots] = groups.combination[order]
    combination, rows = number_rows(table)
    members = [
        list(dict.fromkeys(tag for k in row[row >= 0] for tag in groups.members[k]))
        for row in table[rows]
    ]
    return Groups(groups.cells[examples], groups.local[examples], combination, members)


def _period(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    """By the sides' extremes, as a mesher gets corners right but rounds the nodes between."""
    lows, highs = second.min(axis=0) - first.min(axis=0), second.max(axis=0) - first.max(axis=0)
    # A tilt, however slight, would let gravity drive a flow.
    return np.where(lows * highs > 0, (lows + highs) / 2, 0)


def join_sides(data: CleanMesh, pairs: Pairs = (), links: list[Link] | None = None) -> None:
    """Make the mesh periodic, by pairs of names or by the links of its file."""
    boundary, points, ends = Boundary(data), data.points, []
    found = [(boundary.named(first), boundary.named(second)) for first, second in pairs]
    if not (found := found or list(boundary.linked(links or []))):
        raise MeshError(
            'it has no periodic links between its sides; name them, as in periodic=[("left", '
            '"right")] or --periodic left=right'
        )
    for sides in found:
        nodes, partners = _partners(points, sides)
        partner = np.arange(len(points))
        partner[nodes] = partners
        _require_facing(points, sides, partner)
        # Facets that differ even by rounding would let a large pressure move fluid.
        points[nodes] = points[partners] + _period(points[nodes], points[partners])
        ends.append([nodes, partners])
    first, second = np.hstack(ends)
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(len(points),) * 2)
    labels = connected_components(graph, directed=False)[1]
    data.joined = joined = np.unique(labels, return_index=True)[1][labels]
    _require_three_cells(data, joined, np.bincount(labels)[labels] > 1)
    for dim in data.groups.keys() - {points.shape[1]}:
        data.groups[dim] = _joined_groups(data, joined, dim)
