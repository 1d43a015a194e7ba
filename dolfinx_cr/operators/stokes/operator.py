"""The Stokes operator of a material."""

import hashlib

import numpy as np

from dolfinx_cr.common import native
from dolfinx_cr.common.fields import Snapshot
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.operators.operator import Operator
from dolfinx_cr.operators.sparse import SparseTerm
from dolfinx_cr.operators.stokes.affine import AffineTerm
from dolfinx_cr.operators.stokes.cells import VelocityCells
from dolfinx_cr.operators.stokes.general import CellRule, GeneralTerm
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.operators.stokes.term import StokesTerm


class StokesOperator(Operator):
    """Its one term needs no form compiler.

    Attributes:
        velocity_cells: The batches of that term.
    """

    leading: StokesTerm
    velocity_cells: VelocityCells
    is_symmetric = True

    def __init__(self, unknowns: Unknowns, material: Material):
        super().__init__(unknowns)
        self._material = material

    def mesh_state(self) -> bytes:
        return hashlib.sha256(self.unknowns.mesh.geometry.x).digest()

    def is_outdated(self) -> bool:
        return self._snapshot.is_outdated()

    def assemble(self) -> None:
        unknowns, material = self.unknowns, self._material
        vars(self).pop("leading", None)
        material.check_at_centroids()
        self.velocity_cells = cells = VelocityCells(unknowns.spaces[0])
        is_affine = material.is_constant and not cells.curved
        rule = None if is_affine else CellRule(cells.reference, material, cells.curved)
        is_compiled = is_affine and not native.failure(unknowns.comm)
        with errors_on_all_ranks(unknowns.comm):
            if rule is None:
                self.leading = AffineTerm(unknowns, cells, material, is_compiled)
            else:
                self.leading = GeneralTerm(unknowns, cells, material, rule)
        self._snapshot: Snapshot = Snapshot(material.viscosity, material.reaction)

    def sparse(self) -> SparseTerm:
        dofs = self.leading.dofs
        entries = [(dofs[:0, 0], dofs[:0, 0], np.zeros(0))]
        for part in slices(len(dofs), 2**12):
            matrices = self.leading.matrices(np.arange(part.start, part.stop))
            cell, row, column = np.nonzero(matrices)
            entries.append(
                (dofs[part][cell, row], dofs[part][cell, column], matrices[cell, row, column])
            )
        return SparseTerm(self.unknowns, entries)

    def integrals(self) -> np.ndarray:
        integrals = np.zeros(self.unknowns.num_owned)
        integrals[self.unknowns.fields[1].dofs[..., 0]] = self.leading.integrals
        return integrals
