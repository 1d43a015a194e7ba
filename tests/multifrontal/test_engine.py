"""The factorisation on a tree of cells, against dense solves. CI runs this under sanitizers too."""

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_cr as cr
from dolfinx_cr.common import native
from dolfinx_cr.multifrontal.fronts import Fronts, PivotError
from dolfinx_cr.multifrontal.layout import Layout
from dolfinx_cr.multifrontal.solver import SkeletonSolver, TreeSolver
from dolfinx_cr.multifrontal.tree import CellTree
from support.meshes import (
    WORLD,
    boundary_layer,
    build,
    graded,
    islands,
    moved,
    shuffle,
    spiral,
)

pytestmark = pytest.mark.ranks3
MESHES = {
    "one cell": lambda seed: (np.eye(3)[:, 1:], [[0, 1, 2]]),
    "square": lambda seed: shuffle(*moved(2, 1 + seed % 5, seed), seed),
    "cube": lambda seed: shuffle(*moved(3, 1 + seed % 2, seed), seed),
    "islands": lambda seed: islands(2 + seed % 9, 1 + seed % 2),
    "spiral": lambda seed: spiral(20 + seed % 9, 1),
    "layers": lambda seed: boundary_layer(3 + seed % 3, 6),
    "graded": lambda seed: graded(30, seed),
}


class System:
    """Random cell matrices on a mesh, and their sum as a dense matrix on every rank."""

    def __init__(self, domain, degree, block, kind, seed):
        V = fem.functionspace(domain, cr.CR(degree, domain))
        index_map, nodes = V.dofmap.index_map, V.dofmap.list
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        numbers = (numbers[:, None] * block + np.arange(block)).ravel()
        self.rng, size = np.random.default_rng(seed), index_map.size_global * block
        self.fixed = self.rng.random(size) < seed % 3 / 4
        negative = self.rng.random(size) < (0.4 if kind == "indefinite" else 0)
        outer = nodes.shape[1] - V.ufl_element().num_entity_dofs[-1][0]
        self.layout = Layout(
            domain, index_map, nodes, self.fixed[numbers].reshape(-1, block), outer
        )
        self.options = {"symmetric": kind != "general"}
        if kind == "indefinite":
            self.options["negative"] = negative[numbers]
        owned = slice(domain.topology.index_map(domain.topology.dim).size_local)
        self.dofs, self.owned = numbers[self.layout.dofs(owned)], numbers[: self.layout.num_owned]
        self.kind, self.signs, self.size = kind, 1 - 2.0 * negative[self.dofs], size
        self.numbers = numbers
        self.renew(seed)

    def renew(self, seed):
        rng, (count, rows) = np.random.default_rng([seed, WORLD.rank]), self.dofs.shape
        noise = rng.uniform(-1, 1, (count, rows, rows))
        if self.kind == "general":
            # Large entries off the diagonal, so that rows must be interchanged.
            self.matrices = noise / rows + np.eye(rows) + 5 * (noise - noise.swapaxes(1, 2))
        else:
            self.matrices = (
                noise + noise.swapaxes(1, 2) + 2 * rows * self.signs[..., None] * np.eye(rows)
            )
        dense = np.zeros((self.size, self.size))
        np.add.at(dense, (self.dofs[..., None], self.dofs[:, None]), self.matrices)
        self.dense = WORLD.allreduce(dense)

    def check(self, solver, count, *arguments):
        solver.factorise(*arguments or [lambda cells: self.matrices[cells]])
        b, free = self.rng.standard_normal((self.size, count)), ~self.fixed
        expected = np.zeros_like(b)
        expected[free] = np.linalg.solve(self.dense[np.ix_(free, free)], b[free])
        tolerance = 1e-10 * np.abs(expected).max()
        np.testing.assert_allclose(
            solver.solve(b[self.owned]), expected[self.owned], rtol=0, atol=tolerance
        )


@pytest.mark.parametrize("kind", ["definite", "indefinite", "general"])
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.sweep(2)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000),
    degree=st.integers(1, 4),
    block=st.integers(1, 2),
    count=st.sampled_from([1, 2, 3, 4, 9]),
    empty_rank=st.booleans(),
)
def test_solutions_equal_those_of_a_dense_solve(name, kind, seed, degree, block, count, empty_rank):
    domain = build(*MESHES[name](seed), empty_rank=empty_rank, ghosts=bool(seed % 2))
    system = System(domain, min(degree, 3) if name == "cube" else degree, block, kind, seed)
    solver = TreeSolver(system.layout, "tree_", **system.options)
    system.check(solver, count)
    system.renew(seed + 1)
    system.check(solver, 1 + count % 2)
    if kind == "definite":
        system.check(SkeletonSolver(system.layout, "skeleton_"), count)


@pytest.mark.parametrize("kind", ["definite", "general"])
@pytest.mark.sample
def test_weights_scale_the_matrices_and_add_to_their_diagonals(kind):
    system = System(build(*shuffle(*moved(2, 4), 1)), 3, 2, kind, 1)
    rows, columns, diagonal = np.random.default_rng(0).uniform(0.5, 2, (3, system.size))
    rows = rows if kind == "general" else columns
    cells_at = WORLD.allreduce(np.bincount(system.dofs.ravel(), minlength=system.size))
    system.dense = rows[:, None] * system.dense * columns + np.diag(cells_at * diagonal)
    weights = [w[system.numbers] for w in (rows, columns, diagonal)]
    system.check(TreeSolver(system.layout, "tree_", **system.options), 1, system.matrices, weights)


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["definite", "indefinite", "general"])
def test_fronts_large_enough_for_every_dense_path(kind):
    """Two cells of 1500 dofs, of which they share 1200."""
    rng, size = np.random.default_rng(0), 1500
    dofs = np.array([rng.permutation(size), 300 + rng.permutation(size)])
    negative = (rng.random(1800) < 0.3) & (kind == "indefinite")
    matrices = rng.uniform(-1, 1, (2, size, size))
    matrices = matrices + (1 if kind != "general" else -0.5) * matrices.swapaxes(1, 2)
    matrices += 200 * (1 - 2.0 * negative[dofs, None]) * np.eye(size)
    tree = CellTree(np.eye(2), np.array([[0, 1], [1, 2]]), 1)
    fronts = Fronts(
        tree, dofs, 1800, np.zeros(0, int), symmetric=kind != "general", negative=negative
    )
    fronts.factorise(lambda cells: matrices[cells])
    b, image = rng.standard_normal((1800, 1)), np.zeros((1800, 1))
    np.add.at(image, dofs, matrices @ fronts.solve(b)[dofs])
    np.testing.assert_allclose(image, b, atol=1e-12)


@pytest.mark.parametrize("kind", ["definite", "general"])
@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_a_bad_pivot_on_one_rank_raises_on_all_and_the_solver_recovers(kind, value):
    system = System(build(*moved(2, 3)), 3, 1, kind, 0)
    solver = TreeSolver(system.layout, "tree_", **system.options)
    broken = system.matrices.copy()
    broken[: WORLD.rank == WORLD.size - 1] = value
    with pytest.raises(PivotError, match="singular"):
        solver.factorise(lambda cells: broken[cells])
    with pytest.raises(ValueError, match="finished factorisation"):
        solver.solve(np.ones((len(system.owned), 1)))
    system.check(solver, 1)


def test_a_failed_allocation_on_one_rank_raises_on_all():
    system = System(build(*moved(2, 3)), 2, 1, "definite", 0)
    solver = TreeSolver(system.layout, "tree_")
    if WORLD.rank == WORLD.size - 1:
        solver.fronts._factor_size = 2**45
    with pytest.raises(MemoryError, match="no room for the 2.62e.05 GiB"):
        solver.factorise(lambda cells: system.matrices[cells])


@pytest.mark.serial
def test_sizes_past_32_bits_are_counted_right():
    """One cell of 70,000 dofs is a dense matrix; nothing is allocated before the first values."""
    size, tree = 70_000, CellTree(np.zeros((1, 2)), np.zeros((1, 3), int), 1)
    fronts = Fronts(tree, np.arange(size)[None], size, np.zeros(0, int), symmetric=True)
    assert fronts.entries == size * (size + 1) // 2 > 2**31
    assert fronts.operations == pytest.approx(size**3 / 3)
    with pytest.raises(OverflowError, match="more ranks"):
        Fronts(tree, np.arange(3)[None], 2**31, np.zeros(0, int), symmetric=True)


@pytest.mark.serial
def test_wrong_arrays_never_reach_the_c_code():
    tree, none = CellTree(np.eye(2), np.array([[0, 1], [1, 2]]), 1), np.zeros(0, int)
    for dofs, kept, cause in [
        ([[0, 1], [1, 3]], none, "from -1 to 2"),
        ([[0, -2], [1, 2]], none, "from -1 to 2"),
        ([[0.0, 1], [1, 2]], none, "integers"),
        ([[0, 1]], none, "one row"),
        ([[0, 0], [1, 2]], none, "twice"),
        ([[1, 1], [1, 2]], none, "twice"),
        ([[0, 1], [1, 2]], [1, 1], "distinct"),
        ([[0, 1], [1, 2]], [3], "from 0 to 2"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Fronts(tree, np.array(dofs), 3, np.array(kept), symmetric=True)
    with pytest.raises(ValueError, match="facets"):
        CellTree(np.eye(2), np.array([[0, -1], [1, 2]]), 1)
    fronts = Fronts(tree, np.array([[0, 1], [1, 2]]), 3, none, symmetric=True)
    for matrices in (np.ones((2, 3, 3)), np.ones((1, 2, 2)), np.ones((2, 2, 2), np.float32)):
        with pytest.raises(ValueError, match="Expected"):
            fronts.factorise(lambda cells, values=matrices: values)
    fronts.factorise(lambda cells: np.array([np.eye(2)] * 2))
    for b in (np.ones((4, 1)), np.ones(3), np.ones((3, 0))):
        with pytest.raises(ValueError, match="columns of values"):
            fronts.solve(b)
    assert native.is_available(WORLD)
