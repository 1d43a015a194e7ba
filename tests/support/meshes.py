"""Meshes with moved vertices and shuffled numbers."""

import itertools
import json
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, mesh
from scipy.spatial import Delaunay

from dolfinx_cr.common.internals import new_mesh
from dolfinx_cr.meshes.partition import ghosted_mesh

WORLD = MPI.COMM_WORLD
CELL = {2: "triangle", 3: "tetrahedron"}
REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "inf_sup.json").read_text())


def kuhn(dim, n):
    """Points and cells of the unit square or cube, cut along its diagonals."""
    index = np.arange((n + 1) ** dim).reshape((n + 1,) * dim)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * dim, indexing="ij"), -1)
    corners = index[(slice(n),) * dim].reshape(-1, 1)
    strides = [(n + 1) ** axis for axis in range(dim)]
    cells = [corners + np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    return points.reshape(-1, dim), np.concatenate(cells)


def moved(dim, n, seed=0, amount=0.15):
    """The same with its vertices moved at random; the domain stays as it is."""
    points, cells = kuhn(dim, n)
    shift = np.random.default_rng(seed).uniform(-amount, amount, points.shape) / n
    return points + shift * (points > 0) * (points < 1), cells


def shuffle(points, cells, seed=0):
    """Renumber the vertices, the cells, and the vertices within each cell."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(points))
    cells = rng.permuted(np.argsort(order)[np.asarray(cells)], axis=1)
    return np.asarray(points, dtype=float)[order], rng.permutation(cells)


def build(points, cells, comm=WORLD, *, empty_rank=False, ghosts=True, degree=1):
    """Distribute a mesh; with ``empty_rank``, rank 0 owns nothing unless it is alone."""
    points, cells = np.asarray(points, dtype=float), np.asarray(cells)
    dim = points.shape[1]

    def avoid_rank_zero(links, ghosting):
        owner = 1 + np.arange(links.num_nodes) % (comm.size - 1)
        return graph.adjacencylist(owner.astype(np.int32).reshape(links.num_nodes, 1))

    domain = ufl.Mesh(basix.ufl.element("Lagrange", CELL[dim], degree, shape=(dim,)))
    keep = slice(None) if comm.rank == 0 else slice(0)
    mode = mesh.GhostMode.shared_facet if ghosts and not empty_rank else mesh.GhostMode.none
    if empty_rank:
        return new_mesh(comm, cells[keep], domain, points[keep], avoid_rank_zero, mode)
    return ghosted_mesh(comm, cells[keep], domain, points[keep], mode)


def unit_mesh(dim, n, comm=WORLD, seed=0, scale=1.0, **options):
    points, cells = shuffle(*moved(dim, n, seed), seed)
    return build(scale * points, cells, comm, **options)


def two_pieces(dim, n, comm=WORLD, **options):
    """Two unit squares or cubes, the second one at 2 < x < 3."""
    points, cells = moved(dim, n)
    both = np.vstack([points, points + 2 * np.eye(dim)[0]]), np.vstack([cells, cells + len(points)])
    return build(*shuffle(*both), comm, **options)


def curved_mesh(dim, n, comm=WORLD):
    """Quadratic cells on a bent square or cube; interior facets are curved too."""
    points, cells = shuffle(*moved(dim, n))
    ends = np.sort(cells[:, basix.topology(basix.CellType[CELL[dim]])[1]], axis=2)
    edges, number = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    nodes = np.vstack([points, points[edges].mean(axis=1)])
    cells = np.hstack([cells, len(points) + number.reshape(len(cells), -1)])
    return build(nodes + 0.12 * np.sin(np.pi * np.roll(nodes, 1, axis=1)), cells, comm, degree=2)


def reference_mesh(name, comm=WORLD, scale=1.0, **options):
    points, cells = shuffle(REFERENCE[name]["points"], REFERENCE[name]["cells"])
    return build(scale * points, cells, comm, **options)


def side(domain, axis, *values):
    """Boundary facets on which a coordinate has one of these values."""
    found = [
        mesh.locate_entities_boundary(
            domain, domain.topology.dim - 1, lambda x, v=value: np.abs(x[axis] - v) < 1e-12
        )
        for value in values
    ]
    return np.concatenate(found)


def all_but_right(domain):
    """The boundary of the unit square or cube without its side x = 1."""
    others = [side(domain, axis, 0, 1) for axis in range(1, domain.topology.dim)]
    return np.concatenate([side(domain, 0, 0), *others])


def open_on_the_right(domain):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: x[0] < 0.9)


def strip(length, width):
    """Points (along, across) in the unit square, and the triangles of a grid on them."""
    index = np.arange((length + 1) * (width + 1)).reshape(length + 1, width + 1)
    a, b, c, d = (
        corner.ravel()
        for corner in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    along, across = np.divmod(index.ravel(), width + 1)
    return along / length, across / width, np.vstack([np.c_[a, b, c], np.c_[a, c, d]])


def spiral(length, width, turns=4):
    along, across, cells = strip(length, width)
    angle, radius = 2 * np.pi * turns * along, 1 + turns * along + 0.8 * across
    return shuffle(np.c_[radius * np.cos(angle), radius * np.sin(angle)], cells)


def boundary_layer(length, width):
    """Layers on a half circle, the thinnest some 10,000 times longer than they are thick."""
    along, across, cells = strip(length, width)
    radius = 1 + 1e-5 * (1e4**across - 1)
    return shuffle(np.c_[radius * np.cos(np.pi * along), radius * np.sin(np.pi * along)], cells)


def graded(count, seed=0):
    """An unstructured mesh whose cells shrink 10,000-fold towards the origin."""
    rng = np.random.default_rng(seed)
    angle, radius = rng.uniform(0, 2 * np.pi, count), 1e-4 ** rng.uniform(0, 1, count)
    points = np.c_[radius * np.cos(angle), radius * np.sin(angle)]
    triangulation = Delaunay(points)
    used, cells = np.unique(triangulation.simplices, return_inverse=True)
    return shuffle(points[used], cells.reshape(-1, 3), seed)


def islands(count, n):
    """Separate squares that lie across each other, so that no straight cut parts them."""
    points, cells = moved(2, n)
    return shuffle(
        np.vstack([points + k / 100 for k in range(count)]),
        np.vstack([cells + k * len(points) for k in range(count)]),
    )
