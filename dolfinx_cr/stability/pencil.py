"""The eigenproblem B A⁻¹ Bᵀ q = β² M q of a pair of spaces, assembled and scaled."""

from functools import cached_property

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.geometry import (
    SIMPLEX,
    cell_facet_pairs,
    facet_mask,
    is_curved,
    num_owned_cells,
)
from dolfinx_cr.common.parallel import global_sum, lasting_comm, sum_over_sharers
from dolfinx_cr.common.petsc import (
    EXACT_TABLES,
    LinearSolver,
    apply,
    assembled_matrix,
    ordered_cholesky,
    submatrix,
)
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.common.subspace import Subspace
from dolfinx_cr.conditions.dirichlet import dofs_on_facets
from dolfinx_cr.conditions.gauge import gauge_dofs, gauged_constant
from dolfinx_cr.elements.family import polynomial_degree


def _assemble(form: ufl.Form) -> PETSc.Mat:
    comm = lasting_comm(form.arguments()[0].ufl_function_space().mesh.comm)
    return assembled_matrix(fem.form(form, form_compiler_options=dict(EXACT_TABLES), jit_comm=comm))


def _to_unit_diagonal(matrix: PETSc.Mat) -> PETSc.Vec:
    scale = matrix.getDiagonal()
    scale.sqrtabs()
    scale.reciprocal()
    matrix.diagonalScale(scale, scale)
    return scale


def _anchors(V: fem.FunctionSpace, dirichlet: np.ndarray) -> np.ndarray:
    """Dofs that fix the constants on the pieces without a Dirichlet facet."""
    pieces = connected_pieces(V.mesh, V.mesh.topology.dim - 1)
    is_loose = ~pieces.containing(cell_facet_pairs(V.mesh, dirichlet)[0])
    if not is_loose.any():
        return np.zeros(0, dtype=np.intp)
    if V.ufl_element().is_mixed:
        raise ValueError("On a mesh without a boundary, this velocity space needs norm='full'.")
    cells, node = pieces.first_cells(), np.argmax(np.abs(gauged_constant(V.ufl_element())))
    return V.dofmap.list[cells[is_loose[pieces.of_cell[cells]]], node]


class Pencil:
    """The matrices of the eigenproblem, with unit diagonals in A and M.

    Attributes:
        stiffness: A. Where all components share one space, it is the scalar matrix.
        divergences: The part of B for each copy of A.
        mass: M.
        constants: The constant pressures that are left out, as M-orthonormal columns.
    """

    def __init__(
        self,
        V: fem.FunctionSpace | Subspace,
        Q: fem.FunctionSpace,
        dirichlet: np.ndarray,
        full_norm: bool,
        prefix: str,
    ):
        self.Q, self.comm, self.prefix = Q, lasting_comm(Q.mesh.comm), prefix
        if isinstance(V, Subspace):
            stiffness, divergences = self._assemble_velocity(V.ambient, full_norm)
            basis = V.basis(dirichlet)
            self.stiffness = stiffness.ptap(basis)
            self.divergences = [matrix.matMult(basis) for matrix in divergences]
        else:
            element = V.ufl_element()
            space = fem.functionspace(
                V.mesh, element.sub_elements[0] if element.block_size > 1 else element
            )
            stiffness, divergences = self._assemble_velocity(space, full_norm)
            free = ~dofs_on_facets(space, dirichlet)
            gauge = gauge_dofs(space, ~free)
            if not full_norm:
                free[_anchors(space, dirichlet)] = False
            free[gauge] = False
            free = (
                sum_over_sharers(
                    space.dofmap.index_map, ~free.reshape(-1, space.dofmap.index_map_bs)
                ).ravel()
                == 0
            )
            free = free[: stiffness.getLocalSize()[0]]
            self.stiffness = submatrix(stiffness, free, free)
            self.divergences = [submatrix(matrix, None, free) for matrix in divergences]
        self.mass = _assemble(ufl.TrialFunction(Q) * ufl.TestFunction(Q) * ufl.dx)
        velocity_scale, self._pressure_scale = map(_to_unit_diagonal, (self.stiffness, self.mass))
        for matrix in self.divergences:
            matrix.diagonalScale(self._pressure_scale, velocity_scale)
        self.local_size, self.size = self.mass.getSizes()[0]
        self.num_velocities = self.stiffness.getSize()[0] * len(self.divergences)
        self.constants = self._constants_in_kernel(dirichlet)

    def _assemble_velocity(
        self, space: fem.FunctionSpace, full_norm: bool
    ) -> tuple[PETSc.Mat, list[PETSc.Mat]]:
        mesh, dx = space.mesh, ufl.dx
        if space.ufl_element().polyset_type != basix.PolysetType.standard:
            # Some default rules have points between the parts of a cell, where gradients jump.
            dx = dx(scheme="Gauss-Jacobi")
        if mesh.basix_cell() in SIMPLEX.values() and not is_curved(mesh):
            degree = polynomial_degree(space.ufl_element()) - (not full_norm)
            degree += max(degree, polynomial_degree(self.Q.ufl_element()))
            # At degree 0, Basix has one point for all the parts of a macro element's cell.
            dx = dx(metadata=dx.metadata(), degree=max(1, degree))
        u, v, q = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.TestFunction(self.Q)
        stiffness = _assemble(
            (ufl.inner(ufl.grad(u), ufl.grad(v)) + full_norm * ufl.inner(u, v)) * dx
        )
        if u.ufl_shape:
            return stiffness, [_assemble(q * ufl.div(u) * dx)]
        directions = [fem.Constant(mesh, unit) for unit in np.eye(mesh.geometry.dim)]
        return stiffness, [_assemble(q * ufl.dot(e, ufl.grad(u)) * dx) for e in directions]

    def _constants_in_kernel(self, dirichlet: np.ndarray) -> np.ndarray:
        mesh, element = self.Q.mesh, self.Q.ufl_element()
        facet_dim = mesh.topology.dim - 1
        linking = [dim for dim in range(facet_dim + 1) if any(element.num_entity_dofs[dim])]
        if linking:
            pieces = connected_pieces(mesh, linking[0])
        else:
            pieces = connected_pieces(mesh, facet_dim, dirichlet)
        is_open = pieces.containing(cell_facet_pairs(mesh, facet_mask(mesh, None) & ~dirichlet)[0])
        one = fem.Function(self.Q)
        one.interpolate(lambda x: np.ones(x.shape[1]))
        piece_of_dof = np.zeros(one.x.array.size, dtype=np.intp)
        piece_of_dof[self.Q.dofmap.list[: num_owned_cells(mesh)]] = pieces.of_cell[:, None]
        scaled = one.x.array[: self.local_size] / self._pressure_scale.array_r
        constants = []
        for piece in range(pieces.count):
            constant = scaled * (piece_of_dof[: self.local_size] == piece)
            constant /= np.sqrt(global_sum(self.comm, constant @ apply(self.mass, constant)))
            # An open facet may still have no free dof that carries flux.
            flux = self._gradient(constant)
            if not is_open[piece] or global_sum(self.comm, np.sum(flux**2)) < 1e-24:
                constants.append(constant)
        return np.reshape(constants, (len(constants), self.local_size)).T

    @cached_property
    def _stiffness_solver(self) -> LinearSolver:
        self.stiffness.setOption(PETSc.Mat.Option.SPD, True)
        options = ordered_cholesky(self.Q.mesh.topology.dim)
        return LinearSolver(self.stiffness, self.prefix + "velocity_", options, exact=True)

    def _gradient(self, q: np.ndarray) -> np.ndarray:
        return np.column_stack([apply(matrix, q, transpose=True) for matrix in self.divergences])

    def schur(self, q: np.ndarray) -> np.ndarray:
        """B A⁻¹ Bᵀ q."""
        if self.num_velocities == 0:
            return np.zeros_like(q)
        u = self._stiffness_solver.solve_columns(self._gradient(q))
        return np.sum(
            [apply(B, part) for B, part in zip(self.divergences, u.T, strict=True)], axis=0
        )

    def inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Euclidean products of distributed vectors or columns."""
        return global_sum(self.comm, first.T @ second)

    def function(self, q: np.ndarray) -> fem.Function:
        """The pressure with these scaled coefficients."""
        function = fem.Function(self.Q, name="pressure")
        function.x.array[: self.local_size] = q * self._pressure_scale.array_r
        function.x.scatter_forward()
        return function
