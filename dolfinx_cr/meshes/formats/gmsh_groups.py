"""Gmsh's physical groups: those of its entities, their signs, and their names."""

import re
from collections.abc import Iterator

import numpy as np

from dolfinx_cr.meshes.formats.numbers import Numbers
from dolfinx_cr.meshes.formats.source import decode, plain_text
from dolfinx_cr.meshes.raw import Block, MeshError, RawMesh, check_count, listing

#: The physical tags of each entity, by its dimension and number.
type EntityGroups = dict[tuple[int, int], list[int]]


def _each_entity(numbers: Numbers, size: str) -> Iterator[tuple[int, int]]:
    for dim, count in enumerate(numbers.take(4, size)):
        for _ in range(check_count(count, "entities", numbers.remaining)):
            yield dim, numbers.one()


def _physical_tags(numbers: Numbers, size: str, dim: int, point_size: int = 3) -> list[int]:
    numbers.take(6 if dim else point_size)
    tags = numbers.take(numbers.one(size), "i4").tolist()
    if dim:
        numbers.take(numbers.one(size), "i4")
    return tags


def entity_groups(numbers: Numbers, size: str, point_size: int) -> EntityGroups:
    """Read ``$Entities``, in which a point has ``point_size`` coordinates."""
    return {
        (dim, entity): _physical_tags(numbers, size, dim, point_size)
        for dim, entity in _each_entity(numbers, size)
    }


def partitioned_groups(numbers: Numbers, size: str) -> EntityGroups:
    """Read ``$PartitionedEntities``. The interfaces between partitions are in no group."""
    numbers.one(size)
    groups = {}
    numbers.take(2 * numbers.one(size), "i4")
    for dim, entity in _each_entity(numbers, size):
        parent_dim = numbers.take(2, "i4")[0]
        numbers.take(numbers.one(size), "i4")
        groups[dim, entity] = _physical_tags(numbers, size, dim) * int(parent_dim == dim)
    return groups


def require_all_partitions(partitioned: EntityGroups, meshed: set[tuple[int, int]]) -> None:
    """Each file of a split mesh lists the entities of all, but has only its own elements."""
    top = max((dim for dim, _ in meshed), default=0)
    parts = {key for key in partitioned if key[0] == top}
    parts = {key for key in parts if partitioned[key]} or parts
    if parts - meshed:
        raise MeshError(
            f"it holds {len(parts & meshed)} of the {len(parts)} partitions of a mesh; export them "
            "to one file, with Mesh.PartitionSplitMeshFiles = 0"
        )


def tagged(block: Block, tags: list[int]) -> list[Block]:
    """The elements once for each of their groups."""
    return [Block(block.kind, block.nodes, np.full(len(block.nodes), tag)) for tag in tags] or [
        block
    ]


def _names(section: bytes, warnings: list[str]) -> dict[tuple[int, int], str]:
    """Names by dimension and tag; files of format 2.0 give no dimension, which becomes -1."""
    names, text = {}, re.sub(r"^\s*\d+", "", decode(plain_text(section))).strip()
    next_record = (
        r'\n(?=[ \t]*(?:\d\s+)?-?\d+\s+"|[ \t]*\d\s+-?\d+\s)|(?<=")[ \t]+(?=[0-3]\s+-?\d+\s+")'
    )
    for record in filter(str.strip, re.split(next_record, text)):
        match = re.fullmatch(r'(?s)\s*(?:([0-3])\s+)?(-?\d{1,18})\s+(?:"(.*)"|(\S.*?))\s*', record)
        if not match:
            warnings.append(f"the line {record[:60]!r} of $PhysicalNames is not understood")
        elif name := match[3] or match[4]:
            names[int(match[1] or -1), int(match[2])] = name
            if "\n" in name:
                warnings.append(f"the name {name[:60]!r} is broken across lines")
    return names


def name_groups(raw: RawMesh, sections: list[bytes], is_version_2: bool) -> None:
    """Name the groups. In a number without a name, a sign is an orientation, and 0 no group."""
    given = {
        key: name for section in sections for key, name in _names(section, raw.warnings).items()
    }
    present = {
        (block.dim, tag)
        for block in raw.blocks
        if block.tags is not None
        for tag in np.unique(block.tags).tolist()
    }
    given |= {(dim, tag): given[-1, tag] for dim, tag in present if (-1, tag) in given}
    # Gmsh itself writes no sign in format 2, so there both signs are two groups.
    turned = {
        (dim, tag)
        for dim, tag in present
        if tag < 0 and (dim, tag) not in given and not (is_version_2 and (dim, -tag) in present)
    }
    if turned and is_version_2:
        raw.warnings.append(
            f"the physical tags {listing(sorted({tag for _, tag in turned}))} are read without "
            "their signs, as Gmsh does"
        )
    blocks = []
    for block in raw.blocks:
        if (tags := block.tags) is not None:
            if turned:
                is_turned = np.isin(tags, [tag for dim, tag in turned if dim == block.dim])
                block.tags = tags = np.where(is_turned, -tags, tags)
            if is_version_2 and (block.dim, 0) not in given and not tags.all():
                blocks.append(Block(block.kind, block.nodes[tags == 0]))
                block = Block(block.kind, block.nodes[tags != 0], tags[tags != 0])
        blocks.append(block)
    raw.blocks, present = blocks, present | {(dim, -tag) for dim, tag in turned}
    for (dim, tag), name in given.items():
        if dim >= 0:
            raw.names[dim, -tag if tag < 0 and (dim, tag) not in present else tag] = name
    if empty := [name for key, name in raw.names.items() if key not in present]:
        raw.warnings.append(
            f"the groups {listing(empty)} are named, but have no elements"
            + "; format 2.2 loses them with Mesh.SaveAll, so turn that off or export as 4.1"
            * is_version_2
        )
