"""A table of numbers in a text file, as spreadsheets and instruments save it."""

import codecs
import csv
import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

#: The comma is last, as it may be the decimal mark. A space stands for any run of blanks.
SEPARATORS = "\t;| ,"
#: The most bytes in a file.
MAX_SIZE = 2**26
_NUMERAL = re.compile(r"[+-]?\.?\d(?:[\d.,'’]*[\d.])?(?:[eEdD][+-]?\d+)?")
#: A spreadsheet's errors, such as #N/A and #VALUE!, are none.
_COMMENT = re.compile(r'[ \t"]*(%|#(?!N/?[AV]|[A-Z/0]+[!?]))')
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Table:
    """The numbers (row, column), the line of each row, and the rows of text above, lowest first."""

    values: np.ndarray
    lines: list[int]
    headers: list[list[str]]


def _text_of(path: Path) -> str:
    with path.open("rb") as stream:
        data = stream.read(MAX_SIZE + 1)
    if len(data) > MAX_SIZE:
        raise ValueError(f"it is past the limit of {MAX_SIZE // 2**20} MiB; keep fewer rows")
    encoding = next((name for bom, name in _BOMS.items() if data.startswith(bom)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is no text file; save the sheet as CSV")
    return text.replace("−", "-").removesuffix("\x1a")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _numerals(cells: list[str]) -> dict[int, str]:
    """Those from the first filled cell up to any remark, by their columns."""
    filled = ((column, cell) for column, cell in enumerate(cells) if cell)
    return dict(takewhile(lambda pair: _NUMERAL.fullmatch(pair[1]), filled))


def _number(text: str, mark: str, may_group: bool) -> float:
    """NaN if it is none with this decimal mark."""
    groups = "['’" + ",."[mark == ","] + "]"
    if may_group and re.match(rf"[+-]?[1-9]\d{{0,2}}({groups}\d{{3}})+(\{mark}\d*)?$", text):
        text = re.sub(groups, "", text)
    try:
        return (
            np.nan
            if re.search(groups, text)
            else float(re.sub("[dD]", "e", text).replace(",", "."))
        )
    except ValueError:
        return np.nan


def _numbers(rows: dict[int, list[str]], separator: str) -> np.ndarray:
    """One decimal mark holds for the whole table; the other may group thousands."""
    # Between commas, "1,200" is more likely to be grouped than not.
    for may_group in (False, True)[separator == "," :]:
        readings = [
            np.array([[_number(text, mark, may_group) for text in row] for row in rows.values()])
            for mark in ".,"
        ]
        fitting = [values for values in readings if np.isfinite(values).all()]
        if fitting and np.array_equal(fitting[0], fitting[-1]):
            return fitting[0]
    if fitting:
        raise ValueError("its decimal mark is unclear; save it without separators of thousands")
    line = list(rows)[max(np.argmin(np.isfinite(values).all(axis=1)) for values in readings)]
    raise ValueError(f"line {line} has a number that is not finite, or has another decimal mark")


def _looks_like_a_row(cells: list[str], columns: list[int]) -> bool:
    """Whether it has a number in one of these columns, and no more cells than a row would."""
    numbers = [k for k, cell in enumerate(cells) if _NUMERAL.fullmatch(cell)]
    is_short = not any(cells[columns[-1] + 1 :])
    return not set(numbers).isdisjoint(columns) and (is_short or numbers[0] == columns[0])


def read_table(path: Path) -> Table:
    """Two or more columns, below any title and header. No row among them is passed over."""
    lines = dict(enumerate(re.split(r"\r\n|\r|\n", _text_of(path)), start=1))
    lines = {number: line for number, line in lines.items() if line.strip(SEPARATORS + '"\xa0')}
    last = list(lines.values())[-200:]
    separator = max(SEPARATORS, key=lambda s: sum(len(_numerals(_cells(x, s))) > 1 for x in last))
    above, rows, columns = [list[str]()], dict[int, list[str]](), list[int]()
    for number, line in lines.items():
        is_comment = _COMMENT.match(line)
        cells = _cells(line.lstrip("#%") if is_comment else line, separator)
        found = {} if is_comment else _numerals(cells)
        if not rows and len(found) < 2:
            above.append(cells)
        elif not is_comment:
            columns = columns or list(found)
            if list(found) != columns:
                raise ValueError(
                    f"line {number} does not have the {len(columns)} numbers of the first row: "
                    f"{line.strip()[:40]!r}; complete it, or delete it"
                )
            rows[number] = list(found.values())
    if len(rows) < 2:
        raise ValueError("it needs two or more rows with two numbers each")
    if _looks_like_a_row(above[-1], columns):
        raise ValueError(
            f"the row before line {min(rows)} lacks a number; complete it, or delete it"
        )
    headers = [
        cells for cells in above if len(cells) > columns[-1] and all(cells[k] for k in columns[-2:])
    ]
    # A row of units may stand between the header and the numbers.
    names = [[cells[k] for k in columns] for cells in reversed(headers[-2:])]
    return Table(_numbers(rows, separator), list(rows), names)
