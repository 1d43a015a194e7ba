"""Warnings that point at the user's own line."""

import contextlib
import os
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    """Warn from the first caller outside this package."""
    warnings.warn(
        message, stacklevel=2, skip_file_prefixes=(_PACKAGE + os.sep, contextlib.__file__)
    )
