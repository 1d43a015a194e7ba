"""Which PETSc and SLEPc options ``inf_sup`` passes on: only those that leave its result right."""

import re
from contextlib import AbstractContextManager

from petsc4py import PETSc

from dolfinx_cr.common.options import given_options, hidden_options

_REPORTS = r"(monitor|view|converged_reason|error_)\w*"
#: Output, orderings, memory and parallelism.
_OF_A_FACTOR = (
    rf"ksp_{_REPORTS}|pc_factor_mat_ordering_type|mat_mumps_(use_omp_threads|ooc_tmpdir)"
    r"|mat_mumps_icntl_(1|2|3|4|6|7|8|10|11|12|14|15|16|20|22|23|27|28|29|48|58)"
)
#: The velocity solver is checked at each solve, so it may be anything.
_HARMLESS = re.compile(
    rf"velocity_\w+|eps_({_REPORTS}|nev|ncv|mpd|max_it|true_residual|krylovschur_(restart|locking))"
    rf"|(saddle|st)_({_OF_A_FACTOR})"
)
_EXACT_FACTOR = {
    "ksp_type": ["preonly"],
    "pc_type": ["cholesky"],
    "pc_factor_mat_solver_type": ["mumps"],
    "mat_mumps_icntl_13": ["1"],
}
_OTHER_EIGENPROBLEM = re.compile(
    r"eps_(largest|smallest|target|all|interval|which|threshold|(pos_)?(gen_)?(non_)?hermitian"
    r"|gen_indefinite)\w*|st_(type|shift|transform)|rg_\w+"
)
_OF_THE_INERTIA = re.compile(r"ksp_type|pc_(type|precision|factor_\w+)|mat_mumps_i?cntl_\d+")


def _is_harmless(prefix: str, name: str) -> bool:
    if _HARMLESS.fullmatch(name):
        return True
    allowed = {f"saddle_{key}": values for key, values in _EXACT_FACTOR.items()}
    allowed["eps_type"] = ["krylovschur", "arnoldi"]
    if name == "eps_tol":
        return bool(0 < PETSc.Options(prefix).getReal(name) <= 1e-7)
    return name in allowed and PETSc.Options(prefix).getString(name, "") in allowed[name]


def screened_options(prefix: str) -> AbstractContextManager[None]:
    """Refuse the options that ask for another eigenvalue, and hide the doubtful ones."""
    doubtful = [name for name in given_options(prefix) if not _is_harmless(prefix, name)]
    if refused := [name for name in doubtful if _OTHER_EIGENPROBLEM.fullmatch(name)]:
        raise ValueError(
            f"The options {refused} would select other eigenvalues than the inf-sup constant; "
            "remove them, and use num_modes for more of the spectrum."
        )
    kept = [f"saddle_{name}" for name in _changes_to_inertia(prefix + "saddle_")]
    return hidden_options(prefix, [name for name in doubtful if name not in kept])


def _changes_to_inertia(prefix: str) -> list[str]:
    outer = prefix.removesuffix("saddle_")
    return [
        name
        for name in given_options(prefix)
        if _OF_THE_INERTIA.fullmatch(name) and not _is_harmless(outer, f"saddle_{name}")
    ]


def require_inertia(prefix: str) -> None:
    """Refuse the options of the saddle-point solver that could falsify its count of pivots."""
    if refused := _changes_to_inertia(prefix):
        raise ValueError(
            f"The options {[f'saddle_{name}' for name in refused]} could falsify the number of "
            "spurious modes, which is the inertia of an exact Cholesky factor by MUMPS; "
            "remove them."
        )
