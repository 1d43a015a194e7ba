"""Pictures of fields and curves. They need Matplotlib, and are drawn on rank 0."""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh
from scipy.spatial import Delaunay

from dolfinx_cr.common.fields import Field, FieldLike
from dolfinx_cr.common.geometry import (
    SIMPLEX,
    barycentric,
    bounding_box,
    cell_facet_pairs,
    facet_mask,
    num_owned_cells,
    physical_points,
)
from dolfinx_cr.common.parallel import global_max, on_root
from dolfinx_cr.output.atomic import prepare_folder, replacing

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def require_matplotlib() -> Any:
    """Matplotlib's figure class, or an error that says how to get it."""
    try:
        from matplotlib.figure import Figure
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            "Pictures need Matplotlib: pip install matplotlib, or install the extra [plot].",
            name="matplotlib",
        ) from None
    return Figure


@dataclass
class Curves:
    """A panel of curves, each given as (x values, y values) under its label."""

    series: Mapping[str, tuple[npt.ArrayLike, npt.ArrayLike]]
    xlabel: str
    ylabel: str
    log: str = ""
    title: str = ""
    aspect = 0.75

    def draw(self, figure: Any, position: Any) -> None:
        """Draw into one cell of a figure's grid; ``log`` names the logarithmic axes."""
        axes = figure.add_subplot(position)
        for index, (label, (x, y)) in enumerate(self.series.items()):
            axes.plot(x, y, marker="osD^v<>"[index % 7], markersize=4, label=label)
        for name in self.log:
            getattr(axes, f"set_{name}scale")("log")
        abscissae = np.unique(np.concatenate([np.ravel(x) for x, _ in self.series.values()]))
        axes.set_xticks([], minor=True)
        if len(abscissae) <= (20 if abscissae.dtype.kind == "i" else 6):
            axes.set_xticks(abscissae, [f"{x:.3g}" for x in abscissae])
        if "y" not in self.log:
            axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
        axes.set(xlabel=self.xlabel, ylabel=self.ylabel, title=self.title)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")


class FieldPanel:
    """A panel that shows a field with its jumps; of a vector, the length. Collective.

    Args:
        mesh: The mesh.
        value: A ``Function`` or UFL expression.
        title: The heading.
        marks: Vertices or edges to mark, as coordinates (entity, vertex, axis).
        inside: In 3D, show the cells where the field is largest in place of the boundary.
    """

    def __init__(
        self,
        mesh: Mesh,
        value: FieldLike,
        title: str = "",
        *,
        marks: np.ndarray | None = None,
        inside: bool = False,
    ):
        self.title, self._marks, self._dim = title, marks, mesh.topology.dim
        field = Field(mesh, value, value.ufl_shape, "field to plot")
        num_cells = mesh.topology.index_map(self._dim).size_global
        divisions = int(np.clip(np.sqrt({2: 4e4, 3: 8e3}[self._dim] / num_cells), 1, 12))
        lattice = basix.create_lattice(SIMPLEX[2], divisions, basix.LatticeType.equispaced, True)
        triangles = Delaunay(lattice @ [[1, 0], [0.5, 0.87]]).simplices
        edges = np.diff(lattice[triangles], axis=1)
        triangles = triangles[np.abs(np.linalg.det(edges)) > 1e-9]
        x, values = [], []
        for points, cells in self._faces(mesh, field, np.asarray(lattice), inside):
            sampled = field.at(points)(cells).reshape(
                len(cells), len(points), int(np.prod(field.shape))
            )
            values.append(np.linalg.norm(sampled, axis=2) if field.shape else sampled[..., 0])
            x.append(physical_points(mesh, cells, points))
        parts = mesh.comm.gather(
            (np.concatenate(x)[:, triangles], np.concatenate(values)[:, triangles])
        )
        self._box = low, high = bounding_box(mesh)
        self.aspect = 0.85 if self._dim == 3 else 0.8 * float((high - low)[1] / (high - low)[0])
        if parts is not None:
            self._x = np.concatenate([part[0] for part in parts]).reshape(-1, 3, self._dim)
            self._values = np.concatenate([part[1] for part in parts]).reshape(-1, 3)

    def _faces(
        self, mesh: Mesh, field: Field, lattice: np.ndarray, inside: bool
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Reference points of a triangle, with the cells in which to draw it."""
        cells = np.arange(num_owned_cells(mesh))
        if self._dim == 2:
            return [(lattice, cells)]
        corners = np.asarray(basix.geometry(SIMPLEX[3]))
        faces = barycentric(lattice).T @ corners[basix.topology(SIMPLEX[3])[2]]
        if inside:
            size = np.abs(field.at(corners)(cells)).max(axis=tuple(range(1, 2 + len(field.shape))))
            return [(face, cells[size > 0.3 * global_max(mesh.comm, size)]) for face in faces]
        cells, local = cell_facet_pairs(mesh, facet_mask(mesh, None))
        return [(face, cells[local == index]) for index, face in enumerate(faces)]

    def draw(self, figure: Any, position: Any) -> None:
        """Draw into one cell of a figure's grid."""
        from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

        largest = np.abs(self._values).max(initial=1e-300)
        signed = self._values.min(initial=0) < -1e-3 * largest
        style = {"cmap": "RdBu_r" if signed else "viridis", "clim": (-largest * signed, largest)}
        low, high = self._box
        if self._dim == 2:
            axes = figure.add_subplot(
                position, aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1])
            )
            triangles = np.arange(self._values.size).reshape(-1, 3)
            x, y = self._x.reshape(-1, 2).T
            shown = axes.tripcolor(
                x, y, triangles, self._values.ravel(), shading="gouraud", rasterized=True, **style
            )
            if self._marks is not None:
                axes.plot(*self._marks[:, 0].T, "o", mfc="none", mec="k", ms=9, clip_on=False)
        else:
            axes = figure.add_subplot(position, projection="3d", xlabel="x", ylabel="y", zlabel="z")
            shown = Poly3DCollection(
                self._x, array=self._values.mean(axis=1), antialiased=False, **style
            )
            axes.add_collection(shown)
            if self._marks is not None and len(self._marks):
                axes.add_collection(Line3DCollection(self._marks, colors="k", linewidths=0.6))
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
            axes.set_box_aspect(high - low, zoom=0.85)
        axes.locator_params(nbins=5)
        axes.set_title(self.title)
        figure.colorbar(shown, ax=axes, shrink=0.85, aspect=20 * min(1, max(0.4, self.aspect)))


def check_picture_path(path: Path) -> None:
    """Refuse a path that ``save_picture`` cannot use, or a missing Matplotlib."""
    require_matplotlib()
    if path.suffix.lower() not in PICTURE_SUFFIXES or path.is_dir():
        raise ValueError(f"{path}: a picture must be a {', '.join(PICTURE_SUFFIXES)} file.")
    prepare_folder(path)


def save_picture(
    path: str | os.PathLike[str], *panels: Curves | FieldPanel, comm: MPI.Comm = MPI.COMM_WORLD
) -> None:
    """Save panels side by side, or one above the other if they are wide.

    Args:
        path: A ``.png``, ``.pdf`` or ``.svg`` file; an earlier one stays until this is complete.
        panels: What to draw.
        comm: The ranks that make this call.
    """

    def draw() -> None:
        check_picture_path(Path(path))
        if min(panel.aspect for panel in panels) < 0.4:
            heights = [min(4.0, 9 * panel.aspect + 0.8) for panel in panels]
            figure = require_matplotlib()((9, sum(heights)), layout="constrained")
            grid = figure.add_gridspec(len(panels), 1, height_ratios=heights)
        else:
            figure = require_matplotlib()((5 * len(panels), 4), layout="constrained")
            grid = figure.add_gridspec(1, len(panels))
        for index, panel in enumerate(panels):
            panel.draw(figure, grid[index])
        with replacing(Path(path)) as draft:
            figure.savefig(draft, dpi=100)

    # Matplotlib keeps tracebacks. From this thread they would keep the caller's variables alive on
    # rank 0 alone, and a collective destructor, such as that of LinearProblem, would hang.
    with ThreadPoolExecutor(1) as worker:
        on_root(comm, lambda: worker.submit(draw).result())
