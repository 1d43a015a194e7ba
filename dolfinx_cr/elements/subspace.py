"""Velocity spaces that are no Basix element, as subspaces of one that is."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np
from dolfinx import fem


class Subspace(ABC):
    """The range of a sparse matrix, within an ordinary function space.

    ``inf_sup``, ``StokesProblem`` and ``dirichletbc`` take it in place of a velocity space.

    Attributes:
        ambient: The space in which the functions are stored.
        boundary_space: The space that carries Dirichlet conditions. Its owned dofs are the
            first coordinates of the subspace on each rank.
        degree: The nominal degree.
    """

    def __init__(self, ambient: fem.FunctionSpace, boundary_space: fem.FunctionSpace, degree: int):
        self.ambient, self.boundary_space, self.degree = ambient, boundary_space, degree
        self.mesh = ambient.mesh

    @abstractmethod
    def embedding(self) -> PETSc.Mat:
        """The matrix from coordinates to coefficients in ``ambient``. The caller owns it."""

    def free_coordinates(self, fixed: np.ndarray, count: int) -> np.ndarray:
        """Mark which of ``count`` owned coordinates are free, given the fixed boundary dofs."""
        dofmap = self.boundary_space.dofmap
        owned = dofmap.index_map.size_local * dofmap.index_map_bs
        return np.concatenate([~fixed[:owned], np.ones(count - owned, dtype=bool)])
