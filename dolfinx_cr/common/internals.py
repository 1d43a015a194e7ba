"""What differs between releases of DOLFINx, and every use of a private or C++ name of it or FFCx.

``docs/development.md`` lists the functions. A ``DirichletBC`` gives its space and value as C++
objects in DOLFINx 0.11, and as their Python wrappers from 0.12. The functions here take both.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph
from dolfinx.mesh import EntityMap, Geometry, GhostMode, Mesh, create_mesh
from ffcx.codegeneration import lnodes


def _unwrapped(wrapper: Any) -> Any:
    return getattr(wrapper, "_cpp_object", wrapper)


def become_condition(target: fem.DirichletBC, source: fem.DirichletBC) -> None:
    """Initialise a subclass from a finished condition; the constructor's arguments vary."""
    vars(target).update(vars(source))


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether the condition is on this space, or on a part of it."""
    return bool(_unwrapped(V).contains(_unwrapped(bc.function_space)))


def constrained_part(bc: fem.DirichletBC) -> list[int]:
    """The arguments of ``sub`` that lead from the whole space to that of the condition."""
    return list(bc.function_space.component())


def data_on_cells(bc: fem.DirichletBC, cells: np.ndarray) -> np.ndarray | None:
    """All coefficients of the condition's ``Function`` on some cells; ``None`` for a constant."""
    value = _unwrapped(bc.g)
    if not hasattr(value, "x"):
        return None
    dofmap = value.function_space.dofmap
    return np.asarray(value.x.array).reshape(-1, dofmap.bs)[dofmap.map()[cells]]


def constant_data(bc: fem.DirichletBC) -> np.ndarray:
    """The value of a condition that holds a ``Constant``, flattened."""
    return np.ravel(bc.g.value)


def maps_between(entity_map: EntityMap, parent: Any, sub: Any) -> bool:
    """Whether the map is that of a submesh in its parent; each is a DOLFINx or a UFL mesh."""
    meshes = (mesh.ufl_cargo() if isinstance(mesh, ufl.Mesh) else mesh for mesh in (parent, sub))
    ends = entity_map.topology, entity_map.sub_topology
    return all(_unwrapped(a.topology) is _unwrapped(b) for a, b in zip(meshes, ends, strict=True))


def coordinates(mesh: Any) -> np.ndarray:
    """The nodes of the mesh behind a UFL domain, or of a compiled form's C++ mesh."""
    return np.asarray((mesh.ufl_cargo() if isinstance(mesh, ufl.Mesh) else mesh).geometry.x)


def is_alike(V: Any, other: fem.FunctionSpace) -> bool:
    """Whether two spaces have one mesh and one element; the first may be a compiled form's."""
    if isinstance(V, fem.FunctionSpace):
        return V.mesh is other.mesh and V.ufl_element() == other.ufl_element()
    return V.mesh is _unwrapped(other.mesh) and V.element.signature == other.element.signature


def new_index_map(
    comm: MPI.Comm, num_owned: int, ghosts: np.ndarray, owners: np.ndarray
) -> common.IndexMap:
    """From the global numbers of the ghosts, and the ranks that own them."""
    others = ghosts.astype(np.int64, copy=False), owners.astype(np.int32, copy=False)
    if hasattr(common, "index_map"):
        return common.index_map(comm, num_owned, others)
    return common.IndexMap(comm, num_owned, *others, 0)


def cell_permutations(mesh: Mesh) -> np.ndarray:
    """How the entities of each cell are turned. The first call is collective."""
    topology = mesh.topology
    if hasattr(topology, "create_cell_permutations"):
        topology.create_cell_permutations()
    else:
        topology.create_entity_permutations()
    return topology.get_cell_permutation_info()


def facet_permutations(mesh: Mesh) -> np.ndarray:
    """How each facet of each cell is turned, flattened. The first call is collective."""
    topology = mesh.topology
    if hasattr(topology, "create_cell_permutations"):
        topology.create_entity_permutations(topology.dim - 1)
        return topology.get_entity_permutations(topology.dim - 1)
    topology.create_entity_permutations()
    return topology.get_facet_permutations()


#: From the graph of a rank's cells, and whether ghosts are wanted: the ranks for each cell, with
#: its owner first. ``None`` on all ranks leaves the choice to DOLFINx.
Partition = Callable[[Any, bool], graph.AdjacencyList | None]


def new_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    domain: ufl.Mesh,
    points: np.ndarray,
    partition: Partition,
    mode: GhostMode,
) -> Mesh:
    """``create_mesh``, with the same arguments for every release."""

    def callback(own_comm: MPI.Comm, parts: int, links: Any, *rest: Any) -> Any:
        # From 0.12, weights come before the last argument, and graphs are Python objects.
        ranks = partition(links, rest[-1])
        if ranks is None:
            return graph.partitioner()(own_comm, parts, links, *rest)
        return ranks if isinstance(links, graph.AdjacencyList) else _unwrapped(ranks)

    # One rank would build the graph of the cells a second time, only to keep them all.
    partitioner = callback if comm.size > 1 else None
    if not hasattr(dolfinx.mesh, "create_cell_partitioner"):
        return create_mesh(comm, cells, domain, points, partitioner=partitioner, ghost_mode=mode)
    if partitioner:
        partitioner = dolfinx.mesh.create_cell_partitioner(partitioner, mode, 2)
    # The Python function makes an object of each row while it looks for its C++ overload, which
    # takes a third of its time. The overload for lists of cell types is tried earlier.
    element = fem.coordinate_element(domain.ufl_coordinate_element().basix_element)
    rows, x = cells.astype(np.int64, copy=False).ravel(), np.ascontiguousarray(points)
    try:
        made = cpp.mesh.create_mesh(comm, [rows], [_unwrapped(element)], x, partitioner, 2)
    except TypeError:  # Another build has other arguments.
        return create_mesh(comm, cells, domain, points, partitioner)
    return Mesh(made, domain)


def with_geometry(mesh: Mesh, geometry: Geometry, domain: ufl.Mesh) -> Mesh:
    """A mesh that shares the topology of another."""
    kind = type(_unwrapped(mesh))
    return Mesh(kind(mesh.comm, _unwrapped(mesh.topology), _unwrapped(geometry)), domain)


class Integral(NamedTuple):
    """A compiled integral: its key in packed coefficients, and pairs of a cell and a facet."""

    key: tuple[fem.IntegralType, int]
    kernel: int
    entities: np.ndarray
    needs_permutations: bool


def integrals(form: fem.Form) -> list[Integral]:
    """The integrals of a form over cells and over exterior facets."""
    ufcx, found = form.ufcx_form, []
    for kind in (fem.IntegralType.cell, fem.IntegralType.exterior_facet):
        first, last = (ufcx.form_integral_offsets[kind.value + end] for end in (0, 1))
        for place in range(last - first):
            compiled = ufcx.form_integrals[first + place]
            entities = np.array(_unwrapped(form).domains(kind, place), dtype=np.int32)
            if kind == fem.IntegralType.cell:
                entities = np.column_stack([entities, np.zeros_like(entities)])
            kernel = int(form.module.ffi.cast("uintptr_t", compiled.tabulate_tensor_float64))
            found.append(
                Integral(
                    (kind, place),
                    kernel,
                    entities.reshape(-1, 2),
                    compiled.needs_facet_permutations,
                )
            )
    return found


@contextmanager
def columns_innermost() -> Iterator[None]:
    """Have FFCx loop over the columns of a cell matrix innermost, so that kernels vectorise.

    The entries are independent, so the order changes no result. Without the hook it is left alone.
    """
    nest = getattr(lnodes, "create_nested_for_loops", None)
    if nest is not None:
        lnodes.create_nested_for_loops = lambda indices, body: nest(indices[::-1], body)
    try:
        yield
    finally:
        if nest is not None:
            lnodes.create_nested_for_loops = nest
