"""The matrices of a problem as DOLFINx would assemble them, for users' own preconditioners."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.parallel import any_rank
from dolfinx_cr.operators.compiler import data_digest
from dolfinx_cr.operators.form import FormOperator
from dolfinx_cr.solvers.matrices import AssembledMatrix, is_nest, solver_vector
from dolfinx_cr.solvers.system import System


class Matrices:
    """The operator and the user's preconditioning form, with a unit diagonal at fixed dofs.

    Attributes:
        A: The matrix.
        P: That of the preconditioning form, if there is one.
    """

    def __init__(self, system: System, preconditioner: FormOperator | None, kind: object):
        self._system = system
        self._blocks = preconditioner and preconditioner.blocks
        self._operators = [system.operator, *filter(None, [preconditioner])]
        self._assembled = [
            AssembledMatrix(system.unknowns, own.pattern().local.tocoo(), kind)
            for own in self._operators
        ]
        self.A = self._assembled[0].matrix
        self.P = self._assembled[1].matrix if preconditioner else None
        for assembled, name in zip(self._assembled, ("A_", "P_mat_"), strict=False):
            assembled.matrix.setOptionsPrefix(system.prefixes.own + name)
        self._kind = kind
        self._state: object = None
        self._own_null_space: PETSc.NullSpace | None = None

    def split_fields(self, pc: PETSc.PC, functions: list[fem.Function]) -> None:
        """Name the blocks of a nested matrix for ``fieldsplit``, as DOLFINx does."""
        if is_nest(self._kind):
            names = [f"{u.name}_{i}" if u.name != "f" else f"{i}" for i, u in enumerate(functions)]
            pc.setFieldSplitIS(*zip(names, self.A.getNestISs()[0], strict=True))

    def _present_state(self, is_direct: bool) -> object:
        digest = data_digest(self._blocks) if self._blocks else b""
        has_null_space = self.users_null_space() is not None
        # PETSc's count shows what a script has written into a matrix itself.
        return self._system.version, is_direct, digest, self.A.stateGet(), has_null_space

    def update(self, is_direct: bool) -> None:
        """Follow the system. A free constant gets a diagonal term for LU, or else a null space."""
        system = self._system
        if not any_rank(system.comm, self._state != self._present_state(is_direct)):
            return
        free, scaling = ~system.conditions.fixed, system.scaling
        anchors = system.constants.anchors(with_constraints=is_direct)
        if self.users_null_space() and not is_direct:
            anchors[:] = False
        signs = np.sign(scaling.rows) * (1 - 2 * scaling.negative)
        diagonal = ~system.free + anchors * signs * scaling.sizes
        for assembled, operator in zip(self._assembled, self._operators, strict=True):
            assembled.fill(operator.sparse().local.data, free, free, diagonal)
        if not self.users_null_space():
            self._set_null_space([] if is_direct else list(system.constants.free_constraints()))
        self._state = self._present_state(is_direct)

    def _set_null_space(self, basis: list[np.ndarray]) -> None:
        comm = self._system.comm
        vectors = [solver_vector(self._system.unknowns, self._kind) for _ in basis]
        for vector, values in zip(vectors, basis, strict=True):
            with vector as array:
                array[:] = values
            vector.normalize()
        if vectors:
            self._own_null_space = PETSc.NullSpace().create(vectors=vectors, comm=comm)
            self.A.setNullSpace(self._own_null_space)
        elif self._own_null_space is not None:
            self._own_null_space = None
            self.A.setNullSpace(PETSc.NullSpace())

    def _if_users(self, space: PETSc.NullSpace) -> PETSc.NullSpace | None:
        return space if space.handle and space != self._own_null_space else None

    def users_null_space(self) -> PETSc.NullSpace | None:
        """The one that the user has set on ``A``."""
        return self._if_users(self.A.getNullSpace())

    def left_null_space(self) -> PETSc.NullSpace | None:
        """The one that the user has set on its transpose."""
        return self._if_users(self.A.getTransposeNullSpace())
