"""A load that only a continuous test function can take, such as a force on a line."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.common.dofs import Coefficients, component_dofs, sum_at_dofs
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.geometry import num_owned_cells
from dolfinx_cr.common.parallel import errors_on_all_ranks
from dolfinx_cr.conditions.boundary_values import DirichletFacets
from dolfinx_cr.flow.quadrature import with_bounded_degree
from dolfinx_cr.functions.companion import Companion
from dolfinx_cr.operators.compiler import Compiler, proper_form
from dolfinx_cr.operators.facet_projection import exact_degree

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
        self._V, self._companion = V, Companion(V)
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
        entries = load.spread()
        jumps = self._take_pressure_jumps(entries) if facets.is_projected else None
        self.vector = self._companion.test(entries, facets)
        if jumps is not None:
            self.vector += jumps[: len(self.vector)]
        return self.vector

    def _take_pressure_jumps(self, load: np.ndarray) -> np.ndarray:
        """Take a constant normal force on each facet out of the load, and test it with the flux.

        A companion has the moments of its function, but not its flux through a facet that is too
        curved. So no jump of the pressure could balance such a force.
        """
        V, space = self._V, self._companion.space
        element, lagrange = V.ufl_element().basix_element, space.ufl_element().basix_element
        cells = np.arange(num_owned_cells(V.mesh))
        rule = FacetRule.around(V.mesh, cells, exact_degree(V.mesh, lagrange.degree))
        dofs, fluxes = component_dofs(space, rule.cells), rule.moments(lagrange, rule.normals)
        # The nodes inside a facet tell its force; an interior facet is seen from two cells.
        inside = np.array(lagrange.entity_dofs[-2])[rule.local, :, None]
        own = np.take_along_axis(dofs, inside, axis=1)
        force = (load[own] / sum_at_dofs(space, own, 1.0)[own]).sum(axis=1)
        normal = np.take_along_axis(fluxes, inside, axis=1).sum(axis=1)
        jumps = ((force * normal).sum(axis=1) / (normal**2).sum(axis=1))[:, None, None]
        load -= sum_at_dofs(space, dofs, jumps * fluxes)
        weights = rule.flux_weights(element, V.ufl_element().embedded_subdegree - 1)
        return sum_at_dofs(V, component_dofs(V, rule.cells), jumps * weights)
