"""A distributed mesh with its named groups."""

import unicodedata
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from dolfinx.io import gmsh

from dolfinx_cr.common.geometry import cell_entities, num_owned_cells
from dolfinx_cr.common.messages import printable
from dolfinx_cr.common.parallel import lasting_comm, num_local, sum_over_sharers
from dolfinx_cr.meshes.cleaning import CleanMesh, Groups, geometry_element, substitutes
from dolfinx_cr.meshes.partition import ghosted_mesh, periodic_mesh
from dolfinx_cr.meshes.raw import MeshError, listing


def _spelling(name: str | int) -> str:
    """An accent may be one character or two."""
    return unicodedata.normalize("NFC", printable(str(name)))


def tags_of(names: dict[int, str], group: str | int) -> list[int]:
    """The tags with this name or else this number; letter case counts where it decides."""
    names, wanted = {tag: _spelling(name) for tag, name in names.items()}, _spelling(group)
    tags = [tag for tag, name in names.items() if name == wanted and isinstance(group, str)]
    tags = tags or [tag for tag in names if str(tag) == wanted]
    alike = [t for t, n in names.items() if n.strip().casefold() == wanted.strip().casefold()]
    return tags or alike * (len({names[tag] for tag in alike}) == 1)


def unknown_boundary(names: dict[int, str], group: str | int) -> str:
    """The message for a group that is none of these."""
    known = [name if name == str(tag) else f"{name} ({tag})" for tag, name in names.items()]
    choice = f"the known ones are {listing(known, 40)}" if known else "it names none"
    return f"unknown boundary {group!r}; {choice}"


class MeshData(gmsh.MeshData):
    """DOLFINx's ``MeshData``, with facets by name.

    Mesh tags hold one value per entity: an entity in several groups has the tag of the
    smallest. ``facets`` returns whole groups even then.

    Attributes:
        source: The file from which the mesh was read.
        group_names: The name of each (dimension, tag); several may share one.
        facet_groups: The local facets that have each tag.
    """

    source: str
    group_names: dict[tuple[int, int], str]
    facet_groups: dict[int, np.ndarray]

    def facet_names(self) -> dict[int, str]:
        """The name of each facet group, or its number if it has none."""
        dim = self.mesh.topology.dim - 1
        return {tag: self.group_names.get((dim, tag), str(tag)) for tag in self.facet_groups}

    def tags_of(self, group: str | int) -> list[int]:
        """The tags with this name or else this number; letter case counts where it decides."""
        return tags_of(self.facet_names(), group)

    def facets(self, *groups: str | int) -> np.ndarray:
        """The local facets in any of the groups with these names or numbers."""
        parts = []
        for group in groups:
            is_tag = not isinstance(group, str) and group in self.facet_groups
            if not (tags := [int(group)] if is_tag else self.tags_of(group)):
                raise MeshError(f"{self.source}: {unknown_boundary(self.facet_names(), group)}")
            parts += [self.facet_groups[tag] for tag in tags]
        return np.unique(np.concatenate([np.zeros(0, dtype=np.int32), *parts]))


def _inverse(order: np.ndarray) -> np.ndarray:
    places = np.empty(len(order), dtype=np.intp)
    places[order] = np.arange(len(order))
    return places


def _at_owners(domain: mesh.Mesh, groups: Groups) -> tuple[np.ndarray, ...]:
    """The cell, local number and combination of the tagged entities of this rank's own cells."""
    comm = lasting_comm(domain.comm)
    original = domain.topology.original_cell_index[: num_owned_cells(domain)]
    if comm.size == 1:
        return _inverse(original)[groups.cells], groups.local, groups.combination
    originals, parts = comm.gather(original), None
    if originals is not None:
        starts = np.cumsum([0, *map(len, originals)])
        places = _inverse(np.concatenate(originals))[groups.cells]
        owners = np.searchsorted(starts, places, side="right")
        order = np.argsort(owners, kind="stable")
        bounds = np.searchsorted(owners, np.arange(1, comm.size), side="right", sorter=order)
        parts = [
            (places[own] - start, groups.local[own], groups.combination[own])
            for own, start in zip(np.split(order, bounds), starts[:-1], strict=True)
        ]
    return comm.scatter(parts)


def _distribute_groups(
    domain: mesh.Mesh, dim: int, groups: Groups
) -> tuple[np.ndarray, np.ndarray]:
    """The local tagged entities, and the combination of tags of each.

    Each goes from rank 0 to the owner of its cell, which has kept the order of its vertices.
    """
    topology, (cells, local, values) = domain.topology, _at_owners(domain, groups)
    tagged = cell_entities(domain, dim)[cells, local]
    topology.create_connectivity(dim, topology.dim)
    marks = np.zeros(num_local(topology.index_map(dim)))
    marks[tagged] = values + 1
    marks = sum_over_sharers(topology.index_map(dim), marks)
    entities = np.flatnonzero(marks).astype(np.int32)
    return entities, marks[entities].astype(np.intp) - 1


def whole_groups(
    entities: np.ndarray, combination: np.ndarray, members: list[list[int]]
) -> dict[int, np.ndarray]:
    """The entities that have each tag."""
    ends = np.cumsum(np.bincount(combination, minlength=len(members)))
    parts: dict[int, list[np.ndarray]] = {}
    for tags, own in zip(members, np.split(entities[np.argsort(combination)], ends), strict=False):
        for tag in tags:
            parts.setdefault(tag, []).append(own)
    return {tag: np.sort(np.concatenate(parts[tag])) for tag in sorted(parts)}


def _without_arrays(data: CleanMesh) -> CleanMesh:
    groups = {
        dim: Groups(g.cells[:0], g.local[:0], g.combination[:0], g.members)
        for dim, g in data.groups.items()
    }
    joined = None if data.joined is None else data.joined[:0]
    return replace(data, points=data.points[:0], cells=data.cells[:0], groups=groups, joined=joined)


def distribute(comm: MPI.Comm, data: Any, source: str) -> tuple[MeshData, list[str]]:
    """Partition the ``CleanMesh`` that rank 0 holds; also return its warnings on every rank."""
    outline = lasting_comm(comm).bcast(_without_arrays(data) if comm.rank == 0 else None)
    data = data if comm.rank == 0 else outline
    dim = data.points.shape[1]
    element = basix.ufl.wrap_element(geometry_element(dim, data.degree))
    if data.degree <= 2:
        # The same nodes under the usual name let compiled forms be shared with other meshes.
        element = basix.ufl.element("Lagrange", element.cell_type, data.degree, dtype=np.float64)
    coordinates = ufl.Mesh(basix.ufl.blocked_element(element, (dim,)))
    if data.joined is None:
        domain = ghosted_mesh(comm, data.cells, coordinates, data.points)
    else:
        vertices, nodes = data.joined[data.cells[:, : dim + 1]], data.points[data.cells]
        domain = periodic_mesh(comm, vertices, len(data.points), nodes, coordinates)

    tags: list[mesh.MeshTags | None] = [None] * 4
    facet_groups = {}
    for entity_dim, groups in data.groups.items():
        entities, combination = _distribute_groups(domain, entity_dim, groups)
        small = substitutes(groups)
        leading = np.array([small.get(own[0], own[0]) for own in groups.members], dtype=np.int32)
        tags[dim - entity_dim] = mesh.meshtags(domain, entity_dim, entities, leading[combination])
        if entity_dim == dim - 1:
            facet_groups = whole_groups(entities, combination, groups.members)
    named = {name: gmsh.PhysicalGroup(*group) for group, name in data.names.items()}
    result = MeshData(domain, tags[0], tags[1], tags[2], tags[3], named)
    result.source, result.group_names, result.facet_groups = source, data.names, facet_groups
    return result, data.warnings
