"""The coefficients of the momentum equation."""

from numbers import Real

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.geometry import centroid, num_owned_cells
from dolfinx_cr.common.parallel import errors_on_all_ranks

NOT_A_LAW = (
    "(A callable viscosity takes the coordinates, as an array. For one of the shear rate, give "
    "NavierStokesProblem viscosity=ViscosityLaw(law).)"
)


class Material:
    """Viscosity, reaction coefficient and the form of the viscous term."""

    def __init__(self, mesh: Mesh, viscosity: FieldLike, reaction: FieldLike, symmetric: bool):
        self.mesh, self.symmetric = mesh, symmetric
        with errors_on_all_ranks(mesh.comm):
            if isinstance(viscosity, Real) and not np.isfinite(float(viscosity)):
                raise ValueError(f"The viscosity must be positive and finite, not {viscosity}.")
            self.viscosity = Field(mesh, viscosity, (), "viscosity")
            self.reaction = Field(mesh, reaction, (), "reaction coefficient")
        if self.viscosity.is_callable:
            self._require_function_of_place()
        self.check_at_centroids()

    def _require_function_of_place(self) -> None:
        """One of the shear rate would give three values for each point."""
        x = self.mesh.geometry.x[:5].T.copy()
        with errors_on_all_ranks(self.mesh.comm), np.errstate(all="ignore"):
            try:
                if x.size:
                    self.viscosity.at_coordinates(x)
            except Exception as error:
                error.args = (
                    (f"{error} {NOT_A_LAW}",)
                    if type(error) in (ValueError, TypeError)
                    else error.args
                )
                raise

    @property
    def is_constant(self) -> bool:
        """Whether both coefficients are the same everywhere."""
        return self.viscosity.constant is not None and self.reaction.constant is not None

    def require_valid(self, viscosity: np.ndarray, reaction: np.ndarray) -> None:
        """Raise, on this rank alone, for values that make no sense."""
        bad = viscosity[~(np.isfinite(viscosity) & (viscosity > 0))]
        if bad.size:
            raise ValueError(f"The viscosity must be positive and finite, not {bad[0]:g}.")
        bad = reaction[~(np.isfinite(reaction) & (reaction >= 0))]
        if bad.size:
            raise ValueError(
                f"The reaction coefficient must be finite and not negative, not {bad[0]:g}."
            )

    def check_at_centroids(self) -> None:
        """Check the coefficients early, and note the cells that have a reaction term."""
        point = centroid(self.mesh.topology.dim)
        viscosity, reaction = self.viscosity.at(point), self.reaction.at(point)
        cells = np.arange(num_owned_cells(self.mesh))
        with errors_on_all_ranks(self.mesh.comm):
            values = reaction(cells)
            self.require_valid(viscosity(cells), values)
        self.reactive_cells = np.flatnonzero(values > 0)

    def checked_viscosity(self, points: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """Its values at reference points of some cells, by default the owned ones."""
        viscosity = self.viscosity.at(points)
        with errors_on_all_ranks(self.mesh.comm):
            values = viscosity(np.arange(num_owned_cells(self.mesh)) if cells is None else cells)
            self.require_valid(values, np.zeros(0))
        return values
