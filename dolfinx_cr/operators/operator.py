"""A bilinear form as an operator without conditions, and that operator from cell matrices."""

from abc import ABC, abstractmethod

import numpy as np
import ufl

from dolfinx_cr.common import native
from dolfinx_cr.common.geometry import is_solid
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.operators.action import Action
from dolfinx_cr.operators.compiler import Blocks, Compiler, each_form, is_symbolic
from dolfinx_cr.operators.coupling import Coupling
from dolfinx_cr.operators.kernels import Kernels
from dolfinx_cr.operators.reference_tensors import combined_matrices, has_constant_coefficients
from dolfinx_cr.operators.stored import LocalMatrices, StoredMatrices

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
    if not is_symbolic(blocks):
        return "the form came compiled"
    if any(set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()} for form in forms):
        return "the form involves several meshes"
    if not is_solid(mesh):
        return "the cells are intervals, have facets of two kinds, or lie in a higher dimension"
    if any(V.element.needs_dof_transformations for V in unknowns.spaces):
        return "an element's transformations are not permutations"
    kinds = {integral.integral_type() for form in forms for integral in form.integrals()}
    if others := kinds - {*_LOCAL, "interior_facet"}:
        return f"the form has {others.pop()} integrals"
    return "" if native.is_available(unknowns.comm) else "the C code is not available"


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
        self.unknowns = unknowns
        local, on_facets = (
            [(i, j, form) for i, j, a in each_form(blocks) if (form := _only(a, kinds))]
            for kinds in (_LOCAL, ("interior_facet",))
        )
        self._is_affine = has_constant_coefficients([form for *_, form in local], unknowns)
        self._kernels = Kernels(local, unknowns, compiler, for_all_cells=not self._is_affine)
        self.dofs = self._kernels.dofs
        self._stored: StoredMatrices | None = None
        self._on_facets = Action(on_facets, unknowns, compiler) if on_facets else None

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
        if self._on_facets:
            part = np.zeros_like(y)
            self._on_facets.add_product(x, part, transposed)
            y += part
            sizes += np.abs(part)
        return y, sizes

    def _block_sizes(self) -> Pair:
        pair = self._zeros()
        self.matrices.add_block_sizes([field.rows for field in self.unknowns.fields], *pair)
        return pair

    def _couplings(self, field: Unknown, weights: np.ndarray) -> Pair:
        pair = self._zeros()
        self.matrices.add_couplings(field.rows, weights, *pair)
        return pair
