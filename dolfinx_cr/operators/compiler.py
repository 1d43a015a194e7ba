"""Compiles a user's forms, and checks what DOLFINx would refuse on some ranks only."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import EntityMap, Mesh

from dolfinx_cr.common.geometry import require_ghost_cells
from dolfinx_cr.common.internals import coordinates, is_alike
from dolfinx_cr.common.native import ON_CLUSTERS, processor_flags
from dolfinx_cr.common.parallel import lasting_comm
from dolfinx_cr.common.petsc import EXACT_TABLES

#: A form as the user gives it: in UFL, or compiled.
type Form = ufl.Form | fem.Form
#: A square array of bilinear forms; ``None`` is a zero block.
type Blocks = list[list[Form | None]]

_FLAGS, _STOCK_FLAGS = "cffi_extra_compile_args", ["-O2", "-g0"]


def _spaces(form: Form) -> list[Any]:
    """Those of its arguments; a compiled form has them as C++ objects."""
    if isinstance(form, fem.Form):
        return form.function_spaces
    return [argument.ufl_function_space() for argument in form.arguments()]


def proper_form(form: Any, rank: int, name: str) -> Form | None:
    """The form if it has this many arguments, or ``None`` for any kind of zero."""
    if form is None or isinstance(form, ufl.ZeroBaseForm):
        return None
    if not isinstance(form, ufl.Form | fem.Form):
        raise TypeError(
            f"{name} must be a UFL form, such as f * v * dx, not {type(form).__name__}."
        )
    if isinstance(form, ufl.Form) and form.empty():
        return None
    if len(_spaces(form)) != rank:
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


def as_vector(L: Any, size: int, name: str) -> list[Form | None]:
    """A linear form in any of its spellings as a list of ``size`` blocks."""
    if has_parts(L):
        L = list(ufl.extract_blocks(L))
        L += [None] * (size - len(L))
    forms = L if isinstance(L, Sequence) else [L]
    if len(forms) != size:
        raise ValueError(f"{name} has {len(forms)} blocks, but the problem has {size}.")
    return [proper_form(form, 1, name) for form in forms]


def spaces_of(
    blocks: Blocks, linear: Sequence[Form | None], u: Any = None
) -> list[fem.FunctionSpace]:
    """The space of each row, in which the unknown of the same column must lie too.

    Compiled forms do not give theirs away, so it is taken from the functions ``u``.
    """
    spaces, functions = [], list(u) if isinstance(u, Sequence) else [u]
    for place, row in enumerate(blocks):
        tests = [_spaces(form)[0] for form in (*row, linear[place]) if form is not None]
        trials = [_spaces(form)[1] for r in blocks if (form := r[place]) is not None]
        if not trials or not any(form is not None for form in row):
            raise ValueError(f"Row or column {place} of the bilinear form is zero; give it a form.")
        given = [w.function_space for w in functions[place:][:1] if isinstance(w, fem.Function)]
        known = [V for V in tests + trials + given if isinstance(V, fem.FunctionSpace)]
        if not known:
            raise ValueError("With compiled forms, pass the Function for the solution as u.")
        spaces.append(known[0])
        if not all(is_alike(V, spaces[-1]) for V in tests + trials):
            raise ValueError(
                f"The test and trial functions of block {place} lie in different spaces; "
                "take them from the same one."
            )
        if len(spaces[-1].component()):
            raise ValueError("A test function lies in a subspace; collapse that space first.")
    return spaces


def each_form(blocks: Blocks) -> Iterator[tuple[int, int, Form]]:
    """The row, the column and the form of each block that is not zero."""
    for i, row in enumerate(blocks):
        yield from ((i, j, form) for j, form in enumerate(row) if form is not None)


def is_symbolic(blocks: Blocks) -> bool:
    """Whether all blocks are in UFL, so that other forms can be derived from them."""
    return all(isinstance(form, ufl.Form) for *_, form in each_form(blocks))


def _digest(arrays: Iterable[np.ndarray]) -> bytes:
    state = hashlib.sha256()
    for array in arrays:
        state.update(np.ascontiguousarray(array))
    return state.digest()


def mesh_digest(blocks: Blocks) -> bytes:
    """Changes whenever this rank's coordinates of a mesh in the forms do."""
    meshes: list[Any] = []
    for *_, form in each_form(blocks):
        if isinstance(form, fem.Form):
            meshes += [form.mesh, *(V.mesh for V in form.function_spaces)]
        else:
            meshes += ufl.domain.extract_domains(form)
    return _digest(map(coordinates, dict.fromkeys(meshes)))


def data_digest(blocks: Blocks) -> bytes:
    """Changes whenever this rank's values of a function or a constant in the forms do."""
    functions: dict[fem.Function, None] = {}
    arrays = []
    for *_, form in each_form(blocks):
        if isinstance(form, fem.Form):
            arrays += [fem.pack_constants(form), *fem.pack_coefficients(form).values()]
        else:
            functions |= dict.fromkeys(form.coefficients())
            arrays += [c.value for c in form.constants()]
    return _digest([w.x.array for w in functions] + arrays)


def kernel_flags() -> list[str]:
    """C flags for fast kernels.

    GCC unrolls short loops both before it vectorises, which hinders that, and afterwards, which
    helps. With this limit, loops over 10 to 36 dofs are unrolled only afterwards.
    """
    return [
        *("-O3", "-g0", "-ffp-contract=fast", "--param=max-completely-peel-times=8"),
        *processor_flags(),
    ]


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

    def __call__(self, form: Form | None, *, variant: str = "") -> fem.Form | None:
        """Compile a form; a ``variant`` keeps its code apart in the cache."""
        if not isinstance(form, ufl.Form):
            return form
        if form.integrals_by_type("interior_facet") and not self.entity_maps:
            require_ghost_cells(self._mesh)
        try:
            return fem.form(
                form,
                form_compiler_options=dict(self._options),
                jit_options=self._jit | {_FLAGS: self._flags + [f"-D{variant}"] * bool(variant)},
                entity_maps=self.entity_maps,
                jit_comm=lasting_comm(self._mesh.comm),
            )
        except Exception as error:
            # DOLFINx raises different types on different ranks, all with this text.
            if "CompileError" not in str(error):
                raise
            raise RuntimeError(f"A form could not be compiled ({error}). {ON_CLUSTERS}") from error
