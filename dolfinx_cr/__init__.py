"""Crouzeix-Raviart finite elements of any degree for FEniCSx."""

try:
    # The binary wheel of DOLFINx finds its MPI library only if mpi4py has loaded it.
    from mpi4py import MPI as _MPI  # noqa: F401

    import dolfinx as _dolfinx  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"dolfinx_cr needs DOLFINx 0.11, but {error.name} is missing. On Linux x86-64, run "
        "pip install '.[binary]' in a clone of dolfinx_cr. Elsewhere, install fenics-dolfinx "
        "from conda-forge, or use the dolfinx/dolfinx Docker image.",
        name=error.name,
    ) from error

from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.elements.dirichlet import dirichletbc
from dolfinx_cr.elements.discontinuous import to_dg
from dolfinx_cr.elements.family import CR, MAX_DEGREE, ElementInfo, element_info
from dolfinx_cr.elements.gauge import gauge
from dolfinx_cr.elements.polynomials import cell_function, facet_function, jacobi_q
from dolfinx_cr.io.mesh_data import MeshData
from dolfinx_cr.io.raw import MeshError, MeshWarning
from dolfinx_cr.io.read import read_mesh
from dolfinx_cr.io.write import write
from dolfinx_cr.stokes.problem import StokesProblem
from dolfinx_cr.stokes.reconstruction import reconstruct

__version__ = "0.1.0"

__all__ = [
    "CR",
    "ConvergenceError",
    "ElementInfo",
    "MAX_DEGREE",
    "MeshData",
    "MeshError",
    "MeshWarning",
    "StokesProblem",
    "cell_function",
    "dirichletbc",
    "element_info",
    "facet_function",
    "gauge",
    "jacobi_q",
    "read_mesh",
    "reconstruct",
    "to_dg",
    "write",
]
