"""Run as a script: read a file with one of meshio's modules, and pickle its arrays into another.

It has a process of its own because meshio's readers may loop for ever on a file that is cut short,
allocate what a header asks for, or exit.
"""

import importlib
import pickle
import sys


def main(module: str, source: str, target: str) -> None:
    """Write the contents, or the type and the text of the error."""
    result: object
    try:
        mesh = importlib.import_module(f"meshio.{module}").read(source)
        result = {
            "points": mesh.points,
            "cells": [(block.type, block.data) for block in mesh.cells],
            "families": getattr(mesh, "cell_tags", {}),
            "node_families": getattr(mesh, "point_tags", {}),
        } | {
            name: dict(getattr(mesh, name))
            for name in ("cell_data", "point_data", "cell_sets", "point_sets")
        }
    except BaseException as error:
        result = type(error).__name__, getattr(error, "name", None) or str(error)
    with open(target, "wb") as file:
        pickle.dump(result, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
