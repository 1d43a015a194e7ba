"""A preconditioner that the user has chosen, on matrices as DOLFINx would assemble them."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.forms.compiler import Blocks, data_digest
from dolfinx_cr.forms.matrices import AssembledMatrix, is_nest
from dolfinx_cr.forms.operator import SparseOperator
from dolfinx_cr.forms.system import System

REASON = "the options choose another preconditioner"


class Matrices:
    """The operator and the user's preconditioning form, with a unit diagonal at fixed dofs.

    Attributes:
        A: The matrix.
        P: That of the preconditioning form, if there is one.
    """

    def __init__(self, system: System, preconditioner: Blocks | None, kind: object, prefix: str):
        self._system, self._version = system, -1
        # For a look at the matrix, the operator itself need not leave the tree.
        self._own = (
            None
            if system.reason
            else SparseOperator(system.blocks, system.unknowns, system.compiler)
        )
        self._blocks, self._state = preconditioner, b""
        self._second = (
            SparseOperator(preconditioner, system.unknowns, system.compiler)
            if preconditioner
            else None
        )
        for operator in filter(None, (self._own, self._second)):
            operator.assemble()
        self._assembled = [
            AssembledMatrix(system.unknowns, operator.local.tocoo(), kind)
            for operator in self._operators()
        ]
        self.A = self._assembled[0].matrix
        self.P = self._assembled[1].matrix if self._second else None
        for matrix, name in ((self.A, "A_"), (self.P, "P_mat_")):
            if matrix is not None:
                matrix.setOptionsPrefix(prefix + name)
        self._is_nest, self._has_null_space = is_nest(kind), False

    def _operators(self) -> list[SparseOperator]:
        first = self._own or self._system.operator
        assert isinstance(first, SparseOperator)
        return [first, self._second] if self._second else [first]

    def split_fields(self, pc: PETSc.PC, functions: list[fem.Function]) -> None:
        """Name the blocks of a nested matrix for ``fieldsplit``, as DOLFINx does."""
        if self._is_nest:
            names = [f"{u.name}_{i}" if u.name != "f" else f"{i}" for i, u in enumerate(functions)]
            pc.setFieldSplitIS(*zip(names, self.A.getNestISs()[0], strict=True))

    def update(self, pc: PETSc.PC) -> None:
        """Follow the system. A free constant gets a spring for LU, or else a null space."""
        system, is_direct = self._system, pc.getType() in ("lu", "cholesky")
        state = (data_digest(self._blocks) if self._blocks else b"") + bytes([is_direct])
        if not any_rank(system.comm, (self._version, self._state) != (system.version, state)):
            return
        for operator in filter(None, (self._own, self._second)):
            operator.assemble()
        free, scaling = ~system.conditions.fixed, system.scaling
        springs = system.constants.anchors(with_constraints=is_direct)
        signs = np.sign(scaling.rows) * (1 - 2 * scaling.negative)
        diagonal = ~system.free + springs * signs * scaling.sizes
        for assembled, operator in zip(self._assembled, self._operators(), strict=True):
            assembled.fill(operator.local.data, free, free, diagonal)
        if not is_direct and (self._has_null_space or not self.A.getNullSpace().handle):
            self._set_null_space()
        self._version, self._state = system.version, state

    def _set_null_space(self) -> None:
        vectors = []
        for values in self._system.constants.free_constraints():
            vectors.append(PETSc.Vec().createMPI((len(values), None), comm=self._system.comm))
            vectors[-1].array_w[:] = values
            vectors[-1].normalize()
        if vectors:
            self.A.setNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self._system.comm))
        elif self._has_null_space:
            self.A.setNullSpace(PETSc.NullSpace())
        self._has_null_space = bool(vectors)
