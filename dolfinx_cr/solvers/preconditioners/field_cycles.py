"""Multigrid for the block of one field."""

import numpy as np

from dolfinx_cr.common.geometry import cell_sizes, diameter
from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.common.petsc import ArrayMap
from dolfinx_cr.multifrontal.fronts import CellMatrices
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.operators.coefficients import Transport
from dolfinx_cr.operators.upwinding import Upwinding
from dolfinx_cr.solvers.preconditioners.coarse_space import coarse_functions
from dolfinx_cr.solvers.preconditioners.interface import Matrix
from dolfinx_cr.solvers.preconditioners.multigrid import Multigrid
from dolfinx_cr.solvers.preconditioners.nodes import Nodes, joined


class FieldCycles:
    """Makes approximate inverses of the block times its sign, for arrays (node, component)."""

    def __init__(self, matrix: Matrix, nodes: Nodes, transport: Transport, prefix: str):
        self._matrix = matrix
        self._nodes = nodes
        self._field = field = nodes.field
        self._prefix = prefix
        self._has_wind = transport.wind is not None
        self._sign = matrix.scaling.signs[nodes.unknowns.fields.index(field)]
        self._added = [Upwinding(field, transport).scalar_matrices] if self._has_wind else []
        if any(constant.field is field for constant in matrix.constants.found):
            # A little mass makes up for a free constant.
            mesh, shapes = field.V.mesh, field.V.ufl_element().basix_element.coefficient_matrix
            sizes = cell_sizes(mesh)
            factors, mass = sizes * transport.viscosity / diameter(mesh) ** 2, shapes @ shapes.T
            self._added.append(lambda cells: factors[cells, None, None] * mass)

    def _cycle(self, layout: Layout, own: CellMatrices) -> Multigrid:
        def matrices(cells: np.ndarray) -> np.ndarray:
            added = (np.kron(np.eye(layout.block), term(cells)) for term in self._added)
            return sum(added, own(cells))

        return Multigrid(
            layout,
            matrices,
            coarse_functions(self._field),
            self._prefix,
            is_definite=self._matrix.is_symmetric,
            has_wind=self._has_wind,
            is_simple=not self._has_wind and layout.mesh.topology.dim == 2,
        )

    def _scalar(self, groups: list[tuple[list[int], Layout]]) -> ArrayMap:
        term, parts = self._matrix.operator.cells, []
        for group, layout in groups:
            cycle = self._cycle(layout, term.scalar_matrices(self._field, group, self._sign))
            parts.append((group, cycle.solve))
        return joined(parts)

    def shared(self) -> ArrayMap:
        """One scalar cycle for all components with like conditions, on their mean block."""
        operator, nodes, fixed = self._matrix.operator, self._nodes, self._matrix.conditions.fixed
        if (boundary := operator.boundary) is None:
            return self._scalar(nodes.groups(fixed))
        # Weak conditions hold directions that are no component's, so one cycle takes all.
        count = nodes.places.shape[1]
        mean = operator.cells.scalar_matrices(self._field, range(count), self._sign)

        def matrices(cells: np.ndarray) -> np.ndarray:
            own = np.kron(np.eye(count), mean(cells))
            for term in boundary.springs:
                term.add_matrices(cells, own)
            return own

        cycle = self._cycle(nodes.layout(fixed[nodes.places]), matrices)
        return lambda b: cycle.solve(b.reshape(-1, 1))

    def _is_coupled(self) -> bool:
        term, nodes = self._matrix.operator.cells, self._nodes
        count = nodes.places.shape[1]
        for component in range(count if count > 1 else 0):
            x, y = np.zeros((2, nodes.unknowns.num_local))
            x[nodes.places[:, component]] = np.random.default_rng(0).random(len(nodes.places))
            term.add_block_product(self._field, self._field, x, y)
            images = np.abs(y[nodes.places]).max(axis=0, initial=0)
            if any_rank(nodes.unknowns.comm, np.sum(images > 1e-12 * images.max()) > 1):
                return True
        return False

    def separate(self) -> ArrayMap:
        """One cycle for all components if they are coupled, as in elasticity; else one for each."""
        operator, nodes = self._matrix.operator, self._nodes
        fixed = self._matrix.conditions.fixed[nodes.places]
        # At degree 1, Korn's inequality rests on the facet terms, which cell matrices lack.
        is_regular = operator.is_local or self._field.V.ufl_element().embedded_subdegree > 1
        if not (is_regular and self._is_coupled()):
            count = fixed.shape[1]
            return self._scalar([([c], nodes.layout(fixed[:, [c]])) for c in range(count)])
        term, sign = operator.cells, self._sign
        rows = term.rows(self._field).T.ravel()
        cycle = self._cycle(
            nodes.layout(fixed), lambda cells: sign * term.matrices(cells)[:, rows[:, None], rows]
        )
        return lambda b: cycle.solve(b.reshape(-1, 1))
