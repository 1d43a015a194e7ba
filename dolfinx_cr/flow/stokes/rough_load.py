"""A load that only a continuous test function can take, such as a force on a line."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.dofs import Coefficients
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.flow.quadrature import with_bounded_degree
from dolfinx_cr.forms.compiler import Compiler, proper_form
from dolfinx_cr.functions.boundary_values import DirichletFacets
from dolfinx_cr.functions.companion import Companion

type MakeForm = Callable[[ufl.Argument], ufl.Form]


class RoughLoad:
    """Tests a user's linear form with the companions of the shape functions.

    Attributes:
        vector: The owned entries of the last assembly.
    """

    vector: np.ndarray

    def __init__(self, V: fem.FunctionSpace, make_form: MakeForm):
        if not callable(make_form) or isinstance(make_form, ufl.Form | ufl.core.expr.Expr):
            raise TypeError(
                "rough_load must be a function of the test function, such as "
                "lambda v: inner(g, avg(v)) * dS(1)."
            )
        self._companion = Companion(V)
        space = self._companion.space
        v = ufl.TestFunction(space)
        with errors_on_all_ranks(V.mesh.comm):
            form = proper_form(make_form(v), 1, "The result of rough_load")
            if form is None or form.arguments() != (v,):
                raise ValueError("rough_load must return a form in the test function that it gets.")
            if any(
                part.subdomain_id() != "everywhere" and part.subdomain_data() is None
                for part in form.integrals()
            ):
                raise ValueError("A numbered measure in rough_load needs its subdomain_data.")
        self._form = Compiler(V.mesh)(with_bounded_degree(form, space))

    def assemble(self, facets: DirichletFacets) -> np.ndarray:
        """Read the form's data again."""
        load = Coefficients(self._companion.space)
        fem.assemble_vector(load.array, self._form)
        with errors_on_all_ranks(facets.V.mesh.comm):
            if not np.isfinite(load.array).all():
                raise ValueError("The rough load has NaN or infinite values; give finite data.")
        load.collect()
        self.vector = self._companion.test(load.spread(), facets)
        return self.vector
