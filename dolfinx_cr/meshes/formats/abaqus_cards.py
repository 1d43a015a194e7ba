"""The syntax of Abaqus input files: cards with a keyword, parameters and data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_cr.meshes.formats.numbers import parse_numbers, pieces, words_per_line
from dolfinx_cr.meshes.formats.source import companion, decode, load, plain_text
from dolfinx_cr.meshes.raw import MeshError

MAX_INCLUDES = 1000
#: The parameters that are understood, for the keywords that make the mesh.
PARAMETERS = {
    "INCLUDE": "INPUT",
    "NODE": "NSET INPUT SYSTEM",
    "SYSTEM": "",
    "ELEMENT": "TYPE ELSET INPUT",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE INTERNAL COMBINE PROPERTY TRIM REGIONTYPE MAXRATIO NOOFFSET NOTHICK "
    "SCALETHICK FILLETRADIUS",
    "PART": "NAME",
    "INSTANCE": "NAME PART",
}
#: Keywords that make or move nodes, elements or sets in ways that are not read.
REFUSED = re.compile(
    "NGEN|NFILL|NCOPY|NMAP|ELGEN|ELCOPY|IMPERFECTION|PARAMETERSHAPEVARIATION|IMPORT|ADJUST|EXTERNALFIELD"
    "|SYMMETRICMODELGENERATION|SUBSTRUCTUREPROPERTY|MANIFEST|CONFIGURATION|GEOMETRICMODEL|REFINEMESH"
)
#: Keywords, or their beginnings, that leave the mesh as it is.
HARMLESS = re.compile(
    r"HEADING|PREPRINT|RESTART|END|ASSEMBLY|STEP|PARAMETER|PHYSICAL|UNIT|\w*SECTION|\w*MATERIAL"
    r"|\w*ELASTIC|\w*PLASTIC|DENSITY|VISCO|EXPANSION|CONDUCTIVITY|SPECIFICHEAT|DAMP|DAMAGE|CREEP|EOS"
    r"|DEPVAR|USER(?!ELEMENT)|PERMEAB|LATENT|\w*CONDUCTANCE|ORIENTATION|TRANSFORM|DISTRIBUTION|AMPLITUDE"
    r"|BOUNDARY|INITIALCONDITIONS|TIMEPOINTS|FILTER|MASS|ROTARYINERTIA|NONSTRUCTURAL|SPRING|DASHPOT"
    r"|HEATCAP|CONNECTOR|CONTACT|SURFACE(INTERACTION|BEHAVIOR|PROPERTY|SMOOTHING)|FRICTION|GAP|FILM"
    r"|TIE|MPC|EQUATION|COUPLING|KINEMATIC|DISTRIBUTING|RIGIDBODY|EMBEDDED|NORMAL|NODALTHICKNESS"
    r"|HOURGLASS|TRANSVERSESHEAR|FLUID|ACOUSTIC|\w*OUTPUT|\w*PRINT|\w*FILE|\w*LOAD|STATIC|DYNAMIC"
)


@dataclass
class Card:
    """A keyword and its parameters, in capitals and without blanks, and its data lines."""

    keyword: str
    settings: dict[str, str]
    data: bytes

    def setting(self, name: str) -> str:
        """A parameter that must be given."""
        if not self.settings.get(name):
            raise MeshError(
                f"it is truncated, or its *{self.keyword} lacks {name}; export it again"
            )
        return self.settings[name]

    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, with zero for an omitted one, and how many each line has."""
        if b"<" in self.data and (used := re.search(rb"<\w+>", self.data)):
            raise MeshError(
                f"its *{self.keyword} takes {decode(used[0][:40])} from *PARAMETER, which is not "
                "evaluated; write the numbers in its place"
            )
        text = b"".join(map(_without_commas, pieces(self.data)))
        values, counts = parse_numbers(text), words_per_line(text)
        if len(values) != counts.sum():
            raise MeshError(f"its *{self.keyword} has control characters in it; export it again")
        return values, counts

    def table(self, width: int) -> np.ndarray:
        """The first ``width`` numbers of each line, filled up with zeros."""
        values, counts = self.numbers()
        columns = np.arange(width)
        taken = np.append(values, 0).take(
            (np.cumsum(counts) - counts)[:, None] + columns, mode="clip"
        )
        return np.where(columns < counts[:, None], taken, 0)

    def lines(self) -> list[list[str]]:
        """The entries of each data line, as text."""
        return [entries for line in decode(self.data).split("\n") if (entries := _entries(line))]


def _without_commas(lines: bytes) -> bytes:
    lines = re.sub(rb",(?=[ \t]*,[ \t,]*+[^\s,])", b",0", lines)
    return re.sub(rb"\n[ \t]*,(?=[ \t,]*+[^\s,])", b"\n0,", b"\n" + lines).replace(b",", b" ")


def _entries(line: str) -> list[str]:
    entries = (entry.strip() for entry in re.findall(r'(?:"[^"]*"|[^,])+', line))
    return [entry.replace('"', "") for entry in entries if entry]


def _in_full(word: str, known: list[str]) -> str:
    """Keywords and parameters may be shortened while they stay unique."""
    word = "".join(word.upper().split())
    longer = [name for name in known if name.startswith(word)]
    return longer[0] if len(longer) == 1 and word not in known else word


def _parse(card: bytes) -> Card:
    # After a comma the keyword line goes on, unless the comma is only left over.
    going_on = (
        rb"(?i)(?:.*,[ \t]*\n(?=[ \t]*"
        rb"(?:[a-z][\w ]*=|(?:gen(?:erate)?|internal|unsorted)\s*(?:,|\n))))*.*"
    )
    line = re.match(going_on, card)
    assert line is not None
    word, *entries = _entries(decode(line[0]).replace("\n", "")) or [""]
    keyword, settings = _in_full(word, list(PARAMETERS)), {}
    for name, _, value in (entry.partition("=") for entry in entries):
        known = PARAMETERS.get(keyword, "").split()
        settings[name := _in_full(name, known)] = value.strip()
        if keyword in PARAMETERS and name not in known:
            raise MeshError(
                f"the parameter {name[:40]} of *{keyword} is not read; write a flat input "
                "file that "
                "lists all nodes and elements"
            )
    return Card(keyword, settings, card[line.end() + 1 :])


def _without_comments(data: bytes) -> bytes:
    return re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + plain_text(data))


def each_card(path: Path, data: bytes) -> Iterator[Card]:
    """The cards of a file, with included files in their places."""
    opened: list[Path] = []

    def contents(name: str, parents: list[Path]) -> bytes:
        try:
            file = companion(parents[-1], name, "included file")
        except MeshError:
            file = companion(path, name, "included file")
        opened.append(file)
        if any(map(file.samefile, parents)) or len(opened) > MAX_INCLUDES or len(parents) > 20:
            raise MeshError(f"the file {name} includes itself, or is included too often")
        return expanded(load(file), [*parents, file])

    def expanded(text: bytes, parents: list[Path]) -> bytes:
        return re.sub(
            rb"(?i)\n[ \t]*\*([ \t]*include[ \t]*,\s*.*)",
            lambda match: contents(_parse(match[1]).setting("INPUT"), parents),
            _without_comments(text),
        )

    text = expanded(data, [path])
    stars = list(re.finditer(rb"\n[ \t]*\*", text))
    ends = [star.start() + 1 for star in stars[1:]] + [len(text)]
    for star, end in zip(stars, ends, strict=False):
        card = _parse(text[star.end() : end])
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.settings:
            card.data += contents(card.setting("INPUT"), [path]) + b"\n"
        yield card
