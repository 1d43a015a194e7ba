"""Constants that an operator does not see, such as the pressure's in an enclosed flow."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import ufl
from scipy.sparse import csr_array

from dolfinx_cr.common.geometry import cell_facet_pairs, cell_nodes, facet_mask, is_curved
from dolfinx_cr.common.parallel import any_rank, global_sum
from dolfinx_cr.common.pieces import Pieces, connected_pieces
from dolfinx_cr.forms.compiler import Compiler
from dolfinx_cr.forms.conditions import Conditions
from dolfinx_cr.forms.operator import Operator, Pair
from dolfinx_cr.forms.scaling import Scaling
from dolfinx_cr.forms.unknowns import Unknown, Unknowns
from dolfinx_cr.functions.boundary_values import DirichletFacets
from dolfinx_cr.functions.gauge import gauged_constant
from dolfinx_cr.functions.net_flux import NetFlux, sealed_rows

#: Below these shares of its terms' magnitudes, a sum counts as zero: in a field's own equation,
#: in another's, and for a constraint on curved cells, where a low degree sees a constant faintly.
OWN_ZERO, COUPLED_ZERO, FAINT = 1e-12, 1e-10, 0.2


class Constant:
    """One component of a field, constant on each connected piece.

    Attributes:
        unpinned: Marks the pieces in which no condition sets one of them.
        unseen: Marks the pieces whose constant the operator does not see.
        untested: Marks those of them whose equations add up to zero on the left-hand side.
    """

    def __init__(
        self, unknowns: Unknowns, field: Unknown, component: int, pieces: Pieces, given: np.ndarray
    ):
        self.field, self.pieces, self._unknowns = field, pieces, unknowns
        self.name = field.name + f".sub({component})" * (field.dofs.shape[2] > 1)
        self._cell_dofs = dofs = field.dofs[..., component]
        self.unpinned = ~pieces.touching(given, dofs)
        self.unseen = self.untested = np.zeros(pieces.count, dtype=bool)

    @cached_property
    def ones(self) -> csr_array:
        """The owned coefficients of the function one on each piece, as rows."""
        unknowns, dofs = self._unknowns, self._cell_dofs
        local = np.zeros(unknowns.num_local)

        def gathered(values: np.ndarray | float) -> np.ndarray:
            local[:], local[dofs] = 0, values
            return unknowns.collect(local)

        own = np.flatnonzero(gathered(1))
        count = local[own]
        piece = np.rint(gathered(self.pieces.of_cell[:, None])[own] / count).astype(np.intp)
        one = gathered(self.field.V.ufl_element().basix_element.interpolation_matrix.sum(axis=1))
        shape = self.pieces.count, unknowns.num_owned
        return csr_array((one[own] / count, (piece, own)), shape=shape)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Test owned entries with the function one on each piece."""
        return global_sum(self.pieces.comm, self.ones @ values)

    def plain_sums(self, values: np.ndarray) -> np.ndarray:
        """Add up the entries at its dofs, piece by piece."""
        return global_sum(self.pieces.comm, self._pattern @ values)

    @cached_property
    def _pattern(self) -> csr_array:
        ones = self.ones
        return csr_array((np.ones(ones.nnz), ones.indices, ones.indptr), shape=ones.shape)

    def add(
        self, target: np.ndarray, heights: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        """Add a function with these heights; ``weights`` replace the coefficients of one."""
        dofs = self.ones.indices
        shape = self.ones.data if weights is None else weights.take(dofs)
        np.add.at(target, dofs, np.repeat(heights, np.diff(self.ones.indptr)) * shape)

    def vector(self, heights: np.ndarray) -> np.ndarray:
        """Owned coefficients of the function that has one height on each piece."""
        vector = np.zeros(self._unknowns.num_owned)
        self.add(vector, heights)
        return vector

    def vanishing(
        self, product: Pair, free: np.ndarray, faint: Mapping[Unknown, np.ndarray]
    ) -> np.ndarray:
        """Mark the pieces on which the free rows of a product are zero, to rounding.

        ``faint`` has the larger share that counts as zero in each cell, for some fields.
        """
        unknowns, seen = self._unknowns, np.zeros(self.pieces.count, dtype=bool)
        image, sizes = unknowns.spread(np.abs(product[0]) * free), unknowns.spread(product[1])
        for field in unknowns.fields:
            zero = OWN_ZERO if field is self.field else COUPLED_ZERO
            # Judged cell by cell, as the terms of a single row may be rounding themselves.
            cells = np.flatnonzero((image > zero * sizes).take(field.dofs)) // field.height
            cells = np.unique(cells)
            share = faint[field][cells] if field in faint else zero
            cells = cells[field.largest(image, cells) > share * field.largest(sizes, cells)]
            if field.V.mesh is self.field.V.mesh:
                seen |= self.pieces.containing(cells)
            else:
                seen |= any_rank(unknowns.comm, len(cells))
        return ~seen

    def anchors(self, chosen: np.ndarray) -> np.ndarray:
        """One dof in each chosen piece at which the constant is not zero, on one of the ranks."""
        cells = self.pieces.first_cells()
        node = np.argmax(np.abs(gauged_constant(self.field.V.ufl_element())))
        return self._cell_dofs[cells[chosen[self.pieces.of_cell[cells]]], node]


class FreeConstants:
    """Finds the constants in the kernel, balances the data for them, and gives them zero mean.

    Attributes:
        found: Those of the last operator.
        may_be_faint: Whether the operator may see one of them faintly, as on curved cells.
    """

    def __init__(self, unknowns: Unknowns, conditions: Conditions, compiler: Compiler):
        self._unknowns, self._conditions, self._compiler = unknowns, conditions, compiler
        self._candidates = list(self._each_candidate())
        self.may_be_faint = is_curved(unknowns.mesh)
        self._fluxes: dict[tuple[Constant, Unknown, bytes], NetFlux] = {}
        self.found: list[Constant] = []

    def _each_candidate(self) -> Iterator[Constant]:
        for field in filter(lambda field: field.is_nodal, self._unknowns.fields):
            mesh, counts = field.V.mesh, field.V.ufl_element().num_entity_dofs
            linking = [dim for dim in range(mesh.topology.dim) if any(counts[dim])]
            if linking:
                pieces = connected_pieces(mesh, linking[0])
            else:
                # A wall inside the mesh parts a discontinuous pressure.
                sealed = [f.facets[sealed_rows(f)] for _, f in self._velocities(field)]
                walls = facet_mask(mesh, np.concatenate([np.zeros(0, np.int32), *sealed]))
                pieces = connected_pieces(mesh, mesh.topology.dim - 1, walls)
            for component in range(field.dofs.shape[2]):
                yield Constant(self._unknowns, field, component, pieces, self._conditions.given)

    def _velocities(self, pressure: Unknown) -> list[tuple[Unknown, DirichletFacets]]:
        """The vector fields with Dirichlet facets that could carry a flux into its pieces."""
        mesh = pressure.V.mesh
        return [
            (field, facets)
            for field, facets in self._conditions.facets.items()
            if field.V.mesh is mesh and tuple(field.V.value_shape) == (mesh.geometry.dim,)
        ]

    @cached_property
    def _faint(self) -> dict[Unknown, np.ndarray]:
        """For each velocity and cell, the share of its terms that curvature alone can explain."""
        mesh, shares = self._unknowns.mesh, {}
        for field in self._unknowns.fields:
            if field.V.mesh is not mesh or tuple(field.V.value_shape) != (mesh.geometry.dim,):
                continue
            leaking = facet_mask(mesh, None)
            if (facets := self._conditions.facets.get(field)) is not None:
                leaking &= ~facet_mask(mesh, facets.facets[sealed_rows(facets)])
            cells, _ = cell_facet_pairs(mesh, leaking)
            # An outlet's share falls with the degree, and with its size beside the other facets.
            corners = mesh.geometry.x[cell_nodes(mesh)[cells, : mesh.topology.dim + 1]]
            first, second = np.triu_indices(corners.shape[1], 1)
            edges = np.linalg.norm(corners[:, first] - corners[:, second], axis=2)
            narrowness = (edges.min(axis=1) / edges.max(axis=1)) ** (mesh.topology.dim - 1)
            degree = max(1, field.V.ufl_element().embedded_superdegree)
            shares[field] = np.full(len(field.dofs), FAINT)
            shares[field][cells] = FAINT * narrowness / degree**2
        return shares

    def find(self, operator: Operator, scaling: Scaling, is_symmetric: bool) -> None:
        """Test each candidate on the operator."""
        free = ~self._conditions.fixed[: self._unknowns.num_owned]
        self._operator, self.found, self._constraints = operator, [], scaling.constraints
        for constant in self._candidates:
            is_constraint = constant.field in scaling.constraints
            # A pinned pressure still asks for balanced fluxes.
            tried = constant.unpinned | is_constraint
            if not tried.any():
                continue
            # Unequal heights keep neighbouring pieces from cancelling each other.
            probe = constant.vector(tried * (1 + np.arange(len(tried)) * np.pi % 1))
            faint = self._faint if is_constraint and self.may_be_faint else {}
            constant.unseen = tried & constant.vanishing(operator.product(probe), free, faint)
            constant.untested = constant.unseen.copy()
            if constant.unseen.any():
                self.found.append(constant)
                if not is_symmetric:
                    image = operator.product(probe, transposed=True)
                    constant.untested &= constant.vanishing(image, free, faint)

    @cached_property
    def _integrals(self) -> np.ndarray:
        """The integral of each basis function."""
        tests = [ufl.TestFunction(V) for V in self._unknowns.spaces]
        forms = [
            self._compiler(
                sum(v[index] for index in np.ndindex(v.ufl_shape))
                * ufl.dx(v.ufl_function_space().mesh)
            )
            for v in tests
        ]
        return self._unknowns.collect(self._unknowns.assemble(forms))

    def _chosen(self, constraints_only: bool) -> list[Constant]:
        return [c for c in self.found if c.field in self._constraints or not constraints_only]

    def shift_to_zero_mean(self, x: np.ndarray, *, constraints_only: bool = False) -> np.ndarray:
        """Subtract the mean of each free constant, in place."""
        for constant in self._chosen(constraints_only):
            means = constant.plain_sums(self._integrals * x) / constant.sums(self._integrals)
            constant.add(x, -means * (constant.unseen & constant.unpinned))
        return x

    def spread_imbalance(
        self, residual: np.ndarray, *, constraints_only: bool = False
    ) -> np.ndarray:
        """Take out what no solution can balance, as a uniform source, in place."""
        for constant in self._chosen(constraints_only):
            source = constant.sums(residual) / constant.sums(self._integrals)
            constant.add(
                residual, -source * (constant.untested & constant.unpinned), self._integrals
            )
        return residual

    def anchors(self, *, with_constraints: bool) -> np.ndarray:
        """Marks one owned dof for each free constant; a spring there makes a matrix regular."""
        marks = np.zeros(self._unknowns.num_local)
        for constant in self.found:
            if with_constraints or constant.field not in self._constraints:
                marks[constant.anchors(constant.unseen & constant.unpinned)] = 1
        return self._unknowns.collect(marks) > 0

    def free_constraints(self) -> Iterator[np.ndarray]:
        """The owned coefficients of each free constant of a constraint."""
        for constant in self._chosen(constraints_only=True):
            for piece in np.flatnonzero(constant.unseen & constant.unpinned):
                yield constant.vector(np.arange(constant.pieces.count) == piece)

    def remove_net_flux(
        self, values: list[np.ndarray], load: np.ndarray, tolerance: float
    ) -> float:
        """Balance the boundary values for each constraint, in place, or refuse them.

        Args:
            values: Those of each space.
            load: The right-hand side.
            tolerance: The share of the flux that is removed even if it is in the data.
        """
        unknowns, removed = self._unknowns, 0.0
        for constant in self._chosen(constraints_only=True):
            for field, facets in self._velocities(constant.field):
                own = values[field.block]
                if not any_rank(unknowns.comm, own[facets.dofs].any()):
                    continue
                key = constant, field, constant.untested.tobytes()
                if key not in self._fluxes:
                    self._fluxes[key] = NetFlux(facets, constant.pieces, constant.untested)
                flux = self._fluxes[key]
                # The constraint is a multiple of the flux, and may have a source.
                probe = [np.zeros_like(array) for array in values]
                probe[field.block] = flux.outflow(own)
                image = self._operator.apply(unknowns.join(probe)[: unknowns.num_owned])
                tested, net = (
                    constant.sums(image),
                    flux.net(probe[field.block]),
                )
                if not tested.any():
                    continue
                wanted = np.divide(net, tested, out=np.zeros(len(net)), where=tested != 0)
                if flux.is_exact:
                    given = unknowns.join(values)[: unknowns.num_owned]
                    wanted = flux.net(own) + wanted * constant.sums(
                        load - self._operator.apply(given)
                    )
                else:
                    wanted *= constant.sums(load)
                removed += flux.remove(own, tolerance, wanted)
        return removed

    def require_balance(
        self,
        residual: np.ndarray,
        sizes: np.ndarray,
        tolerance: float,
        *,
        constraints_only: bool = False,
    ) -> None:
        """Refuse data for which the equations of a free constant contradict each other."""
        for constant in self._chosen(constraints_only):
            net = constant.sums(residual) * constant.untested
            total = constant.plain_sums(sizes)
            is_constraint = constant.field in self._constraints
            # Free dofs then carry flux too; NetFlux has checked the data themselves.
            faint = any(
                key[0] is constant and not flux.is_exact for key, flux in self._fluxes.items()
            )
            if np.any(bad := np.abs(net) > max(tolerance, 1e-12) * total) and not faint:
                piece = np.argmax(bad)
                cause = (
                    "the net flux through the boundary differs from the sources inside"
                    if is_constraint
                    else "its sources and boundary fluxes do not cancel"
                )
                raise ValueError(
                    f"The problem has no solution: the form fixes {constant.name} only up to a "
                    f"constant, and {cause}, by {net[piece]:.6g}, or "
                    f"{abs(net[piece]) / total[piece]:.2g} "
                    "of their size. Balance the data, or change a boundary condition. If this is "
                    "the error of quadrature, raise its degree or flux_tolerance."
                )
