"""The usual Stokes pairs, by name."""

import basix.ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.catalogue import PAIRS
from dolfinx_cr.common.geometry import require_simplex_mesh
from dolfinx_cr.common.subspace import Subspace
from dolfinx_cr.elements.family import CR, checked_degree
from dolfinx_cr.stability.analysis_spaces import maximal_space, printed_space
from dolfinx_cr.stability.minimal import minimal_space

_SUBSPACES = {"minimal": minimal_space, "maximal": maximal_space, "printed": printed_space}


def stokes_pair(
    mesh: Mesh, name: str, degree: int
) -> tuple[fem.FunctionSpace | Subspace, fem.FunctionSpace]:
    """Create a velocity and a pressure space, for ``inf_sup(*stokes_pair(...))``.

    Args:
        mesh: A triangle or tetrahedral mesh.
        name: With discontinuous pressures: ``"basic"`` or ``"stable"`` CR, ``"minimal"``,
            ``"maximal"``, ``"printed"``, ``"scott-vogelius"``. With continuous ones:
            ``"taylor-hood"``, ``"mini"``, ``"equal-order"``.
        degree: The velocity degree.
    """
    require_simplex_mesh(mesh)
    cell, shape = mesh.basix_cell(), (mesh.geometry.dim,)
    degree = checked_degree(degree, cell.name)
    if name not in PAIRS:
        raise ValueError(f"Unknown pair {name!r}; use one of {', '.join(PAIRS)}.")
    if (name == "taylor-hood" and degree == 1) or (name == "mini" and degree > 1):
        raise ValueError("Taylor-Hood needs degree 2 or more, and MINI degree 1.")
    continuous = {"taylor-hood": degree - 1, "mini": 1, "equal-order": degree}
    pressure = ("Lagrange", continuous[name]) if name in continuous else ("DG", degree - 1)
    Q = fem.functionspace(mesh, pressure)
    if name in _SUBSPACES:
        return _SUBSPACES[name](mesh, degree), Q
    scalar = basix.ufl.element("Lagrange", cell, degree)
    if name in ("basic", "stable"):
        scalar = CR(degree, mesh, variant=name)
    elif name == "mini":
        bubble = basix.ufl.element("Bubble", cell, shape[0] + 1)
        scalar = basix.ufl.enriched_element([scalar, bubble])
    return fem.functionspace(mesh, basix.ufl.blocked_element(scalar, shape)), Q
