"""The dofs of one or more spaces as one vector, and the fields in it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import basix
import numpy as np
from dolfinx import fem, la

from dolfinx_cr.common.dofs import component_dofs, num_owned_dofs
from dolfinx_cr.common.geometry import num_owned_cells
from dolfinx_cr.common.internals import new_index_map
from dolfinx_cr.common.parallel import from_owners, global_sum, largest_magnitudes, lasting_comm


@dataclass(frozen=True, eq=False)
class Unknown:
    """One field, such as a velocity: a space, or a part of a mixed one that is not mixed itself.

    Attributes:
        V: Its space.
        block: The number of the whole space that holds it.
        rows: Its rows in a cell matrix.
        dofs: Its places in the vector on the owned cells, indexed (cell, node, component).
        name: What to call it in messages.
    """

    V: fem.FunctionSpace
    block: int
    rows: slice
    dofs: np.ndarray
    name: str

    @property
    def height(self) -> int:
        """Its number of rows in a cell matrix."""
        return self.rows.stop - self.rows.start

    def largest(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The largest of the owned and ghost entries in each of some owned cells."""
        return reduce(np.maximum, map(values.take, np.concatenate(self.dofs[cells].T)))

    @property
    def is_discontinuous(self) -> bool:
        """Whether each of its dofs belongs to one cell."""
        return self.V.ufl_element().num_entity_dofs[-1][0] == self.height

    @property
    def is_nodal(self) -> bool:
        """Whether it consists of copies of a scalar element that needs no mapping."""
        element = self.V.ufl_element()
        return not (element.is_quadrature or element.is_real or element.is_symmetric) and (
            element.basix_element.value_size == 1 and element.map_type == basix.MapType.identity
        )


def _leaves(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if V.ufl_element().is_mixed:
        for part in range(V.num_sub_spaces):
            yield from _leaves(V.sub(part))
    else:
        yield V


class Unknowns:
    """A vector holds the owned dofs of each space in turn, as in DOLFINx, and then the ghosts.

    A component is a part of the solution that may have a unit of its own.

    Args:
        spaces: Those of the blocks.
        names: One for each field, if the components of each are known to share a unit. The whole
            field then counts as one component.
        symbol: Otherwise, what to call the solution.

    Attributes:
        places: For each space, where its owned and ghost dofs are in the vector.
        owned: For each space, the slice that holds its owned dofs.
        rows: For each space, its rows in a cell matrix.
        component_names: What to call each component in messages.
        field_of_component: The field of each component.
    """

    def __init__(
        self, spaces: Sequence[fem.FunctionSpace], names: Sequence[str] = (), symbol: str = "u"
    ):
        self.spaces = list(spaces)
        self.mesh = spaces[0].mesh
        self.comm = lasting_comm(self.mesh.comm)
        ends = np.cumsum([0, *map(num_owned_dofs, spaces)]).tolist()
        self.owned = [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]
        self.num_owned = self.num_local = ends[-1]
        start = self.comm.exscan(self.num_owned) or 0
        self.places, ghosts, owners = [], [], []
        for V, owned in zip(spaces, self.owned, strict=True):
            index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
            own, count = np.arange(owned.start, owned.stop), index_map.num_ghosts * block
            ghosts.append(own[:0])
            if self.comm.size > 1:
                ghosts[-1] = from_owners(index_map, start + own.reshape(-1, block)).ravel()[
                    len(own) :
                ]
            owners.append(np.repeat(index_map.owners, block))
            self.places.append(
                np.concatenate([own, self.num_local + np.arange(count)]).astype(np.int32)
            )
            self.num_local += count
        self.index_map = new_index_map(
            self.comm, self.num_owned, np.concatenate(ghosts), np.concatenate(owners)
        )
        if self.comm.size > 1:
            self._vector = self.vector()
        self._find_fields(names, symbol)

    def vector(self) -> la.Vector:
        """A new one, whose ghosts can be exchanged in place."""
        return la.vector(self.index_map, dtype=np.float64)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The global number of each dof."""
        return np.concatenate([np.arange(*self.index_map.local_range), self.index_map.ghosts])

    def _find_fields(self, names: Sequence[str], symbol: str) -> None:
        self.fields: list[Unknown] = []
        self.rows: list[slice] = []
        self.component_names: list[str] = []
        self._components: list[np.ndarray | slice] = []
        owners: list[int] = []
        row = 0
        for block, whole in enumerate(self.spaces):
            self.rows.append(slice(row, row + whole.element.space_dimension))
            for V in _leaves(whole):
                dofs = self.places[block].take(component_dofs(V))
                rows = slice(row, row := row + V.element.space_dimension)
                name = "".join(f".sub({part})" for part in V.component())
                name = symbol + f"[{block}]" * (len(self.spaces) > 1) + name
                name = names[len(self.fields)] if names else name
                count = 1 if names else dofs.shape[2]
                own = self.owned[block]
                for i, part in enumerate(np.split(dofs, count, axis=2)):
                    is_strided = V is whole and count in (1, V.dofmap.index_map_bs)
                    self._components.append(
                        slice(own.start + i, own.stop, count) if is_strided else self._owned(part)
                    )
                    self.component_names.append(name + f".sub({i})" * (count > 1))
                    owners.append(len(self.fields))
                self.fields.append(Unknown(V, block, rows, dofs[: num_owned_cells(V.mesh)], name))
        self.field_of_component = np.array(owners)

    def _owned(self, dofs: np.ndarray) -> np.ndarray:
        marks = np.zeros(self.num_local, dtype=bool)
        marks[dofs] = True
        return np.flatnonzero(marks[: self.num_owned])

    def per_dof(self, values: np.ndarray) -> np.ndarray:
        """Owned entries from one value for each component."""
        result = np.empty(self.num_owned, values.dtype)
        for dofs, value in zip(self._components, values, strict=True):
            result[dofs] = value
        return result

    def component(self, field: Unknown, index: int) -> int:
        """The number of a field's component among those of all fields."""
        own = np.flatnonzero(self.field_of_component == self.fields.index(field))
        return int(own[min(index, len(own) - 1)])

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """Extend owned entries to the ghosts; in serial the argument itself may come back."""
        if self.comm.size == 1:
            return np.ascontiguousarray(owned, np.float64)
        self._vector.array[: self.num_owned] = owned[: self.num_owned]
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def collect(self, local: np.ndarray) -> np.ndarray:
        """Add the ghosts' entries to their owners', and return those."""
        if self.comm.size > 1:
            self._vector.array[:] = local
            self._vector.scatter_reverse(la.InsertMode.add)
            local[:] = self._vector.array
        return local[: self.num_owned]

    @cached_property
    def field_of(self) -> np.ndarray:
        """The field of each owned and ghost dof."""
        return self.spread(self.per_dof(self.field_of_component)).astype(np.int8)

    def join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """One vector from the owned and ghost entries of each space."""
        vector = np.empty(self.num_local, arrays[0].dtype)
        for places, array in zip(self.places, arrays, strict=True):
            vector[places] = array
        return vector

    def assign(self, owned: np.ndarray, functions: Sequence[fem.Function]) -> None:
        """Copy a vector into a function of each space."""
        for part, function in zip(self.owned, functions, strict=True):
            function.x.array[: part.stop - part.start] = owned[part]
            function.x.scatter_forward()

    def component_sums(self, values: np.ndarray) -> np.ndarray:
        """The sum of the owned entries over all ranks, for each component."""
        return global_sum(self.comm, [values[dofs].sum() for dofs in self._components])

    def by_field(self, values: np.ndarray) -> np.ndarray:
        """The same for each field."""
        return np.bincount(self.field_of_component, self.component_sums(values))

    def by_component(self, values: np.ndarray) -> np.ndarray:
        """The largest magnitude of the owned entries over all ranks, for each component."""
        return largest_magnitudes(self.comm, (values[dofs] for dofs in self._components))

    def assemble(self, forms: Sequence[fem.Form | None]) -> np.ndarray:
        """This rank's contributions to a linear form with a block for each space."""
        vector = np.zeros(self.num_local)
        for places, form in zip(self.places, forms, strict=True):
            if form is not None:
                part = np.zeros(len(places))
                fem.assemble_vector(part, form)
                vector[places] = part
        return vector
