"""The product of c/stokes_product.c, for the iterations that apply it many times."""

import ctypes

import numpy as np

from dolfinx_cr.common.native import address, aligned, call, require_indices
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.reference import ReferenceCell
from dolfinx_cr.operators.stokes.material import Material

#: The parts of the operator that can be asked for.
GRADIENT, DIVERGENCE, WHOLE = 2, 4, 7


class _Stokes(ctypes.Structure):
    _fields_ = [
        ("sizes", ctypes.c_int64 * 6),
        ("coefficients", ctypes.c_double * 2),
        ("arrays", ctypes.c_void_p * 13),
    ]


class CompiledProduct:
    """That on straight cells, for the present values of constant coefficients.

    Args:
        unknowns: A velocity and a discontinuous pressure.
        reference: The velocity's tables.
        material: The coefficients.
        geometry: For each owned cell, its inverse Jacobian row by row, and then its determinant.
    """

    def __init__(
        self, unknowns: Unknowns, reference: ReferenceCell, material: Material, geometry: np.ndarray
    ):
        velocity, pressure = unknowns.fields
        dim, modes, nodes = reference.derivatives.shape
        lanes, count = call("flow_lanes"), len(velocity.dofs)
        if geometry.shape != (count, dim**2 + 1):
            raise ValueError("Each cell needs one inverse Jacobian and one determinant.")
        require_indices(velocity.dofs[..., 0], 0, unknowns.num_local - dim + 1, "dofs")
        require_indices(pressure.dofs, 0, unknowns.num_local, "dofs")
        self._size = unknowns.num_local
        table = reference.derivatives.swapaxes(0, 1).reshape(-1, nodes)
        shapes = pressure.V.ufl_element().basix_element.coefficient_matrix
        batches = np.pad(geometry, [(0, -count % lanes), (0, 0)]).reshape(-1, lanes, dim**2 + 1)
        self._arrays = [
            np.array(t, order="C") for t in (table, table.T, shapes.T, shapes, reference.mass)
        ]
        self._arrays += [np.array(f.dofs[..., 0], np.int32, order="C") for f in unknowns.fields]
        self._arrays.append(np.array(batches.swapaxes(1, 2), order="C"))
        self._arrays += [aligned(lanes * dim * max(table.shape), np.float64) for _ in range(5)]
        self._data = _Stokes(
            (dim, count, nodes, len(shapes), modes, material.symmetric),
            tuple(np.array([material.viscosity.constant, material.reaction.constant], float)),
            tuple(array.ctypes.data for array in self._arrays),
        )

    def add(self, parts: int, x: np.ndarray, y: np.ndarray) -> None:
        """Add the product with some parts to y. Both hold the owned and ghost dofs."""
        vectors = (address(v, np.float64, self._size) for v in (x, y))
        call("stokes_product", ctypes.byref(self._data), parts, *vectors)
