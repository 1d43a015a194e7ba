"""The examples in the README and the manual run as they stand."""

import re
import shlex
from pathlib import Path

import pytest

import dolfinx_cr as cr
from dolfinx_cr.cli.main import main

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    text = page.read_text()
    return re.findall(r"(?ms)^```python\n(.*?)^```", text), re.findall(
        r"(?m)^\$ dolfinx-cr (.*)", text
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name
)
@pytest.mark.sweep(4)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    programs, commands = examples(page)
    exec(compile("\n".join(programs), page.name, "exec"), {})
    assert [main(shlex.split(command)) for command in commands] == [0] * len(commands)


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"\.\. (?:auto\w+|data):: (\w+)", (ROOT / "docs" / "api.md").read_text())
    assert sorted(listed) == sorted(cr.__all__)
