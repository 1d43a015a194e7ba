"""A bilinear form as an operator without conditions: from cell matrices, or from sparse ones."""

import ctypes
from abc import ABC, abstractmethod

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from dolfinx_cr.algebra import native
from dolfinx_cr.algebra.native import address, call, require_indices
from dolfinx_cr.algebra.stored import StoredMatrices
from dolfinx_cr.common.geometry import cell_nodes, num_owned_cells
from dolfinx_cr.common.internals import integrals
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.forms.compiler import Blocks, Compiler, each_form
from dolfinx_cr.forms.unknowns import Unknown, Unknowns

_LOCAL = ("cell", "exterior_facet")
type Pair = tuple[np.ndarray, np.ndarray]


class Operator(ABC):
    """The matrix of a form. Its methods are collective, and return owned entries."""

    unknowns: Unknowns

    @abstractmethod
    def assemble(self) -> None:
        """Read the present data of the form."""

    @abstractmethod
    def _product(self, x: np.ndarray, transposed: bool) -> Pair: ...

    @abstractmethod
    def _block_sizes(self) -> Pair: ...

    @abstractmethod
    def _couplings(self, field: Unknown, weights: np.ndarray) -> Pair: ...

    def _collected(self, pair: Pair) -> Pair:
        return self.unknowns.collect(pair[0]), self.unknowns.collect(pair[1])

    def product(self, x: np.ndarray, *, transposed: bool = False) -> Pair:
        """A x, and |A| |x|, which sets the size of its rounding errors."""
        return self._collected(self._product(self.unknowns.spread(x), transposed))

    def block_sizes(self) -> Pair:
        """The diagonal, and the size of each row within the columns of its own field."""
        return self._collected(self._block_sizes())

    def couplings(self, field: Unknown, weights: np.ndarray) -> Pair:
        """For the rows i of a field, Σ_j A_ij A_ji weights_j and the same with magnitudes."""
        return self._collected(self._couplings(field, self.unknowns.spread(weights)))


def obstacle_to_cell_matrices(blocks: Blocks, unknowns: Unknowns, compiler: Compiler) -> str:
    """Why the form cannot be held as one matrix per cell, or nothing if it can."""
    mesh, forms = unknowns.mesh, [form for _, _, form in each_form(blocks)]
    if any(set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()} for form in forms):
        return "the form involves several meshes"
    if any(V.element.needs_dof_transformations for V in unknowns.spaces):
        return "an element's transformations are not permutations"
    kinds = {integral.integral_type() for form in forms for integral in form.integrals()}
    if others := kinds - {*_LOCAL, "interior_facet"}:
        return f"the form has {others.pop()} integrals"
    return "" if native.is_available(unknowns.comm) else "the C code could not be compiled"


def _only(form: ufl.Form, kinds: tuple[str, ...]) -> ufl.Form | None:
    chosen = [integral for integral in form.integrals() if integral.integral_type() in kinds]
    return ufl.Form(chosen) if chosen else None


class KernelOperator(Operator):
    """FFCx's kernels fill a matrix for each cell. Interior facets are applied without a matrix.

    Attributes:
        stored: The cell matrices, which hold the integrals over cells and exterior facets.
        is_local: Whether those are all.
    """

    def __init__(self, blocks: Blocks, unknowns: Unknowns, compiler: Compiler):
        self.unknowns, self._compiler = unknowns, compiler
        self._local = [
            (i, j, form) for i, j, a in each_form(blocks) if (form := compiler(_only(a, _LOCAL)))
        ]
        self._on_facets = [
            (i, j, form) for i, j, a in each_form(blocks) if (form := _only(a, ("interior_facet",)))
        ]
        self.is_local = not self._on_facets
        self._arguments = [fem.Function(V) for V in unknowns.spaces if self._on_facets]
        self._actions = {False: self._compile_actions(False)}
        with errors_on_all_ranks(unknowns.comm):
            self.stored = StoredMatrices(unknowns.cell_dofs, unknowns.num_local)

    def _compile_actions(self, transposed: bool) -> list[tuple[int, fem.Form | None]]:
        actions = []
        for i, j, form in self._on_facets:
            test, trial = form.arguments()
            row, column, kept, replaced = (j, i, trial, test) if transposed else (i, j, test, trial)
            change = {
                kept: ufl.TestFunction(self.unknowns.spaces[row]),
                replaced: self._arguments[column],
            }
            actions.append((row, self._compiler(ufl.replace(form, change))))
        return actions

    def assemble(self) -> None:
        mesh, values = self.unknowns.mesh, self.stored.values
        if any(form.needs_permutations for *_, f in self._local for form in integrals(f)):
            mesh.topology.create_entity_permutations()
        with errors_on_all_ranks(self.unknowns.comm):
            written = np.zeros(len(values), dtype=np.uint8)
            for i, j, form in self._local:
                self._tabulate(form, self.unknowns.rows[i], self.unknowns.rows[j], written)
            values[written == 0] = 0

    def _tabulate(self, form: fem.Form, rows: slice, columns: slice, written: np.ndarray) -> None:
        mesh, values = self.unknowns.mesh, self.stored.values
        nodes, points = cell_nodes(mesh), mesh.geometry.x
        constants, packed = fem.pack_constants(form), fem.pack_coefficients(form)
        shape = rows.stop - rows.start, columns.stop - columns.start
        work = np.empty(shape[0] * shape[1] + 3 * nodes.shape[1])
        for integral in integrals(form):
            entities, coefficients = integral.entities, packed[integral.key]
            count, cells = len(entities), entities[:, 0]
            require_indices(cells, 0, num_owned_cells(mesh), "cells of an integral")
            permutations = np.zeros(count, dtype=np.uint8)
            if integral.needs_permutations and count:
                of_facets = mesh.topology.get_facet_permutations().reshape(len(nodes), -1)
                permutations = of_facets[cells, entities[:, 1]]
            width = coefficients.size // max(count, 1)
            sizes = np.array(
                [values.shape[1], rows.start, columns.start, *shape, nodes.shape[1], width],
                np.int64,
            )
            call(
                "tabulate",
                ctypes.c_void_p(integral.kernel),
                address(sizes, np.int64, 7),
                count,
                address(entities, np.int32, 2 * count),
                address(permutations, np.uint8, count),
                address(coefficients, np.float64, count * width),
                address(constants, np.float64, 0),
                address(nodes, np.int32, len(values) * nodes.shape[1]),
                address(points, np.float64, 0),
                address(values, np.float64, values.size),
                address(written, np.uint8, len(values)),
                address(work, np.float64, work.size),
            )

    def _zeros(self) -> Pair:
        return np.zeros(self.unknowns.num_local), np.zeros(self.unknowns.num_local)

    def local_product(self, x: np.ndarray, *, transposed: bool = False) -> Pair:
        """The product with the cell matrices alone."""
        pair = self._zeros()
        self.stored.add_product(self.unknowns.spread(x), *pair, transposed)
        return self._collected(pair)

    def _product(self, x: np.ndarray, transposed: bool) -> Pair:
        y, sizes = self._zeros()
        self.stored.add_product(x, y, sizes, transposed)
        if transposed not in self._actions:
            self._actions[transposed] = self._compile_actions(transposed)
        for argument, places in zip(self._arguments, self.unknowns.places, strict=False):
            argument.x.array[:] = x[places]
        for row, action in self._actions[transposed]:
            part = np.zeros(len(self.unknowns.places[row]))
            fem.assemble_vector(part, action)
            y[self.unknowns.places[row]] += part
            sizes[self.unknowns.places[row]] += np.abs(part)
        return y, sizes

    def _block_sizes(self) -> Pair:
        pair = self._zeros()
        for field in self.unknowns.fields:
            self.stored.add_block_sizes(field.rows, *pair)
        return pair

    def _couplings(self, field: Unknown, weights: np.ndarray) -> Pair:
        pair = self._zeros()
        self.stored.add_couplings(field.rows, weights, *pair)
        return pair


class SparseOperator(Operator):
    """DOLFINx assembles each rank's contributions, which are not exchanged.

    Attributes:
        local: Those contributions on the owned and ghost dofs. Its pattern never changes.
    """

    def __init__(self, blocks: Blocks, unknowns: Unknowns, compiler: Compiler):
        self.unknowns = unknowns
        self._forms = [(i, j, compiler(form)) for i, j, form in each_form(blocks)]
        self._matrices = [fem.create_matrix(form) for *_, form in self._forms]

    def _entries(self, i: int, j: int, matrix: la.MatrixCSR) -> tuple[np.ndarray, ...]:
        """Rows, columns and values; further columns are only for other ranks' contributions."""
        rows, columns = (self.unknowns.places[block] for block in (i, j))
        (height, width), indices = matrix.block_size, matrix.indices
        nodes = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
        kept = indices < len(columns) // width
        values = matrix.data.reshape(-1, height, width)[kept]
        rows = rows.reshape(-1, height, 1)[nodes[kept]]
        columns = columns.reshape(-1, 1, width)[indices[kept]]
        return tuple(a.ravel() for a in np.broadcast_arrays(rows, columns, values))

    def assemble(self) -> None:
        entries = []
        for (i, j, form), matrix in zip(self._forms, self._matrices, strict=True):
            matrix.set_value(0)
            fem.assemble_matrix(matrix, form)
            entries.append(self._entries(i, j, matrix))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        self.local = csr_array((values, (rows, columns)), shape=(self.unknowns.num_local,) * 2)
        self._magnitudes = self._like_local(np.abs(self.local.data))

    def _like_local(self, values: np.ndarray) -> csr_array:
        return csr_array((values, self.local.indices, self.local.indptr), shape=self.local.shape)

    def _product(self, x: np.ndarray, transposed: bool) -> Pair:
        if transposed:
            return x @ self.local, np.abs(x) @ self._magnitudes
        return self.local @ x, self._magnitudes @ np.abs(x)

    def _block_sizes(self) -> Pair:
        field_of, local = self.unknowns.field_of, self.local
        is_own = np.repeat(field_of, np.diff(local.indptr)) == field_of[local.indices]
        return local.diagonal(), np.sqrt(self._like_local(is_own * local.data**2).sum(axis=1))

    def _couplings(self, field: Unknown, weights: np.ndarray) -> Pair:
        products = self.local.multiply(self.local.T)
        own = self.unknowns.field_of == self.unknowns.fields.index(field)
        return own * (products @ weights), own * (abs(products) @ np.abs(weights))
