"""Constant coefficients on straight cells: all cell matrices follow from those of a few cells.

With at most one derivative of each argument, an entry is |det J| times a quadratic polynomial in
the entries of J⁻¹. Its coefficients are fitted to the kernel's results, and checked on real cells.
"""

import itertools

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfinx_cr.common.geometry import affine_jacobians, cell_vertices, invert, is_simplicial
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.operators.combined import Block, CombinedTerm
from dolfinx_cr.operators.kernels import Kernels

#: With fewer rows in a cell matrix, or fewer cells, it is quicker to store the matrices.
LEAST_ROWS, LEAST_CELLS = 24, 200
#: Relative to the largest entry of a pair of components: what counts as zero, and the error that is
#: accepted. A term below that is left to the corrections, which use the form itself.
NOISE, ACCURACY = 1e-13, 1e-13


def has_constant_coefficients(forms: list[ufl.Form], unknowns: Unknowns) -> bool:
    """Whether the matrices have the structure above, and there are enough to gain by it."""
    mesh = unknowns.mesh
    if (
        not is_simplicial(mesh)
        or mesh.ufl_domain().ufl_coordinate_element().degree > 1
        or any(form.coefficients() for form in forms)
        or not all(field.is_nodal for field in unknowns.fields)
        or unknowns.rows[-1].stop < LEAST_ROWS
        or mesh.topology.index_map(mesh.topology.dim).size_global < LEAST_CELLS
    ):
        return False
    for integral in (integral for form in forms for integral in form.integrals()):
        if (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere"):
            return False
        integrand = expand_derivatives(integral.integrand())
        gradients = extract_type(integrand, ufl.classes.Grad)
        if extract_type(integrand, ufl.classes.GeometricQuantity) or any(
            not isinstance(gradient.ufl_operands[0], ufl.Argument) for gradient in gradients
        ):
            return False
    return bool(forms)


def _monomials(inverse: np.ndarray, determinant: np.ndarray) -> list[np.ndarray]:
    """Those of degree 0, 1 and 2, each indexed (cell, monomial)."""
    entries = inverse.reshape(len(inverse), inverse.shape[1] ** 2)
    first, second = np.triu_indices(entries.shape[1])
    measure = np.abs(determinant)[:, None]
    return [measure, measure * entries, measure * entries[:, first] * entries[:, second]]


def _model_cells(dim: int) -> np.ndarray:
    """Well-shaped cells of about unit size, in pairs of opposite ones, that fix the polynomial."""
    rng, count = np.random.default_rng(0), dim**2 * (dim**2 + 1)
    rotations = np.linalg.qr(rng.standard_normal((2, count, dim, dim)))[0]
    edges = rotations[0] * rng.uniform(0.5, 2, (count, 1, dim)) @ rotations[1]
    return np.pad(np.concatenate([edges, -edges]), [(0, 0), (1, 0), (0, 0)])


def _units(samples: np.ndarray, row: Unknown, column: Unknown) -> np.ndarray:
    """For each entry of a block, the largest one of its pair of components."""
    by_node = np.abs(samples).max(axis=0).reshape(*row.dofs.shape[1:], *column.dofs.shape[1:])
    largest = by_node.max(axis=(0, 2))
    return np.tile(np.where(largest > 0, largest, 1), (row.dofs.shape[1], column.dofs.shape[1]))


def _block(
    rows: slice, columns: slice, terms: np.ndarray, units: np.ndarray, monomials: list[np.ndarray]
) -> Block | None:
    """The fewest terms that span those of each degree."""
    shape, flat = terms.shape[1:], (terms / units).reshape(len(terms), -1)
    least, factors, bases = NOISE * np.linalg.norm(flat), [], []
    ends = np.cumsum([part.shape[1] for part in monomials[:-1]])
    for own, values in zip(np.split(flat, ends), monomials, strict=True):
        if np.linalg.norm(own) > least:
            directions, sizes, _ = np.linalg.svd(
                np.linalg.qr(own.T, mode="r").T, full_matrices=False
            )
            kept = directions[:, sizes > least]
            factors.append(values @ kept)
            bases.append(kept.T @ own)
    return (
        Block(rows, columns, np.hstack(factors), np.vstack(bases).reshape(-1, *shape) * units)
        if bases
        else None
    )


def fitted_term(kernels: Kernels, unknowns: Unknowns) -> CombinedTerm | None:
    """This rank's matrices, or ``None`` if rounding spoils the fit, as on extreme cells it can."""
    vertices = cell_vertices(unknowns.mesh)
    inverse, determinant = invert(affine_jacobians(vertices))
    dim, sizes = vertices.shape[2], np.abs(determinant)
    if not np.all(sizes > 0):
        return None
    length = float(np.median(sizes)) ** (1 / dim) if len(sizes) else 1.0
    models = _model_cells(dim)
    samples = kernels.on_other_cells(length * models)
    if not np.isfinite(samples).all():
        return None
    fit = np.linalg.pinv(np.hstack(_monomials(*invert(affine_jacobians(models)))))
    monomials = _monomials(length * inverse, determinant / length**dim)

    stretch = np.abs(inverse).max(axis=(1, 2)) * sizes ** (1 / dim)
    extremes = (
        np.concatenate([np.argsort(key)[[0, -1]] for key in (sizes, stretch)])
        if len(sizes)
        else np.zeros(0, int)
    )
    exact, blocks = kernels.on_other_cells(vertices[extremes]), []
    for row, column in itertools.product(unknowns.fields, repeat=2):
        rows, columns = row.rows, column.rows
        own = samples[:, rows, columns]
        units = _units(own, row, column)
        block = _block(rows, columns, np.tensordot(fit, own, 1), units, monomials)
        wanted = exact[:, rows, columns]
        error = (np.abs(wanted - (block.matrices(extremes) if block else 0)) / units).max(
            axis=(1, 2)
        )
        if np.any(error > ACCURACY * (np.abs(wanted) / units).max(axis=(1, 2))):
            return None
        blocks += [block] if block else []
    return CombinedTerm(unknowns, blocks) if blocks else None
