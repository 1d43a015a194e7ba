"""``inf_sup`` against reference values, a published one, and dense linear algebra."""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_cr as cr
from support.explicit import against_basis
from support.flows import integrate, velocity_space
from support.meshes import (
    REFERENCE,
    WORLD,
    all_but_right,
    build,
    curved_mesh,
    kuhn,
    reference_mesh,
    shuffle,
    side,
    two_pieces,
    unit_mesh,
)

ROWS = [
    pytest.param(name, *row, id=f"{name}-{row[0]}-{row[1]}")
    for name, entry in REFERENCE.items()
    for row in entry["results"]
]


def pair(domain, space, degree):
    return cr.stokes_pair(domain, "scott-vogelius" if space == "lagrange" else space, degree)


def dense_eigenvalues(V, Q, facets=None, full=False, zero_mean=False, dx=dx):
    """All values of β², on one rank, from stock forms and LAPACK."""
    u, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )

    def dense(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()

    A = dense((ufl.inner(ufl.grad(u), ufl.grad(v)) + full * ufl.inner(u, v)) * dx)
    M = dense(p * q * dx)
    divergence = fem.petsc.assemble_matrix(fem.form(q * ufl.div(u) * dx))
    divergence.assemble()
    free = np.arange(len(A))
    if facets is None or len(facets):
        free = np.delete(free, cr.dirichletbc(V, 0, facets).dof_indices()[0])
    B = divergence.convert("dense").getDenseArray()[:, free]
    S = B @ scipy.linalg.pinvh(A[np.ix_(free, free)], rtol=1e-12) @ B.T
    basis = scipy.linalg.null_space(M.sum(axis=0)[None]) if zero_mean else np.eye(len(M))
    return scipy.linalg.eigvalsh(basis.T @ S @ basis, basis.T @ M @ basis)


@pytest.mark.parametrize(("name", "space", "degree", "dofs", "spurious", "reduced"), ROWS)
@pytest.mark.sweep(35)
def test_reference_row(name, space, degree, dofs, spurious, reduced):
    result = cr.inf_sup(pair(reference_mesh(name), space, degree)[0])
    assert (result.velocity_dofs, result.num_spurious_modes) == (dofs, spurious)
    assert result.reduced_constant == pytest.approx(reduced, rel=1e-7)
    assert result.constant == (0.0 if spurious else result.reduced_constant)


def test_published_taylor_hood_value():
    """The value in the eigensolver test of RBniCS."""
    domain = mesh.create_unit_square(WORLD, 10, 10)
    result = cr.inf_sup(*pair(domain, "taylor-hood", 2), dirichlet_facets=side(domain, 1, 0, 1))
    assert result.constant == pytest.approx(0.6051627263949, abs=1e-10)
    assert result.num_constant_modes == 0


@pytest.mark.parametrize(
    ("space", "degree"),
    [("taylor-hood", 2), ("mini", 1), ("equal-order", 1), ("lagrange", 3), ("basic", 2)],
)
@pytest.mark.parametrize("case", ["closed", "open", "full"])
@pytest.mark.sweep(8)
def test_lowest_modes_match_dense_algebra(space, degree, case):
    """The symmetric mesh has double eigenvalues, which one Krylov run would miss."""

    def problem(comm):
        n = 3 if space in ("lagrange", "basic") else 8
        domain = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)
        return *pair(domain, space, degree), {
            "closed": None,
            "open": all_but_right(domain),
            "full": [],
        }[case]

    V, Q, facets = problem(WORLD)
    norm = "full" if case == "full" else "seminorm"
    result = cr.inf_sup(V, Q, dirichlet_facets=facets, norm=norm, num_modes=11)
    expected = dense_eigenvalues(*problem(MPI.COMM_SELF), case == "full", case == "closed")
    assert result.num_spurious_modes == np.sum(expected < 1e-10)
    np.testing.assert_allclose(result.eigenvalues, expected[:11], atol=1e-9)
    pairs = [(0, 0), (10, 10), (0, 1), (1, 2), (3, 10)]
    products = [integrate(V.mesh, result.modes[i] * result.modes[j] * dx) for i, j in pairs]
    np.testing.assert_allclose(products, [1, 1, 0, 0, 0], atol=1e-8)


@pytest.mark.ranks3
@pytest.mark.sample
def test_spurious_modes_are_orthogonal_to_the_divergence():
    V, _ = pair(reference_mesh("kuhn-2", empty_rank=True), "lagrange", 3)
    result = cr.inf_sup(V, num_modes=3)
    assert result.num_spurious_modes == 142
    assert len(result.modes) == 3
    for mode in result.modes:
        assert np.abs(against_basis(V, mode)).max() < 1e-10


@pytest.mark.ranks3
@pytest.mark.parametrize("scale", [1e-7, 1e6])
@pytest.mark.parametrize(
    ("name", "space"),
    [
        ("diagonal-3", "minimal"),
        ("diagonal-3", "maximal"),
        ("kuhn-1", "printed"),
        ("kuhn-2", "basic"),
    ],
)
def test_scale_and_empty_ranks_do_not_matter(scale, name, space):
    result = cr.inf_sup(*pair(reference_mesh(name, scale=scale, empty_rank=True), space, 3))
    (row,) = (row for row in REFERENCE[name]["results"] if row[:2] == [space, 3])
    assert (result.num_spurious_modes, result.reduced_constant) == pytest.approx(row[3:], rel=1e-7)


@pytest.mark.parametrize("space", ["basic", "taylor-hood"])
def test_one_constant_is_left_out_per_enclosed_piece(space):
    domain = two_pieces(2, 5)
    result = cr.inf_sup(*pair(domain, space, 2))
    assert (result.num_constant_modes, result.num_spurious_modes) == (2, 0)
    assert result.constant == pytest.approx(cr.inf_sup(*pair(unit_mesh(2, 5), space, 2)).constant)
    facets = np.concatenate([side(domain, 0, 0, 1, 2), side(domain, 1, 0, 1)])
    assert cr.inf_sup(*pair(domain, space, 2), dirichlet_facets=facets).num_constant_modes == 1


def test_curved_cells_do_not_turn_the_constant_into_a_tiny_eigenvalue():
    result = cr.inf_sup(velocity_space(curved_mesh(2, 7), 1))
    if WORLD.rank == 0:
        V, Q = pair(curved_mesh(2, 7, MPI.COMM_SELF), "basic", 1)
        assert result.constant**2 == pytest.approx(dense_eigenvalues(V, Q, zero_mean=True)[0])


@pytest.mark.ranks3
def test_tiny_meshes_and_no_free_dofs():
    result = cr.inf_sup(*pair(reference_mesh("two-triangles"), "lagrange", 1), num_modes=5)
    assert (result.velocity_dofs, result.num_spurious_modes, result.constant) == (0, 1, 0.0)
    assert (result.reduced_constant, len(result.modes)) == (0.0, 1)
    single = build(np.eye(3)[:, 1:], [[0, 1, 2]])
    assert cr.inf_sup(velocity_space(single, 1)).constant == np.inf
    assert cr.inf_sup(velocity_space(single, 2)).num_spurious_modes == 0
    points, cells = kuhn(2, 50)
    strip = build(*shuffle(points[:102], cells[np.all(cells < 102, axis=1)]))
    assert cr.inf_sup(*pair(strip, "lagrange", 1), num_modes=2).num_spurious_modes == 99


def test_parts_of_a_mixed_space_and_quadrilaterals():
    domain = mesh.create_unit_square(WORLD, 8, 8, mesh.CellType.quadrilateral)
    parts = [
        basix.ufl.element("Q", "quadrilateral", 1, shape=(2,)),
        basix.ufl.element("DQ", "quadrilateral", 0),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    assert cr.inf_sup(W.sub(0), W.sub(1)).num_spurious_modes == 1, "the checkerboard"


def test_the_threshold_decides_what_is_spurious():
    V, _ = pair(reference_mesh("shuffled-2d"), "lagrange", 4)
    serial = pair(reference_mesh("shuffled-2d", MPI.COMM_SELF), "lagrange", 4)
    values = np.sqrt(np.abs(dense_eigenvalues(*serial, zero_mean=True)))
    result = cr.inf_sup(V, threshold=0.1)
    assert result.num_spurious_modes == np.sum(values < 0.1) > 0
    assert result.reduced_constant == pytest.approx(values[result.num_spurious_modes])


def test_an_unconverged_value_is_never_returned():
    options = {"eps_max_it": 1, "eps_ncv": 3}
    with pytest.raises(cr.ConvergenceError, match="did not converge"):
        cr.inf_sup(velocity_space(unit_mesh(2, 8), 2), petsc_options=options)


PATHS = [("diagonal-3", "lagrange", 4), ("shuffled-2d", "basic", 4), ("kuhn-2", "stable", 2)]
RISKY_OPTIONS = [
    {"saddle_pc_type": "lu"},
    {"saddle_pc_type": "none", "saddle_ksp_type": "gmres"},
    {"saddle_pc_factor_mat_solver_type": "petsc"},
    {"saddle_mat_mumps_icntl_13": 0},
    {"saddle_mat_mumps_icntl_24": 1, "saddle_mat_mumps_cntl_3": 1e-3},
    {"saddle_mat_mumps_cntl_4": 1e-2},
    {"saddle_mat_mumps_icntl_35": 1, "saddle_mat_mumps_cntl_7": 1e-2},
    {"saddle_pc_precision": "single"},
    {"velocity_pc_type": "jacobi"},
    {"velocity_pc_type": "none", "velocity_ksp_type": "cg", "velocity_ksp_max_it": 3},
    {"velocity_pc_type": "hypre"},
    {"eps_tol": 0.3},
    {"eps_largest_magnitude": None},
    {"eps_smallest_real": None},
    {"eps_target": 0.5},
    {"eps_type": "lapack"},
    {"eps_type": "power"},
    {"eps_non_hermitian": None},
    {"st_type": "sinvert"},
    {"st_pc_type": "jacobi"},
]


def reference_result(name, space, degree, **options):
    result = cr.inf_sup(*pair(reference_mesh(name), space, degree), **options)
    (row,) = (row for row in REFERENCE[name]["results"] if row[:2] == [space, degree])
    assert (result.num_spurious_modes, result.reduced_constant) == pytest.approx(row[3:], rel=1e-7)


@pytest.mark.filterwarnings("ignore:PETSc did not use")
@pytest.mark.parametrize("path", PATHS, ids=lambda path: path[0])
@pytest.mark.parametrize("options", RISKY_OPTIONS, ids=lambda options: " ".join(options))
@pytest.mark.sweep(2)
def test_an_option_leaves_the_result_right_or_is_refused_by_name(path, options):
    before = PETSc.Options().getAll()
    try:
        reference_result(*path, petsc_options=options)
    except ValueError as refusal:
        assert any(name in str(refusal) for name in options)
    assert PETSc.Options().getAll() == before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", PATHS, ids=lambda path: path[0])
@pytest.mark.parametrize(
    "options",
    [
        {"eps_tol": 1e-12, "eps_ncv": 30, "velocity_mat_mumps_icntl_7": 2},
        {"eps_type": "arnoldi", "eps_ncv": 40},
        {"velocity_ksp_type": "cg", "velocity_pc_type": "jacobi", "velocity_ksp_rtol": 1e-6},
    ],
    ids=["tuning", "arnoldi", "iterative"],
)
@pytest.mark.sweep(2)
def test_harmless_options_are_used(path, options):
    reference_result(*path, petsc_options=options)


def test_options_from_the_command_line_are_screened_too():
    PETSc.Options()["mine_saddle_pc_type"] = "lu"
    try:
        with pytest.raises(ValueError, match="saddle_pc_type"):
            reference_result(*PATHS[0], petsc_options_prefix="mine_")
    finally:
        del PETSc.Options()["mine_saddle_pc_type"]


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path[0])
@pytest.mark.parametrize("name", ["eps_toll", "velocity_pc_typ", "sadle_pc_type"])
def test_a_misspelt_option_gets_a_warning(path, name):
    with pytest.warns(UserWarning, match=f"did not use.*{name}"):
        reference_result(*path, petsc_options={name: 1})


def test_bad_input():
    domain = unit_mesh(2, 2)
    V = velocity_space(domain, 2)
    for arguments, options, cause in [
        ([fem.functionspace(domain, cr.CR(2))], {}, "scalar"),
        ([fem.functionspace(domain, ("DG", 1, (2,)))], {}, "no norm"),
        ([V, V], {}, "scalar function space"),
        ([V], {"dirichlet_facets": []}, "no Dirichlet facet"),
        ([V], {"norm": "H2"}, "Unknown norm"),
        ([V], {"threshold": 0}, "threshold"),
        ([V], {"num_modes": 10**9}, "limit"),
    ]:
        with pytest.raises(ValueError, match=cause):
            cr.inf_sup(*arguments, **options)
    with pytest.raises(ValueError, match="limit of 6000"):
        cr.maximal_space(unit_mesh(2, 40), 2)
    with pytest.raises(ValueError, match="odd degree"):
        cr.minimal_space(domain, 4)


def macro(cell, degree, **options):
    return basix.ufl.element("iso", cell, degree, **options)


@pytest.mark.parametrize(
    ("dim", "n", "velocity", "pressure"),
    [
        (2, 4, macro("triangle", 1, shape=(2,)), ("DG", 0)),
        (3, 1, macro("tetrahedron", 1, shape=(3,)), ("Lagrange", 4)),
        (2, 4, cr.CR(2, shape=(2,)), macro("triangle", 1, discontinuous=True)),
    ],
)
@pytest.mark.sweep(3)
def test_macro_elements_match_dense_algebra(dim, n, velocity, pressure):
    def spaces(comm):
        domain = unit_mesh(dim, n, comm)
        return fem.functionspace(domain, velocity), fem.functionspace(domain, pressure)

    result, exact = cr.inf_sup(*spaces(WORLD)), dx(degree=8, scheme="Gauss-Jacobi")
    expected = dense_eigenvalues(*spaces(MPI.COMM_SELF), zero_mean=True, dx=exact)
    assert result.num_spurious_modes == np.sum(expected < 1e-10)
    assert result.reduced_constant**2 == pytest.approx(expected[result.num_spurious_modes])
