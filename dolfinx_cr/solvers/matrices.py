"""PETSc matrices of a form with its conditions, for MUMPS and for users' own preconditioners."""

from petsc4py import PETSc

import numpy as np
from dolfinx.fem.petsc import create_vector
from scipy.sparse import coo_array

from dolfinx_cr.common.parallel import any_rank, global_indices
from dolfinx_cr.common.unknowns import Unknowns


class AssembledMatrix:
    """One matrix whose values can change, or with ``kind="nest"`` one for each pair of spaces.

    Attributes:
        matrix: PETSc's object, which stays the same.
    """

    def __init__(self, unknowns: Unknowns, pattern: coo_array, kind: object = None):
        self._unknowns, owned = unknowns, np.arange(unknowns.num_owned, dtype=np.int32)
        self._rows, self._columns = (np.concatenate([index, owned]) for index in pattern.coords)
        self._parts: list[tuple[PETSc.Mat, np.ndarray | slice]] = []
        if not is_nest(kind):
            (first, *others), numbers = unknowns.spaces, unknowns.numbers
            shape = unknowns.num_owned, 1 if others else first.dofmap.index_map_bs
            self.matrix = self._part(slice(None), numbers, shape, shape, kind)
            return
        space_of, numbers, shapes = (
            np.empty(unknowns.num_local, np.int8),
            np.empty_like(unknowns.numbers),
            [],
        )
        for number, (V, places) in enumerate(zip(unknowns.spaces, unknowns.places, strict=True)):
            index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
            space_of[places] = number
            numbers[places] = (
                global_indices(index_map)[:, None] * block + np.arange(block)
            ).ravel()
            shapes.append((index_map.size_local * block, block))
        blocks: list[list[PETSc.Mat | None]] = [[None] * len(shapes) for _ in shapes]
        for i, j in np.ndindex(len(shapes), len(shapes)):
            entries = (space_of[self._rows] == i) & (space_of[self._columns] == j)
            if any_rank(unknowns.comm, entries.any()):
                own = None if isinstance(kind, str) else np.array(kind, dtype=object)[i, j]
                blocks[i][j] = self._part(entries, numbers, shapes[i], shapes[j], own)
        self.matrix = PETSc.Mat().createNest(blocks, comm=unknowns.comm)

    def _part(
        self,
        entries: np.ndarray | slice,
        numbers: np.ndarray,
        rows: tuple[int, int],
        columns: tuple[int, int],
        kind: object,
    ) -> PETSc.Mat:
        """A matrix of some entries; ``rows`` and ``columns`` are a local size and a block size."""
        matrix = PETSc.Mat().create(self._unknowns.comm)
        matrix.setSizes(((rows[0], None), (columns[0], None)), bsize=(rows[1], columns[1]))
        matrix.setType("aij" if kind in (None, "mpi") else kind)
        numbers = numbers.astype(PETSc.IntType)
        matrix.setPreallocationCOO(numbers[self._rows[entries]], numbers[self._columns[entries]])
        self._parts.append((matrix, entries))
        return matrix

    def fill(
        self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, diagonal: np.ndarray
    ) -> None:
        """Set the pattern's values, scaled by owned and ghost weights, plus an owned diagonal."""
        count = len(values)
        scaled = values * rows[self._rows[:count]] * columns[self._columns[:count]]
        scaled = np.concatenate([scaled, diagonal])
        for matrix, entries in self._parts:
            matrix.setValuesCOO(scaled[entries])
        self.matrix.assemble()


def is_nest(kind: object) -> bool:
    """Whether DOLFINx's argument ``kind`` asks for a nested matrix."""
    return kind == "nest" or isinstance(kind, list | tuple)


def solver_vector(unknowns: Unknowns, kind: object) -> PETSc.Vec:
    """A zero vector for a matrix of this kind; PETSc does not mix nested ones with others."""
    if is_nest(kind):
        return create_vector(unknowns.spaces, kind="nest")
    return PETSc.Vec().createMPI((unknowns.num_owned, None), comm=unknowns.comm)
