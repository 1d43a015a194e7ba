"""Pictures, and panels of curves. They need Matplotlib, and are drawn on rank 0."""

import os
import textwrap
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_cr.common.atomic import prepare_folder, replacing
from dolfinx_cr.common.catalogue import PICTURE_SUFFIXES
from dolfinx_cr.common.parallel import on_root

#: Inches around a panel's axes: left, bottom, right and top.
MARGINS = 0.85, 0.6, 1.15, 0.6
#: The width of the axes of panels that stand one above the other.
WIDE = 8.0


class Panel(Protocol):
    """Something that fills one rectangle of a picture."""

    def size(self, is_stacked: bool) -> tuple[float, float]:
        """The width and the height of its axes, in inches."""

    def draw(self, figure: Any, position: Any) -> Any:
        """Draw into a box or into a cell of the figure's grid, and return the axes."""


def as_box(panel: Panel, figure: Any, position: Any) -> np.ndarray:
    """Left, bottom, width and height, if need be fitted into a cell of the figure's grid."""
    if isinstance(position, np.ndarray):
        return position
    cell = figure.add_subplot(position)
    corner, room = np.reshape(cell.get_position().bounds, (2, 2))
    cell.remove()
    shape = np.array(panel.size(False)) / figure.get_size_inches()
    # The last fifth of the width is left for a colour bar.
    shape *= np.min(room * [0.8, 1] / shape)
    return np.concatenate([corner + (room - shape) * [0, 0.5], shape])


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
    """A panel of curves, each given as (x values, y values) under its label.

    Attributes:
        aspect: The height over the width that suits it, in a figure of your own.
    """

    series: Mapping[str, tuple[npt.ArrayLike, npt.ArrayLike]]
    xlabel: str
    ylabel: str
    log: str = ""
    title: str = ""
    aspect = 0.75

    def size(self, is_stacked: bool) -> tuple[float, float]:
        """The width and the height of its axes, in inches."""
        return (WIDE, 2.4) if is_stacked else (4.0, 3.2)

    def draw(self, figure: Any, position: Any) -> Any:
        """Draw into a box or a cell of the figure's grid; ``log`` names the logarithmic axes."""
        axes = figure.add_axes(as_box(self, figure, position))
        lines = [
            axes.plot(x, y, marker="osD^v<>"[index % 7] * (np.size(x) <= 40), markersize=4)[0]
            for index, (x, y) in enumerate(self.series.values())
        ]
        for name in self.log:
            getattr(axes, f"set_{name}scale")("log")
        abscissae = np.unique(np.concatenate([np.ravel(x) for x, _ in self.series.values()]))
        axes.set_xticks([], minor=True)
        if len(abscissae) <= (20 if abscissae.dtype.kind == "i" and not self.log.count("x") else 6):
            axes.set_xticks(abscissae, [f"{x:.3g}" for x in abscissae])
        if "y" not in self.log and abscissae.size <= 40:
            axes.update_datalim([(abscissae[0], 0)])
            axes.autoscale_view()
        axes.set(xlabel=self.xlabel, ylabel=self.ylabel, title=self.title)
        axes.grid(alpha=0.3)
        axes.legend(lines, list(self.series), fontsize="small", ncols=1 + len(lines) // 9)
        return axes


def check_picture_path(path: Path) -> None:
    """Refuse a path that ``save_picture`` cannot use, or a missing Matplotlib."""
    require_matplotlib()
    if path.suffix.lower() not in PICTURE_SUFFIXES or path.is_dir():
        raise ValueError(f"{path}: a picture must be a {', '.join(PICTURE_SUFFIXES)} file.")
    prepare_folder(path)


def _arrange(panels: tuple[Panel, ...]) -> Any:
    """Sizes are set in inches, as automatic layouts collapse around long domains."""
    if not panels:
        raise ValueError("There is nothing to draw; pass one or more panels after the path.")
    is_stacked = any(panel.size(False)[0] > 0.7 * WIDE for panel in panels)
    sizes, (left, bottom, right, top) = np.array([p.size(is_stacked) for p in panels]), MARGINS
    cells, along = sizes + [left + right, bottom + top], int(is_stacked)
    whole = np.where(np.arange(2) == along, cells.sum(axis=0), cells.max(axis=0))
    figure, ends = require_matplotlib()(tuple(whole)), np.cumsum(cells[:, along])
    for panel, size, cell, end in zip(panels, sizes, cells, ends, strict=True):
        corner = (whole - cell) / 2
        corner[along] = whole[1] - end if is_stacked else end - cell[0]
        axes = panel.draw(
            figure, np.concatenate([corner + [left, bottom], size]) / np.tile(whole, 2)
        )
        if "$" not in (title := axes.get_title()):
            axes.set_title(textwrap.fill(title, int(10 * (size[0] + 1.6))), fontsize="medium")
    return figure


def save_picture(
    path: str | os.PathLike[str], *panels: Panel | fem.Function, comm: MPI.Comm = MPI.COMM_WORLD
) -> None:
    """Save panels side by side, or one above the other if they are wide.

    Args:
        path: A ``.png``, ``.pdf`` or ``.svg`` file; an earlier one stays until this is complete.
        panels: What to draw. A function gets a ``FieldPanel`` under its name.
        comm: The ranks that make this call.
    """
    from dolfinx_cr.output.fields import FieldPanel

    shown = tuple(
        FieldPanel(own.function_space.mesh, own, own.name.replace("$", r"\$"))
        if isinstance(own, fem.Function)
        else own
        for own in panels
    )

    def draw() -> None:
        check_picture_path(Path(path))
        figure = _arrange(shown)
        with replacing(Path(path)) as draft:
            figure.savefig(draft, dpi=100)

    # Matplotlib keeps tracebacks. From this thread they would keep the caller's variables alive on
    # rank 0 alone, and a collective destructor, such as that of LinearProblem, would hang.
    with ThreadPoolExecutor(1) as worker:
        on_root(comm, lambda: worker.submit(draw).result())
