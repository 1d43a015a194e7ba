"""Warnings that point at the user's own line, and text that is safe to print."""

import contextlib
import os
import re
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    """Warn from the first caller outside this package."""
    warnings.warn(
        message, stacklevel=2, skip_file_prefixes=(_PACKAGE + os.sep, contextlib.__file__)
    )


def printable(text: str) -> str:
    """The text with its control characters escaped, so that a terminal shows them."""
    return re.sub(
        "[\\x00-\\x1f\\x7f-\\x9f\\xad\\u2028-\\u202e\\u2066-\\u2069]",
        lambda match: repr(match[0])[1:-1],
        text,
    )
