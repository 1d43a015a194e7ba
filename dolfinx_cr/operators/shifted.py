"""The assembled matrix A - shift M; for a complex shift, on the real and the imaginary part."""

import numpy as np
from scipy.sparse import block_array, csr_array

from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.operators.operator import Operator
from dolfinx_cr.operators.sparse import SparseTerm


class ShiftedMatrix(Operator):
    """Its vectors hold the owned entries of the real part, and then any imaginary one.

    Args:
        operator: The one whose unknowns and integrals it has.
        stiffness: This rank's part of A, on their owned and ghost dofs.
        mass: That of M.
        shift: The number.
    """

    has_form = False

    def __init__(self, operator: Operator, stiffness: csr_array, mass: csr_array, shift: complex):
        single, self._parts = operator.unknowns, 1 + bool(shift.imag)
        super().__init__(Unknowns(single.spaces * 2) if shift.imag else single)
        self._operator = operator
        self.reason = "the shift is complex" if shift.imag else "the matrices came assembled"
        real, imaginary = stiffness - shift.real * mass, shift.imag * mass
        whole = block_array(
            [[real, imaginary], [-imaginary, real]] if shift.imag else [[real]]
        ).tocoo()
        places, count = self.unknowns.places, len(single.spaces)
        own = np.concatenate([single.join(places[k * count :][:count]) for k in range(self._parts)])
        self.leading = SparseTerm(self.unknowns, [(own[whole.row], own[whole.col], whole.data)])
        if (lumped := operator.lumped) is not None:
            self.lumped = lumped.doubled() if shift.imag else lumped

    def mesh_state(self) -> object:
        return 0

    def is_outdated(self) -> bool:
        return False

    def assemble(self) -> None:
        pass

    def sparse(self) -> SparseTerm:
        assert isinstance(self.leading, SparseTerm)
        return self.leading

    def integrals(self) -> np.ndarray:
        return np.tile(self._operator.integrals(), self._parts)
