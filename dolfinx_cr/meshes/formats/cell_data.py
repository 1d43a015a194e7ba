"""Groups from arrays of cell data, for formats that do not say which array holds them."""

from collections.abc import Mapping

import numpy as np

from dolfinx_cr.common.rows import number_rows
from dolfinx_cr.meshes.raw import Block, listing

#: Elements, and the place of each in the arrays of cell data.
type Indexed = tuple[Block, np.ndarray]

_TAG_NAMES = ("gmsh:physical", "CellEntityIds", "medit:ref", "netgen:index", "name_to_read")
#: Gmsh's curves and surfaces: groups only if there are no others.
_LAST_RESORT = "gmsh:geometrical"


def _are_whole(values: np.ndarray) -> bool:
    if values.dtype.kind != "f":
        return values.dtype.kind in "iub"
    known = values[~np.isnan(values)]
    return bool(known.any() and np.all((known == np.rint(known)) & (np.abs(known) < 2**63)))


def _rank(name: str, values: np.ndarray) -> tuple[int, ...]:
    known = _TAG_NAMES.index(name) if name in _TAG_NAMES else len(_TAG_NAMES)
    return name == _LAST_RESORT, known, values.dtype.kind == "f", bool(np.all(values == values[0]))


def _adds_groups(values: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether the values tell elements apart that the chosen ones do not."""
    numbers = [np.unique(array, return_inverse=True)[1] for array in (chosen, values)]
    return len(number_rows(np.column_stack(numbers))[1]) > int(numbers[0].max()) + 1


def _choose(arrays: Mapping[str, np.ndarray], what: str, warnings: list[str]) -> str | None:
    whole = {name: values for name, values in arrays.items() if _are_whole(values)}
    if not whole:
        if what == "facets" and (unused := [name for name, v in arrays.items() if v.any()]):
            warnings.append(
                f"its facets have no groups, as {listing(unused)} does not hold whole numbers"
            )
        return None
    chosen = min(whole, key=lambda name: _rank(name, whole[name]))
    others = [name for name in whole if name not in (chosen, _LAST_RESORT)]
    if others := [name for name in others if _adds_groups(whole[name], whole[chosen])]:
        warnings.append(
            f"the groups of its {what} are taken from {chosen!r}, and not from {listing(others)}; "
            "remove the arrays that you do not mean"
        )
    if whole[chosen].dtype.kind == "u" and whole[chosen].max() >= 2**63:
        warnings.append(f"values of {chosen!r} from 2^63 on are read as negative numbers")
    return chosen


def with_tags(
    parts: list[Indexed], arrays: Mapping[str, np.ndarray], warnings: list[str]
) -> list[Block]:
    """The blocks with their tags, from the best array for each dimension. NaN is no tag."""
    parts = [part for part in parts if len(part[1])]
    arrays = {name: values for name, values in arrays.items() if not name.startswith("vtk")}
    blocks, dims = [], sorted({block.dim for block, _ in parts}, reverse=True)
    for dim in dims:
        own = [part for part in parts if part[0].dim == dim]
        places = np.concatenate([places for _, places in own])
        what = {0: "cells", 1: "facets"}.get(dims[0] - dim, "points and edges")
        name = _choose({name: values[places] for name, values in arrays.items()}, what, warnings)
        for block, places in own:
            if name is None:
                blocks.append(block)
            elif (has := arrays[name][places] == arrays[name][places]).all():
                blocks.append(Block(block.kind, block.nodes, arrays[name][places].astype(np.int64)))
            else:
                tags = arrays[name][places[has]].astype(np.int64)
                blocks += [block, Block(block.kind, block.nodes[has], tags)]
    return blocks
