"""Compiles a user's forms, and checks what DOLFINx would refuse on some ranks only."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import EntityMap, Mesh

from dolfinx_cr.algebra.native import processor_flags
from dolfinx_cr.common.geometry import require_ghost_cells
from dolfinx_cr.common.internals import coordinates
from dolfinx_cr.common.parallel import lasting_comm
from dolfinx_cr.common.petsc import EXACT_TABLES

#: A square array of bilinear forms; ``None`` is a zero block.
type Blocks = list[list[ufl.Form | None]]

_FLAGS, _STOCK_FLAGS = "cffi_extra_compile_args", ["-O2", "-g0"]


def proper_form(form: Any, rank: int, name: str) -> ufl.Form | None:
    """The form if it has this many arguments, or ``None`` for any kind of zero."""
    if form is None or isinstance(form, ufl.ZeroBaseForm):
        return None
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, such as f * v * dx, not {type(form).__name__}."
        )
    if form.empty():
        return None
    if len(form.arguments()) != rank:
        wanted = "a test function" + " and a trial function" * (rank == 2)
        raise ValueError(f"{name} must be linear in {wanted}, and in no other argument.")
    return form


def has_parts(form: Any) -> bool:
    """Whether this is one form on a ``MixedFunctionSpace``."""
    return isinstance(form, ufl.Form) and any(v.part() is not None for v in form.arguments())


def as_blocks(a: Any, name: str) -> Blocks:
    """A bilinear form in any of its spellings as an array of blocks."""
    a = ufl.extract_blocks(a) if has_parts(a) else a
    rows = a if isinstance(a, Sequence) else [[a]]
    if not all(isinstance(row, Sequence) and len(row) == len(rows) for row in rows):
        raise ValueError(f"{name} must be one form, or a square list of lists of forms.")
    return [[proper_form(form, 2, name) for form in row] for row in rows]


def as_vector(L: Any, size: int, name: str) -> list[ufl.Form | None]:
    """A linear form in any of its spellings as a list of ``size`` blocks."""
    if has_parts(L):
        L = list(ufl.extract_blocks(L))
        L += [None] * (size - len(L))
    forms = L if isinstance(L, Sequence) else [L]
    if len(forms) != size:
        raise ValueError(f"{name} has {len(forms)} blocks, but the problem has {size}.")
    return [proper_form(form, 1, name) for form in forms]


def spaces_of(blocks: Blocks, linear: Sequence[ufl.Form | None]) -> list[fem.FunctionSpace]:
    """The space of each row, in which the unknown of the same column must lie too."""
    spaces = []
    for place, row in enumerate(blocks):
        tests = [form.arguments()[0] for form in (*row, linear[place]) if form is not None]
        trials = [form.arguments()[1] for r in blocks if (form := r[place]) is not None]
        if not trials or not any(form is not None for form in row):
            raise ValueError(f"Row or column {place} of the bilinear form is zero; give it a form.")
        spaces.append(tests[0].ufl_function_space())
        for argument in tests + trials:
            V = argument.ufl_function_space()
            if V.mesh is not spaces[-1].mesh or V.ufl_element() != spaces[-1].ufl_element():
                raise ValueError(
                    f"The test and trial functions of block {place} lie in different spaces; "
                    "take them from the same one."
                )
        if len(spaces[-1].component()):
            raise ValueError("A test function lies in a subspace; collapse that space first.")
    return spaces


def each_form(blocks: Blocks) -> Iterator[tuple[int, int, ufl.Form]]:
    """The row, the column and the form of each block that is not zero."""
    for i, row in enumerate(blocks):
        yield from ((i, j, form) for j, form in enumerate(row) if form is not None)


def _digest(arrays: Iterable[np.ndarray]) -> bytes:
    state = hashlib.sha256()
    for array in arrays:
        state.update(np.ascontiguousarray(array))
    return state.digest()


def mesh_digest(blocks: Blocks) -> bytes:
    """Changes whenever this rank's coordinates of a mesh in the forms do."""
    domains = (
        domain for *_, form in each_form(blocks) for domain in ufl.domain.extract_domains(form)
    )
    return _digest(map(coordinates, dict.fromkeys(domains)))


def data_digest(blocks: Blocks) -> bytes:
    """Changes whenever this rank's values of a function or a constant in the forms do."""
    forms = [form for *_, form in each_form(blocks)]
    functions = dict.fromkeys(w for form in forms for w in form.coefficients())
    return _digest(
        [w.x.array for w in functions] + [c.value for form in forms for c in form.constants()]
    )


def kernel_flags() -> list[str]:
    """C flags for fast kernels.

    GCC unrolls short loops both before it vectorises, which hinders that, and afterwards, which
    helps. With this limit, loops over 10 to 36 dofs are unrolled only afterwards.
    """
    return [
        *("-O3", "-g0", "-ffp-contract=fast", "--param=max-completely-peel-times=8"),
        *processor_flags(),
    ]


def reordering_options() -> dict[str, Any]:
    """JIT options that also let sums be reordered, so that functions are evaluated in vectors.

    They are for our own forms: a user's may rely on its brackets, or on the sign of a zero.
    """
    freedoms = "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"
    return {_FLAGS: [*kernel_flags(), *freedoms]}


class Compiler:
    """``dolfinx.fem.form`` with the user's options, exact tables and fast machine code."""

    def __init__(
        self,
        mesh: Mesh,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ):
        self._mesh, self.entity_maps = mesh, entity_maps
        self._options = EXACT_TABLES | dict(form_compiler_options or {})
        self._jit = dict(jit_options or {})
        self._flags = list(jit.get_options(self._jit)[_FLAGS])
        if self._flags == _STOCK_FLAGS:
            self._flags = kernel_flags()

    def __call__(self, form: ufl.Form | None, *, variant: str = "") -> fem.Form | None:
        """Compile a form; a ``variant`` keeps its code apart in the cache."""
        if form is None:
            return None
        if form.integrals_by_type("interior_facet") and not self.entity_maps:
            require_ghost_cells(self._mesh)
        return fem.form(
            form,
            form_compiler_options=dict(self._options),
            jit_options=self._jit | {_FLAGS: self._flags + [f"-D{variant}"] * bool(variant)},
            entity_maps=self.entity_maps,
            jit_comm=lasting_comm(self._mesh.comm),
        )
