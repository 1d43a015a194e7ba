"""The Stokes operator of a material."""

import hashlib

import numpy as np

from dolfinx_cr.common import native
from dolfinx_cr.common.fields import Snapshot
from dolfinx_cr.common.parallel import any_rank, errors_on_all_ranks
from dolfinx_cr.common.rows import slices
from dolfinx_cr.common.unknowns import Unknowns
from dolfinx_cr.elements.definition import quadrature, sound_degree
from dolfinx_cr.operators.nitsche import Nitsche, Viscosity, WeakFacets
from dolfinx_cr.operators.operator import Operator
from dolfinx_cr.operators.sparse import Entries, SparseTerm
from dolfinx_cr.operators.stokes.affine import AffineTerm
from dolfinx_cr.operators.stokes.cells import VelocityCells
from dolfinx_cr.operators.stokes.general import CellRule, GeneralTerm
from dolfinx_cr.operators.stokes.material import Material
from dolfinx_cr.operators.stokes.term import StokesTerm


class StokesOperator(Operator):
    """Its terms need no form compiler.

    Attributes:
        velocity_cells: The batches of the leading one.
    """

    leading: StokesTerm
    velocity_cells: VelocityCells
    is_symmetric = True
    facet_cost = 0.0

    def __init__(self, unknowns: Unknowns, material: Material, weak: WeakFacets | None = None):
        super().__init__(unknowns)
        self._weak = weak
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
        if self._weak is not None:
            self._assemble_boundary(self._weak)

    def _assemble_boundary(self, weak: WeakFacets) -> None:
        material, reference = self._material, self.velocity_cells.reference
        degree = sound_degree(
            reference.dim, 2 * reference.top_degree + min(material.viscosity.degree, 4)
        )
        nitsche = Nitsche(self.unknowns, weak, material.symmetric, degree)
        values = material.checked_viscosity(quadrature(reference.dim, degree)[0], nitsche.cells)
        self.boundary = nitsche.terms(Viscosity(values))
        self.further = [*self.boundary.whole]
        self.is_symmetric = material.symmetric or not any_rank(self.unknowns.comm, nitsche.is_bent)

    def reactive_cells(self) -> np.ndarray:
        return self._material.reactive_cells

    def sparse(self) -> SparseTerm:
        dofs = self.leading.dofs
        entries: list[Entries] = [(dofs[:0, 0], dofs[:0, 0], np.zeros(0))]
        for part in slices(len(dofs), 2**12):
            matrices = self.leading.matrices(np.arange(part.start, part.stop))
            cell, row, column = np.nonzero(matrices)
            entries.append(
                (dofs[part][cell, row], dofs[part][cell, column], matrices[cell, row, column])
            )
        entries += [term.entries() for term in (self.boundary.whole if self.boundary else [])]
        return SparseTerm(self.unknowns, entries)

    def integrals(self) -> np.ndarray:
        integrals = np.zeros(self.unknowns.num_owned)
        integrals[self.unknowns.fields[1].dofs[..., 0]] = self.leading.integrals
        return integrals
