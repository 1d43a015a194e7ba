"""The L2 projection, which unlike interpolation keeps the members of an even-degree space."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import EntityMap, Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_arguments
from ufl.domain import extract_domains

from dolfinx_cr.common.dofs import num_owned_dofs
from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.geometry import num_owned_cells
from dolfinx_cr.common.internals import maps_between
from dolfinx_cr.common.parallel import any_rank, errors_on_all_ranks, lasting_comm, one_blas_thread
from dolfinx_cr.common.petsc import (
    EXACT_TABLES,
    LinearSolver,
    assembled_matrix,
    free_dropped_objects,
    ordered_cholesky,
    require_real_double,
)
from dolfinx_cr.conditions.gauge import gauge

MAX_DATA_DEGREE = 30


def _require_defined_on(mesh: Mesh, other: ufl.Mesh, entity_maps: Sequence[EntityMap]) -> None:
    """Refuse data on another mesh unless each cell of this one is also a cell of that one."""
    for entity_map in entity_maps:
        for inverse, (parent, sub) in enumerate([(other, mesh), (mesh, other)]):
            if maps_between(entity_map, parent, sub):
                cells = np.arange(num_owned_cells(mesh), dtype=np.int32)
                if other.topological_dimension != mesh.topology.dim or any_rank(
                    mesh.comm, np.any(entity_map.sub_topology_to_topology(cells, bool(inverse)) < 0)
                ):
                    raise ValueError(
                        "The expression is not defined on every cell of the space's mesh; "
                        "project onto a submesh of the cells on which it is."
                    )
                return
    raise ValueError(
        "The expression lives on another mesh; pass the map from create_submesh in entity_maps."
    )


def _as_ufl(
    expression: FieldLike, V: fem.FunctionSpace, entity_maps: Sequence[EntityMap]
) -> ufl.core.expr.Expr:
    mesh, shape = V.mesh, tuple(V.value_shape)
    if isinstance(expression, list | tuple) and any(
        isinstance(entry, ufl.core.expr.Expr) for entry in expression
    ):
        expression = ufl.as_tensor(expression)
    domains = extract_domains(expression) if isinstance(expression, ufl.core.expr.Expr) else ()
    others = [domain for domain in domains if domain != mesh.ufl_domain()]
    if not others:
        with errors_on_all_ranks(mesh.comm):
            field = Field(mesh, expression, shape, "expression")
            if field.uses_normal:
                raise ValueError("The expression holds FacetNormal, which has no value in cells.")
        return field.as_ufl(V.ufl_element().embedded_superdegree + 3)
    if expression.ufl_shape != shape or extract_arguments(expression):
        raise ValueError(f"The expression needs shape {shape}, and no test or trial functions.")
    for other in others:
        _require_defined_on(mesh, other, entity_maps)
    return ufl.replace(
        expression, {ufl.SpatialCoordinate(other): ufl.SpatialCoordinate(mesh) for other in others}
    )


def project(
    expression: FieldLike, V: fem.FunctionSpace, *, entity_maps: Sequence[EntityMap] | None = None
) -> fem.Function:
    """Return the L2 projection onto a space. It is exact for members of the space.

    Args:
        expression: A ``Function``, a UFL expression, numbers, or a callable of the coordinates.
        V: Any space. For a part of a mixed space, the result has a space of its own.
        entity_maps: As in ``dolfinx.fem.form``, if V lives on a submesh of the expression's mesh.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"The second argument must be a function space, not {type(V).__name__}.")
    mesh, entity_maps = V.mesh, list(entity_maps or ())
    require_real_double(mesh.geometry.x.dtype)
    V = fem.functionspace(mesh, V.ufl_element()) if len(V.component()) else V
    data = _as_ufl(expression, V, entity_maps)

    # One rule on both sides keeps members of the space exact on curved cells too.
    degree = V.ufl_element().embedded_superdegree
    estimate = min(estimate_total_polynomial_degree(expand_derivatives(data)), MAX_DATA_DEGREE)
    bend = mesh.topology.dim * (mesh.ufl_domain().ufl_coordinate_element().degree - 1)
    dx = ufl.dx(domain=mesh)
    if not V.ufl_element().is_quadrature:
        dx = dx(degree=degree + max(degree, estimate) + bend)
    v, bcs = ufl.TestFunction(V), gauge(V)
    mass, load = (
        fem.form(
            ufl.inner(w, v) * dx,
            form_compiler_options=dict(EXACT_TABLES),
            entity_maps=entity_maps,
            jit_comm=lasting_comm(mesh.comm),
        )
        for w in (ufl.TrialFunction(V), data)
    )
    b, owned = fem.assemble_vector(load), num_owned_dofs(V)
    b.scatter_reverse(la.InsertMode.add)
    if any_rank(mesh.comm, not np.isfinite(b.array[:owned]).all()):
        raise ValueError("The expression has NaN or infinite values; give data that are finite.")
    for bc in bcs:
        bc.set(b.array)

    result = fem.Function(V, name=expression.name if isinstance(expression, fem.Function) else None)
    with one_blas_thread():
        options = ordered_cholesky(mesh.topology.dim)
        solver = LinearSolver(
            assembled_matrix(mass, bcs), "dolfinx_cr_project_", options, exact=True
        )
        result.x.array[:owned] = solver.solve(b.array[:owned])
    del solver
    free_dropped_objects(mesh.comm)
    result.x.scatter_forward()
    return result
