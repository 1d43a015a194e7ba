"""L2 norms of the components of a vector, from the elements' orthonormal polynomials."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.operators.compiler import Compiler


def _expansions(field: Unknown) -> np.ndarray:
    """Those of its basis functions, with the constant one first; else they count as orthonormal."""
    if not field.is_nodal:
        return np.eye(field.dofs.shape[1])
    element = field.V.ufl_element().basix_element
    shapes = element.coefficient_matrix
    return shapes / (element.interpolation_matrix.sum(axis=1) @ shapes)[0]


class L2Norms:
    """They are exact for scalar elements on affine cells, and else right up to a modest factor."""

    def __init__(self, unknowns: Unknowns, compiler: Compiler):
        self._unknowns = unknowns
        self._expansions = list(map(_expansions, unknowns.fields))
        meshes = dict.fromkeys(V.mesh for V in unknowns.spaces)
        spaces = (fem.functionspace(mesh, ("DG", 0)) for mesh in meshes)
        self._forms = [(Q, compiler(ufl.TestFunction(Q) * ufl.dx(Q.mesh))) for Q in spaces]

    def follow_mesh(self) -> np.ndarray:
        """Measure the cells, and return the norm of each owned basis function."""
        unknowns, squares = self._unknowns, np.zeros(self._unknowns.num_local)
        volumes = {
            Q.mesh: fem.assemble_vector(L).array[Q.dofmap.list[:, 0]] for Q, L in self._forms
        }
        self._volumes = [volumes[f.V.mesh][: len(f.dofs)] for f in unknowns.fields]
        for field, shapes, sizes in zip(
            unknowns.fields, self._expansions, self._volumes, strict=True
        ):
            own = np.outer(sizes, np.square(shapes).sum(axis=1))
            np.add.at(squares, field.dofs, own[..., None])
        return np.sqrt(unknowns.collect(squares))

    def _expanded(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, bool]]:
        """For each component: its (cell, polynomial), the volumes, and whether it has a mean."""
        x, fields = self._unknowns.spread(x), self._unknowns.fields
        return [
            (x[dofs] @ shapes, volumes, field.is_nodal)
            for field, shapes, volumes in zip(fields, self._expansions, self._volumes, strict=True)
            for dofs in np.moveaxis(field.dofs, 2, 0)
        ]

    def means(self, x: np.ndarray) -> np.ndarray:
        """That of each component, or zero if its element does not hold the constants."""
        sums = [
            [has * volumes @ own[:, 0], volumes.sum()] for own, volumes, has in self._expanded(x)
        ]
        return np.divide(*global_sum(self._unknowns.comm, sums).T)

    def __call__(self, x: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
        """The norm of each component, less a constant if there are ``levels``."""
        squares = []
        for number, (own, volumes, _) in enumerate(self._expanded(x)):
            own[:, 0] -= 0 if levels is None else levels[number]
            squares.append(volumes @ np.einsum("km,km->k", own, own))
        return np.sqrt(global_sum(self._unknowns.comm, squares))
