"""The meshes, boundaries and paths that several subcommands take, and the limits on their size."""

import argparse
import warnings
from math import comb
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_cr.common.geometry import SIMPLEX, facet_mask
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.elements.family import checked_degree
from dolfinx_cr.meshes.builtin import builtin_size, is_builtin
from dolfinx_cr.meshes.mesh_data import MeshData
from dolfinx_cr.meshes.read import read_mesh
from dolfinx_cr.output.plot import check_picture_path

#: Most unknowns in one problem, counted as cells × (dimension + 1) × dim P_{p-1}.
MAX_UNKNOWNS = 50_000_000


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


def boundary_masks(data: MeshData, *, by_name: bool) -> dict[tuple[str, Any], np.ndarray]:
    """The facets of each name and tag; or of each name, with its tags as one text."""
    names = data.facet_names()
    groups: dict[tuple[str, Any], list[int]] = {(name, tag): [tag] for tag, name in names.items()}
    if by_name:
        alike = {name: [tag for tag in names if names[tag] == name] for name in names.values()}
        groups = {(name, ", ".join(map(str, tags))): tags for name, tags in alike.items()}
    return {key: facet_mask(data.mesh, data.facets(*tags)) for key, tags in groups.items()}


def load_mesh(arguments: argparse.Namespace, degree: int, refinements: int = 0) -> MeshData:
    """Read a mesh for a problem of this degree; a built-in one is checked before it is made."""
    if is_builtin_mesh(name := arguments.mesh):
        dim, _, cells = builtin_size(name)
        require_size(dim, cells * 2 ** (dim * refinements), degree)
    data = read_mesh(
        name, facets=arguments.facets, periodic=arguments.periodic, array=arguments.array
    )
    dim = data.mesh.topology.dim
    cells = data.mesh.topology.index_map(dim).size_global
    require_size(dim, cells * 2 ** (dim * refinements), degree)
    return data


def group_mask(data: MeshData, names: str) -> np.ndarray:
    """Mark the facets of one boundary, or of several that are separated by commas."""
    parts = [names] if data.tags_of(names) else [name.strip() for name in names.split(",")]
    return facet_mask(data.mesh, data.facets(*parts))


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
