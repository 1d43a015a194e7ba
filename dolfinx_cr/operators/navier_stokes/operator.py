"""The Navier-Stokes equations as a residual, and their Jacobian as an operator."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from operator import is_not
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from dolfinx_cr.common import native
from dolfinx_cr.common.parallel import any_rank, errors_on_all_ranks, largest_magnitudes
from dolfinx_cr.common.petsc import ArrayMap, free_dropped_objects
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.operators.facet_projection import FacetProjection
from dolfinx_cr.operators.matrix_free import MatrixFreeTerm
from dolfinx_cr.operators.navier_stokes.kernel import CELLS, FACETS, FlowKernel, State
from dolfinx_cr.operators.nitsche import BoundaryTerms, FacetProducts, Nitsche, Viscosity
from dolfinx_cr.operators.operator import NO_ENGINE, Operator, basis_integrals
from dolfinx_cr.operators.sparse import SparseTerm, entries_of
from dolfinx_cr.operators.stored import StoredTerm
from dolfinx_cr.operators.term import Term


class FacetConvection(Term):
    """The terms on interior facets, without a matrix."""

    is_local = False

    def __init__(self, kernel: FlowKernel, state: State):
        self._add = partial(kernel.add_terms, state, FACETS)

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        assert not transposed
        if sizes is None:
            self._add(x, y)
            return
        self._add(x, image := np.zeros_like(y))
        y += image
        sizes += np.abs(image)


class Profiles(Protocol):
    """Values that enter and depend on the velocity itself."""

    def inflow(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The state's array with them, for owned and ghost entries. Collective."""

    def term(self, state: State) -> Term:
        """Their part of the Jacobian, which is in no matrix."""


class NavierStokesOperator(Operator):
    """Its owner sets the attributes, and replaces them when the data or the mesh change.

    Attributes:
        kernel: That for the present mesh.
        projection: What the divergence needs on curved facets.
        nitsche: Makes the terms of weak conditions, if there are any.
        law: If the viscosity follows the velocity, gives it and its ``thinning`` for a vector.
        entering: The profiles at openings, if there are any.
        state: The present data. For Newton's method the wind is the velocity; else it stays.
    """

    is_local = False
    facet_cost = 0.4
    kernel: FlowKernel
    projection: FacetProjection | None
    nitsche: Nitsche | None = None
    law: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    entering: Profiles | None = None
    state: State
    _known_terms: tuple[tuple[object, ...], BoundaryTerms] | None = None

    def __init__(self, unknowns: Unknowns):
        super().__init__(unknowns)
        self.reason = "" if native.is_available(unknowns.comm) else NO_ENGINE

    def move_to(self, x: np.ndarray) -> None:
        """Become the Jacobian at these owned entries, from the next ``assemble``."""
        if self.state.is_newton:
            wind = self.unknowns.spread(x).copy()
            self.state = self._with_profiles(self.with_wind(wind, is_newton=True), wind)

    def _with_profiles(self, state: State, x: np.ndarray) -> State:
        if self.entering is None or not state.inertia:
            return state
        return replace(state, inflow=self.entering.inflow(x, state.inflow))

    def with_wind(self, wind: np.ndarray, *, is_newton: bool) -> State:
        """The present state, with this wind and the viscosity that belongs to it."""
        state = replace(self.state, wind=wind, is_newton=is_newton, thinning=None)
        if self.law is None:
            return state
        viscosity, thinning = map(self.kernel.padded, self.law(wind))
        return replace(state, viscosity=viscosity, thinning=thinning if is_newton else None)

    def _at(self, x: np.ndarray) -> State:
        return self.with_wind(x, is_newton=False) if self.state.is_newton else self.state

    def _boundary_terms(self, state: State) -> BoundaryTerms | None:
        if (nitsche := self.nitsche) is None:
            return None
        key, known = (nitsche, state.viscosity, state.thinning, state.friction), self._known_terms
        if known is None or key[3] != known[0][3] or any(map(is_not, key[:3], known[0])):
            rows = nitsche.cells, slice(self.kernel.num_points)
            viscosity = Viscosity(state.friction * state.viscosity[rows])
            if state.thinning is not None and state.friction:
                wind = state.wind[self.kernel.dofs[nitsche.cells]]
                viscosity = Viscosity(viscosity.values, state.friction * state.thinning[rows], wind)
            self._known_terms = known = key, nitsche.terms(viscosity)
        return known[1]

    def value_near(self, x: np.ndarray, cells: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """This rank's part of ``value`` for tests that live on some cells, with other shares.

        All arrays include the ghosts. It lacks the ``projection``.
        """
        kernel, y, state = self.kernel, np.zeros_like(x), replace(self._at(x), shares=shares)
        kernel.add_terms(state, CELLS | FACETS, x, y, cells[cells < len(kernel.cells)])
        boundary = self._boundary_terms(state)
        for term in boundary.adjoint if boundary else []:
            term.add_product(x, y, None, False)
        return y

    def value(self, x: np.ndarray) -> np.ndarray:
        """The owned entries of the equations' left-hand side."""
        return self._completed(x, self.value_unlumped(x))

    def value_unlumped(self, x: np.ndarray) -> np.ndarray:
        """The same without the ``lumped`` term."""
        x = self.unknowns.spread(x)
        state = self._with_profiles(self._at(x), x)
        return self._terms(state, self._boundary_terms(state), x)

    def _terms(
        self, state: State, boundary: BoundaryTerms | None, x: np.ndarray, *added: Term
    ) -> np.ndarray:
        y = np.zeros(self.unknowns.num_local)
        self.kernel.add_terms(state, CELLS | FACETS, x, y)
        for term in (*self._local_further(boundary), *added):
            term.add_product(x, y, None, False)
        return self.unknowns.collect(y)

    def _local_further(
        self, boundary: BoundaryTerms | None
    ) -> list[FacetProjection | FacetProducts]:
        return [*filter(None, [self.projection]), *(boundary.whole if boundary else [])]

    def apply_unlumped(self, x: np.ndarray) -> np.ndarray:
        if self.reason:
            return super().apply_unlumped(x)
        return self._terms(
            self._assembled, self.boundary, self.unknowns.spread(x), *self.unassembled
        )

    def reactive_cells(self) -> np.ndarray:
        return self.kernel.cells[: None if self.state.rate else 0]

    def _linearised(self) -> State:
        return replace(self.state, past=None)

    def mesh_state(self) -> object:
        return self.kernel

    def is_outdated(self) -> bool:
        old, new = self._assembled, self._linearised()
        pairs = ((getattr(old, f.name), getattr(new, f.name)) for f in fields(State))
        return any_rank(self.unknowns.comm, not all(np.array_equal(*pair) for pair in pairs))

    def change(self) -> ArrayMap | None:
        old, new, own = self._assembled, self._linearised(), self.unknowns.owned[0]
        before, now = largest_magnitudes(self.unknowns.comm, (s.wind[own] for s in (old, new)))
        if not any_rank(
            self.unknowns.comm, now < before / 2 or np.any(new.viscosity < old.viscosity / 2)
        ):
            return None
        boundary = self._boundary_terms(new)
        return lambda x: (
            self._terms(new, boundary, self.unknowns.spread(x), *self.unassembled)
            - self.apply_unlumped(x)
        )

    def assemble(self) -> None:
        unknowns, kernel, old = self.unknowns, self.kernel, vars(self).pop("leading", None)
        self._assembled: State = self._linearised()
        state, velocity = self._assembled, unknowns.fields[:1]
        # The iterative path has a finite room, and needs only products, which are as quick without.
        is_stored = np.isinf(self.room) and not self.reason
        stored = old if is_stored and isinstance(old, StoredTerm) else None
        del old
        free_dropped_objects(unknowns.comm)
        with errors_on_all_ranks(unknowns.comm):
            self.boundary = self._boundary_terms(state)
            self.unassembled = [self.entering.term(state)] if self.entering else []
            if self.reason:
                self.leading, self.further = self._sparse(state), self.unassembled
                return
            self.further = [FacetConvection(kernel, state), *self._local_further(self.boundary)]
            self.further += self.unassembled
            if is_stored:
                self.leading = stored = stored or StoredTerm(unknowns, velocity)
                kernel.cell_matrices(state, kernel.cells, stored.values)
            else:
                matrices = partial(kernel.cell_matrices, state)
                product = partial(kernel.add_terms, state, CELLS)
                self.leading = MatrixFreeTerm(unknowns, velocity, matrices, product)

    def _sparse(self, state: State) -> SparseTerm:
        kernel, pressure = self.kernel, self.unknowns.fields[1]
        velocities = kernel.dofs.swapaxes(1, 2).reshape(-1, pressure.rows.start)
        on_cells = np.hstack([velocities[kernel.cells], pressure.dofs[..., 0]])
        sides, facet_matrices = kernel.facet_matrices(state)
        on_facets = velocities[sides].reshape(-1, 2 * pressure.rows.start)
        entries = [
            entries_of(on_cells, kernel.cell_matrices(state, kernel.cells)),
            entries_of(on_facets, facet_matrices),
            *(term.entries() for term in self._local_further(self._boundary_terms(state))),
        ]
        return SparseTerm(self.unknowns, entries)

    def sparse(self) -> SparseTerm:
        leading = getattr(self, "leading", None)
        if isinstance(leading, SparseTerm):
            return leading
        return self._sparse(self._assembled if leading else self._linearised())

    def pencil_at(self, x: np.ndarray) -> tuple[csr_array, csr_array]:
        """This rank's parts of the steady Jacobian at these owned entries, and of the mass."""
        wind = self.unknowns.spread(x).copy()
        state = self._with_profiles(self.with_wind(wind, is_newton=True), wind)
        steady = replace(state, past=None, rate=0.0, inertia=1.0, friction=1.0)
        bare = replace(steady, inertia=0.0, friction=0.0)
        mass = self._sparse(replace(bare, rate=1.0)).local - self._sparse(bare).local
        return self._sparse(steady).local, mass

    def integrals(self) -> np.ndarray:
        return basis_integrals(self.unknowns, self.unknowns.fields[1])
