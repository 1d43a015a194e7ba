"""``eigenvalue_bounds``: enclosures of the first eigenvalues of Laplace and of Stokes.

The manual has the proofs.
"""

from collections.abc import Iterator
from math import comb
from typing import Any

import numpy as np
import scipy.linalg
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import TestFunction, TrialFunction, div, dx, grad, inner

from dolfinx_cr.common.geometry import (
    cell_diameters,
    cell_facet_pairs,
    facet_mask,
    is_curved,
    orthonormal,
)
from dolfinx_cr.common.parallel import global_max, global_sum, one_blas_thread
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.conditions.boundary_values import DirichletFacets
from dolfinx_cr.conditions.dirichlet import dirichletbc
from dolfinx_cr.elements.definition import quadrature, sound_degree
from dolfinx_cr.elements.family import CR, element_info, polynomial_degree
from dolfinx_cr.elements.polynomials import require_integer
from dolfinx_cr.errors.cells import StraightCells
from dolfinx_cr.errors.conforming import Conforming
from dolfinx_cr.errors.equilibration import Equilibration
from dolfinx_cr.errors.held import Held
from dolfinx_cr.errors.loads import Tabulated, product
from dolfinx_cr.errors.marking import num_cells
from dolfinx_cr.meshes.refinement import refine
from dolfinx_cr.problems.eigen import EigenProblem
from dolfinx_cr.solvers.eigenpairs import TooFewEigenvalues

#: Further modes, so that a gap of the spectrum follows the wanted ones.
EXTRA_MODES = 5
#: The mesh for CR(1) is refined until its bound loses this share, or it has so many cells.
LOSS, MOST_CELLS = 0.01, {2: 20_000, 3: 12_000}


def _modes(V: fem.FunctionSpace, count: int) -> tuple[np.ndarray, list[Any]]:
    """As many as there are, each as a list of its fields."""
    u, v = TrialFunction(V), TestFunction(V)
    a, m = [[inner(grad(u), grad(v)) * dx]], [[inner(u, v) * dx]]
    if u.ufl_shape:
        Q = fem.functionspace(V.mesh, ("DG", V.ufl_element().embedded_subdegree - 1))
        a = [[a[0][0], -TrialFunction(Q) * div(v) * dx], [-TestFunction(Q) * div(u) * dx, None]]
        m = [[m[0][0], None], [None, None]]
    bc = dirichletbc(V)
    free = V.dofmap.index_map.size_local * V.dofmap.bs - bc.dof_indices()[1]
    while count and global_sum(V.mesh.comm, free):
        try:
            result = EigenProblem(a, m, bcs=[bc]).solve(count)
            return result.values, result.modes
        except TooFewEigenvalues as error:
            count = error.count
    return np.zeros(0), []


def _rough_lower_bounds(mesh: Mesh, shape: tuple[int, ...], count: int, top: float) -> np.ndarray:
    """Those of CR(1), which hold on any mesh; ``top`` is a guess of the last eigenvalue."""
    dim = mesh.topology.dim
    constant = 1 / np.pi**2 + 1 / (2 * dim * (dim + 1) * (dim + 2))
    while constant * (width := global_max(mesh.comm, cell_diameters(mesh))) ** 2 * top > LOSS:
        large = np.flatnonzero(cell_diameters(mesh) > 0.7 * width)
        if num_cells(mesh) + (2**dim - 1) * global_sum(mesh.comm, len(large)) > MOST_CELLS[dim]:
            break
        mesh = refine(mesh, large).mesh
    values = _modes(fem.functionspace(mesh, CR(1, mesh, shape=shape)), count)[0]
    bounds = np.pad(values / (1 + constant * width**2 * values), (0, count - len(values)))
    return np.maximum.accumulate(bounds)


class Trials:
    """Functions of the continuous problem near some modes.

    Attributes:
        masses: Their products in L2.
        energies: Those of their gradients.
    """

    def __init__(self, V: fem.FunctionSpace, values: np.ndarray, modes: list[Any]):
        self._cells = cells = StraightCells(V.mesh)
        self._values, self._modes = values, modes
        self._degree, top = V.ufl_element().embedded_subdegree, polynomial_degree(V.ufl_element())
        self._rule = quadrature(cells.dim, sound_degree(cells.dim, 2 * max(self._degree + 1, top)))
        self._corrections = np.zeros((2, len(modes)))
        parts = zip(*(self._velocities(V) if V.dofmap.bs > 1 else self._scalars()), strict=True)
        rows = (np.reshape(own, (len(modes), own[0].size)) for own in parts)
        self.masses, self.energies = (global_sum(V.mesh.comm, own @ own.T) for own in rows)

    def _fields(self, u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
        own, cells = Tabulated(u, self._rule[0]), slice(self._cells.count)
        return own.values(cells), own.gradients(cells, self._cells.inverses[:, None])

    def _scalars(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        roots = np.sqrt(np.outer(self._cells.sizes, self._rule[1]))[..., None]
        for (u,) in self._modes:
            values, gradient = self._fields(u)
            yield roots * values, roots * gradient[:, :, 0]

    def _velocities(self, V: fem.FunctionSpace) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        conforming = Conforming(
            self._cells, V, Held(self._cells, DirichletFacets(V, [dirichletbc(V)]))
        )
        for k, (u, _) in enumerate(self._modes):
            w = conforming.correct(u)
            squares = global_sum(V.mesh.comm, [w.squares.sum(), conforming.masses(w).sum()])
            self._corrections[:, k] = np.sqrt(squares)
            yield conforming.expansions(u, w)

    def residuals(self, first: float) -> np.ndarray:
        """Bounds of |∇(λ T s - s)|, for the solution map T and a lower bound of the eigenvalues."""
        cells, (points, weights), dim = self._cells, self._rule, self._cells.dim
        held = cells.is_outer[..., None].repeat(self._modes[0][0].function_space.dofmap.bs, axis=2)
        equilibration = Equilibration(cells, self._degree, held, np.ones(cells.count))
        basis, sizes = orthonormal(dim, self._degree + 1, points), cells.sizes[:, None, None]
        low, norms = basis[: comb(self._degree + dim, dim)], []
        for value, (u, *pressure) in zip(self._values, self._modes, strict=True):
            values, stress = self._fields(u)
            for p in pressure:
                stress[..., range(dim), range(dim)] -= Tabulated(p, points).values(
                    slice(cells.count)
                )
            stress = product(stress, (cells.inverses.swapaxes(1, 2) * sizes)[:, None])
            force = low * weights @ (value * values)
            rest = np.square(value * values - low.T @ force).sum(axis=2) @ weights * cells.sizes
            moments = np.einsum("mq,kqia->kmia", basis * weights, stress, optimize=True)
            terms = equilibration.balance(moments, force * sizes).norms
            terms += cells.diameters / np.pi * np.sqrt(rest)
            norms.append(np.sqrt(global_sum(cells.mesh.comm, terms @ terms)))
        return norms + self._corrections[0] + self._values * self._corrections[1] / np.sqrt(first)


def lehmann_bounds(
    energies: np.ndarray,
    masses: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    next_: float,
) -> np.ndarray:
    """Lower bounds of the first eigenvalues, given that many trials and a bound of the next one."""
    # With the exact products of T s this is Lehmann's theorem; Goerisch allows larger ones.
    ratios = next_ / values
    right = energies * np.outer(1 - ratios, 1 - ratios) + len(values) * np.diag(
        (ratios * residuals) ** 2
    )
    defects = values[:, None] * masses - energies
    mixed = defects * (ratios[:, None] * (ratios - 1))
    right += mixed + mixed.T
    try:
        roots = scipy.linalg.eigvalsh(energies - next_ * masses, right)
    except np.linalg.LinAlgError:
        return np.zeros(len(values))
    return np.where(roots < 0, next_ - next_ / (1 - np.minimum(roots, 0)), 0)[::-1]


def _require_served(V: fem.FunctionSpace) -> None:
    info = element_info(V) if isinstance(V, fem.FunctionSpace) else None
    if not info or len(V.component()) or tuple(V.value_shape) not in ((), (info.dim,)):
        raise ValueError(
            "eigenvalue_bounds needs a space of CR(p), for a scalar or for velocities."
        )
    if V.value_shape and info.may_be_unstable:
        raise ValueError('The basic pair is not stable on tetrahedra; use variant="stable".')
    if is_curved(V.mesh):
        raise ValueError("No eigenvalue bound is proved for curved cells; use EigenProblem.")
    outer = cell_facet_pairs(V.mesh, facet_mask(V.mesh, None))[0]
    if not connected_pieces(V.mesh, info.dim - 1).containing(outer).all():
        raise ValueError(
            "A piece of the mesh has no boundary, so zero is an eigenvalue; use EigenProblem."
        )


def eigenvalue_bounds(V: fem.FunctionSpace, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Enclose the first eigenvalues of Laplace or of Stokes, with zero boundary values.

    Multiple ones count as often as they occur. On a coarse mesh the bounds are wide, and an upper
    one is infinite if the space has too few functions. Rounding is not bounded.

    Args:
        V: A space of ``CR(p)`` on straight cells: scalar for Laplace, and of velocities for Stokes.
        count: How many.

    Returns:
        The lower bounds, and the upper ones.
    """
    _require_served(V)
    mesh, shape, total = (
        V.mesh,
        tuple(V.value_shape),
        require_integer(count, "count", 1) + EXTRA_MODES,
    )
    if not shape:
        V = fem.functionspace(mesh, ("Lagrange", V.ufl_element().embedded_subdegree + 1))
    values, modes = _modes(V, total)
    top = values[:count].max() if len(values) >= count else np.inf
    lower, upper = _rough_lower_bounds(mesh, shape, total + 1, top), np.full(total, np.inf)
    if modes:
        with one_blas_thread():
            trials = Trials(V, values, modes)
            residuals = trials.residuals(lower[0])
        # Turned round, this needs no independence of the trials.
        inverses = scipy.linalg.eigvalsh(trials.masses, trials.energies + 1e-15 * np.diag(values))[
            ::-1
        ]
        upper[: len(values)][inverses > 0] = 1 / inverses[inverses > 0]
        for size in range(len(values), 0, -1):
            own = np.s_[:size, :size]
            found = lehmann_bounds(
                trials.energies[own],
                trials.masses[own],
                values[:size],
                residuals[:size],
                lower[size],
            )
            lower[:size] = np.maximum(lower[:size], found)
    return np.maximum.accumulate(lower)[:count], upper[:count]
