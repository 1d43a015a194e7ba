"""The index of a time series for ParaView. The data files lie in one folder beside it."""

import re
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from dolfinx_cr.common.atomic import replacing

#: A data file: the folder of its series, and the token of its step.
_STEP = re.compile(r"([^/]*-steps-[0-9a-f]{8})/(step-[0-9a-f]{8})000000\.pvtu")
#: The folders to which this process has added a step.
_own_folders: set[Path] = set()


def read_index(path: Path) -> list[tuple[float, str]]:
    """The time and the file of each data set; none if this is no index."""
    try:
        entries = ElementTree.parse(path).iter("DataSet")
        return [(float(entry.get("timestep", 0)), entry.get("file", "")) for entry in entries]
    except (FileNotFoundError, ElementTree.ParseError, ValueError):
        return []


def series_folder(path: Path, steps: list[tuple[float, str]]) -> Path | None:
    """The folder of the steps, if ``write`` made this index for a series of this name."""
    names = {match and match[1] for match in (_STEP.fullmatch(file) for _, file in steps)}
    name = names.pop() if len(names) == 1 else None
    return path.with_name(name) if name and name[:-15] == path.stem else None


def _write_index(path: Path, steps: list[tuple[float, str]]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for time, name in steps:
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=name)
    ElementTree.indent(root)
    with replacing(path) as index:
        ElementTree.ElementTree(root).write(index, encoding="utf-8", xml_declaration=True)


def _remove(folder: Path, steps: list[tuple[float, str]]) -> None:
    tokens = {Path(name).name[:13] for _, name in steps}
    for old in folder.iterdir() if tokens and folder.is_dir() else ():
        if old.name[:13] in tokens:
            old.unlink()


def cut_series(path: Path, time: float) -> bool:
    """Drop the steps after a time, if some come before; returns whether there are such."""
    steps = read_index(path)
    folder, kept = series_folder(path, steps), [step for step in steps if step[0] <= time]
    if folder is None or not kept:
        return False
    _write_index(path, kept)
    _remove(folder, steps[len(kept) :])
    return True


@dataclass
class NextStep:
    """Where a step goes, and which earlier ones stay."""

    path: Path
    time: float
    folder: Path
    kept: list[tuple[float, str]]
    dropped: list[tuple[float, str]]

    @classmethod
    def plan(cls, path: Path, time: float, append: bool | None) -> "NextStep":
        """Continue the series if asked to or, by default, if the time shows that."""
        steps = read_index(path)
        folder = series_folder(path, steps)
        if append is None:
            append = folder is not None and (
                time > steps[-1][0] or (time > steps[0][0] and folder.resolve() in _own_folders)
            )
        if append and folder is None and path.exists():
            raise ValueError(f"{path}: holds no series to add to; choose another name.")
        if not append or folder is None or not folder.is_dir():
            folder, steps = path.with_name(f"{path.stem}-steps-{secrets.token_hex(4)}"), []
        folder.mkdir(exist_ok=True)
        kept = [step for step in steps if step[0] < time]
        return cls(path, time, folder, kept, steps[len(kept) :])

    def publish(self, draft: Path) -> None:
        """List the complete step whose own index is ``draft``."""
        ((_, file),) = read_index(draft)
        _write_index(self.path, [*self.kept, (self.time, f"{self.folder.name}/{file}")])
        _own_folders.add(self.folder.resolve())
        draft.unlink()
        _remove(self.folder, self.dropped)

    def abandon(self) -> None:
        """Remove the folder if it was made for this step alone."""
        if not self.kept and not self.dropped:
            shutil.rmtree(self.folder, ignore_errors=True)
