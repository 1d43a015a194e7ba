"""``refine``: a finer mesh with the same domain, names and tags."""

import numpy as np
import numpy.typing as npt
from dolfinx.io import gmsh
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_cr.common.geometry import (
    cell_entities,
    facet_mask,
    num_owned_cells,
    require_simplex_mesh,
)
from dolfinx_cr.common.parallel import (
    errors_on_all_ranks,
    from_owners,
    lasting_comm,
    num_local,
    sum_over_sharers,
)
from dolfinx_cr.meshes.mesh_data import MeshData, whole_groups
from dolfinx_cr.meshes.subdivision import Subdivision

#: Beyond the range of mesh tags, and exact as a float.
_NO_TAG = 2**40


def as_mesh_data(data: gmsh.MeshData | Mesh) -> MeshData:
    """Ours, from DOLFINx's ``MeshData`` or from a bare mesh."""
    if isinstance(data, Mesh):
        data = gmsh.MeshData(data, None, None, None, None, {})
    if not isinstance(data, gmsh.MeshData):
        raise TypeError(f"Expected the result of read_mesh, or a mesh, not {type(data).__name__}.")
    require_simplex_mesh(data.mesh)
    if isinstance(data, MeshData) and hasattr(data, "facet_groups"):
        return data
    result, tags = MeshData(*data), data.facet_tags
    result.source, result.facet_groups = "the mesh", {}
    result.group_names = {(dim, tag): name for name, (dim, tag) in data.physical_groups.items()}
    if tags is not None:
        own = np.unique(tags.values).tolist()
        numbers = set().union(*lasting_comm(data.mesh.comm).allgather(own))
        result.facet_groups = {tag: tags.find(tag) for tag in sorted(numbers)}
    return result


def _inherit(
    step: Subdivision, old: Mesh, dim: int, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The new entities that are part of an old one with a value, and those values."""
    passed = step.inherit(dim, values[cell_entities(old, dim)], _NO_TAG)
    entities = cell_entities(step.mesh, dim)
    step.mesh.topology.create_connectivity(dim, step.mesh.topology.dim)
    new = np.full(num_local(step.mesh.topology.index_map(dim)), _NO_TAG)
    new[entities] = passed
    tagged = np.flatnonzero(new != _NO_TAG).astype(np.int32)
    return tagged, new[tagged]


def _inherit_tags(step: Subdivision, old: Mesh, tags: MeshTags | None) -> MeshTags | None:
    if tags is None:
        return None
    index_map = old.topology.index_map(tags.dim)
    values = np.full(num_local(index_map), _NO_TAG)
    values[tags.indices] = tags.values
    entities, values = _inherit(step, old, tags.dim, from_owners(index_map, values))
    new = meshtags(step.mesh, tags.dim, entities, values.astype(tags.values.dtype))
    new.name = tags.name
    return new


def _inherit_groups(step: Subdivision, data: MeshData) -> dict[int, np.ndarray]:
    """Groups may overlap, so each facet carries the number of its combination of them."""
    old, members = data.mesh, [tuple[int, ...]()]
    combination = np.zeros(len(facet_mask(old, [])), dtype=np.int64)
    for tag, facets in data.facet_groups.items():
        before, place = np.unique(combination[facets], return_inverse=True)
        combination[facets] = len(members) + place
        members += [(*members[number], tag) for number in before]
    known = sorted(set().union(*lasting_comm(old.comm).allgather(members[1:])))
    places = {tags: place for place, tags in enumerate(known)}
    values = np.array([places.get(tags, _NO_TAG) for tags in members])[combination]
    dim = old.topology.dim - 1
    entities, values = _inherit(step, old, dim, from_owners(old.topology.index_map(dim), values))
    groups = whole_groups(entities, values, [list(tags) for tags in known])
    return {tag: groups.get(tag, entities[:0]) for tag in data.facet_groups}


def subdivide(data: MeshData, marked: np.ndarray) -> tuple[MeshData, Subdivision]:
    """Refine the marked owned cells."""
    step = Subdivision(data.mesh, marked)
    cells, facets, ridges, peaks = (_inherit_tags(step, data.mesh, tags) for tags in data[1:5])
    result = MeshData(step.mesh, cells, facets, ridges, peaks, dict(data.physical_groups))
    result.source, result.group_names = data.source, dict(data.group_names)
    result.facet_groups = _inherit_groups(step, data)
    return result, step


def refine(data: gmsh.MeshData | Mesh, cells: npt.ArrayLike | None = None) -> MeshData:
    """Return a finer mesh with the same names and tags.

    All edges of the cells are halved, and so are as many others as keep the mesh conforming. A
    new cell follows the map of its parent, so a curved domain stays the same: it does not come
    closer to the geometry that it was made from. The cells are spread evenly over the ranks.

    Args:
        data: The result of ``read_mesh`` or ``refine``, DOLFINx's ``MeshData``, or a mesh.
        cells: Local cell indices; by default all.
    """
    data = as_mesh_data(data)
    index_map = data.mesh.topology.index_map(data.mesh.topology.dim)
    marks = np.zeros(num_local(index_map))
    with errors_on_all_ranks(data.mesh.comm):
        indices = np.arange(len(marks)) if cells is None else np.asarray(cells)
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise TypeError(
                "cells must list cell indices; for a mask, pass numpy.flatnonzero(mask)."
            )
        if indices.size and not 0 <= indices.min() <= indices.max() < len(marks):
            raise ValueError(
                f"A cell index lies outside 0 to {len(marks) - 1}; pass local indices of this mesh."
            )
        marks[indices.astype(np.intp)] = 1
    marked = sum_over_sharers(index_map, marks)[: num_owned_cells(data.mesh)] > 0
    return subdivide(data, marked)[0]
