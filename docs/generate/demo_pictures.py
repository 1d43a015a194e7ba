"""Run the demos in full, all or those named, and store their pictures for the site."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
WIDEST = 1200


def store_picture(name: str) -> None:
    """With a palette, which makes the file a third as large."""
    print(f"== {name}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, ROOT / f"demos/demo_{name}.py"], cwd=folder, check=True)
        if (path := Path(folder) / f"output/{name}.png").exists():
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((WIDEST, WIDEST))
            picture.quantize().save(ROOT / "docs/images" / path.name, optimize=True)


if __name__ == "__main__":
    names = sorted(path.stem.removeprefix("demo_") for path in ROOT.glob("demos/demo_*.py"))
    for name in sys.argv[1:] or names:
        store_picture(name)
