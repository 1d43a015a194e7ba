"""A bilinear form as an operator without conditions: from cell matrices, or from sparse ones."""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from dolfinx_cr.algebra import native
from dolfinx_cr.algebra.stored import LocalMatrices, StoredMatrices
from dolfinx_cr.common.dofs import cell_dofs
from dolfinx_cr.common.parallel import errors_on_all_ranks, num_local
from dolfinx_cr.forms.affine import combined_matrices, has_constant_coefficients
from dolfinx_cr.forms.compiler import Blocks, Compiler, each_form
from dolfinx_cr.forms.coupling import Coupling
from dolfinx_cr.forms.kernels import Kernels
from dolfinx_cr.forms.unknowns import Unknown, Unknowns

_LOCAL = ("cell", "exterior_facet")
type Pair = tuple[np.ndarray, np.ndarray]


class Operator(ABC):
    """The matrix of a form. Its methods are collective, and return owned entries."""

    unknowns: Unknowns

    @abstractmethod
    def assemble(self, coupling: Coupling | None = None) -> None:
        """Read the present data of the form, and add a further term."""

    @abstractmethod
    def _product(self, x: np.ndarray, transposed: bool, with_sizes: bool) -> Pair: ...

    @abstractmethod
    def _block_sizes(self) -> Pair: ...

    @abstractmethod
    def _couplings(self, field: Unknown, weights: np.ndarray) -> Pair: ...

    def _collected(self, pair: Pair) -> Pair:
        return self.unknowns.collect(pair[0]), self.unknowns.collect(pair[1])

    def product(self, x: np.ndarray, *, transposed: bool = False) -> Pair:
        """A x, and |A| |x|, which sets the size of its rounding errors."""
        return self._collected(self._product(self.unknowns.spread(x), transposed, True))

    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x alone."""
        return self.unknowns.collect(self._product(self.unknowns.spread(x), False, False)[0])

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
        dofs: The dof of each row of the cell matrices.
        matrices: Those, with the integrals over cells and exterior facets.
    """

    matrices: LocalMatrices

    def __init__(self, blocks: Blocks, unknowns: Unknowns, compiler: Compiler):
        self.unknowns, self._compiler = unknowns, compiler
        local, self._on_facets = (
            [(i, j, form) for i, j, a in each_form(blocks) if (form := _only(a, kinds))]
            for kinds in (_LOCAL, ("interior_facet",))
        )
        self._is_affine = has_constant_coefficients([form for *_, form in local], unknowns)
        self._kernels = Kernels(local, unknowns, compiler, for_all_cells=not self._is_affine)
        self.dofs = self._kernels.dofs
        self._stored: StoredMatrices | None = None
        self._arguments = [fem.Function(V) for V in unknowns.spaces if self._on_facets]
        self._actions = {False: self._compile_actions(False)}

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

    def assemble(self, coupling: Coupling | None = None) -> None:
        with errors_on_all_ranks(self.unknowns.comm):
            is_affine = self._is_affine and coupling is None
            if is_affine and (combined := combined_matrices(self._kernels, self.unknowns)):
                self.matrices = combined
            else:
                self._stored = self._stored or StoredMatrices(self.dofs, self.unknowns.num_local)
                self._kernels.fill(self._stored.values)
                if coupling is not None:
                    coupling.add_to(self._stored.values, self.dofs, self.unknowns)
                self.matrices = self._stored

    def _zeros(self) -> Pair:
        return np.zeros(self.unknowns.num_local), np.zeros(self.unknowns.num_local)

    def apply_cells(self, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The product with the cell matrices alone."""
        y = np.zeros(self.unknowns.num_local)
        self.matrices.add_product(self.unknowns.spread(x), y, None, transposed)
        return self.unknowns.collect(y)

    def _product(self, x: np.ndarray, transposed: bool, with_sizes: bool) -> Pair:
        y, sizes = self._zeros()
        self.matrices.add_product(x, y, sizes if with_sizes else None, transposed)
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
        self.matrices.add_block_sizes([field.rows for field in self.unknowns.fields], *pair)
        return pair

    def _couplings(self, field: Unknown, weights: np.ndarray) -> Pair:
        pair = self._zeros()
        self.matrices.add_couplings(field.rows, weights, *pair)
        return pair


def _unblocked(V: fem.FunctionSpace, places: np.ndarray) -> tuple[fem.FunctionSpace, np.ndarray]:
    """The same space without blocks of dofs, and the places of its dofs."""
    space = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()]))
    own = np.zeros(num_local(space.dofmap.index_map), dtype=places.dtype)
    own[cell_dofs(space)] = places[cell_dofs(V)]
    return space, own


class SparseOperator(Operator):
    """DOLFINx assembles each rank's contributions, which are not exchanged.

    Attributes:
        local: Those contributions on the owned and ghost dofs. Its pattern never changes.
    """

    def __init__(self, blocks: Blocks, unknowns: Unknowns, compiler: Compiler):
        self.unknowns = unknowns
        self._forms, spaces = list[tuple[Any, ...]](), unknowns.spaces
        unblocked = cache(lambda block: _unblocked(spaces[block], unknowns.places[block]))
        for i, j, form in each_form(blocks):
            places = [unknowns.places[i], unknowns.places[j]]
            # DOLFINx's own matrices take square blocks only.
            if spaces[i].dofmap.index_map_bs != spaces[j].dofmap.index_map_bs:
                changes = {}
                for side, (old, block) in enumerate(zip(form.arguments(), (i, j), strict=True)):
                    if spaces[block].dofmap.index_map_bs > 1:
                        V, places[side] = unblocked(block)
                        flat = np.array(list(ufl.Argument(V, side)), dtype=object)
                        changes[old] = ufl.as_tensor(flat.reshape(old.ufl_shape).tolist())
                form = ufl.replace(form, changes)
            compiled = compiler(form)
            self._forms.append((compiled, fem.create_matrix(compiled), *places))

    @staticmethod
    def _entries(
        matrix: la.MatrixCSR, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Rows, columns and values; further columns are only for other ranks' contributions."""
        (height, width), indices = matrix.block_size, matrix.indices
        nodes = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
        kept = indices < len(columns) // width
        values = matrix.data.reshape(-1, height, width)[kept]
        rows = rows.reshape(-1, height, 1)[nodes[kept]]
        columns = columns.reshape(-1, 1, width)[indices[kept]]
        return tuple(a.ravel() for a in np.broadcast_arrays(rows, columns, values))

    def assemble(self, coupling: Coupling | None = None) -> None:
        entries = []
        if coupling is not None:
            term = coupling.sparse(self.unknowns)
            entries.append((*term.coords, term.data))
        for form, matrix, *places in self._forms:
            matrix.set_value(0)
            fem.assemble_matrix(matrix, form)
            entries.append(self._entries(matrix, *places))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        self.local = csr_array((values, (rows, columns)), shape=(self.unknowns.num_local,) * 2)
        self._magnitudes = self._like_local(np.abs(self.local.data))

    def _like_local(self, values: np.ndarray) -> csr_array:
        return csr_array((values, self.local.indices, self.local.indptr), shape=self.local.shape)

    def _product(self, x: np.ndarray, transposed: bool, with_sizes: bool) -> Pair:
        if transposed:
            return x @ self.local, np.abs(x) @ self._magnitudes
        return self.local @ x, self._magnitudes @ np.abs(x) if with_sizes else x

    def _block_sizes(self) -> Pair:
        field_of, local = self.unknowns.field_of, self.local
        is_own = np.repeat(field_of, np.diff(local.indptr)) == field_of[local.indices]
        return local.diagonal(), np.sqrt(self._like_local(is_own * local.data**2).sum(axis=1))

    def _couplings(self, field: Unknown, weights: np.ndarray) -> Pair:
        products = self.local.multiply(self.local.T)
        own = self.unknowns.field_of == self.unknowns.fields.index(field)
        return own * (products @ weights), own * (abs(products) @ np.abs(weights))
