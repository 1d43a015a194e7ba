"""The public names. ``dolfinx_cr`` imports them when the first one is asked for."""

from dolfinx_cr.common.catalogue import MAX_DEGREE
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.common.subspace import Subspace
from dolfinx_cr.conditions.dirichlet import dirichletbc
from dolfinx_cr.conditions.gauge import gauge
from dolfinx_cr.conditions.inflow import Inflow
from dolfinx_cr.conditions.openings import Opening
from dolfinx_cr.conditions.pressure import Pressure
from dolfinx_cr.conditions.slip import Slip
from dolfinx_cr.conditions.waveform import Waveform, read_waveform
from dolfinx_cr.conditions.windkessel import Windkessel
from dolfinx_cr.elements.family import CR, ElementInfo, element_info
from dolfinx_cr.elements.polynomials import cell_function, facet_function, jacobi_q
from dolfinx_cr.errors.adaptivity import Level, adapt
from dolfinx_cr.errors.eigenvalues import eigenvalue_bounds
from dolfinx_cr.errors.estimate import ErrorEstimate, error_bound, estimate_error
from dolfinx_cr.flow.forces import boundary_flux, boundary_force
from dolfinx_cr.flow.navier_stokes.problem import NavierStokesProblem
from dolfinx_cr.flow.stokes.problem import StokesProblem
from dolfinx_cr.flow.stokes.right_inverse import divergence_right_inverse
from dolfinx_cr.flow.viscosity_law import ViscosityLaw
from dolfinx_cr.functions.companion import to_continuous
from dolfinx_cr.functions.discontinuous import to_dg
from dolfinx_cr.functions.near_nullspace import near_nullspace
from dolfinx_cr.functions.points import point_values
from dolfinx_cr.functions.projection import project
from dolfinx_cr.functions.reconstruction import reconstruct
from dolfinx_cr.functions.time_average import TimeAverage
from dolfinx_cr.meshes.mesh_data import MeshData
from dolfinx_cr.meshes.raw import MeshError, MeshWarning
from dolfinx_cr.meshes.read import read_mesh
from dolfinx_cr.meshes.refinement import refine
from dolfinx_cr.operators.convection import convection
from dolfinx_cr.output.fields import FieldPanel
from dolfinx_cr.output.plot import Curves, save_picture
from dolfinx_cr.output.write import write
from dolfinx_cr.problems.eigen import Eigenpairs, EigenProblem
from dolfinx_cr.problems.linear import LinearProblem
from dolfinx_cr.problems.nonlinear import NonlinearProblem
from dolfinx_cr.problems.transient import TransientProblem
from dolfinx_cr.solvers.report import SolveInfo
from dolfinx_cr.stability.analysis_spaces import maximal_space, printed_space
from dolfinx_cr.stability.critical import (
    CriticalSet,
    critical_edges,
    critical_pressures,
    critical_vertices,
)
from dolfinx_cr.stability.inf_sup import InfSupResult, inf_sup
from dolfinx_cr.stability.mesh_report import MeshReport, mesh_report
from dolfinx_cr.stability.minimal import minimal_space
from dolfinx_cr.stability.pairs import stokes_pair
from dolfinx_cr.stability.patches import (
    KernelDimensions,
    PatchKernels,
    macro_element_kernel,
    patch_kernels,
)

__all__ = [
    "CR",
    "ConvergenceError",
    "CriticalSet",
    "Curves",
    "EigenProblem",
    "Eigenpairs",
    "ElementInfo",
    "ErrorEstimate",
    "FieldPanel",
    "InfSupResult",
    "Inflow",
    "KernelDimensions",
    "Level",
    "LinearProblem",
    "MAX_DEGREE",
    "MeshData",
    "MeshError",
    "MeshReport",
    "MeshWarning",
    "NavierStokesProblem",
    "NonlinearProblem",
    "Opening",
    "PatchKernels",
    "Pressure",
    "Slip",
    "SolveInfo",
    "StokesProblem",
    "Subspace",
    "TimeAverage",
    "TransientProblem",
    "ViscosityLaw",
    "Waveform",
    "Windkessel",
    "adapt",
    "boundary_flux",
    "boundary_force",
    "cell_function",
    "convection",
    "critical_edges",
    "critical_pressures",
    "critical_vertices",
    "dirichletbc",
    "divergence_right_inverse",
    "eigenvalue_bounds",
    "element_info",
    "error_bound",
    "estimate_error",
    "facet_function",
    "gauge",
    "inf_sup",
    "jacobi_q",
    "macro_element_kernel",
    "maximal_space",
    "mesh_report",
    "minimal_space",
    "near_nullspace",
    "patch_kernels",
    "point_values",
    "printed_space",
    "project",
    "read_mesh",
    "read_waveform",
    "reconstruct",
    "refine",
    "save_picture",
    "stokes_pair",
    "to_continuous",
    "to_dg",
    "write",
]
