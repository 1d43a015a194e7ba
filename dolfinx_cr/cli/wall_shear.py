"""The files of ``--wall-shear``: the stress, and its means over a run."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_cr.cli.inputs import group_mask
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import on_root
from dolfinx_cr.errors.estimate import FlowProblem
from dolfinx_cr.functions.time_average import TimeAverage
from dolfinx_cr.meshes.mesh_data import MeshData
from dolfinx_cr.output.write import check_output_path, write


class WallShear:
    """It checks the name and the paths before any work is done.

    Attributes:
        path: That of the stress, beside the output.
        mean_path: In time, that of its means.
    """

    average: TimeAverage | None = None

    def __init__(self, arguments: argparse.Namespace, data: MeshData, output: Path):
        self._names, self._start = arguments.wall_shear, arguments.average_from
        self.path = output.with_stem(f"{output.stem}_shear")
        self.mean_path = arguments.end and output.with_stem(f"{output.stem}_mean_shear")
        self.follow(data)
        on_root(data.mesh.comm, self._check_paths)

    def _check_paths(self) -> None:
        for path in filter(None, (self.path, self.mean_path)):
            check_output_path(path)

    def follow(self, data: MeshData) -> None:
        """Take the facets from this mesh."""
        self._facets = np.flatnonzero(group_mask(data, self._names))

    def measure(self, problem: FlowProblem, t: float | None = None) -> None:
        """Take the stress of the last solution, or of the step to this time."""
        self.stress = problem.wall_shear_stress(self._facets)
        if t is None:
            return
        if self.average is None:
            if self._start is not None and self._start < t:
                warn(f"the means start at the first step, t = {t:.9g}, after --average-from.")
            self.average = TimeAverage(max(t, self._start or t))
        self.average.add(t, self.stress)

    def finish(self) -> list[Any]:
        """Write what is left, and return the fields for the picture."""
        if (own := self.average) is None:
            write(self.path, self.stress)
        elif own.start == own.end:
            warn("a single step has no mean wall shear stress.")
            self.mean_path = None
        else:
            means: list[Any] = [own.mean(), own.mean_magnitude(), own.oscillatory_index()]
            write(self.mean_path, *means)
            return means[1:]
        return [self.stress]
