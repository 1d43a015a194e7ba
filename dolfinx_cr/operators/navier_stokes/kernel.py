"""The kernel of c/flow.h, which states the equations: its tables, and checked calls."""

import ctypes
from dataclasses import dataclass
from math import factorial

import basix
import numpy as np

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.geometry import (
    cell_facet_pairs,
    cell_nodes,
    facet_mask,
    facet_quadrature,
    is_curved,
    reference_normals,
)
from dolfinx_cr.common.native import address, aligned, call, require_indices, require_library
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.definition import quadrature
from dolfinx_cr.elements.family import polynomial_degree
from dolfinx_cr.operators.navier_stokes.facets import (
    cells_beyond,
    interior_facets,
    orient,
    orientations,
    oriented_points,
    outward_tangents,
    turned_points,
)

#: The parts of the equations: the terms on cells and on the boundary, and those on interior facets.
CELLS, FACETS = 1, 2


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Rule(ctypes.Structure):
    _fields_ = [("points", ctypes.c_int64), *_fields(ctypes.c_void_p, "weights shapes tests maps")]


class _Flow(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_int64, "dim nodes pressures corners is_symmetric has_bubbles"),
        *_fields(_Rule, "cell facet"),
        *_fields(ctypes.c_void_p, "pressure_tests normals dofs pressure_dofs"),
        *_fields(ctypes.c_void_p, "geometry x first_boundary orientations"),
        *_fields(ctypes.c_void_p, "jacobians winds values fluxes scalars local"),
    ]


class _Batches(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_int64, "owned known points on_facet"),
        *_fields(ctypes.c_void_p, "shapes tests pressure_shapes pressure_tests maps tangents"),
        *_fields(ctypes.c_void_p, "beyond turns traces wind_traces"),
        *_fields(ctypes.c_void_p, "local other values winds changes jacobians edges scalars"),
    ]


class _State(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_double, "rate inertia friction"),
        ("is_newton", ctypes.c_int64),
        *_fields(ctypes.c_void_p, "viscosity thinning layer shares inflow wind past"),
    ]


def _listed(entities: np.ndarray) -> tuple[int, ctypes.c_void_p]:
    return len(entities), address(np.ascontiguousarray(entities, np.int32), np.int32, 0)


@dataclass(frozen=True)
class State:
    """The data in rate (u - past) + inertia (wind · ∇) u - friction div(viscosity ∇u) + ∇p.

    Vectors hold the owned and ghost dofs of both fields. Nothing may write into the arrays.

    Attributes:
        viscosity: Its values, indexed (owned cell, padded point).
        shares: How much of the entering momentum is replaced, indexed (boundary facet, component).
            A further column adds to that along the normal, and a last one is 1 on walls with slip.
        inflow: What replaces it, indexed (boundary facet, component, padded point).
        past: ``None`` leaves out all data, as a product with the Jacobian does.
        is_newton: Whether to add the derivative by the wind.
        thinning: For that method, the viscosity's derivative by the shear rate over that rate.
        layer: For each owned cell at an opening, its normal and the nodes' spacing along that.
    """

    viscosity: np.ndarray
    shares: np.ndarray
    inflow: np.ndarray
    wind: np.ndarray
    past: np.ndarray | None = None
    rate: float = 0.0
    inertia: float = 1.0
    friction: float = 1.0
    is_newton: bool = False
    thinning: np.ndarray | None = None
    layer: np.ndarray | None = None


class FlowKernel:
    """It keeps the mesh as it is now. Collective; its methods are not.

    Args:
        unknowns: A velocity and a discontinuous pressure.
        is_symmetric: Whether the stress has the symmetric gradient.
        cell_degree: That of the quadrature on cells.
        facet_degree: That on facets.

    Attributes:
        cells: The owned ones.
        num_points: Those of the rule on cells, before padding.
        operations: Those in the matrix products of one residual.
        dofs: The velocity's on the owned and ghost cells, indexed (cell, node, component).
    """

    def __init__(self, unknowns: Unknowns, is_symmetric: bool, cell_degree: int, facet_degree: int):
        require_library(unknowns.comm)
        mesh, (velocity, pressure) = unknowns.mesh, unknowns.fields
        dim = mesh.topology.dim
        self._lanes = call("flow_lanes")
        self._num_dofs = unknowns.num_local
        self._size = pressure.rows.stop
        self._element = velocity.V.ufl_element().basix_element
        self._geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        if not is_curved(mesh):
            self._geometry = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        self._kept: list[np.ndarray] = []
        self.cells = np.arange(len(pressure.dofs), dtype=np.int32)
        self._mesh = mesh
        self.dofs = unknowns.places[0][component_dofs(velocity.V)]
        require_indices(self.dofs, 0, self._num_dofs, "dofs")
        points, weights = quadrature(dim, cell_degree)
        self.num_points = len(points)
        on_facet, images, facet_weights = facet_quadrature(dim, facet_degree)
        rules = [
            self._rule(points[None], weights, 1),
            self._rule(oriented_points(dim, on_facet), facet_weights / factorial(dim - 1), 0),
        ]
        pressures = pressure.V.ufl_element().basix_element.tabulate(0, points)[0, ..., 0]
        cells, local = cell_facet_pairs(mesh, facet_mask(mesh, None))
        self._num_boundary = len(cells)
        row, room = self._whole(self._element.dim), max(rule.points for rule in rules)
        arrays = [
            self.padded(self.padded(pressures.T).T),
            reference_normals(dim)[orientations(dim)[:, dim]],
            self.dofs[..., 0],
            pressure.dofs,
            cell_nodes(mesh)[:, : self._geometry.dim],
            mesh.geometry.x,
            np.searchsorted(cells, np.arange(len(self.cells) + 1)),
            orient(dim, local),
            *np.zeros((5, (dim + 1) ** 2 * room)),
            np.zeros(2 * dim * row),
        ]
        sizes = dim, self._element.dim, pressure.height, self._geometry.dim, is_symmetric
        has_bubbles = polynomial_degree(velocity.V.ufl_element()) > self._element.embedded_subdegree
        self._flow = _Flow(*sizes, has_bubbles, *rules, *map(self._keep, arrays))
        self._work = np.empty(row * (2 * (dim + 1) * room + row))
        self._set_up_batches(points, on_facet, images, pressures)

    def _set_up_batches(
        self, points: np.ndarray, on_facet: np.ndarray, images: np.ndarray, pressures: np.ndarray
    ) -> None:
        dim, lanes, nodes = self._flow.dim, self._lanes, self._element.dim
        traces = [self._element.tabulate(0, x)[..., 0] for x in images]
        shapes = np.vstack(
            [t.reshape(-1, nodes) for t in (self._element.tabulate(1, points), *traces)]
        )
        maps, *slopes = (self._geometry.tabulate(1, x)[1:, ..., 0] for x in (points, *images))
        tangents = np.einsum("fta,faqn->fqtn", outward_tangents(dim), slopes)
        self._beyond = cells_beyond(self._mesh)
        self._all = np.arange(self._whole(len(self.dofs)) // lanes, dtype=np.int32)
        self._owned = self._all[: self._whole(len(self.cells)) // lanes]
        self._at_boundary = self._batches_of(self.cells[(self._beyond[..., 0] < 0).any(axis=1)])
        tables = shapes, shapes.T, pressures, pressures.T, maps.swapaxes(0, 1), tangents
        self._traces = len(self._all) * lanes * (dim + 1) * len(on_facet) * dim
        largest = lanes * dim * max(*shapes.shape, self._geometry.dim, dim * len(on_facet))
        self._batches = _Batches(
            *(len(self.cells), len(self.dofs), len(points), len(on_facet)),
            *map(self._keep, (*tables, self._beyond, turned_points(on_facet))),
            *(
                self._room(size, np.float64).ctypes.data
                for size in [self._traces, 0, *[largest] * 8]
            ),
        )
        curved = (self._geometry.degree > 1) * (maps.size + tangents.size)
        each = dim * (2 * shapes.size + len(points) * nodes + curved) + 2 * pressures.size
        self.operations = 2 * each * len(self.cells)

    def _batches_of(self, cells: np.ndarray) -> np.ndarray:
        return np.unique(cells // self._lanes).astype(np.int32)

    def _whole(self, count: int) -> int:
        return -(-count // self._lanes) * self._lanes

    def padded(self, values: np.ndarray, mode: str = "constant") -> np.ndarray:
        """A copy whose last axis is filled up to whole vectors."""
        widths = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % self._lanes)]
        return np.ascontiguousarray(np.pad(values, widths, mode))  # type: ignore[call-overload]

    def _room(self, size: int, kind: type) -> np.ndarray:
        """An array that starts a cache line, and lives as long as the kernel."""
        self._kept.append(room := aligned(size, kind))
        return room

    def _keep(self, array: np.ndarray) -> int:
        """The address of such a copy."""
        copy = self._room(array.size, np.float64 if array.dtype.kind == "f" else np.int32)
        copy[:] = array.ravel()
        return copy.ctypes.data

    def _rule(self, points: np.ndarray, weights: np.ndarray, derivatives: int) -> _Rule:
        """That for points indexed (orientation, point, axis)."""
        # The geometry must be regular at the padding too.
        points = np.ascontiguousarray(self.padded(points.swapaxes(1, 2), "edge").swapaxes(1, 2))
        shapes = np.array([self._element.tabulate(derivatives, x)[..., 0] for x in points])
        maps = np.array([self._geometry.tabulate(1, x)[1:, ..., 0] for x in points])
        tables = np.moveaxis(shapes, 3, 1), self.padded(shapes), np.moveaxis(maps, 3, 1)
        return _Rule(points.shape[1], *map(self._keep, (self.padded(weights), *tables)))

    def _vector(self, x: np.ndarray | None) -> ctypes.c_void_p | None:
        return None if x is None else address(x, np.float64, self._num_dofs)

    def _call(self, name: str, state: State, *arguments: object) -> None:
        flow, size = self._flow, len(self.cells) * self._flow.cell.points
        data = _State(
            *(state.rate, state.inertia, state.friction, state.is_newton),
            address(state.viscosity, np.float64, size),
            None if state.thinning is None else address(state.thinning, np.float64, size),
            None
            if state.layer is None
            else address(state.layer, np.float64, len(self.cells) * (flow.dim + 1)),
            address(state.shares, np.float64, self._num_boundary * (flow.dim + 2)),
            address(state.inflow, np.float64, self._num_boundary * flow.dim * flow.facet.points),
            self._vector(state.wind),
            self._vector(state.past),
        )
        call(name, ctypes.byref(flow), ctypes.byref(data), *arguments)

    def add_terms(
        self, state: State, parts: int, x: np.ndarray, y: np.ndarray, near: np.ndarray | None = None
    ) -> None:
        """Add to y some parts of the terms of x, on all owned cells or at least on some."""
        batches, traced = self._owned, self._all if parts & FACETS else self._at_boundary
        if near is not None:
            require_indices(near, 0, len(self.cells), "cells")
            batches = self._batches_of(near)
            cells = (batches[:, None] * self._lanes + np.arange(self._lanes)).ravel()
            beyond = self._beyond[cells[cells < len(self.cells)], :, 0]
            traced = self._batches_of(np.concatenate([cells, beyond[beyond >= 0]]))
        # Only products with the Jacobian need this room.
        self._batches.wind_traces = (
            room := np.empty(self._traces * (state.wind is not x))
        ).ctypes.data
        lists = *_listed(batches), *_listed(traced)
        vectors = self._vector(x), self._vector(y)
        self._call("flow_product", state, ctypes.byref(self._batches), parts, *lists, *vectors)
        del room

    def cell_matrices(
        self, state: State, cells: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Those of the part ``CELLS``; the velocity's rows are sorted by component."""
        require_indices(cells, 0, len(self.cells), "cells")
        out = np.empty((len(cells), self._size, self._size)) if out is None else out
        matrices = address(out, np.float64, len(cells) * self._size**2)
        self._call(
            "flow_cell_matrices",
            state,
            *_listed(cells),
            matrices,
            address(self._work, np.float64, 0),
        )
        return out

    def facet_matrices(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The cells of each owned interior facet, and its matrix by side, component and node."""
        facets = interior_facets(self._mesh)
        matrices = np.zeros((len(facets), *(2 * self._flow.dim * self._flow.nodes,) * 2))
        self._call("flow_facet_matrices", state, *_listed(facets), address(matrices, np.float64, 0))
        return facets[..., 0], matrices
