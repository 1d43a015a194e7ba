"""Abaqus input files: nodes, elements, and sets and surfaces as groups.

meshio knows only some of the planar element types, and reads no surfaces.
"""

from pathlib import Path

from dolfinx_cr.meshes.formats.abaqus_cards import HARMLESS, REFUSED, Card, each_card
from dolfinx_cr.meshes.formats.abaqus_model import Model
from dolfinx_cr.meshes.formats.abaqus_part import Part
from dolfinx_cr.meshes.raw import MeshError, RawMesh, listing


def _instances(cards: list[Card], warnings: list[str]) -> dict[str, Part]:
    """Each placed part by its name, and last what stands outside all parts, with an empty name."""
    parts, instances, outside = dict[str, Part](), dict[str, Part](), Part()
    current, opening, unknown, in_step = outside, None, [], False
    for card in cards:
        match card.keyword:
            case "NODE":
                current.add_nodes(card)
            case "SYSTEM":
                current.set_system(card)
            case "ELEMENT":
                current.add_elements(card)
            case "ELSET" | "NSET" | "SURFACE":
                current.sets.append((card, None))
            case "PART":
                current = parts[card.setting("NAME").upper()] = Part()
            case "INSTANCE":
                if (source := card.setting("PART")).upper() not in parts:
                    raise MeshError(f"it places the part {source}, which it does not define")
                if (name := card.setting("NAME")).upper() in map(str.upper, instances):
                    raise MeshError(f"it has two instances called {name}; rename one")
                current = instances[name] = parts[source.upper()].copy()
                opening = card
            case "ENDPART" | "ENDINSTANCE":
                if opening is not None:
                    current.place(opening)
                current, opening = outside, None
            case "STEP" | "ENDSTEP":
                in_step = card.keyword == "STEP"
            case keyword if REFUSED.match(keyword):
                raise MeshError(
                    f"its keyword *{keyword} makes or moves nodes or elements, and is not read; "
                    "write a flat input file that lists them all"
                )
            case keyword if not (in_step or HARMLESS.match(keyword)):
                unknown.append(f"*{keyword}")
    if opening is not None:
        current.place(opening)
    if unknown:
        warnings.append(
            f"its keyword {listing(dict.fromkeys(unknown))} is unknown, and is not read"
        )
    if not instances:
        instances = {name: part for name, part in parts.items() if part.elements}
        if len(instances) > 1:
            raise MeshError("it has several parts, but no assembly that places them; add one")
    return instances | {"": outside}


def read_abaqus(path: Path, data: bytes) -> RawMesh:
    """Read the assembled mesh. Element sets, surfaces and node sets become groups."""
    cards, warnings = list(each_card(path, data)), list[str]()
    instances = _instances(cards, warnings)
    if not any(p.nodes for p in instances.values()) or not any(
        p.elements for p in instances.values()
    ):
        raise MeshError("it is truncated, or lacks *NODE or *ELEMENT; export it again")
    model = Model(instances, warnings)
    # The format has no counts, so spare nodes are the only sign of lost elements.
    if cards[-1].keyword == "ELEMENT" and model.has_spare_nodes():
        if not cards[-1].data.endswith(b"\n"):
            raise MeshError("it seems truncated within its elements; export it again")
        warnings.append("it ends with its elements and has unused nodes, so it may be truncated")
    model.add_groups()
    return model.raw
