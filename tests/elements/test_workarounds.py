"""The upstream behaviour behind each workaround. When one of these fails, delete its cure."""

import basix
import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

import dolfinx_cr as cr
from dolfinx_cr.elements import _workarounds
from dolfinx_cr.elements.definition import Definition, Functionals, lagrange
from support.meshes import unit_mesh


def test_basix_refuses_dependent_shape_functions():
    quadratic = lagrange(2, 2)
    dofs = [*quadratic.dofs[:2], [Functionals.point_values(np.full((1, 2), 1 / 3))]]
    dependent = np.vstack([np.eye(6, 10), np.eye(6, 10).sum(axis=0)])
    with pytest.raises(RuntimeError, match="orthogonalise|singular"):
        Definition(2, 3, dependent, dofs).create()


def test_an_overwrite_that_does_not_take_is_noticed(monkeypatch):
    monkeypatch.setattr(_workarounds.ctypes, "memmove", lambda *_: None)
    with pytest.raises(RuntimeError, match="did not accept"):
        _workarounds.overwrite_shape_functions(lagrange(2, 2).create(), np.eye(6))


@pytest.mark.sample
def test_stock_collapse_drops_permutations():
    assert _workarounds.stock_collapse_drops_permutations()


def test_collapse_is_left_alone_for_other_elements():
    cr.CR(3)
    cubic = basix.ufl.element("P", "tetrahedron", 3, shape=(3,))
    W = fem.functionspace(unit_mesh(3, 2), basix.ufl.mixed_element([cubic, cubic]))
    ours, stock = W.sub(0).collapse(), _workarounds.stock_space_collapse(W.sub(0))
    np.testing.assert_array_equal(ours[0].dofmap.list, stock[0].dofmap.list)
    np.testing.assert_array_equal(ours[1], stock[1])
