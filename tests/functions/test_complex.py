"""Imaginary parts are kept or refused. Any build of DOLFINx has complex functions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_cr as cr
from dolfinx_cr.conditions import dirichlet
from support.meshes import side, unit_mesh

Z, POINTS = 1 + 2j, np.array([[0.3, 0.4], [0.9, 0.2]])


def linear(*shape):
    """Z x in each component."""
    V = fem.functionspace(unit_mesh(2, 2, empty_rank=True), cr.CR(3, shape=shape))
    u = fem.Function(V, dtype=np.complex128)
    u.interpolate(lambda x: Z * x[[0] * V.dofmap.bs])
    return u


@pytest.mark.parametrize("convert", [lambda u: u, cr.to_dg, cr.to_continuous, cr.reconstruct])
def test_conversions_and_point_values_keep_them(convert):
    np.testing.assert_allclose(cr.point_values(convert(linear(2)), POINTS), Z * POINTS[:, [0, 0]])


@pytest.mark.parametrize("kind", ["number", "constant", "callable", "UFL", "normal", "function"])
def test_conditions_keep_them_in_a_complex_build(monkeypatch, kind):
    monkeypatch.setattr(dirichlet, "default_scalar_type", np.complex128)
    u = linear()
    V, domain = u.function_space, u.function_space.mesh
    value = {
        "number": Z,
        "constant": fem.Constant(domain, np.complex128(Z)),
        "callable": lambda x: Z * x[0],
        "UFL": Z * ufl.SpatialCoordinate(domain)[0],
        "normal": Z * ufl.FacetNormal(domain)[0],
        "function": cr.to_dg(u),
    }[kind]
    bc, values = cr.dirichletbc(V, value, side(domain, 0, 1)), np.zeros_like(u.x.array)
    bc.set(values)
    np.testing.assert_allclose(values[bc.dof_indices()[0]], Z)


@pytest.mark.parametrize("kind", ["number", "constant", "callable"])
def test_conditions_refuse_them_in_a_real_build(monkeypatch, kind):
    monkeypatch.setattr(dirichlet, "default_scalar_type", np.float64)
    # DOLFINx cannot take a constant for this element, so all three are interpolated.
    V = fem.functionspace(unit_mesh(3, 1, empty_rank=True), cr.CR(3, "tetrahedron"))
    constant = fem.Constant(V.mesh, np.complex128(Z))
    value = {"number": Z, "constant": constant, "callable": lambda x: Z * x[0]}[kind]
    with pytest.raises(TypeError, match="imaginary"):
        cr.dirichletbc(V, value)


def test_the_companion_refuses_them_with_conditions():
    u = linear()
    with pytest.raises(TypeError, match="imaginary"):
        cr.to_continuous(u, bcs=[cr.dirichletbc(u.function_space)])


def test_a_picture_refuses_them_but_shows_the_length_of_a_vector(folder):
    u, vector = linear(), linear(2)
    with pytest.raises(TypeError, match="imaginary"):
        cr.FieldPanel(u.function_space.mesh, u)
    cr.save_picture(folder / "a.png", cr.FieldPanel(vector.function_space.mesh, vector))


def test_the_explicit_polynomials_keep_them():
    """The Legendre polynomial of degree 2, and 1 - 2x."""
    assert cr.jacobi_q(2, 2, np.array([Z])) == pytest.approx([(3 * Z**2 - 1) / 2])
    assert cr.facet_function(1, 1, np.array([[Z, 0]])) == pytest.approx([1 - 2 * Z])
