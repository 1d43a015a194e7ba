"""What a form does to a constant, asked of the form itself where its matrix cannot tell."""

import math

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_cr.common.curvature import safe_degree
from dolfinx_cr.common.geometry import is_curved, is_simplicial, straightened
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.pieces import Pieces
from dolfinx_cr.common.unknowns import Unknown, Unknowns
from dolfinx_cr.elements.family import element_info
from dolfinx_cr.operators.action import Action
from dolfinx_cr.operators.compiler import Blocks, Compiler


class Probes:
    """Compiled forms are not asked; for them the matrix decides.

    Attributes:
        is_exact_if_curved: The owner's promise that curvature does not make a constant visible.
    """

    is_exact_if_curved = False
    _has_warned = False

    def __init__(
        self, blocks: Blocks, unknowns: Unknowns, compiler: Compiler, action: Action | None
    ):
        self._blocks = blocks
        self._unknowns = unknowns
        self._compiler = compiler
        self._action = action
        self._forms: dict[tuple[Unknown, int], fem.Form | None] = {}

    def is_curved(self) -> bool:
        """Whether ``on_straight_cells`` can be called, and may give something new."""
        mesh = self._unknowns.mesh
        is_possible = self._action is not None and is_simplicial(mesh)
        return is_possible and not self.is_exact_if_curved and is_curved(mesh)

    def warn_of_low_degree(self) -> None:
        """Say, once, if a constant pressure would push a velocity through curved facets."""
        for field in self._unknowns.fields:
            mesh, info = field.V.mesh, element_info(field.V)
            is_velocity = info and tuple(field.V.value_shape) == (mesh.geometry.dim,)
            if self.is_exact_if_curved or self._has_warned or not is_velocity:
                continue
            if info and info.degree < (safe := safe_degree(mesh)):
                self._has_warned = True
                warn(
                    f"On these curved cells a constant pressure or stress moves CR({info.degree}) "
                    f"fields such as {field.name}, and cells do not conserve mass. Use degree "
                    f"{safe} or higher, or StokesProblem or NavierStokesProblem."
                )

    def on_straight_cells(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        """The form's product, had the mesh no curvature.

        A low degree, or a low quadrature, lets a constant pressure push through curved facets. That
        is an error of discretisation, and must not decide the level of the pressure.
        """
        assert self._action is not None
        with straightened(self._unknowns.mesh):
            return self._action.apply(x, transposed=transposed)

    def _without_derivatives(self, field: Unknown, component: int) -> fem.Form | None:
        """a(1, χ) for one component, where χ is constant on each cell."""
        unknowns, form = self._unknowns, self._blocks[field.block][field.block]
        if not isinstance(form, ufl.Form):
            return None
        domains = {integral.ufl_domain() for integral in form.integrals()}
        if domains != {field.V.mesh.ufl_domain()}:
            return None
        earlier = unknowns.fields[: unknowns.fields.index(field)]
        place = sum(math.prod(f.V.value_shape) for f in earlier if f.block == field.block)
        test, trial = form.arguments()
        unit = np.zeros(trial.ufl_shape)
        unit.flat[place + component] = 1
        direction = ufl.as_tensor(unit.tolist()) if unit.ndim else 1
        cells = fem.functionspace(field.V.mesh, ("DG", 0))
        one = fem.Function(cells)
        one.x.array[:] = 1
        local = [i for i in form.integrals() if i.integral_type() in ("cell", "exterior_facet")]
        form = expand_derivatives(ufl.replace(ufl.Form(local), {trial: one * direction}))
        if test not in form.arguments():
            return None
        form = expand_derivatives(ufl.replace(form, {test: ufl.TestFunction(cells) * direction}))
        return None if form.empty() else self._compiler(form)

    def stiffness(self, field: Unknown, component: int, pieces: Pieces) -> np.ndarray:
        """a(1, 1) on each piece where all cells agree on its sign, and else zero.

        Such a term fixes the constant however weak it is. Derivatives drop out symbolically, so
        their rounding does not hide it.
        """
        if (field, component) not in self._forms:
            self._forms[field, component] = self._without_derivatives(field, component)
        if (form := self._forms[field, component]) is None:
            return np.zeros(pieces.count)
        dofs = form.function_spaces[0].dofmap.map()[: len(pieces.of_cell), 0]
        values = fem.assemble_vector(form).array[dofs]
        positive, negative = pieces.sum(np.maximum(values, 0)), pieces.sum(np.minimum(values, 0))
        return (positive + negative) * ((positive == 0) | (negative == 0))
