"""Running this file makes DOLFINx 0.11 take the calls of 0.12, and refuse those that are gone."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import common, cpp, fem, graph, la, mesh
from dolfinx.fem import bcs

old_create_mesh, old_cell_partitioner = mesh.create_mesh, mesh.create_cell_partitioner
old_partitioner, old_vector = graph.partitioner, la.vector


class DirichletBC(bcs.DirichletBC):
    """It holds the Python wrappers of its space and value."""

    def __init__(self, bc, V, g):
        self._cpp_object, self._V, self._g = bc, V, g

    function_space = property(lambda self: self._V)
    g = property(lambda self: self._g)


def dirichletbc(value, dofs, V=None):
    if isinstance(value, np.ndarray | float):
        value = fem.Constant(V.mesh, value)
    compiled = bcs.dirichletbc(value, dofs, V)._cpp_object
    return DirichletBC(compiled, V or value.function_space, value)


class IndexMap:
    def __init__(self, imap):
        self._cpp_object = imap


def index_map(comm, local_size, ghosts=None, *, tag=1):
    return cpp.common.IndexMap(comm, local_size, *ghosts, tag)


def vector(index_map, bs=1, *, dtype=np.float64):
    return old_vector(index_map, bs, dtype)


def partitioner():
    def partition(comm, parts, links, node_weights, edge_weights, ghosting):
        return graph.AdjacencyList(old_partitioner()(comm, parts, links._cpp_object, ghosting))

    return partition


def create_mesh(comm, cells, e, x, partitioner=None, ghost_mode=mesh.GhostMode.none):
    partition = partitioner or graph.partitioner()

    def as_before(comm, parts, links, ghosting):
        return partition(comm, parts, graph.AdjacencyList(links), None, None, ghosting)._cpp_object

    return old_create_mesh(comm, cells, e, x, old_cell_partitioner(as_before, ghost_mode, 2))


def create_entity_permutations(topology, dim):
    topology._cpp_object.create_entity_permutations()


def get_entity_permutations(topology, dim):
    assert dim == topology.dim - 1
    return topology._cpp_object.get_facet_permutations()


fem.DirichletBC, fem.dirichletbc = DirichletBC, dirichletbc
common.IndexMap, common.index_map = IndexMap, index_map
la.vector, graph.partitioner, mesh.create_mesh = vector, partitioner, create_mesh
mesh.Topology.create_cell_permutations = lambda topology: create_entity_permutations(topology, 0)
mesh.Topology.create_entity_permutations = create_entity_permutations
mesh.Topology.get_entity_permutations = get_entity_permutations
del mesh.create_cell_partitioner, mesh.Topology.get_facet_permutations
