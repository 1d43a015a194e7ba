"""Adds the openings of a flow to a preconditioner that knows nothing of them."""

import numpy as np

from dolfinx_cr.solvers.krylov import Krylov
from dolfinx_cr.solvers.preconditioners.interface import Matrix, Preconditioner, Prefixes
from dolfinx_cr.solvers.report import Report

#: What the iteration for an opening's own flow gains. It affects only the speed of later ones.
REDUCTION = 1e-6


class Woodbury:
    """It keeps the flow that a unit pressure at each opening drives. Resistances may change."""

    def __init__(self, matrix: Matrix, inner: Preconditioner, prefixes: Prefixes, report: Report):
        assert matrix.operator.lumped is not None
        self._lumped = lumped = matrix.operator.lumped
        self._inner = inner
        loads = (lumped.loads[[row]].toarray()[0] for row in range(len(lumped.is_given)))
        with report.phase("openings"):
            if inner.solver == "direct":
                self._flows = np.array([inner.apply(load, REDUCTION, report) for load in loads])
            else:
                krylov, scale = self._krylov(matrix, prefixes, report), matrix.scaling.columns
                self._flows = np.array(
                    [scale * krylov.solve(scale * load, REDUCTION, report) for load in loads]
                )
        self._conductances = np.transpose([lumped.flows(flow) for flow in self._flows])

    def _krylov(self, matrix: Matrix, prefixes: Prefixes, report: Report) -> Krylov:
        """One cycle is far from such a flow, and a large resistance would magnify the gap."""
        operator, scale, inner = matrix.operator, matrix.scaling.columns, self._inner
        rows, uncounted = scale * ~matrix.conditions.fixed[: len(scale)], Report(report.progress)
        return Krylov.create(
            operator.unknowns.comm,
            len(scale),
            lambda x: rows * operator.apply_unlumped(scale * x),
            lambda r: inner.apply(r / scale, 0.0, uncounted) / scale,
            prefixes.own + "opening_",
            inner.krylov,
        )

    def apply(self, residual: np.ndarray, reduction: float, report: Report) -> np.ndarray:
        """As for the preconditioner itself."""
        rest, right = self._lumped.split(residual)
        x = self._inner.apply(rest, reduction, report)
        if np.isfinite(self._conductances).all():
            x += self._lumped.weights(right, x, self._conductances) @ self._flows
        return x
