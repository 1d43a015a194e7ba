"""What a subcommand returns, and its two renderings: tables and JSON."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

#: Version of the ``--json`` format. Keys may be added without a change to it.
JSON_VERSION = 1


@dataclass
class Outcome:
    """The results of a subcommand, as data and as paragraphs of text."""

    data: dict[str, Any]
    paragraphs: list[str]


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.7g}"
    if isinstance(value, np.ndarray | list):
        return "(" + ", ".join(map(_cell, value)) + ")"
    return "-" if value is None else str(value)


def table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    """Aligned columns."""
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [
        max(map(len, column)) for column in zip(*cells, *[header] * bool(header), strict=True)
    ]
    if header:
        cells = [list(header), ["-" * width for width in widths], *cells]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(command: str, mesh: str, data: dict[str, Any]) -> str:
    """The versioned document; a number that is not finite becomes null."""
    document = {"version": JSON_VERSION, "command": command, "mesh": mesh} | data
    return json.dumps(_plain(document), indent=2, allow_nan=False)
