"""Every use of a private or C++ name of DOLFINx or FFCx; ``docs/development.md`` lists them.

A ``DirichletBC`` gives its space and value as C++ objects in DOLFINx 0.11, and as their Python
wrappers from 0.12. The functions here take both.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx.mesh import EntityMap, Geometry, Mesh, create_mesh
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


def compiled_graph(links: graph.AdjacencyList) -> Any:
    """What a partitioner must return."""
    return _unwrapped(links)


def new_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    domain: ufl.Mesh,
    points: np.ndarray,
    partitioner: Callable | None,
) -> Mesh:
    """``create_mesh``, but quicker.

    That of DOLFINx 0.11 makes a Python object of each row while it looks for its C++ overload,
    which takes a third of its time. The overload for lists of cell types is tried earlier.
    """
    element = fem.coordinate_element(domain.ufl_coordinate_element().basix_element)
    rows, x = cells.astype(np.int64, copy=False).ravel(), np.ascontiguousarray(points)
    try:
        made = cpp.mesh.create_mesh(comm, [rows], [_unwrapped(element)], x, partitioner, 2)
    except TypeError:  # Another release has other arguments.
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
