"""Conditions on the normal or the tangential velocity of any facet, by Nitsche's method.

Only a trace's moments below the element's degree count, as between two cells. With T v for those
of the held part of v, and S (u, p) for those of the stress in its directions, the terms are

    penalty T u · T v - S (u, p) · T v - S (v, q) · T u.

The stress is first projected onto the cell's polynomials, so that the trace inequality of Warburton
and Hesthaven gives a penalty that is large enough for any viscosity.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_cr.common.facets import FacetRule, are_bent, normal_degree
from dolfinx_cr.common.geometry import (
    cell_entities,
    cell_facet_pairs,
    invert,
    jacobians_at,
    orthonormal,
)
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.operators.sparse import Entries, entries_of
from dolfinx_cr.operators.term import CellTerm, Term

#: Facets whose tables are made at once.
BATCH = 256


@dataclass(frozen=True)
class WeakFacets:
    """What these terms hold; each array has an entry for every facet of the mesh.

    Attributes:
        walls: Marks those without a normal velocity.
        openings: Those without a tangential one.
        friction: One over the slip length.
    """

    walls: np.ndarray
    openings: np.ndarray
    friction: np.ndarray


@dataclass(frozen=True)
class Viscosity:
    """Values on the cells of some facets, indexed (facet, point of the cell's rule).

    Attributes:
        thinning: For Newton's method, the derivative by the shear rate over that rate.
        velocity: With it, the coefficients at which it is taken: (facet, node, component).
    """

    values: np.ndarray
    thinning: np.ndarray | None = None
    velocity: np.ndarray | None = None

    def part(self, rows: slice) -> "Viscosity":
        """Those for some of the facets."""
        return Viscosity(*(None if a is None else a[rows] for a in vars(self).values()))  # type: ignore[arg-type]


class FacetProducts(Term):
    """The sum of testsᵀ trials over some facets; both are indexed (facet, moment, row of the cell).

    Args:
        cells: That of each facet, in rising order.
        dofs: Those of its rows: the velocity's by component, and then the pressure's.
        tests: The left factors.
        trials: The right ones.
    """

    def __init__(self, cells: np.ndarray, dofs: np.ndarray, tests: np.ndarray, trials: np.ndarray):
        self.cells, self._dofs = cells, dofs
        self._tests, self._trials = tests, trials

    def _add(self, left: np.ndarray, right: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        moments = right @ x[self._dofs][..., None]
        np.add.at(y, self._dofs.ravel(), (moments.swapaxes(1, 2) @ left).ravel())

    def add_product(
        self, x: np.ndarray, y: np.ndarray, sizes: np.ndarray | None, transposed: bool
    ) -> None:
        left, right = (self._trials, self._tests) if transposed else (self._tests, self._trials)
        self._add(left, right, x, y)
        if sizes is not None:
            self._add(np.abs(left), np.abs(right), np.abs(x), sizes)

    def add_matrices(self, cells: np.ndarray, matrices: np.ndarray) -> None:
        """Add to those of some cells, which may lack the pressure's rows."""
        first, last = (np.searchsorted(self.cells, cells, side) for side in ("left", "right"))
        size = matrices.shape[1]
        for slot in range((last - first).max(initial=0)):
            own = np.flatnonzero(first + slot < last)
            facets = first[own] + slot
            matrices[own] += (
                self._tests[facets, :, :size].swapaxes(1, 2) @ self._trials[facets, :, :size]
            )

    def add_to_cells(self, leading: CellTerm, cells: np.ndarray, matrices: np.ndarray) -> None:
        self.add_matrices(cells, matrices)

    def entries(self) -> Entries:
        """Its rows, columns and values."""
        return entries_of(self._dofs, self._tests.swapaxes(1, 2) @ self._trials)


class _Tables:
    """Those of a batch of facets. Moments are means, indexed (facet, direction and degree, row)."""

    def __init__(self, unknowns: Unknowns, cells: np.ndarray, local: np.ndarray, degree: int):
        mesh, (velocity, pressure) = unknowns.mesh, unknowns.fields
        dim, element = mesh.topology.dim, velocity.V.ufl_element()
        top, low = element.embedded_superdegree, element.embedded_subdegree - 1
        rule = FacetRule(mesh, cells, local, 2 * top + normal_degree(mesh))
        self.areas = np.linalg.norm(rule.normals, axis=2).sum(axis=1)[:, None, None]
        self.normals = rule.unit_normals
        self.across = self.normals[:, :, None]
        self.along = np.eye(dim) - self.normals[..., None] * self.across
        self.density = rule.shares / rule.weights
        self.basis = orthonormal(dim - 1, low, rule.facet_points)
        self.basis /= self.basis[0, 0]
        self._tests = self.basis * rule.weights
        self.shapes = rule.project(rule.tabulate(element.basix_element), low)[local]
        self._pressures = rule.tabulate(pressure.V.ufl_element().basix_element)[local]
        points, weights = quadrature(dim, degree)
        inverse, determinant = invert(jacobians_at(mesh, cells, points))
        slopes = element.basix_element.tabulate(1, points)[1:, ..., 0].swapaxes(0, 1)
        self.slopes = inverse.swapaxes(2, 3) @ slopes
        inside = orthonormal(dim, top - 1, points) * weights
        self.to_facet = np.array([orthonormal(dim, top - 1, x).T @ inside for x in rule.points])[
            local
        ]
        volumes = np.abs(determinant) @ weights
        self.trace_bound = top * (top - 1 + dim) / dim * self.areas / volumes[:, None, None]

    def moments(self, directions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Those of vectors (facet, point, axis, velocity's row), with zeros for the pressure's."""
        count, points = values.shape[:2]
        moments = self._tests @ (directions @ values).reshape(count, points, -1)
        moments = moments.reshape(count, -1, values.shape[3])
        return np.pad(moments, [(0, 0), (0, 0), (0, self._pressures.shape[2])])

    def _by_component(self, scalars: np.ndarray) -> np.ndarray:
        """From scalar functions (facet, point, node) to vectors."""
        dim = self.normals.shape[2]
        vectors = np.eye(dim)[:, :, None] * scalars[:, :, None, None]
        return vectors.reshape(*vectors.shape[:3], -1)

    def traces(self, directions: np.ndarray) -> np.ndarray:
        """The moments of the velocity, in the facet's own measure."""
        return self.moments(directions, self._by_component(self.density[..., None] * self.shapes))

    def pressures(self) -> np.ndarray:
        """Those of the pressure."""
        rows = self.slopes.shape[2] * self.slopes.shape[3]
        return np.pad(self._tests @ self._pressures, [(0, 0), (0, 0), (rows, 0)])

    def tractions(self, viscosity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors ν ∇u n and ν ∇uᵀ n."""
        count, points, dim, nodes = self.slopes.shape
        weighted = (viscosity[..., None, None] * self.slopes).reshape(count, points, -1)
        slopes = (self.to_facet @ weighted).reshape(count, -1, dim, nodes)
        transposed = slopes[:, :, :, None] * self.normals[:, :, None, :, None]
        plain = self._by_component((self.across @ slopes)[:, :, 0])
        return plain, transposed.reshape(plain.shape)

    def softening(self, viscosity: Viscosity) -> tuple[np.ndarray, np.ndarray]:
        """The viscosity's derivative (facet, cell's point, row), and what it adds to tractions."""
        assert viscosity.velocity is not None and viscosity.thinning is not None
        gradient = self.slopes @ viscosity.velocity[:, None]
        strain = gradient + gradient.swapaxes(2, 3)
        changes = viscosity.thinning[..., None] * (strain @ self.slopes).reshape(
            *strain.shape[:2], -1
        )
        pulls = np.einsum("fpq,fqab,fpb->fpaq", self.to_facet, strain, self.normals, optimize=True)
        return changes, pulls @ changes[:, None]


@dataclass(frozen=True)
class BoundaryTerms:
    """Those for some viscosity.

    Attributes:
        whole: All of them.
        springs: The penalty and the friction alone, which a preconditioner may take for all.
        adjoint: The term -S v · T u, which belongs to the equations of the cells in a force.
        gradient: The pressure's term on the walls.
    """

    whole: list[FacetProducts]
    springs: list[FacetProducts]
    adjoint: list[FacetProducts]
    gradient: list[FacetProducts]


class Nitsche:
    """It makes the terms for the present mesh. Not collective.

    Args:
        unknowns: A velocity and a discontinuous pressure.
        facets: What to hold.
        is_symmetric: Whether the stress has the symmetric gradient.
        degree: That of the rule at whose points the viscosity is given.

    Attributes:
        cells: That of each facet with a term.
    """

    def __init__(self, unknowns: Unknowns, facets: WeakFacets, is_symmetric: bool, degree: int):
        mesh, (velocity, pressure) = unknowns.mesh, unknowns.fields
        self._unknowns = unknowns
        self._is_symmetric = is_symmetric
        self._degree = degree
        kinds = facets.walls, facets.openings, (facets.friction > 0) & ~facets.walls
        pairs = [cell_facet_pairs(mesh, mask) for mask in kinds]
        self.cells, self._local = map(np.concatenate, zip(*pairs, strict=True))
        ends = np.cumsum([0, *(len(cells) for cells, _ in pairs)])
        self._kinds = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
        numbers = cell_entities(mesh, mesh.topology.dim - 1)[self.cells, self._local]
        self._friction = facets.friction[numbers]
        velocities = velocity.dofs[self.cells].swapaxes(1, 2).reshape(-1, velocity.height)
        self._dofs = np.hstack([velocities, pressure.dofs[self.cells, :, 0]])

    def _tables(self, rows: slice) -> _Tables:
        return _Tables(self._unknowns, self.cells[rows], self._local[rows], self._degree)

    @cached_property
    def is_bent(self) -> bool:
        """Whether some wall of this rank is."""
        walls = self._kinds[0]
        rule = FacetRule(self._unknowns.mesh, self.cells[walls], self._local[walls], 4)
        return bool(are_bent(rule.unit_normals).any())

    def _held(
        self, tables: _Tables, viscosity: Viscosity, is_wall: bool
    ) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
        """The factors that hold one part of the velocity."""
        directions = tables.across if is_wall else tables.along
        plain, transposed = tables.tractions(viscosity.values)
        tractions = plain + self._is_symmetric * transposed
        stress = tangent = tables.moments(directions, tractions)
        if viscosity.thinning is not None:
            tangent = tables.moments(directions, tractions + tables.softening(viscosity)[1])
        pressures = tables.pressures() if is_wall else np.zeros_like(stress)
        traces = tables.areas * tables.traces(directions)
        # Twice what a cell needs that has as many such facets as it can.
        factor = 2 * (tables.normals.shape[2] + 1) * (1 + self._is_symmetric)
        penalty = factor * tables.trace_bound * viscosity.values.max(axis=1)[:, None, None]
        springs = penalty / tables.areas * traces
        parts = {
            "whole": [(traces, springs - tangent + pressures), (pressures - stress, traces)],
            "springs": [(traces, springs)],
            "adjoint": [(-stress, traces)],
            "gradient": [(traces, pressures)] * is_wall,
        }
        if is_wall and self.is_bent and not self._is_symmetric:
            # The physical stress has ∇uᵀ too, whose shear vanishes only on a flat wall.
            shear = (
                tables.moments(tables.along, transposed) * are_bent(tables.normals)[:, None, None]
            )
            parts["whole"].append((tables.areas * tables.traces(tables.along), shear))
        return parts

    def _rubbing(
        self, tables: _Tables, viscosity: Viscosity, friction: np.ndarray
    ) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
        """The factors of Navier's friction, (ν / length) u · v along the wall."""
        # Its logarithm is projected, so that the viscosity stays positive on the facet.
        logs = np.log(np.maximum(viscosity.values, np.finfo(float).tiny))
        drag = friction[:, None] * np.exp(tables.to_facet @ logs[..., None])[..., 0]
        traces = tables.traces(tables.along)
        count, _, rows = traces.shape
        values = tables.basis.T @ traces.reshape(count, len(tables.basis), -1)
        values = values.reshape(count, len(drag.T), -1, rows)[..., : tables.slopes[0, 0].size]
        forces = (drag / tables.density)[..., None, None] * values
        unit = np.eye(tables.normals.shape[2])
        spring = tangent = tables.moments(unit, forces)
        if viscosity.thinning is not None:
            assert viscosity.velocity is not None
            shares = tables.to_facet @ (
                tables.softening(viscosity)[0] / viscosity.values[..., None]
            )
            present = forces @ viscosity.velocity.swapaxes(1, 2).reshape(count, 1, -1, 1)
            tangent = spring + tables.moments(unit, present * shares[:, :, None])
        return {
            "whole": [(tables.areas * traces, tangent)],
            "springs": [(tables.areas * traces, spring)],
        }

    def terms(self, viscosity: Viscosity) -> BoundaryTerms:
        """The viscosity has a row for each of the ``cells``."""
        terms = BoundaryTerms([], [], [], [])
        for kind, own in enumerate(self._kinds):
            for part in slices(own.stop - own.start, BATCH):
                rows = slice(own.start + part.start, own.start + part.stop)
                tables, values = self._tables(rows), viscosity.part(rows)
                parts = self._held(tables, values, kind == 0) if kind < 2 else {}
                if (friction := self._friction[rows]).any():
                    for name, factors in self._rubbing(tables, values, friction).items():
                        parts[name] = parts.get(name, []) + factors
                for name, factors in filter(lambda item: item[1], parts.items()):
                    tests, trials = map(np.hstack, zip(*factors, strict=True))
                    product = FacetProducts(self.cells[rows], self._dofs[rows], tests, trials)
                    getattr(terms, name).append(product)
        return terms
