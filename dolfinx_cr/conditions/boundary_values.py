"""The values that several Dirichlet conditions give together, with the right mean on each facet.

Where facets share dofs, one condition overrides the other there, and would change the flux
through its neighbour's facets. The dofs inside each facet make up for that, and for the error
of interpolation.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import Coefficients, component_dofs, sum_at_dofs
from dolfinx_cr.common.facets import FacetRule, normal_degree
from dolfinx_cr.common.geometry import cell_entities, num_owned_cells
from dolfinx_cr.common.internals import constant_data, constrained_part, constrains, data_on_cells
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import any_rank, errors_on_all_ranks, global_max, global_sum
from dolfinx_cr.conditions.dirichlet import FacetBC

#: The rule for the means of formulas is this many degrees beyond a product of shape functions.
EXTRA_DEGREE = 18


def last_conditions(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """For each coefficient, the number of the last condition that sets it, or -1."""
    numbers = Coefficients(V)
    numbers.array[:] = -1
    for number, bc in enumerate(bcs):
        numbers.array[bc.dof_indices()[0]] = number
    return numbers.spread().astype(np.int32)


def require_conditions(spaces: Sequence[fem.FunctionSpace], bcs: Sequence[fem.DirichletBC]) -> None:
    """Refuse what is no condition on these spaces, and warn of one that has no effect."""
    comm = spaces[0].mesh.comm
    with errors_on_all_ranks(comm):
        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
            if not any(constrains(bc, V) for V in spaces):
                raise ValueError(
                    "A boundary condition belongs to another function space; make it with "
                    "dolfinx_cr.dirichletbc(V, ...) on the space of the solution or on V.sub(i)."
                )
    for V in spaces:
        places = [place for place, bc in enumerate(bcs) if constrains(bc, V)]
        last = last_conditions(V, [bcs[place] for place in places])
        kept = global_sum(comm, np.bincount(last[last >= 0], minlength=len(places)))
        for place in np.array(places, dtype=int)[kept == 0]:
            if any_rank(comm, len(bcs[place].dof_indices()[0])):
                cause = "later conditions override all of it. Put general conditions first"
            else:
                cause = "it holds no dof. Check the marker that selects them"
            warn(f"The Dirichlet condition bcs[{place}] has no effect: {cause}.")


def set_values(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """The present values of the conditions, zero elsewhere; later ones override earlier ones."""
    values = Coefficients(V)
    for bc in bcs:
        if isinstance(bc, FacetBC):
            bc.update()
        bc.set(values.array)
    with errors_on_all_ranks(V.mesh.comm):
        if not np.isfinite(values.owned).all():
            raise ValueError("The Dirichlet data have NaN or infinite values; make them finite.")
    return values.spread().copy()


class DirichletFacets:
    """The facets on which conditions fix all dofs of a component, seen from their owned cells.

    Args:
        V: A scalar or vector space, which may be part of a mixed one.
        bcs: Conditions on it or on its components.
        is_projected: Whether a facet's flux is that of the trace's projection below the element's
            degree, as in the flow problems on cells that are too curved for it.

    Attributes:
        fixed: Marks the coefficients that the conditions set, ghosts included.
        dofs: Those of each facet's cell, indexed (facet, node, component).
        held: Marks the components that are fixed, indexed (facet, component).
        owner: The condition whose data count there; -1 if none, or if several share the facet.
        inside: The nodes inside each facet, indexed (facet, node).
    """

    def __init__(
        self, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], is_projected: bool = False
    ):
        self.is_projected = is_projected
        self.V, self.bcs, self.element = V, bcs, V.ufl_element().basix_element
        mesh, facet_dim = V.mesh, V.mesh.topology.dim - 1
        self.degree = V.ufl_element().embedded_subdegree
        last = last_conditions(V, bcs)
        self.fixed, self._rules = last >= 0, dict[tuple[int, bytes], FacetRule]()
        closure = np.array(self.element.entity_closure_dofs[facet_dim], dtype=np.intp)
        inside = np.array(self.element.entity_dofs[facet_dim], dtype=np.intp)

        nodes, block = V.dofmap.list[: num_owned_cells(mesh)], V.dofmap.bs
        touched = np.flatnonzero(self.fixed.reshape(-1, block).any(axis=1)[nodes].any(axis=1))
        held = self.fixed[component_dofs(V, touched)[:, closure]].all(axis=2)
        rows, self.local = np.nonzero(held.any(axis=2))
        self.cells, self.held = touched[rows], held[rows, self.local]
        self.facets = cell_entities(mesh, facet_dim)[self.cells, self.local]
        self.dofs, self.inside = component_dofs(V, self.cells), inside[self.local]

        self.owner = np.full(self.held.shape, -1)
        if inside.size:
            setters = last[self.at(self.inside)]
            self.owner = np.where(self.held & (np.ptp(setters, axis=1) == 0), setters[:, 0], -1)
        else:
            for number, bc in enumerate(bcs):
                covered = last_conditions(V, [bc])[self.at(closure[self.local])] == 0
                self.owner[covered.all(axis=1)] = number

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """The dofs of some nodes of each facet's cell, indexed (facet, node, component)."""
        return np.take_along_axis(self.dofs, nodes[..., None], axis=1)

    def rule(self, extra_degree: int, rows: np.ndarray | slice = slice(None)) -> FacetRule:
        """A rule on some of the facets, this many degrees beyond a product of shape functions."""
        chosen, degree = np.arange(len(self.cells))[rows], 2 * self.degree + extra_degree
        if (key := (degree, chosen.tobytes())) not in self._rules:
            self._rules[key] = FacetRule(self.V.mesh, self.cells[rows], self.local[rows], degree)
        return self._rules[key]

    @cached_property
    def bubble(self) -> np.ndarray:
        """Coefficients inside a facet that come closest to a constant and have the mean one."""
        none = np.zeros(0, dtype=np.intp)
        rule = FacetRule(self.V.mesh, none, none, 2 * self.degree)
        shapes = rule.tabulate(self.element)[0][:, self.element.entity_dofs[-2][0]]
        means = rule.weights @ shapes
        closest = np.linalg.solve(shapes.T @ (rule.weights[:, None] * shapes), means)
        return closest / (closest @ means)

    def own_coefficients(self, bc: fem.DirichletBC, rows: np.ndarray) -> np.ndarray:
        """The data of one condition on the cells of some facets, before others override them."""
        own = np.zeros(self.dofs[rows].shape)
        component = constrained_part(bc)[len(self.V.component()) :]
        part = own[..., component[0] : component[0] + 1] if component else own
        data = data_on_cells(bc, self.cells[rows])
        if data is None:
            part[:] = constant_data(bc)
        elif data.size == part.size:
            part[:] = np.nan_to_num(data, posinf=0, neginf=0).reshape(part.shape)
        given = np.full(len(self.fixed), np.nan)
        bc.set(given)
        return np.where(np.isnan(given[self.dofs[rows]]), own, given[self.dofs[rows]])

    def prescribed(
        self, values: np.ndarray, points: np.ndarray | None = None
    ) -> tuple[FacetRule, np.ndarray]:
        """A rule, and the data of the held components at its points: (facet, point, component).

        Where several conditions share a facet, the coefficients ``values`` count. The rule
        has these ``points`` of the reference facet, if any are given.
        """

        def rule_on(rows: np.ndarray | slice) -> FacetRule:
            if points is None:
                return self.rule(EXTRA_DEGREE, rows)
            return FacetRule(self.V.mesh, self.cells[rows], self.local[rows], points)

        whole = rule_on(slice(None))
        data = whole.traces(self.element, values[self.dofs])
        for number, bc in enumerate(self.bcs):
            own = self.owner == number
            rule = rule_on(rows := own.any(axis=1))
            if isinstance(bc, FacetBC) and bc.is_interpolated:
                wanted = rule.evaluate(bc.data).reshape(
                    *rule.normals.shape[:2], np.prod(bc.data.shape, dtype=int)
                )
            elif isinstance(bc, FacetBC) and bc.data.constant is not None:
                wanted = bc.data.constant
            else:
                wanted = rule.traces(self.element, self.own_coefficients(bc, rows))
            data[rows] = np.where(own[rows, None], wanted, data[rows])
        return whole, data * self.held[:, None]

    def _defects(self, number: int, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What one condition's facets lack, by component: (mean and flux, facet, component)."""
        bc, mesh = self.bcs[number], self.V.mesh
        is_formula = isinstance(bc, FacetBC) and bc.is_interpolated
        rule = self.rule(EXTRA_DEGREE if is_formula else max(4, normal_degree(mesh)), rows)
        # Only the moments below the element's degree are fixed by the facet's own dofs.
        low = partial(rule.project, degree=self.degree - 1)
        if isinstance(bc, FacetBC) and is_formula:
            wanted = rule.evaluate(bc.data).reshape(
                *rule.normals.shape[:2], np.prod(bc.data.shape, dtype=int)
            )
            present = rule.traces(self.element, values[self.dofs[rows]])
            # If no others carry flux, they have to carry that of the whole data.
            missing = wanted - low(present) if self.is_projected else low(wanted - present)
        else:
            lost = self.own_coefficients(bc, rows) - values[self.dofs[rows]]
            if not lost.any():
                return np.zeros((2, len(lost), lost.shape[2]))
            missing = low(rule.traces(self.element, lost))
        means = np.einsum("fq,fqc->fc", rule.shares, missing)
        if missing.shape[2] != mesh.geometry.dim:
            return np.array([means, 0 * means])
        return np.array([means, np.einsum("fqc,fqc->fc", missing, rule.normals)])

    @cached_property
    def _bubble_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each facet's bubble, and its flux along each axis."""
        # The size of a curved facet is no polynomial, so its mean needs the rule of the data.
        rule = self.rule(EXTRA_DEGREE if self.is_projected else 4)
        bubble = np.zeros(self.dofs.shape[:2])
        np.put_along_axis(bubble, self.inside, self.bubble, axis=1)
        bubble = rule.traces(self.element, bubble[..., None])
        if self.is_projected:
            bubble = rule.project(bubble, self.degree - 1)
        return (bubble * rule.shares[..., None]).sum(axis=1), (bubble * rule.normals).sum(axis=1)

    @cached_property
    def _sides(self) -> np.ndarray:
        """From how many cells the dofs inside each facet are seen."""
        dofs = self.at(self.inside)
        return sum_at_dofs(self.V, dofs, 1.0)[dofs]

    def restore_means(self, values: np.ndarray) -> None:
        """Give each facet the mean of its own condition's data, in place."""
        mesh = self.V.mesh
        means, fluxes = defects = np.zeros((2, *self.held.shape))
        size = global_max(mesh.comm, np.abs(values[self.dofs]))
        for number, bc in enumerate(self.bcs):
            if size or (isinstance(bc, FacetBC) and bc.is_interpolated):
                own = self.owner == number
                rows = own.any(axis=1)
                defects[:, rows] += self._defects(number, values, rows) * own[rows]
        if self.inside.shape[1] == 0:
            if global_max(mesh.comm, np.abs(means)) > 1e-10 * size:
                warn(
                    "This space has no dofs inside its facets, so they miss the mean of their "
                    'Dirichlet data, and fluxes are inexact. Use variant="stable".',
                )
            return
        if not any_rank(mesh.comm, means.any()):
            return
        mean, normal = self._bubble_effects
        change = means / mean
        if means.shape[1] == mesh.geometry.dim:
            # On a curved facet the mean does not fix the flux, which matters more.
            lack = (fluxes - change * normal).sum(axis=1) / (normal**2).sum(axis=1)
            change += ((self.owner >= 0).all(axis=1) * lack)[:, None] * normal
        change = self.bubble[:, None] * change[:, None] / self._sides
        values += sum_at_dofs(self.V, self.at(self.inside), change)
