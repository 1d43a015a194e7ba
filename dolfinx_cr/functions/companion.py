"""The conforming companion of Veeser and Zanotti: continuous, and with the same moments.

It lies in the Lagrange space of degree p + d - 1. There the nodes inside a facet are as many as
its moments below degree p, and those inside a cell as many as its moments below degree p - 1. So
the values at the other nodes, the frame, determine it.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_cr.common.dofs import component_dofs, num_owned_dofs, sum_at_dofs
from dolfinx_cr.common.geometry import barycentric, facet_quadrature, num_owned_cells, orthonormal
from dolfinx_cr.common.internals import constrains
from dolfinx_cr.conditions.boundary_values import DirichletFacets, require_conditions, set_values
from dolfinx_cr.elements.definition import expand, lagrange_element
from dolfinx_cr.elements.family import Element, element_info
from dolfinx_cr.functions.discontinuous import standalone


class _Tables(NamedTuple):
    """On the reference cell.

    Attributes:
        sample: From coefficients to the values at the nodes.
        extend: From values on the frame to the function without moments: (node, frame node).
        closure: The nodes of each facet.
        project: From coefficients to the values there of the trace's projection below degree p.
    """

    sample: np.ndarray
    extend: np.ndarray
    closure: np.ndarray
    project: np.ndarray


@cache
def _tables(element: Element, degree: int, dim: int) -> _Tables:
    top = degree + dim - 1
    lagrange = lagrange_element(dim, top)
    points, images, weights = facet_quadrature(dim, degree - 1 + top)
    tests = orthonormal(dim - 1, degree - 1, points) * weights
    on_facets = [tests @ lagrange.tabulate(0, x)[0, :, :, 0] for x in images]
    inside = expand(dim, top, lambda x: lagrange.tabulate(0, x)[0, :, :, 0].T).T
    moments = np.vstack([*on_facets, inside[: len(lagrange.entity_dofs[dim][0])]])
    frame = lagrange.dim - len(moments)
    extend = np.vstack([np.eye(frame), -np.linalg.solve(moments[:, frame:], moments[:, :frame])])
    scalar = element.basix_element
    sample = scalar.tabulate(0, lagrange.points.astype(scalar.dtype))[0, :, :, 0]
    closure = np.array(lagrange.entity_closure_dofs[dim - 1])
    corners = basix.topology(lagrange.cell_type)[dim - 1]
    project = [
        orthonormal(dim - 1, degree - 1, barycentric(lagrange.points[nodes])[own[1:]].T).T
        @ np.linalg.solve(tests @ orthonormal(dim - 1, degree - 1, points).T, part @ sample)
        for nodes, own, part in zip(closure, corners, on_facets, strict=True)
    ]
    return _Tables(sample, extend, closure, np.array(project))


class Companion:
    """The map E from a Crouzeix-Raviart space to its continuous ``space``."""

    def __init__(self, V: fem.FunctionSpace):
        info, mesh = element_info(V), V.mesh
        if info is None:
            raise ValueError(
                f"Expected a Crouzeix-Raviart function, not one of {V.ufl_element()}; for others, "
                "use project."
            )
        self._V, self._tables = V, _tables(V.ufl_element(), info.degree, info.dim)
        element = basix.ufl.element(
            "Lagrange",
            mesh.basix_cell(),
            info.degree + info.dim - 1,
            basix.LagrangeVariant.gll_warped,
            shape=V.ufl_element().reference_value_shape or None,
            dtype=mesh.geometry.x.dtype,
        )
        self.space, owned = fem.functionspace(mesh, element), slice(num_owned_cells(mesh))
        self._source, self._dofs = component_dofs(V, owned), component_dofs(self.space, owned)
        self._frame = slice(self._tables.extend.shape[1])
        self._cells_at = np.maximum(sum_at_dofs(self.space, self._dofs, 1.0), 1)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return sum_at_dofs(self.space, self._dofs, values) / self._cells_at

    def _on_facets(self, facets: DirichletFacets) -> np.ndarray:
        nodes = self._tables.closure[facets.local]
        return np.take_along_axis(self._dofs[facets.cells], nodes[..., None], axis=1)

    def apply(self, coefficients: np.ndarray, facets: DirichletFacets | None) -> np.ndarray:
        """The frame takes the means of its cells' values, or the data of the last condition."""
        values = self._tables.sample @ coefficients[self._source]
        frame = self._mean(values)
        if facets is not None:
            rule, data = facets.prescribed(set_values(facets.V, facets.bcs))
            _, given = rule.at_nodes(self.space.ufl_element().basix_element, data)
            dofs = self._on_facets(facets)
            for number in range(-1, len(facets.bcs)):
                own = (facets.held & (facets.owner == number))[:, None]
                total, count = (sum_at_dofs(self.space, dofs, own * v) for v in (given, 1.0))
                np.divide(total, count, out=frame, where=count > 0)
        gaps = frame[self._dofs[:, self._frame]] - values[:, self._frame]
        return self._mean(values + self._tables.extend @ gaps)

    def test(self, load: np.ndarray, facets: DirichletFacets) -> np.ndarray:
        """The owned entries of v ↦ load(E v), from the owned and ghost entries of the load.

        On a Dirichlet facet the frame takes the trace's projection, which vanishes for a test
        function, and keeps the constants by which forces are measured.
        """
        tables, frame = self._tables, self._dofs[:, self._frame]
        shares = (load / self._cells_at)[self._dofs]
        gaps = tables.extend.T @ shares
        at_frame, dofs = sum_at_dofs(self.space, frame, gaps), self._on_facets(facets)
        walls_at = sum_at_dofs(self.space, dofs, 1.0 * facets.held[:, None])
        shares[:, self._frame] += (at_frame * (walls_at == 0) / self._cells_at)[frame] - gaps
        at_walls = (at_frame / np.maximum(walls_at, 1))[dofs] * facets.held[:, None]
        tested = tables.sample.T @ shares
        np.add.at(tested, facets.cells, tables.project[facets.local].swapaxes(1, 2) @ at_walls)
        return sum_at_dofs(self._V, self._source, tested)[: num_owned_dofs(self._V)]


def to_continuous(u: fem.Function, *, bcs: Sequence[fem.DirichletBC] = ()) -> fem.Function:
    """Return a continuous function, of degree p + d - 1, with the moments of a CR function.

    It keeps the moments below degree p on each facet and below degree p - 1 in each cell. So it
    has the same flux through every facet, and converges at the same rate. A continuous function
    stays as it is. On curved cells, the moments are those on the reference cell.

    Args:
        u: A scalar or vector Crouzeix-Raviart function, or that part of a mixed function.
        bcs: Conditions on its space. With them, the result takes their values: it is exactly zero
            on a no-slip wall, where ``u`` is so only in its moments.
    """
    original, u = u, standalone(u)
    V, facets = u.function_space, None
    companion = Companion(V)
    if bcs := [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ()):
        if np.iscomplexobj(u.x.array):
            raise TypeError(
                "The conditions of to_continuous cannot hold imaginary parts; leave out bcs for a "
                "complex function."
            )
        V = original.function_space
        if len(V.component()):
            # Those on other parts do not count; what is no condition stays, to be refused.
            bcs = [b for b in bcs if not isinstance(b, fem.DirichletBC) or constrains(b, V)] or bcs
        require_conditions([V], bcs)
        facets = DirichletFacets(V, bcs)
    result = fem.Function(companion.space, name=u.name, dtype=u.x.array.dtype)
    result.x.array[:] = companion.apply(u.x.array, facets)
    return result
