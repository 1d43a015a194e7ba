"""Groups from arrays of cell data, for formats that do not say which array holds them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np

from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.meshes.raw import Block, MeshError, is_marked, listing

#: Elements, and the place of each in the arrays of cell data.
type Indexed = tuple[Block, np.ndarray]
#: The elements of one piece of a mesh, and its arrays by name.
type Piece = tuple[list[Indexed], Mapping[str, np.ndarray]]

_TAG_NAMES = (
    "gmsh:physical",
    "CellEntityIds",
    "medit:ref",
    "netgen:index",
    "name_to_read",
    "ModelFaceID",
)
#: Gmsh's curves and surfaces: groups only if there are no others.
_LAST_RESORT = "gmsh:geometrical"
#: Arrays that number the elements, in SimVascular, OpenGeoSys and VTK.
_NUMBERING = re.compile(r"(Global\w*|Element_?|Cell_?)I[Dd]s?$|bulk_\w+_ids$|vtk[A-Z]")
#: An array with so many values, all different, numbers them too.
_MANY = 100


@dataclass
class Choice:
    """What the caller knows about the file that is being read.

    Attributes:
        array: The name of the array that holds the groups, if the user gave one.
        dim: That of the mesh, for a facet file.
        seen: Receives the names of all arrays.
    """

    array: str | None = None
    dim: int = 0
    seen: set[str] = field(default_factory=set)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Have the readers follow it."""
        token = _choice.set(self)
        try:
            yield
        finally:
            _choice.reset(token)


_choice = ContextVar[Choice]("choice")


def wanted_sets(dims: Mapping[str, int]) -> set[str]:
    """Of sets of tags with these dimensions, all but the rivals of one that the user named."""
    (choice := _choice.get(Choice())).seen.update(dims)
    chosen = dims.get(choice.array or "")
    return {name for name, dim in dims.items() if dim != chosen or name == choice.array}


def _are_whole(values: np.ndarray) -> bool:
    if values.dtype.kind != "f":
        return values.dtype.kind in "iub"
    known = values[is_marked(values)]
    return bool(known.any() and np.all(known == np.rint(known)))


def _all_differ(values: np.ndarray) -> bool:
    return len(np.unique(values, equal_nan=True)) == len(values)


def _rank(name: str, values: np.ndarray) -> tuple[int, ...]:
    known = _TAG_NAMES.index(name) if name in _TAG_NAMES else len(_TAG_NAMES)
    is_constant = bool(np.all(values == values[0]))
    return name == _LAST_RESORT, known, values.dtype.kind == "f", is_constant, _all_differ(values)


def _adds_groups(values: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether the values tell elements apart that the chosen ones do not."""
    numbers = [np.unique(array, return_inverse=True)[1] for array in (chosen, values)]
    return len(number_rows(np.column_stack(numbers))[1]) > int(numbers[0].max()) + 1


def _choose(arrays: Mapping[str, np.ndarray], what: str, warnings: list[str]) -> str | None:
    (choice := _choice.get(Choice())).seen.update(arrays)
    if choice.array is not None and choice.array in arrays:
        if arrays[choice.array].any() and not _are_whole(arrays[choice.array]):
            raise MeshError(f"its array {choice.array!r} does not hold whole numbers; name another")
        return choice.array
    arrays = {name: values for name, values in arrays.items() if not _NUMBERING.match(name)}
    whole = {
        name: values
        for name, values in arrays.items()
        if _are_whole(values)
        and (name in _TAG_NAMES or len(values) < _MANY or not _all_differ(values))
    }
    if not whole:
        if what == "facets" and (unused := [name for name, v in arrays.items() if v.any()]):
            warnings.append(
                f"its facets have no tags, as {listing(unused)} does not hold whole numbers, or "
                "only numbers them"
            )
        return None
    chosen = min(whole, key=lambda name: _rank(name, whole[name]))
    others = [name for name in whole if name not in (chosen, _LAST_RESORT)]
    # A guessed array may only number the elements, so then a coarser one is a rival too.
    is_guess = chosen not in _TAG_NAMES
    if others := [
        name
        for name in others
        if _adds_groups(values := whole[name], whole[chosen])
        or (is_guess and np.any(values != values[0]) and _adds_groups(whole[chosen], values))
    ]:
        warnings.append(
            f"the groups of its {what} are taken from {chosen!r}, and not from {listing(others)}; "
            "name the right one with array= or --array"
        )
    values = whole[chosen]
    if values.dtype.kind == "u" and np.any(is_marked(values) & (values >= 2**63)):
        warnings.append(f"values of {chosen!r} from 2^63 on are read as negative numbers")
    return chosen


def _tagged(block: Block, values: np.ndarray) -> list[Block]:
    if (has := is_marked(values)).all():
        return [Block(block.kind, block.nodes, values.astype(np.int64))]
    return [block, Block(block.kind, block.nodes[has], values[has].astype(np.int64))]


def tagged(block: Block, values: np.ndarray) -> list[Block] | None:
    """The elements with these tags, or ``None`` if the values are no whole numbers."""
    return _tagged(block, values) if _are_whole(values) else None


def pieces_with_tags(
    pieces: Sequence[Piece], warnings: list[str], top: int = 0
) -> list[list[Block]]:
    """The blocks of each piece with their tags. The mesh has at least the dimension ``top``.

    The best array for each dimension is chosen once for all pieces that have the same arrays: on
    its own, a piece in which the tags are constant would prefer another.
    """
    alike = defaultdict[tuple[int, frozenset[str]], list[tuple[int, Block, np.ndarray]]](list)
    for index, (parts, arrays) in enumerate(pieces):
        for block, places in parts:
            if len(places):
                alike[block.dim, frozenset(arrays)].append((index, block, places))
    blocks = [list[Block]() for _ in pieces]
    top = max(top, _choice.get(Choice()).dim, *(dim for dim, _ in alike))
    for (dim, _), own in sorted(alike.items(), key=lambda item: -item[0][0]):
        joined = {
            name: np.concatenate([pieces[index][1][name][places] for index, _, places in own])
            for name in pieces[own[0][0]][1]
        }
        what = {0: "cells", 1: "facets"}.get(top - dim, "points and edges")
        name = _choose(joined, what, warnings)
        for index, block, places in own:
            blocks[index] += (
                [block] if name is None else _tagged(block, pieces[index][1][name][places])
            )
    return blocks


def with_tags(
    parts: list[Indexed], arrays: Mapping[str, np.ndarray], warnings: list[str]
) -> list[Block]:
    """The blocks of a mesh in one piece, with their tags."""
    return pieces_with_tags([(parts, arrays)], warnings)[0]
