"""Arguments that several subcommands share, and the limits on their size."""

import argparse
import re
import warnings
from math import comb
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_cr.common.geometry import SIMPLEX, facet_mask
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.elements.family import MAX_DEGREE, checked_degree
from dolfinx_cr.meshes.builtin import builtin_size, is_builtin
from dolfinx_cr.meshes.mesh_data import MeshData
from dolfinx_cr.meshes.read import read_mesh
from dolfinx_cr.output.plot import check_picture_path

#: Most unknowns in one problem, counted as cells × (dimension + 1) × dim P_{p-1}.
MAX_UNKNOWNS = 50_000_000


def degrees(text: str) -> list[int]:
    """Degrees written as 4, 1-6 or 1,3,5."""
    found: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,18})(?:(?:-|:|\.\.)([0-9]{1,18}))?\s*", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a positive integer, or a rising range such as 1-6"
            )
        if last > max(MAX_DEGREE.values()):
            raise argparse.ArgumentTypeError(
                f"{last} is past the limit of {MAX_DEGREE['triangle']} in 2D and "
                f"{MAX_DEGREE['tetrahedron']} in 3D"
            )
        found |= set(range(first, last + 1))
    return sorted(found)


def one_degree(text: str) -> int:
    """A single degree."""
    degree, *others = degrees(text)
    if others:
        raise argparse.ArgumentTypeError("give a single degree")
    return degree


def require_size(dim: int, cells: int, degree: int) -> None:
    """Refuse a problem that is past the limits."""
    checked_degree(degree, SIMPLEX[dim].name)
    unknowns = cells * (dim + 1) * comb(degree - 1 + dim, dim)
    if unknowns > MAX_UNKNOWNS:
        raise ValueError(
            f"about {unknowns:,} unknowns are past the limit of {MAX_UNKNOWNS:,}; use fewer "
            "cells or a lower degree"
        )


def is_builtin_mesh(name: str) -> bool:
    """Whether the name is that of a built-in mesh, as rank 0 sees the files."""
    return on_root(MPI.COMM_WORLD, lambda: is_builtin(name))


def load_mesh(name: str, degree: int, refinements: int = 0) -> MeshData:
    """Read a mesh for a problem of this degree; a built-in one is checked before it is made."""
    if is_builtin_mesh(name):
        dim, _, cells = builtin_size(name)
        require_size(dim, cells * 2 ** (dim * refinements), degree)
    data = read_mesh(name)
    dim = data.mesh.topology.dim
    cells = data.mesh.topology.index_map(dim).size_global
    require_size(dim, cells * 2 ** (dim * refinements), degree)
    return data


def group_mask(data: MeshData, names: str) -> np.ndarray:
    """Mark the facets of one boundary, or of several that are separated by commas."""
    parts = (
        [names] if names in data.facet_names().values() else [n.strip() for n in names.split(",")]
    )
    return facet_mask(data.mesh, data.facets(*parts))


def add_plot_option(parser: argparse.ArgumentParser, what: str) -> None:
    """``--plot``, with or without a file name."""
    parser.add_argument(
        "--plot", nargs="?", const="", metavar="FILE", help=f"{what} (.png, .pdf or .svg)"
    )


def default_path(arguments: argparse.Namespace, suffix: str) -> Path:
    """A file in the working folder, named after the mesh and the subcommand."""
    return Path(f"{Path(arguments.mesh).stem.replace(':', '-')}_{arguments.command}{suffix}")


def picture_path(arguments: argparse.Namespace, default: Path) -> Path:
    """Where the picture goes; checked now, so that no work is lost to a bad name."""
    path = Path(arguments.plot) if arguments.plot else default
    on_root(MPI.COMM_WORLD, lambda: check_picture_path(path))
    return path


def optional_picture(arguments: argparse.Namespace, default: Path) -> Path | None:
    """The same for a picture that is drawn unasked, where a missing Matplotlib is no error."""
    try:
        return None if arguments.no_plot else picture_path(arguments, default)
    except ModuleNotFoundError as error:
        if arguments.plot is not None:
            raise
        warnings.warn(f"no picture is drawn. {error}", stacklevel=1)
        return None
