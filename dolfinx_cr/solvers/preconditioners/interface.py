"""What every preconditioner provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_cr.conditions.conditions import Conditions
from dolfinx_cr.conditions.free_constants import FreeConstants
from dolfinx_cr.operators.operator import Operator
from dolfinx_cr.solvers.report import Report
from dolfinx_cr.solvers.scaling import Scaling

#: A system that needs more iterations than this with a factorisation goes to a more robust one.
MAX_ITERATIONS = 60


@dataclass(frozen=True)
class Prefixes:
    """Those of the PETSc options.

    Attributes:
        own: That of the problem.
        krylov: That of the Krylov method for corrections.
        interface: That of MUMPS on the dofs that ranks share.
    """

    own: str
    krylov: str
    interface: str


@dataclass(frozen=True)
class Matrix:
    """An operator on the free dofs, as it was last assembled.

    Attributes:
        is_symmetric: Whether its local terms are, once they are scaled.
    """

    operator: Operator
    conditions: Conditions
    constants: FreeConstants
    scaling: Scaling
    is_symmetric: bool


class Preconditioner(ABC):
    """An approximate inverse. It is kept while the same dofs are fixed. Collective.

    Attributes:
        solver: The path that it belongs to.
        method: What to call it.
        factorisation: The kind of its last one.
        is_regularised: Whether it inverts a perturbed matrix, so that one step is never enough.
        iterates: Whether it runs a Krylov method of its own.
        krylov: The default options of a Krylov method that it preconditions.
    """

    solver = "direct"
    method: str
    factorisation = ""
    is_regularised = False
    iterates = False
    krylov: Mapping[str, Any] = {
        "ksp_type": "fgmres",
        "ksp_max_it": MAX_ITERATIONS,
        "ksp_gmres_restart": MAX_ITERATIONS,
    }

    def __init__(self, prefixes: Prefixes):
        self._prefixes = prefixes

    @abstractmethod
    def set_up(self, matrix: Matrix, report: Report) -> None:
        """Follow the present values; raises ``ConvergenceError`` if they do not allow it."""

    @abstractmethod
    def apply(self, residual: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        """A new vector with the correction for a residual that is zero at the fixed dofs.

        ``reduction`` is all that one that iterates by itself need gain.
        """

    def weights(self) -> np.ndarray | None:
        """Those of the rows in the Krylov method's norm, if it knows better than the matrix."""
        return None
