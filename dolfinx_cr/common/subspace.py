"""Velocity spaces that are no Basix element, as subspaces of one that is."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np
from dolfinx import fem


class Subspace(ABC):
    """The range of a sparse matrix. ``inf_sup`` takes it in place of a velocity space.

    Attributes:
        ambient: The space that holds the functions. If it is scalar, each component of the
            velocity lies in the same subspace of it.
        degree: The nominal degree.
    """

    def __init__(self, ambient: fem.FunctionSpace, degree: int):
        self.ambient, self.degree, self.mesh = ambient, degree, ambient.mesh

    @abstractmethod
    def basis(self, dirichlet: np.ndarray) -> PETSc.Mat:
        """Columns of coefficients in ``ambient``, for zero values on the marked local facets.

        The caller owns the matrix.
        """


class EnrichedLagrange(Subspace):
    """Continuous Lagrange and further functions; ``StokesProblem`` can solve in such a space.

    Attributes:
        lagrange: Carries the Dirichlet conditions. On each rank, its owned dofs are the first
            coordinates of the subspace.
    """

    lagrange: fem.FunctionSpace

    @abstractmethod
    def embedding(self) -> PETSc.Mat:
        """The matrix from all coordinates to coefficients in ``ambient``. The caller owns it."""

    @abstractmethod
    def free_coordinates(self, fixed: np.ndarray) -> np.ndarray:
        """Mark the owned coordinates that stay free when the marked Lagrange dofs are fixed."""
