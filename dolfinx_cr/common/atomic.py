"""Writing a file so that a failure leaves the earlier one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def prepare_folder(path: Path) -> None:
    """Create the folder for a file, or raise if the file could not be written there."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path}: its folder is not writable; choose another.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a draft to write, and move it to ``path`` if the block ends well."""
    draft = path.with_name(f".{path.stem}-{secrets.token_hex(4)}{path.suffix}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
