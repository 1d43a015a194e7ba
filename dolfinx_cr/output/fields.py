"""Panels that show a field."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.geometry import (
    bounding_box,
    cell_vertices,
    centroid,
    is_solid,
    num_owned_cells,
)
from dolfinx_cr.common.parallel import any_rank, global_max, global_sum, lasting_comm
from dolfinx_cr.output.plot import WIDE, as_box
from dolfinx_cr.output.surfaces import on_cells, on_faces, on_slice

#: A domain is drawn at most so many times as long as wide, and else stretched.
LONGEST = 12.0
#: A peak that rises far above the rest on less than this share of the area does not set the scale.
PEAK_SHARE = 0.02


def colour_scale(values: np.ndarray, areas: np.ndarray, may_clip: bool) -> dict[str, Any]:
    """Matplotlib's colour map and limits for values (triangle, corner), and the clipped ends."""
    sizes = np.abs(values).max(axis=1)
    limit = sizes.max(initial=1e-300)
    if may_clip and len(sizes):
        order = np.argsort(sizes)
        most = sizes[order[np.argmax(np.cumsum(areas[order]) >= (1 - PEAK_SHARE) * areas.sum())]]
        limit = most if 1e-8 * limit < most < limit / 3 else limit
    low, high = values.min(initial=0), values.max(initial=0)
    signed = low < -1e-3 * limit
    extend = ("neither", "min", "max", "both")[int(low < -limit) + 2 * int(high > limit)]
    return {
        "cmap": "RdBu_r" if signed else "viridis",
        "clim": (-limit * signed, limit),
        "extend": extend,
    }


def _middle_level(mesh: Mesh, axis: int) -> float:
    """The middle of the mesh or, if there is a gap, the nearest centre of a cell."""
    heights, middle = (
        cell_vertices(mesh)[..., axis],
        float(np.mean(bounding_box(mesh), axis=0)[axis]),
    )
    if any_rank(
        mesh.comm, np.any((heights.min(axis=1) <= middle) & (heights.max(axis=1) > middle))
    ):
        return middle
    centres = heights.mean(axis=1)
    return global_max(mesh.comm, centres[centres < middle], -np.inf)


class FieldPanel:
    """A panel that shows a field with its jumps; of a vector, the length. Collective.

    A narrow peak, as of a singular pressure, exceeds the colour scale, whose end is then pointed.

    Args:
        mesh: The mesh. A function on some of its facets is shown on those alone.
        value: A ``Function`` or UFL expression.
        title: The heading.
        marks: Vertices or edges to mark, as coordinates (entity, vertex, axis).
        inside: Show where the field is largest: with its whole range, and in 3D in place of the
            boundary.
        slice_axis: In 3D, show the slice through the middle that is normal to this axis.
        edges: In 2D, draw the edges of the cells.

    Attributes:
        aspect: The height over the width that suits it, in a figure of your own.
    """

    def __init__(
        self,
        mesh: Mesh,
        value: FieldLike,
        title: str = "",
        *,
        marks: np.ndarray | None = None,
        inside: bool = False,
        slice_axis: int | None = None,
        edges: bool = False,
    ):
        self.title, self._marks, self._may_clip = title, marks, not inside
        self._box = np.array(bounding_box(mesh))
        if isinstance(value, fem.Function) and not is_solid(value.function_space.mesh):
            mesh = value.function_space.mesh
            # A flat wall has no extent across it, and a curve must not hide under the frame.
            self._box += 0.02 * np.ptp(self._box, axis=0).max() * np.array([[-1], [1]])
        field = Field(mesh, value, value.ufl_shape, "field to plot", may_be_complex=True)
        self._axes = "xyz"[: mesh.geometry.dim]
        if mesh.topology.dim < 3:
            triangles = on_cells(field)
        elif slice_axis is None:
            triangles = on_faces(field, inside)
        else:
            level = _middle_level(mesh, slice_axis)
            triangles, self._marks = on_slice(field, slice_axis, level), None
            self.title += f" at {self._axes[slice_axis]} = {level:.3g}"
            self._box = np.delete(self._box, slice_axis, axis=1)
            self._axes = self._axes.replace(self._axes[slice_axis], "")
        self.aspect = 0.85 if len(self._axes) == 3 else 0.8 * self._proportion
        outlines = cell_vertices(
            mesh,
            slice(num_owned_cells(mesh) * (edges and mesh.topology.dim == 2 and is_solid(mesh))),
        )
        if parts := lasting_comm(mesh.comm).gather((triangles, outlines)):
            self._triangles, self._outlines = map(np.concatenate, zip(*parts, strict=True))

    @property
    def _proportion(self) -> float:
        extent = self._box[1] - self._box[0]
        return float(extent[1] / extent[0])

    def size(self, is_stacked: bool) -> tuple[float, float]:
        """The width and the height of its axes, in inches."""
        if len(self._axes) == 3:
            return 4.4, 4.0
        aspect = float(np.clip(self._proportion, 1 / LONGEST, LONGEST))
        width = (
            WIDE if aspect < 0.4 else min(4.2, float(np.clip(3.6 * aspect**0.5, 3.6, 7)) / aspect)
        )
        return width, width * aspect

    def _draw_flat(self, figure: Any, box: np.ndarray, style: dict[str, Any]) -> tuple[Any, Any]:
        from matplotlib.collections import LineCollection

        axes = figure.add_axes(box, xlim=self._box[:, 0], ylim=self._box[:, 1])
        axes.set(xlabel=self._axes[0], ylabel=self._axes[1])
        if self._triangles.shape[1] == 2:
            x, values = self._triangles[..., :2], self._triangles[..., 2].mean(axis=1)
            lines = LineCollection(list(x), array=values, linewidths=4, capstyle="round", **style)
            shown = axes.add_collection(lines)
        else:
            x, y, values = self._triangles.reshape(-1, 3).T
            triangles = np.arange(len(values)).reshape(-1, 3)
            shown = axes.tripcolor(
                x, y, triangles, values, shading="gouraud", rasterized=True, **style
            )
        if len(self._outlines):
            x, y = self._outlines.reshape(-1, 2).T
            axes.triplot(x, y, np.arange(len(x)).reshape(-1, 3), color="0.15", linewidth=0.3)
        if self._marks is not None:
            axes.plot(*self._marks[:, 0].T, "o", mfc="none", mec="k", ms=9, clip_on=False)
        for name, inches in zip("xy", self.size(False), strict=True):
            axes.locator_params(name, nbins=int(np.clip(1.5 * inches, 1, 6)))
        stretched = not 1 / LONGEST <= self._proportion <= LONGEST
        axes.set_title(self.title + " (not to scale)" * stretched)
        return axes, shown

    def _draw_solid(self, figure: Any, box: np.ndarray, style: dict[str, Any]) -> tuple[Any, Any]:
        from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

        axes = figure.add_axes(box, projection="3d", xlabel="x", ylabel="y", zlabel="z")
        x, values = self._triangles[..., :3], self._triangles[..., 3].mean(axis=1)
        shown = Poly3DCollection(x, array=values, antialiased=False, **style)
        axes.add_collection(shown)
        if self._marks is not None and len(self._marks):
            axes.add_collection(Line3DCollection(self._marks, colors="k", linewidths=0.6))
        axes.set(xlim=self._box[:, 0], ylim=self._box[:, 1], zlim=self._box[:, 2], title=self.title)
        extent = self._box[1] - self._box[0]
        axes.set_box_aspect(shape := np.maximum(extent / extent.max(), 0.2), zoom=0.85)
        for name, share in zip("xyz", shape, strict=True):
            axes.locator_params(name, nbins=int(1 + 4 * share))
        return axes, shown

    def draw(self, figure: Any, position: Any) -> Any:
        """Draw into a box or a cell of the figure's grid."""
        box = as_box(self, figure, position)
        sides = np.diff(self._triangles[..., :-1], axis=1)
        areas = np.sqrt(np.abs(np.linalg.det(sides @ sides.swapaxes(1, 2))))
        style = colour_scale(self._triangles[..., -1], areas, self._may_clip)
        extend = style.pop("extend")
        axes, shown = (self._draw_flat if len(self._axes) == 2 else self._draw_solid)(
            figure, box, style
        )
        inch = 1 / figure.get_figwidth()
        bar = figure.add_axes([box[0] + box[2] + 0.15 * inch, box[1], 0.15 * inch, box[3]])
        figure.colorbar(shown, cax=bar, extend=extend)
        bar.locator_params(nbins=int(np.clip(3 * self.size(False)[1], 2, 7)))
        return axes


def flow_panels(u: fem.Function, p: ufl.core.expr.Expr, *, edges: bool = False) -> list[FieldPanel]:
    """Speed and pressure; in 3D on the slice across which the least flows."""
    mesh = u.function_space.mesh
    values = Field(mesh, u, u.ufl_shape, "velocity").at(centroid(mesh.topology.dim))
    squares = global_sum(
        mesh.comm, (values(np.arange(num_owned_cells(mesh))) ** 2).sum(axis=(0, 1))
    )
    axis = int(np.argmin(squares + 1e-9 * squares.max() * np.arange(len(squares))[::-1]))
    return [
        FieldPanel(mesh, u, "speed", slice_axis=axis, edges=edges),
        FieldPanel(mesh, p, "pressure", slice_axis=axis),
    ]
