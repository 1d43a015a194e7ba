"""Functions as a row for each cell, which is the same however the mesh is divided among ranks.

A row holds the cell's number in the input, the coordinates of its nodes, and the coefficients of
each function in the basis of the reference cell.
"""

from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import cell_dofs
from dolfinx_cr.common.geometry import cell_nodes, input_cell_numbers, num_owned_cells
from dolfinx_cr.common.internals import cell_permutations
from dolfinx_cr.common.parallel import any_rank, fetch_rows, lasting_comm
from dolfinx_cr.common.rows import slices

#: The most entries in one part of a table.
PART_ENTRIES = 2**22
#: Coordinates may differ by this share of their size, as when another machine has computed them.
ROUNDING = 1e-13


def _find(comm: MPI.Comm, keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where some keys are among those of all ranks; any place for one that is missing."""
    comm = lasting_comm(comm)
    places = (comm.exscan(len(keys)) or 0) + np.arange(len(keys))
    offices = [(own % np.uint64(comm.size)).astype(np.intp) for own in (keys, wanted)]
    filed = comm.alltoall(
        [(keys[offices[0] == r], places[offices[0] == r]) for r in range(comm.size)]
    )
    keys, places = (np.concatenate(parts) for parts in zip(*filed, strict=True))
    order = np.argsort(keys)
    keys, places = keys[order], np.append(places[order], 0)
    asked = comm.alltoall([wanted[offices[1] == r] for r in range(comm.size)])
    found = np.empty(len(wanted), np.int64)
    answers = comm.alltoall([places[np.searchsorted(keys, own)] for own in asked])
    found[np.argsort(offices[1], kind="stable")] = np.concatenate(answers)
    return found


def _hashes(table: np.ndarray) -> np.ndarray:
    """One for the bits of each row."""
    total = np.zeros(len(table), np.uint64)
    for column in (table + 0.0).view(np.uint64).T:
        total = (total ^ column) * np.uint64(0x9E3779B97F4A7C15)
        total ^= total >> np.uint64(29)
    return total


class CellTable:
    """The layout of that for some functions of a space. Its methods are collective.

    Attributes:
        width: The number of columns.
    """

    def __init__(self, V: fem.FunctionSpace, count: int):
        self._V = V
        self._cells = np.arange(num_owned_cells(V.mesh))
        self._start = 1 + cell_nodes(V.mesh).shape[1] * V.mesh.geometry.dim
        self._count = count
        self.width = self._start + count * V.element.space_dimension
        if V.element.needs_dof_transformations:
            cell_permutations(V.mesh)

    def _labels(self, cells: np.ndarray) -> np.ndarray:
        mesh = self._V.mesh
        nodes = mesh.geometry.x[cell_nodes(mesh)[cells], : mesh.geometry.dim]
        numbers = input_cell_numbers(mesh)[cells]
        return np.column_stack([numbers, nodes.reshape(len(cells), self._start - 1)])

    def _turned(self, values: np.ndarray, cells: np.ndarray, *, to_reference: bool) -> np.ndarray:
        element = self._V.element
        if element.needs_dof_transformations and len(cells):
            values = np.ascontiguousarray(values)
            turn = element.Tt_apply if to_reference else element.Tt_inv_apply
            turn(values.reshape(-1), cell_permutations(self._V.mesh)[cells], 1)
        return values

    def parts(self, functions: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """This rank's rows, from the owned and ghost coefficients of each function."""
        for part in slices(len(self._cells), max(1, PART_ENTRIES // self.width)):
            cells = self._cells[part]
            dofs = cell_dofs(self._V, cells)
            values = [self._turned(x[dofs], cells, to_reference=True) for x in functions]
            yield np.hstack([self._labels(cells), *values])

    def functions(self, rows: np.ndarray) -> list[np.ndarray] | None:
        """Their coefficients, from any share of all rows; ``None`` if the cells are other ones.

        Refinement numbers the same cells differently on other ranks, so their places count too.
        """
        V, comm = self._V, lasting_comm(self._V.mesh.comm)
        cells = np.arange(len(cell_nodes(V.mesh)))
        labels = self._labels(cells)
        allowed = ROUNDING * np.abs(labels[:, 1:]).max(axis=1, keepdims=True)
        for columns in (slice(1), slice(1, self._start)):
            found = _find(comm, _hashes(rows[:, columns]), _hashes(labels[:, columns]))
            gaps = fetch_rows(comm, rows[:, 1 : self._start], found) - labels[:, 1:]
            if not any_rank(comm, not np.all(np.abs(gaps) <= allowed)):
                break
        else:
            return None
        dofs, functions = cell_dofs(V, cells), []
        for values in np.split(rows[:, self._start :], self._count, axis=1):
            functions.append(x := np.zeros(dofs.max(initial=-1) + 1))
            x[dofs] = self._turned(fetch_rows(comm, values, found), cells, to_reference=False)
        return functions
