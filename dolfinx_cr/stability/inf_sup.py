"""``inf_sup``: is this pair of spaces stable on this mesh?"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_cr.common.geometry import cell_facet_pairs, facet_mask, is_curved
from dolfinx_cr.common.options import user_options
from dolfinx_cr.common.parallel import one_blas_thread
from dolfinx_cr.common.petsc import free_dropped_objects, require_real_double
from dolfinx_cr.common.pieces import connected_pieces
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.common.subspace import Subspace
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.elements.polynomials import require_integer
from dolfinx_cr.stability.condensed import CondensedPencil
from dolfinx_cr.stability.options import screened_options
from dolfinx_cr.stability.pencil import Pencil
from dolfinx_cr.stability.spectrum import low_spectrum

#: Most modes that one call returns; each is a dense vector, and they are found by deflation.
MAX_MODES = 1000


@dataclass(frozen=True)
class InfSupResult:
    """The result of ``inf_sup``, the same on every rank.

    Attributes:
        constant: The inf-sup constant β: 0.0 if there are spurious modes, and infinite if the
            pressure space holds nothing but the constants that are left out.
        num_spurious_modes: Pressures that no velocity sees, not counting those constants.
        reduced_constant: The smallest non-zero value; 0.0 if every mode is spurious.
        num_constant_modes: Constant pressures left out, one per enclosed piece of mesh.
        velocity_dofs: Free velocity dofs.
        pressure_dofs: Pressure dofs.
        eigenvalues: The lowest ``num_modes`` values of β², with 0.0 for spurious modes.
        modes: Their pressures, orthonormal in L².
    """

    constant: float
    num_spurious_modes: int
    reduced_constant: float
    num_constant_modes: int
    velocity_dofs: int
    pressure_dofs: int
    eigenvalues: np.ndarray = field(repr=False, compare=False)
    modes: list[fem.Function] = field(repr=False, compare=False)


def _nominal_degree(V: fem.FunctionSpace | Subspace) -> int:
    """The degree of a velocity space; refuses what is none."""
    if isinstance(V, Subspace):
        return V.degree
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a function space, not {type(V).__name__}.")
    dim, element = V.mesh.topology.dim, V.ufl_element()
    if tuple(V.value_shape) != (dim,) or V.mesh.geometry.dim != dim:
        found = f"has shape {tuple(V.value_shape)}" if len(V.value_shape) else "is scalar"
        raise ValueError(
            f"The velocity space {found}, but needs shape ({dim},) on a mesh with {dim} "
            "coordinates. For a mixed space W, pass W.sub(0) and W.sub(1)."
        )
    parts = element.sub_elements if element.is_mixed else [element]
    if any(part.discontinuous or part.map_type != basix.MapType.identity for part in parts):
        raise ValueError(
            "The broken H1 seminorm is no norm on this velocity space; use a continuous or "
            "Crouzeix-Raviart element."
        )
    return max(1, min(part.embedded_subdegree for part in parts))


def _pressure_space(
    V: fem.FunctionSpace | Subspace, Q: fem.FunctionSpace | None
) -> fem.FunctionSpace:
    degree = _nominal_degree(V)
    if Q is None:
        return fem.functionspace(V.mesh, ("DG", degree - 1))
    if not isinstance(Q, fem.FunctionSpace) or len(Q.value_shape) or Q.mesh is not V.mesh:
        raise ValueError("Q must be a scalar function space on the same mesh as V.")
    if (info := element_info(Q)) and info.is_redundant:
        raise ValueError("Even-degree CR has a singular mass matrix; use another pressure space.")
    return fem.functionspace(Q.mesh, Q.ufl_element()) if len(Q.component()) else Q


def _has_short_cut(V: fem.FunctionSpace | Subspace, Q: fem.FunctionSpace) -> bool:
    """Whether this is CR with its own pressures, on enough straight triangles."""
    info = None if isinstance(V, Subspace) or len(V.component()) else element_info(V)
    pressure = Q.ufl_element()
    return (
        info is not None
        and info.dim == 2
        and pressure.discontinuous
        and pressure.embedded_subdegree == pressure.embedded_superdegree == info.degree - 1
        and pressure.polyset_type == basix.PolysetType.standard
        and Q.dofmap.index_map.size_global > 100
        and not is_curved(Q.mesh)
    )


def _stable_result(
    V: fem.FunctionSpace,
    Q: fem.FunctionSpace,
    dirichlet: np.ndarray,
    threshold: float,
    prefix: str,
    progress: Progress,
) -> InfSupResult | None:
    """The result by the short cut, unless there may be spurious modes to count."""
    pencil = CondensedPencil(V, dirichlet, progress)
    value = pencil.lowest_eigenvalue(prefix, progress)
    if value is None or value < max(1e-5, 2 * threshold**2):
        return None
    constant, sizes = math.sqrt(value), (pencil.num_velocities, Q.dofmap.index_map.size_global)
    return InfSupResult(constant, 0, constant, pencil.num_constants, *sizes, np.zeros(0), [])


def inf_sup(
    V: fem.FunctionSpace | Subspace,
    Q: fem.FunctionSpace | None = None,
    *,
    dirichlet_facets: npt.ArrayLike | None = None,
    norm: str = "seminorm",
    num_modes: int = 0,
    threshold: float = 1e-5,
    petsc_options_prefix: str = "dolfinx_cr_inf_sup_",
    petsc_options: Mapping[str, Any] | None = None,
) -> InfSupResult:
    """Compute the discrete inf-sup constant of the divergence.

    Args:
        V: Any continuous or Crouzeix-Raviart velocity space, or a ``Subspace``.
        Q: The pressure space; by default discontinuous, of the nominal degree of V less one.
        dirichlet_facets: Where the velocity vanishes; by default on the whole boundary.
        norm: ``"seminorm"`` for the broken H1 seminorm, ``"full"`` for the broken H1 norm.
        num_modes: How many of the lowest eigenvalues and pressures to return.
        threshold: A mode with β below this is spurious. From 1e-6 to 0.1.
        petsc_options_prefix: Prefix of the PETSc and SLEPc options.
        petsc_options: Options without that prefix: ``eps_*`` for SLEPc, ``velocity_*`` and
            ``saddle_*`` for the two factorisations. One that could change the result is refused,
            or ignored with a warning.

    Raises:
        ConvergenceError: If an eigenvalue does not converge.
    """
    if norm not in ("seminorm", "full"):
        raise ValueError(f"Unknown norm {norm!r}; use 'seminorm' or 'full'.")
    if require_integer(num_modes, "number of modes", 0) > MAX_MODES:
        raise ValueError(f"The number of modes is past the limit of {MAX_MODES}; ask for fewer.")
    if not 1e-6 <= threshold <= 0.1:
        raise ValueError(
            f"The threshold must lie between 1e-6, where rounding begins, and 0.1, not {threshold}."
        )
    Q = _pressure_space(V, Q)
    mesh = Q.mesh
    require_real_double(mesh.geometry.x.dtype)
    dirichlet = facet_mask(mesh, dirichlet_facets)
    pieces = connected_pieces(mesh, mesh.topology.dim - 1)
    anchored = pieces.containing(cell_facet_pairs(mesh, dirichlet)[0])
    is_bounded = pieces.containing(cell_facet_pairs(mesh, facet_mask(mesh, None))[0])
    # Without any boundary, a constant velocity has no divergence, and is simply left out.
    if not np.all(
        anchored if isinstance(V, Subspace) else anchored | ~is_bounded | (norm == "full")
    ):
        remedy = "" if isinstance(V, Subspace) else ", or pass norm='full'"
        raise ValueError(
            "A connected piece of the mesh has no Dirichlet facet, so the velocity has no norm "
            f"there. Add facets to dirichlet_facets{remedy}."
        )

    with (
        one_blas_thread(),
        user_options(mesh.comm, petsc_options_prefix, petsc_options or {}),
        screened_options(petsc_options_prefix),
        Progress(mesh.comm, "inf-sup") as progress,
    ):
        free_dropped_objects(mesh.comm)
        progress.show("assembly")
        if norm == "seminorm" and num_modes == 0 and anchored.all() and _has_short_cut(V, Q):
            result = _stable_result(V, Q, dirichlet, threshold, petsc_options_prefix, progress)
            free_dropped_objects(mesh.comm)
            if result is not None:
                return result
        pencil = Pencil(V, Q, dirichlet, norm == "full", petsc_options_prefix)
        spectrum = low_spectrum(pencil, threshold**2, num_modes, progress)
    none_left = 0.0 if spectrum.num_spurious else math.inf
    reduced = math.sqrt(spectrum.values[0]) if spectrum.values else none_left
    result = InfSupResult(
        constant=0.0 if spectrum.num_spurious else reduced,
        num_spurious_modes=spectrum.num_spurious,
        reduced_constant=reduced,
        num_constant_modes=pencil.constants.shape[1],
        velocity_dofs=pencil.num_velocities,
        pressure_dofs=pencil.size,
        eigenvalues=np.array([0.0] * len(spectrum.spurious) + spectrum.values)[:num_modes],
        modes=[pencil.function(q) for q in (spectrum.spurious + spectrum.vectors)[:num_modes]],
    )
    del pencil
    free_dropped_objects(mesh.comm)
    return result
