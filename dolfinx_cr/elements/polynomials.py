"""The explicit non-conforming functions of Carstensen, Sauter and Torres."""

from numbers import Integral

import numpy as np
import numpy.typing as npt
from scipy.special import eval_jacobi

from dolfinx_cr.common.geometry import barycentric
from dolfinx_cr.common.parallel import double_type


def require_integer(value: object, name: str, least: int) -> int:
    """Return the value if it is an integer of at least ``least``, and raise otherwise."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        kind = "a positive integer" if least == 1 else f"an integer of at least {least}"
        raise ValueError(f"The {name} must be {kind}, not {value!r}.")
    return int(value)


def jacobi_q(degree: int, dim: int, t: npt.ArrayLike) -> np.ndarray:
    """Evaluate Q, the Jacobi polynomial with parameters (0, dim - 2).

    This is the Legendre polynomial in 2D, and Q_k or Q_{d,k} of Sauter and Torres beyond.

    Args:
        degree: Polynomial degree.
        dim: Dimension of the simplex, 2 or more.
        t: Arguments, usually in [-1, 1].
    """
    beta = require_integer(dim, "dimension", 2) - 2
    return eval_jacobi(
        require_integer(degree, "degree", 0), 0, beta, np.asarray(t, dtype=double_type(t))
    )


def _all_facet_functions(degree: int, points: npt.ArrayLike) -> np.ndarray:
    x = np.asarray(points, dtype=double_type(points))
    if x.ndim != 2:
        raise ValueError(f"Points must have shape (number of points, dimension), not {x.shape}.")
    return jacobi_q(require_integer(degree, "degree", 1), x.shape[1], 1 - 2 * barycentric(x))


def facet_function(degree: int, facet: int, points: npt.ArrayLike) -> np.ndarray:
    """Evaluate the facet function B_F = Q(1 - 2λ), with λ zero on the facet F.

    It is one on F, and orthogonal to polynomials of lower degree on the other facets.

    Args:
        degree: Polynomial degree.
        facet: Number of F, which is that of the opposite vertex, as in Basix.
        points: Points on the reference simplex, of shape (number of points, dimension).
    """
    values = _all_facet_functions(degree, points)
    if require_integer(facet, "facet number", 0) >= len(values):
        raise ValueError(f"The facet number must be below {len(values)}, not {facet}.")
    return values[facet]


def cell_function(degree: int, points: npt.ArrayLike) -> np.ndarray:
    """Evaluate the cell function B_K = (Σ Q(1 - 2λ) - 1) / dimension.

    It is orthogonal to polynomials of lower degree on every facet. In 3D it is a third of the
    function (3.7) of Sauter and Torres.

    Args:
        degree: Polynomial degree.
        points: Points on the reference simplex, of shape (number of points, dimension).
    """
    values = _all_facet_functions(degree, points)
    return (values.sum(axis=0) - 1) / (len(values) - 1)
