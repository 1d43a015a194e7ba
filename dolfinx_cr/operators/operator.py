"""An operator is a sum of terms, and no solver knows what they are."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from dolfinx_cr.common.geometry import invert, jacobians_at
from dolfinx_cr.common.petsc import ArrayMap
from dolfinx_cr.common.pieces import Pieces
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.operators.lumped import LumpedTerm
from dolfinx_cr.operators.nitsche import BoundaryTerms
from dolfinx_cr.operators.sparse import SparseTerm
from dolfinx_cr.operators.term import CellTerm, LeadingTerm, Term

type Pair = tuple[np.ndarray, np.ndarray]

NO_ENGINE = "the C code is not available"


class Operator(ABC):
    """A matrix without conditions. Its methods are collective, and return owned entries.

    Attributes:
        leading: The term that sets the sizes of the rows, after ``assemble``.
        further: The other terms.
        unassembled: Those of them that ``sparse`` lacks; they have a low rank.
        boundary: Those of them that hold a flow's boundary weakly, if any rank has such.
        lumped: That of a flow's openings. It comes after all others, and is in no matrix.
        reason: Why the whole is held as a sparse matrix, if it is.
        is_local: Whether no term links two cells.
        facet_cost: That of a product with the terms that do, relative to FFCx's kernels.
        is_symmetric: Whether it is known to be so without a test.
        has_form: Whether ``apply_form`` avoids the rounding of the matrix's entries.
        is_own_form: Whether ``apply`` is ``apply_form`` already.
        room: The bytes that each rank may take for cell matrices; past them, speed is given up.
    """

    leading: LeadingTerm
    boundary: BoundaryTerms | None = None
    lumped: LumpedTerm | None = None
    reason = ""
    is_local = True
    facet_cost = 1.0
    is_symmetric = False
    has_form = True
    is_own_form = True
    room = float("inf")

    def __init__(self, unknowns: Unknowns):
        self.unknowns = unknowns
        self.further: list[Term] = []
        self.unassembled: list[Term] = []

    @abstractmethod
    def mesh_state(self) -> object:
        """Changes whenever this rank's coordinates do."""

    @abstractmethod
    def is_outdated(self) -> bool:
        """Whether the coefficients have changed since ``assemble``."""

    def change(self) -> ArrayMap | None:
        """What the product has gained since ``assemble``; ``None`` if it cannot have lost much."""
        if not self.is_outdated():
            return None
        return lambda x: self.apply_form(x) - self.apply(x)

    @abstractmethod
    def assemble(self) -> None:
        """Make the terms for the present data."""

    @abstractmethod
    def sparse(self) -> SparseTerm:
        """The sum of all terms; its pattern never changes."""

    def pattern(self) -> SparseTerm:
        """That of ``sparse``, whatever the data."""
        return self.sparse()

    @abstractmethod
    def integrals(self) -> np.ndarray:
        """The integral of each basis function of the fields whose constants may be free."""

    @property
    def cells(self) -> CellTerm:
        """The leading term, unless there is a ``reason``."""
        assert isinstance(self.leading, CellTerm)
        return self.leading

    def _zeros(self) -> Pair:
        return np.zeros(self.unknowns.num_local), np.zeros(self.unknowns.num_local)

    def _collected(self, pair: Pair) -> Pair:
        return self.unknowns.collect(pair[0]), self.unknowns.collect(pair[1])

    def product(self, x: np.ndarray, *, transposed: bool = False) -> Pair:
        """A x, and |A| |x|, which sets the size of its rounding errors."""
        local, pair = self.unknowns.spread(x), self._zeros()
        for term in (self.leading, *self.further):
            term.add_product(local, *pair, transposed)
        image, sizes = self._collected(pair)
        if self.lumped is not None:
            assert not transposed
            self.lumped.add_sizes(x, sizes)
        return self._completed(x, image), sizes

    def _completed(self, x: np.ndarray, image: np.ndarray) -> np.ndarray:
        return image if self.lumped is None else self.lumped.complete(x, image)

    def _local_terms(self) -> list[Term]:
        return [term for term in self.further if term.is_local]

    def _sum(self, terms: Iterable[Term], x: np.ndarray, transposed: bool) -> np.ndarray:
        x, y = self.unknowns.spread(x), np.zeros(self.unknowns.num_local)
        for term in (self.leading, *terms):
            term.add_product(x, y, None, transposed)
        return self.unknowns.collect(y)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x alone."""
        return self._completed(x, self.apply_unlumped(x))

    def apply_unlumped(self, x: np.ndarray) -> np.ndarray:
        """The same without the ``lumped`` term."""
        return self._sum(self.further, x, False)

    def apply_cells(self, x: np.ndarray, *added: Term, transposed: bool = False) -> np.ndarray:
        """The product with the ``cell_matrices``."""
        return self._sum([*self._local_terms(), *added], x, transposed)

    def apply_form(self, x: np.ndarray) -> np.ndarray:
        """A x by the equations themselves, with nothing fitted."""
        return self.apply(x)

    def cell_matrices(self, *added: Term) -> CellMatrices | np.ndarray:
        """Those of the sum of the local terms and of some more."""
        leading, others = self.cells, [*self._local_terms(), *added]
        if not others:
            return leading.all_matrices()

        def total(cells: np.ndarray) -> np.ndarray:
            matrices = leading.matrices(cells)
            for term in others:
                term.add_to_cells(leading, cells, matrices)
            return matrices

        return total

    def block_sizes(self) -> Pair:
        """The diagonal, and the size of each row within the columns of its own field."""
        pair = self._zeros()
        self.leading.add_block_sizes(*pair)
        return self._collected(pair)

    def couplings(self, field: Unknown, weights: np.ndarray) -> Pair:
        """For the rows i of a field, Σ_j A_ij A_ji weights_j and the same with magnitudes."""
        pair = self._zeros()
        self.leading.add_couplings(field, self.unknowns.spread(weights), *pair)
        return self._collected(pair)

    def stiffness(self, field: Unknown, component: int, pieces: Pieces) -> np.ndarray:
        """On each piece, a(1, 1) if that fixes a constant which the matrix hardly sees; else 0."""
        return np.zeros(pieces.count)

    def reactive_cells(self) -> np.ndarray:
        """For a flow, the owned cells in which a term resists a constant velocity."""
        raise NotImplementedError

    def on_straight_cells(self, x: np.ndarray, transposed: bool) -> np.ndarray | None:
        """The product, had the mesh no curvature; ``None`` if that can tell nothing new."""
        return None


def basis_integrals(unknowns: Unknowns, field: Unknown) -> np.ndarray:
    """Owned entries with the integral of each basis function of one field."""
    mesh, element = unknowns.mesh, field.V.ufl_element()
    dim = mesh.topology.dim
    bend = dim * (mesh.ufl_domain().ufl_coordinate_element().degree - 1)
    points, weights = quadrature(dim, element.embedded_superdegree + bend)
    tests = weights[:, None] * element.basix_element.tabulate(0, points)[0, ..., 0]
    integrals = np.zeros(unknowns.num_local)
    for cells in slices(len(field.dofs), 2**12):
        own = np.abs(invert(jacobians_at(mesh, cells, points))[1]) @ tests
        np.add.at(integrals, field.dofs[cells].ravel(), np.repeat(own.ravel(), field.dofs.shape[2]))
    return unknowns.collect(integrals)
