"""A user's bilinear form as an operator."""

import math
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_cr.common import native
from dolfinx_cr.common.geometry import is_curved, is_simplicial, is_solid, straightened
from dolfinx_cr.common.parallel import any_rank, errors_on_all_ranks
from dolfinx_cr.common.petsc import free_dropped_objects
from dolfinx_cr.common.pieces import Pieces
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.operators.action import Action
from dolfinx_cr.operators.assembly import LocalBlock
from dolfinx_cr.operators.compiler import (
    Blocks,
    Compiler,
    data_digest,
    each_form,
    is_symbolic,
    mesh_digest,
)
from dolfinx_cr.operators.kernels import Kernels
from dolfinx_cr.operators.matrix_free import MatrixFreeTerm
from dolfinx_cr.operators.operator import NO_ENGINE, Operator
from dolfinx_cr.operators.reference_tensors import fitted_term, has_constant_coefficients
from dolfinx_cr.operators.sparse import SparseTerm
from dolfinx_cr.operators.stored import StoredTerm

_LOCAL = ("cell", "exterior_facet")


class FormOperator(Operator):
    """FFCx's kernels fill a matrix for each cell. Interior facets are applied without a matrix."""

    def __init__(self, blocks: Blocks, unknowns: Unknowns, compiler: Compiler):
        super().__init__(unknowns)
        self.blocks = blocks
        self.compiler = compiler
        self.has_form = is_symbolic(blocks)
        self.is_own_form = not self.has_form
        self._action = Action(each_form(blocks), unknowns, compiler)
        on_facets = self._only(("interior_facet",)) if self.has_form else []
        self._on_facets = [Action(on_facets, unknowns, compiler)] if on_facets else []
        self.is_local = self.has_form and not on_facets
        self.reason = self._obstacle()
        self._kernels: Kernels | None = None
        self._on_constants: dict[tuple[Unknown, int], fem.Form | None] = {}

    def _only(self, kinds: tuple[str, ...]) -> list[tuple[int, int, ufl.Form]]:
        """The blocks, with their integrals of these kinds alone."""
        return [
            (i, j, ufl.Form(chosen))
            for i, j, form in each_form(self.blocks)
            if (chosen := [part for part in form.integrals() if part.integral_type() in kinds])
        ]

    def _obstacle(self) -> str:
        """Why the form cannot be held as one matrix per cell, or nothing if it can."""
        unknowns, mesh = self.unknowns, self.unknowns.mesh
        forms = [form for *_, form in each_form(self.blocks)]
        if not self.has_form:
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
        return "" if native.is_available(unknowns.comm) else NO_ENGINE

    def mesh_state(self) -> bytes:
        return mesh_digest(self.blocks)

    def is_outdated(self) -> bool:
        return any_rank(self.unknowns.comm, data_digest(self.blocks) != self._data)

    def assemble(self) -> None:
        self._data = data_digest(self.blocks)
        unknowns, old = self.unknowns, vars(self).pop("leading", None)
        is_too_large = self._is_too_large()
        stored = old if isinstance(old, StoredTerm) and not (self.reason or is_too_large) else None
        del old
        free_dropped_objects(unknowns.comm)
        if self.reason:
            self.leading, self.further = self._assembled(), []
            return
        if self._kernels is None:
            local = self._only(_LOCAL)
            self._is_affine = has_constant_coefficients([form for *_, form in local], unknowns)
            self._kernels = Kernels(local, unknowns, self.compiler, not self._is_affine)
            self._on_cells = Action(local, unknowns, self.compiler)
        self.further = [*self._on_facets]
        with errors_on_all_ranks(unknowns.comm):
            fitted = fitted_term(self._kernels, unknowns) if self._is_affine else None
        # The products of a matrix-free term are collective, so all ranks must have one or none.
        is_too_large = is_too_large and any_rank(unknowns.comm, fitted is None)
        with errors_on_all_ranks(unknowns.comm):
            if is_too_large:
                kernels, action = self._kernels, self._on_cells
                self.leading = MatrixFreeTerm(
                    unknowns,
                    kernels.by_component,
                    partial(kernels.on_cells, kernels.read()),
                    lambda x, y: action.add_product(x, y, None, False),
                )
            elif fitted:
                self.leading = fitted
            else:
                self.leading = stored = stored or StoredTerm(unknowns, self._kernels.by_component)
                self._kernels.fill(stored.values)

    def _is_too_large(self) -> bool:
        unknowns, topology = self.unknowns, self.unknowns.mesh.topology
        size = 8 * unknowns.rows[-1].stop ** 2 * topology.index_map(topology.dim).size_global
        has_vectors = any(field.dofs.shape[2] > 2 for field in unknowns.fields)
        return has_vectors and size > self.room * unknowns.comm.size

    @cached_property
    def _local_blocks(self) -> list[LocalBlock]:
        places = self.unknowns.places
        return [
            LocalBlock(self.compiler(form), places[i], places[j])
            for i, j, form in each_form(self.blocks)
        ]

    def pattern(self) -> SparseTerm:
        entries = [(b.rows, b.columns, np.zeros(len(b.rows))) for b in self._local_blocks]
        return SparseTerm(self.unknowns, entries)

    def _assembled(self) -> SparseTerm:
        entries = [(b.rows, b.columns, b.values()) for b in self._local_blocks]
        return SparseTerm(self.unknowns, entries)

    def sparse(self) -> SparseTerm:
        leading = getattr(self, "leading", None)
        return leading if isinstance(leading, SparseTerm) else self._assembled()

    def apply_form(self, x: np.ndarray) -> np.ndarray:
        return self._action.apply(x) if self.has_form else self.apply(x)

    def integrals(self) -> np.ndarray:
        tests = [ufl.TestFunction(V) for V in self.unknowns.spaces]
        forms = [
            self.compiler(
                sum(v[index] for index in np.ndindex(v.ufl_shape))
                * ufl.dx(v.ufl_function_space().mesh)
            )
            for v in tests
        ]
        return self.unknowns.collect(self.unknowns.assemble(forms))

    def on_straight_cells(self, x: np.ndarray, transposed: bool) -> np.ndarray | None:
        """A low degree, or a low quadrature, lets a constant pressure push through curved facets.

        That is an error of discretisation, and must not decide the level of the pressure.
        """
        mesh = self.unknowns.mesh
        if not (self.has_form and is_simplicial(mesh) and is_curved(mesh)):
            return None
        with straightened(mesh):
            return self._action.apply(x, transposed=transposed)

    def _without_derivatives(self, field: Unknown, component: int) -> fem.Form | None:
        """a(1, χ) for one component, where χ is constant on each cell."""
        unknowns, form = self.unknowns, self.blocks[field.block][field.block]
        if not isinstance(form, ufl.Form):
            return None
        domains = {integral.ufl_domain() for integral in form.integrals()}
        if domains != {field.V.mesh.ufl_domain()}:
            return None
        earlier = unknowns.fields[: unknowns.fields.index(field)]
        place = sum(math.prod(f.V.value_shape) for f in earlier if f.block == field.block)
        test, trial = form.arguments()
        unit = np.zeros(trial.ufl_shape)
        unit.flat[place + component] = 1
        direction = ufl.as_tensor(unit.tolist()) if unit.ndim else 1
        cells = fem.functionspace(field.V.mesh, ("DG", 0))
        one = fem.Function(cells)
        one.x.array[:] = 1
        local = [i for i in form.integrals() if i.integral_type() in _LOCAL]
        form = expand_derivatives(ufl.replace(ufl.Form(local), {trial: one * direction}))
        if test not in form.arguments():
            return None
        form = expand_derivatives(ufl.replace(form, {test: ufl.TestFunction(cells) * direction}))
        return None if form.empty() else self.compiler(form)

    def stiffness(self, field: Unknown, component: int, pieces: Pieces) -> np.ndarray:
        """a(1, 1) on each piece where all cells agree on its sign, and else zero.

        Such a term fixes the constant however weak it is. Derivatives drop out symbolically, so
        their rounding does not hide it.
        """
        if (field, component) not in self._on_constants:
            self._on_constants[field, component] = self._without_derivatives(field, component)
        if (form := self._on_constants[field, component]) is None:
            return np.zeros(pieces.count)
        dofs = form.function_spaces[0].dofmap.map()[: len(pieces.of_cell), 0]
        values = fem.assemble_vector(form).array[dofs]
        positive, negative = pieces.sum(np.maximum(values, 0)), pieces.sum(np.minimum(values, 0))
        return (positive + negative) * ((positive == 0) | (negative == 0))
