"""Shows on the site the pictures that the tutorial's chapters save."""

import re
import shutil
from pathlib import Path
from typing import Any

from sphinx_gallery.scrapers import figure_rst


def saved_pictures(block: Any, variables: dict[str, Any], settings: dict[str, Any]) -> str:
    """The markup for those that a block of code names."""
    folder = Path(variables["src_file"]).parent
    copies = [
        shutil.copy(folder / name, next(variables["image_path_iterator"]))
        for name in re.findall(r'"(output/\w+\.png)"', block.content)
    ]
    return figure_rst(copies, settings["src_dir"])
