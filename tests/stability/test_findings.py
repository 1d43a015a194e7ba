"""Where computation disagrees with the papers; docs/findings.md reports these."""

from fractions import Fraction
from itertools import permutations
from math import prod

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

import dolfinx_cr as cr
from dolfinx_cr.common.geometry import facet_mask
from support.explicit import against_basis, cell_function
from support.flows import integrate, random_function, velocity_space
from support.meshes import build, kuhn, reference_mesh, shuffle


def kuhn_cube(n):
    return build(*shuffle(*kuhn(3, n)))


def printed_basis(domain, degree, no_slip):
    space = cr.printed_space(domain, degree)
    basis = space.basis(facet_mask(domain, None if no_slip else []))
    return space.ambient, csr_array(basis.getValuesCSR()[::-1], shape=basis.getSize()).toarray()


@pytest.mark.serial
@pytest.mark.parametrize("degree", [3, 5])
def test_printed_odd_space_lacks_a_linear_function_on_two_cells(degree):
    domain = build(
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1]], [[0, 1, 2, 3], [0, 1, 2, 4]]
    )
    broken, basis = printed_basis(domain, degree, no_slip=False)
    z = broken.tabulate_dof_coordinates()[:, 2]
    assert np.abs(basis @ np.linalg.lstsq(basis, z)[0] - z).max() > 1e-2
    repaired = fem.Function(fem.functionspace(domain, cr.CR(degree, domain)))
    repaired.interpolate(lambda x: x[2])
    np.testing.assert_allclose(cr.to_dg(repaired).x.array, z, atol=1e-13)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [3, 5, 7])
def test_the_shared_coefficient_differs_between_the_cells_in_exact_arithmetic(degree):
    """Only the facet functions are non-zero at vertices, so the vertex values fix them."""
    vertices = np.eye(4)[:, 1:]
    values = np.array([cr.facet_function(degree, face, vertices) for face in range(4)]).T
    integers = values.round().astype(int)
    np.testing.assert_allclose(values, integers, rtol=0, atol=1e-12)

    def determinant(rows):
        signs = {
            order: round(np.linalg.det(np.eye(4)[list(order)])) for order in permutations(range(4))
        }
        return sum(sign * prod(map(int, rows[range(4), order])) for order, sign in signs.items())

    for apex in (1, -1):
        # Cramer's rule for the face opposite the apex, with the vertex values of z.
        replaced = np.column_stack([integers[:, :3], [0, 0, 0, apex]])
        shared = Fraction(determinant(replaced), determinant(integers))
        assert shared == Fraction(apex * (degree - 1), (degree + 2) * (2 - degree)) != 0


@pytest.mark.serial
@pytest.mark.slow
def test_stokes_solutions_in_the_printed_space_do_not_converge():
    """No member approximates the velocity, so the discrete solution cannot either."""
    errors = []
    for n in (2, 3):
        domain = kuhn_cube(n)
        broken, basis = printed_basis(domain, 3, no_slip=True)
        x, v = ufl.SpatialCoordinate(domain), ufl.TestFunction(broken)
        component = ufl.sin(np.pi * x[0]) ** 2 * ufl.sin(2 * np.pi * x[1]) * ufl.sin(np.pi * x[2])
        A = fem.assemble_matrix(
            fem.form(ufl.inner(ufl.grad(ufl.TrialFunction(broken)), ufl.grad(v)) * ufl.dx)
        )
        b = (
            basis.T
            @ fem.assemble_vector(
                fem.form(ufl.inner(ufl.grad(component), ufl.grad(v)) * ufl.dx)
            ).array
        )
        best = b @ np.linalg.solve(basis.T @ (A.to_scipy() @ basis), b)
        errors.append(np.sqrt(1 - best / integrate(domain, ufl.grad(component) ** 2 * ufl.dx)))
    assert min(errors) > 0.15
    assert np.log(errors[0] / errors[1]) / np.log(3 / 2) < 0.5


@pytest.mark.slow
def test_quadratic_basic_pair_is_not_stable_on_kuhn_meshes():
    results = [cr.inf_sup(velocity_space(kuhn_cube(n), 2, "basic")) for n in range(1, 6)]
    assert [result.num_spurious_modes for result in results] == [3] * 5
    reduced = [result.reduced_constant for result in results[1:]]
    assert reduced == pytest.approx([0.087, 0.077, 0.063, 0.053], abs=5e-4)
    stable = [cr.inf_sup(velocity_space(kuhn_cube(n), 2)).constant for n in (2, 3, 4)]
    assert stable == pytest.approx([0.37] * 3, abs=5e-3)


def test_the_cell_function_carries_no_flux():
    domain = kuhn_cube(1)
    constants = random_function(fem.functionspace(domain, ("DG", 0)))
    first = shuffle(*kuhn(3, 1))[1][0]
    bubble = cell_function(domain, 2, first)
    assert integrate(domain, bubble**2 * ufl.dx) > 1e-3
    assert all(abs(integrate(domain, constants * bubble.dx(i) * ufl.dx)) < 1e-14 for i in range(3))


@pytest.mark.parametrize(
    ("name", "degree", "count"), [("kuhn-2", 3, 18), ("unstructured-cube", 4, 108)]
)
@pytest.mark.sweep(2)
def test_higher_basic_pairs_are_not_stable(name, degree, count):
    V = velocity_space(reference_mesh(name), degree, "basic")
    result = cr.inf_sup(V, num_modes=1)
    assert result.num_spurious_modes == count
    assert np.abs(against_basis(V, result.modes[0])).max() < 1e-10


@pytest.mark.parametrize(
    ("degree", "n", "count"),
    [(3, 1, 11), (3, 2, 3), (3, 3, 3), (4, 1, 5), (4, 2, 0), (5, 1, 14), (5, 2, 2)],
)
@pytest.mark.sweep(7)
def test_even_the_maximal_space_has_spurious_modes(degree, n, count):
    """The counts are those of the independent dense program."""
    result = cr.inf_sup(cr.maximal_space(kuhn_cube(n), degree))
    assert result.num_spurious_modes == count
    assert result.constant == pytest.approx(0 if count else 0.017, abs=5e-4)


def test_boundary_critical_vertices_count_and_their_pressures_have_non_zero_mean():
    domain = reference_mesh("diagonal-3")
    assert cr.critical_vertices(domain).on_boundary.tolist() == [True, True]
    assert cr.inf_sup(*cr.stokes_pair(domain, "scott-vogelius", 4)).num_spurious_modes == 2
    for pressure in cr.critical_pressures(domain, 4):
        assert integrate(domain, pressure * ufl.dx) == pytest.approx(-2 / (4 * 5))


@pytest.mark.serial
@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize("holes", [0, 1, 2])
def test_each_hole_adds_a_function_to_the_basis_of_even_degree(degree, holes):
    points, cells = kuhn(2, 5)
    squares = np.floor(5 * points[cells].mean(axis=1))
    is_hole = np.isin(squares @ [1, 5], [6, 18][:holes])
    domain = build(*shuffle(points, cells[~is_hole]))
    # Euler's formula gives the interior edges; only the holes' vertices leave the interior.
    count, vertices = 50 - 2 * holes, 16 - 4 * holes
    edges = vertices + count - 1 + holes
    nodes = vertices + (degree - 1) * edges + (degree - 1) * (degree - 2) // 2 * count
    basis = cr.maximal_space(domain, degree).basis(facet_mask(domain, None))
    assert basis.getSize()[1] == nodes + count + holes
