"""``ViscosityLaw``, and its values for a velocity."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.fields import Field
from dolfinx_cr.common.geometry import num_owned_cells
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.flow.stress import Expr, strain

WRITE_IN_UFL = (
    "The law of a ViscosityLaw takes the shear rate and returns the viscosity, both as scalar UFL; "
    "write it with operators and ufl's functions, such as ufl.exp and ufl.max_value"
)


class ViscosityLaw:
    """A viscosity that depends on the shear rate, for ``NavierStokesProblem``.

    It implies the symmetric gradient, and is implicit in Newton's method and in time.

    Args:
        law: Gives the kinematic viscosity for the rate √(2 D : D), with D = (∇u + ∇uᵀ) / 2. It is
            written in UFL, and may use constants and other functions. It must be finite and
            positive at rest too, so a power law needs a regularisation.
    """

    def __init__(self, law: Callable[[Expr], Expr]):
        if not callable(law) or isinstance(law, ufl.core.expr.Expr):
            raise TypeError(f"{WRITE_IN_UFL}. Pass a function, not {type(law).__name__}.")
        self.law = law


class Rheology:
    """A law on one velocity.

    Attributes:
        u: That function. Evaluating the law changes it.
        viscosity: The law as UFL that has derivatives at rest too.
    """

    def __init__(self, law: ViscosityLaw, u: fem.Function):
        self.u, mesh = u, u.function_space.mesh
        square = ufl.inner(strain(u, True), strain(u, True)) / 2
        rate = ufl.variable(ufl.sqrt(square))
        with errors_on_all_ranks(mesh.comm):
            try:
                value = ufl.as_ufl(law.law(rate))
                self.viscosity = ufl.as_ufl(law.law(ufl.sqrt(square + 1e-200)))
                if value.ufl_shape:
                    raise ValueError(f"it has the shape {value.ufl_shape}")
            except Exception as error:
                raise TypeError(f"{WRITE_IN_UFL}. This one failed: {error}") from error
            self._values = Field(
                mesh, ufl.as_vector([value, ufl.diff(value, rate), rate]), (3,), "viscosity"
            )

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The viscosity, and its derivative over the rate, in the owned cells; NaN if invalid."""
        cells = np.arange(num_owned_cells(self.u.function_space.mesh))
        value, slope, rate = np.moveaxis(self._values.at(points)(cells), 2, 0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            thinning = slope / rate
        return np.where((0 < value) & (value < np.inf), value, np.nan), np.where(
            np.isfinite(thinning), thinning, 0
        )

    def require_valid_at_rest(self, points: np.ndarray) -> None:
        """The velocity is zero now."""
        values = self.at(points)[0]
        with errors_on_all_ranks(self.u.function_space.mesh.comm):
            if np.isnan(values).any():
                raise ValueError(
                    "The ViscosityLaw must be positive and finite at rest. Regularise a power law, "
                    "as in k * (rate**2 + least**2) ** ((n - 1) / 2)."
                )
