"""The flux through each named boundary, the force on it, and the pressure at each opening."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.cli.conditions import Conditions
from dolfinx_cr.cli.inputs import boundary_masks
from dolfinx_cr.common.geometry import count_facets, facet_mask
from dolfinx_cr.common.parallel import global_sum
from dolfinx_cr.common.periodicity import seam_facets
from dolfinx_cr.errors.estimate import FlowProblem
from dolfinx_cr.flow.forces import flux_weights
from dolfinx_cr.meshes.mesh_data import MeshData


class Boundaries:
    """The groups that have facets, and the rest of the boundary; no open periodic sides."""

    def __init__(
        self, data: MeshData, problem: FlowProblem, conditions: Conditions, *, by_name: bool = False
    ):
        mesh, self._problem, self._openings = data.mesh, problem, conditions.openings
        seam = seam_facets(mesh) & ~conditions.covered
        boundary = facet_mask(mesh, None)
        masks = boundary_masks(data, by_name=by_name)
        masks["(untagged)", None] = boundary & ~facet_mask(mesh, data.facets(*data.facet_groups))
        self._groups = []
        for (name, tag), mask in masks.items():
            if count_facets(mesh, mask & ~seam):
                count = count_facets(mesh, mask)
                facets = np.flatnonzero(mask)
                # Interior facets have no outward side.
                is_inside = count_facets(mesh, mask & ~boundary)
                weights = None if is_inside else flux_weights(problem.V, facets)
                self._groups.append(
                    ({"name": name, "tag": tag, "num_facets": count}, facets, weights)
                )

    def measure(self, u: fem.Function) -> list[dict[str, Any]]:
        """One row for each, for the problem's last velocity."""
        comm, rows = u.function_space.mesh.comm, []
        for head, facets, weights in self._groups:
            flux = weights and float(global_sum(comm, u.x.array[weights[0]] @ weights[1]))
            rows.append(head | {"flux": flux, "force": self._problem.boundary_force(facets)})
        return rows

    def openings(self) -> list[dict[str, Any]]:
        """One row for each of those, with its pressure and its outflow."""
        found = [(name, self._problem.opening(own)) for name, own in self._openings]
        return [{"name": name, "pressure": p + 0.0, "outflow": flow} for name, (p, flow) in found]
