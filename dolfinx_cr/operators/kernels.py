"""FFCx's kernels for the integrals over cells and exterior facets, called cell by cell."""

import ctypes
from dataclasses import dataclass, replace
from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.geometry import cell_nodes
from dolfinx_cr.common.internals import Integral, columns_innermost, facet_permutations, integrals
from dolfinx_cr.common.native import address, call, prepare_to_write, require_indices
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.multifrontal.fronts import CHUNK_ENTRIES
from dolfinx_cr.operators.compiler import Compiler

#: From so many nodes in a cell, a kernel gains more from long runs of entries than a further
#: dofmap costs.
MANY_NODES = 10


def _is_worth_sorting(field: Unknown) -> bool:
    return field.is_nodal and field.dofs.shape[1] >= MANY_NODES and field.dofs.shape[2] > 1


def _space_by_component(V: fem.FunctionSpace, fields: list[Unknown]) -> fem.FunctionSpace:
    """The same functions, with all dofs of one component together in a cell."""
    if not any(map(_is_worth_sorting, fields)) or any(len(f.V.value_shape) > 1 for f in fields):
        return V
    parts: list[object] = []
    for field in fields:
        element = field.V.ufl_element()
        parts += element.sub_elements if _is_worth_sorting(field) else [element]
    return fem.functionspace(V.mesh, basix.ufl.mixed_element(parts))


@dataclass(frozen=True)
class Run:
    """One kernel, the block that it adds to, and its input for each pair of a cell and a facet."""

    kernel: int
    rows: slice
    columns: slice
    constants: np.ndarray
    entities: np.ndarray
    permutations: np.ndarray
    data: np.ndarray

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.entities[:, 0], kind="stable")
        return order, self.entities[order, 0].astype(np.intp)

    def on(self, cells: np.ndarray) -> "Run":
        """Its part on some cells, which are numbered anew."""
        order, keys = self._sorted
        starts, stops = (np.searchsorted(keys, cells, side) for side in ("left", "right"))
        places = np.repeat(np.arange(len(cells)), stops - starts)
        chosen = order[np.arange(len(places)) + (stops - np.cumsum(stops - starts))[places]]
        entities = np.column_stack([places, self.entities[chosen, 1]]).astype(np.int32)
        return replace(
            self, entities=entities, permutations=self.permutations[chosen], data=self.data[chosen]
        )


def _tabulate(
    runs: list[Run], nodes: np.ndarray, points: np.ndarray, matrices: np.ndarray, is_fresh: bool
) -> None:
    written = np.zeros(len(matrices), dtype=np.uint8)
    require_indices(nodes, 0, len(points), "geometry nodes")
    for run in runs:
        rows, columns, width = run.rows, run.columns, run.data.shape[1]
        require_indices(run.entities[:, 0], 0, len(matrices), "cells of an integral")
        shape = rows.stop - rows.start, columns.stop - columns.start
        sizes = [matrices.shape[1], rows.start, columns.start, *shape, nodes.shape[1], width]
        work = np.empty(shape[0] * shape[1] + 3 * nodes.shape[1])
        shared = (
            address(run.constants, np.float64, 0),
            address(nodes, np.int32, len(matrices) * nodes.shape[1]),
            address(points, np.float64, 3 * len(points)),
            address(matrices, np.float64, matrices.size),
            address(written, np.uint8, len(matrices)),
            address(work, np.float64, work.size),
        )
        for part in slices(len(run.entities), max(1, CHUNK_ENTRIES // matrices.shape[1] ** 2)):
            count, (first, last) = part.stop - part.start, run.entities[part][[0, -1], 0]
            # New pages are still in the cache when the kernel fills them.
            if is_fresh and not written[first]:
                prepare_to_write(matrices[first : last + 1])
            call(
                "tabulate",
                ctypes.c_void_p(run.kernel),
                address(np.array(sizes, np.int64), np.int64, 7),
                count,
                address(run.entities[part], np.int32, 2 * count),
                address(run.permutations[part], np.uint8, count),
                address(run.data[part], np.float64, count * width),
                *shared,
            )
    matrices[written == 0] = 0


class Kernels:
    """Fills cell matrices with the blocks of a form.

    Args:
        forms: The row, the column and the form of each block.
        unknowns: Their spaces.
        compiler: Compiles them.
        for_all_cells: Whether the kernels will run often enough to be worth tuning.

    Attributes:
        by_component: The fields whose rows are sorted by component.
    """

    def __init__(
        self,
        forms: list[tuple[int, int, ufl.Form]],
        unknowns: Unknowns,
        compiler: Compiler,
        for_all_cells: bool,
    ):
        self._unknowns = unknowns
        self._forms: list[tuple[int, int, fem.Form]] = []
        self._has_filled = False
        self.by_component: list[Unknown] = []
        spaces = list(unknowns.spaces)
        for block, V in enumerate(unknowns.spaces):
            fields = [field for field in unknowns.fields if field.block == block]
            spaces[block] = _space_by_component(V, fields) if for_all_cells else V
            if spaces[block] is not V:
                self.by_component += filter(_is_worth_sorting, fields)
        for i, j, form in forms:
            changes = {
                old: ufl.Argument(spaces[block], old.number())
                for old, block in zip(form.arguments(), (i, j), strict=True)
                if spaces[block] is not unknowns.spaces[block]
            }
            with columns_innermost():
                self._forms.append(
                    (i, j, compiler(ufl.replace(form, changes), variant="COLUMNS_INNERMOST"))
                )
        if any(part.needs_permutations for *_, form in self._forms for part in integrals(form)):
            facet_permutations(unknowns.mesh)

    def read(self) -> list[Run]:
        """The integrals with a copy of their present data."""
        runs = []
        for i, j, form in self._forms:
            constants, packed = fem.pack_constants(form), fem.pack_coefficients(form)
            for integral in integrals(form):
                entities, data = integral.entities, packed[integral.key]
                data = data.reshape(len(entities), data.size // max(len(entities), 1))
                turns = self._permutations(integral, len(entities))
                rows = self._unknowns.rows[i], self._unknowns.rows[j]
                runs.append(Run(integral.kernel, *rows, constants, entities, turns, data))
        return runs

    def fill(self, matrices: np.ndarray) -> None:
        """Compute the matrices of the owned cells."""
        mesh, is_fresh = self._unknowns.mesh, not self._has_filled
        self._has_filled = True
        _tabulate(self.read(), cell_nodes(mesh), mesh.geometry.x, matrices, is_fresh)

    def _new_matrices(self, runs: list[Run], nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
        matrices = np.empty((len(nodes), *(self._unknowns.rows[-1].stop,) * 2))
        _tabulate(runs, nodes, points, matrices, False)
        return matrices

    def on_cells(self, runs: list[Run], cells: np.ndarray) -> np.ndarray:
        """The matrices of some owned cells, for the data that ``read`` gave."""
        mesh, parts = self._unknowns.mesh, [run.on(cells) for run in runs]
        return self._new_matrices(parts, cell_nodes(mesh)[cells], mesh.geometry.x)

    def on_other_cells(self, vertices: np.ndarray) -> np.ndarray:
        """The matrices of straight cells (cell, vertex, axis), for a form without functions."""
        count, corners, dim = vertices.shape
        points = np.pad(vertices.reshape(-1, dim), [(0, 0), (0, 3 - dim)])
        nodes = np.arange(len(points), dtype=np.int32).reshape(count, corners)
        cells = np.column_stack([np.arange(count), np.zeros(count)]).astype(np.int32)
        turns, data = np.zeros(count, np.uint8), np.zeros((count, 0))
        runs = [replace(r, entities=cells, permutations=turns, data=data) for r in self.read()]
        return self._new_matrices(runs, nodes, points)

    def _permutations(self, integral: Integral, count: int) -> np.ndarray:
        if not (integral.needs_permutations and count):
            return np.zeros(count, dtype=np.uint8)
        mesh = self._unknowns.mesh
        of_facets = facet_permutations(mesh).reshape(len(cell_nodes(mesh)), -1)
        return of_facets[integral.entities[:, 0], integral.entities[:, 1]]
