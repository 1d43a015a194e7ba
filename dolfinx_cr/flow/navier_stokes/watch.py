"""Warns when a run in time goes on although its result is in doubt."""

import copy

import numpy as np

from dolfinx_cr.common.dofs import component_dofs
from dolfinx_cr.common.facets import FacetRule
from dolfinx_cr.common.geometry import cell_facet_pairs, count_facets
from dolfinx_cr.common.messages import warn
from dolfinx_cr.common.parallel import global_max, global_sum
from dolfinx_cr.flow.navier_stokes.boundary import facing_sides
from dolfinx_cr.flow.navier_stokes.equations import Equations
from dolfinx_cr.flow.navier_stokes.jumps import Jumps
from dolfinx_cr.problems.evolving import Observer

#: So many of the last so many steps with a frozen wind are more than a rough start.
FROZEN_STEPS, RECENT_STEPS = 3, 10

#: A developed flow stays below this many times its mean speed; from that Reynolds number on, a jet
#: can feed on its own inertia.
JET, INERTIAL = 2.6, 50

#: Jumps of this share of the speed go with errors of a few per cent. They grow over many steps.
LARGE_JUMPS, STEPS_BETWEEN_LOOKS = 0.004, 20

JUMPS = (
    "The velocity jumps between stretched cells, and so is off there by at least {:.1%} of the "
    "largest speed, and often by ten times that. In fast flow such jumps can grow by themselves. "
    "Use cells that are shorter along the flow, or have no obtuse angles."
)
FAST_JET = (
    "Fluid enters through a Pressure in a jet that its own inertia may feed, as happens where the "
    "opening is slanted or the flow is not developed. Windkessel(facets, 0, distal_pressure=value) "
    "gives the same pressure, and lets a developed profile enter."
)
MOVING_MESH = (
    "The mesh has moved during evolve, which has no term for mesh motion: the velocity is carried "
    "along with the cells, and so is wrong. Keep the mesh still, or write the form with "
    "convection(u - mesh_velocity, u, v) and give it to NonlinearProblem."
)
BACKFLOW = (
    "Fluid flows back in through a traction boundary that does not resist it. That brings energy, "
    "and can blow the flow up. Give it a Pressure instead or, if it is an outlet, name its facets "
    "in outlets=; that would throttle an inlet."
)
FROZEN_WIND = (
    "The nonlinear equations of the steps keep failing, so these are made with a frozen wind, and "
    "may be far off. Give a shorter step, or leave step out to have it chosen."
)
FREE_INLET = (
    " An inlet with only a traction can blow up at any step; give it a Pressure instead, which "
    "holds its tangential velocity."
)


class Openings:
    """The boundary facets with a free component that does not resist inflow.

    Those with the same traction that face the same way count as one opening.
    """

    def __init__(self, equations: Equations):
        V, tractions = equations.V, equations.loads.tractions
        rule, facets, free = equations.boundary.undamped()
        self._equations, self._cells = equations, rule.cells
        self._dofs = component_dofs(V, rule.cells)
        element = V.ufl_element()
        self._weights = rule.flux_weights(element.basix_element, element.embedded_subdegree - 1)
        self._weights *= free[:, None]
        self._sizes = np.linalg.norm(rule.normals, axis=2).sum(axis=1)
        self._is_all_free = free.all(axis=1)
        traction = np.zeros(len(facets), dtype=np.intp)
        for number, (mask, _) in enumerate(tractions, start=1):
            traction[mask[facets]] = number
        num_sides = 2 * V.mesh.topology.dim
        self._opening = traction * num_sides + facing_sides(rule)
        self._count = (len(tractions) + 1) * num_sides

    def crossings(self) -> np.ndarray:
        """Mark the openings where fluid leaves, where it enters, and where it enters all free.

        A stream counts if its own Reynolds number exceeds 1. Viscosity takes up the energy of a
        weaker one, and rounding lies far below that.
        """
        equations, mesh = self._equations, self._equations.V.mesh
        flux = np.einsum("fna,fna->f", self._weights, equations.u.x.array[self._dofs])
        strength = np.abs(flux) / equations.cell_viscosity[self._cells]
        streams = flux > 0, flux < 0, (flux < 0) & self._is_all_free
        sums = [
            [np.bincount(self._opening, values * stream, self._count) for stream in streams]
            for values in (strength, self._sizes)
        ]
        strengths, sizes = global_sum(mesh.comm, sums)
        return strengths > sizes ** (1 - 1 / (mesh.topology.dim - 1))


class Jets:
    """Notices fluid that enters through a ``Pressure`` far faster than its flow rate explains."""

    def __init__(self, equations: Equations):
        self._equations, mesh = equations, equations.V.mesh
        plain = equations.boundary.unresisting
        masks = [
            own.mask & plain
            for own in equations.conditions.boundary.placed
            if count_facets(mesh, own.mask & plain)
        ]
        self._rules = [FacetRule(mesh, *cell_facet_pairs(mesh, mask), 4) for mask in masks]
        self._usual: np.ndarray | float = 0.0

    def are_found(self, *, is_start: bool = False) -> bool:
        """For the present velocity. At a start, any speed is usual."""
        u, viscosity = self._equations.u, self._equations.cell_viscosity
        figures = np.zeros((len(self._rules), 3))
        for rule, own in zip(self._rules, figures, strict=True):
            speeds = (rule.traces_of(u) * rule.unit_normals).sum(axis=2)
            measure, comm = np.linalg.norm(rule.normals, axis=2), rule.mesh.comm
            flow, area = global_sum(comm, [np.vdot(speeds, measure), measure.sum()])
            viscous = global_max(comm, viscosity[rule.cells]) / area ** (1 / (len(u) - 1))
            own[:] = global_max(comm, -speeds), abs(flow) / area, viscous
        entering, mean, viscous = figures.T
        self._usual = np.maximum(self._usual, np.maximum(mean, entering * is_start))
        return bool(np.any((entering > JET * self._usual) & (entering > INERTIAL * viscous)))


class Watch(Observer):
    """Looks at each step of a run, and gives each warning once. A copy goes on independently."""

    def __init__(self, equations: Equations):
        self._equations = equations
        self._follow_mesh()
        self._given: tuple[str, ...] = ()
        self._frozen: tuple[bool, ...] = ()
        self._has_left: np.ndarray | bool = False
        self._has_free_inlet = False
        self._jets = Jets(equations)
        self._steps = 0

    def _follow_mesh(self) -> None:
        equations = self._equations
        self._mesh_version, self._jumps = equations.mesh_version, Jumps(equations.u)
        self._openings = Openings(equations) if equations.boundary.has_undamped else None

    def _warn_once(self, message: str, advice: str = "") -> None:
        if message not in self._given:
            self._given += (message,)
            warn(message + advice)

    def advice(self) -> str:
        return FREE_INLET * self._has_free_inlet

    def check(self, *, was_hard: bool, is_last: bool) -> None:
        if self._mesh_version != self._equations.mesh_version:
            self._follow_mesh()
            self._warn_once(MOVING_MESH)
        if self._openings is not None:
            leaves, enters, enters_free = self._openings.crossings()
            # Where fluid has never left, the opening is an inlet.
            self._has_left = self._has_left | leaves
            self._has_free_inlet |= bool(np.any(enters_free & ~self._has_left))
            if np.any(enters & self._has_left):
                self._warn_once(BACKFLOW, self.advice())
        self._jets = copy.copy(self._jets)
        if self._jets.are_found(is_start=not self._frozen):
            self._warn_once(FAST_JET)
        self._frozen = (*self._frozen, was_hard)[-RECENT_STEPS:]
        if sum(self._frozen) >= FROZEN_STEPS:
            self._warn_once(FROZEN_WIND, self.advice())
        self._steps += 1
        is_due = JUMPS not in self._given and (
            self._steps % STEPS_BETWEEN_LOOKS == 0
            or (is_last and self._steps > STEPS_BETWEEN_LOOKS)
        )
        if is_due and (share := self._jumps.share(self._equations.cell_viscosity)) > LARGE_JUMPS:
            self._given += (JUMPS,)
            warn(JUMPS.format(share))
        if is_last:
            self._equations.boundary.warn_of_inlets(self._equations.u)
