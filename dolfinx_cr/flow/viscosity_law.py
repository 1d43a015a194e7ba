"""``ViscosityLaw``, and its values for a velocity."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from scipy.interpolate import CubicSpline

from dolfinx_cr.common.fields import Field, Snapshot
from dolfinx_cr.common.geometry import centroid, num_owned_cells
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.flow.stress import Expr, strain

WRITE_IN_UFL = (
    "The law of a ViscosityLaw takes the shear rate and returns the viscosity, both as scalar UFL; "
    "write it with operators and ufl's functions, such as ufl.exp and ufl.max_value"
)
#: The logarithms of the rates at which a law is tabulated.
LOG_RATES = np.log(10) * np.linspace(-14, 14, 561)


class LawTable:
    """Splines through the logarithms of values (place, rate), which end where those are invalid."""

    def __init__(self, values: np.ndarray):
        values, self._rows = np.unique(np.nan_to_num(values, posinf=0), axis=0, return_inverse=True)
        last = np.maximum.accumulate(np.where(values > 0, np.arange(len(LOG_RATES)), 0), axis=1)
        logs = np.log(np.take_along_axis(values, last, axis=1))
        self._pieces = CubicSpline(LOG_RATES, logs.T).c

    def __call__(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As ``Rheology.at``, for rates indexed (place, point)."""
        rates = np.clip(np.nan_to_num(rates), *np.exp(LOG_RATES[[0, -1]]))
        piece = np.clip(np.searchsorted(LOG_RATES, x := np.log(rates)) - 1, 0, len(LOG_RATES) - 2)
        (a, b, c, d), x = self._pieces[:, piece, self._rows[:, None]], x - LOG_RATES[piece]
        viscosity = np.exp(((a * x + b) * x + c) * x + d)
        return viscosity, viscosity * ((3 * a * x + 2 * b) * x + c) / rates**2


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

    _table: tuple[Snapshot, LawTable] | None = None

    def __init__(self, law: ViscosityLaw, u: fem.Function):
        self.u, mesh = u, u.function_space.mesh
        self._rate = fem.Constant(mesh, 1.0)
        square = ufl.inner(strain(u, True), strain(u, True)) / 2
        rate = ufl.variable(ufl.sqrt(square))
        with errors_on_all_ranks(mesh.comm):
            try:
                value = ufl.as_ufl(law.law(rate))
                self.viscosity = ufl.as_ufl(law.law(ufl.sqrt(square + 1e-200)))
                at_one_rate = ufl.as_ufl(law.law(self._rate))
                if value.ufl_shape:
                    raise ValueError(f"it has the shape {value.ufl_shape}")
            except Exception as error:
                raise TypeError(f"{WRITE_IN_UFL}. This one failed: {error}") from error
            self._at_one_rate = Field(mesh, at_one_rate, (), "viscosity")
            self._values = Field(
                mesh, ufl.as_vector([value, ufl.diff(value, rate), rate]), (3,), "viscosity"
            )

    def tabulated(self, cells: np.ndarray, gather: Callable[[np.ndarray], np.ndarray]) -> LawTable:
        """The law at the centres of some cells, always the same, for all that ``gather`` joins."""
        if self._table is None or self._table[0].is_outdated():
            evaluate = self._at_one_rate.at(centroid(self.u.function_space.mesh.topology.dim))
            values = np.empty((len(cells), len(LOG_RATES)))
            for column, self._rate.value in enumerate(np.exp(LOG_RATES)):
                values[:, column] = evaluate(cells)[:, 0]
            self._table = Snapshot(self._at_one_rate), LawTable(gather(values))
        return self._table[1]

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
