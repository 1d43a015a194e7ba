"""Runs the command in this process."""

import json
import shlex

import pytest

from dolfinx_cr.cli.main import main
from support.meshes import WORLD


@pytest.fixture
def cli(folder, monkeypatch, capfd):
    """Run in this process; give every rank the status and the output of rank 0."""
    monkeypatch.chdir(folder)

    def run(line):
        capfd.readouterr()
        try:
            status = main(shlex.split(line))
        except SystemExit as exit:
            status = exit.code
        out, err = capfd.readouterr()
        assert WORLD.rank == 0 or (out, err) == ("", "")
        assert len(set(WORLD.allgather(status))) == 1
        return status, *WORLD.bcast((out, err))

    return run


@pytest.fixture
def results(cli):
    def run(line):
        status, out, err = cli(line + " --json")
        assert (status, err) == (0, "")
        document = json.loads(out)
        assert document["version"] == 1
        return document

    return run
