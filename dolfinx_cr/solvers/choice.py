"""Which preconditioner to try, and which after that one has failed.

The estimates decide only the speed, as every path solves to the same accuracy.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_cr.common.geometry import is_simplicial
from dolfinx_cr.common.memory import available_memory
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.multifrontal.cost import Cost
from dolfinx_cr.operators.stokes.term import StokesTerm
from dolfinx_cr.solvers.preconditioners.augmented import AugmentedLagrangian
from dolfinx_cr.solvers.preconditioners.block import BlockTriangular
from dolfinx_cr.solvers.preconditioners.factors import AssembledFactor, TreeFactor
from dolfinx_cr.solvers.preconditioners.interface import Matrix, Preconditioner
from dolfinx_cr.solvers.preconditioners.pressure_cg import PressureCG, fits_pressure_cg
from dolfinx_cr.solvers.preconditioners.roles import UnservedError, find_roles

SOLVERS = ("auto", "direct", "iterative")
#: Below the first number of unknowns, the direct path needs no estimate. Above the second, it
#: seldom pays in 3D.
SMALL, LARGE = 20_000, 500_000
#: A bound on the bytes for each unknown, in 2D and for a scalar factor below that size.
MOST_EACH = 4000
#: Bytes for an entry of a factor, with the workspace; MUMPS with pivoting needs several times more.
ENTRY_BYTES, PIVOTING = 11, 3
#: In operations of a factorisation that take as long: a solve for each entry of its factor, and for
#: each unknown an iteration with multigrid and a product with the terms on interior facets.
SOLVE_WORK, ITERATION_WORK, FACET_WORK = 25, 8_000, 12_000
#: Usual counts of iterations to rounding: on a factor, of CG on the pressure, and with multigrid.
PASSES, PRESSURE_ITERATIONS = 3, 60
ITERATIONS = {"elliptic": 30, "symmetric flow": 80, "flow": 130}
#: Setting multigrid up costs as much as this many of them.
SET_UP_ITERATIONS = 15
#: For each purpose of a matrix, the usual number of its solves, and their share of all digits.
USES = {"linear": (1, 1), "Newton": (1, 1 / 3), "steps": (5, 1 / 5)}

type Kind = type[Preconditioner]


def require_solver(solver: str) -> None:
    """Refuse an unknown name."""
    if solver not in SOLVERS:
        raise ValueError(f"Unknown solver {solver!r}; use 'auto', 'direct' or 'iterative'.")


@dataclass(frozen=True)
class Plan:
    """The preconditioners in the order in which to try them, and why the first is first."""

    kinds: list[Kind]
    why: str


def _direct_kinds(matrix: Matrix) -> list[Kind]:
    if matrix.conditions.basis is not None:
        return [AugmentedLagrangian]
    if matrix.operator.reason:
        return [AssembledFactor]
    is_plain = isinstance(matrix.operator.leading, StokesTerm) and matrix.operator.boundary is None
    is_anchored = all(found.field in matrix.scaling.constraints for found in matrix.constants.found)
    coupled = AugmentedLagrangian if is_plain and is_anchored else TreeFactor
    return [*([PressureCG] if fits_pressure_cg(matrix) else []), coupled, AssembledFactor]


def _gibibytes(size: float) -> str:
    return f"{size / 2**30:.2g} GiB"


class Choice:
    """That for one mesh. It looks at the free memory once, before any factor takes some.

    Attributes:
        solver: What the user has asked for.
        purpose: What each matrix serves: a key of ``USES``.
    """

    purpose = "linear"

    def __init__(self, solver: str):
        self.solver = solver
        self._cost: Cost | None = None
        self._memory: float | None = None

    def _free_memory(self, unknowns: Unknowns) -> float:
        if self._memory is None:
            self._memory = available_memory(unknowns.comm)
        return self._memory

    def room_for_matrices(self, unknowns: Unknowns) -> float:
        """Bytes on each rank. The iterative path needs more than as much again beside them."""
        is_large = unknowns.mesh.topology.dim == 3 and unknowns.index_map.size_global > LARGE
        is_likely = self.solver == "iterative" or (self.solver == "auto" and is_large)
        return self._free_memory(unknowns) / 3 if is_likely else np.inf

    def _direct_needs(self, matrix: Matrix, kind: Kind, solves: int) -> tuple[float, float]:
        """Work and bytes."""
        operator, unknowns = matrix.operator, matrix.operator.unknowns
        self._cost = self._cost or Cost(unknowns.mesh)
        dofs = [
            np.array([d[0] for d in f.V.ufl_element().num_entity_dofs]) for f in unknowns.fields
        ]
        if kind is PressureCG:
            operations, entries = self._cost.of(dofs[0] / 3, True)
            return (
                operations + solves * PRESSURE_ITERATIONS * SOLVE_WORK * entries,
                ENTRY_BYTES * entries,
            )
        operations, entries = self._cost.of(np.sum(dofs, axis=0), matrix.is_symmetric)
        per_solve = PASSES * SOLVE_WORK * entries / 2
        if not operator.is_local:
            # The factor lacks those terms, and a Krylov method makes up for them.
            owned = unknowns.index_map.size_global / unknowns.comm.size
            per_solve = PASSES * (per_solve + FACET_WORK * operator.facet_cost * owned)
        factor = PIVOTING if kind is AssembledFactor else 1
        return factor * operations + solves * per_solve, factor * ENTRY_BYTES * entries

    def _iterative_work(self, matrix: Matrix, solves: int) -> float:
        operator, unknowns = matrix.operator, matrix.operator.unknowns
        flow = "symmetric flow" if matrix.is_symmetric else "flow"
        to_rounding = ITERATIONS[flow if matrix.scaling.constraints else "elliptic"]
        iterations = SET_UP_ITERATIONS + solves * to_rounding * USES[self.purpose][1]
        each = ITERATION_WORK + FACET_WORK * operator.facet_cost * (not operator.is_local)
        return iterations * each * unknowns.index_map.size_global / unknowns.comm.size

    def plan(self, matrix: Matrix, solves: int) -> Plan:
        """That for so many right-hand sides."""
        operator, unknowns = matrix.operator, matrix.operator.unknowns
        if self.solver == "iterative":
            return Plan([BlockTriangular], "it was asked for")
        direct, size = _direct_kinds(matrix), unknowns.index_map.size_global
        if self.solver == "direct":
            return Plan(direct, "it was asked for")
        if operator.reason or len(direct) == 1 or not is_simplicial(unknowns.mesh):
            return Plan(direct, "the iterative path does not serve this problem")
        if size < SMALL:
            return Plan([*direct, BlockTriangular], "the problem is small")
        free = self._free_memory(unknowns)
        is_quick = unknowns.mesh.topology.dim == 2 or (direct[0] is PressureCG and size < LARGE)
        if is_quick and MOST_EACH * size < free * unknowns.comm.size:
            return Plan([*direct, BlockTriangular], "its factor is small")
        solves *= USES[self.purpose][0]
        needs = {kind: self._direct_needs(matrix, kind, solves) for kind in direct}
        fitting = [kind for kind in direct if needs[kind][1] < free]
        work, memory = needs[direct[0]]
        ratio = work / self._iterative_work(matrix, solves)
        why = f"the direct path needs about {ratio:.2g} times the work of the iterative one"
        if direct[0] not in fitting:
            why = (
                f"a factorisation needs about {_gibibytes(memory)} on each rank, and "
                f"{_gibibytes(free)} are free"
            )
        elif ratio <= 1:
            return Plan([*fitting, BlockTriangular], why)
        try:
            flow = find_roles(matrix).flow
            if flow and (info := element_info(flow[0].V)) and info.may_be_unstable:
                raise UnservedError("the pair may have spurious modes")
        except UnservedError as error:
            return Plan(direct, f"the iterative path does not serve this form: {error}")
        return Plan([BlockTriangular, *fitting], why)
