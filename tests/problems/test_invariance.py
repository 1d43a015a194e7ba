"""Units, the numbering and the number of ranks do not change a solution."""

from mpi4py import MPI

import pytest

from support.meshes import WORLD, build, moved, shuffle
from support.models import MODELS, Posed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def figures(name, n, seed, *, orders=0, numbering=0, comm=WORLD):
    domain = build(*shuffle(*moved(2, n), numbering), comm)
    posed = Posed(name, domain, 3, seed, orders)
    posed.problem().solve()
    return posed.figures()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 9))]
)
def test_units_over_twelve_orders_of_magnitude(name, seed):
    n = 11 if seed % 2 else 4
    assert figures(name, n, seed, orders=12) == pytest.approx(figures(name, n, seed), rel=1e-9)


@pytest.mark.ranks3
@pytest.mark.parametrize("name", ["oseen", "elasticity", "darcy", "plate", "mixed Poisson"])
@pytest.mark.sweep(3)
def test_numbering_and_ranks(name):
    """The quadrature is exact for these, so that the numbering within a cell does not matter."""
    expected = figures(name, 4, 0, comm=MPI.COMM_SELF)
    assert figures(name, 4, 0, numbering=1) == pytest.approx(expected, rel=1e-9)
