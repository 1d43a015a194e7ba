"""Dirichlet conditions that work for every degree, variant and subspace."""

from functools import cached_property, partial

import numpy as np
import numpy.typing as npt
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.dofs import cell_dofs
from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.geometry import cell_facet_pairs, count_facets, facet_mask
from dolfinx_cr.common.internals import become_condition, cell_permutations
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import (
    double_type,
    errors_on_all_ranks,
    lasting_comm,
    num_local,
    sum_over_sharers,
)
from dolfinx_cr.common.subspace import EnrichedLagrange


class FacetBC(fem.DirichletBC):
    """A ``dolfinx.fem.DirichletBC`` that remembers the data from which it was made."""

    def __init__(self, V: fem.FunctionSpace, data: Field, facets: np.ndarray):
        self.data, self._facets = data, facets
        self._interpolant: fem.Function | None = None
        value, dim = data.value, V.mesh.topology.dim - 1
        is_view = len(V.component()) > 0

        # DOLFINx follows later changes to a Constant or Function that it is given directly.
        takes_constant = V.element.interpolation_ident and V.dofmap.bs == np.prod(data.shape)
        if isinstance(value, fem.Constant) and takes_constant:
            bc = fem.dirichletbc(value, fem.locate_dofs_topological(V, dim, facets), V)
        else:
            if not (
                isinstance(value, fem.Function)
                and value.ufl_element() == V.ufl_element()
                and len(value.function_space.component()) == 0
            ):
                space = fem.functionspace(V.mesh, V.ufl_element()) if is_view else V
                value = self._interpolant = fem.Function(space, dtype=scalar_type(V))
            if value.function_space == V:
                bc = fem.dirichletbc(value, fem.locate_dofs_topological(V, dim, facets))
                self._dofs = bc.dof_indices()[0].copy()
            else:
                pairs = fem.locate_dofs_topological((V, value.function_space), dim, facets)
                bc, self._dofs = fem.dirichletbc(value, pairs, V), pairs[1]
        become_condition(self, bc)
        self._value, self._compiled = value, dict[Field, fem.Expression]()
        self.update()

    @property
    def is_interpolated(self) -> bool:
        """Whether the coefficients only approximate the data."""
        return self._interpolant is not None and self.data.constant is None

    def update(self) -> None:
        """Interpolate the data again, after a change to something they depend on."""
        if self._interpolant is not None and self.data.uses_normal:
            self._interpolate_facet_by_facet(self._interpolant)
        elif self._interpolant is not None:
            self._interpolate(self._interpolant)
        with errors_on_all_ranks(self.data.mesh.comm):
            value = self._value
            is_constant = isinstance(value, fem.Constant)
            self.data.require_finite(value.value if is_constant else value.x.array[self._dofs])

    def _interpolate_facet_by_facet(self, target: fem.Function) -> None:
        """For data with a normal; a dof that facets share gets the mean of their values."""
        space, mesh = target.function_space, target.function_space.mesh
        closure = space.ufl_element().basix_element.entity_closure_dofs[mesh.topology.dim - 1]
        cells, local = cell_facet_pairs(mesh, facet_mask(mesh, self._facets))
        values = target.x.array.reshape(-1, space.dofmap.bs)
        total = np.zeros((len(values), space.dofmap.bs + 1), double_type(values))
        for facet, on_facet in enumerate(closure):
            source = self._at_nodes(self.data.with_normal(facet), target)
            target.interpolate(source, cells[local == facet])
            nodes = space.dofmap.list[cells[local == facet]][:, on_facet].ravel()
            np.add.at(total, nodes, np.column_stack([values[nodes], np.ones(len(nodes))]))
        total = sum_over_sharers(space.dofmap.index_map, total)
        values[:] = total[:, :-1] / np.maximum(total[:, -1:].real, 1)

    def _interpolate(self, target: fem.Function) -> None:
        data, space = self.data, target.function_space
        if data.constant is not None and not data.constant.any():
            target.x.array[:] = 0
            return
        cells = self._cells
        source = partial(data.at_cell_coordinates, cells)
        if data.is_ufl and data.constant is None:
            source = self._at_nodes(data, target)
        cell_permutations(space.mesh)
        with errors_on_all_ranks(space.mesh.comm):
            if cells.size:
                target.interpolate(source, cells.astype(np.int32))
        target.x.scatter_forward()

    @cached_property
    def _cells(self) -> np.ndarray:
        """Those that hold a constrained dof."""
        constrained = np.zeros(self._value.x.array.size, dtype=bool)
        constrained[self._dofs] = True
        return np.flatnonzero(constrained[cell_dofs(self._value.function_space)].any(axis=1))

    def _at_nodes(self, data: Field, target: fem.Function) -> fem.Expression:
        if data not in self._compiled:
            points = target.function_space.element.interpolation_points
            self._compiled[data] = fem.Expression(
                data.value, points, comm=lasting_comm(data.mesh.comm), dtype=target.dtype
            )
        return self._compiled[data]


def scalar_type(V: fem.FunctionSpace) -> np.dtype:
    """The scalar type of DOLFINx, in the precision of the mesh."""
    real = V.mesh.geometry.x.dtype
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating)
    return np.result_type(real, np.complex64) if is_complex else real


def _warn_of_background(mesh: Mesh, mask: np.ndarray) -> None:
    """A true wall inside the domain has far fewer facets than there are cells."""
    inside = count_facets(mesh, mask & ~facet_mask(mesh, None))
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    if inside > 1 and inside >= cells:
        warn(
            f"This condition holds on {inside} facets inside the domain, as happens with the tag 0 "
            "of legacy FEniCS. For the walls alone, keep only facets on the boundary, or on the "
            "command line leave the option out."
        )


def dirichletbc(
    V: fem.FunctionSpace | EnrichedLagrange,
    value: FieldLike = 0,
    facets: npt.ArrayLike | None = None,
) -> FacetBC:
    """Prescribe the value of a function on facets.

    Args:
        V: The space. It may be part of a mixed space, such as ``W.sub(0)``, or one
            component, such as ``V.sub(1)``.
        value: Numbers, a ``Constant``, a callable of the coordinates, a UFL expression or a
            ``Function``. A ``Function`` with the element of ``V`` is used as it is, so later
            changes to it take effect. Other data are interpolated now, by ``update()``, and
            by each ``StokesProblem.solve()``.
        facets: Local facet indices; by default the whole boundary.

    Returns:
        A ``dolfinx.fem.DirichletBC``.
    """
    space = V.lagrange if isinstance(V, EnrichedLagrange) else V
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"The first argument must be a function space, not {type(V).__name__}.")
    element = space.ufl_element()
    if element.is_mixed:
        raise ValueError("The space is mixed; pass the part to constrain, such as W.sub(0).")
    if element.discontinuous:
        raise ValueError("A discontinuous space has no dofs on facets; impose the value weakly.")
    mask = facet_mask(space.mesh, facets)
    if count_facets(space.mesh, mask) == 0:
        raise ValueError(
            "There is no Dirichlet facet in the list; check the tag or marker that selects them."
        )
    if facets is not None:
        _warn_of_background(space.mesh, mask)
    with errors_on_all_ranks(space.mesh.comm):
        data = Field(
            space.mesh,
            value,
            tuple(space.value_shape),
            "Dirichlet value",
            on_facets=True,
            may_be_complex=scalar_type(space).kind == "c",
        )
    return FacetBC(space, data, np.flatnonzero(mask).astype(np.int32))


def dofs_on_facets(V: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    """Mark the local coefficients that a condition on the marked facets would fix."""
    indices = np.flatnonzero(facets).astype(np.int32)
    marks = np.zeros((num_local(V.dofmap.index_map), V.dofmap.index_map_bs), dtype=bool)
    V.mesh.topology.create_connectivity(V.mesh.topology.dim - 1, V.mesh.topology.dim)
    marks[fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, indices)] = True
    return marks.ravel()
