"""Data given as numbers, callables or UFL, evaluated at reference points of many cells."""

import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import (
    extract_arguments,
    extract_coefficients,
    extract_constants,
    extract_type,
)
from ufl.domain import extract_domains

from dolfinx_cr.common.geometry import (
    centroid,
    num_owned_cells,
    physical_points,
    reference_normals,
    snap_to_vertices,
    snapped_coordinate,
)
from dolfinx_cr.common.internals import cell_permutations
from dolfinx_cr.common.parallel import any_rank, errors_on_all_ranks, lasting_comm

#: A number, a sequence of numbers, a callable of the coordinates, or a UFL expression.
type FieldLike = Any


def real_values(values: npt.ArrayLike, name: str) -> np.ndarray:
    """As doubles; raises, on this rank alone, rather than drop an imaginary part."""
    if np.iscomplexobj(values) and np.any(np.abs(np.imag(values)) > 0):
        raise TypeError(
            f"The {name} has an imaginary part, but must be real here; pass its real and "
            "imaginary parts one by one."
        )
    return np.asarray(np.real(values), dtype=np.float64)


class Field:
    """One interface to the ways in which users give data.

    Args:
        mesh: The mesh on which the data live.
        value: The data. A plain zero fits every shape.
        shape: The value shape that the data must have.
        name: What to call the data in error messages.
        on_facets: Whether they are boundary data. Points on a side such as y = 1 then get
            exactly that coordinate, so that comparisons and roots work as written.
        may_be_complex: Whether imaginary parts are kept, rather than refused.

    Attributes:
        last_points: The reference points at which the data were last asked for.
    """

    def __init__(
        self,
        mesh: Mesh,
        value: FieldLike,
        shape: tuple[int, ...],
        name: str,
        *,
        on_facets: bool = False,
        may_be_complex: bool = False,
    ):
        self._may_be_complex = may_be_complex
        self.mesh, self.shape, self.name, self._snaps = mesh, shape, name, on_facets
        if isinstance(value, list | tuple) and any(
            isinstance(v, ufl.core.expr.Expr) for v in value
        ):
            value = ufl.as_tensor(value)
        self.is_ufl = isinstance(value, ufl.core.expr.Expr)
        self.is_callable = callable(value) and not self.is_ufl
        if self.is_ufl:
            value = self._checked_expression(value)
        elif not self.is_callable:
            value = self._checked_numbers(value)
        self.value = value
        self.last_points = centroid(mesh.topology.dim)
        self._compiled: dict[bytes, fem.Expression] = {}
        self._on_facets: dict[int, Field] = {}

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape:
            raise ValueError(f"The {self.name} has shape {shape}; it needs shape {self.shape}.")

    def _doubles(self, values: npt.ArrayLike) -> np.ndarray:
        if self._may_be_complex and np.iscomplexobj(values):
            return np.asarray(values, dtype=np.complex128)
        return real_values(values, self.name)

    def _checked_numbers(self, value: FieldLike) -> np.ndarray:
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iufc":
            kind = "numbers" if self._may_be_complex else "real numbers"
            raise TypeError(
                f"The {self.name} must be {kind}, a callable or a UFL expression, not {value!r}."
            )
        if numbers.ndim == 0 and numbers == 0:
            numbers = np.zeros(self.shape)
        self._require_shape(numbers.shape)
        self.require_finite(numbers)
        return self._doubles(numbers).copy()

    def _checked_expression(self, value: ufl.core.expr.Expr) -> FieldLike:
        self._require_shape(value.ufl_shape)
        if extract_arguments(value):
            raise ValueError(f"The {self.name} must not contain test or trial functions.")
        if any(domain != self.mesh.ufl_domain() for domain in extract_domains(value)):
            raise ValueError(f"The {self.name} lives on another mesh; define it on this one.")
        expanded = expand_derivatives(value)
        if self._snaps and extract_type(expanded, ufl.SpatialCoordinate):
            x = ufl.SpatialCoordinate(self.mesh)
            return ufl.replace(expanded, {x: snapped_coordinate(self.mesh)})
        if extract_domains(expanded) or extract_constants(expanded):
            return value
        self.is_ufl = False
        entries = [expanded((), component=index) for index in np.ndindex(self.shape)]
        return self._checked_numbers(np.reshape(entries, self.shape))

    def require_finite(self, values: np.ndarray) -> None:
        """Raise, on this rank alone, if values of this field are NaN or infinite."""
        if not np.isfinite(values).all():
            raise ValueError(
                f"The {self.name} has NaN or infinite values; give data that are finite."
            )

    @property
    def constant(self) -> np.ndarray | None:
        """The present value, if the data are plain numbers or a ``Constant``."""
        if isinstance(self.value, fem.Constant):
            return self._doubles(self.value.value)
        return self.value if isinstance(self.value, np.ndarray) else None

    @cached_property
    def degree(self) -> int:
        """Polynomial degree as UFL estimates it; a guess for a callable."""
        if self.is_ufl:
            return int(estimate_total_polynomial_degree(expand_derivatives(self.value)))
        return 6 if self.is_callable else 0

    def state(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Numbers that change when the data do: a callable's are its values at the points."""
        if self.is_ufl:
            yield from (constant.value for constant in extract_constants(self.value))
            yield from (function.x.array for function in extract_coefficients(self.value))
        elif self.is_callable:
            cells = np.arange(num_owned_cells(self.mesh))
            for part in np.array_split(cells, 1 + len(cells) * len(points) // 2**16):
                yield self._values(None, points, part)

    @cached_property
    def uses_normal(self) -> bool:
        """Whether the data contain ``FacetNormal``, and so exist only on facets."""
        return self.is_ufl and bool(extract_type(self.value, ufl.FacetNormal))

    def as_ufl(self, degree: int) -> ufl.core.expr.Expr:
        """The data for use in a form; a callable is interpolated with this degree. Collective."""
        if not self.is_callable:
            return self.value if self.is_ufl else fem.Constant(self.mesh, self.value)
        # These dofs are moments inside the cell, so data may jump from one cell to the next.
        element = basix.ufl.element(
            "DG",
            self.mesh.basix_cell(),
            degree,
            basix.LagrangeVariant.legendre,
            shape=self.shape or None,
            dtype=self.mesh.geometry.x.dtype,
        )
        function = fem.Function(fem.functionspace(self.mesh, element))
        with errors_on_all_ranks(self.mesh.comm):
            function.interpolate(self.at_coordinates)
        return function

    def with_normal(self, facet: int) -> "Field":
        """The same data, with ``FacetNormal`` written out for one facet of the reference cell."""
        if not self.uses_normal:
            return self
        if facet not in self._on_facets:
            normal = ufl.JacobianInverse(self.mesh).T * ufl.as_vector(
                reference_normals(self.mesh.topology.dim)[facet].tolist()
            )
            unit = normal / ufl.sqrt(ufl.inner(normal, normal))
            value = ufl.replace(self.value, {ufl.FacetNormal(self.mesh): unit})
            self._on_facets[facet] = Field(self.mesh, value, self.shape, self.name)
        return self._on_facets[facet]

    def at_coordinates(self, x: np.ndarray) -> np.ndarray:
        """Values of a callable or constant at coordinates (3, point), as (component, point)."""
        size, count = int(np.prod(self.shape)), x.shape[1]
        if not self.is_callable:
            return np.repeat(np.reshape(np.asarray(self.constant), (size, 1)), count, axis=1)
        returned = self.value(x)
        if isinstance(returned, tuple | list) and len(returned) == size:
            returned = [np.full(count, part) if np.ndim(part) == 0 else part for part in returned]
        values = self._doubles(np.asarray(returned))
        if values.size != size * count or values.shape[-1:] != (count,):
            raise ValueError(
                f"The {self.name} returned shape {values.shape} for {count} points; it must "
                f"return shape {(size, count) if self.shape else (count,)}."
            )
        return values.reshape(size, count)

    def at_cell_coordinates(self, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The same for equally many points in each of some cells."""
        if self._snaps and self.is_callable:
            snapped = snap_to_vertices(self.mesh, cells, x.T.reshape(len(cells), -1, 3))
            x = np.ascontiguousarray(snapped.reshape(-1, 3).T)
        return self.at_coordinates(x)

    def at(self, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Prepare (collectively) a local map from cells to values (cell, point, *shape)."""
        self.last_points, key = points, points.tobytes()
        if self.is_ufl and self.constant is None and key not in self._compiled:
            cell_permutations(self.mesh)
            comm = lasting_comm(self.mesh.comm)
            self._compiled[key] = fem.Expression(self.value, points, comm=comm)
        return partial(self._values, self._compiled.get(key), points)

    def _values(
        self, compiled: fem.Expression | None, points: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        mesh, shape = self.mesh, (len(cells), len(points), *self.shape)
        if len(cells) == 0:
            return np.zeros(shape)
        if compiled is not None:
            values = self._doubles(compiled.eval(mesh, cells.astype(np.int32)))
        elif self.constant is not None:
            values = np.broadcast_to(self.constant, shape)
        else:
            x = np.zeros((3, len(cells) * len(points)))
            x[: mesh.geometry.dim] = (
                physical_points(mesh, cells, points).reshape(-1, mesh.geometry.dim).T
            )
            values = self.at_cell_coordinates(cells, x).T
        return values.reshape(shape)


class Snapshot:
    """Notices changes to the mesh's coordinates, and to some fields where last used. Collective."""

    def __init__(self, *fields: Field):
        self._mesh = fields[0].mesh
        self._watched = [(field, field.last_points) for field in fields]
        self.digest = self._present()

    def _present(self) -> bytes:
        digest = hashlib.sha256(self._mesh.geometry.x.tobytes())
        with errors_on_all_ranks(self._mesh.comm):
            for field, points in self._watched:
                for numbers in field.state(points):
                    digest.update(numbers.tobytes())
        return digest.digest()

    def is_outdated(self) -> bool:
        """Whether anything has changed since the snapshot was taken."""
        return any_rank(self._mesh.comm, self.digest != self._present())
