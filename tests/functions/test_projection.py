"""``project`` and ``near_nullspace``, which even degrees need in users' own code."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import dolfinx_cr as cr
from support.flows import integrate, norm, random_function, velocity_space
from support.meshes import WORLD, build, curved_mesh, kuhn, shuffle, two_pieces, unit_mesh

MESHES = {
    "empty rank": lambda dim: unit_mesh(dim, 2, empty_rank=True),
    "two pieces": lambda dim: two_pieces(dim, 2),
    "curved": lambda dim: curved_mesh(dim, 2),
    "tiny": lambda dim: unit_mesh(dim, 2, scale=1e-7),
}


@pytest.mark.ranks3
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (2, 4), (3, 2)])
@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.sweep(5)
def test_a_member_is_its_own_projection(kind, dim, degree):
    domain = MESHES[kind](dim)
    u = random_function(velocity_space(domain, degree))
    assert norm(domain, cr.project(2 * u, u.function_space) - 2 * u) < 1e-12 * norm(domain, u)


def test_the_error_is_orthogonal_to_the_space():
    domain = unit_mesh(2, 3)
    V, x = fem.functionspace(domain, cr.CR(2, domain)), ufl.SpatialCoordinate(domain)
    for data in (x[0] ** 5, lambda x: x[0] ** 5):
        error = cr.project(data, V) - x[0] ** 5
        assert abs(integrate(domain, error * random_function(V) * dx)) < 1e-15
        assert norm(domain, error) > 1e-4
    assert norm(domain, cr.project(3, V) - 3) < 1e-13


def test_mixed_spaces_and_their_parts():
    domain = unit_mesh(2, 2)
    parts = [basix.ufl.element("RT", "triangle", 2), cr.CR(4, domain, shape=(2,))]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    w = random_function(W)
    assert norm(domain, cr.project(w, W) - w) < 1e-12 * norm(domain, w)
    assert norm(domain, cr.project(w.sub(1), W.sub(1)) - ufl.split(w)[1]) < 1e-12


@pytest.mark.ranks3
@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.sample
def test_projection_onto_a_submesh_is_a_copy(degree):
    domain = build(*shuffle(*kuhn(2, 4)))
    right = mesh.locate_entities(domain, 2, lambda x: x[0] > 0.49)
    half, cell_map, *_ = mesh.create_submesh(domain, 2, right)
    u, V = random_function(velocity_space(domain, degree)), velocity_space(half, degree)
    copy = cr.project(u + ufl.SpatialCoordinate(domain), V, entity_maps=[cell_map])
    error = (copy - u - ufl.SpatialCoordinate(half)) ** 2 * dx(half)
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(error, entity_maps=[cell_map]))) < 1e-25
    with pytest.raises(ValueError, match="entity_maps"):
        cr.project(u, V)
    with pytest.raises(ValueError, match="not defined on every cell"):
        cr.project(copy, u.function_space, entity_maps=[cell_map])


def test_bad_input():
    domain = unit_mesh(2, 2)
    V, x = fem.functionspace(domain, cr.CR(2, domain)), ufl.SpatialCoordinate(domain)
    for data, cause in [
        (x, "shape"),
        (ufl.sqrt(x[0] - 0.3), "NaN"),
        (ufl.TestFunction(V), "test or trial"),
        (ufl.FacetNormal(domain)[0], "FacetNormal"),
    ]:
        with pytest.raises(ValueError, match=cause):
            cr.project(data, V)
    W = fem.functionspace(domain, basix.ufl.mixed_element([V.ufl_element()] * 2))
    for space in (W, W.sub(0)):
        with pytest.raises(ValueError, match="one block"):
            cr.near_nullspace(space)


def elastic_energy(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(grad(u)) if u.ufl_shape else grad(u)
    return inner(strain, grad(v)) * dx


@pytest.mark.ranks3
@pytest.mark.parametrize(
    ("dim", "degree", "shape", "count"),
    [
        (2, 3, (), 1),
        (2, 4, (), 2),
        (2, 3, (2,), 3),
        (2, 2, (2,), 5),
        (3, 3, (3,), 6),
        (3, 2, (3,), 9),
    ],
)
@pytest.mark.sweep(3)
def test_near_null_space_is_the_kernel_without_conditions(dim, degree, shape, count):
    domain = unit_mesh(dim, 2, empty_rank=True)
    V = fem.functionspace(domain, cr.CR(degree, domain, shape=shape, variant="stable"))
    vectors = cr.near_nullspace(V).getVecs()
    gram = [[a.dot(b) for a in vectors] for b in vectors]
    np.testing.assert_allclose(gram, np.eye(count), atol=1e-14)
    A = fem.petsc.assemble_matrix(fem.form(elastic_energy(V)))
    A.assemble()
    image = A.createVecLeft()
    for vector in vectors:
        A.mult(vector, image)
        assert image.norm() < 1e-14 * A.norm()
    A.destroy(), image.destroy()


@pytest.mark.parametrize(("degree", "shape"), [(2, ()), (4, ()), (2, (2,))])
@pytest.mark.sweep(3)
def test_gamg_iterations_stop_doubling(degree, shape):
    def iterations(n, told):
        domain = unit_mesh(2, n)
        V = fem.functionspace(domain, cr.CR(degree, domain, shape=shape))
        options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9}
        problem = LinearProblem(
            elastic_energy(V),
            inner(fem.Constant(domain, np.ones(shape)), ufl.TestFunction(V)) * dx,
            bcs=[cr.dirichletbc(V)],
            petsc_options_prefix="gamg_",
            petsc_options=options | {"ksp_error_if_not_converged": True},
        )
        if told:
            problem.A.setNearNullSpace(cr.near_nullspace(V))
        problem.solve()
        return problem.solver.its

    coarse, fine = iterations(16, True), iterations(64, True)
    assert fine < 1.5 * coarse and fine < iterations(64, False) / 2


def test_stokes_flow_and_the_gauge_on_a_submesh():
    domain = build(*shuffle(*kuhn(2, 4)))
    half, *_ = mesh.create_submesh(
        domain, 2, mesh.locate_entities(domain, 2, lambda x: x[0] > 0.49)
    )
    u, _ = cr.StokesProblem(velocity_space(half, 2), (2, 4), bcs=[], reaction=2).solve()
    assert norm(half, u - ufl.as_vector([1, 2])) < 1e-11
